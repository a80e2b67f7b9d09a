"""Elimination of an embedded M/G/1 or GI/M/1 chain, with one row in memory at a time.

A level is entered from below only by the level next to it. Censoring the top level therefore
changes a single row, the next one down, which is all that has to be carried.
"""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import HessenbergChain, Ladder
from ctmc.errors import Unsuitable
from ctmc.solvers.abstract import Cost
from ctmc.solvers.elimination.abstract import Elimination
from ctmc.solvers.elimination.arithmetic import add, product, total
from ctmc.solvers.elimination.certified import Solve, System, Weigh
from ctmc.solvers.elimination.fronts import Front, sojourn
from ctmc.tracing import Numbers, is_traced


class _Row(NamedTuple):
    """Rates or sources into a level and those below it, and into the far end and the leak."""

    near: Array
    ends: Array


class LadderSystem(System):
    ladder: Ladder
    real: Any

    def exit_rates(self) -> Array:
        return jnp.ones(self.real.shape)  # probabilities need no scaling

    def factor(self, weigh: Weigh, scale: Array, leak: Array) -> Solve:
        ladder, phases = self.ladder, self.ladder.phases
        heights = jnp.arange(ladder.room)
        order = ladder.level(heights)

        def shifted(near: Array) -> Array:
            return jnp.pad(near[:, phases:], ((0, 0), (0, phases)))

        def descend(carry: tuple[_Row, _Row], below: Any) -> tuple[tuple[_Row, _Row], Front]:
            (rates, pending), (height, factor, loss, source) = carry, below
            band, far = ladder.row(height)
            band, far = (weigh(r.reshape(phases, -1), factor[:, None]) for r in (band, far))
            outward = shifted(rates.near)
            outflow = add(total(outward, 1), total(rates.ends, 1))
            times = sojourn(rates.near[:, :phases], outflow[:, None])
            front = Front(
                product(add(source, pending.near[:, :phases]), times),
                product(band[:, :phases], times),
            )

            def gain(onto: _Row, weights: Array) -> _Row:
                return _Row(*map(add, onto, (product(weights, p) for p in (outward, rates.ends))))

            fresh = _Row(band[:, phases:], jnp.concatenate([far, loss[:, None]], 1))
            passed = _Row(shifted(pending.near), pending.ends)
            return (gain(fresh, front.visits), gain(passed, front.own)), front

        def climb(x: Array, front: Front) -> tuple[Array, Array]:
            return front.recover(x), x

        def solve(sources: Array) -> Array:
            sources = sources.swapaxes(0, 1)[order]

            def empty(rows: int) -> _Row:
                columns = (ladder.width - 1) * phases, phases + 1
                return _Row(*(jnp.zeros((rows, n), leak.dtype) for n in columns))

            # Each step reads one level and censors the one above it, starting with an empty one.
            top = empty(phases)
            start = top._replace(ends=top.ends.at[:, -1].set(1)), empty(sources.shape[1])
            above = jnp.pad(sources[1:], ((0, 1), (0, 0), (0, 0)))
            levels = heights, scale[order], leak[order], above
            (rates, pending), fronts = lax.scan(descend, start, levels, reverse=True)
            times = sojourn(rates.ends[:, :-1], rates.ends[:, -1:])
            first = product(add(sources[0], pending.ends[:, :-1]), times)
            return lax.scan(climb, first, fronts)[1][order].swapaxes(0, 1)

        return solve


class Hessenberg(Elimination):
    """Censor the levels from the top down: n w work for a band of w, and memory linear in n."""

    name: ClassVar[str] = "hessenberg"
    shape: tuple[int, int, int] = eqx.field(static=True)
    """The numbers of levels, with and without padding, and of phases."""
    width: int = eqx.field(static=True)
    traced: bool = eqx.field(static=True)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if not isinstance(chain, HessenbergChain):
            raise Unsuitable("it is not an embedded chain of M/G/1 or GI/M/1 type")
        ladder = chain.ladder
        return cls((ladder.room, ladder.levels, ladder.phases), ladder.width, is_traced(chain))

    def cost(self) -> Cost:
        room, _, phases = self.shape
        row = self.width * phases**2
        # A derivative keeps every row for its backward pass.
        kept = 24 * phases**2 + 2 * row * self.traced
        return Cost(room * (2e-6 + 2e-9 * row), 8.0 * (room * kept + 16 * row), 2 * room, row)

    def span(self) -> int:
        return self.shape[1]

    def system(self, chain: AbstractChain) -> LadderSystem:
        assert isinstance(chain, HessenbergChain)
        return LadderSystem(chain.ladder, self.spread(np.ones(chain.size, bool)))

    def spread(self, vector: Numbers) -> Numbers:
        room, levels, phases = self.shape
        xp = jnp if is_traced(vector) else np
        return xp.pad(xp.asarray(vector).reshape(levels, phases), ((0, room - levels), (0, 0)))

    def collect(self, vector: Numbers) -> Numbers:
        return (vector if is_traced(vector) else np.asarray(vector))[: self.shape[1]].reshape(-1)
