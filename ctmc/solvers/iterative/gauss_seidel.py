"""Gauss-Seidel sweeps, a wavefront of states at a time."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import as_sparse
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.iterative.ell import EllMatrix, padded, placed
from ctmc.solvers.iterative.iteration import Pace, iterate
from ctmc.solvers.iterative.krylov import LinearMap, linear_solver
from ctmc.solvers.iterative.smoothers import (
    GaussSeidelSweep,
    jump_probabilities,
    step_cost,
    step_seconds,
)
from ctmc.solvers.iterative.wavefronts import Wavefronts, wavefronts
from ctmc.solvers.options import Options

_SWEEPS_A_PRODUCT = 4


class GaussSeidel(Solver):
    """Balance each state's outflow with its inflow in turn, and repeat.

    The states are ordered so that a sweep carries mass the way the chain does. It is quick where
    the chain has a strong drift, and slow where it diffuses.
    """

    name: ClassVar[str] = "gauss-seidel"
    fronts: Wavefronts
    layout: EllMatrix

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        sparse = as_sparse(chain)
        fronts = wavefronts(sparse)
        return cls(fronts, fronts.inflows(sparse))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        raise Unsuitable("it is a baseline")

    def cost(self) -> Cost:
        return step_cost(len(self.fronts.position), self.layout, len(self.layout.columns), 300, 8)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        return iterate(self.sweep(chain), self.fronts.position, self.pace(), options)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        sparse = as_sparse(chain)
        probabilities, exits = jump_probabilities(sparse, killing)
        forward = self.layout.filled(probabilities)
        backward = self.fronts.reversed().outflows(sparse).filled(probabilities)
        position, rows, _ = self.fronts
        return Factors.of(lambda b: _resolve(forward, backward, position, exits, b, rows))

    def sweep(self, chain: AbstractChain) -> GaussSeidelSweep:
        return GaussSeidelSweep.of(as_sparse(chain), self.fronts, self.layout)

    def pace(self) -> Pace:
        # Mass may have to cross the chain before the error starts to fall.
        size = len(self.fronts.position)
        seconds = step_seconds(size, self.layout, len(self.layout.columns))
        return Pace(self.name, seconds, 100 + math.sqrt(size) / 2)


@jax.jit(static_argnums=5)
def _resolve(
    forward: EllMatrix, backward: EllMatrix, position: Array, exits: Array, b: Array, size: int
) -> Array:
    """Solve for the flows by GMRES, with sweeps as the preconditioner."""

    def column(x: Array) -> Array:
        return padded(x, forward.rows)[:, None]

    def sweeps(jumps: EllMatrix) -> LinearMap:
        def from_zero(b: Array) -> Array:
            sweep = lambda _, x: jumps.sweep(x, column(b))  # noqa: E731
            return lax.fori_loop(0, _SWEEPS_A_PRODUCT, sweep, column(jnp.zeros(size)))[:size, 0]

        return from_zero

    solve = linear_solver(
        lambda x: x - forward.product(column(x))[:size, 0],
        sweeps(forward),
        transposed_precondition=lambda b: sweeps(backward)(b[::-1])[::-1],
    )
    return solve(placed(b, position, size))[position] / exits
