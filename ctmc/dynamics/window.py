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
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.terrain import MatrixTerrain, RuleTerrain
from ctmc.dynamics.uniformisation import step_seconds
from ctmc.errors import SolveError
from ctmc.lattices.start import Start
from ctmc.solvers.options import Options, Progress

# The first margin around the mass, in moves, and the first interval, in mean stays. Both adapt.
_FIRST_DEPTH, _FIRST_STAYS = 16, 2
_SMALL = 2000  # a margin of this many states costs nothing
_ENOUGH_PRODUCTS = 1000
_PATIENCE_SECONDS, _HOPELESS_SECONDS = 20.0, 7200.0


def follow(
    terrain: RuleTerrain | MatrixTerrain, start: Start, horizon: Any, options: Options
) -> tuple[Points, Evolution]:
    """The states that hold the mass after `horizon`, and their law. At most tol / 4 is lost."""
    core = Points(start.columns)
    law = np.bincount(core.find(start.columns), start.probabilities)
    chain, killing = terrain.part(core)
    left, depth, lost, watch = horizon, _FIRST_DEPTH, 0.0, _Watch(horizon)
    interval = _FIRST_STAYS / max(float(law @ (chain.exit_rates() + killing)), 1e-300)
    done, accepted, points = Evolution(law, 0.0, 0, (), "numpy"), 0, None
    while left > 0:
        if points is None:
            points = terrain.widened(
                core, depth, (1 + depth / _FIRST_DEPTH) * len(core) + 5 * _SMALL
            )
            chain, killing = terrain.part(points)
            x = np.zeros(len(points))
            x[points.find(core.columns)] = law
        interval = math.ceil(min(interval, left)) if chain.discrete else interval
        interval = left if left < 1.3 * interval or not killing.any() else interval
        # Half of the allowance is shared out by time, and half by a series that sums to 1.
        share = (interval / horizon + 100 / (accepted + 100) / (accepted + 101)) / 2
        tol = options.tol * max(share, 0.04) / 2
        now = propagate(chain, killing, x, interval, replace(options, tol=tol))
        allowed, leaked = options.tol * share / 8, now.law[-1]
        watch.spent += (seconds := now.products * step_seconds(chain))
        # A wider margin allows longer intervals, which waste fewer steps, but each costs more.
        is_narrow = len(points) < 1.4 * len(core) + _SMALL and now.products < _ENOUGH_PRODUCTS
        is_narrow |= len(points) < 1.1 * len(core) + 100
        if leaked > allowed:
            if is_narrow or (chain.discrete and interval == 1):
                depth, points = 2 * depth, None
            else:
                interval /= 2
            watch.require_progress(seconds * left / interval, len(core), left)
            continue
        ranked = np.sort(now.law[:-1])
        held = now.law[:-1] >= ranked[np.searchsorted(np.cumsum(ranked), allowed / 10)]
        lost += leaked + now.law[:-1][~held].sum()
        core, law = Points(points.at(held)), now.law[:-1][held]
        law = np.bincount(core.find(points.at(held)), law)
        done, left, accepted, points = done.then(now), left - interval, accepted + 1, None
        watch.require_no_explosion(core, float(chain.exit_rates()[held].max()), left)
        if leaked > 1e-8 * allowed and is_narrow:
            depth, interval = 2 * depth, 1.5 * interval
        else:
            interval *= 4 if leaked < 1e-30 else 2 if leaked < 1e-8 * allowed else 1.1
        if options.progress is not None:
            options.progress(Progress(now.methods[-1], len(core), done.products, done.error + lost))
    return core, done._replace(law=np.append(law, lost))


class _Watch:
    """Stops a solve that would never end."""

    def __init__(self, horizon: float) -> None:
        self.horizon, self.spent = horizon, 0.0
        self.history: list[tuple[float, int, float]] = []

    def require_progress(self, seconds: float, states: int, left: float) -> None:
        if self.spent > _PATIENCE_SECONDS and seconds > _HOPELESS_SECONDS:
            raise SolveError(
                f"By time {self.horizon - left:.3g} the law covers {states:,} states, and at this "
                f"pace the rest would take {seconds / 3600:,.0f} hours. Try a shorter time."
            )

    def require_no_explosion(self, core: Points, fastest: float, left: float) -> None:
        time, reach = self.horizon - left, max(core.ends)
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
