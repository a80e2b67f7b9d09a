"""Dense elimination without subtraction, after Grassmann, Taksar and Heyman (1985)."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.levels import LevelChain
from ctmc.chains.product import ProductChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Cost
from ctmc.solvers.direct import certified
from ctmc.solvers.direct.abstract import Elimination
from ctmc.solvers.direct.dense import DenseSystem, strip_shape
from ctmc.solvers.options import Options


class GTH(Elimination):
    """Eliminate all states as one dense matrix: n³ work and n² memory, for any chain."""

    name: ClassVar[str] = "gth"
    size: int = eqx.field(static=True)
    padded: int = eqx.field(static=True)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if isinstance(chain, ProductChain):
            raise Unsuitable("it is given by a product alone")
        size = chain.size
        # Few sizes mean few compilations. Under a trace the caller compiles anyway.
        rounded = size if is_traced(chain) else 64 * -(-size // 64)
        return cls(size, math.prod(strip_shape(rounded)))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        # Small chains share a few sizes of compiled code, which a trace cannot use.
        shared = chain.size <= 200 and not is_traced(chain)
        return cls.plan(chain).cost()._replace(compile=0.5 if shared else 1.0)

    def cost(self) -> Cost:
        size = float(self.padded)
        return Cost(3e-11 * size**3 + 6e-8 * size**2, 32 * size**2, self.padded)

    def span(self) -> int:
        return self.size

    def system(self, chain: AbstractChain) -> DenseSystem:
        shape = self.padded, self.padded
        if isinstance(chain, LevelChain) and len(chain.blocks) == 1:  # it is dense already
            local = chain.blocks[0, :, self.size : 2 * self.size]
            matrix = namespace(local).pad(local, (0, self.padded - self.size))
        elif is_traced(chain):
            sources, targets, rates = chain.transitions()
            matrix = jnp.zeros(shape).at[sources, targets].add(rates)
        else:
            sparse = chain.sparse()
            rows = sparse.pattern.matrix(np.asarray(sparse.rates))
            rows.resize(shape)
            matrix = rows.toarray()
        return DenseSystem(matrix, np.arange(self.padded) < self.size)

    def permute(self, vector: Numbers) -> Numbers:
        return namespace(vector).pad(vector, (0, self.padded - self.size))

    def unpermute(self, vector: Numbers) -> Numbers:
        return namespace(vector).asarray(vector)[: self.size]


def stationary_dense(rates: Array) -> tuple[Array, Array]:
    """π of a matrix of rates, diagonal ignored, and whether each entry above 1e-280 is certain."""
    outcome = certified.stationary(DenseSystem.padded(rates))
    return outcome.pi[: len(rates)], outcome.entrywise


def resolvent_dense(rates: Array, killing: Array) -> Callable[[Array], Array]:
    """The linear map from b to the x with x (diag(killing) - Q) = b. The diagonal is ignored."""
    system = DenseSystem.padded(rates)
    padding = (0, len(system.real) - len(rates))
    solve = certified.resolvent(system, jnp.pad(killing, padding))
    return lambda b: solve(jnp.pad(b, padding))[: len(rates)]
