"""Find states of a lattice that a user names, without a box that holds all the rest."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns
from ctmc.chains.space import StateSpace, are_probabilities
from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.transitions import is_state, values_at
from ctmc.lattices.valid_states import LARGE_BOX, MOST_SCANNED, points_where

MOST_STATES = 2**23
"""The most states that are solved merely as a check, or searched for what a user names."""
_SCANNED = 50_000  # a start is looked for in at least so many states, which takes milliseconds


class Start(NamedTuple):
    """The states that the chain starts from, their probabilities, and the points searched."""

    columns: Columns
    probabilities: NDArray[np.float64]
    scanned: int = 0


def find_start(lattice: Lattice, initial: Any, *, whole: bool = False) -> Start:
    """Read `initial`: one state anywhere, or a set or a law on boxes that grow until they hold it.

    A set without end stands for its first states, unless the `whole` of it is needed.
    """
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
            values = np.broadcast_to(values_at(lattice, condition, columns), count)
            law = values if are_probabilities(values) else np.full(count, 1 / count)
            return Start(columns, StateSpace((count,)).distribution(law))
    spaces = growing_boxes(lattice)
    if lattice.unbounded and not isinstance(initial, tuple) and np.ndim(initial) == len(names):
        spaces = iter([lattice.space(dict(zip(names, np.shape(initial), strict=True)))])
    starts = _in_each(spaces, initial)
    start = next(starts)
    is_set = np.ptp(start.probabilities) == 0
    if not isinstance(initial, str | Callable) or (is_set and not whole):  # type: ignore[arg-type]
        return start
    added = 0.0
    with suppress(LookupError):  # a table may end
        for wider in starts:
            start, added = wider, 1 - wider.probabilities.max() / start.probabilities.max()
            if wider.scanned > _SCANNED and (added < 1e-15 or is_set):
                break
    if added > 1e-15:
        raise InputError(
            "initial goes on too far. A uniform law needs a finite set of states, and the tail of "
            "a function must become negligible."
        )
    return start


def _in_each(spaces: Iterator[StateSpace], initial: Any) -> Iterator[Start]:
    """The start in each space that holds it, of which there must be one."""
    errors, is_found = [], False
    for space in spaces:
        try:
            law = space.distribution(initial)
        except InputError as error:
            errors.append(error)
        else:
            is_found = True
            yield Start(coordinates(space, np.flatnonzero(law)), law[law > 0], math.prod(space.box))
    if not is_found:
        errors = errors or [InputError(f"initial holds no state: {initial!r}.")]
        raise errors[-1 if callable(initial) else 0]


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
