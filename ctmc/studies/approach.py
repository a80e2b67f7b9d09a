"""The way from a parameter's ordinary values to its limit, on the side where the model works."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.solve import Problem, solve
from ctmc.studies.family import Family
from ctmc.studies.solving import Ask

# How a user's function may say that it does not take a value. `InputError` is among them.
INVALID = (ValueError, TypeError, ArithmeticError, AssertionError)
_PROBE_STATES = 1024


@dataclass(frozen=True)
class Approach:
    """A family's one parameter on its way to `target`, from below (`side` −1) or above (+1).

    h is the distance to the target, or 1/|x| toward infinity. `first` is the h to begin with.
    """

    family: Family
    target: float
    side: int
    first: float

    @property
    def name(self) -> str:
        return self.family.names[0]

    @property
    def nearest(self) -> float:
        """The least h worth trying. Beside a finite target, rounding soon blurs it."""
        return 1e-10 * abs(self.target) if math.isfinite(self.target) else 0.0

    @property
    def formula(self) -> str:
        """h in terms of the parameter, such as `1 - lam`."""
        if math.isinf(self.target):
            return f"{'-' * (self.side > 0)}1/{self.name}"
        if self.target == 0:
            return f"{'-' * (self.side < 0)}{self.name}"
        if self.side < 0:
            return f"{self.target:.15g} - {self.name}"
        return f"{self.name} {'-' if self.target > 0 else '+'} {abs(self.target):.15g}"

    def at(self, h: float) -> float:
        """The parameter's value at distance h."""
        if math.isfinite(self.target):
            return self.target + self.side * h
        x, kind = -self.side / h, self.family.annotation(self.name)
        # Without an annotation the parameter may be a count, and a whole number serves as a rate.
        counts = not kind and not isinstance(self.family.current(self.name), float)
        return round(x) if kind == "int" or (counts and math.isclose(x, round(x))) else x

    def values_near(self, h: float) -> list[float]:
        """Values to try at about this distance: the value itself and, for a count, an odd one."""
        x = self.at(h)
        if math.isfinite(self.target):
            return [x]
        return [x | 1] if isinstance(x, int) else [x, round(x) | 1]

    def distance(self, x: float) -> float:
        """The inverse of `at`."""
        return abs(x - self.target) if math.isfinite(self.target) else 1 / abs(x)

    def problem(self, h: float) -> Problem:
        return self.family([self.at(h)])


def approaches(family: Family, target: float, ask: Ask) -> list[Approach]:
    """The sides from which the target may be reached, the likeliest first.

    The value that the model came with picks the side. Toward 0 or infinity it is the first point
    too, since nothing else gives the parameter's scale.
    """
    name = family.names[0]
    given = family.current(name)
    own = float(given) if isinstance(given, Real) and math.isfinite(given) else 0.0
    if math.isinf(target):
        side = -1 if target > 0 else 1
        found = [Approach(family, target, side, 1 / abs(own) if own * side < 0 else 1.0)]
    elif family.is_whole(name):
        raise InputError(f"{name} is a whole number, so it can only go to inf.")
    else:
        first = abs(target) / 2 or abs(own) or 1.0
        found = [Approach(family, target, side, first) for side in (1, -1)]
        if isinstance(given, Real) and given != target:
            found.sort(key=lambda way: way.side * (target - float(given)))
        else:
            found.sort(key=lambda way: _boundary_mass(way, ask))
    if not family.is_built_in:  # a function may build something huge so near the limit
        return found
    errors = [_validation_error(way) for way in found]
    if all(errors):
        raise InputError(f"The model is not valid near {name} = {target:.15g}. {errors[0]}")
    return [way for way, error in zip(found, errors, strict=True) if not error]


def _validation_error(way: Approach) -> str:
    """Why the model is invalid very near the target, or "" if it is valid."""
    try:
        way.problem(way.first * 2.0**-28)
    except InputError as error:
        return str(error)
    return ""


def _boundary_mass(way: Approach, ask: Ask) -> float:
    """The mass at the edge of a small truncation: a quick hint that a lattice is unstable."""
    try:
        problem = way.problem(way.first)
        if not (isinstance(problem, Lattice) and problem.unbounded):
            return 0.0
        side = max(4, min(64, round(_PROBE_STATES ** (1 / len(problem.unbounded)))))
        request = replace(ask(problem), truncation=side, measures=()).with_options(entrywise=False)
        return float(solve(problem, request).law.edge_mass())
    except (*INVALID, SolveError):
        return math.inf
