"""The value of an expression that Storm has parsed, in many states at once."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

States: TypeAlias = Mapping[str, NDArray[Any]]  # a column for each variable

_OPERATORS: dict[str, Callable[..., Any]] = {
    "AND": np.logical_and,
    "OR": np.logical_or,
    "XOR": np.logical_xor,
    "NOT": np.logical_not,
    "IMPLIES": np.less_equal,
    "IFF": np.equal,
    "EQUAL": np.equal,
    "NOT_EQUAL": np.not_equal,
    "LESS": np.less,
    "LESS_OR_EQUAL": np.less_equal,
    "GREATER": np.greater,
    "GREATER_OR_EQUAL": np.greater_equal,
    "PLUS": np.add,
    "MINUS": lambda *terms: np.subtract(*terms) if len(terms) == 2 else -terms[0],
    "TIMES": np.multiply,
    "DIVIDE": np.divide,
    "POWER": np.float_power,
    "MODULO": np.fmod,
    "MIN": np.minimum,
    "MAX": np.maximum,
    "FLOOR": np.floor,
    "CEIL": np.ceil,
    "ITE": np.where,
}


class UnknownVariableError(LookupError):
    """An expression reads what is no column of the states, such as an array of JANI."""


def evaluate(expression: Any, states: States) -> Any:
    """A value for each state, or one for all. As in Storm's build, numbers are doubles."""
    if missing := {variable.name for variable in expression.get_variables()} - set(states):
        raise UnknownVariableError(missing)
    return _value(expression, states)


def may_be_fraction(expression: Any) -> bool:
    """Whether an expression divides or takes a power, whose result Storm may type as an int."""
    return any(sign in str(expression) for sign in "/^")


def _value(expression: Any, states: States) -> Any:
    if expression.is_variable():
        column = states[expression.get_identifier()]
        return column if column.dtype == bool else column.astype(np.float64)
    if expression.is_literal():
        return _constant(expression)
    try:
        operator = _OPERATORS[expression.operator.name]
    except (KeyError, ValueError, RuntimeError):
        return _by_storm(expression, states)
    return operator(*(_value(expression.get_operand(k), states) for k in range(expression.arity)))


def _constant(expression: Any) -> Any:
    if expression.has_boolean_type():
        return np.bool_(expression.evaluate_as_bool())
    return np.float64(expression.evaluate_as_double())


def _by_storm(expression: Any, states: States) -> Any:
    """An operator that stormpy has no name for, such as log, once for each distinct argument."""
    variables, manager = list(expression.get_variables()), expression.manager
    if not variables:
        return _constant(expression)
    columns = np.column_stack([states[variable.name] for variable in variables])
    rows, places = np.unique(columns.astype(np.int64), axis=0, return_inverse=True)
    literals = (
        {
            variable: manager.boolean(bool(x))
            if variable.has_boolean_type()
            else manager.integer(x)
            for variable, x in zip(variables, row, strict=True)
        }
        for row in rows.tolist()
    )
    return np.array([_constant(expression.substitute(each)) for each in literals])[places.ravel()]
