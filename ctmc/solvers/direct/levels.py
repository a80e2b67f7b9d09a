"""Elimination of block-tridiagonal and banded chains, level by level."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.levels import LevelChain
from ctmc.errors import Unsuitable
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, is_traced, prefers_parallel
from ctmc.solvers.abstract import Cost
from ctmc.solvers.direct.abstract import Elimination
from ctmc.solvers.direct.chunks import SHORT_CHUNK, LevelSystem
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.bands import WIDEST, lattice_levels, sparse_levels

# Larger blocks hold enough parallel work already, and chunks would triple their work.
_CHUNKED_BLOCK = 32
_CHUNKED_LEVELS = 2048
# On a GPU, chunks of chunks serve for blocks up to this size. Larger ones fill the card on their
# own, and fewer levels than this take few launches anyway.
_PARALLEL_BLOCK, _PARALLEL_LEVELS = 128, 64
# Below this many rates, NumPy arranges them in less time than compiling would take.
_HOST_ENTRIES = 2_000_000


@dataclass(frozen=True)
class ChunkLayout:
    """Ordered states as an array [level in its chunk, phase, chunk], padded at the end.

    The order is that of a box of `shape`, with `axis` varying slowest.
    """

    shape: tuple[int, ...]
    axis: int
    length: int
    phases: int
    chunks: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def padded(self) -> int:
        return self.length * self.phases * self.chunks

    def positions(self, xp: ModuleType) -> Any:
        """The position in the order of each entry of the array."""
        index = np.int32 if self.padded < 2**30 else np.int64
        level, phase, chunk = xp.indices((self.length, self.phases, self.chunks), index, True)
        return (chunk * self.length + level) * self.phases + phase

    def fold(self, xp: ModuleType, rows: Any) -> Any:
        """Arrange [position, ...] as [level in its chunk, phase, ..., chunk]."""
        rows = xp.pad(rows, [(0, self.padded - self.size)] + [(0, 0)] * (rows.ndim - 1))
        return xp.moveaxis(
            rows.reshape(self.chunks, self.length, self.phases, *rows.shape[1:]), 0, -1
        )


class Levels(Elimination):
    """Eliminate a chain whose transitions join only neighbouring levels of b states: n b² work."""

    name: ClassVar[str] = "levels"
    sweeps_right: ClassVar[bool] = True
    layout: ChunkLayout = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    order: Any = None

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        shape, axis, order = (chain.size,), 0, None
        if isinstance(chain, LevelChain):
            _, block, slots = chain.blocks.shape
        elif isinstance(chain, LatticeChain):
            (axis, block), slots = lattice_levels(chain), len(chain.moves)
            shape = chain.space.shape  # type: ignore[assignment]
        else:
            pattern = chain.sparse().pattern
            order, block = sparse_levels(pattern)
            slots = max(1, int(np.diff(pattern.indptr).max()))
        return cls(_layout(chain, shape, axis, block), slots, order)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        if isinstance(chain, LevelChain):
            return cls.plan(chain).cost()
        if isinstance(chain, LatticeChain):  # finding how far its jumps reach is left to the plan
            return cls(
                _layout(chain, (chain.size,), 0, chain.separator_size), len(chain.moves)
            ).cost()
        block = chain.separator_size / 2
        return Cost(chain.size * (6e-8 + 2e-8 * block + 1.5e-10 * block**2), 8 * chain.size * block)

    def cost(self) -> Cost:
        layout = self.layout
        block, states = layout.phases, float(layout.padded)
        if layout.chunks == 1:
            seconds = states * (3e-7 + 2e-8 * block + 1.5e-10 * block**2)
        else:
            seconds = states * (6e-8 + 2e-8 * block + 2e-9 * block**2)
        blocks, steps = min(layout.chunks, 2), self.span()
        if self._has_parallel_variant:
            steps = SHORT_CHUNK * math.ceil(math.log(steps, SHORT_CHUNK))
            blocks = 10 if prefers_parallel() else blocks  # it lays out all of its blocks at once
        memory = 8 * states * (blocks * block + 2 * self.slots + 16)
        return Cost(seconds, memory, steps * (block + 3))

    def span(self) -> int:
        return self.layout.length * self.layout.chunks

    def system(self, chain: AbstractChain) -> LevelSystem:
        parallel = self._has_parallel_variant and prefers_parallel(chain)
        return replace(self._arranged(chain), parallel=parallel)

    @property
    def _has_parallel_variant(self) -> bool:
        return self.layout.phases <= _PARALLEL_BLOCK and self.span() > _PARALLEL_LEVELS

    def _arranged(self, chain: AbstractChain) -> LevelSystem:
        if isinstance(chain, LevelChain):
            return self._run(_from_blocks, chain.blocks)
        if isinstance(chain, LatticeChain):
            ends = [move.offset or chain.destination(move) for move in chain.moves]
            return self._run(_from_moves, [move.rate for move in chain.moves], ends)
        sparse = chain.sparse()
        rows = sparse.pattern.indptr, sparse.pattern.indices, sparse.rates
        return self._run(_from_rows, *rows, self.order, self.slots)

    def permute(self, vector: Numbers) -> Numbers:
        return self._run(_permute, vector, self.order)

    def unpermute(self, vector: Numbers) -> Numbers:
        return self._run(_unpermute, vector, self.order)

    def _run(self, arrange: Callable[..., Any], *arrays: Any) -> Any:
        if is_traced(arrays) or self.layout.padded * self.slots > _HOST_ENTRIES:
            return _compiled(arrange, self.layout, arrays)
        return arrange(np, self.layout, *arrays)


@eqx.filter_jit
def _compiled(arrange: Callable[..., Any], layout: ChunkLayout, arrays: tuple[Any, ...]) -> Any:
    return arrange(jnp, layout, *arrays)


def _layout(chain: AbstractChain, shape: tuple[int, ...], axis: int, block: int) -> ChunkLayout:
    if block > WIDEST:
        raise Unsuitable(f"no order of the states was found with levels of {WIDEST:,} or fewer")
    length, chunks = _cut(-(-chain.size // block) + 1, block, rounded=not is_traced(chain))
    return ChunkLayout(shape, axis, length, block, chunks)


def _cut(levels: int, block: int, *, rounded: bool) -> tuple[int, int]:
    """The length and number of the chunks. Rounded sizes share their compiled code."""
    if rounded:
        # Padding is free while the whole solve takes a few milliseconds.
        free = min(_CHUNKED_LEVELS, max(1, 2**14 // block**2))
        small = levels * block**2 <= 2**18
        step = 2 ** max(0, (levels - 1).bit_length() - (0 if small else 3))
        levels = max(step * -(-levels // step), 2 ** (free - 1).bit_length())
    if block > _CHUNKED_BLOCK or levels <= _CHUNKED_LEVELS:
        return levels, 1
    # More chunks than this would not stay in a CPU's cache.
    chunks = 8 * (min(math.isqrt(levels), 2**16 // block**2) // 8) + 8
    return -(-levels // chunks), chunks


def _permute(xp: ModuleType, layout: ChunkLayout, vector: Any, order: Any) -> Any:
    vector = xp.asarray(vector) if order is None else xp.asarray(vector)[order]
    return layout.fold(xp, xp.moveaxis(vector.reshape(layout.shape), layout.axis, 0).reshape(-1))


def _unpermute(xp: ModuleType, layout: ChunkLayout, arranged: Any, order: Any) -> Any:
    flat = xp.moveaxis(xp.asarray(arranged), -1, 0).reshape(-1)[: layout.size]
    if order is not None:
        return flat[_inverse(xp, order)]
    others = list(layout.shape)
    box = flat.reshape(others.pop(layout.axis), *others)
    return xp.moveaxis(box, 0, layout.axis).reshape(-1)


def _inverse(xp: ModuleType, order: Any) -> Any:
    return placed(xp.arange(len(order), dtype=order.dtype), order, len(order))


def _from_blocks(xp: ModuleType, layout: ChunkLayout, blocks: Any) -> LevelSystem:
    rates = layout.fold(xp, xp.asarray(blocks).reshape(layout.size, -1))
    return LevelSystem(rates, None, layout.positions(xp) < layout.size)


def _from_rows(
    xp: ModuleType,
    layout: ChunkLayout,
    indptr: Any,
    indices: Any,
    rates: Any,
    order: Any,
    slots: int,
) -> LevelSystem:
    positions = layout.positions(xp)
    real = positions < layout.size
    states = positions if order is None else xp.take(order, positions, mode="clip")
    first, end = (xp.take(indptr, states + i, mode="clip")[:, :, None] for i in (0, 1))
    entries = first + xp.arange(slots, dtype=first.dtype)[:, None]
    if len(indices) == 0:
        return LevelSystem(xp.zeros(entries.shape), xp.zeros(entries.shape, np.int16), real)
    targets = xp.take(indices, entries, mode="clip")
    if order is not None:
        targets = xp.take(_inverse(xp, order), targets, mode="clip")
    used = (entries < end) & real[:, :, None]
    rates = xp.where(used, xp.take(xp.asarray(rates), entries, mode="clip"), 0.0)
    return LevelSystem(rates, _columns(xp, layout, targets, used), real)


def _from_moves(
    xp: ModuleType, layout: ChunkLayout, rates: list[Any], ends: list[Any]
) -> LevelSystem:
    """One slot for each move. Its `end` is a tuple of offsets, or of arrays of coordinates."""
    positions = layout.positions(xp)
    real = positions < layout.size
    shape = layout.shape
    strides = [
        math.prod(
            n for b, n in enumerate(shape) if b != layout.axis and (b > a or a == layout.axis)
        )
        for a in range(len(shape))
    ]
    here = [positions // stride % n for stride, n in zip(strides, shape, strict=True)]

    def read(values: Any) -> Any:
        values = xp.asarray(values)
        return values[tuple(h if n > 1 else 0 for h, n in zip(here, values.shape, strict=True))]

    slots = []
    for rate, end in zip(rates, ends, strict=True):
        target, used = 0, real
        for h, e, stride, n in zip(here, end, strides, shape, strict=True):
            there = h + e if isinstance(e, int) else read(e)
            target, used = target + there * stride, used & (there >= 0) & (there < n)
        used = used & (target != positions)
        slots.append((xp.where(used, read(rate), 0.0), xp.broadcast_to(target, real.shape), used))
    slotted, targets, used = (xp.stack(parts, 2) for parts in zip(*slots, strict=True))
    return LevelSystem(slotted, _columns(xp, layout, targets, used), real)


def _columns(xp: ModuleType, layout: ChunkLayout, targets: Any, used: Any) -> Any:
    below = layout.positions(xp)[:, :1, None] - layout.phases
    return xp.where(used, targets - below, 0).astype(np.int16)
