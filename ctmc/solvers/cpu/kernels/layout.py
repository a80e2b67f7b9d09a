"""Lay a matrix out for sweeps: by the state that is updated, in their order, in few bytes."""

from typing import Any

from numba import uintp

from ctmc.solvers.cpu.kernels import kernel


@kernel
def encode(bits: Any, table: Any, codes: Any) -> bool:
    """Give each rate its slot in a hash table, or return False once that is a quarter full.

    Rates are given by their bits. The table comes zeroed, with a length that is a power of 2.
    """
    used, mask = 0, uintp(len(table) - 1)
    for entry in range(len(bits)):
        value = bits[entry]
        slot = value * uintp(0x9E3779B97F4A7C15) >> uintp(40) & mask  # Fibonacci hashing
        while table[slot] != value:
            if table[slot] == 0:
                table[slot] = value
                used += 1
                if 4 * used > len(table):
                    return False
            else:
                slot = slot + uintp(1) & mask
        codes[entry] = slot
    return True


@kernel
def regroup(rows: Any, position: Any, by_target: bool, grouped: Any) -> None:
    """Copy compressed rows with the states at their positions, and turned if `by_target`.

    The new row pointers come zeroed, with one spare entry.
    """
    indptr, indices, values = rows
    starts, others, copied = grouped
    for source in range(len(position)):
        for entry in range(indptr[source], indptr[source + 1]):
            owner = indices[uintp(entry)] if by_target else source
            starts[uintp(position[uintp(owner)] + 2)] += 1
    for state in range(2, len(starts)):
        starts[state] += starts[state - 1]
    for source in range(len(position)):
        for entry in range(indptr[source], indptr[source + 1]):
            owner, other = position[source], position[uintp(indices[uintp(entry)])]
            if by_target:
                owner, other = other, owner
            slot = uintp(starts[uintp(owner + 1)])
            starts[uintp(owner + 1)] += 1
            others[slot], copied[slot] = other, values[uintp(entry)]


@kernel
def add_ghosts(span: Any, indptr: Any, indices: Any, ghost_of: Any, count: int) -> int:
    """Point the rows of a span at copies of the states outside it. Return the new count of all.

    `ghost_of` holds the number of each state's copy, or 0 if it has none yet.
    """
    for entry in range(indptr[span[0]], indptr[span[1]]):
        state = indices[uintp(entry)]
        if state < span[0] or state >= span[1]:
            if ghost_of[state] == 0:
                ghost_of[state] = count
                count += 1
            indices[uintp(entry)] = ghost_of[state]
    return count
