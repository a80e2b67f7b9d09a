"""Multifrontal elimination (Duff and Reid, 1983) with the pivots of Grassmann, Taksar and Heyman.

A front has k pivots and a boundary of b later states, and is held in three blocks, each by rows:

    left   (k + b) × k   the rates into the pivots
    right  k × b         the rates from the pivots to the boundary
    block  b × b         the rates within the boundary, which are handed to the parent

The last two places of every boundary are not states. As rows they are two sources, which solves
for those with no second pass. As a column, the first of them holds the killing rates, so that a
pivot is just the sum of a row.

Pivots are eliminated a panel at a time. The panel's diagonal block becomes its mean sojourn times,
and what lies right of that its exit probabilities. Diagonals are never read.
"""

from typing import Any

from numba import uintp

from ctmc.solvers.cpu.kernels import inner, kernel
from ctmc.solvers.cpu.kernels.arithmetic import (
    add,
    add_multiple,
    add_product,
    add_up,
    dot,
    like,
    multiply,
    reciprocal,
)

PANEL = 64
"""The most pivots in a panel. A front of fewer than 256 takes a quarter, which timed best."""


@kernel
def factor(
    fronts: Any,
    tree: Any,
    listed: Any,
    rates: Any,
    scale: Any,
    ends: Any,
    lefts: Any,
    rights: Any,
    stack: Any,
    scratch: Any,
    local: Any,
) -> None:
    """Eliminate a range of fronts, whose children are done.

    `scale` weighs the rates by position, and `ends` holds the killing rates and the two sources.
    `lefts` comes zeroed. Right blocks are kept only if the tree gives each a place of its own.
    """
    first, lowest, starts, offsets, boundary, parent_row, left_at, right_at, block_at = tree
    for front in range(fronts[0], fronts[1]):
        base, k = first[front], first[front + 1] - first[front]
        b = offsets[front + 1] - offsets[front]
        left, right, block = left_at[front], right_at[front], block_at[front]
        _clear(rights, right, k * b)
        _clear(stack, block, b * b)
        for j in range(b):
            local[boundary[offsets[front] + j]] = k + j
        for i in range(k):
            local[base + i] = i
            rights[right + i * b + b - 2] = ends[0, base + i]
            lefts[left + (k + b - 2) * k + i] = ends[1, base + i]
            lefts[left + (k + b - 1) * k + i] = ends[2, base + i]
        for slot in range(starts[front], starts[front + 1]):
            rate = like(lefts, rates[listed[slot, 0]] * scale[listed[slot, 1]])
            i, j = local[listed[slot, 1]], local[listed[slot, 2]]
            if j < k:
                lefts[left + i * k + j] = rate
            else:
                rights[right + i * b + j - k] = rate

        child = front - 1
        while child >= lowest[front]:
            rows, count = offsets[child], offsets[child + 1] - offsets[child]
            pivots = 0
            while parent_row[rows + pivots] < k:
                pivots += 1
            for row in range(count):
                i, at = parent_row[rows + row], block_at[child] + row * count
                _scatter(lefts, left + i * k, parent_row, rows, stack, at, pivots)
                rest = rows + pivots, at + pivots, count - pivots
                if i < k:
                    _scatter(
                        rights, right + i * b - k, parent_row, rest[0], stack, rest[1], rest[2]
                    )
                else:
                    onto = block + (i - k) * b - k
                    _scatter(stack, onto, parent_row, rest[0], stack, rest[1], rest[2])
            child = lowest[child] - 1

        for a in range(0, k, _panel(k)):
            p = min(_panel(k), k - a)
            times, later, exits = left + a * k + a, k - a - p, right + a * b
            for i in range(p):
                outflow = add_up(like(lefts, 0.0), lefts, times + i * k + p, later)
                scratch[i] = add_up(outflow, rights, exits + i * b, b)
            _invert(lefts, times, k, p, scratch)
            _premultiply(lefts, (times + p, k), lefts, (times, k), p, later, scratch)
            _premultiply(rights, (exits, b), lefts, (times, k), p, b, scratch)
            below, shape = (times + p * k, k), (later + b, p, later)
            add_product(lefts, (below[0] + p, k), lefts, below, lefts, (times + p, k), shape)
            add_product(rights, (exits + p * b, b), lefts, below, rights, (exits, b), (later, p, b))
        add_product(stack, (block, b), lefts, (left + k * k, k), rights, (right, b), (b, k, b))


@kernel
def forward_left(tree: Any, lefts: Any, rights: Any, x: Any, scratch: Any) -> None:
    """Carry a source forward to the states that it reaches, for x (diag(killing) − Q) = b."""
    first, _, _, offsets, boundary, _, left_at, right_at, _ = tree
    for front in range(len(left_at)):
        base, k = first[front], first[front + 1] - first[front]
        b = offsets[front + 1] - offsets[front]
        _clear(scratch, 0, b)
        for i in range(k):
            end = min(k, (i // _panel(k) + 1) * _panel(k))
            add_multiple(x, base + end, x[base + i], lefts, left_at[front] + i * k + end, k - end)
            add_multiple(scratch, 0, x[base + i], rights, right_at[front] + i * b, b)
        _scatter(x, 0, boundary, offsets[front], scratch, 0, b - 2)


@kernel
def backward_left(fronts: Any, tree: Any, lefts: Any, x: Any, scratch: Any) -> None:
    """Replace pushed sources by the solution, on a range of fronts whose ancestors are done.

    The two entries after the last state weigh the sources that `factor` was given.
    """
    first, _, _, offsets, boundary, _, left_at, _, _ = tree
    for front in range(fronts[1] - 1, fronts[0] - 1, -1):
        base, k, left = first[front], first[front + 1] - first[front], left_at[front]
        for j in range(offsets[front + 1] - offsets[front]):
            add_multiple(x, base, x[boundary[offsets[front] + j]], lefts, left + (k + j) * k, k)
        for panel in range((k - 1) // _panel(k), -1, -1):
            a = panel * _panel(k)
            p = min(_panel(k), k - a)
            for i in range(p):
                scratch[i], x[base + a + i] = x[base + a + i], 0
            for i in range(p):
                add_multiple(x, base + a, scratch[i], lefts, left + (a + i) * k + a, p)
            for i in range(a, a + p):
                add_multiple(x, base, x[base + i], lefts, left + i * k, a)


@kernel
def solve_right(tree: Any, lefts: Any, rights: Any, x: Any, scratch: Any) -> None:
    """Replace b by the x with (diag(killing) − Q) x = b."""
    first, _, _, offsets, boundary, _, left_at, right_at, _ = tree
    zero = like(x, 0.0)
    for front in range(len(left_at)):
        base, k, left = first[front], first[front + 1] - first[front], left_at[front]
        for a in range(0, k, _panel(k)):
            p = min(_panel(k), k - a)
            for i in range(a, a + p):
                scratch[i - a] = dot(x[base + i], lefts, left + i * k, x, base, a)
            for i in range(a, a + p):
                x[base + i] = dot(zero, lefts, left + i * k + a, scratch, 0, p)
        for j in range(offsets[front + 1] - offsets[front] - 2):
            state = boundary[offsets[front] + j]
            x[state] = dot(x[state], lefts, left + (k + j) * k, x, base, k)
    for front in range(len(left_at) - 1, -1, -1):
        base, k, left = first[front], first[front + 1] - first[front], left_at[front]
        b = offsets[front + 1] - offsets[front]
        for j in range(b - 2):
            scratch[j] = x[boundary[offsets[front] + j]]
        for i in range(k - 1, -1, -1):
            end = min(k, (i // _panel(k) + 1) * _panel(k))
            inside = dot(x[base + i], lefts, left + i * k + end, x, base + end, k - end)
            x[base + i] = dot(inside, rights, right_at[front] + i * b, scratch, 0, b - 2)


@inner
def _panel(pivots: int) -> int:
    return PANEL if pivots >= 256 else PANEL // 4


@inner
def _clear(x: Any, start: int, count: int) -> None:
    for j in range(count):
        x[uintp(start + j)] = 0


@inner
def _scatter(y: Any, at: int, places: Any, first: int, x: Any, start: int, count: int) -> None:
    """y[at + places[first:]] += x[start:], for `count` entries."""
    for j in range(count):
        place = uintp(at + places[uintp(first + j)])
        y[place] = add(y[place], x[uintp(start + j)])


@inner
def _invert(table: Any, start: int, stride: int, size: int, outflow: Any) -> None:
    """Replace a block of rates by its sojourn times, by Gauss-Jordan. It uses up `outflow`."""
    for pivot in range(size):
        row = start + pivot * stride
        time = reciprocal(add_up(outflow[pivot], table, row + pivot + 1, size - pivot - 1))
        table[uintp(row + pivot)] = 1
        for j in range(size):
            table[uintp(row + j)] = multiply(table[uintp(row + j)], time)
        lost = multiply(outflow[pivot], time)
        for i in range(size):
            other = start + i * stride
            entering = table[uintp(other + pivot)]
            if i != pivot and entering != 0:
                table[uintp(other + pivot)] = 0
                add_multiple(table, other, entering, table, row, size)
                if i > pivot:
                    outflow[i] = add(outflow[i], multiply(entering, lost))


@inner
def _premultiply(
    x: Any, at: Any, times: Any, first: Any, rows: int, columns: int, scratch: Any
) -> None:
    """Replace a block of x by its product with a square block of `times`."""
    for i in range(rows):
        for j in range(columns):
            place = uintp(at[0] + i * at[1] + j)
            scratch[uintp(i * columns + j)], x[place] = x[place], 0
    add_product(x, at, times, first, scratch, (0, columns), (rows, rows, columns))
