"""Look for evidence that a lattice is unstable: a function whose drift stays positive far out.

Let L be the sum of some of the variables. Let f be linear in those, bounded above in the others,
and have a constant for each phase. If Qf ≥ ε > 0 wherever L is large, and L falls by bounded steps,
then a chain that gets there is not positive recurrent (Meyn and Tweedie, Markov Chains and
Stochastic Stability, section 11.5). Finding f is a linear programme.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.lattices.restriction import Restriction
from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.quadratic import Basis, Quadratic
from ctmc.truncation.lyapunov.sample import HORIZON, Sample, lines, scattered
from ctmc.truncation.lyapunov.search import basis_with, level_periods, minimise
from ctmc.truncation.sets.domain import Domain

_ROUNDS = 6
_LEAST_RISE = 3.0  # in the logarithm; a law at the very limit of stability is flat, and rises by 0
_FURTHEST = 2 * 10**6  # further out, rounding would hide a small drift beside fast phases
_LEAST_DRIFT = 1e-8  # as a share of the least total rate; less could be HiGHS's tolerance


class Escape(NamedTuple):
    """The drift is positive at every state checked where the sum of the `axes` reaches `level`."""

    axes: tuple[int, ...]
    level: int

    def is_met(self, states: Columns) -> bool:
        """Whether one of some states lies well within that region."""
        return bool(np.any(sum(states[axis] for axis in self.axes) > 1.2 * self.level + 8))

    def describe(self, domain: Domain, probability: float | None = None) -> str:
        """The refusal. A chain that may also stop has this `probability` of not doing so."""
        total = " + ".join(domain.names[axis] for axis in self.axes)
        fate = "It grows without bound, or explodes"
        if probability is not None and 0 < probability < 0.9995:
            chance = f"a probability of about {probability:.3g}"
            fate = f"From this start, {total} grows for ever with {chance}"
        return (
            f"The chain is unstable: on average, {total} drifts upward at every level checked from "
            f"{self.level:,} on. {fate}. Check the rates that lower it."
        )


def find_escape(domain: Domain) -> Escape | None:
    """The evidence for one variable, or else for a pair, or else for all together."""
    unbounded, basis = domain.unbounded, basis_with(domain, level_periods(domain))
    sums = [*combinations(unbounded, 1), *combinations(unbounded, 2), tuple(unbounded)]
    for axes in dict.fromkeys(sums) if unbounded else ():
        if level := _level(domain, basis, list(axes)):
            return Escape(axes, level)
    return None


def find_rise(
    domain: Domain, restriction: Restriction, axis: int, log_law: Callable[[], Any]
) -> Escape | None:
    """The evidence that a solved law gives: it climbs through levels whose rules repeat for ever.

    Those levels form a quasi-birth-and-death process, whose law rises toward the edge only if its
    mean drift is positive (Neuts, Matrix-Geometric Solutions, theorem 3.1.1).
    """
    points, (sources, rates, targets) = restriction.points, restriction.blocked
    if (repeats := repetition(domain, axis)) is None:
        return None
    first, end = max(repeats.first + repeats.period, points.lows[axis]), points.ends[axis]
    if end - first < max(64, 12 * repeats.period) or (log_pi := log_law()) is None:
        return None
    if not (climb := rise(peaks(points, axis, log_pi), first)) > _LEAST_RISE:
        return None
    # Among the upper levels, the cut in the other variables must be too slight to cause the climb.
    levels = points.columns[axis]
    upper = np.where(levels > (first + end) / 2, log_pi, -np.inf)
    pi, level = np.exp(upper - upper.max()), levels[upper.argmax()]
    cut = (pi[sources] * rates)[targets[axis] <= levels[sources]].sum()
    if cut > 0.1 * climb / (end - first) * (pi @ restriction.chain.exit_rates()):
        return None
    slab = np.array(points.at(np.flatnonzero(abs(levels - level) <= repeats.period)[:2000]))
    here, shift = Sample.at(domain, slab).rates, repeats.period
    while (shift := 3 * shift) + 2 * end < domain.ends[axis]:
        there = Sample.at(domain, slab + shift * (np.arange(len(slab)) == axis)[:, None]).rates
        if there.shape != here.shape or not np.allclose(there, here, 1e-9, 0):
            return None
    return Escape((axis,), repeats.first)


def peaks(points: Points, axis: int, log_pi: Any) -> Any:
    """The largest log π at each level of an axis."""
    largest = np.full(points.ends[axis], -np.inf)
    np.maximum.at(largest, points.columns[axis], log_pi)
    return largest


def rise(logs: Any, first: int) -> float:
    """How far a log law climbs over the levels from `first` on, leaving out the disturbed edge."""
    middle, late, last = (first + int(share * (len(logs) - first)) for share in (0.4, 0.7, 0.9))
    early = logs[first : middle + 1].max()
    return float(logs[late : last + 1].max() - early) if early > -np.inf else 0.0


def _level(domain: Domain, basis: Basis, axes: list[int]) -> int:
    """The level from which some f has a positive drift, or 0."""
    random, end = np.random.default_rng(4), min(int(domain.ends[axes].min()), _FURTHEST)
    far = end // 10 if end > HORIZON else end // 2

    def drawn(count: int) -> Sample:
        points = scattered(domain, count, random)
        points[random.choice(axes, count), np.arange(count)] = (
            far * (end / far) ** random.random(count) - 1
        )
        return Sample.at(domain, domain.projected(points))

    fitted = drawn(200 + 8 * basis.phases) if far else None
    for _ in range(_ROUNDS):
        if fitted is None or (function := _function(domain, basis, axes, fitted)) is None:
            return 0
        sample = drawn(4000 + 40 * basis.phases)
        if not (failing := _fails(sample, function, axes, far)).any():
            break
        fitted = fitted.joined(sample.where(np.flatnonzero(failing)[: 100 + basis.phases]))
    else:
        return 0
    level = 0
    for points in [scattered(domain, 4000, random).clip(max=end - 1), *lines(domain, random)]:
        sample = Sample.at(domain, points)
        level = sample.states[axes].sum(0)[_fails(sample, function, axes, far)].max(initial=level)
    return int(level) + 1 if level < far else 0


def _fails(sample: Sample, function: Quadratic, axes: list[int], far: int) -> Any:
    falls = (sample.states[axes].sum(0) - sample.targets[axes].sum(0)).max(0)
    negated = Quadratic(function.basis, -function.coefficients)  # so rounding counts against it
    return (sample.values(negated).drift() >= 0) | (falls > far // 2)


def _function(domain: Domain, basis: Basis, axes: list[int], sample: Sample) -> Quadratic | None:
    """The f of the largest ε, whose slopes along the axes add up to 1."""
    if not sample.states.size:
        return None
    places, count = basis.places, len(basis.variables)
    is_other = np.array([axis in domain.unbounded and axis not in axes for axis in basis.variables])
    products = 1 + count + np.flatnonzero(is_other[basis.pairs[0]] & is_other[basis.pairs[1]])
    # The unknowns: the constants, the slopes that all phases share, the others' products, and ε.
    groups = [*places[0, :, None], *places[1 : 1 + count], *places[products]]
    embedding = np.zeros((basis.size, len(groups)))
    for number, group in enumerate(groups):
        embedding[group, number] = 1
    speeds = sample.rates.sum(0)
    if not speeds.min() > 0:
        return None
    drifts = basis.drift_rows(sample) @ embedding
    rows = np.column_stack([-drifts / speeds[:, None], speeds.min() / speeds])
    slopes = basis.phases + np.array([basis.variables.index(axis) for axis in axes])
    bounds = np.tile([-1e9, 1e9], (rows.shape[1], 1))
    bounds[slopes, 0], bounds[-1] = 0, (0, 1)
    bounds[0] = 0  # only differences of the constants count
    total = np.isin(np.arange(rows.shape[1]), slopes) * np.array([[1], [-1]])
    # In each direction of the other variables, f has stopped rising by the horizon.
    others = sample.states.copy()
    others[np.setdiff1d(np.arange(len(others)), np.array(basis.variables)[is_other])] = 0
    others = HORIZON * others[:, others.any(0)] // others.max(0)[others.any(0)]
    heights = (basis.rows(others) @ embedding) * (np.arange(len(groups)) >= basis.phases) / HORIZON
    bends = heights * (np.arange(len(groups)) >= basis.phases + count) / HORIZON
    side = np.vstack([total, np.pad(np.vstack([heights, bends]), [(0, 0), (0, 1)])])
    limits = np.concatenate([np.zeros(len(rows)), [1, -1], np.zeros(2 * len(heights))])
    x = minimise(-np.eye(rows.shape[1])[-1], np.vstack([rows, side]), limits, bounds)
    return Quadratic(basis, embedding @ x[:-1]) if x is not None and x[-1] > _LEAST_DRIFT else None
