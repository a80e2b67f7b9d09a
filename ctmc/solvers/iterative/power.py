"""The power method: take steps of the chain until it has mixed."""

import math
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import as_sparse
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.convergence import typical_cost
from ctmc.solvers.iterative.ell import EllMatrix, padded
from ctmc.solvers.iterative.iteration import Pace, iterate
from ctmc.solvers.iterative.krylov import linear_solver
from ctmc.solvers.iterative.smoothers import (
    MatrixFreeStep,
    Smoother,
    UniformisedStep,
    jump_probabilities,
    step_cost,
    step_seconds,
)
from ctmc.solvers.iterative.wavefronts import given_order
from ctmc.solvers.options import Options


class Power(Solver):
    """Repeat x ← x (I + Q / rate), with a rate a little above that of the fastest state.

    It takes as many steps as the chain takes to mix, so it is a baseline. It needs no matrix.
    """

    name: ClassVar[str] = "power"
    size: int
    layout: EllMatrix | None

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if isinstance(chain, ProductChain):
            return cls(chain.size, None)
        sparse = as_sparse(chain)
        return cls(chain.size, given_order(sparse).inflows(sparse))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if not isinstance(chain, ProductChain):
            raise Unsuitable("it is a baseline")
        return typical_cost(chain, slowdown=10)

    def cost(self) -> Cost:
        return step_cost(self.size, self.layout, 1, 3000, 8)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        return iterate(self.step(chain), np.arange(self.size), self.pace(), options)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        if self.layout is None:
            return Factors.of(lambda b: _resolve_bare(chain, killing, b))
        probabilities, exits = jump_probabilities(as_sparse(chain), killing)
        jumps = self.layout.filled(probabilities)
        return Factors.of(lambda b: _resolve(jumps, exits, b))

    def step(self, chain: AbstractChain) -> Smoother:
        if self.layout is None:
            return MatrixFreeStep.of(chain)
        return UniformisedStep.of(as_sparse(chain), self.layout)

    def pace(self) -> Pace:
        return Pace(self.name, step_seconds(self.size, self.layout), 500 + math.sqrt(self.size))


@jax.jit
def _resolve(jumps: EllMatrix, exits: Array, b: Array) -> Array:
    def imbalance(flows: Array) -> Array:
        return flows - jumps.product(padded(flows, jumps.rows)[:, None])[: len(flows), 0]

    return linear_solver(imbalance, restart=60, max_restarts=200)(b) / exits


@jax.jit
def _resolve_bare(chain: AbstractChain, killing: Array, b: Array) -> Array:
    return linear_solver(lambda x: x * killing - chain.flow(x), restart=60, max_restarts=200)(b)
