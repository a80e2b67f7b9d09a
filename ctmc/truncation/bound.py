"""Bound the error of truncating, from a Lyapunov function. docs/bounds.md has the derivation.

Let V_r(x) be the expected reward r from x until the chain reaches a fixed state z. Each move that a
truncation sends to a landing in place of its target changes the mean of r by at most its flow times
V_r at one of the two. The drift bounds V_r by c·gᵖ + V*, where V* is the largest V_r on the states
at which the drift fails. Two linear solves on a set around those states bound V*.

Everything is held as logarithms, since between two modes V* and the flows lie far beyond float64.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.lattices.restriction import Restriction
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.truncation.lyapunov.drift import Lyapunov
from ctmc.truncation.sets.measures import Measures, Reward, is_probability

ROUNDING = 2e-14
"""Limits are widened by this much, relatively, so that their own rounding cannot close them."""


class Exits(NamedTuple):
    """The moves out of a truncation: the logarithms of their flows, their targets and landings."""

    log_flows: Any
    targets: Columns
    landings: Columns


class Condition(NamedTuple):
    """c·Q(gᵖ) ≤ −|r| outside a finite set, on which V_r ≤ exp(`log_return`). None is r = 1."""

    reward: Reward | None
    power: float
    scale: float = 0.0
    log_return: float = -math.inf

    @np.errstate(divide="ignore")
    def log_bound(self, g: Any) -> Any:
        """The logarithm of the bound on V_r, at states with these values of g."""
        return np.logaddexp(np.log(self.scale) + self.power * np.log(g), self.log_return)


class Errors(NamedTuple):
    """Bounds on the error: in L1, and absolutely in each measure."""

    l1: float
    measures: Any

    def relative(self, measures: Measures) -> float:
        """The largest of them, with that of each measure as a share of its scale."""
        with np.errstate(invalid="ignore"):
            return float(np.fmax.reduce(self.measures / measures.scales, initial=self.l1))


@dataclass(frozen=True)
class Certificate:
    """Bounds on the rewards until z. The drift meets its `conditions` outside the `points`."""

    lyapunov: Lyapunov
    measures: Measures
    numbers: list[int | None]
    """For each measure, the number of its condition, or None if the drift does not cover it."""
    z: Columns
    points: Points
    conditions: list[Condition]

    @property
    def covered(self) -> list[bool]:
        """For each measure, whether the drift bounds its error."""
        return [number is not None for number in self.numbers]

    @property
    def log_return(self) -> float:
        """log V* for the time until z."""
        return self.conditions[0].log_return

    def failures(self, restriction: Restriction) -> Any:
        """The states of another set, outside the `points`, at which a condition fails after all."""
        points = restriction.points
        failing = where_failing(self.lyapunov, restriction, self.conditions)
        return np.array(points.at(np.any(failing, axis=0) & (self.points.find(points.columns) < 0)))

    def log_price(self, states: Columns) -> Any:
        """The most that a unit of flow to these states adds to the error: in L1, or relatively."""
        terms = self._log_terms(states)
        with np.errstate(divide="ignore"):
            terms[1:] -= np.log(self.measures.scales)[:, None]
        return terms.max(0)

    def errors(self, exits: Exits) -> Errors:
        """The bounds for a truncation with these exits."""
        terms = np.maximum(self._log_terms(exits.targets), self._log_terms(exits.landings))
        with np.errstate(over="ignore"):
            l1, *others = np.exp(terms + exits.log_flows).sum(1)
        return Errors(float(l1), np.array(others))

    @np.errstate(all="ignore")
    def _log_terms(self, states: Columns) -> Any:
        """For a unit of flow, the error in L1 and in each measure, as [criterion, state]."""
        measures = self.measures
        g = self.lyapunov(states) if len(states[0]) else np.zeros(0)
        bounds = [condition.log_bound(g) for condition in self.conditions]
        terms = [bounds[0] + math.log(2)]
        for number, condition in enumerate(self.numbers):
            if condition == 0:
                terms.append(bounds[0])
                continue
            if condition is None:  # an estimate: the reward stays as it is until z
                own = bounds[0] + np.log(np.abs(measures.rewards[number](states)))
            else:  # a reward of both signs may differ between two states by twice its bound
                is_signed = measures.asked[number].name in ("reward", "lost", "var")
                own = bounds[condition] + math.log(1 + is_signed)
            terms.append(np.logaddexp(own, bounds[0] + np.log(abs(measures.values[number]))))
        return np.nan_to_num(np.array(terms), nan=np.inf, posinf=np.inf, neginf=-np.inf)


def with_bound(
    result: Result, measures: Measures, errors: Errors | None = None, covered: Sequence[bool] = ()
) -> Result:
    """The result with its `truncation_bound`, and `intervals` for the measures that are `covered`.

    Without `errors`, no move leaves the truncation, so only the solver's error remains.
    """
    if errors is None:
        errors, covered = Errors(0.0, np.zeros(len(measures.asked))), [True] * len(measures.asked)
    intervals, rounding = {}, float(result.error) + ROUNDING
    for measure, error, scale, mean in zip(
        measures.asked, errors.measures, measures.scales, measures.values, strict=True
    ):
        error += rounding * (scale if scale < np.inf else 0)
        if not is_probability(measure):  # its terms hold the value in place of the true mean
            error = error / (1 - errors.l1 / 2) if errors.l1 < 2 else math.inf
        intervals[measure.text] = _interval(result, measure, float(error), float(mean))
    uncovered = [m.text for m, known in zip(measures.asked, covered, strict=True) if not known]
    note = (
        f"The drift condition does not cover {', '.join(uncovered)}, so that error is an estimate, "
        "with no interval. An interval needs a Lyapunov function that grows faster."
    )
    return replace(
        result,
        truncation_bound=min(2.0, errors.l1 + rounding),
        intervals={name: pair for name, pair in intervals.items() if name not in uncovered},
        notes=(*result.notes, *[note] * bool(uncovered)),
    )


def _interval(result: Result, measure: Measure, error: float, mean: float) -> tuple[float, float]:
    """The values of a measure, if the `mean` of its reward and its influence have this `error`."""
    if measure.name == "quantile":
        name, p = measure.arguments
        low, high = (
            float(result.measure(measure._replace(arguments=(name, level))))
            if 0 < level < 1
            else end
            for level, end in ((p - error, 0.0), (p + error, math.inf))
        )
        return low, high
    value = float(result.measure(measure))
    if measure.name == "lost" and error:
        error = error / (mean - error) if error < mean else 1.0
    least = -math.inf if measure.name == "reward" else 0.0
    most = max(value, 1.0) if is_probability(measure) or measure.name == "lost" else math.inf
    return max(value - error, least), min(value + error, most)


@np.errstate(all="ignore")
def where_failing(
    lyapunov: Lyapunov, restriction: Restriction, conditions: Sequence[Condition]
) -> list[Any]:
    """For each condition, the states of a set at which it fails."""
    chain, (sources, rates, targets), faults = restriction
    columns = restriction.points.columns
    matrix, exits = chain.pattern.matrix(chain.rates), chain.exit_rates()
    inside, outside = lyapunov(columns), lyapunov(targets) if len(sources) else np.zeros(0)
    valid, found = np.ones(chain.size, bool), []
    for _, states, _ in faults:  # no chain that the rules define can be in these
        valid[states] = False
    for reward, power, scale, _ in conditions:
        g = inside**power
        beyond = np.bincount(sources, rates * (outside**power - g[sources]), chain.size)
        drift, size = matrix @ g - exits * g + beyond, np.abs(reward(columns) if reward else 1)
        found.append(valid & ~((drift < 0) & (scale * drift <= -size)))
    return found
