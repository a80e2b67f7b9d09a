"""Smoothers: linear maps that fix the stationary vector, in one pass over the transitions."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.iterative.ell import EllMatrix
from ctmc.solvers.iterative.layout import Layout

# Each step keeps this share of the old vector, or a periodic chain would never converge.
_DAMPING = 0.1
# A sweep keeps this share, since its blocks are no colouring and so can have a period of their own.
_SWEEP_DAMPING = 0.02


class Smoother(eqx.Module):
    """Such a map. Times `holding`, a vector is proportional to probabilities, and 0 on padding."""

    sequential: ClassVar[bool] = False
    """Whether a step takes the blocks in turn, and so carries mass across several wavefronts."""
    holding: Array

    @staticmethod
    @abstractmethod
    def of(chain: AbstractChain, layout: Layout) -> "Smoother":
        """The map for this chain's rates, given the layout of its pattern."""

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Apply it to an array indexed [state, vector]."""

    def repeat(self, x: Array, count: Array | int) -> Array:
        return lax.fori_loop(0, count, lambda _, x: _DAMPING * x + (1 - _DAMPING) * self(x), x)


class GaussSeidelSweep(Smoother):
    """Balance each block in turn. It acts on the flows out of the states, in which rates cancel."""

    sequential: ClassVar[bool] = True
    jumps: EllMatrix
    absorbing: Array

    @staticmethod
    def of(chain: AbstractChain, layout: Layout) -> Smoother:
        probabilities, exits = jump_probabilities(chain.sparse())
        holding, absorbing = map(layout.spread, (_holding_times(exits), exits == 0))
        return GaussSeidelSweep(holding, layout.matrix.filled(probabilities), absorbing)

    def __call__(self, x: Array) -> Array:
        return damped_sweep(self.jumps, x, x * self.absorbing[:, None])


class UniformisedStep(Smoother):
    """A step of the chain I + Q / rate, at the largest total rate out of a state."""

    jumps: EllMatrix
    leaving: Array

    @staticmethod
    def of(chain: AbstractChain, layout: Layout) -> Smoother:
        probabilities, exits = jump_probabilities(chain.sparse())
        leaving = exits / namespace(exits).maximum(exits.max(), np.finfo(float).tiny)
        ones, leaving = map(layout.spread, (np.ones(chain.size), leaving))
        return UniformisedStep(ones, layout.matrix.filled(probabilities), leaving)

    def __call__(self, x: Array) -> Array:
        leaving = self.leaving[:, None]
        return x * (1 - leaving) + self.jumps.product(x * leaving)


class MatrixFreeStep(Smoother):
    """The same step for a chain that is known by its product alone."""

    chain: AbstractChain
    rate: Array

    @staticmethod
    def of(chain: AbstractChain, layout: Layout | None = None) -> Smoother:
        return MatrixFreeStep(jax.device_put(np.ones(chain.size)), chain, chain.outflow()[0])

    def __call__(self, x: Array) -> Array:
        return x + lax.map(self.chain.flow, x.T).T / self.rate


def damped_sweep(jumps: EllMatrix, x: Array, b: Array) -> Array:
    """One sweep toward the x with x = Ax + b."""
    return jumps.sweep(x, _SWEEP_DAMPING * x + (1 - _SWEEP_DAMPING) * b, 1 - _SWEEP_DAMPING)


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
    return rates / xp.where(exits > 0, exits, 1)[chain.pattern.sources], exits


def _holding_times(exits: Any) -> Any:
    """Mean times in the states, scaled to at most 1. Absorbing states count as the slowest."""
    xp = namespace(exits)
    slowest = xp.where(exits > 0, exits, np.finfo(float).max).min()
    return slowest / xp.maximum(exits, slowest)
