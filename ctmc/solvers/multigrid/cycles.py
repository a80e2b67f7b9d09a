"""One cycle of aggregation multigrid (Horton and Leutenegger, 1994), for π and for linear systems.

A cycle smooths by damped Jacobi steps, merges cells with the iterate as weights, solves the chain
of merged cells in the same way, and corrects each cell by its merged cell's change. Merged cells
respond too weakly to a smooth error, so the correction is exaggerated (De Sterck, Miller, Treister
and Yavneh, 2011). The cycle for π subtracts nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.direct.fronts import sojourn
from ctmc.solvers.iterative.vectors import nonzero, normalised
from ctmc.solvers.multigrid.grids import GridHierarchy, Stencil, exit_rates, inflow

# These were tried on queues in series, forks, priorities and gene expression.
_SMOOTHING_STEPS, _DAMPING = 3, 0.8
# A merged cell's change is raised to the power 1 + this, as far as it is within the factor below.
_OVERCORRECTION, _LARGE_CHANGE = 0.4, 3.0
# No rate out of a merged cell counts as less, so that no time in it overflows.
_LEAST_RATE = 1e-300


def cycle(
    grid: GridHierarchy, rates: Stencil, source: Array, x: Array, overcorrection: Array
) -> Array:
    """Draw `x`, which is positive on the states and 0 elsewhere, towards π.

    A small flow `source` enters each state, and leaves at the mode. `overcorrection` is the share
    of the full exaggeration to apply.
    """
    out = jnp.maximum(exit_rates(rates), _LEAST_RATE)
    if not grid.merges:
        # From a state that alone is killed, the occupation times are proportional to π.
        mode = x.argmax()
        at_mode = jnp.arange(x.size).reshape(x.shape) == mode
        times = _sojourn(grid, rates, jnp.where(at_mode | (x == 0), out.max(), 0.0))
        return normalised((normalised(times[mode]) + source.reshape(-1) @ times).reshape(x.shape))
    hold = _DAMPING / out

    def step(x: Array) -> Array:
        return grid.place((1 - _DAMPING) * x + hold * (inflow(rates, x) + source))

    def visit(y: Array) -> Array:
        return cycle(grid.coarse, coarse, pooled, y, overcorrection)

    x = normalised(_repeat(step, _SMOOTHING_STEPS, x))
    (coarse, mass, _), pooled = grid.aggregate(rates, x), grid.pool(source)
    change = _repeat(visit, grid.visits[0], mass) / nonzero(mass)
    # After one visit the correction is rough, and as much exaggeration would make cycles diverge.
    power = overcorrection * _OVERCORRECTION * grid.visits[0] / 2
    change *= jnp.clip(change, 1 / _LARGE_CHANGE, _LARGE_CHANGE) ** power
    return normalised(_repeat(step, _SMOOTHING_STEPS, normalised(x * grid.repeat(change))))


class Operator(NamedTuple):
    """diag(killing) − Q on one grid, with what a linear cycle needs of it."""

    rates: Stencil
    diagonal: Array
    relaxation: Array  # the weights of a Jacobi step or, on the coarsest grid, the inverse
    shares: Array | None  # of each cell in its merged cell


def operators(grid: GridHierarchy, rates: Stencil, killing: Array, pi: Array) -> list[Operator]:
    """The setup of `linear_cycle`, from this grid down. Cells merge with `pi` as their weights."""
    out = exit_rates(rates) + killing if rates else killing
    if not grid.merges:
        return [Operator(rates, out, _sojourn(grid, rates, jnp.where(pi > 0, killing, 1.0)), None)]
    hold = jnp.where(pi > 0, _DAMPING / jnp.maximum(out, _LEAST_RATE), 0.0)
    coarse, mass, shares = grid.aggregate(rates, pi)
    below = operators(grid.coarse, coarse, grid.pool(shares * killing), mass)
    return [Operator(rates, out, hold, shares), *below]


def linear_cycle(grid: GridHierarchy, levels: list[Operator], b: Array) -> Array:
    """A preconditioner: linear in b, and close to the x with x (diag(killing) − Q) = b."""
    fine, *below = levels
    if fine.shares is None:
        return (b.reshape(-1) @ fine.relaxation).reshape(b.shape)

    def residual(level: Operator, b: Array, x: Array) -> Array:
        return b + inflow(level.rates, x) - level.diagonal * x

    def smooth(x: Array) -> Array:
        return _repeat(lambda x: x + fine.relaxation * residual(fine, b, x), _SMOOTHING_STEPS, x)

    def visit(y: Array) -> Array:
        return y + linear_cycle(grid.coarse, below, residual(below[0], pooled, y))

    x = smooth(jnp.zeros_like(b))
    pooled = grid.pool(residual(fine, b, x))
    found = _repeat(visit, grid.visits[0], jnp.zeros_like(pooled))
    return smooth(x + fine.shares * grid.repeat(found))


def _repeat(step: Callable[[Array], Array], count: int, x: Array) -> Array:
    return step(x) if count == 1 else lax.fori_loop(0, count, lambda _, x: step(x), x)


def _sojourn(grid: GridHierarchy, rates: Stencil, killing: Array) -> Array:
    """The inverse of diag(killing) − Q on the coarsest grid."""
    places = np.indices(grid.shape).reshape(len(grid.shape), -1).T
    apart = places[None] - places[:, None]
    matrix = jnp.zeros((grid.size, grid.size))
    for offset, rate in rates.items():
        column = jnp.broadcast_to(rate, grid.shape).reshape(-1, 1)
        matrix += jnp.where((apart == offset).all(-1), column, 0.0)
    return sojourn(matrix, jnp.maximum(killing, _LEAST_RATE).reshape(-1, 1))
