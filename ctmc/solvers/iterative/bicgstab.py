"""BiCGStab (van der Vorst, 1992) on the fixed point of a Gauss-Seidel sweep."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Cost, Solution
from ctmc.solvers.iterative.gauss_seidel import GaussSeidel
from ctmc.solvers.iterative.iteration import Iteration, iterate, totals
from ctmc.solvers.iterative.smoothers import Smoother, sweeps_cost
from ctmc.solvers.options import Options

_STEPS_A_ROUND = 2


class BiCGStab(GaussSeidel):
    """Accelerate the sweeps with short recurrences, which cost far less than a basis does.

    It is the quickest method on most large chains. It can break down, and the next then takes over.
    """

    name: ClassVar[str] = "bicgstab"

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if is_traced(chain):
            raise Unsuitable("it can break down, and a trace allows no second try")
        return sweeps_cost(chain)

    def cost(self) -> Cost:
        seconds, space, steps, width, _ = super().cost()
        return Cost(seconds / 3, space + 16 * 8 * self.fronts.rows, steps // 3, width)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        return iterate(_Recurrence(self.sweep(chain)), self.fronts.position, self.pace(), options)


class _Memory(NamedTuple):
    """Each run has its own column, and its own coefficients."""

    x: Array
    residual: Array
    shadow: Array
    direction: Array
    rho: Array


class _Recurrence(Iteration):
    step: Smoother
    # Plain sweeps remove the rough errors at half the cost, and leave fewer near-breakdowns.
    first_iterations: ClassVar[int] = 28

    @property
    def holding(self) -> Array:
        return self.step.holding

    def memory(self, pair: Array) -> Any:
        def smooth(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            x = state[0] + state[1]
            return x, self.step(x) - x

        x, residual = lax.fori_loop(0, self.first_iterations, smooth, (pair, 0 * pair))
        return _Memory(x, residual, residual, residual, totals(residual**2))

    def advance(self, pair: Array, probe: Array, memory: Any) -> tuple[Array, Any, int]:
        def one_step(_: Array, last: _Memory) -> _Memory:
            image = last.direction - self.step(last.direction)
            alpha = _ratio(last.rho, totals(last.shadow * image))
            half = last.residual - alpha * image
            turned = half - self.step(half)
            omega = _ratio(totals(turned * half), totals(turned**2))
            x, residual = last.x + alpha * last.direction + omega * half, half - omega * turned
            rho = totals(last.shadow * residual)
            beta = _ratio(rho, last.rho) * _ratio(alpha, omega)
            direction = residual + beta * (last.direction - omega * image)
            return _Memory(x, residual, last.shadow, direction, rho)

        memory = lax.fori_loop(0, _STEPS_A_ROUND, one_step, memory)
        return jnp.abs(memory.x + memory.residual), memory, 2 * _STEPS_A_ROUND

    def residual(self, x: Array) -> Array:
        return self.step.residual(x)


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / b)
