"""Limits on measures that an optimum must keep to."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ctmc.errors import InputError
from ctmc.runtime import checks

_LEAST = 1e-6  # a value below this share of its limit counts linearly, so that 0 is finite


class Constraint(NamedTuple):
    """`measure` ≤ `limit` if `sign` is 1, and `measure` ≥ `limit` if it is −1."""

    measure: str
    limit: float
    sign: float

    def excess(self, value: float) -> float:
        """By how much a value fails, or if negative its slack. A rare event counts in decades."""
        if self.limit > 0:
            ratio = value / self.limit
            return self.sign * (
                math.log(ratio) if ratio > _LEAST else ratio - _LEAST + math.log(_LEAST)
            )
        return self.sign * math.asinh((value - self.limit) / (-self.limit or 1.0))

    def describe(self, value: float) -> str:
        """A failure, in words."""
        side = "above" if self.sign > 0 else "below"
        gap = abs(value - self.limit)
        return f"{self.measure} is {value:.6g}, which is {gap:.3g} {side} its limit {self.limit:g}"


def read_constraints(given: Mapping[str, Any] | None) -> list[Constraint]:
    """One constraint for each finite end of each range. An end may be None."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f'subject_to must be a dict such as {{"prob[wait]": (0, 0.2)}}, not {given!r}.'
        )
    constraints = []
    for name, ends in (given or {}).items():
        if not (isinstance(ends, tuple | list) and len(ends) == 2):
            raise InputError(f"The constraint on {name} must be (low, high), but is {ends!r}.")
        low, high = (
            default if end is None else checks.real(f"A limit of {name}", end)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if not low <= high or math.inf in (low, -high):
            raise InputError(f"The constraint on {name} needs low ≤ high, but is {ends!r}.")
        pairs = (low, -1.0), (high, 1.0)
        constraints += [Constraint(name, end, sign) for end, sign in pairs if math.isfinite(end)]
    return constraints
