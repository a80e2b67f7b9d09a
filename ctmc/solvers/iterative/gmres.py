"""GMRES on the balance equations, preconditioned by Gauss-Seidel sweeps."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.product import ProductChain
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.iterative.gauss_seidel import GaussSeidel
from ctmc.solvers.iterative.iteration import Iteration, iterate, totals
from ctmc.solvers.iterative.krylov import gmres
from ctmc.solvers.iterative.power import Power
from ctmc.solvers.iterative.smoothers import Smoother, sweeps_cost
from ctmc.solvers.options import Options

_RESTART = 20
# Several steps a product make the basis cheap beside them. An odd number suits period 2.
_STEPS = 3
# The probe is pushed back to its start by a few units of rounding. Where rounding can move the
# answer, that keeps the two runs apart by as much.
_PUSH = 1e-15
_FLOOR = 2e-16
# A cycle that keeps more of the residual than this is followed by ever more plain steps.
_POOR = 0.3
_FIRST_PLAIN, _LEAST_PLAIN, _MOST_PLAIN = 6, 1, 200


class GMRES(Solver):
    """Combine a few dozen sweeps into the vector of least imbalance, and restart from it.

    Restarted GMRES stalls while mass still has far to travel, and plain sweeps then take over for
    a while. A chain without a matrix gets steps of the power method in place of sweeps.
    """

    name: ClassVar[str] = "gmres"
    inner: GaussSeidel | Power

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        return cls((Power if isinstance(chain, ProductChain) else GaussSeidel).plan(chain))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        return sweeps_cost(chain, slowdown=1 if is_traced(chain) else 4)

    def cost(self) -> Cost:
        seconds, space, steps, width, _ = self.inner.cost()
        return Cost(seconds / 2, space + 16 * (_RESTART + 6) * self._size(), steps // 3, width)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        inner = self.inner
        position: Indices
        if isinstance(inner, Power):
            step, position = inner.step(chain), np.arange(chain.size)
        else:
            step, position = inner.sweep(chain), inner.fronts.position
        return iterate(_Cycles(step), position, inner.pace()._replace(method=self.name), options)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        return self.inner.factorize(chain, killing, options)

    def _size(self) -> int:
        return self.inner.size if isinstance(self.inner, Power) else self.inner.fronts.rows


class _Cycles(Iteration):
    """One cycle of GMRES on both runs together, then plain steps, which restore small entries."""

    step: Smoother

    @property
    def holding(self) -> Array:
        return self.step.holding

    def memory(self, pair: Array) -> Any:
        return jnp.zeros((), int), jnp.full((), jnp.inf, float)

    def advance(self, pair: Array, probe: Array, memory: Any) -> tuple[Array, Any, Array]:
        plain, last_residual = memory

        def imbalance(flat: Array) -> Array:
            # The last term holds each run's total at 1, so that the system is not singular.
            x = flat.reshape(pair.shape)
            moved = lax.fori_loop(0, _STEPS, lambda _, x: self.step(x), x)
            return (x - moved + pair * totals(x)).reshape(-1)

        pushed = pair + (probe[:, None] - pair) * np.array([0, _PUSH])
        flat, residual, products = gmres(
            imbalance,
            pushed.reshape(-1),
            start=pair.reshape(-1),
            tol=_FLOOR,
            restart=_RESTART,
            max_restarts=jnp.minimum(plain, 1),
        )
        longer = jnp.minimum(2 * plain + _RESTART * _STEPS, _MOST_PLAIN)
        next_plain = jnp.where(residual > _POOR * last_residual, longer, _LEAST_PLAIN)
        next_plain = jnp.where(plain == 0, _FIRST_PLAIN, next_plain)
        pair = jnp.abs(self.step.repeat(jnp.abs(flat).reshape(pair.shape), next_plain))
        return pair, (next_plain, residual), products * _STEPS + next_plain

    def residual(self, x: Array) -> Array:
        return self.step.residual(x)
