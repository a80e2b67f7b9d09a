"""Smoothers: linear maps that fix the stationary vector, in one pass over the transitions."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.iterative.ell import EllMatrix, padded
from ctmc.solvers.iterative.krylov import LinearMap, linear_solver
from ctmc.solvers.iterative.vectors import nonzero
from ctmc.solvers.iterative.wavefronts import Wavefronts

# Each step keeps this share of the old vector, or a periodic chain would never converge.
_DAMPING = 0.1
_SWEEPS_A_PRODUCT = 4


class Smoother(eqx.Module):
    """Such a map. Times `holding`, a vector is proportional to probabilities, and 0 on padding."""

    sequential: ClassVar[bool] = False
    """Whether a step takes the wavefronts in turn, and so can carry mass across the chain."""
    holding: Array

    @staticmethod
    @abstractmethod
    def of(chain: AbstractChain, order: Wavefronts, layout: EllMatrix) -> "Smoother":
        """The map for this chain's rates, given an order and the layout of its pattern."""

    @staticmethod
    @abstractmethod
    def inverse(chain: AbstractChain, killing: Numbers, order: Any, layout: Any) -> LinearMap:
        """The map from b to the x with x (diag(killing) − Q) = b, by GMRES."""

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Apply it to an array indexed [state, vector]."""

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """The imbalance of one vector, as a share of its total flow."""

    def repeat(self, x: Array, count: Array | int) -> Array:
        return lax.fori_loop(0, count, lambda _, x: _DAMPING * x + (1 - _DAMPING) * self(x), x)


class GaussSeidelSweep(Smoother):
    """Balance each state in turn. It acts on the flows out of the states, in which rates cancel."""

    sequential: ClassVar[bool] = True
    jumps: EllMatrix
    absorbing: Array

    @staticmethod
    def of(chain: AbstractChain, order: Wavefronts, layout: EllMatrix) -> Smoother:
        probabilities, exits = jump_probabilities(chain.sparse())
        holding, absorbing = jax.device_put(
            [placed(v, order.position, layout.rows) for v in (_holding_times(exits), exits == 0)]
        )
        return GaussSeidelSweep(holding, layout.filled(probabilities), absorbing)

    @staticmethod
    def inverse(chain: AbstractChain, killing: Numbers, order: Any, layout: Any) -> LinearMap:
        probabilities, exits = jump_probabilities(sparse := chain.sparse(), killing)
        both = [ell.filled(probabilities) for ell in (layout, order.reversed().outflows(sparse))]
        return partial(
            _solve_by_sweeps, order.rows, *both, *jax.device_put((order.position, exits))
        )

    def __call__(self, x: Array) -> Array:
        return self.jumps.sweep(x, x * self.absorbing[:, None])

    def residual(self, x: Array) -> Array:
        return _imbalance(self.jumps, x * ~self.absorbing)


class UniformisedStep(Smoother):
    """A step of the chain I + Q / rate, at the largest total rate out of a state."""

    jumps: EllMatrix
    leaving: Array

    @staticmethod
    def of(chain: AbstractChain, order: Wavefronts, layout: EllMatrix) -> Smoother:
        probabilities, exits = jump_probabilities(chain.sparse())
        leaving = exits / namespace(exits).maximum(exits.max(), np.finfo(float).tiny)
        ones, leaving = jax.device_put(
            [padded(v, layout.rows) for v in (np.ones(chain.size), leaving)]
        )
        return UniformisedStep(ones, layout.filled(probabilities), leaving)

    @staticmethod
    def inverse(chain: AbstractChain, killing: Numbers, order: Any, layout: Any) -> LinearMap:
        probabilities, exits = jump_probabilities(chain.sparse(), killing)
        return partial(_solve_by_products, layout.filled(probabilities), jax.device_put(exits))

    def __call__(self, x: Array) -> Array:
        leaving = self.leaving[:, None]
        return x * (1 - leaving) + self.jumps.product(x * leaving)

    def residual(self, x: Array) -> Array:
        return _imbalance(self.jumps, x * self.leaving)


class MatrixFreeStep(Smoother):
    """The same step for a chain that is known by its product alone."""

    chain: AbstractChain
    rate: Array

    @staticmethod
    def of(chain: AbstractChain, order: Wavefronts, layout: EllMatrix) -> Smoother:
        return MatrixFreeStep(jax.device_put(np.ones(chain.size)), chain, chain.outflow()[0])

    @staticmethod
    def inverse(chain: AbstractChain, killing: Numbers, order: Any, layout: Any) -> LinearMap:
        return partial(_solve_matrix_free, chain, killing)

    def __call__(self, x: Array) -> Array:
        return x + lax.map(self.chain.flow, x.T).T / self.rate

    def residual(self, x: Array) -> Array:
        return self.chain.residual(x)


def jump_probabilities(chain: Chain, killing: Numbers | None = None) -> tuple[Any, Any]:
    """The probability of each transition at a jump, and the total rate out of each state."""
    rates = chain.rates
    if is_traced(rates):
        exits: Any = chain.outflow()
    else:
        rates = np.asarray(rates)
        # NumPy adds each run pairwise, which keeps the total of a hub accurate.
        first = chain.pattern.indptr
        exits = np.add.reduceat(np.append(rates, 0.0), first[:-1]) * (first[1:] > first[:-1])
    xp = namespace(exits, killing)
    exits = exits if killing is None else exits + xp.asarray(killing)
    return rates / xp.repeat(xp.where(exits > 0, exits, 1), np.diff(chain.pattern.indptr)), exits


def _holding_times(exits: Any) -> Any:
    """Mean times in the states, scaled to at most 1. Absorbing states count as the slowest."""
    xp = namespace(exits)
    slowest = xp.where(exits > 0, exits, np.finfo(float).max).min()
    return slowest / xp.maximum(exits, slowest)


def _imbalance(jumps: EllMatrix, flows: Array) -> Array:
    return jnp.abs(jumps.product(flows[:, None])[:, 0] - flows).sum() / nonzero(flows.sum())


def _net_outflow(jumps: EllMatrix, flows: Array) -> Array:
    return flows - jumps.product(padded(flows, jumps.rows)[:, None])[: len(flows), 0]


@jax.jit(static_argnums=0)
def _solve_by_sweeps(
    size: int, forward: EllMatrix, backward: EllMatrix, position: Array, exits: Array, b: Array
) -> Array:
    def sweeps(jumps: EllMatrix, b: Array) -> Array:
        column = padded(b, forward.rows)[:, None]
        zero = jnp.zeros_like(column)
        x = lax.fori_loop(0, _SWEEPS_A_PRODUCT, lambda _, x: jumps.sweep(x, column), zero)
        return x[:size, 0]

    solve = linear_solver(
        partial(_net_outflow, forward),
        partial(sweeps, forward),
        transposed_precondition=lambda b: sweeps(backward, b[::-1])[::-1],
    )
    return solve(placed(b, position, size))[position] / exits


@jax.jit
def _solve_by_products(jumps: EllMatrix, exits: Array, b: Array) -> Array:
    return linear_solver(partial(_net_outflow, jumps), restart=60, max_restarts=200)(b) / exits


@jax.jit
def _solve_matrix_free(chain: AbstractChain, killing: Array, b: Array) -> Array:
    return linear_solver(lambda x: x * killing - chain.flow(x), restart=60, max_restarts=200)(b)
