"""Advance a law on a window of states that moves with its mass.

This is finite state projection (Munsky and Khammash, 2006) over short intervals, as in the sliding
windows of Wolf, Goel, Mateescu and Henzinger (2010). What leaves the window or is dropped from it
is lost. The law that remains lies below the true one in every entry, so the loss bounds the error.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.points import Points
from ctmc.dynamics.evolution import Evolution
from ctmc.dynamics.explorer import MatrixExplorer, RuleExplorer
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.stepping import step_seconds
from ctmc.errors import SolveError
from ctmc.lattices.start import Start
from ctmc.solvers.options import Options, Progress

# The first margin around the mass, in moves, and the first interval, in mean holding times.
_FIRST_DEPTH, _FIRST_HOLDING_TIMES = 16, 2
_FREE_MARGIN = 2000  # a margin of this many states costs nothing
_ENOUGH_PRODUCTS = 1000
# A solve that has run for the trial time is given up if the rest would exceed the limit.
_TRIAL_SECONDS, _LIMIT_SECONDS = 20.0, 7200.0


def slide_window(
    explorer: RuleExplorer | MatrixExplorer, start: Start, horizon: Any, options: Options
) -> tuple[Points, Evolution]:
    """The states that hold the mass after `horizon`, and their law. At most tol / 4 is lost."""
    support = Points(start.columns)
    law = np.bincount(support.find(start.columns), start.probabilities)
    chain, killing = explorer.restricted(support)
    left, depth, lost, monitor = horizon, _FIRST_DEPTH, 0.0, _Monitor(horizon)
    interval = _FIRST_HOLDING_TIMES / max(float(law @ (chain.exit_rates() + killing)), 1e-300)
    done, accepted, points = Evolution(law, 0.0, 0, (), "numpy"), 0, None
    while left > 0:
        if points is None:
            most = (1 + depth / _FIRST_DEPTH) * len(support) + 5 * _FREE_MARGIN
            points = explorer.widened(support, depth, most)
            chain, killing = explorer.restricted(points)
            x = np.zeros(len(points))
            x[points.find(support.columns)] = law
        interval = math.ceil(min(interval, left)) if chain.discrete else interval
        interval = left if left < 1.3 * interval or not killing.any() else interval
        # Half of the error budget is shared out by time, and half by a series that sums to 1.
        share = (interval / horizon + 100 / (accepted + 100) / (accepted + 101)) / 2
        tol = options.tol * max(share, 0.04) / 2
        now = propagate(chain, killing, x, interval, replace(options, tol=tol))
        allowed, killed = options.tol * share / 8, now.law[-1]
        monitor.spent += (seconds := now.products * step_seconds(chain))
        # A wider margin allows longer intervals, which waste fewer steps, but each costs more.
        is_narrow = len(points) < 1.4 * len(support) + _FREE_MARGIN
        is_narrow &= now.products < _ENOUGH_PRODUCTS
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
        lost += killed + now.law[:-1][~held].sum()
        support, law = Points(points.at(held)), now.law[:-1][held]
        law = np.bincount(support.find(points.at(held)), law)
        done, left, accepted, points = done.then(now), left - interval, accepted + 1, None
        monitor.require_no_explosion(support, float(chain.exit_rates()[held].max()), left)
        if killed > 1e-8 * allowed and is_narrow:
            depth, interval = 2 * depth, 1.5 * interval
        else:
            interval *= 4 if killed < 1e-30 else 2 if killed < 1e-8 * allowed else 1.1
        if options.progress is not None:
            error = done.error + lost
            options.progress(Progress(now.methods[-1], len(support), done.products, error))
    return support, done._replace(law=np.append(law, lost))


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
