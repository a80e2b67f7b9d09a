"""An embedded chain that moves at most one level in one direction, and any number in the other."""

from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.space import StateSpace
from ctmc.memory import require_memory
from ctmc.tracing import Numbers, is_traced


class Rows(eqx.Module):
    """The transition probabilities out of each level, made on demand from a few coefficients."""

    step: eqx.AbstractClassVar[int]
    """The short move: +1 for a chain of GI/M/1 type, and −1 for one of M/G/1 type."""

    @abstractmethod
    def __call__(self, level: Array, levels: Array) -> tuple[Array, Array]:
        """The band [phase, d, phase] into level + step (1 − d), and [phase, phase] to the far end.

        The far end is the first level if `step` is +1, and otherwise the last. What the band sends
        there or beyond is ignored.
        """


class HessenbergChain(AbstractChain):
    """A discrete chain on (level, phase), in memory linear in the levels.

    The short move out of the last level that has one is blocked. Inside, levels are counted by
    their height above the far end, and padded to a few sizes so that compiled code is shared.
    """

    rows: Rows
    space: StateSpace = eqx.field(static=True)
    discrete: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"HessenbergChain({self.space.shape[0]:,} levels, {self.size:,} states)"

    @property
    def ladder(self) -> "Ladder":
        levels = self.space.shape[0]
        return Ladder(self.rows, levels, room(levels), self.size // levels)

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        ladder = self.ladder
        levels, phases, width = ladder.levels, ladder.phases, ladder.width
        require_memory(48.0 * ladder.room * width * phases**2, f"A matrix of {self.size:,} states")
        rates = _all_rows(ladder)
        rates = (rates if is_traced(rates) else np.asarray(rates))[:levels]
        height, start, d, end = np.indices(rates.shape, sparse=True)
        there = np.where(d < width, height + 1 - d, 0)
        sources, targets = ladder.level(height) * phases + start, ladder.level(there) * phases + end
        kept = (sources != targets) & (((there > 0) & (there < levels)) | (d == width))
        if not is_traced(rates):
            kept = kept & (rates > 0)
        sources, targets = np.broadcast_arrays(sources, targets)
        return sources[kept], targets[kept], rates[kept]

    def step(self, x: Numbers) -> Array:
        """The product xP without subtraction. The blocked move is dropped."""
        return self._pass(x, True)[0]

    def flow(self, x: Numbers) -> Array:
        inflow, outflow = self._pass(x, False)
        return inflow - x * outflow

    def outflow(self) -> Array:
        return self._pass(np.zeros(self.size), False)[1]

    def residual(self, pi: Numbers) -> Any:
        flat = pi.reshape(-1)
        inflow, outflow = self._pass(flat, False)
        leaving = (flat if is_traced(inflow) else np.asarray(flat)) * outflow
        return abs(inflow - leaving).sum() / (leaving.sum() + np.finfo(float).tiny)

    def _pass(self, x: Numbers, loops: bool) -> tuple[Any, Any]:
        ladder = self.ladder
        found = _flows(ladder, ladder.spread(x), loops)
        return ladder.collect(found[0]), ladder.collect(found[1])


class Ladder(eqx.Module):
    """The rows by height. Vectors have the shape (room, phases), and are in the order of levels."""

    rows: Rows
    levels: Any
    room: int = eqx.field(static=True)
    phases: int = eqx.field(static=True)

    @property
    def width(self) -> int:
        return int(jax.eval_shape(_row, self, 0)[0].shape[1])

    def level(self, height: Any) -> Any:
        """The level at a height, which is also the height of a level."""
        return height if self.rows.step > 0 else (self.levels - 1 - height) % self.room

    def row(self, height: Array) -> tuple[Array, Array]:
        """The band and the far end, with 0 for moves that do not happen."""
        band, far = self.rows(self.level(height), self.levels)
        there = height + 1 - jnp.arange(band.shape[1])[:, None]
        real = height < self.levels
        return jnp.where(real & (there > 0) & (there < self.levels), band, 0), far * real

    def spread(self, vector: Numbers) -> Numbers:
        xp = jnp if is_traced(vector) else np
        box = xp.asarray(vector).reshape(-1, self.phases)
        return xp.pad(box, ((0, self.room - len(box)), (0, 0)))

    def collect(self, vector: Numbers) -> Numbers:
        return (vector if is_traced(vector) else np.asarray(vector))[: self.levels].reshape(-1)


def room(length: int) -> int:
    """The next of a few sizes: powers of 2 from 256, and quarters of those from 4,096."""
    unit = 1 << max((length - 1).bit_length() - (0 if length <= 4096 else 3), 8)
    return -(-length // unit) * unit


def reach(tail: Numbers) -> int:
    """The number of entries of a falling sequence before it underflows; all, if it is traced."""
    return len(tail) if is_traced(tail) else int(np.count_nonzero(tail >= np.finfo(float).tiny))


_row = jax.jit(Ladder.row)


@jax.jit
def _all_rows(ladder: Ladder) -> Array:
    band, far = jax.vmap(ladder.row)(jnp.arange(ladder.room))
    return jnp.concatenate([band, far[:, :, None]], 2)


@jax.jit(static_argnums=2)
def _flows(ladder: Ladder, x: Array, loops: bool) -> tuple[Array, Array]:
    """The inflow of each state and its total rate out, with or without the moves that stay."""
    heights = jnp.arange(ladder.room)
    order = ladder.level(heights)
    other = jnp.ones((ladder.phases,) * 2) - (0 if loops else jnp.eye(ladder.phases))

    @jax.checkpoint  # a gradient then makes the rows again, and does not store them
    def descend(pending: Array, here: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        height, mass = here
        band, far = ladder.row(height)
        band *= jnp.where(jnp.arange(band.shape[1])[:, None] == 1, other[:, None], 1)
        far *= jnp.where(height == 0, other, 1)
        pending = jnp.pad(pending[1:], ((0, 1), (0, 0))) + sum(map(jnp.multiply, mass, band))
        return pending, (pending[0], mass @ far, band.sum((1, 2)) + far.sum(1))

    start = jnp.zeros((ladder.width, ladder.phases))
    above, to_end, outflow = lax.scan(descend, start, (heights, x[order]), reverse=True)[1]
    return jnp.concatenate([to_end.sum(0)[None], above[:-1]])[order], outflow[order]
