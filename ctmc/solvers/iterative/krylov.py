"""Restarted GMRES (Saad and Schultz, 1986), as one traceable loop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.indexing import get_at, set_at
from ctmc.runtime.tracing import Scalar
from ctmc.solvers.abstract import transposed

LinearMap: TypeAlias = Callable[[Array], Array]

# Up to this many numbers, sweeping the whole basis at once beats a loop over its filled rows.
_SMALL_BASIS = 2**17
# A cycle that keeps more than this share of the residual has stalled.
_STALL = 0.99
# A new direction this small, relative to its product, is rounding noise.
_NOISE = 1e-15
# `linear_solver` aims at the first relative residual, and gives NaN if it ends above the second.
_AIM, ACCEPTED = 1e-13, 1e-9


class _Cycle(NamedTuple):
    steps: Array
    basis: Array  # orthonormal rows
    directions: Array  # the preconditioned rows; empty without a preconditioner
    r_factor: Array  # row k is column k of the Hessenberg matrix, once rotated
    rotation: Array  # the product of the Givens rotations so far
    running: Array


class _Restarts(NamedTuple):
    cycles: Array
    products: Array
    trial: Array
    best: Array
    residual: Array  # of `best`
    reference: Array
    basis: Array
    directions: Array
    running: Array


def gmres(
    matvec: LinearMap,
    b: Array,
    *,
    start: Array | None = None,
    precondition: LinearMap | None = None,
    tol: Scalar = 1e-12,
    restart: int = 30,
    max_restarts: int | Array = 20,
) -> tuple[Array, Array, Array]:
    """Solve `matvec(x) = b` for a flat vector x.

    The matrix may be singular if the system is consistent. The preconditioner acts on the right,
    and may be nonlinear. The loop ends at `tol`, when a cycle gains nothing, or after
    `max_restarts` cycles of at most `restart` products each.

    Returns the best x, its recomputed residual, and the number of products. The residual is a
    2-norm relative to that of b or, if b is 0, to the residual of `start`.
    """
    size = b.shape[0]
    restart = min(restart, size)

    def one_cycle(state: _Restarts) -> _Restarts:
        # Judging the previous cycle here, not at its end, saves tracing a third product.
        defect = b - matvec(state.trial)
        length = _norm(defect)
        reference = lax.select(state.reference > 0, state.reference, length)
        residual = length / _nonzero(reference)
        first = state.cycles == 0
        better = first | (residual < state.residual)
        gaining = first | (residual < _STALL * state.residual)
        running = gaining & (residual > tol) & (state.cycles < max_restarts)
        cycle = lax.while_loop(
            lambda cycle: cycle.running,
            lambda cycle: _extend(cycle, matvec, precondition, tol / residual),
            _Cycle(
                jnp.zeros((), int),
                set_at(state.basis, 0, defect / _nonzero(length)),
                state.directions,
                jnp.zeros((restart, restart + 1)),
                jnp.eye(restart + 1),
                running,
            ),
        )
        rows = cycle.basis if precondition is None else cycle.directions
        return _Restarts(
            state.cycles + 1,
            state.products + cycle.steps + 1,
            _advance(state.trial, cycle, rows, length),
            lax.select(better, state.trial, state.best),
            lax.select(better, residual, state.residual),
            reference,
            cycle.basis,
            cycle.directions,
            running,
        )

    x = jnp.zeros_like(b) if start is None else start
    zero = jnp.zeros((), int)
    basis = jnp.zeros((restart + 1, size))
    directions = jnp.zeros((0 if precondition is None else restart, size))
    first = _Restarts(zero, zero, x, x, jnp.ones(()), _norm(b), basis, directions, zero == 0)
    last = lax.while_loop(lambda state: state.running, one_cycle, first)
    return last.best, last.residual, last.products


def linear_solver(
    matvec: LinearMap,
    precondition: LinearMap | None = None,
    *,
    restart: int = 30,
    max_restarts: int = 40,
) -> LinearMap:
    """The map from b to the x with `matvec(x) = b`: linear, transposable and differentiable."""

    def solve(inverse: LinearMap | None, product: LinearMap, b: Array) -> Array:
        # Scaling keeps the squares in the norms from overflowing or underflowing.
        scale = _nonzero(jnp.max(jnp.abs(b)))
        x, residual, _ = gmres(
            product,
            b / scale,
            precondition=inverse,
            tol=_AIM,
            restart=restart,
            max_restarts=max_restarts,
        )
        return x * jnp.where(residual <= ACCEPTED, scale, jnp.nan)

    turned = None if precondition is None else partial(transposed, precondition)
    solvers = partial(solve, precondition), partial(solve, turned)
    return lambda b: lax.custom_linear_solve(matvec, b, *solvers)


def _extend(
    cycle: _Cycle, matvec: LinearMap, precondition: LinearMap | None, reduction: Array
) -> _Cycle:
    """Take one Arnoldi step, and stop once the residual has shrunk by `reduction`."""
    k, directions = cycle.steps, cycle.directions
    restart = cycle.r_factor.shape[0]
    direction = get_at(cycle.basis, k)
    if precondition is not None:
        direction = precondition(direction)
        directions = set_at(directions, k, direction)
    index = lax.iota(k.dtype, restart + 1)
    fresh, column = _orthogonalise(matvec(direction), cycle.basis, index <= k, k)
    below = _norm(fresh)
    column = cycle.rotation @ column
    noise = _NOISE * _norm(column)

    # A column that adds nothing, as happens on a singular system, gets a pivot of 0.
    diagonal = get_at(column, k)
    pivot = lax.sqrt(diagonal * diagonal + below * below)
    pivot = pivot * (pivot > noise)
    cosine, sine = diagonal / _nonzero(pivot), below / _nonzero(pivot)
    upper, lower = get_at(cycle.rotation, k), (index == k + 1).astype(column.dtype)
    remainder = cosine * lower - sine * upper
    rotation = set_at(cycle.rotation, k, cosine * upper + sine * lower)
    return _Cycle(
        k + 1,
        set_at(cycle.basis, k + 1, fresh / _nonzero(below)),
        directions,
        set_at(cycle.r_factor, k, set_at(column, k, pivot)),
        set_at(rotation, k + 1, remainder),
        (k + 1 < restart) & (below > noise) & (lax.abs(get_at(remainder, 0)) > reduction),
    )


def _orthogonalise(vector: Array, basis: Array, filled: Array, last: Array) -> tuple[Array, Array]:
    """Split a vector into its part outside the filled rows and its coordinates in them."""
    if basis.size <= _SMALL_BASIS:
        # Classical Gram-Schmidt needs a second pass to be stable.
        first = (basis @ vector) * filled
        vector = vector - first @ basis
        second = (basis @ vector) * filled
        return vector - second @ basis, first + second

    def remove(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, column = state
        row = get_at(basis, i)
        share = jnp.sum(row * vector)
        return vector - share * row, set_at(column, i, share)

    return lax.fori_loop(0, last + 1, remove, (vector, jnp.zeros(basis.shape[0])))


def _advance(x: Array, cycle: _Cycle, rows: Array, length: Array) -> Array:
    """Add to x the combination of rows that leaves the least residual, by back substitution."""

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, target = state
        k = cycle.steps - 1 - i
        column = get_at(cycle.r_factor, k)
        pivot = get_at(column, k)
        weight = get_at(target, k) / _nonzero(pivot) * (pivot > 0)
        return x + weight * get_at(rows, k), target - weight * column

    return lax.fori_loop(0, cycle.steps, add, (x, length * cycle.rotation[:, 0]))[0]


def _norm(vector: Array) -> Array:
    return lax.sqrt(vector @ vector)


def _nonzero(value: Array) -> Array:
    return value + (value == 0)
