"""The law of a chain at a time, or after a number of steps.

With q at least the fastest rate out of a state, P = I + Q/q is stochastic, and the law at time t
is the mixture of x Pᵏ over a Poisson number k of mean qt. Every term is positive. A small chain
sums that for a short time and squares the matrix; a large one takes the steps one by one.
"""

import math
import time as clock
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice import LatticeRules
from ctmc.chains.sparse import Chain
from ctmc.dynamics.finite import finite_chain
from ctmc.errors import InputError, SolveError
from ctmc.results.result import Result
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.runtime import checks
from ctmc.runtime.devices import device_name, find_device
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace
from ctmc.solvers.reducible import solve_chain
from ctmc.solvers.request import Request

_ROUNDOFF = 2.0**-53
_TAIL = 1e-18  # the Poisson mass that is left out on either side
_MARGIN = 1.02  # q over the fastest rate: every state may stay put, so P is aperiodic
_MOST_DENSE = 4096  # states
_MOST_STEPS = 10**9
_CHUNK = 512  # steps between two visits to the host
_TRACED_SQUARINGS = 64


class _Outcome(NamedTuple):
    pi: Numbers
    error: Scalar
    products: int
    method: str


def transient(
    chain: AbstractChain | LatticeRules,
    initial: Any = "init",
    *,
    time: Scalar | None = None,
    steps: int | None = None,
    tol: float = 1e-10,
) -> Result:
    """The law x exp(Qt) at a `time`, or in discrete time the law x Pⁿ after some `steps`.

    The start x is `initial`: a state, a label or a law. The result has the same `pi` and measures
    as a stationary one. Its `error` is a bound on the L1 error of cutting the series short, plus
    an estimate of rounding, and `SolveError` is raised if that would exceed `tol`. Its `residual`
    tells how far the law still is from balance.

    Up to 4,096 states, the cost grows only with the logarithm of the time, and the rates, the time
    and the start may be traced. Beyond, it is proportional to the time until the chain has mixed.

    >>> machine = ctmc.Chain.from_generator([[-1, 1], [3, -3]], names=["up", "down"])
    >>> print(round(ctmc.transient(machine, "up", time=0.5).pmf("down"), 9))
    0.216166179
    """
    began = clock.perf_counter()
    sparse, tol = finite_chain(chain), checks.tolerance(tol)
    if isinstance(initial, str) and initial == "init" and "init" not in sparse.space.labels:
        raise InputError("Give `initial`, the state or law to start from: no state is `init`.")
    start = initial.reshape(-1) if is_traced(initial) else sparse.space.distribution(initial)
    walk, count = _uniformise(sparse, time, steps)
    if is_traced(walk, start, count) or _squaring_suits(walk, count, tol):
        outcome = _by_squaring(walk, start, count, sparse.discrete)
    else:
        outcome = _by_steps(walk, start, count, sparse.discrete, tol)
    converged = outcome.error <= tol
    if is_traced(converged):
        outcome = outcome._replace(pi=jnp.where(converged, outcome.pi, jnp.nan))
    elif not converged:
        raise SolveError(f"Rounding leaves an error of {outcome.error:.1e}. Try a looser tol.")
    result = Result(
        StateLaw(lay_out(outcome.pi, sparse.space), sparse.space),
        method=outcome.method,
        states=sparse.size,
        residual=sparse.residual(outcome.pi),
        error=outcome.error,
        iterations=outcome.products,
        converged=converged,
        device=device_name(find_device(None)),
        notes=sparse.notes if is_traced(time, steps) else (_moment(time, steps), *sparse.notes),
    )
    if is_traced(result):
        return result
    return replace(result, residual=float(result.residual), seconds=clock.perf_counter() - began)


def _moment(time: Scalar | None, steps: int | None) -> str:
    return f"The law after {steps:,} steps." if time is None else f"The law at time {time:g}."


def _uniformise(chain: Chain, time: Scalar | None, steps: int | None) -> tuple[Chain, Any]:
    """A discrete chain and its number of steps, which in continuous time is a Poisson mean."""
    if chain.discrete:
        if steps is None or time is not None:
            raise InputError("This chain is in discrete time, so give steps, and no time.")
        checks.whole_number("steps", steps)
        return chain, int(steps)
    if time is None or steps is not None:
        raise InputError(
            "This chain is in continuous time, so give a time, and no steps. For steps, take its "
            "jump_chain()."
        )
    checks.non_negative("time", time)
    fastest = _leaving(chain).max()
    rate = _MARGIN * namespace(fastest).where(fastest > 0, fastest, 1.0)
    if is_traced(rate, time):
        return chain.uniformised(rate), rate * time
    if not math.isfinite(mean := float(rate) * float(time)):
        raise InputError(f"time {time} is too long to count in jumps. Use ctmc.stationary.")
    return chain.uniformised(rate), mean


def _leaving(chain: Chain) -> Any:
    if is_traced(chain):
        return chain.outflow()
    return np.bincount(chain.pattern.sources, chain.rates, chain.size).astype(float)


def _squaring_suits(walk: Chain, count: float, tol: float) -> bool:
    if walk.size > _MOST_DENSE:
        return False
    squaring = (20 + math.log2(1 + count)) * 1e-10 * walk.size**3
    return squaring < _seconds(walk, count) or count * _ROUNDOFF > tol / 4


def _seconds(walk: Chain, count: float) -> float:
    """About how long it takes to step."""
    return count * (1e-6 + 3e-9 * (walk.size + len(walk.rates)))


def _by_squaring(walk: Chain, start: Numbers, count: Any, discrete: bool) -> _Outcome:
    if walk.size > _MOST_DENSE:
        raise InputError(
            f"Under jit, vmap or grad, transient takes up to {_MOST_DENSE:,} states, and this "
            f"chain has {walk.size:,}."
        )
    require_memory(40.0 * walk.size**2, f"Squaring a matrix of {walk.size:,} states")
    if discrete:
        length = _rounded(count.bit_length())
        bits = np.array([count >> place & 1 for place in range(length)], bool)
        weights, cut = np.array([0.0, 1.0]), 0.0
    else:
        # Each of the 2ˢ short intervals has a mean of at most 1, and loses the same Poisson tail.
        halvings = _TRACED_SQUARINGS if is_traced(count) else _rounded(math.frexp(count)[1] + 1) - 1
        bits = np.arange(halvings + 1) == halvings
        xp = namespace(count)
        short = count * 0.5**halvings
        terms = _terms(1.0 if is_traced(count) else short, halvings)
        weights = xp.cumprod(xp.concatenate([xp.ones(1), short / np.arange(1, terms)]))
        cut = xp.where(short <= 1, 4 * count * (weights[-1] / terms), np.inf)[()]
    pi = _powers(start, *walk.transitions(), weights, bits)
    products = len(weights) + len(bits) - 2
    # Rescaled rows make each product a small relative change of the rates, so errors only add up.
    rounding = products * math.sqrt(walk.size) * _ROUNDOFF
    return _Outcome(pi, cut + rounding, products, "squaring")


def _rounded(count: int) -> int:
    """A few lengths, so that compiled code is reused."""
    return max(8, -(-count // 8) * 8)


def _terms(mean: float, halvings: int) -> int:
    """How many Poisson terms leave a tail that stays negligible through so many doublings."""
    goal = math.log(_TAIL) - halvings * math.log(2)
    terms = 8
    while mean > 0 and terms * math.log(mean) - math.lgamma(terms + 1) > goal:
        terms += 8
    return terms


@jax.jit
def _powers(
    start: Array, sources: Array, targets: Array, moves: Array, weights: Array, bits: Array
) -> Array:
    """x Mⁿ, where M is the mixture of the powers of P by `weights`, and n has these `bits`."""
    identity = jnp.eye(len(start))
    off = jnp.zeros_like(identity).at[sources, targets].set(moves)
    stay = 1 - off.sum(axis=1)
    step = off + identity * jnp.where(stay < 0, 0, stay)

    def horner(mixture: Array, weight: Array) -> tuple[Array, None]:
        return mixture @ step + weight * identity, None

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        x, matrix = state
        matrix /= matrix.sum(axis=1, keepdims=True)
        return (jnp.where(bit, x @ matrix, x), matrix @ matrix), None

    mixture, _ = lax.scan(horner, weights[-1] * identity, weights[:-1], reverse=True)
    (x, _), _ = lax.scan(square, (start.astype(float), mixture), bits)
    return x


def _by_steps(walk: Chain, start: Numbers, count: Any, discrete: bool, tol: float) -> _Outcome:
    first, last = (count, count) if discrete else _poisson_window(count)
    weights = cache(lambda: np.ones(1) if discrete else _poisson_weights(count, first, last))
    most = min(int(tol / (2 * _ROUNDOFF)), _MOST_STEPS)
    limit = _long_run(walk, start, tol / 8) if last > most or _seconds(walk, last) > 2 else None
    method = "steps" if discrete else "uniformisation"
    advance = _stepper(walk)
    total: Numbers
    x, total, weight_left = start, np.zeros(walk.size), 1.0
    for done in range(0, min(last, most) + 1, _CHUNK):
        taken = min(_CHUNK, last + 1 - done)
        chunk = np.zeros(_CHUNK)
        if done + taken > first:
            skipped = max(first - done, 0)
            chunk[skipped:taken] = weights()[done + skipped - first : done + taken - first]
        x, total = advance(x, total, chunk, taken)
        weight_left = max(weight_left - chunk.sum(), 0.0)
        error = 4 * _TAIL + (done + taken) * _ROUNDOFF
        if done + taken > last:
            return _Outcome(_normalised(total), error, last, method)
        if limit is not None:
            # The distance to a stationary law never grows, so it bounds all the terms to come.
            pi = walk.space.flatten(np.asarray(limit.pi))
            error += np.abs(np.asarray(x) - pi).sum() + 2 * float(limit.error)
            if error <= tol:
                law = _normalised(np.asarray(total) + weight_left * pi)
                return _Outcome(law, float(error), done + taken, f"{method}+{limit.method}")
        elif last > most:
            break
    raise SolveError(
        f"The law takes {last:.3g} steps, over which rounding may exceed tol = {tol:g}, and the "
        "chain does not settle sooner. Try a looser tol or a shorter time."
    )


def _poisson_window(mean: float) -> tuple[int, int]:
    """The first and last count outside which each tail is below `_TAIL`, by Bernstein's bounds."""
    level = -math.log(_TAIL)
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


def _long_run(walk: Chain, start: Numbers, tol: float) -> Result | None:
    with suppress(SolveError):
        return solve_chain(walk, Request(max(tol, 1e-15), initial=start))
    return None


def _normalised(values: Numbers) -> Array:
    host = np.asarray(values)
    return jax.device_put(host / host.sum())


def _stepper(walk: Chain) -> Callable[[Numbers, Numbers, Numbers, int], tuple[Array, Array]]:
    sources, targets, moves = walk.transitions()
    stay = np.maximum(1 - _leaving(walk), 0)
    arrays = jax.device_put((sources, targets, moves, stay))
    return lambda x, total, weights, count: _advance(x, total, weights, count, *arrays)


@jax.jit
def _advance(
    x: Array,
    total: Array,
    weights: Array,
    count: Array,
    sources: Array,
    targets: Array,
    moves: Array,
    stay: Array,
) -> tuple[Array, Array]:
    """Add `count` weighted terms of the series, taking a step after each."""

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = state
        return (x * stay).at[targets].add(x[sources] * moves), total + weights[k] * x

    return lax.fori_loop(0, count, step, (x, total))
