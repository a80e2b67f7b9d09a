"""Substitution through the components of a block-triangular system, each eliminated as a band.

Components are numbered so that no transition leads to a later one. Vectors are in their order.
The `graph` is the chain's compressed rows, the states in that order, and the position of each.
The `blocks` are each component's first position, its bandwidths, and where its band begins. A
component with an empty band is solved by the caller.
"""

from typing import Any

from numba import uintp

from ctmc.solvers.cpu.kernels import bands, kernel


@kernel
def measure(graph: Any, first: Any, lower: Any, upper: Any) -> bool:
    """Find the bandwidths, which come zeroed. Return whether the order is as it must be."""
    indptr, indices, order, position = graph
    for component in range(len(lower)):
        begin, end = first[component], first[component + 1]
        for row in range(begin, end):
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = position[uintp(indices[uintp(entry)])]
                if column >= end:
                    return False
                if column >= begin:
                    lower[component] = max(lower[component], row - column)
                    upper[component] = max(upper[component], column - row)
    return True


@kernel
def factor(graph: Any, blocks: Any, rates: Any, killing: Any, band: Any) -> None:
    """Add the rates out of each component to `killing`, and eliminate within the zeroed band."""
    indptr, indices, order, position = graph
    first, lowers, uppers, offsets = blocks
    for component in range(len(lowers)):
        begin, end, offset = first[component], first[component + 1], offsets[component]
        lower, upper, is_band = (
            lowers[component],
            uppers[component],
            offsets[component + 1] > offset,
        )
        for row in range(begin, end):
            shift = offset + (row - begin) * (lower + upper) + lower - begin
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = position[uintp(indices[uintp(entry)])]
                if column < begin:
                    killing[row] += rates[uintp(entry)]
                elif is_band:
                    band[uintp(shift + column)] = rates[uintp(entry)]
        if is_band:
            bands.eliminate(killing[begin:end], band[offset:], lower, upper)


@kernel
def solve_right(span: Any, graph: Any, blocks: Any, rates: Any, band: Any, x: Any) -> None:
    """Take a span of components in turn: add what earlier ones give to b, and solve for x."""
    indptr, indices, order, position = graph
    first, lowers, uppers, offsets = blocks
    for component in range(span[0], span[1]):
        begin, end, offset = first[component], first[component + 1], offsets[component]
        for row in range(begin, end):
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = position[uintp(indices[uintp(entry)])]
                if column < begin:
                    x[row] += rates[uintp(entry)] * x[uintp(column)]
        if offsets[component + 1] > offset:
            bands.solve_right(band[offset:], lowers[component], uppers[component], x[begin:end])


@kernel
def solve_left(span: Any, graph: Any, blocks: Any, rates: Any, band: Any, x: Any) -> None:
    """Take a span of components, last first: solve for x, and add its outflow to earlier b."""
    indptr, indices, order, position = graph
    first, lowers, uppers, offsets = blocks
    for component in range(span[1] - 1, span[0] - 1, -1):
        begin, end, offset = first[component], first[component + 1], offsets[component]
        if offsets[component + 1] > offset:
            bands.solve_left(band[offset:], lowers[component], uppers[component], x[begin:end])
        for row in range(begin, end):
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                column = position[uintp(indices[uintp(entry)])]
                if column < begin:
                    x[uintp(column)] += rates[uintp(entry)] * x[row]
