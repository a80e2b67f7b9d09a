"""The values that a study gives to one parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ctmc.errors import InputError

MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Axis:
    """The range of one parameter in a search: an interval, or `values` in it.

    A search tries every value of an `exhaustive` axis, and samples any other.
    """

    name: str
    low: float
    high: float
    values: Sequence[float] | None = None
    exhaustive: bool = False

    @classmethod
    def from_bounds(cls, name: str, bounds: Sequence[float], whole: bool) -> "Axis":
        """From (low, high) or (low, high, step); `whole` if the parameter is an integer."""
        try:
            if isinstance(bounds, str) or len(bounds) not in (2, 3):
                raise ValueError
            low, high, *step = (float(bound) for bound in bounds)
        except (TypeError, ValueError):
            raise InputError(
                f"The range of {name} must be (low, high) or (low, high, step), but is {bounds!r}."
            ) from None
        _check_ends(name, low, high)
        if whole and not all(number.is_integer() for number in (low, high, *step)):
            raise InputError(f"{name} is a whole number, so its range cannot be {tuple(bounds)}.")
        if step and step[0] > high - low > 0:
            raise InputError(
                f"The range of {name} is read as (low, high, step), and the step {step[0]:g} is "
                "longer than it. To try a list of values, use a sweep."
            )
        if step:
            values = stepped(name, low, high, step[0])
            if whole or all(isinstance(bound, int | np.integer) for bound in bounds):
                values = [int(value) for value in values]
            return cls(name, values[0], values[-1], values, exhaustive=True)
        if whole:
            return cls(name, low, high, range(int(low), int(high) + 1), high - low <= 64)
        return cls(name, low, high, [low], True) if low == high else cls(name, low, high)

    @property
    def logarithmic(self) -> bool:
        """Whether the range spans so many decades that it is searched in logarithms."""
        return not self.exhaustive and 0 < 100 * self.low <= self.high

    def at(self, fraction: float) -> float:
        """The value this far from `low` to `high`."""
        if not 0 < fraction < 1:
            value = self.low if fraction <= 0 else self.high
        elif self.logarithmic:
            value = self.low * (self.high / self.low) ** fraction
        else:
            value = self.low + (self.high - self.low) * fraction
        return float(value) if self.values is None else round(value)

    def fraction(self, value: float) -> float:
        """The inverse of `at`."""
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def derivative(self, value: float) -> float:
        """The derivative of `at`, where it gives `value`."""
        return value * math.log(self.high / self.low) if self.logarithmic else self.high - self.low

    def sample(self, count: int) -> Sequence[float]:
        """The values of a first scan."""
        if self.exhaustive and self.values is not None:
            return self.values
        return sorted({self.at(i / (count - 1)) for i in range(count)})


def stepped(name: str, low: float, high: float, step: float) -> list[float]:
    """low, low + step, ... up to high, counted in decimals so that three steps of 0.1 are 0.3."""
    _check_ends(name, low, high)
    if not 0 < step < math.inf:
        raise InputError(f"The step of {name} must be positive and finite, but is {step:g}.")
    check_count((high - low) / step + 1)
    first, last, gap = (Decimal(repr(float(number))) for number in (low, high, step))
    count = int((last - first) / gap + Decimal("1e-9")) + 1
    return [min(float(first + i * gap), high) for i in range(count)]


def check_count(points: float) -> None:
    """Refuse a grid that no one would wait for."""
    if points > MOST_POINTS:
        raise InputError(
            f"The grid has {points:.3g} points, and at most {MOST_POINTS:,} are allowed. "
            "Take larger steps."
        )


def _check_ends(name: str, low: float, high: float) -> None:
    if not -math.inf < low <= high < math.inf:
        raise InputError(
            f"The range of {name} must be finite and run from low to high, "
            f"but is {low:g} to {high:g}."
        )
