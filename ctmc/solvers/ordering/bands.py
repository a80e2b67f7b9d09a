"""Find an order of the states in which a chain is block-tridiagonal, with small blocks."""

import math

import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.pattern import Pattern
from ctmc.errors import Unsuitable

WIDEST = 2048
_NARROW = 8
_SAMPLE = 4096


def band_order(chain: AbstractChain, pattern: Pattern) -> Indices | None:
    """The states in an order with a small band, or `None` if the given order serves.

    A band may be wide on one side, as with batches. That side is put above the diagonal, where it
    lies along the rows.
    """
    if isinstance(chain, LatticeChain):
        axis, block = lattice_levels(chain)
        states = np.arange(chain.size).reshape(chain.space.shape) if axis else None
        order = None if states is None else np.moveaxis(states, axis, 0).reshape(-1)
    else:
        order, block = sparse_levels(pattern)
    lower, upper = pattern.bandwidths
    is_lopsided = max(lower, upper) > 4 * min(lower, upper)
    # Storing an entry takes as long as 25 products.
    if is_lopsided and (lower + 25) * (upper + 25) <= (min(block, WIDEST) + 25) ** 2:
        return np.arange(chain.size)[::-1] if lower > upper else None
    if block > WIDEST:
        raise Unsuitable(f"no order of the states was found with levels of {WIDEST:,} or fewer")
    return order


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
    size = pattern.size
    # A state's neighbours lie in three levels.
    least = math.ceil((1 + int(np.diff(pattern.indptr).max())) / 3)
    if least > WIDEST:
        raise Unsuitable(f"one state has {3 * least - 3:,} neighbours or more")
    given = _block_size(pattern)
    if given <= max(min(2 * least + 1, _NARROW), 3 * least) or size <= _NARROW:
        return None, given
    # A search along the arrows costs little, and rules out chains of far too large a bandwidth.
    widest = pattern.outward.widths().max()
    if _NARROW < given <= widest // 2 + 1 or widest > 4 * WIDEST:
        return None, given
    both = pattern.undirected()
    order = both.search(both.outward.order[-1]).order
    found = _block_size(pattern.renumbered(order))
    return (order, found) if found < given else (None, given)


def _block_size(pattern: Pattern) -> int:
    """The least size, or nearly, for which transitions join only neighbouring blocks."""
    bandwidth = pattern.bandwidth
    if bandwidth > 2 * WIDEST:
        return bandwidth
    sample = np.random.default_rng(0).integers(pattern.size, size=min(pattern.size, _SAMPLE))

    def fits(block: int, states: Indices) -> bool:
        lowest, highest = pattern.extremes(states)
        level = states // block
        return bool((highest // block - level).max() <= 1 and (level - lowest // block).max() <= 1)

    likely = (block for block in range(bandwidth // 2 + 1, bandwidth) if fits(block, sample))
    block = next(likely, bandwidth)
    return block if block == bandwidth or fits(block, np.arange(pattern.size)) else bandwidth
