"""BiCGStab (van der Vorst, 1992) on the fixed point of a few sweeps, for π and linear systems."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from ctmc.runtime.tracing import fetched, namespace
from ctmc.solvers.convergence import ROUNDED_RESIDUAL
from ctmc.solvers.iterative.ell import EllMatrix
from ctmc.solvers.iterative.iteration import Accelerator, Round
from ctmc.solvers.iterative.smoothers import Smoother, damped_sweep
from ctmc.solvers.iterative.vectors import column_totals

# These counts of sweeps are those that timed best on the benchmark chains.
SWEEPS_A_PRODUCT, FIRST_SWEEPS = 2, 12
_PRODUCT = np.int64(SWEEPS_A_PRODUCT)
_MOST_REFINEMENTS = 4
_AIM = 1e-13

Sweep: TypeAlias = Callable[[Array], Array]


class _Memory(NamedTuple):
    """Each vector has its own column, and its own coefficients."""

    x: Array
    residual: Array
    shadow: Array
    direction: Array
    weight: Any
    rho: Any
    least: Any
    """The least squared norm of a product of the residual."""
    waited: Any
    """The steps since that last fell."""
    swept: Any
    """The plain sweeps so far."""


def patience(size: int) -> float:
    """The steps without gain after which the recurrence is restarted."""
    return 10 + size**0.5 / 50


def plain_sweeps(swept: Any) -> Any:
    """How many plain sweeps a restart begins with, after so many in all."""
    return namespace(swept).minimum(swept + FIRST_SWEEPS, 8 * FIRST_SWEEPS)


def is_travelling(change: Any, swept: Any) -> Any:
    """Whether mass is still on its way, from the L1 `change` in a product after so many sweeps.

    No polynomial carries it further than plain sweeps do. Where it only diffuses, in up to four
    variables, sweep t changes it by less than 0.7 / t.
    """
    return change / SWEEPS_A_PRODUCT * swept > 0.7


class Recurrence(Accelerator):
    """Short recurrences, which cost far less than the basis of GMRES does.

    Inner products are weighted by 1/x, in which a reversible chain is symmetric and a tail is not
    lost. Plain sweeps remove the rough errors at half the cost. They also take over, for ever
    longer, whenever the recurrence breaks down.
    """

    steps_a_change: ClassVar[int] = SWEEPS_A_PRODUCT

    def start(self, pair: Any) -> Any:
        return _unstarted(pair)

    def advance(
        self, smoother: Smoother, pair: Array, memory: Any, done: Array, probe: Array
    ) -> Round:
        with np.errstate(all="ignore"):
            memory, count = _advance(smoother, smoother, pair, memory, is_law=True)
        return Round(memory.x, memory, count, memory.residual)


@jax.jit
def solve_linear(jumps: EllMatrix, b: Array, rtol: Array, limit: Array) -> tuple[Array, Array]:
    """The x with x = Ax + b, and its recomputed residual as a share of b, in L1 and at its largest.

    It aims at a residual of `rtol`, and gives up after `limit` sweeps that do not halve it.
    """
    # Scaling keeps the squares in the inner products from overflowing or underflowing.
    scale = jnp.where((largest := jnp.abs(b).max()) > 0, largest, 1.0)
    b, aim = b[:, None] / scale, jnp.maximum(rtol, _AIM)

    def relative(residual: Array) -> Array:
        size = jnp.abs(residual)
        return jnp.maximum(size.max(), size.sum() / jnp.maximum(jnp.abs(b).sum(), 1))

    def refine(state: Any) -> Any:
        x, residual, error, _, done = state
        better = x + _solve_roughly(jumps, residual, relative, aim / 4, limit)
        left = b + jumps.product(better) - better
        gain = relative(left) / error
        kept = (jnp.where(gain < 1, new, old) for new, old in ((better, x), (left, residual)))
        return *kept, error * jnp.fmin(gain, 1), gain < 0.5, done + 1

    x, _, error, _, _ = lax.while_loop(
        lambda state: (state[2] > aim) & state[3] & (state[4] < _MOST_REFINEMENTS),
        refine,
        (jnp.zeros_like(b), b, relative(b), np.True_, 0),
    )
    return x[:, 0] * scale, error


def _solve_roughly(
    jumps: EllMatrix, b: Array, norm: Callable[[Array], Array], aim: Array, limit: Array
) -> Array:
    """The best x, by the residual that the recurrence keeps, which drifts from the true one."""
    affine, linear = (Partial(damped_sweep, jumps, b=source) for source in (b, 0.0))

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        memory, best, least, waited = state
        memory, count = _advance(affine, linear, memory.x, memory, is_law=False)
        halved = (error := norm(memory.residual)) < least / 2
        best = jnp.where(halved, memory.x + memory.residual, best)
        return memory, best, jnp.where(halved, error, least), jnp.where(halved, 0, waited + count)

    first = _unstarted(zero := jnp.zeros_like(b)), zero, np.inf, 0
    return lax.while_loop(lambda s: (s[2] > aim / 2) & (s[3] < limit), one_round, first)[1]


def _unstarted(like: Any) -> _Memory:
    """A memory that restarts at once, so only the shapes of its vectors matter."""
    numbers = np.zeros(like.shape[1])
    weight = np.broadcast_to(1.0, (len(like), 1))
    return _Memory(
        like, like, like, like, weight, numbers, numbers, np.float64(np.inf), np.int64(0)
    )


def _advance(
    affine: Sweep, linear: Sweep, start: Array, last: _Memory, *, is_law: bool
) -> tuple[_Memory, Any]:
    """A step toward the fixed point of `affine`, and its sweeps. A restart begins at `start`.

    Outside a trace the host does the scalar work between a few compiled parts. They compile in
    half the time that one program with three copies of the sweep would take.
    """
    xp, floor = namespace(affine, start, last), ROUNDED_RESIDUAL**2 * is_law

    def restarted(last: _Memory) -> _Memory:
        x, swept = _swept(affine, start, plain - SWEEPS_A_PRODUCT), last.swept + plain
        (residual, shadow, direction, weight), sums = _begin(x, _swept(affine, x, _PRODUCT), is_law)
        rho, moved, total = fetched(sums)
        too_soon = is_travelling(moved / total, swept).any() & is_law
        least, waited = xp.where(too_soon, 0 * rho, np.inf), xp.where(too_soon, np.inf, 0.0)
        return _Memory(x, residual, shadow, direction, weight, rho, least, waited, swept)

    def product(x: Array) -> tuple[Array, Any]:
        image, sums = _subtract(x, _swept(linear, x, _PRODUCT), last.shadow, last.weight)
        return image, fetched(sums)

    def ratio(a: Any, b: Any) -> Any:
        """a / b, or 0 where the recurrence has broken down."""
        return xp.where(xp.isfinite(a / b), a / b, 0)

    restarts, plain = last.waited >= patience(len(start)), plain_sweeps(last.swept)
    if xp is jnp:
        last = lax.cond(restarts, restarted, lambda last: last, last)
    elif restarts:
        last = restarted(last)
    # A vector that is down to rounding must wait for the other: its recurrence would blow up.
    is_active = last.least > floor
    image, (shadowed, _, _) = product(last.direction)
    alpha = ratio(last.rho, shadowed) * is_active
    half = _combine(last.residual, image, image, xp.stack([1 + 0 * alpha, -alpha, 0 * alpha]))
    turned, (_, along, length) = product(half)
    omega = ratio(along, length) * is_active
    steps = xp.stack([alpha, omega])
    x, residual, sums = _update(last.x, half, last.direction, turned, last.shadow, steps)
    rho, mass = fetched(sums)
    beta = ratio(rho, last.rho) * ratio(alpha, omega)
    direction = _combine(
        last.direction, residual, image, xp.stack([beta, 1 + 0 * beta, -beta * omega])
    )
    waited = xp.where((length < last.least).any() & is_active.any(), 0.0, last.waited + 1)
    least = xp.fmin(last.least, length)
    # A vector that has lost most of its mass is down to the rounding of what it had.
    waited = xp.where((least < 1e8 * floor).any() & (xp.abs(mass) < 0.01).any(), np.inf, waited)
    memory = _Memory(
        x, residual, last.shadow, direction, last.weight, rho, least, waited, last.swept
    )
    return memory, 2 * SWEEPS_A_PRODUCT + restarts * plain


@jax.jit
def _swept(sweep: Sweep, x: Array, count: Array) -> Array:
    return lax.fori_loop(0, count, lambda _, x: sweep(x), x)


@jax.jit(static_argnums=2)
def _begin(x: Array, image: Array, is_law: bool) -> tuple[tuple[Array, ...], Array]:
    residual = image - x
    weight = 1 / jnp.maximum(jnp.abs(x[:, :1]), 1e-30) if is_law else jnp.ones_like(x)
    sums = column_totals(weight * residual**2, jnp.abs(residual), jnp.abs(x))
    return (residual, weight * residual, residual, weight), sums


@jax.jit(donate_argnums=1)
def _subtract(x: Array, image: Array, shadow: Array, weight: Array) -> tuple[Array, Array]:
    change = x - image
    return change, column_totals(shadow * change, weight * change * x, weight * change**2)


@jax.jit(donate_argnums=0)
def _combine(x: Array, y: Array, z: Array, factors: Array) -> Array:
    return factors[0] * x + factors[1] * y + factors[2] * z


@jax.jit(donate_argnums=(0, 1))
def _update(
    x: Array, half: Array, direction: Array, turned: Array, shadow: Array, steps: Array
) -> tuple[Array, Array, Array]:
    x, residual = x + steps[0] * direction + steps[1] * half, half - steps[1] * turned
    return x, residual, column_totals(shadow * residual, x)
