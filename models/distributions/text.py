"""Read a distribution from its text form, or take it from scipy.stats."""

import ast
import dataclasses
from typing import Any

from ctmc.errors import InputError
from ctmc.models.distributions.base import Distribution
from ctmc.models.distributions.densities import Gamma, Lognormal, Pareto, Uniform
from ctmc.models.distributions.deterministic import Deterministic
from ctmc.models.distributions.frozen import FrozenContinuous, FrozenDiscrete
from ctmc.models.distributions.phase_type import Erlang, Exponential, Hyperexponential, PhaseType
from ctmc.runtime import checks

_FAMILIES: dict[str, type[Distribution]] = {
    kind.family: kind
    for kind in (
        Exponential,
        Erlang,
        Hyperexponential,
        PhaseType,
        Deterministic,
        Uniform,
        Gamma,
        Lognormal,
        Pareto,
    )
}


def as_distribution(given: Any) -> Distribution:
    """A distribution from its text form, a frozen scipy.stats law on [0, ∞), or itself.

    The text is parsed, never evaluated: a family's name, then named numbers or lists of them, as in
    `erlang(k=2,mean=1.5)`.
    """
    if isinstance(given, Distribution):
        return given
    if isinstance(given, str):
        return _parse(given)
    if all(hasattr(given, name) for name in ("support", "moment", "sf")):
        if getattr(given, "numargs", 0):
            raise InputError(f"Freeze scipy.stats.{given.name} by calling it with its parameters.")
        return FrozenContinuous(given) if hasattr(given, "logpdf") else FrozenDiscrete(given)
    raise InputError(
        f"A distribution must be text such as 'exp(rate=1)', a Distribution or a frozen "
        f"scipy.stats law, but is {given!r}."
    )


def _parse(text: str) -> Distribution:
    try:
        call = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        forms = ", ".join(map(_form, _FAMILIES))
        raise InputError(f"Cannot read the distribution {text!r}. The forms are: {forms}.")
    family = call.func.id
    checks.one_of("distribution", family, _FAMILIES)
    names = [str(keyword.arg) for keyword in call.keywords]
    if call.args or sorted(names) != sorted(_parameters(family)):
        raise InputError(f"Cannot read the distribution {text!r}: write it as {_form(family)}.")
    values = [_numbers(keyword.value, text) for keyword in call.keywords]
    return _FAMILIES[family](**dict(zip(names, values, strict=True)))


def _numbers(node: ast.expr, text: str) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_numbers(element, text) for element in node.elts]
    written = ast.get_source_segment(text.strip(), node)
    try:
        return float(str(written).replace(" ", ""))
    except ValueError:
        raise InputError(f"In the distribution {text!r}, {written} is not a number.") from None


def _parameters(family: str) -> list[str]:
    return [field.name for field in dataclasses.fields(_FAMILIES[family])]


def _form(family: str) -> str:
    return f"{family}({','.join(f'{name}=' for name in _parameters(family))})"
