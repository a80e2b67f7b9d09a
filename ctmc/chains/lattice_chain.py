"""A chain on a finite box of integers, held as its rules evaluated: no matrix is stored."""

import operator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.pattern import Pattern
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace


@dataclass(frozen=True, eq=False)
class Target:
    """The target of a jump: an array for each axis, broadcast over its source states."""

    coordinates: tuple[Indices, ...]


class Move(eqx.Module):
    """One rule on the box: a step by a fixed `offset`, or else a jump to a `target`.

    `rate` has one dimension for each axis, of length 1 where it does not vary. A move that would
    leave the box does not happen, whatever its rate there.
    """

    rate: Numbers
    offset: tuple[int, ...] | None = eqx.field(static=True, default=None)
    target: Target | None = eqx.field(static=True, default=None)


class LatticeChain(AbstractChain):
    """The chain that a `Lattice` has at one truncation. States are in row-major order."""

    moves: tuple[Move, ...]
    space: StateSpace = eqx.field(static=True)
    discrete: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        box = ", ".join(map("{} < {}".format, self.space.variables, self.space.shape))
        return f"LatticeChain({box}; {self.size:,} states, {len(self.moves)} rules)"

    def destination(self, move: Move) -> tuple[Indices, ...]:
        """The coordinates that a move leads to, which may lie outside the box."""
        if move.target is not None:
            return move.target.coordinates
        assert move.offset is not None
        return tuple(map(np.add, self.space.variables.values(), move.offset))

    def inside(self, move: Move) -> Any:
        """Where the move stays in the box, as a mask that broadcasts."""
        fits = (
            (coordinate >= 0) & (coordinate < length)
            for coordinate, length in zip(self.destination(move), self.space.shape, strict=True)
        )
        return reduce(operator.and_, (mask for mask in fits if not mask.all()), np.True_)

    def redirected(self, state: Any) -> "LatticeChain":
        """The chain in which moves across the truncation's edge go to `state` instead."""
        shape = self.space.shape
        place = np.unravel_index(self.space.index(state), shape)
        target = Target(tuple(np.full((1,) * len(shape), coordinate) for coordinate in place))
        added = [
            Move(namespace(move).where(beyond, move.rate, 0.0), target=target)
            for move in self.moves
            if (beyond := self.crosses(move)).any()
        ]
        return replace(self, moves=(*self.moves, *added))

    def crosses(self, move: Move) -> Any:
        """Where only the truncation keeps the move from happening, as a mask that broadcasts."""
        shape, truncated, ends = self.space.shape, self.space.truncated, self.destination(move)
        beyond: Any = reduce(operator.or_, (ends[a] >= shape[a] for a in truncated), np.False_)
        for axis, end in enumerate(ends if beyond.any() else ()):
            beyond = beyond & (end >= 0) & ((axis in truncated) | (end < shape[axis]))
        return beyond

    @property
    def crossing(self) -> Numbers:
        """For each state, the rate of the moves that the truncation blocks or redirects."""
        xp = namespace(self)
        total = sum(xp.where(self.crosses(move), move.rate, 0.0) for move in self.moves)
        return xp.broadcast_to(total, self.space.shape).reshape(-1)

    def jump_chain(self) -> Chain:
        """As `Chain.jump_chain`."""
        return self.sparse().jump_chain()

    def uniformised(self, rate: Scalar | None = None) -> Chain:
        """As `Chain.uniformised`."""
        return self.sparse().uniformised(rate)

    @property
    def transition_count(self) -> int:
        return self.size * len(self.moves)

    @property
    def separator_size(self) -> int:
        return self.size // max(self.space.shape)

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        shape = self.space.shape
        require_memory(56.0 * self.size * len(self.moves), f"A matrix of {self.size:,} states")
        strides = np.cumprod((1, *shape[:0:-1]))[::-1]
        xp = namespace(self.moves)
        sources, targets, rates = [], [], []
        for move in self.moves:
            happens = self.inside(move) & (True if is_traced(move) else move.rate != 0)
            source = np.flatnonzero(np.broadcast_to(happens, shape))
            if move.offset is not None:
                target = source + strides @ move.offset
            else:
                cell = sum(map(np.multiply, self.destination(move), strides))
                target = np.broadcast_to(cell, shape).reshape(-1)[source]
                source, target = source[source != target], target[source != target]
            sources.append(source)
            targets.append(target)
            rates.append(xp.broadcast_to(move.rate, shape).reshape(-1)[source])
        return np.concatenate(sources), np.concatenate(targets), xp.concatenate(rates)

    def sparse(self) -> Chain:
        """The same chain as a sparse matrix. Concrete rates are laid out by rows, not sorted."""
        if is_traced(self):
            return assemble(self.space, *self.transitions(), self.discrete)
        shape = self.space.shape
        needed = 24.0 * self.size * len(self.moves)
        require_memory(needed, f"A matrix of {self.size:,} states")
        index = np.int32 if needed < 24 * 2**31 else np.int64
        strides = np.cumprod((1, *shape[:0:-1]))[::-1]
        states = np.arange(self.size, dtype=index).reshape(shape)
        moves = sorted(self.moves, key=lambda move: strides @ (move.offset or 0 * strides))
        targets, rates = np.empty((*shape, len(moves)), index), np.zeros((*shape, len(moves)))
        for slot, move in enumerate(moves):
            rate = np.asarray(move.rate)
            if move.offset is not None:
                inside = tuple(
                    slice(max(-step, 0), max(length - step, 0))
                    for step, length in zip(move.offset, shape, strict=True)
                )
                np.add(states, (strides @ move.offset).astype(index), out=targets[..., slot])
                rates[..., slot][inside] = np.broadcast_to(rate, shape)[inside]
            else:
                cell = sum(map(np.multiply, self.destination(move), strides))
                targets[..., slot] = cell
                np.copyto(rates[..., slot], rate, where=self.inside(move) & (cell != states))
        return from_table(self.space, targets, rates, self.discrete)

    def flow(self, x: Numbers) -> Array:
        return _flow(*self._arrays(), jnp.reshape(x, self.space.shape)).reshape(-1)

    def outflow(self) -> Array:
        return _outflow(*self._arrays(), self.space.shape).reshape(-1)

    def has_valid_rates(self) -> Array:
        def used(move: Move) -> Any:
            """Where an entry of the rate is used, without an array as large as the box."""
            inside = self.inside(move)
            constant = tuple(axis for axis in range(inside.ndim) if move.rate.shape[axis] == 1)
            return inside.any(constant, keepdims=True)

        valid = [((move.rate >= 0) | ~used(move)).all() for move in self.moves]
        return jnp.array(valid).all()

    def _arrays(self) -> tuple[list[Any], list[Any]]:
        ends = [move.offset or self.destination(move) for move in self.moves]
        return [move.rate for move in self.moves], ends


def from_table(space: StateSpace, targets: Indices, rates: Any, discrete: bool) -> Chain:
    """The chain of a table [state, move], which it uses up. A move at rate 0 may lead anywhere."""
    from scipy.sparse import csr_array

    size = space.size
    indptr = np.arange(0, targets.size + 1, targets.shape[-1], dtype=targets.dtype)
    rows = csr_array((rates.reshape(-1), targets.reshape(-1), indptr), (size, size))
    rows.eliminate_zeros()
    rows.sum_duplicates()
    return Chain(Pattern(rows.indptr, rows.indices), rows.data, space, discrete)


def with_edge(chain: AbstractChain, edge: Any) -> AbstractChain:
    """Apply an edge rule: `"block"`, or the state that moves across the edge are redirected to."""
    if edge is None or (isinstance(edge, str) and edge == "block"):
        return chain
    if not isinstance(chain, LatticeChain):
        raise InputError("Only a chain on a lattice can redirect moves at its edge.")
    return chain.redirected(edge)


def _happens(rate: Array, end: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[Array, list[Any]]:
    """A move's rate where it leads to another state of the box, and where it leads."""
    here = jnp.indices(shape, sparse=True)
    there = [h + e if isinstance(e, int) else e for h, e in zip(here, end, strict=True)]
    inside = reduce(
        jnp.logical_and, ((t >= 0) & (t < n) for t, n in zip(there, shape, strict=True))
    )
    moves = reduce(jnp.logical_or, map(jnp.not_equal, here, there))
    return jnp.where(inside & moves, rate, 0), there


@eqx.filter_jit
def _outflow(rates: list[Array], ends: list[Any], shape: tuple[int, ...]) -> Array:
    leaving = (_happens(rate, end, shape)[0] for rate, end in zip(rates, ends, strict=True))
    return sum(leaving, jnp.zeros(shape))


@eqx.filter_jit
def _flow(rates: list[Array], ends: list[Any], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for rate, end in zip(rates, ends, strict=True):
        happening, there = _happens(rate, end, x.shape)
        moved = x * happening
        if isinstance(end[0], int):
            total += jnp.roll(moved, end, range(x.ndim)) - moved  # what wraps around is 0
        else:
            target_shape = np.broadcast_shapes(*(t.shape for t in there))
            summed = moved.sum([a for a, n in enumerate(target_shape) if n == 1], keepdims=True)
            total = (total - moved).at[tuple(there)].add(summed, mode="clip")
    return total
