"""Find the boundary of each front, and the place in it of each transition and each child."""

from typing import Any

from ctmc.solvers.cpu.kernels import inner, kernel


@kernel
def sort_transitions(
    indptr: Any, indices: Any, position: Any, front_of: Any, starts: Any, listed: Any
) -> None:
    """Group the transitions by the front that eliminates their earlier end.

    `listed[k]` becomes a transition's number and the positions of its ends, and the group of
    front f starts at `starts[f]`. That array comes zeroed, with two spare entries.
    """
    for source in range(len(position)):
        for entry in range(indptr[source], indptr[source + 1]):
            starts[front_of[min(position[source], position[indices[entry]])] + 2] += 1
    for front in range(2, len(starts)):
        starts[front] += starts[front - 1]
    for source in range(len(position)):
        for entry in range(indptr[source], indptr[source + 1]):
            row, column = position[source], position[indices[entry]]
            front = front_of[min(row, column)] + 1
            slot = starts[front]
            starts[front] = slot + 1
            listed[slot, 0], listed[slot, 1], listed[slot, 2] = entry, row, column


@kernel
def find_boundaries(
    first: Any,
    lowest: Any,
    starts: Any,
    listed: Any,
    local: Any,
    offsets: Any,
    boundary: Any,
    parent_row: Any,
) -> bool:
    """List the boundary of front f from `boundary[offsets[f]]` on, or return False if out of room.

    The pivots of f are the positions from `first[f]`, and its descendants the fronts from
    `lowest[f]`. Each boundary is sorted, and ends in the two positions after the last state.
    `parent_row` gets the row of each in the parent's front. `local` is scratch, filled with −1.
    """
    size = first[len(lowest)]
    for front in range(len(lowest)):
        after, begin = first[front + 1], offsets[front]
        if begin + size + 2 - after > len(boundary):
            return False
        boundary[begin], boundary[begin + 1] = size, size + 1
        local[size] = local[size + 1] = 0
        end = begin + 2
        for slot in range(starts[front], starts[front + 1]):
            later = max(listed[slot, 1], listed[slot, 2])
            if later >= after and local[later] < 0:
                boundary[end], local[later] = later, 0
                end += 1
        child = front - 1
        while child >= lowest[front]:
            for slot in range(offsets[child], offsets[child + 1]):
                later = boundary[slot]
                if later >= after and local[later] < 0:
                    boundary[end], local[later] = later, 0
                    end += 1
            child = lowest[child] - 1
        offsets[front + 1] = end
        _sort(boundary, begin, end)
        for slot in range(begin, end):
            local[boundary[slot]] = after - first[front] + slot - begin
        child = front - 1
        while child >= lowest[front]:
            for slot in range(offsets[child], offsets[child + 1]):
                later = boundary[slot]
                parent_row[slot] = local[later] if later >= after else later - first[front]
            child = lowest[child] - 1
        for slot in range(begin, end):
            local[boundary[slot]] = -1
    return True


@inner
def _sort(values: Any, begin: int, end: int) -> None:
    """Shell's sort, since Numba takes seconds to compile NumPy's."""
    gap = end - begin
    while gap > 1:
        gap = gap // 3 | 1
        for i in range(begin + gap, end):
            value, j = values[i], i
            while j - gap >= begin and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@kernel
def stack_blocks(lowest: Any, sizes: Any, apart: Any, needs: Any, places: Any) -> None:
    """Place the block that each front hands to its parent, so that no two live ones overlap.

    A front's block lies below those of its descendants. The children of a front that is `apart`
    share nothing, so that threads can work on them at once. `needs` gets each subtree's room.
    """
    for front in range(len(lowest)):
        needs[front], child = 0, front - 1
        while child >= lowest[front]:  # the children come last first, so each goes underneath
            beneath = needs[child] if apart[front] else sizes[child]
            needs[front] = max(needs[child], beneath + needs[front])
            child = lowest[child] - 1
        needs[front] += sizes[front]
    for front in range(len(lowest) - 1, -1, -1):
        top, child = places[front] + sizes[front], front - 1
        while child >= lowest[front]:
            top += needs[child] if apart[front] else sizes[child]
            child = lowest[child] - 1
        child = front - 1
        while child >= lowest[front]:
            top -= needs[child] if apart[front] else sizes[child]
            places[child] = top
            child = lowest[child] - 1
