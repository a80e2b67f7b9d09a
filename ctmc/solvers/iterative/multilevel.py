"""Multilevel aggregation (Horton and Leutenegger, 1994), with Anderson acceleration.

A cycle smooths the flows, solves the chain of their aggregates in the same way, and rescales each
aggregate. Nothing is subtracted, so even very weak links between blocks are weighed rightly.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import as_sparse
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.direct.gth import stationary_dense
from ctmc.solvers.iterative.aggregates import COARSEST, Coarsening, coarsen
from ctmc.solvers.iterative.gauss_seidel import GaussSeidel
from ctmc.solvers.iterative.iteration import Iteration, Pace, iterate, totals
from ctmc.solvers.iterative.smoothers import GaussSeidelSweep, jump_probabilities, sweeps_cost
from ctmc.solvers.options import Options

_HISTORY = 6
# The runs have met once no entry differs by more than this share. A well of probability that one
# cycle has wrongly emptied weighs nothing, but still shows in the entries around it.
_AGREEMENT = 1e-3
# Each run has its own floor, so that an answer that rests on underflow is never accepted.
_FLOORS = np.array([1e-280, 1e-290])


class Multilevel(Solver):
    """The strongest of the iterative methods: for chains that mix slowly, or nearly fall apart."""

    name: ClassVar[str] = "multilevel"
    smoother: GaussSeidel
    levels: list[Coarsening]

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        sparse = as_sparse(chain)
        sources, targets, rates = sparse.transitions()
        rates = np.ones(len(rates)) if is_traced(rates) else np.asarray(rates)
        return cls(GaussSeidel.plan(sparse), coarsen(sources, targets, rates, chain.size))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if is_traced(chain):
            raise Unsuitable("its aggregates follow the rates, which a trace hides")
        return sweeps_cost(chain, slowdown=3)

    def cost(self) -> Cost:
        seconds, space, steps, width, _ = self.smoother.cost()
        transitions = sum(len(level.sources) for level in self.levels)
        space += 64 * transitions + 16 * 4 * _HISTORY * self.smoother.fronts.rows
        return Cost(3 * seconds, space, steps // 3 + 50 * COARSEST * 2 ** len(self.levels), width)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        sparse, position = as_sparse(chain), self.smoother.fronts.position
        parts = jump_probabilities(sparse)[0], self.levels, position
        cycles = _Cycles(self.smoother.sweep(sparse), *jax.device_put(parts))
        return iterate(
            cycles, position, Pace(self.name, 20 * self.smoother.pace().seconds, 40), options
        )

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        return self.smoother.factorize(chain, killing, options)


class _Cycles(Iteration):
    sweep: GaussSeidelSweep
    probabilities: Array
    levels: list[Coarsening]
    position: Array

    @property
    def holding(self) -> Array:
        return self.sweep.holding

    def memory(self, pair: Array) -> Any:
        history = jnp.zeros((2, _HISTORY, len(self.position)))
        return jnp.zeros((), int), history, history

    def advance(self, pair: Array, probe: Array, memory: Any) -> tuple[Array, Any, int]:
        count, images, changes = memory

        def one_half(half: Array, x: Array) -> Array:
            x = self.sweep.repeat(x, 1)
            return lax.cond(half == 0, lambda x: self._corrected(x), lambda x: x, x)

        before = jnp.log(_floored(pair[self.position])).T
        image = jnp.log(_floored(lax.fori_loop(0, 2, one_half, pair)[self.position])).T
        # At first every slot holds the same cycle, which makes the mixture that cycle.
        slot = ((jnp.arange(_HISTORY) == count % _HISTORY) | (count == 0))[:, None]
        images = jnp.where(slot, image[:, None], images)
        changes = jnp.where(slot, (image - before)[:, None], changes)
        mixed = jnp.clip(jax.vmap(_anderson)(images, changes), image - 1, image + 1)
        pair = jnp.zeros_like(pair).at[self.position].set(jnp.exp(mixed).T)
        return pair, (count + 1, images, changes), 1

    def residual(self, x: Array) -> Array:
        return self.sweep.residual(x)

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


def _anderson(images: Array, changes: Array) -> Array:
    """The mixture of the last cycles whose changes cancel best."""
    gram = changes @ changes.T
    scale = lax.rsqrt(jnp.diag(gram) + 1e-290)
    weights = scale * jnp.linalg.solve(
        gram * jnp.outer(scale, scale) + 1e-10 * np.eye(_HISTORY), scale
    )
    return weights / weights.sum() @ images


def _sums(values: Array, bins: Numbers, count: int) -> Array:
    return jax.ops.segment_sum(values, bins, count, mode="promise_in_bounds")


def _floored(x: Array) -> Array:
    return jnp.maximum(x / totals(x), _FLOORS)
