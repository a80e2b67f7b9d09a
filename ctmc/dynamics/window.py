"""Advance a law on a window of states that moves with its mass.

This is finite state projection (Munsky and Khammash, 2006) over short intervals, as in the sliding
windows of Wolf, Goel, Mateescu and Henzinger (2010). What leaves the window or is dropped from it
is lost. The law that remains lies below the true one in every entry, so the loss bounds the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Points
from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import Evolution, TooManySteps
from ctmc.dynamics.explorer import MatrixExplorer, RuleExplorer
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.readings import Watch, constant
from ctmc.dynamics.stepping import step_seconds
from ctmc.dynamics.uniformisation import settling_distance
from ctmc.errors import SolveError
from ctmc.lattices.start import Start
from ctmc.solvers.options import Options, Progress

# The first margin around the mass, in moves, and the first interval, in mean holding times.
_FIRST_DEPTH, _FIRST_HOLDING_TIMES = 16, 2
_FREE_MARGIN = 2000  # a margin of this many states costs nothing
_LEAST_MARGIN = 200  # for an integrator, whose time goes to its calls rather than to the states
_ENOUGH_PRODUCTS = 1000
# A solve that has run for the trial time is given up if the rest would exceed the limit.
_TRIAL_SECONDS, _LIMIT_SECONDS = 20.0, 7200.0
# A stationary law is sought once the rest would take this long, and the law, at its present pace,
# would move by less than this in as much time again as has passed.
_LONG_SECONDS, _SETTLING = 1.0, 0.02


class Limit(NamedTuple):
    """A stationary law on some points, with its L1 error."""

    points: Points
    law: Any
    error: float
    method: str


@dataclass(frozen=True)
class Window:
    """At most tol / 4 is lost or, with a `floor`, a quarter of that, and the `rewards` are read.

    The window stops early at the stationary law that `limit` gives. `advance` takes a law on some
    points from a time through an interval, if the explorer's own rates are not those to follow.
    """

    explorer: RuleExplorer | MatrixExplorer
    options: Options
    floor: float | None = None
    rewards: Callable[[Points], Any] | None = None
    limit: Callable[[], Limit | None] | None = None
    advance: Callable[[Points, Any, float, float], Evolution] | None = None

    def slide(self, start: Start, horizon: Any) -> tuple[Points, Evolution]:
        """The states that hold the mass after `horizon`, and their law."""
        explorer, options, support = self.explorer, self.options, Points(start.columns)
        law = np.bincount(support.find(start.columns), start.probabilities)
        chain, killing = explorer.restricted(support)
        left, depth, lost, monitor = horizon, _FIRST_DEPTH, 0.0, _Monitor(horizon)
        interval = _FIRST_HOLDING_TIMES / max(float(law @ (chain.exit_rates() + killing)), 1e-300)
        done, accepted, points, limit = Evolution(law, 0.0, 0, (), "numpy"), 0, None, None
        while left > 0 or not accepted:
            if points is None:
                most = (1 + depth / _FIRST_DEPTH) * len(support) + 5 * _FREE_MARGIN
                points = explorer.widened(support, depth, most)
                chain, killing = explorer.restricted(points)
                is_thin = max(len(points) - len(support), depth) < _LEAST_MARGIN
                if self.advance and is_thin and killing.any():
                    depth, points = 2 * depth, None
                    continue
                x = np.zeros(len(points))
                x[points.find(support.columns)] = law
            interval = min(interval, left)
            interval = math.ceil(interval) if chain.discrete else interval
            interval = left if left < 1.3 * interval or not (killing.any() or limit) else interval
            # Half of the error budget is shared out by time, and half by a series that sums to 1.
            share = (interval / (horizon or 1) + 100 / (accepted + 100) / (accepted + 101)) / 2
            now = self._advance(points, chain, killing, x, horizon - left, interval, share)
            allowed, killed = (self.floor or options.tol) * share / 8, now.law[-1]
            monitor.spent += (seconds := now.products * step_seconds(chain))
            # A wider margin allows longer intervals, which waste fewer steps, but each costs more.
            is_narrow = len(points) < 1.4 * len(support) + _FREE_MARGIN
            is_narrow &= now.products < _ENOUGH_PRODUCTS or self.advance is not None
            is_narrow |= len(points) < 1.1 * len(support) + 100
            if killed > allowed:
                if is_narrow or (chain.discrete and interval == 1):
                    depth, points = 2 * depth, None
                else:
                    interval /= 2
                monitor.require_progress(seconds * left / interval, len(support), left)
                continue
            ranked = np.sort(now.law[:-1])
            held = now.law[:-1] >= ranked[np.searchsorted(np.cumsum(ranked), allowed / 10)]
            lost += (loss := killed + now.law[:-1][~held].sum())
            support = Points(points.at(held))
            law = np.bincount(support.find(points.at(held)), now.law[:-1][held])
            done, points = done.then(now.losing(loss)), None
            left, accepted = left - interval, accepted + 1
            monitor.require_no_explosion(support, float(chain.exit_rates()[held].max()), left)
            pace = float(np.abs(now.law[:-1] - x).sum()) / (interval or 1)
            is_long = seconds * left > _LONG_SECONDS * interval
            if self.limit and not limit and is_long and pace * (horizon - left) < _SETTLING:
                limit = self.limit()
                depth *= 4 if limit else 1  # for the long intervals to come
            if limit and left:
                distance = _distance(limit, support, law, options.tol / 8)
                near = settling_distance(options, self._watch(support, 1.0)) / 2 + lost
                if distance <= near:
                    done = done.then(self._at_limit(limit, distance, left))
                    return limit.points, done._replace(law=np.append(limit.law, lost))
                # The time that the rest takes if the distance keeps falling at its present rate.
                needed = 2 * math.log(distance / near) * distance / max(pace, 1e-300)
                interval = min(max(needed, (horizon - left) / 4), 30 * (horizon - left))
            elif killed > 1e-8 * allowed and is_narrow:
                depth, interval = 2 * depth, 1.5 * interval
            else:
                interval *= 4 if killed < 1e-18 * allowed else 2 if killed < 1e-8 * allowed else 1.1
            if options.progress is not None:
                error = done.error + lost
                options.progress(Progress(now.methods[-1], len(support), done.products, error))
        return support, done._replace(law=np.append(law, lost))

    def _advance(
        self,
        points: Points,
        chain: Chain,
        killing: Any,
        x: Any,
        began: Any,
        interval: Any,
        share: float,
    ) -> Evolution:
        if self.advance is not None:
            return self.advance(points, x, began, interval)
        part = max(share, 0.04) / 2
        options = replace(self.options, tol=self.options.tol * part)
        try:
            return propagate(chain, killing, x, interval, options, self._watch(points, share / 8))
        except TooManySteps as error:
            raise TooManySteps(error.steps, error.tol and error.tol / 0.02) from None

    def _watch(self, points: Points, share: float) -> Watch | None:
        if self.floor is None or self.rewards is None:
            return None
        return Watch(self.rewards(points), self.floor * share)

    def _at_limit(self, limit: Limit, distance: float, left: Any) -> Evolution:
        rest = Evolution(limit.law, distance + self.options.tol / 8, 0, (limit.method,), "numpy")
        if (watch := self._watch(limit.points, 1.0)) is None:
            return rest
        piece = constant(left, np.append(limit.law, 0), watch.with_sink(), distance)
        return rest._replace(pieces=(piece,))


def _distance(limit: Limit, support: Points, law: Any, slack: float) -> float:
    """The mass by which the law is not within a share `slack` of the limit. It never grows."""
    found, gap = limit.points.find(support.columns), limit.law.copy()
    gap[found[found >= 0]] -= law[found >= 0]
    return float(
        np.maximum(np.abs(gap) - slack * limit.law, 0).sum()
        + law[found < 0].sum()
        + 2 * limit.error
    )


class _Monitor:
    """Stops a solve that would take hours, or whose chain explodes."""

    def __init__(self, horizon: float) -> None:
        self.horizon, self.spent = horizon, 0.0
        self.history: list[tuple[float, int, float]] = []

    def require_progress(self, seconds: float, states: int, left: float) -> None:
        if self.spent > _TRIAL_SECONDS and seconds > _LIMIT_SECONDS:
            raise SolveError(
                f"By time {self.horizon - left:.3g} the law covers {states:,} states, and at this "
                f"pace the rest would take {seconds / 3600:,.0f} hours. Try a shorter time."
            )

    def require_no_explosion(self, support: Points, fastest: float, left: float) -> None:
        time, reach = self.horizon - left, max(support.ends)
        self.history.append((time, reach, fastest))
        _, reach_then, fastest_then = next(r for r in self.history if r[0] >= 0.5 * time)
        if (
            left > 0
            and reach > max(16 * reach_then, 2000)
            and fastest > 4 * reach / reach_then * fastest_then
        ):
            raise SolveError(
                f"The chain seems to explode: by time {time:.3g} it may have reached {reach:,}, "
                "and it grows ever faster. Try a shorter time, or pass chain(truncation) and read "
                "truncation_error."
            )
