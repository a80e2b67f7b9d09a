"""Find states of a lattice that a user names, without a box that holds all the rest."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import read_point
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.transitions import is_state

MOST_STATES = 2**23
"""The most states that are solved merely as a check, or searched for what a user names."""


class Start(NamedTuple):
    """The states that the chain starts from, and their probabilities."""

    columns: Columns
    probabilities: NDArray[np.float64]


def find_start(lattice: Lattice, initial: Any) -> Start:
    """Read `initial`: one state anywhere, or a label or a law in the smallest box that has it."""
    names = list(dict(lattice.variables))
    with suppress(InputError, TypeError):
        if np.ndim(initial) == 0 or isinstance(initial, tuple):
            columns = [np.array([x]) for x in read_point(names, initial)]
            if is_state(lattice, columns)[0]:
                return Start(columns, np.ones(1))
    spaces = growing_boxes(lattice)
    if lattice.unbounded and not isinstance(initial, tuple) and np.ndim(initial) == len(names):
        spaces = iter([lattice.space(dict(zip(names, np.shape(initial), strict=True)))])
    first_error = None
    for space in spaces:
        try:
            law = space.distribution(initial)
        except InputError as error:
            first_error = first_error or error
        else:
            return Start(coordinates(space, np.flatnonzero(law)), law[law > 0])
    raise first_error or InputError(f"initial holds no state: {initial!r}.")


def first_side(dimensions: int) -> int:
    """The side of a cube that is solved in milliseconds."""
    return {1: 64, 2: 32}.get(dimensions, max(2, min(8, int(5000 ** (1 / dimensions)))))


def growing_boxes(lattice: Lattice) -> Iterator[StateSpace]:
    """The valid states at ever larger truncations, or all of them if there is none."""
    if not lattice.unbounded:
        yield lattice.space(None)
        return
    truncation = first_side(len(lattice.unbounded))
    while math.prod(lattice.shape(truncation)) <= MOST_STATES:
        space = lattice.box_space(truncation)
        valid = space if lattice.valid is None else lattice.valid_part(space)
        if valid.size:
            yield valid
        truncation += truncation // 2


def coordinates(space: StateSpace, states: Any) -> Columns:
    """Where some states of a box lie."""
    cells = states if space.cells is None else space.cells[states]
    return list(np.unravel_index(cells, space.shape))
