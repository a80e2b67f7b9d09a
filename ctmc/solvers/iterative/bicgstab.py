"""BiCGStab (van der Vorst, 1992) on the fixed point of a smoother."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctmc.solvers.iterative.driver import Run
from ctmc.solvers.iterative.iteration import Accelerator
from ctmc.solvers.iterative.smoothers import Smoother
from ctmc.solvers.iterative.vectors import totals

_STEPS_A_ROUND = 2


class _Memory(NamedTuple):
    """Each start has its own column, and its own coefficients."""

    x: Array
    residual: Array
    shadow: Array
    direction: Array
    rho: Array


class Recurrence(Accelerator):
    """Short recurrences, which cost far less than the basis of GMRES does."""

    # Plain sweeps remove the rough errors at half the cost, and leave fewer near-breakdowns.
    first_iterations: ClassVar[int] = 28

    def start(self, smoother: Smoother, pair: Array) -> Any:
        def smooth(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = state[0] + state[1]
            return x, smoother(x) - x

        x, residual = lax.fori_loop(0, self.first_iterations, smooth, (pair, 0 * pair))
        return _Memory(x, residual, residual, residual, totals(residual**2))

    def advance(self, smoother: Smoother, run: Run, probe: Array) -> tuple[Array, Any, Any]:
        def one_step(_: Array, last: _Memory) -> _Memory:
            image = last.direction - smoother(last.direction)
            alpha = _ratio(last.rho, totals(last.shadow * image))
            half = last.residual - alpha * image
            turned = half - smoother(half)
            omega = _ratio(totals(turned * half), totals(turned**2))
            x, residual = last.x + alpha * last.direction + omega * half, half - omega * turned
            rho = totals(last.shadow * residual)
            beta = _ratio(rho, last.rho) * _ratio(alpha, omega)
            direction = residual + beta * (last.direction - omega * image)
            return _Memory(x, residual, last.shadow, direction, rho)

        memory = lax.fori_loop(0, _STEPS_A_ROUND, one_step, run.memory)
        return jnp.abs(memory.x + memory.residual), memory, 2 * _STEPS_A_ROUND


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / b)
