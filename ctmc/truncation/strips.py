"""Where there is no bound, solve far beyond the edge: on a long, narrow box along each axis.

With one free axis that box is the lattice itself, up to the horizon. With more, the other axes are
kept where the law has its mass, so a strip sees what one variable alone can bring about.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns
from ctmc.lattices.start import Start
from ctmc.results.result import Result
from ctmc.solvers.options import Options
from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.sample import HORIZON
from ctmc.truncation.sets.augmentation import augment
from ctmc.truncation.sets.domain import Domain, corners
from ctmc.truncation.sets.hull import Cloud
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.sets.stage import Stage, log_law, solve_stage

_LEFT_OUT = 1e-3  # the mass of another axis that a strip leaves out on each side, at first
_STATES = 100_000  # a strip has more only if the rules are seen to change further out
_VALLEY = 5.0  # a second mode rises this far, in the logarithm, above the way to it


class Strip(NamedTuple):
    """The weighted mass that a strip has outside a truncation, and the sites that would hold it."""

    error: float
    cloud: Cloud


def solve_strips(
    measures: Measures,
    result: Result,
    start: Start,
    is_outside: Callable[[Columns], Any],
    options: Options,
) -> Iterator[Strip]:
    """One strip for each unbounded axis on which the rules may change beyond the result's edge."""
    domain, options = (
        measures.domain,
        replace(options, method="auto", devices=(), tol=1e-12, start=None),
    )
    marginals = [np.asarray(result.marginal(domain.names[axis])) for axis in domain.free]
    held = domain.sites(start.columns)
    ranges = np.array(
        [np.searchsorted(m.cumsum(), [_LEFT_OUT, 1 - _LEFT_OUT]) for m in marginals], float
    )
    ranges = np.column_stack(
        [np.minimum(ranges[:, 0], held.min(1)) - 2, np.maximum(ranges[:, 1], held.max(1)) + 2]
    )
    for axis in domain.unbounded:
        number, repeats = domain.free.index(axis), repetition(domain, axis)
        extent, alone = result.extents[domain.names[axis]], len(domain.free) == 1
        settled = repeats is not None and 2 * repeats.first < extent
        with np.errstate(divide="ignore"):
            if settled and not alone and _second_mode(np.log(marginals[number])) == -math.inf:
                continue
        section = domain.phases * np.prod(
            np.delete(np.ptp(domain.clipped(ranges), axis=1) + 1, number)
        )
        needed = 1.25 * repeats.first + 4 * repeats.period + extent if repeats else 0
        length = max(min(HORIZON, _STATES / section), needed)
        if length > extent or not (settled or alone or repeats is None):
            yield _solve_strip(
                measures, ranges.copy(), number, max(length, extent), start, is_outside, options
            )


def remainder(domain: Domain, stage: Stage, weights: Any) -> float:
    """The weighted mass beyond the far end of each axis, if the law goes on falling as it does there."""
    total, (sources, _, targets) = 0.0, stage.restriction.blocked
    noise = 1e-280 if stage.result.entrywise else float(stage.result.error)
    for axis in domain.unbounded:
        if len(sources) and targets[axis].max() >= stage.points.ends[axis]:
            levels = stage.points.columns[axis] - stage.points.lows[axis]
            marginal = np.bincount(levels, stage.pi * weights)
            width = max(len(marginal) // 8, 1)
            before, last = marginal[-2 * width : -width].sum(), marginal[-width:].sum()
            if last > noise:
                total += last**2 / (before - last) if last < before else math.inf
    return total


def _solve_strip(
    measures: Measures,
    ranges: Any,
    number: int,
    length: float,
    start: Start,
    is_outside: Callable[[Columns], Any],
    options: Options,
) -> Strip:
    """A cut across a strip can shift the weight of a second mode by any factor, so it is widened."""
    domain, previous = measures.domain, math.nan
    while True:
        ranges[number] = 0, length
        if not domain.is_quick(hulls := [domain.box(ranges)]):
            return Strip(2.0, corners(ranges))
        augmentation = augment(domain, domain.states(hulls), start, False)
        weights = measures.weights(augmentation.restriction.points.columns)
        stage = solve_stage(domain, augmentation, options, np.full(len(weights), np.inf), None)
        error = (stage.pi * weights) @ is_outside(stage.points.columns) + remainder(
            domain, stage, weights
        )
        if error > 0.1 or len(domain.free) == 1 or not augmentation.classes.irreducible:
            break
        log_pi = np.log(stage.pi) if stage.pi.min() > 1e-280 else log_law(stage, options)
        if log_pi is None:
            break
        peaks = np.full(stage.points.ends[domain.free[number]], -np.inf)
        np.maximum.at(peaks, stage.points.columns[domain.free[number]], log_pi)
        height = _second_mode(peaks)
        if height == -math.inf or abs(height - previous) < 1 + 1e-3 * abs(height):
            break
        previous, ranges = (
            height,
            ranges
            + np.ptp(ranges, axis=1, keepdims=True) * [-0.5, 0.5] * (1 + (ranges[:, :1] <= 0)),
        )
    return Strip(min(float(error), 2.0), corners(ranges))


def _second_mode(logs: Any) -> float:
    """The height of the highest peak but one, or −∞. Blocks of levels smooth out a period."""
    logs = np.maximum.reduceat(logs, np.arange(0, len(logs), 16))
    sides = logs[logs.argmax() :], logs[logs.argmax() :: -1]
    return max(
        side[side > np.minimum.accumulate(side) + _VALLEY].max(initial=-np.inf) for side in sides
    )
