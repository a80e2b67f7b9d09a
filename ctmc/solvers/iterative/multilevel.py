"""Multilevel aggregation (Horton and Leutenegger, 1994), with Anderson acceleration.

A cycle smooths the flows, solves the chain of their aggregates in the same way, and rescales each
aggregate. Nothing is subtracted, so even very weak links between blocks are resolved.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.direct.gth import stationary_dense
from ctmc.solvers.iterative.aggregates import Coarsening
from ctmc.solvers.iterative.anderson import Anderson
from ctmc.solvers.iterative.iteration import Accelerator, Round
from ctmc.solvers.iterative.smoothers import Smoother, jump_probabilities
from ctmc.solvers.iterative.vectors import column_totals

_ANDERSON_DEPTH = 5
# The iterates agree once no entry differs by more than this share. A metastable set that one cycle
# has wrongly emptied has no weight in L1, but still shows in the entries around it.
_AGREEMENT = 1e-3
# Each iterate has its own floor, so that an answer that rests on underflow is never accepted.
_FLOORS = np.array([1e-280, 1e-290])


class Aggregation(Accelerator):
    """A coarse correction between two steps of the smoother, and then Anderson mixing."""

    levels: list[Coarsening]
    position: Any = None
    probabilities: Any = None

    def for_rates(self, chain: AbstractChain, position: Indices) -> Self:
        probabilities, _ = jump_probabilities(chain.sparse())
        return jax.device_put(type(self)(self.levels, position, probabilities))

    @jax.jit
    def start(self, pair: Any) -> Any:
        return jax.vmap(lambda x: Anderson.start(x, _ANDERSON_DEPTH))(pair[self.position].T)

    @jax.jit
    def advance(
        self, smoother: Smoother, pair: Array, memory: Any, done: Array, probe: Array
    ) -> Round:
        def one_half(half: Array, x: Array) -> Array:
            return lax.cond(
                half == 0, lambda x: self._corrected(x), lambda x: x, smoother.repeat(x, 1)
            )

        before = _floored(pair[self.position]).T
        image = _floored(lax.fori_loop(0, 2, one_half, pair)[self.position]).T
        mix = jax.vmap(Anderson.mix, (0, None, 0, 0))
        mixed, memory = mix(memory, done, image, jnp.log(image / before))
        return Round(jnp.zeros_like(pair).at[self.position].set(mixed.T), memory, 1)

    def disagreement(self, pair: Array) -> Array:
        flows = _floored(pair[self.position])
        return jnp.abs(jnp.log(flows[:, 0] / flows[:, 1])).max() / _AGREEMENT

    def _corrected(self, x: Array) -> Array:
        probabilities = jnp.broadcast_to(self.probabilities[:, None], (len(self.probabilities), 2))
        return x.at[self.position].set(
            _correct(self.levels, probabilities, _floored(x[self.position]))
        )


def _correct(levels: list[Coarsening], probabilities: Array, flows: Array) -> Array:
    """Rescale the aggregates of the first level by two cycles on the next, or solve the last."""
    level, size = levels[0], len(flows)
    if len(levels) == 1:
        dense = jnp.zeros((2, size, size)).at[:, level.sources, level.targets].set(probabilities.T)
        return lax.map(stationary_dense, dense)[0].T
    coarse = levels[1]
    count = len(coarse.group)
    shares = flows / _sums(flows, level.group, count)[level.group]
    moved = _sums(shares[level.sources] * probabilities, level.merged, len(coarse.sources) + 1)[:-1]
    leaving = jnp.maximum(_sums(moved, coarse.sources, count), _FLOORS)
    onward = moved / leaving[coarse.sources]

    def cycle(_: Array, x: Array) -> Array:
        x = _correct(levels[1:], onward, _floored(x))
        return lax.fori_loop(0, 2, smooth, x)

    def smooth(_: Array, x: Array) -> Array:
        return 0.3 * x + 0.7 * _sums(x[coarse.sources] * onward, coarse.targets, count)

    start = _sums(flows, level.group, count) * leaving
    cycles = 2 if len(levels) > 2 and 2.5 * count < size else 1
    found = lax.fori_loop(0, cycles, cycle, lax.fori_loop(0, 2, smooth, _floored(start)))
    return _floored(shares * _floored(found / leaving)[level.group])


def _sums(values: Array, bins: Numbers, count: int) -> Array:
    return jax.ops.segment_sum(values, bins, count, mode="promise_in_bounds")


def _floored(x: Array) -> Array:
    return jnp.maximum(x / column_totals(x)[0], _FLOORS)
