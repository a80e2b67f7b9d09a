"""A chain's sparsity pattern, and the searches of that graph which solvers share."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from ctmc.chains.abstract import Indices


class Search(NamedTuple):
    """The states that a breadth-first search reached, nearest first, and the parent of each."""

    order: Indices
    parents: Indices

    def widths(self) -> Indices:
        """How many states there are at each distance."""
        order, parents = self
        children = np.bincount(parents[order[1:]], minlength=len(parents))[order]
        # The states up to one distance further are the start and the children of those so far.
        reach = (1 + np.cumsum(children)).item
        ends = [0, end := 1]
        while end < len(order):
            ends.append(end := reach(end - 1))
        return np.diff(ends)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Compressed rows by source, sorted, with no diagonal or repeat. It lives on the host.

    It is static under `jit` and compared by identity, so compiled kernels should take the arrays
    derived from it, not the chain.
    """

    indptr: Indices
    indices: Indices

    def __repr__(self) -> str:
        return f"Pattern(states={self.size}, transitions={len(self.indices)})"

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @cached_property
    def sources(self) -> Indices:
        return np.repeat(np.arange(self.size, dtype=self.indices.dtype), np.diff(self.indptr))

    @cached_property
    def bandwidths(self) -> tuple[int, int]:
        """How far below and how far above its source a target can lie, and at least 1."""
        lower, upper = (int(strides.max(initial=1)) for strides in self._strides)
        return lower, upper

    @property
    def bandwidth(self) -> int:
        """The largest difference between the numbers of two joined states, and at least 1."""
        return max(self.bandwidths)

    @cached_property
    def _strides(self) -> tuple[Indices, Indices]:
        """How far below each state its lowest target lies, and how far above its highest."""
        states = np.arange(self.size, dtype=self.indices.dtype)
        lowest, highest = self.extremes(states)
        return states - lowest, highest - states

    @cached_property
    def separator_size(self) -> int:
        """About how many states a separator has: the bandwidth, or a search's largest level set."""
        if self.bandwidth <= math.isqrt(self.size):
            return self.bandwidth
        # State 0 may lie in the middle, but the state furthest from it lies at an end.
        searches = self.outward, self.search(self.outward.order[-1])
        return min(self.bandwidth, *(int(search.widths().max()) for search in searches))

    @cached_property
    def outward(self) -> Search:
        """The search from state 0."""
        return self.search(0)

    @cached_property
    def leads_to_first(self) -> bool:
        """Whether state 0 can be reached from all, as it can if each leads to an earlier one."""
        down, _ = self._strides
        return bool((down[1:] > 0).all()) or len(self.reversed.outward.order) == self.size

    @cached_property
    def reversed(self) -> "Pattern":
        """The transposed pattern."""
        columns = self.matrix(np.ones(len(self.indices), bool)).tocsc()
        return Pattern(columns.indptr, columns.indices)

    def forget(self) -> None:
        """Free the arrays that were kept for later searches."""
        for name in "sources", "_strides", "outward", "reversed":
            vars(self).pop(name, None)

    def extremes(self, states: Indices) -> tuple[Indices, Indices]:
        """The lowest and the highest target of each of these states; itself, if it has none."""
        first, end = self.indptr[:-1].take(states), self.indptr[1:].take(states)
        if len(self.indices) == 0:
            return states, states
        lowest, highest = (self.indices.take(at, mode="clip") for at in (first, end - 1))
        return np.where(end > first, lowest, states), np.where(end > first, highest, states)

    def renumbered(self, order: Indices) -> "Pattern":
        """The same transitions, with the states numbered in this order."""
        rows = self.matrix(np.ones(len(self.indices), bool))[order][:, order].sorted_indices()
        return Pattern(rows.indptr, rows.indices)

    def undirected(self) -> "Pattern":
        """Every transition in both directions, with links added to join the components."""
        edges = np.ones(len(self.indices), bool)
        both = self.matrix(edges) + self.reversed.matrix(edges)
        if len(self.outward.order) < self.size:
            count, component = scipy.sparse.csgraph.connected_components(both, connection="strong")
            ends = np.empty(count, both.indices.dtype)
            ends[component] = np.arange(self.size)
            links = scipy.sparse.csr_array(
                (np.ones(count - 1, bool), (ends[:-1], ends[1:])), both.shape
            )
            both = both + links + links.T
        return Pattern(both.indptr, both.indices)

    def search(self, start: int) -> Search:
        """A breadth-first search along the transitions."""
        return Search(*scipy.sparse.csgraph.breadth_first_order(self.matrix(), start))

    def reachable(self, starts: Any, avoiding: Any = None) -> Any:
        """The states that some of the `starts` lead to, never entering one `avoiding`, as masks."""
        first, indices = np.flatnonzero(starts).astype(self.indices.dtype), self.indices
        if avoiding is not None:
            indices = np.where(avoiding[indices], self.sources, indices)
        if len(first) == 1:
            order = Pattern(self.indptr, indices).search(first[0]).order
        else:  # one more state leads to them all
            indptr = np.append(self.indptr, self.indptr[-1:] + len(first))
            order = Pattern(indptr, np.append(indices, first)).search(self.size).order[1:]
        return np.bincount(order, minlength=self.size) > 0

    def matrix(self, values: Any = None) -> Any:
        """A SciPy matrix with these values. By default they are ones that take no memory."""
        values = np.broadcast_to(1.0, len(self.indices)) if values is None else values
        return scipy.sparse.csr_array((values, self.indices, self.indptr), (self.size, self.size))
