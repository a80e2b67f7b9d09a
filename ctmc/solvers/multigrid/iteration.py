"""Cycles from two starts, with Anderson mixing, until `convergence` accepts or gives up.

A cycle can empty a well of probability by mistake. Such a well weighs nothing in L1, so the runs
must also agree state by state. Far down a steep tail that would take hundreds of cycles. So a faint
flow is fed into every state, which levels the tails off and can only add to a well's mass.

One last cycle feeds the second run far more. If that moves mass, the answer rests on the feed,
as it does when wells are joined too weakly to be weighed, and it is refused. Otherwise it shows
which entries are the feed's own, and those are returned as 0.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.abstract import Solution
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.multigrid.cycles import cycle, normalised
from ctmc.solvers.multigrid.grids import GridHierarchy, Stencil, exit_rates, inflow, nonzero, total

# Cycles that are mixed. Each takes 16 bytes a state.
HISTORY = 8
# The mass fed into each state in one of its holding times. It leaves entries above about 1e-25.
_REGULARISATION = 1e-35
# The last cycle feeds this many times more. One cycle shows only part of the effect, so it is
# taken to show as little as a hundredth. An entry that grows by `_SPURIOUS` is the feed's own.
_AMPLIFICATION, _SPURIOUS = 1e8, 1e3
# The runs agree on a state once they differ by this share, and it moves no more in a cycle,
# and its inflow and outflow differ no more.
_AGREEMENT = 1e-3
# Overcorrection and mixing assume a small error. The one waits for this many cycles, and the
# other until a cycle moves less than this much mass.
_PLAIN_CYCLES, _LINEAR = 2, 0.2


class History(NamedTuple):
    """The last cycles of one run. Differences need few digits, so they are kept in float32."""

    image: Array
    """The result of the last cycle, before mixing."""
    defect: Array
    """What that cycle changed, weighted."""
    image_changes: Array
    """[slot, cell]: the differences of log `image` between successive cycles."""
    defect_changes: Array
    gram: Array
    """The inner products of the `defect_changes`."""
    length: Array
    """The number of cycles in a row that were close to linear."""


class Run(NamedTuple):
    """The two iterates and their histories, along a leading axis."""

    pair: Array
    history: History
    status: Status
    surged: Any
    """Whether the last cycle, with the greater feed, has been done."""

    @property
    def unfinished(self) -> Any:
        return self.status.running | (self.status.converged & ~self.surged)


@jax.jit(static_argnums=0)
def begin(grid: GridHierarchy, rates: Stencil, guess: Array | None) -> Run:
    """Start one run from the `guess`, or evenly, and the other from a probe."""
    states = grid.place(jnp.broadcast_to(exit_rates(rates) > 0, grid.shape))
    even = normalised(states.astype(float))
    first = (
        even
        if guess is None
        else jnp.where(states & (guess > 0), guess, 0) + _REGULARISATION * states
    )
    pair = grid.place(
        jnp.stack([normalised(first), (even + normalised(states * _lumps(grid))) / 2])
    )
    defect = grid.place(jnp.zeros(pair.shape, np.float32))
    changes = grid.place(jnp.zeros((2, HISTORY, *grid.shape), np.float32))
    gram = jnp.zeros((2, HISTORY, HISTORY))
    history = History(pair, defect, changes, changes, gram, jnp.zeros(2, int))
    return Run(pair, history, Status.start(), np.False_)


@jax.jit(static_argnums=0, donate_argnums=2)
def advance(grid: GridHierarchy, rates: Stencil, run: Run, goal: Goal, until: Any) -> Run:
    """Do cycles until the run ends, or has done `until` of them."""

    def one_round(last: Run) -> Run:
        done, surge = last.status.iterations, last.status.converged
        out = jnp.broadcast_to(exit_rates(rates), grid.shape)
        overcorrection = jnp.where(done < _PLAIN_CYCLES, 0.0, 1.0)
        feeds = _REGULARISATION * jnp.array([1.0, jnp.where(surge, _AMPLIFICATION, 1.0)])
        images = jax.vmap(
            lambda x, feed: cycle(grid, rates, grid.place(feed * out), x, overcorrection)
        )(last.pair, feeds)
        pair, history = jax.vmap(partial(_mix, done % HISTORY))(last.pair, images, last.history)
        pair = grid.place(pair)
        # Mass can hide from either measure: in fast states from one, in slow states from the other.
        gap = jnp.maximum(_distance(*pair), _distance(*(normalised(x * out) for x in pair)))
        step = jnp.maximum(_distance(pair[0], last.pair[0]), _distance(images[0], last.pair[0]))
        # Smoothing can undo a correction exactly, so standing still does not prove balance.
        balanced = (inflow(rates, images[0]) + _REGULARISATION * out) / nonzero(out)
        apart = disagreement(images[0], images[1], last.pair[0], balanced)
        status = last.status.after(1, gap, step, goal, apart)
        status = jax.tree.map(partial(jnp.where, surge), last.status, status)
        return Run(pair, history, status, surge)

    return lax.while_loop(
        lambda run: run.unfinished & (run.status.iterations < until), one_round, run
    )


@jax.jit(static_argnums=0)
def finish(grid: GridHierarchy, rates: Stencil, run: Run, goal: Goal) -> Solution:
    """π on the grid, with its error."""
    plain, surged = run.history.image
    fed = run.surged & (surged > _SPURIOUS * plain)
    pi = grid.place(jnp.where(fed, 0.0, plain))
    moved = _distance(plain, surged)
    # A large move may have been cut short by the total of 1, so it bounds nothing.
    error = run.status.error + jnp.where(moved < _AGREEMENT, 100 * moved / _AMPLIFICATION, 2.0)
    error += _distance(plain, pi)
    out = jnp.broadcast_to(exit_rates(rates), grid.shape)
    residual = _distance(inflow(rates, pi), pi * out) / total(pi * out)
    # A state with no way out was taken for an empty cell.
    converged = run.surged & (error <= goal.tol) & (total((out > 0).astype(float)) == goal.size)
    return Solution(pi, error, run.status.iterations + run.surged, converged, residual=residual)


def _mix(slot: Array, x: Array, image: Array, past: History) -> tuple[Array, History]:
    """The mixture of the last cycles whose defects cancel best (Walker and Ni, 2011).

    Logarithms are mixed, so that the result is positive and small entries keep their digits.
    """
    defect = ((image - x) * lax.rsqrt(nonzero(image + x))).astype(np.float32)
    change = defect - past.defect
    growth = jnp.log(nonzero(image) / nonzero(past.image)).astype(np.float32)
    images = lax.dynamic_update_index_in_dim(past.image_changes, growth, slot, 0)
    defects = lax.dynamic_update_index_in_dim(past.defect_changes, change, slot, 0)

    def products(k: Array) -> tuple[Array, Array]:
        row = defects[k].astype(float)
        return total(row * change), total(row * defect)

    fresh, target = lax.map(products, jnp.arange(HISTORY))
    gram = past.gram.at[slot].set(fresh).at[:, slot].set(fresh)
    length = jnp.where(_distance(image, x) < _LINEAR, past.length + 1, 0)
    used = (slot - jnp.arange(HISTORY)) % HISTORY < length - 1
    scale = jnp.where(used, lax.rsqrt(nonzero(jnp.diag(gram))), 0.0)
    system = gram * jnp.outer(scale, scale) + 1e-10 * np.eye(HISTORY)
    weights = scale * jnp.linalg.solve(system, scale * target)
    shift = sum(weights[k] * images[k] for k in range(HISTORY))
    mixed = normalised(image * jnp.exp(-jnp.clip(shift, -1, 1)))
    return mixed, History(image, defect, images, defects, gram, length)


def disagreement(first: Array, *others: Array) -> Array:
    """How far some iterates are from agreeing with the first on every state. They do below 1."""
    ratios = (nonzero(jnp.maximum(first, x)) / nonzero(jnp.minimum(first, x)) for x in others)
    return jnp.log(reduce(jnp.maximum, ratios).max()) / _AGREEMENT


def _distance(x: Array, y: Array) -> Array:
    return total(jnp.abs(x - y))


def _lumps(grid: GridHierarchy) -> Array:
    """Heavy-tailed numbers as in `convergence.probe`, made on the device that holds each cell."""
    strides = np.cumprod((1, *grid.shape[:0:-1]), dtype=np.uint64)[::-1]
    bits: Any = sum(map(jnp.multiply, jnp.indices(grid.shape, np.uint64, True), strides)) + 1
    # The mixing function of SplitMix64 (Steele, Lea and Flood, 2014).
    bits = grid.place(bits) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return (((bits >> 11) + 1).astype(float) * 2.0**-53) ** -2
