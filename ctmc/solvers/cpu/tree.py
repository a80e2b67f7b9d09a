"""Turn a nested dissection into a tree of fronts, with their memory and their threads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.pattern import Pattern
from ctmc.solvers.cpu.threads import thread_count
from ctmc.solvers.ordering.separators import Dissected

# Starting threads takes a fraction of a millisecond, which less work than this would notice.
_THREADED_SECONDS = 0.01

_Span = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Tree:
    """Fronts in the order of elimination, so that a subtree is a span of them.

    `kernels.symbolic` explains the arrays. The spans of one of the `rounds` can be eliminated side
    by side. The `large` fronts come last, and leave the threads to BLAS.
    """

    order: Indices
    position: Indices
    listed: Indices
    structure: tuple[Indices, ...]
    left_sizes: Indices
    right_sizes: Indices
    block_places: Indices
    stack: int
    widest: int
    span: int
    seconds: float
    threads: int
    rounds: list[list[_Span]]
    large: list[_Span]

    @property
    def count(self) -> int:
        return len(self.left_sizes)

    @property
    def left_entries(self) -> int:
        return int(self.left_sizes.sum())

    @property
    def entries(self) -> int:
        """The numbers that a stationary solve holds at once."""
        passing = self.stack + self.threads * int(self.right_sizes.max())
        return self.left_entries + passing + 12 * len(self.order)

    def arrays(self, keep: bool) -> tuple[Any, ...]:
        """The tree as the kernels take it. Unless they are kept, right blocks share one place."""
        lefts, rights = (np.cumsum(sizes) - sizes for sizes in (self.left_sizes, self.right_sizes))
        return *self.structure, lefts, rights * keep, self.block_places


def build_tree(pattern: Pattern, dissected: Dissected) -> Tree:
    """Analyse the pattern. No number of the factors is computed or allocated."""
    from ctmc.solvers.cpu.kernels import symbolic

    size = pattern.size
    order, first, lowest = _fronts(dissected)
    count, pivots = len(lowest), np.diff(first)
    position = np.empty(size, np.int32)
    position[order] = np.arange(size, dtype=np.int32)
    front_of = np.repeat(np.arange(count, dtype=np.int32), pivots)
    starts, listed = np.zeros(count + 2, np.int64), np.empty((len(pattern.indices), 3), np.int32)
    symbolic.sort_transitions(pattern.indptr, pattern.indices, position, front_of, starts, listed)

    room, offsets = 16 * size + 16, np.zeros(count + 1, np.int64)
    while True:  # memory that is never written to costs nothing
        boundary, parent_row = np.empty(room, np.int32), np.empty(room, np.int32)
        local = np.full(size + 2, -1, np.int32)
        if symbolic.find_boundaries(
            first, lowest, starts, listed, local, offsets, boundary, parent_row
        ):
            break
        room *= 4

    sides = np.diff(offsets)
    seconds = _seconds(pivots.astype(float), sides.astype(float))
    threads = thread_count() if seconds.sum() > _THREADED_SECONDS else 1
    rounds, large, apart = _schedule(lowest, seconds, threads)
    needs, places = np.empty(count, np.int64), np.zeros(count, np.int64)
    symbolic.stack_blocks(lowest, sides**2, apart, needs, places)
    return Tree(
        order=order,
        position=position,
        listed=listed,
        structure=(first, lowest, starts, offsets, boundary, parent_row),
        left_sizes=pivots * (pivots + sides),
        right_sizes=pivots * sides,
        block_places=places,
        stack=int(needs[-1]),
        widest=int((pivots + sides).max()),
        span=min(size, 4 * int(pivots.max()) * (dissected.height + 1)),
        seconds=float(seconds.sum()) / threads**0.8,
        threads=threads,
        rounds=rounds,
        large=large,
    )


def _fronts(dissected: Dissected) -> tuple[Indices, Indices, Indices]:
    """The states in order, the first position of each front, and its first descendant."""
    height, depth, cell = dissected
    above = (height - depth).astype(np.int64)
    # A node comes after the last cell below it, and after any lower node that ends there too.
    keys = (cell | (1 << above) - 1) << 6 | above
    order = np.argsort(keys)
    keys = keys[order]
    first = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    last_cell, levels = keys[first] >> 6, keys[first] & 63
    lowest = np.searchsorted(last_cell, last_cell >> levels << levels)
    lowest[-1] = 0  # parts that nothing joins hang from the last front
    return order, np.append(first, len(order)), lowest


def _seconds(pivots: Any, sides: Any) -> Any:
    """About how long one core takes over each front: products, then copying, then calls."""
    products = pivots * (pivots**2 / 3 + pivots * sides + sides**2)
    return 3e-11 * products + 2.5e-9 * (pivots + sides) ** 2 + 1e-6


def _schedule(
    lowest: Indices, seconds: Any, threads: int
) -> tuple[list[list[_Span]], list[_Span], Any]:
    """Split the costliest subtree at its root until there are enough to balance the threads."""
    before = np.append(0, np.cumsum(seconds))
    apart = np.zeros(len(lowest), bool)

    def work(root: int) -> float:
        return float(before[root + 1] - before[lowest[root]])

    roots, level = [len(lowest) - 1], {len(lowest) - 1: 0}
    while threads > 1 and roots and work(max(roots, key=work)) > before[-1] / (3 * threads):
        roots.remove(root := max(roots, key=work))
        apart[root], child = True, root - 1
        while child >= lowest[root]:
            roots.append(child)
            level[child], child = level[root] + 1, int(lowest[child]) - 1
    rounds = [[(int(lowest[root]), root + 1) for root in sorted(roots, key=work, reverse=True)]]
    large: list[_Span] = []
    for height in range(max(level.values()), -1, -1):
        spans = [(root, root + 1) for root in level if apart[root] and level[root] == height]
        if large or (
            len(spans) < threads and any(seconds[s] > _THREADED_SECONDS for s, _ in spans)
        ):
            large += spans
        else:
            rounds.append(spans)
    return rounds, large, apart
