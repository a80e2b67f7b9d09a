"""Breadth-first searches of a pattern, on the host, for the orders of elimination."""

from typing import Any

import numpy as np

from ctmc.chains.abstract import Indices
from ctmc.chains.sparse import Pattern


def directed(pattern: Pattern) -> Any:
    """The pattern as a SciPy graph."""
    return graph_of(pattern.indptr, pattern.indices)


def undirected(pattern: Pattern) -> Any:
    """The pattern with every transition also reversed."""
    from scipy.sparse import csr_array

    size = len(pattern.indptr) - 1
    edges = np.ones(len(pattern.indices), bool), pattern.indices, pattern.indptr
    forward = csr_array(edges, (size, size))
    both = forward + forward.T
    return graph_of(both.indptr, both.indices)


def graph_of(indptr: Indices, indices: Indices) -> Any:
    from scipy.sparse import csr_array

    # Searches want float64 weights, but never read them.
    weights = np.broadcast_to(1.0, len(indices))
    return csr_array((weights, indices, indptr), (len(indptr) - 1,) * 2)


def search(graph: Any, start: int) -> tuple[Indices, Indices]:
    """The states reached from `start`, nearest first, and how many are at each distance."""
    from scipy.sparse.csgraph import breadth_first_order

    order, parents = breadth_first_order(graph, start)
    children = np.bincount(parents[order[1:]], minlength=graph.shape[0])[order]
    # The states up to one distance further are the start and the children of those so far.
    reach = (1 + np.cumsum(children)).item
    ends = [0, end := 1]
    while end < len(order):
        ends.append(end := reach(end - 1))
    return order, np.diff(ends)


def connected(graph: Any) -> Any:
    """An undirected graph with its components strung together."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(graph, connection="strong")
    if count == 1:
        return graph
    ends = np.empty(count, graph.indices.dtype)
    ends[component] = np.arange(graph.shape[0])
    links = csr_array((np.ones(count - 1), (ends[:-1], ends[1:])), graph.shape)
    return graph + links + links.T
