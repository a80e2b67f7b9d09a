"""The transient law by uniformisation (Jensen, 1953).

With q at least the fastest rate out of a state, P = I + Q/q is stochastic, and the law at time t
is the mixture of x Pᵏ over a Poisson number k of mean qt. Every term is positive.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import ROUNDOFF, TAIL, Evolution
from ctmc.dynamics.stepping import step_seconds, stepper
from ctmc.errors import SolveError
from ctmc.results.result import Result
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain

_MOST_STEPS = 10**9
_CHUNK = 512  # steps between two visits to the host


def most_steps(tol: float) -> int:
    """How many steps rounding allows."""
    return min(int(tol / (2 * ROUNDOFF)), _MOST_STEPS)


def by_steps(walk: Chain, start: Numbers, count: Any, steps: bool, options: Options) -> Evolution:
    """The law after `count` `steps`, or else after a Poisson number with that mean."""
    first, last = (count, count) if steps else _poisson_window(count)
    weights = cache(lambda: np.ones(1) if steps else _poisson_weights(count, first, last))
    tol, most = options.tol, most_steps(options.tol)
    # Steady-state detection is useless with killing: the limit is the sink, reached too late.
    is_killed = walk.size - 1 in walk.pattern.indices
    is_long = not is_killed and (last > most or last * step_seconds(walk) > 2)
    limit = _limiting_law(walk, start, options) if is_long else None
    method = "steps" if steps else "uniformisation"
    walker, weight_left = stepper(walk, start, min(last, most), options), 1.0
    where = walker.backend, walker.place.name()
    for done in range(0, min(last, most) + 1, _CHUNK):
        if limit is None and last > most:
            break
        taken = min(_CHUNK, last + 1 - done)
        chunk = np.zeros(_CHUNK)
        if done + taken > first:
            skipped = max(first - done, 0)
            chunk[skipped:taken] = weights()[done + skipped - first : done + taken - first]
        walker.advance(chunk, taken)
        weight_left = max(weight_left - chunk.sum(), 0.0)
        error = 4 * TAIL + (done + taken) * ROUNDOFF
        if done + taken > last:
            return Evolution(walker.total(), error, last, (method,), *where)
        if limit is not None:
            # The distance to a stationary law never grows, so it bounds all the terms to come.
            pi = np.asarray(limit.pi)
            error += np.abs(walker.law() - pi).sum() + 2 * float(limit.error)
            if error <= tol:
                law = walker.total() + weight_left * pi
                return Evolution(law, float(error), done + taken, (method, limit.method), *where)
    looser = 10.0 ** math.ceil(math.log10(8 * ROUNDOFF * last))
    remedy = f", or a looser tol such as {looser:g}" * (last <= _MOST_STEPS)
    raise SolveError(
        f"The law takes {last:.3g} steps, over which rounding may exceed the tolerance, and the "
        f"chain does not settle sooner. Try a shorter time{remedy}."
    )


def _poisson_window(mean: float) -> tuple[int, int]:
    """The first and last count outside which each tail is below `TAIL`, by Bernstein's bounds."""
    level = -math.log(TAIL)
    below = math.sqrt(2 * level) * math.sqrt(mean)
    above = level / 3 + math.hypot(level / 3, below)
    return max(0, math.floor(mean - below)), math.ceil(mean + above)


def _poisson_weights(mean: float, first: int, last: int) -> NDArray[np.float64]:
    """The Poisson law on a window, built outward from its mode since exp(−mean) underflows."""
    mode = math.floor(mean)
    down = np.cumprod(np.arange(mode, first, -1) / mean)
    up = np.cumprod(mean / np.arange(mode + 1, last + 1))
    weights = np.concatenate([down[::-1], [1.0], up])
    return weights / weights.sum()


def _limiting_law(walk: Chain, start: Numbers, options: Options) -> Result | None:
    with suppress(SolveError):
        tol = max(options.tol / 8, 1e-15)
        return solve_chain(walk, replace(options, tol=tol, progress=None), start)
    return None
