"""The stationary vector of a chain that mixes in a few steps, from its product alone.

GMRES runs on the equations scaled by the iterate, so that small entries converge along with large
ones. A step of the chain then restores positivity, and the scale is renewed until it converges.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.runtime.tracing import Scalar
from ctmc.solvers.iterative.krylov import LinearMap, gmres

# Entries below this are too close to underflow to be judged by their relative error.
_TINY = 1e-280
_ROUNDING = 1e-15
_ROUNDS = 12
_PRODUCTS_A_ROUND = 600
# The Krylov basis gets this many bytes, unless that leaves it fewer than the least vectors.
_BASIS_BYTES = 2**27
_LEAST_VECTORS, _MOST_VECTORS = 6, 60
_WORK_VECTORS = 12


class Kernel(eqx.Module):
    """A chain in discrete time, known by its product and set by a few real parameters.

    The product may use loops of any length, since it is only differentiated in forward mode.
    """

    tables: ClassVar[int]
    """How many vectors the product keeps."""

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def parameters(self) -> Array: ...

    @abc.abstractmethod
    def product(self) -> LinearMap:
        """Prepare the map x → xP. For x ≥ 0, each entry must have a small relative error."""

    @abc.abstractmethod
    def is_cheap(self) -> bool:
        """Whether some 20 products take less time than one pass over the dense matrix."""

    @abc.abstractmethod
    def guess(self) -> Array:
        """A probability vector that is positive on every state, with the right decay."""


class FixedPoint(NamedTuple):
    pi: Array
    error: Array  # estimated, in L1
    relative_error: Array  # estimated, of the worst entry
    residual: Array  # ‖πP − π‖₁
    products: Array


def bytes_needed(size: int) -> int:
    """The peak memory of `fixed_point` on vectors of this length."""
    return 8 * size * (_restart(size) + 1 + _WORK_VECTORS)


def _restart(size: int) -> int:
    return min(max(_BASIS_BYTES // (8 * size), _LEAST_VECTORS), _MOST_VECTORS)


@jax.jit
def fixed_point(kernel: Kernel, tol: Scalar) -> FixedPoint:
    """Solve π = πP, aiming at a relative error of `tol` in every entry. The caller judges it."""
    step = jax.jit(kernel.product())  # traced once, though used in several places

    def one_round(state: tuple[Array, FixedPoint]) -> tuple[Array, FixedPoint]:
        rounds, last = state
        x, _, products = _solve(step, last.pi, last.pi, last.pi, jnp.clip(tol / 1e3, 2e-15, 1e-9))
        x = jnp.maximum(x, 0)
        x /= jnp.sum(x)
        pi = step(x)
        # A step does not raise either residual, so those of x hold for pi.
        change = jnp.abs(pi - x)
        residual, relative = jnp.sum(change), jnp.max(change / jnp.maximum(pi, _TINY))
        products += last.products + 1
        growth = _amplification(products)
        error = growth * (residual + _ROUNDING)
        return rounds + 1, FixedPoint(pi, error, growth * relative + error, residual, products)

    def unconverged(state: tuple[Array, FixedPoint]) -> Array:
        rounds, last = state
        reachable = 100 * _ROUNDING * _amplification(last.products)
        return (rounds < _ROUNDS) & (last.relative_error > jnp.maximum(tol, reachable))

    zero, unknown = jnp.zeros((), int), jnp.full((), jnp.inf, float)
    first = FixedPoint(kernel.guess(), unknown, unknown, unknown, zero)
    return lax.while_loop(unconverged, one_round, (zero, first))[1]


def _amplification(products: Array) -> Array:
    """An estimate of the error over the residual: the number of steps the chain takes to mix.

    A Krylov method needs at least about the square root of that many products.
    """
    return products * jnp.maximum(products / 20, 1)


def _solve(
    step: LinearMap, pi: Array, b: Array, start: Array | None, tol: Scalar
) -> tuple[Array, Array, Array]:
    """Solve x(I − P) + sum(x) π = b, with the residual and the number of products."""
    # In this scale the 2-norm weighs an entry's relative error by its mass, plus an equal share.
    scale = jnp.maximum(pi, _TINY) * lax.rsqrt(pi + 1 / len(pi))
    restart = _restart(len(pi))
    x, residual, products = gmres(
        lambda v: _bordered(step, pi, v * scale) / scale,
        b / scale,
        start=None if start is None else start / scale,
        tol=tol,
        restart=restart,
        max_restarts=_PRODUCTS_A_ROUND // restart,
    )
    return x * scale, residual, products


def _bordered(step: LinearMap, pi: Array, x: Array) -> Array:
    return x - step(x) + jnp.sum(x) * pi


@jax.custom_jvp
def as_function_of(kernel: Kernel, pi: Array) -> Array:
    """The solution itself, with the derivatives of any order that π = πP implies."""
    return pi


@as_function_of.defjvp
def _implicit_rule(primals: tuple[Kernel, Array], tangents: tuple[Kernel, Array]) -> Any:
    jacobian = _forward_only(_jacobian)(*primals)
    return as_function_of(*primals), jacobian @ tangents[0].parameters


@jax.jit
def _jacobian(kernel: Kernel, solution: Array) -> Array:
    """The derivative of π in each parameter, one to a column; NaN where it was not reached."""
    pi = as_function_of(kernel, solution)
    step = jax.jit(kernel.product())

    def moved(parameters: Array) -> Array:
        return _with(kernel, parameters).product()(pi)

    def solve(_: Any, b: Array) -> Array:
        x, residual, _ = _solve(step, solution, b, None, 1e-13)
        return jnp.where(residual <= 1e-9, x, jnp.nan)

    def column(direction: Array) -> Array:
        _, source = jax.jvp(moved, (kernel.parameters,), (direction,))
        return lax.custom_linear_solve(partial(_bordered, step, pi), source, solve)

    return lax.map(column, jnp.eye(len(kernel.parameters))).T


def _forward_only(function: Callable[[Kernel, Array], Array]) -> Callable[[Kernel, Array], Array]:
    """Differentiate through the whole Jacobian, so that reverse mode never enters `function`."""
    wrapped = jax.custom_jvp(lambda kernel, pi: function(kernel, pi))

    def jacobian(kernel: Kernel, pi: Array) -> Array:
        return jax.jacfwd(lambda at: function(_with(kernel, at), pi))(kernel.parameters)

    @wrapped.defjvp
    def rule(primals: tuple[Kernel, Array], tangents: tuple[Kernel, Array]) -> Any:
        return wrapped(*primals), _forward_only(jacobian)(*primals) @ tangents[0].parameters

    return wrapped


def _with(kernel: Kernel, parameters: Array) -> Kernel:
    return eqx.tree_at(lambda kernel: kernel.parameters, kernel, parameters)
