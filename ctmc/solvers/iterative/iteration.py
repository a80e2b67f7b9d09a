"""The loop that all iterative methods share, and its estimate of the error.

A residual says little: between two blocks that are barely coupled, any split of the mass has a
tiny one. So every method runs from two starts at once, the guess and a probe. The probe puts at
least 1/(2n) on each of the n states and a random lump on a few. A set of states that the method
cannot drain or fill keeps a different mass in the two runs, and the gap between them stays open.

The error is estimated as the gap, plus the steps still to come if they shrink as the last did,
plus rounding. No answer is accepted, whatever the tolerance, until the gap is far below 1/n.
"""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import Indices
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Estimate
from ctmc.solvers.iterative.ell import placed
from ctmc.solvers.request import Progress, Request

_SAFETY = 3.0
_ROUNDING = 1e-16
# The runs have met once their gap is this share of the mass that the probe gives any one state.
_MET = 1e-3
# Runs that move by less than this share of their gap in a round will never meet.
_STANDSTILL = 1e-7
# How long a run may go without halving its error, if that is longer than the method's own patience.
_PATIENCE_SECONDS = 0.05
# A method that was asked for by name, or is traced, has none to fall back on.
_LAST_RESORT = 10
_CHUNK_SECONDS = 0.25
_PARTS = 8


class Iteration(eqx.Module):
    """A map that draws vectors towards the stationary one. It acts on pairs, [state, run]."""

    first_iterations: ClassVar[int] = 0
    """How many iterations `memory` does."""

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def holding(self) -> Array:
            """Times this, a vector is proportional to probabilities. It is 0 on padding."""

    def memory(self, pair: Array) -> Any:
        """What one round hands to the next, at the start."""
        return ()

    @abstractmethod
    def advance(self, pair: Array, probe: Array, memory: Any) -> tuple[Array, Any, Array | int]:
        """Do one round. Return the pair, not negative, the memory, and the iterations done."""

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """The imbalance of one vector, as a share of its total flow."""

    def apart(self, pair: Array) -> Array | float:
        """A further measure of the gap, for methods that need one. The runs have met below 1."""
        return 0.0


class Pace(NamedTuple):
    """A method's name, its seconds an iteration, and the iterations allowed to halve an error."""

    method: str
    seconds: float
    patience: float


class Run(NamedTuple):
    pair: Array
    memory: Any
    rounds: Array
    iterations: Array
    gap: Array
    step: Array
    error: Array
    record: Array  # the least distance from the goal, updated each time it halves
    record_at: Array
    converged: Array
    running: Array


def iterate(iteration: Iteration, position: Indices, pace: Pace, request: Request) -> Estimate:
    """Run to `request.tol` or to a stall. State i is at `position[i]` in the method's vectors.

    Under a trace this is one loop. Otherwise the host regains control a few times a second, to
    report progress and to notice Ctrl-C.
    """
    size, rows = len(position), len(iteration.holding)
    probe = jax.device_put(placed(_probe(size), position, rows))
    start = np.zeros(size) if request.start is None else request.start
    guess = placed(namespace(start).asarray(start, float).reshape(-1), position, rows)
    run = _begin(iteration, jax.device_put(guess), probe)
    patience = max(pace.patience, _PATIENCE_SECONDS / pace.seconds)
    if request.method == pace.method or is_traced(run):
        patience *= _LAST_RESORT
    goal = jax.device_put((request.tol, _MET / size, patience))

    if is_traced(run):
        run = _advance(iteration, run, probe, goal, math.inf)
    else:
        done, running = 0, True
        while running:
            until = jax.device_put(float(done + _CHUNK_SECONDS / pace.seconds))
            run = _advance(iteration, run, probe, goal, until)
            done, error, running = jax.device_get((run.iterations, run.error, run.running))
            if request.progress is not None:
                request.progress(Progress(pace.method, size, int(done), float(error)))
    pi, residual = _finish(iteration, run.pair)
    pi = pi[position] if is_traced(pi) else jax.device_put(jax.device_get(pi)[position])
    return Estimate(pi, run.error, run.iterations, run.converged, residual=residual)


def totals(pair: Array) -> Array:
    """The sum of each run."""
    # Written out, the first additions fuse with what makes `pair`, which is then never stored.
    parts = jnp.split(pair, math.gcd(len(pair), _PARTS))
    return jnp.ones(len(parts[0])) @ sum(parts[1:], parts[0])


def _probe(size: int) -> Numbers:
    # With tails this heavy, a few states hold most of the sum however many there are.
    lumps = (1 - np.random.default_rng(0).random(size)) ** -2
    return 0.5 / size + 0.5 * lumps / lumps.sum()


@jax.jit
def _begin(iteration: Iteration, guess: Array, probe: Array) -> Run:
    holding = iteration.holding
    guess = jnp.where(holding > 0, guess / holding, 0)
    usable = (guess.min() >= 0) & (guess.sum() > 0) & jnp.isfinite(guess.sum())
    # A sweep can wipe out a guess that is positive on only a few states.
    guess = jnp.where(usable, guess / guess.sum(), 0) + 1e-3 * (probe > 0) / len(probe)
    pair = jnp.stack([guess / guess.sum(), probe], axis=1)
    done, far = jnp.full((), iteration.first_iterations, int), jnp.full((), 2.0, float)
    memory = iteration.memory(pair)
    return Run(pair, memory, done, done, far, far, far, far * jnp.inf, done, done < 0, done >= 0)


@jax.jit
def _advance(iteration: Iteration, run: Run, probe: Array, goal: Any, until: Array) -> Run:
    tol, met, patience = goal

    def probabilities(pair: Array) -> Array:
        weighed = pair * iteration.holding[:, None]
        return weighed / totals(weighed)

    def one_round(last: Run) -> Run:
        pair, memory, count = iteration.advance(last.pair, probe, last.memory)
        pair /= totals(pair)
        rounds, iterations = last.rounds + 1, last.iterations + count
        laws = probabilities(pair)
        # Mass can hide from either measure: in fast states from one, in slow states from the other.
        gap = jnp.maximum(_distance(*laws.T), _distance(*pair.T))
        step = _distance(laws[:, 0], probabilities(last.pair)[:, 0])

        # Had any part of the error needed more rounds than were run to shrink, the runs would not
        # have met. That caps the steps to come, also when they are rounding noise.
        shrink = jnp.fmin(jnp.fmax(step / last.step, gap / last.gap), rounds / (rounds + 1))
        error = _SAFETY * (gap + step * shrink / (1 - shrink)) + _ROUNDING * (iterations + 10)
        apart = jnp.maximum(gap / met, iteration.apart(pair))
        error = jnp.where(apart <= 1, jnp.minimum(error, 2.0), 2.0 + 0 * error)
        converged = (error <= tol) & (apart <= 1)

        remaining = jnp.maximum((gap + step) / tol, apart)
        halved = remaining < last.record / 2
        record = jnp.where(halved, remaining, last.record)
        record_at = jnp.where(halved, iterations, last.record_at)
        moving = (step > _STANDSTILL * gap) | (gap < 0.99 * last.gap) | (apart > gap / met)
        running = ~converged & moving & (iterations - record_at < patience) & jnp.isfinite(error)
        return Run(
            pair,
            memory,
            rounds,
            iterations,
            gap,
            step,
            error,
            record,
            record_at,
            converged,
            running,
        )

    return lax.while_loop(lambda run: run.running & (run.iterations < until), one_round, run)


@jax.jit
def _finish(iteration: Iteration, pair: Array) -> tuple[Array, Array]:
    weighed = pair[:, 0] * iteration.holding
    return weighed / weighed.sum(), iteration.residual(pair[:, 0])


def _distance(x: Array, y: Array) -> Array:
    return totals(jnp.abs(x - y))
