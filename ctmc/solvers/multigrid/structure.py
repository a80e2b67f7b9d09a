"""Recognise a chain as steps on a box, and plan which axes each level merges."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.lattice_chain import LatticeChain, Move
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.errors import Unsuitable
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import is_traced, namespace
from ctmc.solvers.multigrid.grids import GridHierarchy, Offset, Stencil, halved

# Each step is a term of every kernel, so more than this would take minutes to compile.
_MOST_STEPS = 48
# The most cells that a box may have for each state in it. A simplex of four variables has 24.
_MOST_CELLS = 32
# A grid this small is eliminated, and one below the second size is visited only once. Larger
# sizes saved no cycles; these keep a cycle on 240³ cells below 5,000 launches on a GPU.
_COARSEST, _VISITED_ONCE = 32, 256
# An axis is merged if its rates are at least this share of the fastest: just under the half that
# one merge leaves, so that axes of equal speed stay together.
_STRONG = 0.4


class Box(NamedTuple):
    """A chain's rates on a box. If not all cells are states, `cells` has their flat positions."""

    shape: tuple[int, ...]
    rates: Stencil
    cells: Indices | None = None

    def lay_out(self, flat: Any) -> Any:
        """A value for each state as an array on the box, with 0 in the other cells."""
        if self.cells is None:
            return flat.reshape(self.shape)
        return placed(flat.astype(float), self.cells, math.prod(self.shape)).reshape(self.shape)

    def flatten(self, values: Any) -> Any:
        """Undo `lay_out`."""
        return values.reshape(-1) if self.cells is None else values.reshape(-1)[self.cells]


def as_box(chain: AbstractChain) -> Box:
    """The chain as steps on a box, or `Unsuitable`."""
    if isinstance(chain, LatticeChain):
        box = _from_moves(chain)
    elif isinstance(chain, Chain) and chain.space.variables:
        box = _from_transitions(chain)
    else:
        raise Unsuitable("it needs a lattice of steps")
    if not box.rates:
        raise Unsuitable("it has no transitions")
    return box


def require_exits(box: Box, space: StateSpace) -> None:
    """Decline a chain with an absorbing state. Under a trace, the solve fails instead."""
    if is_traced(box.rates):
        return
    leaves = reduce(np.logical_or, (rate > 0 for rate in box.rates.values()))
    stuck = box.flatten(np.broadcast_to(~leaves, box.shape))
    if stuck.any():
        raise Unsuitable(f"the state {space.name(int(stuck.argmax()))} has no way out")


def plan_grid(box: Box) -> GridHierarchy:
    """Merge the axes with the fastest rates first, until the box can be solved directly.

    Smoothing evens out the error only along the fast axes, so only there may cells be merged.
    Merging halves the rates along an axis, which lets the slower axes join in.
    """
    shape, speeds = box.shape, _speeds(box)
    merges, visits, repeated_at = [], [], math.prod(shape)
    while math.prod(shape) > _COARSEST:
        open_axes = [axis for axis, length in enumerate(shape) if length > 1]
        axes = tuple(a for a in open_axes if speeds[a] >= _STRONG * speeds[open_axes].max())
        speeds[list(axes)] /= 2
        shape = halved(shape, axes)
        # A second visit must cost less than the level above did, or the work is no longer linear.
        twice = _VISITED_ONCE < math.prod(shape) <= repeated_at / 3
        repeated_at = math.prod(shape) if twice else repeated_at
        merges.append(axes)
        visits.append(1 + twice)
    return GridHierarchy(box.shape, tuple(merges), tuple(visits))


def _speeds(box: Box) -> Any:
    """The mean rate of the steps along each axis. A trace hides them, and they count as equal."""
    if is_traced(box.rates) or not box.rates:
        return np.ones(len(box.shape))
    return sum(np.mean(rate) * (np.array(offset) != 0) for offset, rate in box.rates.items())


def require_short_jumps(chain: LatticeChain) -> None:
    """Decline a jump that sets a long variable whatever its value, before it is laid out."""
    for move in chain.moves:
        for axis, end in enumerate(move.target.coordinates if move.target else ()):
            _require_few(chain.space.shape[axis] - 1 if end.shape[axis] == 1 else 0)


def _from_moves(chain: LatticeChain) -> Box:
    require_short_jumps(chain)
    rates: Stencil = {}
    xp = namespace(chain.moves)
    for move in chain.moves:
        for offset, where in _steps(chain, move):
            if any(offset) and where.any():
                rates[offset] = rates.get(offset, 0.0) + xp.where(where, move.rate, 0.0)
    _require_few(len(rates))
    return Box(chain.space.shape, rates)


def _steps(chain: LatticeChain, move: Move) -> list[tuple[Offset, Any]]:
    """The steps that a move makes, each with a mask of where. A short jump is a few steps."""
    inside = chain.inside(move)
    if move.offset is not None:
        return [(move.offset, inside)]
    ends = zip(chain.destination(move), chain.space.variables.values(), strict=True)
    changes = [end - here for end, here in ends]
    changes = [change if change.any() else np.zeros((), int) for change in changes]
    offsets, kind = _distinct(changes)
    return [(offset, inside & (kind == k)) for k, offset in enumerate(offsets)]


def _from_transitions(chain: Chain) -> Box:
    space = chain.space
    if any(column.dtype.kind not in "biu" for column in space.variables.values()):
        raise Unsuitable("its variables are not all whole numbers")
    columns = [space.flatten(column).astype(np.int64) for column in space.variables.values()]
    columns = [column - column.min() for column in columns]
    shape = tuple(int(column.max()) + 1 for column in columns)
    if math.prod(shape) > _MOST_CELLS * chain.size:
        raise Unsuitable("its states fill too little of the box around them")
    cells: Any = np.ravel_multi_index(columns, shape)
    if np.bincount(cells).max() > 1:
        raise Unsuitable("its variables do not tell its states apart")
    sources, targets, values = chain.transitions()
    offsets, kind = _distinct([column[targets] - column[sources] for column in columns])
    rates = {}
    for k, offset in enumerate(offsets):
        moves = np.flatnonzero(kind == k)
        rates[offset] = Box(shape, {}, cells[sources[moves]]).lay_out(values[moves])
    return Box(shape, rates, cells)


def _distinct(changes: list[Any]) -> tuple[list[Offset], Any]:
    """The different offsets among some changes of each variable, and the number of each one's."""
    lowest = [int(change.min(initial=0)) for change in changes]
    spans = [int(c.max(initial=0)) - low + 1 for c, low in zip(changes, lowest, strict=True)]
    codes = np.ravel_multi_index([c - low for c, low in zip(changes, lowest, strict=True)], spans)
    found, kind = np.unique(codes, return_inverse=True)
    _require_few(len(found))
    offsets = np.stack(np.unravel_index(found, spans), 1) + lowest
    return [tuple(offset) for offset in offsets.tolist()], kind.reshape(np.shape(codes))


def _require_few(steps: int) -> None:
    if steps > _MOST_STEPS:
        raise Unsuitable(
            f"its moves make {steps:,} different steps, as long jumps do, and it takes at most "
            f"{_MOST_STEPS}"
        )
