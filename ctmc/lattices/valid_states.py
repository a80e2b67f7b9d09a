"""List the states of a lattice in memory that follows their number, not that of their box.

A box is scanned block by block, which finds every state. One that is too large even for that is
searched outward from some states, which finds a set that no rule leaves.
"""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc.chains.functions import evaluate
from ctmc.chains.points import Columns, Points, joined
from ctmc.errors import InputError
from ctmc.lattices.rules import Jump, Step
from ctmc.lattices.transitions import is_state, transitions
from ctmc.runtime.memory import require_memory

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice

LARGE_BOX = 10**6
"""A box of fewer points is built in a fraction of a second."""
MOST_SCANNED = 2**30
"""A box of this many points is scanned in a few seconds."""
SEARCHED = (
    "The box is too large to test every point, so the valid states were found by following the "
    "rules, forward and backward, from a sample of them. Any not linked to it are left out."
)
_BLOCK, _SAMPLE = 2**20, 2**17


def points_where(lattice: "Lattice", condition: Any) -> Columns:
    """All points of a finite lattice at which a function is true, in row-major order."""
    parts, count = [], 0
    for part in _scan(lattice, condition):
        parts.append(part)
        _require_room(lattice, count := count + len(part[0]))
    return joined(*parts)


def valid_points(lattice: "Lattice") -> Columns:
    """The valid states of a finite lattice, in row-major order."""
    shape = lattice.shape(None)
    if math.prod(shape) <= MOST_SCANNED:
        return points_where(lattice, lattice.valid)
    random, sizes = np.random.default_rng(0), np.array(shape)[:, None]
    uniform = random.integers(sizes, size=(len(shape), _SAMPLE))
    if (hits := is_state(lattice, list(uniform)).sum()) > 10:
        _require_room(lattice, int(hits) * math.prod(shape) // _SAMPLE)
    # Constraints such as sums and orders hold on faces of the box, if anywhere.
    draws, share = random.random(uniform.shape), random.random(_SAMPLE) ** 2
    faces = np.where(draws > share, 0, np.where(draws < share / 2, sizes - 1, uniform))
    sample = np.hstack([uniform, faces, next(_scan(lattice, lattice.valid))])
    if not (seeds := sample[:, is_state(lattice, list(sample))]).size:
        raise InputError(
            f"The box of {math.prod(map(float, shape)):.1e} points is too large to test them all, "
            "and none in a sample is valid. Solve the lattice with a valid state as `initial`."
        )
    found = linked_states(lattice, list(seeds), np.eye(len(shape), dtype=int))
    return found.at(np.lexsort(found.columns[::-1]))


def linked_states(lattice: "Lattice", seeds: Columns, offsets: Any = ()) -> Points:
    """A set around the seeds that is closed under the jumps, and under ± each step and offset.

    The lattice is finite. Rates play no part, so they may be traced.
    """
    names = dict(lattice.variables)
    steps = [dict(rule.changes) for rule in lattice.rules if isinstance(rule, Step)]
    rows = np.array([*([step.get(name, 0) for name in names] for step in steps), *offsets], int)
    directions = np.unique(np.vstack([rows, -rows]).reshape(-1, len(names)), axis=0)
    jumps = [Jump(1.0, **dict(rule.values)) for rule in lattice.rules if isinstance(rule, Jump)]
    known = Points(seeds)

    def add(columns: Columns) -> Columns:
        nonlocal known
        unknown = known.find(columns) < 0
        unknown[unknown] = is_state(lattice, [column[unknown] for column in columns])
        new = [column[unknown] for column in columns]
        if unknown.any():
            _require_room(lattice, len(known) + len(new[0]))
            known = Points(joined(known.columns, new))
        return new

    frontier = known.columns
    while len(frontier[0]):
        before = known
        for _, targets in transitions(lattice, frontier, jumps):
            add(targets)
        for direction in directions:
            ray, stride = frontier, 1  # the stride doubles, so a long line takes few rounds
            while len((new := add(list(map(np.add, ray, stride * direction))))[0]):
                ray, stride = joined(ray, new), 2 * stride
        frontier = known.at(before.find(known.columns) < 0)
    return known


def _scan(lattice: "Lattice", condition: Any) -> Iterator[Columns]:
    """Where a function is true, block by block. It is called on axes that broadcast."""
    shape, room, sides = lattice.shape(None), _BLOCK, list[int]()
    for size in reversed(shape):
        sides.insert(0, min(size, room))
        room = max(room // size, 1)
    for corner in itertools.product(*map(range, [0] * len(shape), shape, sides)):
        block = tuple(min(side, n - low) for side, n, low in zip(sides, shape, corner, strict=True))
        axes = map(np.add, np.indices(block, sparse=True), corner)
        holds = evaluate(condition, dict(zip(dict(lattice.variables), axes, strict=True)), block)
        cells = np.flatnonzero(np.broadcast_to(holds, block))
        yield list(map(np.add, np.unravel_index(cells, block), corner))


def _require_room(lattice: "Lattice", states: int) -> None:
    if states > _BLOCK:
        needed = 24.0 * states * (len(lattice.variables) + 1)
        require_memory(needed, f"A list of at least {states:,} states")
