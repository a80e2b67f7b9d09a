"""Find an order of the states in which a chain is block-tridiagonal, with small blocks."""

import math
from typing import Any

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.sparse import Pattern
from ctmc.errors import Unsuitable
from ctmc.solvers.elimination import graph

WIDEST = 2048
_NARROW = 8
_SAMPLE = 4096


def lattice_levels(chain: LatticeChain) -> tuple[int, int]:
    """The axis to count levels along, and the number of states in a level."""
    options = []
    for axis, length in enumerate(chain.space.shape):
        here = list(chain.space.variables.values())[axis]
        reach = 1
        for move in chain.moves:
            if move.offset is not None:
                reach = max(reach, min(abs(move.offset[axis]), length - 1))
                continue
            there = chain.destination(move)[axis]
            steps = np.where((there >= 0) & (there < length), abs(there - here), 0)
            reach = max(reach, int(steps.max()))
        options.append((reach * (chain.size // length), axis))
    block, axis = min(options)
    return axis, block


def sparse_levels(pattern: Pattern) -> tuple[Indices | None, int]:
    """The states in order, or `None` if the given order serves, and the size of a level."""
    size = len(pattern.indptr) - 1
    # A state's neighbours lie in three levels.
    least = math.ceil((1 + int(np.diff(pattern.indptr).max())) / 3)
    if least > WIDEST:
        raise Unsuitable(f"one state has {3 * least - 3:,} neighbours or more")
    given = _block_size(pattern.sources, pattern.indices)
    if given <= max(min(2 * least + 1, _NARROW), 3 * least) or size <= _NARROW:
        return None, given
    # A search along the arrows costs little, and shows the chains that are far too wide.
    reached, widths = graph.search(graph.directed(pattern), 0)
    if given <= widths.max() // 2 + 1 and given > _NARROW:
        return None, given
    if widths.max() > 4 * WIDEST:
        return None, given
    both = graph.undirected(pattern)
    if len(reached) < size:
        both = graph.connected(both)
    order = graph.search(both, graph.search(both, 0)[0][-1])[0]
    position = np.empty_like(order)
    position[order] = np.arange(size, dtype=order.dtype)
    found = _block_size(position[pattern.sources], position[pattern.indices])
    return (order, found) if found < given else (None, given)


def _block_size(sources: Indices, targets: Indices) -> int:
    """The least size, or nearly, for which transitions join only neighbouring blocks."""
    steps = targets - sources
    bandwidth = int(max(steps.max(initial=1), -steps.min(initial=0)))
    if bandwidth > 2 * WIDEST:
        return bandwidth

    def fits(block: int, which: Any) -> bool:
        apart = targets[which] // block - sources[which] // block
        return bool(apart.max(initial=0) <= 1 and apart.min(initial=0) >= -1)

    sample = np.random.default_rng(0).integers(max(len(steps), 1), size=min(len(steps), _SAMPLE))
    likely = (block for block in range(bandwidth // 2 + 1, bandwidth) if fits(block, sample))
    block = next(likely, bandwidth)
    return block if block == bandwidth or fits(block, slice(None)) else bandwidth
