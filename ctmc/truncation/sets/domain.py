"""The states of a lattice that a truncation may keep, and how its variables are treated."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.chains.points import Columns, Points, joined
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import coordinates, find_start, first_side, growing_boxes
from ctmc.lattices.transitions import is_state, transitions
from ctmc.truncation.sets.hull import Cloud, Hull, Slabs, wrap
from ctmc.truncation.sets.invariants import Cosets, implied_sizes, invariants

FURTHEST = 2 * 10**7
"""Rules are read up to this value of a variable. Further out, rounding could hide a drift."""

_LARGEST_RATE = 1e250  # a drift multiplies the rates, and must not overflow
_MOST_PHASES, _MOST_VALUES = 1024, 256
_QUICK_SECONDS = 4.0  # for work that only sharpens or checks an answer


class Domain:
    """The variables of a lattice, split in two, and the states that its start could reach.

    The small finite variables make up the phase, and a set keeps every phase wherever it keeps one.
    The others are the `free` axes, along which a set grows. A point on those axes is a *site*.
    """

    def __init__(self, lattice: Lattice, initial: Any = None) -> None:
        self.lattice, self.names = lattice, list(dict(lattice.variables))
        self.start = None if initial is None else find_start(lattice, initial)
        self.cosets = Cosets(lattice)
        declared = [size for _, size in lattice.variables]
        self.sizes = declared if self.start is None else implied_sizes(lattice, self.start)
        self.phased: list[int] = []
        self.phases = 1
        finite = sorted((size, axis) for axis, size in enumerate(self.sizes) if size)
        for size, axis in finite[: len(declared) - 1]:
            if size <= _MOST_VALUES and self.phases * size <= _MOST_PHASES:
                self.phased.append(axis)
                self.phases *= size
        self.free = [axis for axis in range(len(declared)) if axis not in self.phased]
        self.unbounded = [axis for axis in self.free if not self.sizes[axis]]
        self.side = first_side(len(self.free))

    @cached_property
    def ends(self) -> Any:
        """The number of values of each variable at which the rules can be evaluated.

        A rule may look its rate up in a table, or overflow.
        """
        ends = np.array([size or FURTHEST for size in self.sizes])
        for axis in self.unbounded:
            good, bad = (0, FURTHEST) if self._fails_at(axis, FURTHEST - 1) else (FURTHEST - 1,) * 2
            while bad - good > 1:
                middle = (good + bad) // 2
                good, bad = (good, middle) if self._fails_at(axis, middle) else (middle, bad)
            ends[axis] = good + 1 - (good == 0 and self._fails_at(axis, 0))
        return ends

    def _fails_at(self, axis: int, level: int) -> bool:
        sites = np.tile([0, 1], (len(self.free), 1))
        sites[self.free.index(axis)] = level
        try:
            states = self.in_every_phase(list(sites))
            states = [column[is_state(self.lattice, states)] for column in states]
            moves = transitions(self.lattice, states) if len(states[0]) else ()
            return any(
                ((rate > _LARGEST_RATE) & is_state(self.lattice, to)).any() for rate, to in moves
            )
        except (LookupError, ArithmeticError, InputError):
            if level == 0:  # no limit is at fault, so the user should see why
                raise
            return True

    def sites(self, columns: Any) -> Cloud:
        """The free coordinates of some states."""
        return np.array([columns[axis] for axis in self.free], float)

    def clipped(self, cloud: Cloud) -> Cloud:
        """Sites, moved within the bounds of the variables."""
        return cloud.clip(0, self.ends[self.free, None] - 1)

    def in_every_phase(self, sites: Columns) -> Columns:
        """The points at some sites, valid or not."""
        if not self.phased:
            return sites
        grid = np.indices([self.sizes[axis] or 0 for axis in self.phased])
        phases = (np.tile(values.ravel(), len(sites[0])) for values in grid)
        columns = dict(zip(self.free, (c.repeat(self.phases) for c in sites), strict=True))
        columns |= dict(zip(self.phased, phases, strict=True))
        return [columns[axis] for axis in range(len(self.sizes))]

    def projected(self, columns: Any) -> Any:
        """Points as [variable, point], moved to the coset of the start. They may be no states."""
        if self.start is None or self.cosets.is_trivial:
            return np.asarray(columns)
        return columns - self.cosets.representative(columns) + self._start_cosets[:, :1]

    def contains(self, columns: Columns) -> Any:
        """Which points are states that no invariant keeps the start from reaching."""
        inside = is_state(self.lattice, columns)
        if self.start is not None and not self.cosets.is_trivial:
            allowed = Points(list(self._start_cosets))
            inside &= allowed.find(self.cosets.representative(columns)) >= 0
        return inside

    def hulls(self, cloud: Cloud, centre: Cloud | None = None) -> list[Hull]:
        """The polytope around some sites, or given a `centre` perhaps one for each arm."""
        cloud = self.clipped(cloud)
        return [Hull(cloud, self._slabs)] if centre is None else wrap(cloud, centre, self._slabs)

    def box(self, corners: Cloud) -> Hull:
        """The bounding box of some sites."""
        return Hull(self.clipped(corners), self._slabs, is_box=True)

    def count(self, hulls: list[Hull]) -> float:
        """About how many states some polytopes hold."""
        return self.phases * sum(hull.size for hull in hulls)

    def is_quick(self, hulls: list[Hull]) -> bool:
        """Whether the states of some polytopes can be eliminated in a few seconds."""
        seconds = 0.0
        for hull in hulls:  # the constants are fitted to single eliminations on one core
            separator = self.phases * hull.size / hull.longest
            in_a_line = 4e-7 + 2e-10 * separator**2
            in_a_plane = 2e-6 + 4e-9 * separator * self.phases
            in_space = 2e-6 + 1e-9 * separator**1.5
            per_state = (in_a_line, in_a_plane, in_space)[min(len(self.free), 3) - 1]
            seconds += self.count([hull]) * per_state
        return seconds <= _QUICK_SECONDS

    def states(self, hulls: list[Hull]) -> Points:
        """The states in some polytopes, which must hold one."""
        columns = self.in_every_phase(joined(*(hull.points() for hull in hulls)))
        if self.lattice.valid is not None or self.start is not None:
            inside = self.contains(columns)
            columns = [column[inside] for column in columns]
        return Points(columns)

    @cached_property
    def first_box(self) -> Cloud:
        """The corners of a small box at the origin, the start or the first valid state."""
        side, dimensions = self.side + self.side // 4, len(self.free)
        lowest = list(np.indices((self.side,) * dimensions).reshape(dimensions, -1))
        if self.start is not None:
            held = self.sites(self.start.columns)
        elif self.contains(self.in_every_phase(lowest)).any():
            held = np.zeros((dimensions, 1))
        elif space := next(growing_boxes(self.lattice), None):
            held = self.sites(coordinates(space, np.zeros(1, int)))
        else:
            raise InputError("No state of the lattice is valid, as far out as it was searched.")
        lows = np.maximum(held - side // 2, 0)
        ranges = np.column_stack([lows.min(1), lows.max(1) + side - 1])
        return self.clipped(corners(ranges))

    def describe(self, state: Any) -> str:
        """A state, written as `(Q=3, S=1)`."""
        return f"({', '.join(map('{}={}'.format, self.names, np.ravel(state)))})"

    @cached_property
    def _start_cosets(self) -> Any:
        assert self.start is not None
        return np.unique(self.cosets.representative(self.start.columns), axis=1)

    @cached_property
    def _slabs(self) -> Slabs | None:
        """Where the conserved sums leave the sites, in any phase."""
        if self.start is None or not len(weights := invariants(self.lattice)):
            return None
        sums = weights @ np.array(self.start.columns)
        phases = weights[:, self.phased] * [(self.sizes[axis] or 1) - 1 for axis in self.phased]
        slack = 1e-9 * (1 + np.abs(sums).max(1))
        lows = sums.min(1) - phases.clip(min=0).sum(1) - slack
        return Slabs(weights[:, self.free], lows, sums.max(1) - phases.clip(max=0).sum(1) + slack)


def corners(ranges: Any) -> Cloud:
    """The corners of a box, from its least and greatest value on each axis."""
    choices = np.indices((2,) * len(ranges)).reshape(len(ranges), 2 ** len(ranges))
    return np.take_along_axis(np.asarray(ranges, float), choices, 1)


def thickened(cloud: Cloud, margins: Any) -> Cloud:
    """The points, each moved both ways along each axis by that axis's margin."""
    shifts = np.diag(np.broadcast_to(margins, len(cloud)))
    moved = cloud[:, :, None] + np.hstack([shifts, -shifts])[:, None]
    return moved.reshape(len(cloud), math.prod(moved.shape[1:]))
