"""Advance a law on a window of states that moves with its mass.

This is finite state projection (Munsky and Khammash, 2006) over short intervals, as in the sliding
windows of Wolf, Goel, Mateescu and Henzinger (2010). What leaves the window or is dropped from it
is lost. The law that remains lies below the true one in every entry, so the loss bounds the error.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.lattice import LatticeRules
from ctmc.chains.points import Columns, Points, joined
from ctmc.chains.sparse import Chain
from ctmc.chains.start import Start
from ctmc.chains.subset import apply_rule, is_state, restrict_rules
from ctmc.chains.surgery import restrict
from ctmc.dynamics.evolution import Evolution
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.uniformisation import step_seconds
from ctmc.errors import SolveError
from ctmc.solvers.request import Progress, Request

# The first margin around the mass, in moves, and the first interval, in mean stays. Both adapt.
_FIRST_DEPTH, _FIRST_STAYS = 16, 2
_SMALL = 500  # a margin of this many states costs nothing
_PATIENCE_SECONDS, _HOPELESS_SECONDS = 20.0, 7200.0


class Terrain(NamedTuple):
    """How to explore a chain: the targets of some states, and the chain on a set with its leak."""

    targets: Callable[[Columns], Columns]
    part: Callable[[Points], tuple[Chain, Any]]
    size: float
    discrete: bool

    @staticmethod
    def of_lattice(lattice: LatticeRules) -> "Terrain":
        def targets(columns: Columns) -> Columns:
            moves = [apply_rule(lattice, rule, columns) for rule in lattice.rules]
            happens = np.concatenate([np.broadcast_to(r > 0, len(columns[0])) for r, _ in moves])
            ends = [column[happens] for column in joined(*(ends for _, ends in moves))]
            exists = is_state(lattice, ends)
            return [column[exists] for column in ends]

        def part(points: Points) -> tuple[Chain, Any]:
            (restriction := restrict_rules(lattice, points)).check()
            sources, rates, _ = restriction.blocked
            return restriction.chain, np.bincount(sources, rates, len(points)).astype(float)

        return Terrain(targets, part, math.inf, lattice.discrete)

    @staticmethod
    def of_chain(chain: Chain) -> "Terrain":
        matrix = chain.pattern.matrix(np.asarray(chain.rates))

        def part(points: Points) -> tuple[Chain, Any]:
            outside = np.ones(chain.size)
            outside[states := points.columns[0]] = 0
            return restrict(chain, states), matrix[states] @ outside

        def targets(columns: Columns) -> Columns:
            return [matrix[columns[0]].indices.astype(np.int64)]

        return Terrain(targets, part, chain.size, chain.discrete)


def follow(
    terrain: Terrain, start: Start, horizon: Any, request: Request
) -> tuple[Points, Evolution]:
    """The states that hold the mass after `horizon`, and their law. At most tol / 4 is lost."""
    core = Points(start.columns)
    law = np.bincount(core.find(start.columns), start.probabilities)
    chain, leak = terrain.part(core)
    left, depth, lost, watch = horizon, _FIRST_DEPTH, 0.0, _Watch(horizon)
    interval = _FIRST_STAYS / max(float(law @ (chain.exit_rates() + leak)), 1e-300)
    done, accepted, points = Evolution(law, 0.0, 0, (), "numpy"), 0, None
    while left > 0:
        if points is None:
            points = _widened(terrain, core, depth)
            chain, leak = terrain.part(points)
            x = np.zeros(len(points))
            x[points.find(core.columns)] = law
        interval = math.ceil(min(interval, left)) if terrain.discrete else interval
        interval = left if left < 1.3 * interval or not leak.any() else interval
        # Half of the allowance is shared out by time, and half by a series that sums to 1.
        share = (interval / horizon + 100 / (accepted + 100) / (accepted + 101)) / 2
        tol = request.tol * max(share, 0.1) / 2
        now = propagate(chain, leak, x, interval, replace(request, tol=tol))
        allowed, leaked = request.tol * share / 8, now.law[-1]
        watch.spent += (seconds := now.products * step_seconds(chain))
        if leaked > allowed:
            if len(points) < 2 * len(core) + _SMALL or (terrain.discrete and interval == 1):
                depth, points = 2 * depth, None
            else:
                interval /= 2
            watch.require_progress(seconds * left / interval, len(core), left)
            continue
        held = now.law[:-1] > allowed / len(points)
        lost += leaked + now.law[:-1][~held].sum()
        core, law = Points(points.at(held)), now.law[:-1][held]
        law = np.bincount(core.find(points.at(held)), law)
        done, left, accepted, points = done.then(now), left - interval, accepted + 1, None
        watch.require_no_explosion(core, float(chain.exit_rates()[held].max()), left)
        interval *= 2 if leaked < 1e-8 * allowed else 1.2 if leaked < 1e-3 * allowed else 1
        if request.progress is not None:
            request.progress(Progress(now.methods[-1], len(core), done.products, done.error + lost))
    return core, done._replace(law=np.append(law, lost))


def _widened(terrain: Terrain, core: Points, depth: int) -> Points:
    """The core with the states up to `depth` moves away, or fewer if they fan out."""
    layers, count, seen = [core.columns], len(core), set[tuple[int, ...]]()
    for layer in range(depth):
        ends = terrain.targets(layers[-1])
        outside = core.find(ends) < 0
        new = set(zip(*(column[outside].tolist() for column in ends), strict=True)) - seen
        if not new:
            break
        seen |= new
        layers.append(list(np.array(list(new), np.int64).T))
        count += len(new)
        if count > terrain.size / 3:
            return Points([np.arange(terrain.size)])
        if count > (1 + depth / _FIRST_DEPTH) * len(core) + 20 * _SMALL and layer:
            break
    return Points(joined(*layers))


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
