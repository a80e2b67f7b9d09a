"""The transient law by uniformisation (Jensen, 1953).

With q at least the fastest rate out of a state, P = I + Q/q is stochastic, and the law at time t
is the mixture of x Pᵏ over a Poisson number k of mean qt. Every term is positive.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.dynamics import poisson
from ctmc.dynamics.evolution import ROUNDOFF, TAIL, Evolution, TooManySteps
from ctmc.dynamics.readings import Piece, Watch, extremes
from ctmc.dynamics.stepping import step_seconds, stepper
from ctmc.errors import SolveError
from ctmc.results.result import Result
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain

_MOST_STEPS = 10**9
_CHUNK = 512  # steps between two visits to the host
_BRIEF_SECONDS = 2.0  # up to this, the steps are taken without looking for a way round them


def most_steps(tol: float) -> int:
    """How many steps rounding allows."""
    return min(int(tol / (2 * ROUNDOFF)), _MOST_STEPS)


def by_steps(
    walk: Chain,
    start: Numbers,
    count: Any,
    rate: float | None,
    options: Options,
    watch: Watch | None,
) -> Evolution:
    """The law after a Poisson number of steps of mean `count`, or without a `rate` just so many."""
    tail = TAIL if watch is None else min(TAIL, watch.floor / 100)
    first, last = poisson.window(count, tail) if rate else (count, count)
    weights = cache(lambda: poisson.weights(count, first, last) if rate else np.ones(1))
    is_brief = last * step_seconds(walk) <= _BRIEF_SECONDS
    most = last if is_brief else most_steps(options.tol)
    # Steady-state detection is useless with killing: the limit is the sink, reached too late.
    is_killed = walk.size - 1 in walk.pattern.indices
    near = settling_distance(options, watch)
    limit = None if is_killed or is_brief else _limiting_law(walk, start, near, options)
    rewards = np.zeros((0, walk.size)) if watch is None else watch.rewards
    walker, weight_left = stepper(walk, start, rewards, min(last, most), options), 1.0
    sequence: list[Any] = []

    def evolution(law: Any, steps: int, settled: float | None, *methods: str) -> Evolution:
        error, pieces = 4 * tail + steps * ROUNDOFF, tuple[Piece, ...]()
        if watch is None:
            error += settled or 0.0
        else:
            read = partial(poisson.mixed, np.vstack(sequence), rate, settled)
            pieces = (Piece(count / (rate or 1), read, extremes(watch), 4 * tail + (settled or 0)),)
        methods = "uniformisation" if rate else "steps", *methods
        return Evolution(law, error, steps, methods, walker.backend, walker.place.name(), pieces)

    for done in range(0, min(last, most) + 1 if limit or last <= most else 0, _CHUNK):
        taken = min(_CHUNK, last + 1 - done)
        chunk = np.zeros(_CHUNK)
        if done + taken > first:
            skipped = max(first - done, 0)
            chunk[skipped:taken] = weights()[done + skipped - first : done + taken - first]
        sequence.append(walker.advance(chunk, taken))
        weight_left = max(weight_left - chunk.sum(), 0.0)
        if done + taken > last:
            return evolution(walker.total(), last, None)
        if limit is not None:
            # The distance to a stationary law never grows, so it bounds all the terms to come.
            pi = np.asarray(limit.pi)
            distance = float(np.abs(walker.law() - pi).sum() + 2 * limit.error)
            if distance <= near:
                sequence.append(rewards @ pi)
                law = walker.total() + weight_left * pi
                return evolution(law, done + taken, distance, limit.method)
    raise TooManySteps(last, 8 * ROUNDOFF * last if last <= _MOST_STEPS else None)


def settling_distance(options: Options, watch: Watch | None) -> float:
    """How near its limit a law must be, in L1, for the limit to stand for it."""
    return options.tol / 2 if watch is None else min(options.tol / 2, 20 * watch.floor)


def _limiting_law(walk: Chain, start: Numbers, near: float, options: Options) -> Result | None:
    with suppress(SolveError):
        return solve_chain(walk, replace(options, tol=max(near / 4, 1e-15), progress=None), start)
    return None
