"""A block Hessenberg chain: skip-free in one direction, as those of M/G/1 and GI/M/1 type."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace

BLOCK = 16
"""The levels that are handled in one step."""


class Cuts(NamedTuple):
    """A chain of one phase that falls by at most one level, and has a few kinds of row."""

    kinds: Indices
    """The kind of each level."""
    down: Any
    """For each kind, the probability of falling."""
    up: Any
    """[kind, d]: the probability of rising by more than d."""


class Rows(eqx.Module):
    """The transition probabilities out of each level, made on demand from a few coefficients."""

    step: ClassVar[int]
    """The skip-free direction: +1 for a chain of GI/M/1 type, and −1 for one of M/G/1 type."""

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def width(self) -> int:
            """The length of the band, of which the last `BLOCK` entries are 0."""

    @abstractmethod
    def __call__(self, level: Array, levels: Array, shift: Array) -> tuple[Array, Array]:
        """The band [phase, phase, shift + d] into level + step (1 − d), and that to the far end.

        The far end is the first level if `step` is +1, and otherwise the last. What the band sends
        there or beyond is ignored. The `shift` is below `BLOCK`. Rows should be slices of padded
        tables: on a CPU, padding them here, or looking up each entry, is ten times slower.
        """

    def cuts(self, levels: int) -> Cuts | None:
        """The same concrete rows as `Cuts`, if they have that form."""
        return None


class HessenbergChain(AbstractChain):
    """A discrete chain on (level, phase), in memory linear in the levels.

    The skip-free move that would leave the levels is blocked.
    """

    rows: Rows
    space: StateSpace = eqx.field(static=True)
    discrete: bool = eqx.field(static=True, default=True)

    def __repr__(self) -> str:
        return f"HessenbergChain({self.space.shape[0]:,} levels, {self.size:,} states)"

    @property
    def layout(self) -> "Layout":
        levels = self.space.shape[0]
        return Layout(levels, self.size // levels, self.rows.step)

    @property
    def ladder(self) -> "Ladder":
        return Ladder(self.rows, self.space.shape[0])

    @property
    def transition_count(self) -> int:
        return self.size * self.rows.width * self.layout.phases

    @property
    def separator_size(self) -> int:
        return min(self.size, self.rows.width * self.layout.phases)

    def sparse(self) -> Chain:
        return assemble(self.space, *self.transitions(), self.discrete)

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        layout, width = self.layout, self.rows.width
        levels, phases = layout.levels, layout.phases
        require_memory(48.0 * levels * width * phases**2, f"A matrix of {self.size:,} states")
        rates = _all_rows(self.ladder, np.arange(levels))
        rates = rates if is_traced(rates) else np.asarray(rates)
        height, start, end, d = np.indices(rates.shape, sparse=True)
        there = np.where(d < width, height + 1 - d, 0)
        level = self.ladder.level
        sources, targets = level(height) * phases + start, level(there) * phases + end
        kept = (sources != targets) & (((there > 0) & (there < levels)) | (d == width))
        if not is_traced(rates):
            kept = kept & (rates > 0)
        sources, targets = np.broadcast_arrays(sources, targets)
        return sources[kept], targets[kept], rates[kept]

    def step(self, x: Numbers) -> Any:
        """The product xP without subtraction. The blocked move is dropped."""
        return self._pass(x, 1.0)[0]

    def flow(self, x: Numbers) -> Any:
        inflow, outflow = self._pass(x, 0.0)
        return inflow - x * outflow

    def outflow(self) -> Any:
        return self._pass(np.zeros(self.size), 0.0)[1]

    def residual(self, pi: Numbers) -> Any:
        inflow, outflow = self._pass(pi, 0.0)
        leaving = namespace(pi).asarray(pi).reshape(-1) * outflow
        return abs(inflow - leaving).sum() / (leaving.sum() + np.finfo(float).tiny)

    def _pass(self, x: Numbers, loops: float) -> tuple[Any, Any]:
        inflow, outflow = _flows(self.ladder, self.layout.permute(x), loops)
        return self.layout.unpermute(inflow), self.layout.unpermute(outflow)


class Layout(eqx.Module):
    """Vectors as [height above the far end, phase], padded to a few sizes that share code."""

    levels: int = eqx.field(static=True)
    phases: int = eqx.field(static=True)
    step: int = eqx.field(static=True)

    def permute(self, vector: Numbers) -> Numbers:
        xp = namespace(vector)
        box = xp.asarray(vector).reshape(self.levels, self.phases)[:: self.step]
        return xp.pad(box, ((0, room(self.levels) + 1 - self.levels), (0, 0)))

    def unpermute(self, vector: Numbers) -> Numbers:
        return namespace(vector).asarray(vector)[: self.levels][:: self.step].reshape(-1)


class Ladder(eqx.Module):
    """The rows by height, the distance from the far end. Heights from 1 are taken in blocks."""

    rows: Rows
    levels: Any

    def level(self, height: Any) -> Any:
        return height if self.rows.step > 0 else self.levels - 1 - height

    def row(self, height: Array | int, shift: Array | int = 0) -> tuple[Array, Array]:
        return self.rows(jnp.asarray(self.level(height)), self.levels, jnp.asarray(shift))

    def block(self, top: Array) -> tuple[Array, Array]:
        """The rates [state, phase, c] from a block to height top + 1 − c, and to the far end."""
        below = jnp.arange(BLOCK)
        band, far = jax.vmap(self.row)(top - below, below)
        there = top + 1 - jnp.arange(self.rows.width)
        real = (top - below < self.levels)[:, None, None]
        band = jnp.where(real[..., None] & (there > 0) & (there < self.levels), band, 0)
        return band.reshape(-1, *band.shape[2:]), jnp.where(real, far, 0).reshape(-1, far.shape[1])

    def last(self) -> tuple[Array, Array]:
        """The rates from the far end to the level next to it, and within it."""
        band, far = self.row(0)
        return band[..., 0] * (self.levels > 1), far


def in_blocks(vector: Array) -> Array:
    """The heights from 1 of [..., height, phase], as [block, ..., state] from the top down."""
    falling = vector[..., :0:-1, :]
    return jnp.moveaxis(falling.reshape(*vector.shape[:-2], -1, BLOCK * vector.shape[-1]), -2, 0)


def from_blocks(blocks: Array, end: Array) -> Array:
    """Undo `in_blocks`, given the values at height 0."""
    falling = jnp.moveaxis(blocks, 0, -2).reshape(*end.shape[:-1], -1, end.shape[-1])
    return jnp.concatenate([end[..., None, :], falling[..., ::-1, :]], -2)


def inside(band: Array) -> Array:
    """The part of [..., phase, c] that lies in the block itself, as [..., state]."""
    return band[..., 1 : BLOCK + 1].swapaxes(-1, -2).reshape(*band.shape[:-2], -1)


def room(length: int) -> int:
    """The padded length: a power of 2 from 512, and in quarters of those from 4,096."""
    unit = 1 << max((length - 1).bit_length() - (0 if length <= 4096 else 3), 9)
    return -(-length // unit) * unit


def reach(tail: Numbers) -> int:
    """The number of entries of a falling sequence before it underflows; all, if it is traced."""
    return len(tail) if is_traced(tail) else int(np.count_nonzero(tail >= np.finfo(float).tiny))


@jax.jit
def _all_rows(ladder: Ladder, heights: Array) -> Array:
    band, far = jax.vmap(ladder.row)(heights)
    return jnp.concatenate([band, far[..., None]], 3)


@jax.jit
def _flows(ladder: Ladder, x: Array, loops: Array) -> tuple[Array, Array]:
    """The inflow of each state and its total rate out. Moves that stay count `loops` times."""
    top, phases, width = len(x) - 1, x.shape[1], ladder.rows.width
    level, phase = np.divmod(np.arange(BLOCK * phases)[:, None, None], phases)

    @jax.checkpoint  # a gradient then makes the rows again, and does not store them
    def descend(inflow: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        done, mass = block
        band, far = ladder.block(top - done)
        stays = (jnp.arange(width) == level + 1) & (np.c_[:phases] == phase)
        band = (band * jnp.where(stays, loops, 1)).reshape(len(band), -1)
        gained = lax.dynamic_slice_in_dim(inflow, done, width, 1) + (mass @ band).reshape(-1, width)
        inflow = lax.dynamic_update_slice_in_dim(inflow, gained, done, 1)
        return inflow, (mass @ far, band @ jnp.ones(band.shape[1]) + far.sum(1))

    blocks = jnp.arange(0, top, BLOCK), in_blocks(x)
    inflow, (to_end, outflow) = lax.scan(descend, jnp.zeros((phases, top + width)), blocks)
    up, within = ladder.last()
    within *= jnp.where(np.eye(phases), loops, 1)
    rising = inflow.T[top:0:-1].at[0].add(x[0] @ up)
    at_end = to_end.sum(0) + x[0] @ within
    return jnp.concatenate([at_end[None], rising]), from_blocks(outflow, (up + within).sum(1))
