"""Linear maps that leave the stationary vector fixed, and cost one pass over the transitions."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Cost
from ctmc.solvers.convergence import typical_cost
from ctmc.solvers.iterative.ell import EllMatrix, padded, placed
from ctmc.solvers.iterative.iteration import Iteration
from ctmc.solvers.iterative.wavefronts import Wavefronts

# Each step keeps this share of the old vector, or a periodic chain would never settle.
_DAMPING = 0.1
_STEPS_A_ROUND = 12


class Smoother(Iteration):
    """One such map. As an iteration, it is simply repeated."""

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Apply it to an array indexed [state, vector]."""

    def repeat(self, x: Array, count: Array | int) -> Array:
        return lax.fori_loop(0, count, lambda _, x: _DAMPING * x + (1 - _DAMPING) * self(x), x)

    def advance(self, pair: Array, probe: Array, memory: Any) -> tuple[Array, Any, int]:
        return jnp.abs(self.repeat(pair, _STEPS_A_ROUND)), memory, _STEPS_A_ROUND


class GaussSeidelSweep(Smoother):
    """A Gauss-Seidel sweep. It acts on the flows out of the states, in which rates cancel."""

    jumps: EllMatrix
    holding: Array
    absorbing: Array

    @staticmethod
    def of(chain: Chain, fronts: Wavefronts, layout: EllMatrix) -> "GaussSeidelSweep":
        probabilities, exits = jump_probabilities(chain)
        vectors = [
            placed(v, fronts.position, layout.rows) for v in (holding_times(exits), exits == 0)
        ]
        return GaussSeidelSweep(layout.filled(probabilities), *jax.device_put(vectors))

    def __call__(self, x: Array) -> Array:
        return self.jumps.sweep(x, x * self.absorbing[:, None])

    def residual(self, x: Array) -> Array:
        return _imbalance(self.jumps, x * ~self.absorbing)


class UniformisedStep(Smoother):
    """A step of the chain I + Q / rate, at the largest total rate out of a state."""

    jumps: EllMatrix
    holding: Array
    leaving: Array

    @staticmethod
    def of(chain: Chain, layout: EllMatrix) -> "UniformisedStep":
        probabilities, exits = jump_probabilities(chain)
        leaving = exits / namespace(exits).maximum(exits.max(), np.finfo(float).tiny)
        vectors = padded(np.ones(chain.size), layout.rows), padded(leaving, layout.rows)
        return UniformisedStep(layout.filled(probabilities), *jax.device_put(vectors))

    def __call__(self, x: Array) -> Array:
        leaving = self.leaving[:, None]
        return x * (1 - leaving) + self.jumps.product(x * leaving)

    def residual(self, x: Array) -> Array:
        return _imbalance(self.jumps, x * self.leaving)


class MatrixFreeStep(Smoother):
    """The same step for a chain that is known by its product alone."""

    chain: AbstractChain
    holding: Array
    rate: Array

    @staticmethod
    def of(chain: AbstractChain) -> "MatrixFreeStep":
        return MatrixFreeStep(chain, jax.device_put(np.ones(chain.size)), chain.outflow()[0])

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


def holding_times(exits: Any) -> Any:
    """Mean times in the states, scaled to at most 1. Absorbing states count as the slowest."""
    xp = namespace(exits)
    slowest = xp.where(exits > 0, exits, np.finfo(float).max).min()
    return slowest / xp.maximum(exits, slowest)


def step_seconds(size: int, layout: EllMatrix | None, sequential: int = 1) -> float:
    """About what one step takes, for both runs."""
    entries = 4 * size if layout is None else layout.columns.size + 3 * len(layout.overflow_rows)
    return 5e-9 * entries + 2e-6 * (sequential + 2)


def step_cost(
    size: int, layout: EllMatrix | None, sequential: int, steps: int, vectors: int
) -> Cost:
    """The cost of so many steps, each in `sequential` parts, with so many pairs of vectors."""
    entries = 0 if layout is None else layout.columns.size + len(layout.overflow_rows)
    seconds = steps * step_seconds(size, layout, sequential)
    return Cost(seconds, 40 * entries + 16 * vectors * size, steps * sequential, size // sequential)


def sweeps_cost(chain: AbstractChain, slowdown: float = 1) -> Cost:
    """`typical_cost`, with the steps of some 300 sweeps that cross the chain front by front."""
    fronts = min(2 * chain.size // max(1, chain.separator_size), 2048)
    return typical_cost(chain, slowdown)._replace(steps=int(300 * slowdown * fronts))


def _imbalance(jumps: EllMatrix, flows: Array) -> Array:
    total = flows.sum()
    return jnp.abs(jumps.product(flows[:, None])[:, 0] - flows).sum() / jnp.where(
        total > 0, total, 1
    )
