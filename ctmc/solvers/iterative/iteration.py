"""The loop that the iterative methods of JAX share. `convergence` says when it ends."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import Indices
from ctmc.runtime.tracing import is_traced, namespace
from ctmc.solvers import convergence
from ctmc.solvers.abstract import Solution
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.iterative.ell import placed
from ctmc.solvers.options import Options, Progress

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

    def disagreement(self, pair: Array) -> Array | float:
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
    status: Status


def iterate(iteration: Iteration, position: Indices, pace: Pace, options: Options) -> Solution:
    """Run to `options.tol` or to a stall. State i is at `position[i]` in the method's vectors.

    Under a trace this is one loop. Otherwise the host regains control a few times a second, to
    report progress and to notice Ctrl-C.
    """
    size, rows = len(position), len(iteration.holding)
    probe = jax.device_put(placed(convergence.probe(size), position, rows))
    start = np.zeros(size) if options.start is None else options.start
    guess = placed(namespace(start).asarray(start, float).reshape(-1), position, rows)
    run = _begin(iteration, jax.device_put(guess), probe)
    patience = max(pace.patience, _PATIENCE_SECONDS / pace.seconds)
    if options.method == pace.method or is_traced(run):
        patience *= _LAST_RESORT
    goal = jax.device_put(Goal(options.tol, float(size), patience))

    if is_traced(run):
        run = _advance(iteration, run, probe, goal, math.inf)
    else:
        done, running = 0, True
        while running:
            until = jax.device_put(float(done + _CHUNK_SECONDS / pace.seconds))
            run = _advance(iteration, run, probe, goal, until)
            status = jax.device_get(run.status)
            done, running = status.iterations, status.running
            if options.progress is not None:
                options.progress(Progress(pace.method, size, int(done), float(status.error)))
    pi, residual = _finish(iteration, run.pair)
    pi = pi[position] if is_traced(pi) else jax.device_put(jax.device_get(pi)[position])
    status = run.status
    return Solution(pi, status.error, status.iterations, status.converged, residual=residual)


def totals(pair: Array) -> Array:
    """The sum of each run."""
    # Written out, the first additions fuse with what makes `pair`, which is then never stored.
    parts = jnp.split(pair, math.gcd(len(pair), _PARTS))
    return jnp.ones(len(parts[0])) @ sum(parts[1:], parts[0])


@jax.jit
def _begin(iteration: Iteration, guess: Array, probe: Array) -> Run:
    holding = iteration.holding
    guess = jnp.where(holding > 0, guess / holding, 0)
    usable = (guess.min() >= 0) & (guess.sum() > 0) & jnp.isfinite(guess.sum())
    # A sweep can wipe out a guess that is positive on only a few states.
    guess = jnp.where(usable, guess / guess.sum(), 0) + 1e-3 * (probe > 0) / len(probe)
    pair = jnp.stack([guess / guess.sum(), probe], axis=1)
    return Run(pair, iteration.memory(pair), Status.start(iteration.first_iterations))


@jax.jit
def _advance(iteration: Iteration, run: Run, probe: Array, goal: Goal, until: Array) -> Run:
    def probabilities(pair: Array) -> Array:
        weighed = pair * iteration.holding[:, None]
        return weighed / totals(weighed)

    def one_round(last: Run) -> Run:
        pair, memory, count = iteration.advance(last.pair, probe, last.memory)
        pair /= totals(pair)
        laws = probabilities(pair)
        # Mass can hide from either measure: in fast states from one, in slow states from the other.
        gap = jnp.maximum(_distance(*laws.T), _distance(*pair.T))
        step = _distance(laws[:, 0], probabilities(last.pair)[:, 0])
        return Run(
            pair, memory, last.status.after(count, gap, step, goal, iteration.disagreement(pair))
        )

    def unfinished(run: Run) -> Array:
        return run.status.running & (run.status.iterations < until)

    return lax.while_loop(unfinished, one_round, run)


@jax.jit
def _finish(iteration: Iteration, pair: Array) -> tuple[Array, Array]:
    weighed = pair[:, 0] * iteration.holding
    return weighed / weighed.sum(), iteration.residual(pair[:, 0])


def _distance(x: Array, y: Array) -> Array:
    return totals(jnp.abs(x - y))
