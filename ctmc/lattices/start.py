"""Find states of a lattice that a user names, without a box that holds all the rest."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.transitions import is_state
from ctmc.lattices.valid_states import LARGE_BOX, MOST_SCANNED, points_where

MOST_STATES = 2**23
"""The most states that are solved merely as a check, or searched for what a user names."""


class Start(NamedTuple):
    """The states that the chain starts from, and their probabilities."""

    columns: Columns
    probabilities: NDArray[np.float64]


def find_start(lattice: Lattice, initial: Any) -> Start:
    """Read `initial`: one state anywhere, or a label or a law in the smallest box that has it."""
    names = list(dict(lattice.variables))
    columns = None
    with suppress(InputError, TypeError):
        if np.ndim(initial) == 0 or isinstance(initial, tuple):
            columns = [np.array([x]) for x in read_point(names, initial)]
            if is_state(lattice, columns)[0]:
                return Start(columns, np.ones(1))
    volume = math.prod(size or math.inf for _, size in lattice.variables)
    if lattice.valid is None and LARGE_BOX <= volume < math.inf:
        if columns is not None:
            raise InputError(f"No states match {initial}, and one must.")
        condition = dict(lattice.labels).get(initial) if isinstance(initial, str) else initial
        if callable(condition) and volume <= MOST_SCANNED:
            if not (count := len((columns := points_where(lattice, condition))[0])):
                raise InputError(f"initial holds no state: {initial!r}.")
            return Start(columns, np.full(count, 1 / count))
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
    truncation, most = first_side(len(lattice.unbounded)), MOST_STATES
    while (volume := math.prod(lattice.shape(truncation))) <= most:
        if (valid := lattice.valid_part(truncation)).size:
            yield valid
            most = min(MOST_STATES * volume // valid.size, MOST_SCANNED // 8)
        truncation += truncation // 2


def coordinates(space: StateSpace, states: Any) -> Columns:
    """Where some states of a space lie."""
    if isinstance(space, LatticeSubset):
        return space.points.at(states)
    cells = states if space.cells is None else space.cells[states]
    return list(np.unravel_index(cells, space.shape))
