"""Where there is no bound, solve far beyond the edge: on a long, narrow box along each axis.

With one free axis that box is the lattice itself, up to the horizon. With more, the other axes are
kept where the law has its mass, so a strip sees what one variable alone can bring about.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.lattices.restriction import Restriction
from ctmc.lattices.start import Start
from ctmc.results.result import Result
from ctmc.solvers.options import Options
from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.instability import find_rise, peaks, rise
from ctmc.truncation.lyapunov.sample import HORIZON
from ctmc.truncation.sets.augmentation import augment
from ctmc.truncation.sets.domain import Domain, corners
from ctmc.truncation.sets.hull import Cloud
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.sets.stage import UNDERFLOW, log_law, solve_stage

_LEFT_OUT = 0.03  # the mass of another axis that a strip leaves out on each side, at first
# A strip has more states, or more work to eliminate, only if the rules change further out.
_STATES, _WORK = 1e5, 5e7
_ROOM = 256  # levels beyond the last change, in which the law shows whether it falls
_VALLEY = 5.0  # a second mode rises this far, in the logarithm, above the way to it
_STEEP = 0.03  # `rise` spans a tenth of the levels or so, so this is a load below about 3/4
_NEGLIGIBLE = math.log(1e-20)


class Strip(NamedTuple):
    """The weighted mass that a strip has outside a truncation, and the sites that would hold it.

    If the strip shows that no answer can be trusted, `refusal` says why.
    """

    error: float
    cloud: Cloud
    refusal: str = ""


class Strips:
    """The strips through a law, which are entered from `start`."""

    def __init__(self, measures: Measures, result: Result, start: Start, options: Options) -> None:
        self.measures, self.domain, self.start = measures, measures.domain, start
        self.options = Options(backend=options.backend, device=options.device)
        self.marginals = [np.asarray(result.marginal(name)) for name in self.domain.names]

    def __iter__(self) -> Iterator[Strip]:
        """One for each unbounded axis on which the rules may change beyond the law's edge."""
        domain, alone = self.domain, len(self.domain.free) == 1
        shares = [_LEFT_OUT, 1 - _LEFT_OUT]
        bulk = [self.marginals[axis].cumsum().searchsorted(shares) for axis in domain.free]
        held = np.hstack([bulk, domain.sites(self.start.columns)])
        ranges = domain.clipped(np.column_stack([held.min(1) - 1, held.max(1) + 1]))
        for axis in domain.unbounded:
            number, repeats = domain.free.index(axis), repetition(domain, axis)
            extent = np.flatnonzero(self.marginals[axis])[-1] + 1
            section = domain.phases * np.prod(np.delete(np.ptp(ranges, axis=1) + 1, number))
            length = min(HORIZON, _STATES / section, _WORK / section**3 if not alone else math.inf)
            if repeats is not None:
                with np.errstate(divide="ignore"):
                    has_modes = _second_mode(np.log(self.marginals[axis]))[0] > -math.inf
                if not alone and 2 * repeats.first < extent and not has_modes:
                    continue
                needed = 1.25 * repeats.first + max(extent, _ROOM, 16 * repeats.period)
                length = max(needed, length) if alone else needed
            if length > extent:
                sides = ranges.copy()
                sides[number] = 0, length
                yield self._settled(axis, sides, must_fall=alone or repeats is not None)

    def _settled(self, axis: int, sides: Cloud, must_fall: bool) -> Strip:
        """The cut across a strip can shift the weight of a second mode by any factor.

        So the strip is widened until that weight stops changing, or is negligible with room to
        spare. If its law `must_fall` toward the far end, it is lengthened while that rises.
        """
        domain, number, name = self.domain, self.domain.free.index(axis), self.domain.names[axis]
        strip, is_rising, height, change = Strip(2.0, corners(sides)), False, math.nan, math.nan
        climb = math.nan
        while domain.is_quick([domain.box(sides)]):
            restriction, error, log_pi = self._solve(axis, sides)
            strip = Strip(error, corners(sides))
            if log_pi is None:
                return strip
            if escape := find_rise(domain, restriction, axis, partial(np.asarray, log_pi)):
                return strip._replace(error=2.0, refusal=escape.describe(domain))
            logs = peaks(restriction.points, axis, log_pi)
            is_open = restriction.blocked.targets[axis].max(initial=0) >= len(logs)
            earlier, climb = (
                climb,
                rise(logs, len(logs) * 3 // 4) if must_fall and is_open else -math.inf,
            )
            is_rising = climb > 0.1
            before, (height, valley) = height, _second_mode(logs)
            change = abs(height - before)
            # A cut makes the climb to a mode less likely, by at most a power for each variable.
            is_shallow = not valley / len(domain.free) + height - valley > _NEGLIGIBLE
            is_known = is_shallow or change < 1 or height + 32 * change < _NEGLIGIBLE
            # The cut also lightens the load, so a slow fall must last when the strip is widened.
            is_known &= climb < -_STEEP * len(logs) or climb + 4 * abs(climb - earlier) <= 0.1
            if not is_rising and (is_known or error > 0.1 or len(domain.free) == 1):
                return strip
            if is_rising and sides[number, 1] >= min(10 * HORIZON, domain.ends[axis] - 1):
                break
            spans = np.ptp(sides, axis=1, keepdims=True) + 1
            wider = domain.clipped(sides + spans * [-0.25, 0.5])
            wider[number] = 0, sides[number, 1] * (2 if is_rising else 1)
            sides = wider
        if is_rising and strip.error < 0.1:
            reason = f"The law dies out, but rises again toward {name} = {len(logs):,} and beyond"
        elif height + 4 * change > _NEGLIGIBLE:
            reason = f"The law has a second mode in {name}, which takes too many states to weigh"
        else:
            return strip
        return strip._replace(error=2.0, refusal=f"{reason}. To leave it out, fix the truncation.")

    def _solve(self, axis: int, sides: Cloud) -> tuple[Restriction, float, Any]:
        """The strip, its weighted mass at levels and phases that the law lacks, and its log π."""
        domain = self.domain
        augmentation = augment(domain, domain.states([domain.box(sides)]), self.start, False)
        restriction, log_pi = augmentation.restriction, None
        points = restriction.points
        if augmentation.classes.irreducible:
            log_pi = log_law(augmentation.chain, points.find(self.start.columns)[0], self.options)
        if log_pi is None:
            pi = solve_stage(domain, augmentation, self.options, None).pi
        else:
            pi = np.exp(log_pi)
        lacking = [
            np.append(self.marginals[a], 0).take(points.columns[a], mode="clip") == 0
            for a in (axis, *domain.phased)
        ]
        mass = pi * self.measures.weights(points.columns)
        beyond = remainder(domain, restriction, [axis], mass, UNDERFLOW)
        error = mass @ np.any(lacking, axis=0) + beyond
        return restriction, min(float(error), 2.0), log_pi


def remainder(
    domain: Domain, restriction: Restriction, axes: list[int], mass: Any, noise: float
) -> float:
    """The mass beyond the far end of some axes, if it falls on as it does there."""
    total, points = 0.0, restriction.points
    for axis in axes:
        if restriction.blocked.targets[axis].max(initial=0) >= points.ends[axis]:
            marginal = np.bincount(points.columns[axis] - points.lows[axis], mass)
            period = repeats.period if (repeats := repetition(domain, axis)) else 1
            width = max(min(period * (len(marginal) // 8 // period or 1), len(marginal) // 2), 1)
            before, last = marginal[-2 * width : -width].sum(), marginal[-width:].sum()
            if last > noise:
                total += last**2 / (before - last) if last < before else math.inf
    return total


def _second_mode(logs: Any) -> tuple[float, float]:
    """The height of the highest peak but one, and of the valley before it; or −∞ for both.

    Blocks of levels smooth out a period.
    """
    logs, found = np.maximum.reduceat(logs, np.arange(0, len(logs), 16)), [(-math.inf, -math.inf)]
    for side in logs[logs.argmax() :], logs[logs.argmax() :: -1]:
        valleys = np.minimum.accumulate(side)
        found += zip(side[risen := side > valleys + _VALLEY], valleys[risen], strict=True)
    return max(found)
