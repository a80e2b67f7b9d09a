"""Without a bound, grow a set until little flows out of it, look along strips, and widen it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns
from ctmc.errors import InputError, SolveError
from ctmc.lattices.start import MOST_STATES, Start
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.truncation.bound import with_bound
from ctmc.truncation.driver import Accept, Decision, Refine, Refuse
from ctmc.truncation.growth import LARGE, OnBox, SetGrowth
from ctmc.truncation.lyapunov.instability import find_escape, find_rise
from ctmc.truncation.sets.augmentation import augment
from ctmc.truncation.sets.domain import thickened
from ctmc.truncation.sets.forecast import Forecast, forecast, outline
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.sets.stage import UNDERFLOW, Stage, Summary
from ctmc.truncation.strips import Strips, remainder

NO_BOUND = (
    "No Lyapunov function was found that bounds the error, so there is no bound. Give the lattice "
    "one as `lyapunov=`, or leave the bound out and read the estimate truncation_error."
)
_NOTE = "The truncation error is an estimate: no Lyapunov function was found that bounds it."
_WIDENING = 1.3  # in the number of states; of three geometric tails, that shows most of the rest


class _Attempt(NamedTuple):
    states: int
    error: float
    stretch: float


class EstimatedGrowth(SetGrowth):
    """A set is accepted once it agrees with one that was narrower in every variable."""

    def __init__(self, measures: Measures, request: Request, on_box: OnBox) -> None:
        super().__init__(measures, request, on_box)
        self.escape, self.has_looked = find_escape(self.domain), False
        self.narrower: Summary | None = None
        self.attempts: list[_Attempt] = []

    def begin(self) -> Decision:
        domain, escape = self.domain, self.escape
        if escape is None:
            return Refine(self.states(self.hulls(domain.first_box)))
        # The evidence counts only if the chain can get there.
        tips = np.repeat(domain.first_box[:, :1], len(escape.axes), 1)
        tips[[*map(domain.free.index, escape.axes)], range(tips.shape[1])] = 1.5 * escape.level + 16
        hulls = self.hulls(np.hstack([domain.first_box, thickened(tips, 3)]))
        if domain.count(hulls) < 1e6:
            reached = augment(domain, points := self.states(hulls), domain.start, False)
            may_stop = domain.start is not None and not reached.classes.irreducible
            if may_stop or not escape.is_met(reached.restriction.blocked.targets):
                return Refine(points)
        return Refuse(SolveError(escape.describe(domain)))

    def assess(self, stage: Stage) -> Decision:
        domain, (sources, _, targets) = self.domain, stage.restriction.blocked
        if not len(sources):  # the states that can be reached are finite, and all kept
            return Accept(with_bound(stage.result, self.measures))
        if self.escape is not None and self.escape.is_met(targets):
            return Refuse(SolveError(self.escape.describe(domain, stage.escape)))
        log_pi = partial(stage.log_pi, self.options())
        for axis in domain.unbounded:
            is_at_edge = stage.mode[axis][0] > 0.75 * stage.points.ends[axis]
            if is_at_edge and (escape := find_rise(domain, stage.restriction, axis, log_pi)):
                return Refuse(SolveError(escape.describe(domain)))
        if self.request.bound:
            return Refuse(InputError(NO_BOUND))
        if (ahead := self._forecast_if_short(stage)) is None:
            return self._widen(stage)
        self.narrower, self.last = None, stage.summary()
        if self._is_stagnant(ahead):
            return self.refuse_unsettled(ahead.axis)
        return self.refine(stage, ahead)

    @np.errstate(all="ignore")
    def _forecast_if_short(self, stage: Stage) -> Forecast | None:
        """Estimate the error from the flows across the edge. None means that it is within `tol`."""
        domain, (sources, rates, targets) = self.domain, stage.restriction.blocked
        centre, weights = domain.sites(stage.mode), self.weights(stage.restriction)
        speeds = stage.restriction.chain.exit_rates() + np.bincount(sources, rates, len(weights))
        log_pi = np.log(np.maximum(stage.occupation, UNDERFLOW))
        # The way back from an exit is taken to last one holding time on the edge for each step.
        holding = 1 / np.average(speeds[sources], weights=np.exp(log_pi[sources]))

        def log_price(states: Columns) -> Any:
            steps = 1 + np.abs(domain.sites(states) - centre).sum(0)
            return np.log(4 * steps * holding * self.measures.weights(states))

        terms = float(np.exp(log_pi[sources] + np.log(rates) + log_price(targets)).sum())
        noise = UNDERFLOW if stage.result.entrywise else float(stage.result.error)
        tails = remainder(domain, stage.restriction, domain.unbounded, stage.pi * weights, noise)
        self.error = max(terms, min(4 * tails, 2.0), 2 * (stage.escape or 0))
        if self.is_solved(stage) and self.error <= self.tol:
            return None
        self.aim_lower()
        goal = max(min(self.goal, terms / 100), 1e-300)
        ahead = forecast(domain, stage, log_pi, log_price, goal)
        self.attempts.append(_Attempt(len(weights), self.error, ahead.stretch))
        if domain.start is None:
            return ahead
        return ahead._replace(cloud=np.hstack([ahead.cloud, domain.sites(domain.start.columns)]))

    def _widen(self, stage: Stage) -> Decision:
        domain, cloud = self.domain, outline(self.domain, stage.points)
        before, self.last = self.last, stage.summary()
        if before is not None and self._is_wider(stage, before):  # which may save the largest solve
            self.narrower = before
        if not self.has_looked:
            self.has_looked, start = True, Start(stage.mode, np.ones(1))
            if stage.escape is not None and domain.start is not None:
                start = domain.start
            held = len(self.required)
            for strip in Strips(self.measures, stage.result, start, self.options()):
                if strip.refusal:
                    return Refuse(SolveError(strip.refusal))
                if strip.error > self.tol:
                    self.required.append(strip.cloud)
                self.is_metastable |= strip.error > self.tol
            if len(self.required) > held:
                return self.refine(stage, Forecast(cloud, 1.0, domain.free[0]))
        if self.narrower is not None:
            self.error = max(self.error, self._change(self.narrower, stage))
            if self.error <= self.tol:
                return Accept(estimated(stage.result, self.error))
        centre = domain.sites(stage.mode)
        stretch = _WIDENING ** (1 / len(domain.free))
        wider = np.hstack([thickened(cloud, 2), centre + stretch * (cloud - centre)])
        self.required = [thickened(centre + stretch * (r - centre), 2) for r in self.required]
        self.narrower = self.last
        return self.refine(stage, Forecast(wider, 1.0, domain.free[0]))

    def _is_wider(self, stage: Stage, before: Summary) -> bool:
        grown = np.greater(stage.points.ends, before.points.ends)[self.domain.free]
        return bool(grown.all()) and len(stage.points) >= _WIDENING * len(before.points)

    def _is_stagnant(self, ahead: Forecast) -> bool:
        """Whether the error, continued as a power of the size, needs more than `MOST_STATES`.

        That is unfair to a geometric tail, which shows itself by needing ever less stretching.
        """
        if len(self.attempts) < 2 or ahead.stretch < max(0.7 * self.attempts[-2].stretch, 2):
            return False
        before, now = self.attempts[-2:]
        if not (now.states > max(before.states, LARGE) and now.error < before.error < 0.1):
            return now.states > MOST_STATES / 8
        power = math.log(before.error / now.error) / math.log(now.states / before.states)
        return math.log(now.error / self.tol) > power * math.log(MOST_STATES / now.states)

    def _change(self, before: Summary, stage: Stage) -> float:
        """The distance between two laws, in L1 or relatively in a measure, less the solver's."""
        columns, measures = stage.points.columns, self.measures
        change = stage.pi - np.append(before.pi, 0.0)[before.points.find(columns)]
        moved = [abs(change @ np.where(change, f(columns), 0)) for f in measures.influences]
        largest = np.max(moved / measures.scales, initial=np.abs(change).sum())
        return float(largest - 2 * (before.result.error + stage.result.error))


def estimated(result: Result, error: float) -> Result:
    """The result, saying that its truncation error is an estimate."""
    return replace(result, truncation_error=error, notes=(*result.notes, _NOTE))
