"""Grow a set of a lattice's states until what is asked about reaching a target stops changing.

The chain is stopped where it would leave the set. Each next set takes in the places where that is
likeliest, so two sets that agree have been tried where they were weakest.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.dynamics.absorption import Absorption
from ctmc.lattices.derived import Region, stopped
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import Restriction, restrict_rules
from ctmc.lattices.start import Start
from ctmc.solvers.options import Options
from ctmc.truncation.driver import ROUNDING, Accept, Decision, Refine, Strategy, grow
from ctmc.truncation.lyapunov.changes import repetition
from ctmc.truncation.lyapunov.instability import Escape, find_escape
from ctmc.truncation.sets.domain import Domain, thickened
from ctmc.truncation.sets.hull import Cloud

# Along a single axis, so many states are solved in a tenth of a second. That far, no change in the
# rules is missed, however unlikely the chain is to get there.
_LINE_STATES = 100_000
_MOST_STATES = 4 * 10**6


class Settled(NamedTuple):
    """Values with their estimated relative `error`, and the number of `states` that gave them."""

    values: Any
    error: float
    states: int


class _Stage(NamedTuple):
    restriction: Restriction
    absorption: Absorption


class AbsorbingGrowth(Strategy):
    """`settle` answers a question, on the sets of earlier questions as far as they go."""

    def __init__(
        self, lattice: Lattice, goal: Region, avoid: Region, start: Start, options: Options
    ) -> None:
        self.lattice = stopped(lattice, lambda columns: goal(columns) | avoid(columns))
        self.goal, self.avoid, self.start, self.options = goal, avoid, start, options
        self.domain, self.tol = Domain(self.lattice), max(options.tol, ROUNDING)
        self.stages: list[tuple[Cloud, _Stage]] = []

    def settle(self, read: Callable[[Absorption], Any]) -> Settled:
        """What `read` gives once two sets agree on it."""
        self.read, self.gap = read, np.inf
        self.last: Any = None
        return grow(self)

    def closed(self) -> Absorption | None:
        """The whole stopped chain, if its goal and the states to avoid shut it in the first set."""
        absorption = (self.stages[0] if self.stages else self.solve(self._first_cloud()))[
            1
        ].absorption
        return None if absorption.leaving.any() else absorption

    def begin(self) -> Decision:
        self.stages = self.stages[-2:]
        return Refine(self.stages[0][0] if self.stages else self._first_cloud())

    def solve(self, truncation: Cloud) -> tuple[Cloud, _Stage]:
        for known in self.stages:
            if known[0] is truncation:
                return known
        start, points = self.start, self.domain.states(self.domain.hulls(truncation))
        restriction = restrict_rules(self.lattice, points)
        starts = np.bincount(points.find(start.columns), minlength=len(points))
        restriction = restriction.on(np.flatnonzero(restriction.chain.pattern.reachable(starts)))
        restriction.check()
        points, (sources, rates, targets) = restriction.points, restriction.blocked
        law = np.bincount(points.find(start.columns), start.probabilities, len(points))
        goal, avoid = self.goal(points.columns), self.avoid(points.columns)
        leaving = np.bincount(sources, rates, len(points))
        drifts = partial(self._leaves_for_ever, targets)
        absorption = Absorption(restriction.chain, goal, avoid, law, self.options, leaving, drifts)
        self.stages = [*self.stages[-1:], (truncation, _Stage(restriction, absorption))]
        return self.stages[-1]

    def assess(self, solved: tuple[Cloud, _Stage]) -> Decision:
        cloud, (restriction, absorption) = solved
        values, last = np.asarray(self.read(absorption), float), self.last
        if last is not None:
            with np.errstate(all="ignore"):
                gaps = np.where(values == last, 0.0, np.abs(values - last) / np.abs(values))
            self.gap = float(np.nan_to_num(gaps, nan=1.0, posinf=1.0).max())
        self.last, size = values, restriction.chain.size
        sources, rates, targets = restriction.blocked
        if absorption.escape < 1e-250:
            return Accept(Settled(values, absorption.error, size))
        is_held = absorption.escape <= self.tol * absorption.probability
        if self.gap <= self.tol and (is_held or absorption.drifts_away()):
            return Accept(Settled(values, self.gap + absorption.error, size))
        if size > _MOST_STATES:
            return self.refuse(
                "The target may be out of reach, or the time to reach it may have a very long "
                "tail. Use a looser tol, or pass chain(truncation)."
            )
        if solved is not self.stages[-1]:
            return Refine(self.stages[-1][0])
        flows, sites = absorption.occupation[sources] * rates, self.domain.sites(targets)
        likely = flows >= min(self.tol * absorption.probability / len(flows), 1e-3 * flows.max())
        share = 0.25 if is_held else 2.0 ** (2 / len(sites)) - 1
        margins = share * np.ptp(self.domain.sites(restriction.points.columns), axis=1) + 4
        return Refine(np.hstack([cloud, thickened(sites[:, likely], margins)]))

    def reached(self) -> str:
        if not self.stages:
            return ""
        restriction, absorption = self.stages[-1][1]
        change = f", and the answer changed by {self.gap:.1e}" * bool(self.gap < np.inf)
        return (
            f"The chain leaves a set of {restriction.chain.size:,} states with probability "
            f"{absorption.escape:.1e}{change}."
        )

    def _first_cloud(self) -> Cloud:
        """Around the start, and along each axis past the last level at which the rules change."""
        domain = self.domain
        sites = domain.sites(self.start.columns)
        clouds = [thickened(sites, np.full(len(sites), domain.side))]
        for number, axis in enumerate(domain.free):
            far = sites[:, :1].copy()
            if len(sites) == 1:
                far[0] += _LINE_STATES // (domain.phases * domain.phases**0.5)
            if axis in domain.unbounded and (repeats := repetition(domain, axis)):
                far[number] = max(far[number], 1.2 * repeats.first + 2 * repeats.period)
            clouds.append(thickened(far, np.full(len(sites), domain.side // 2)))
        return np.hstack(clouds)

    def _leaves_for_ever(self, targets: Any) -> bool:
        """Whether there is evidence that the chain drifts away beyond the set."""
        return self._escape is not None and self._escape.is_met(targets)

    @cached_property
    def _escape(self) -> Escape | None:
        return find_escape(self.domain)
