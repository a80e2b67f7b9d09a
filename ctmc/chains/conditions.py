"""Conditions on a state's variables, such as `Q > 30 and not "down"`. They are parsed, never run.

Python's words and PRISM's signs are read: `and` or `&`, `or` or `|`, `not` or `!`, `==` or `=`.
"""

import ast
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ctmc.errors import InputError, did_you_mean

Condition: TypeAlias = Callable[[Mapping[str, Any], Callable[[str], Any]], Any]
"""Where it holds, given the variables and a way to read a label."""

_SIGNS = {"&&": " and ", "&": " and ", "||": " or ", "|": " or ", "!": " not ", "=": "=="}
_TOKEN = re.compile(r'"[^"]*"|[<>=!]=|&&?|\|\|?|!|=')
_OPERATIONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
}
_FUNCTIONS = {"min": np.minimum, "max": np.maximum}
_LONGEST = 2000


def is_condition(text: str) -> bool:
    """Whether a text is a condition, rather than a name or a state such as `Q=3,S=1`."""
    is_state = re.fullmatch(r"\(?\s*\w+\s*=\s*\w+\s*(,\s*\w+\s*=\s*\w+\s*)+\)?", text.strip())
    return not is_state and bool(re.search(r'[<>=!&|"]|\b(and|or|not)\b', text))


def as_function(text: str, variables: Collection[str]) -> Callable[..., Any]:
    """A condition without labels, as a function of the variables by name."""
    holds = parse_condition(text, variables, ())
    return lambda **values: holds(values, values.__getitem__)


def parse_condition(text: str, variables: Collection[str], labels: Collection[str]) -> Condition:
    """Read comparisons of sums and products of variables, and labels, joined by and, or and not."""
    source = _TOKEN.sub(lambda token: _SIGNS.get(token[0], token[0]), text).strip()
    unreadable = InputError(
        f"Cannot read the condition {text[:_LONGEST]!r}. Compare variables and numbers, as in "
        "Q > 3 and S = 0."
    )

    def build(node: ast.expr) -> Condition:
        match node:
            case ast.Constant(value=int() | float() as number):
                return lambda *_: float(number)
            case ast.Name(id=name) if name in variables:
                return lambda values, _: np.asarray(values[name], float)
            case ast.Name(id=name) | ast.Constant(value=str() as name) if name in labels:
                return lambda _, label: label(name)
            case ast.Name(id="true" | "false" as name):
                return lambda *_: float(name == "true")
            case ast.Name(id=name) | ast.Constant(value=str() as name):
                hint = did_you_mean(name, [*variables, *labels])
                raise InputError(f"In {text!r}, {name} is no variable or label.{hint}")
            case ast.UnaryOp(op=sign, operand=part) if type(sign) in _OPERATIONS:
                operation, inner = _OPERATIONS[type(sign)], build(part)
                return lambda *state: operation(inner(*state))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATIONS:
                return folded(_OPERATIONS[type(sign)], [build(left), build(right)])
            case ast.BoolOp(op=sign, values=parts):
                return folded(_OPERATIONS[type(sign)], list(map(build, parts)))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as parts) if name in _FUNCTIONS:
                return folded(_FUNCTIONS[name], list(map(build, parts)))
            case ast.Compare(left=left, ops=signs) if all(type(s) in _OPERATIONS for s in signs):
                sides = list(map(build, [left, *node.comparators]))
                pairs = [
                    folded(_OPERATIONS[type(s)], sides[k : k + 2]) for k, s in enumerate(signs)
                ]
                return folded(np.logical_and, pairs)
        raise unreadable

    def folded(operation: Any, parts: list[Condition]) -> Condition:
        return lambda *state: reduce(operation, (part(*state) for part in parts))

    try:
        if len(text) > _LONGEST:
            raise unreadable
        value = build(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise unreadable from None
    return np.errstate(all="ignore")(lambda *state: np.asarray(value(*state)) != 0)
