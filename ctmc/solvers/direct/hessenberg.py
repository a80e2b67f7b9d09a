"""Elimination of an embedded M/G/1 or GI/M/1 chain, with a few rows in memory at a time.

A level is entered from below only by the level next to it. Censoring a block of levels at the top
therefore changes a single row, the next one down, which is all that has to be carried.
"""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import (
    BLOCK,
    HessenbergChain,
    Ladder,
    Layout,
    from_blocks,
    in_blocks,
    inside,
    room,
)
from ctmc.errors import Unsuitable
from ctmc.runtime.indexing import overwrite
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Cost
from ctmc.solvers.direct.abstract import Elimination
from ctmc.solvers.direct.arithmetic import add, product, total
from ctmc.solvers.direct.certified import Solve, System, Weigh
from ctmc.solvers.direct.fronts import Front, sojourn


class _Below(NamedTuple):
    """Where some mass leaves the censored levels: [row, phase, c], and the far end or killing.

    `near` ends in a block of zeros, so that a slice moves it on to the next block.
    """

    near: Array
    ends: Array


class LadderSystem(System):
    ladder: Ladder
    real: Any

    @property
    def reference(self) -> Any:
        return self.ladder.level(0) * self.real.shape[1]

    def exit_rates(self) -> Array:
        return jnp.ones(self.real.shape)  # probabilities need no scaling

    def factor(self, weigh: Weigh, scale: Array, killing: Array) -> Solve:
        ladder, width = self.ladder, self.ladder.rows.width
        top, phases = len(killing) - 1, killing.shape[1]
        outward = jnp.tile(np.arange(width) > BLOCK, phases)[:, None].astype(killing.dtype)

        def descend(carry: tuple[_Below, _Below], block: Any) -> tuple[tuple[_Below, _Below], Any]:
            (exits, pending), (done, factor, loss, source) = carry, block
            band, far = ladder.block(top - done)
            band, far = weigh(band, factor[:, None, None]), weigh(far, factor[:, None])
            ends, flat = jnp.concatenate([far, loss[:, None]], 1), band.reshape(len(band), -1)
            # The top level's move up comes back down as the block before was left.
            up = jnp.pad(band[:phases, :, 0], ((0, len(band) - phases), (0, 0)))
            back, waiting = (below.near[..., BLOCK:] for below in (exits, pending))
            flat_back = back.reshape(phases, -1)
            ends = add(ends, product(up, exits.ends))
            outflow = add(product(flat, outward), product(up, product(flat_back, outward)))
            local = add(inside(band), product(up, inside(back)))
            times = sojourn(local, add(outflow, total(ends, 1)[:, None]))
            front = Front(product(add(source, inside(waiting)), times), times[-phases:])

            def leaving(time: Array) -> Array:
                near = add(product(time, flat), product(product(time, up), flat_back))
                return near.reshape(len(time), phases, width)

            exits = _Below(
                overwrite(exits.near, leaving(front.visits), 0, 2), product(front.visits, ends)
            )
            pending = _Below(
                overwrite(pending.near, add(waiting, leaving(front.own)), 0, 2),
                add(pending.ends, product(front.own, ends)),
            )
            return (exits, pending), (front, up[:phases])

        def climb(entering: Array, block: tuple[Front, Array]) -> tuple[Array, Array]:
            front, up = block
            x = front.recover(entering)
            return product(x[:, :phases], up), x

        def empty(rows: int) -> _Below:
            shapes = (rows, phases, width + BLOCK), (rows, phases + 1)
            return _Below(*(jnp.zeros(shape, killing.dtype) for shape in shapes))

        def solve(sources: Array) -> Array:
            blocks = jnp.arange(0, top, BLOCK), *map(in_blocks, (scale, killing, sources))
            (exits, pending), fronts = lax.scan(
                descend, (empty(phases), empty(len(sources))), blocks
            )
            up, within = (weigh(rates, scale[0, :, None]) for rates in ladder.last())
            ends = add(jnp.concatenate([within, killing[0, :, None]], 1), product(up, exits.ends))
            times = sojourn(ends[:, :-1], ends[:, -1:])
            end = product(add(sources[:, 0], pending.ends[:, :-1]), times)
            return from_blocks(lax.scan(climb, product(end, up), fronts, reverse=True)[1], end)

        return solve


class Hessenberg(Elimination):
    """Censor the levels from the top down: n w work for a band of w, and memory linear in n."""

    name: ClassVar[str] = "hessenberg"
    layout: Layout
    width: int = eqx.field(static=True)
    traced: bool = eqx.field(static=True)

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if not isinstance(chain, HessenbergChain):
            raise Unsuitable("it is not an embedded chain of M/G/1 or GI/M/1 type")
        return cls(chain.layout, chain.rows.width, is_traced(chain))

    def cost(self) -> Cost:
        levels, phases = room(self.layout.levels), self.layout.phases
        row = self.width * phases**2
        # A derivative keeps every row for its backward pass.
        numbers = levels * (32 * phases**2 + 2 * row * self.traced) + 8 * BLOCK * row
        steps = levels * phases + 2 * levels // BLOCK
        # Any other method would compile the rows too, so that is not held against this one.
        return Cost(levels * (2e-6 + 3e-9 * row), 8.0 * numbers, steps, compile=0)

    def span(self) -> int:
        return self.layout.levels

    def system(self, chain: AbstractChain) -> LadderSystem:
        assert isinstance(chain, HessenbergChain)
        return LadderSystem(chain.ladder, self.permute(np.ones(chain.size, bool)))

    def permute(self, vector: Numbers) -> Numbers:
        return self.layout.permute(vector)

    def unpermute(self, vector: Numbers) -> Numbers:
        return self.layout.unpermute(vector)
