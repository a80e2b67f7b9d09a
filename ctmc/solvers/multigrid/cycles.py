"""One cycle of aggregation multigrid (Horton and Leutenegger, 1994), for π and for linear systems.

A cycle smooths by damped Jacobi steps, merges cells with the iterate as weights, solves the chain
of merged cells in the same way, and corrects each cell by its merged cell's change. Merged cells
respond too weakly to a smooth error, so the correction is exaggerated (De Sterck, Miller, Treister
and Yavneh, 2011). The cycle for π subtracts nothing.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.direct.fronts import sojourn
from ctmc.solvers.multigrid.grids import GridHierarchy, Stencil, exit_rates, inflow, nonzero, total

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

    A faint flow `source` enters each state, and leaves where most of the mass is. `overcorrection` is the
    share of the overcorrection to apply.
    """
    out = jnp.maximum(exit_rates(rates), _LEAST_RATE)
    if not grid.merges:
        # Starting at a state that leaks, the time spent in each until the leak is as π.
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


def preconditioner(
    grid: GridHierarchy, rates: Stencil, killing: Array, pi: Array
) -> Callable[[Array], Array]:
    """A linear map from b to about the x with x (diag(killing) − Q) = b. Cells merge as `pi` lies."""
    if not grid.merges:
        times = _sojourn(grid, rates, jnp.where(pi > 0, killing, 1.0))
        return lambda b: (b.reshape(-1) @ times).reshape(b.shape)
    out = exit_rates(rates) + killing
    hold = jnp.where(pi > 0, _DAMPING / jnp.maximum(out, _LEAST_RATE), 0.0)
    coarse, mass, shares = grid.aggregate(rates, pi)
    coarse_killing = grid.pool(shares * killing)
    below = preconditioner(grid.coarse, coarse, coarse_killing, mass)
    coarse_out = exit_rates(coarse) + coarse_killing if coarse else coarse_killing

    def apply(b: Array) -> Array:
        def defect(x: Array) -> Array:
            return b + inflow(rates, x) - out * x

        def smooth(x: Array) -> Array:
            return _repeat(lambda x: x + hold * defect(x), _SMOOTHING_STEPS, x)

        def visit(y: Array) -> Array:
            return y + below(pooled + inflow(coarse, y) - coarse_out * y)

        x = smooth(jnp.zeros_like(b))
        pooled = grid.pool(defect(x))
        found = _repeat(visit, grid.visits[0], jnp.zeros_like(pooled))
        return smooth(x + shares * grid.repeat(found))

    return apply


def normalised(x: Array) -> Array:
    """`x` scaled to sum to 1."""
    return x / total(x)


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
