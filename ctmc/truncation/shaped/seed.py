"""The first set of states: small, but holding the start and some of each thing asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.chains.subset import read_point
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import Start, coordinates, first_side, growing_boxes
from ctmc.lattices.transitions import is_state
from ctmc.results.law import Measure
from ctmc.truncation.shaped.hull import BOX, Cloud, Hull

_MOST_PHASES = 4096


class Axes:
    """The variables of a lattice, split in two.

    The set of states follows the mass along the `free` ones. The rest are small and finite: they
    make up the phase, and every phase is kept wherever one is.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.names = [name for name, _ in lattice.variables]
        sizes = self.sizes = [size for _, size in lattice.variables]
        self.phased: list[int] = []
        self.phases = 1
        for size, axis in sorted((size, axis) for axis, size in enumerate(sizes) if size):
            if self.phases * size <= _MOST_PHASES:
                self.phased.append(axis)
                self.phases *= size
        self.free = [axis for axis in range(len(sizes)) if axis not in self.phased]
        self.side = first_side(len(self.free))

    def bound(self, sizes: Sequence[int | None]) -> None:
        """Give the free variables these numbers of values."""
        for axis in self.free:
            self.sizes[axis] = sizes[axis]

    def phase(self, columns: Columns) -> Any:
        """The number of each state's phase."""
        number: Any = np.zeros(len(columns[0]), np.int64)
        for axis in self.phased:
            number = number * self.sizes[axis] + columns[axis]
        return number

    def cloud(self, columns: Sequence[Any]) -> Cloud:
        """The free coordinates of some states."""
        return np.array([columns[axis] for axis in self.free], float)

    def clipped(self, cloud: Cloud) -> Cloud:
        """Free coordinates, moved within their bounds."""
        return cloud.clip(0, [[(self.sizes[axis] or 2**52) - 1] for axis in self.free])

    def states(self, free: Columns) -> Points | None:
        """The valid states in all phases at these free coordinates, if there are any."""
        columns = dict(zip(self.free, free, strict=True))
        if self.phased:
            distinct = Points(free)
            grid = np.indices([self.sizes[axis] or 0 for axis in self.phased])
            columns = dict(
                zip(self.free, (c.repeat(self.phases) for c in distinct.columns), strict=True)
            )
            columns |= {
                a: np.tile(g.ravel(), len(distinct)) for a, g in zip(self.phased, grid, strict=True)
            }
        points = Points([columns[axis] for axis in range(len(self.sizes))])
        if self.lattice.valid is None:
            return points
        valid = is_state(self.lattice, points.columns)
        return Points(points.at(valid)) if valid.any() else None


def seed(axes: Axes, start: Start | None, side: int) -> Cloud:
    """Two corners of a box at the origin, or around the start, or else around a valid state."""
    if start is not None:
        cloud = axes.cloud(start.columns)
        lows = np.maximum(cloud - side // 2, 0)
        return axes.clipped(np.column_stack([lows.min(1), lows.max(1) + side - 1]))
    corners = axes.clipped(np.tile([0.0, side - 1], (len(axes.free), 1)))
    if axes.states(Hull(corners, BOX).points()) is not None:
        return corners
    for space in growing_boxes(axes.lattice):
        return seed(axes, Start(coordinates(space, np.zeros(1, int)), np.ones(1)), side)
    raise InputError("No state of the lattice is valid, as far out as it could be searched.")


def asked_for(axes: Axes, measures: Sequence[Measure]) -> Cloud:
    """The free coordinates around a state of each thing that a measure names, however rare."""
    lattice, clouds = axes.lattice, [np.zeros((len(axes.free), 0))]
    tables = {"prob": dict(lattice.labels), "reward": dict(lattice.rewards)}
    for measure in measures:
        subject, point = measure.arguments[0], None
        if measure.name == "pmf":
            point = read_point(axes.names, subject)
        elif subject in tables.get(measure.name, ()):
            point = _nearest(lattice, "labels" if measure.name == "prob" else "rewards", subject)
        if point:
            clouds.append(axes.clipped(axes.cloud([np.array([x - 2, x + 2]) for x in point])))
    return np.concatenate(clouds, axis=1)


def _nearest(lattice: Lattice, kind: str, name: str) -> tuple[int, ...]:
    """A state near the origin where a label or a reward is not 0, or none."""
    for space in growing_boxes(lattice):
        found = np.flatnonzero(space.flatten(getattr(space, kind)[name]))
        if len(found):
            columns = coordinates(space, found)
            nearest = np.argmin(sum(columns))
            return tuple(int(column[nearest]) for column in columns)
    return ()
