"""Multigrid cycles from two starts, with Anderson acceleration.

A cycle can empty a metastable set by mistake. That set then has no weight in L1, so the iterates
must also agree state by state. Far down a steep tail that would take hundreds of cycles. So the
chain is regularised by a tiny flow into every state, which levels the tails off and can only add
to the mass of such a set.

A last cycle checks sensitivity, with far more of that flow in the second iterate. If this moves
mass, as when modes are coupled too weakly to be resolved, the answer is refused. Otherwise it shows
which entries are due to the regularisation alone, and those are returned as 0.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.abstract import Solution
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.iterative.anderson import Anderson
from ctmc.solvers.iterative.driver import Run, repeat_rounds
from ctmc.solvers.iterative.vectors import nonzero, normalised, total
from ctmc.solvers.multigrid.cycles import cycle
from ctmc.solvers.multigrid.grids import GridHierarchy, Stencil, exit_rates, inflow

# Cycles that are mixed. Each takes 16 bytes a state.
ANDERSON_DEPTH = 8
# The mass added to each state in one of its holding times. It leaves entries above about 1e-25.
_REGULARISATION = 1e-35
# The last cycle adds this many times more. One cycle shows only part of the effect, so it is taken
# to show as little as a hundredth. An entry that grows by the second factor is spurious.
_AMPLIFICATION, _SPURIOUS = 1e8, 1e3
# The iterates agree on a state once they differ by this share, and it moves no more in a cycle,
# and its inflow and outflow differ no more.
_AGREEMENT = 1e-3
# Overcorrection and mixing assume a small error. The one waits for this many cycles, and the
# other until a cycle moves less than this much mass.
_PLAIN_CYCLES, _LINEAR = 2, 0.2


@jax.jit(static_argnums=0)
def begin(grid: GridHierarchy, rates: Stencil, guess: Array | None) -> Run:
    """Start from the `guess`, or evenly, and from a probe. The pair is along a leading axis."""
    states = grid.place(jnp.broadcast_to(exit_rates(rates) > 0, grid.shape))
    even = normalised(states.astype(float))
    first = (
        even
        if guess is None
        else jnp.where(states & (guess > 0), guess, 0) + _REGULARISATION * states
    )
    pair = grid.place(
        jnp.stack([normalised(first), (even + normalised(states * _probe_weights(grid))) / 2])
    )
    memory = jax.vmap(lambda x: Anderson.start(x, ANDERSON_DEPTH))(pair)
    memory = jax.tree.map(grid.place, memory[:4]) + memory[4:]  # those on the grid are sharded
    return Run(pair, Anderson(*memory), Status.start())


@jax.jit(static_argnums=0, donate_argnums=2)
def advance(grid: GridHierarchy, rates: Stencil, run: Run, goal: Goal, until: Any) -> Run:
    """Do cycles until the run ends, or has done `until` of them."""

    def one_round(last: Run) -> Run:
        done, checking = last.status.iterations, last.status.converged
        out = jnp.broadcast_to(exit_rates(rates), grid.shape)
        overcorrection = jnp.where(done < _PLAIN_CYCLES, 0.0, 1.0)

        def one_cycle(x: Array, added: Array, past: Anderson) -> tuple[Array, Anderson]:
            image = cycle(grid, rates, grid.place(added * out), x, overcorrection)
            residual = (image - x) * lax.rsqrt(nonzero(image + x))
            return past.mix(done, image, residual, restart=~(_distance(image, x) < _LINEAR))

        added = _REGULARISATION * jnp.array([1.0, jnp.where(checking, _AMPLIFICATION, 1.0)])
        pair, memory = jax.vmap(one_cycle)(last.pair, added, last.memory)
        pair, images = grid.place(pair), memory.image
        gap = jnp.maximum(_distance(*pair), _distance(*(normalised(x * out) for x in pair)))
        step = jnp.maximum(_distance(pair[0], last.pair[0]), _distance(images[0], last.pair[0]))
        # Smoothing can undo a correction exactly, so standing still does not prove balance.
        balanced = (inflow(rates, images[0]) + _REGULARISATION * out) / nonzero(out)
        mismatch = _disagreement(images[0], images[1], last.pair[0], balanced)
        status = last.status.after(1, gap, step, goal, mismatch)
        status = jax.tree.map(partial(jnp.where, checking), last.status, status)
        # A run that has converged goes on for one more cycle, which is the sensitivity check.
        running = ~checking & (status.running | status.converged)
        return Run(pair, memory, status._replace(running=running))

    return repeat_rounds(one_round, run, until)


@jax.jit(static_argnums=0)
def finish(grid: GridHierarchy, rates: Stencil, run: Run, goal: Goal) -> Solution:
    """π on the grid, with its error."""
    (plain, perturbed), checked = run.memory.image, run.status.converged
    spurious = checked & (perturbed > _SPURIOUS * plain)
    pi = grid.place(jnp.where(spurious, 0.0, plain))
    moved = _distance(plain, perturbed)
    # A large move may have been cut short by the total of 1, so it bounds nothing.
    error = run.status.error + jnp.where(moved < _AGREEMENT, 100 * moved / _AMPLIFICATION, 2.0)
    error += _distance(plain, pi)
    out = jnp.broadcast_to(exit_rates(rates), grid.shape)
    residual = _distance(inflow(rates, pi), pi * out) / total(pi * out)
    # A state with no way out was taken for an empty cell.
    converged = checked & (error <= goal.tol) & (total((out > 0).astype(float)) == goal.size)
    return Solution(pi, error, run.status.iterations + checked, converged, residual=residual)


def _disagreement(first: Array, *others: Array) -> Array:
    """How far some iterates are from agreeing with the first on every state. They do below 1."""
    ratios = (nonzero(jnp.maximum(first, x)) / nonzero(jnp.minimum(first, x)) for x in others)
    return jnp.log(reduce(jnp.maximum, ratios).max()) / _AGREEMENT


def _distance(x: Array, y: Array) -> Array:
    return total(jnp.abs(x - y))


def _probe_weights(grid: GridHierarchy) -> Array:
    """Heavy-tailed numbers as in `convergence.probe`, made on the device that holds each cell."""
    strides = np.cumprod((1, *grid.shape[:0:-1]), dtype=np.uint64)[::-1]
    bits: Any = sum(map(jnp.multiply, jnp.indices(grid.shape, np.uint64, True), strides)) + 1
    # The mixing function of SplitMix64 (Steele, Lea and Flood, 2014).
    bits = grid.place(bits) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return (((bits >> 11) + 1).astype(float) * 2.0**-53) ** -2
