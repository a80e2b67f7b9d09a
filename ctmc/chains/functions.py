"""Call a user's function of the state."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ctmc.chains.whole_numbers import guarded, unguarded
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import namespace

_ANNOUNCED: dict[Any, Any] = {}


def call_by_name(function: Callable[..., Any], variables: Mapping[str, Any]) -> Any:
    """Call a function of the state. Whole numbers stay whole, unless they would overflow."""
    value = _call(function, {name: guarded(column) for name, column in variables.items()})
    if isinstance(value, jax.Array):  # JAX's own integers are not guarded, so try without them
        with suppress(ArithmeticError, LookupError, TypeError, ValueError):
            return _call(function, {name: _as_float(column) for name, column in variables.items()})
    return unguarded(value)


def _as_float(column: Any) -> Any:
    return column.astype(float) if column.dtype.kind in "iu" else column


def _call(function: Callable[..., Any], variables: Mapping[str, Any]) -> Any:
    """Call a function of the state with the variables that it names, or with all in order."""
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return function(**variables)
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return function(*variables.values())
    needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if all(name in variables for name in needed):
        return function(**{p.name: variables[p.name] for p in parameters if p.name in variables})
    # Other names are read by position, unless one of them shows that another order is meant.
    if len(needed) == len(variables) and all(
        name.lower() == variable.lower() or name.lower() not in map(str.lower, variables)
        for name, variable in zip(needed, variables, strict=True)
    ):
        if list(variables) != ["state"]:  # a chain without variables has no names to offer
            _announce(function, dict(zip(needed, variables, strict=True)))
        return function(*variables.values())
    _refuse_time([name for name in needed if name not in variables])
    raise InputError(
        f"A function of the state takes ({', '.join(needed)}), but the variables are "
        f"({', '.join(variables)}). Name its arguments after them."
    )


def _announce(function: Callable[..., Any], binding: Mapping[str, str]) -> None:
    """Warn that arguments are bound by position, once for each place in the user's code."""
    _refuse_time([name for name, variable in binding.items() if name != variable.lower()])
    pairs = ", ".join(f"{name} = {variable}" for name, variable in binding.items())
    message = (
        f"A function of the state is called by position, with {pairs}. Name its arguments after "
        "the variables."
    )
    code = getattr(function, "__code__", None)
    file, line = (code.co_filename, code.co_firstlineno) if code else (repr(function), 0)
    warnings.warn_explicit(message, UserWarning, file, line, registry=_ANNOUNCED)


def _refuse_time(unknown: list[str]) -> None:
    for name in {"t", "time"}.intersection(unknown):
        raise InputError(
            f"A function of the state takes {name}, which is no variable. If it is the time, "
            f'declare it with Lattice(..., time="{name}"); rates, labels and rewards may then '
            "name it. Otherwise name the argument after a variable."
        )


def evaluate(value: Any, variables: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """A number or function of the state, as an array with one dimension for each variable."""
    if callable(value):
        try:
            # A rate may be 0/0 where its move cannot happen; elsewhere it is checked later.
            with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
                value = call_by_name(value, variables)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{_advice(error)} It raised: {error}") from error
    array = namespace(value).asarray(value)
    if array.dtype == object:  # Fractions, Decimals or SymPy's numbers
        with suppress(InputError):
            array = checks.reals("A rule", array)
    if array.dtype.kind not in "biuf":
        raise InputError(f"A rule must give numbers, but one gives {value!r}.")
    if array.ndim == 0:
        return array.reshape((1,) * len(shape))
    if array.ndim != len(shape) or any(
        length not in (1, full) for length, full in zip(array.shape, shape, strict=True)
    ):
        raise InputError(f"A rule gives shape {array.shape}, but the lattice has {shape}.")
    return array


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "Under jit, vmap or grad, a rule must use jax.numpy on traced numbers, not NumPy."
    if "negative integer powers" in str(error):
        return "The variables are arrays of whole numbers, so write 2.0**-Q, not 2**-Q."
    return (
        "A function of the state is called on arrays of all states. Use np.where, "
        "np.minimum and & in place of if, min and `and`."
    )
