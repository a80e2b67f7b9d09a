"""Wrap a cloud of points in a polytope, and list the integer points inside.

The faces are normal to the axes, to their sums and differences, and to the cloud's principal axes.
That fits a strip, a simplex, a band of any slope or a ball within a small factor, and leaves no
pockets in which blocked moves would gather mass. A cloud with several arms gets one for each.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns
from ctmc.runtime.memory import require_memory

Cloud = NDArray[np.float64]
"""Points as [axis, point]."""

_ARMS_SAVE = 3.0  # separate arms must have this many times fewer points than their hull
_SAMPLE = 2000
_MOST_LINES = 2**21  # of more, the points are only counted roughly, and cannot be listed


class Slabs(NamedTuple):
    """The points x with `lows` ≤ `normals` x ≤ `highs`."""

    normals: Any
    lows: Any
    highs: Any


class Hull:
    """The integer points of the polytope around a cloud, or of its bounding box, line by line."""

    def __init__(self, cloud: Cloud, within: Slabs | None, is_box: bool = False) -> None:
        count = len(cloud)
        least, most = np.floor(cloud.min(1)), np.ceil(cloud.max(1))
        self.axes, self.longest = np.argsort(least - most, kind="stable"), (most - least).max() + 1
        is_box = is_box or count == 1
        normals = np.zeros((0, count)) if is_box else _normals(cloud, most - least + 1)
        heights = normals @ cloud
        lows = heights.min(1, initial=np.inf) - 0.5
        highs = heights.max(1, initial=-np.inf) + 0.5
        if within is not None:
            normals, lows, highs = map(
                np.concatenate, zip((normals, lows, highs), within, strict=True)
            )
        # What the later axes can add to a height is bounded by the box.
        ranges = normals * least, normals * most
        floor, ceiling = np.minimum(*ranges), np.maximum(*ranges)
        self.starts: Columns = []
        partial = np.zeros((len(normals), 1))
        for rank, axis in enumerate(self.axes):
            later, used = self.axes[rank + 1 :], np.abs(normals[:, axis]) > 1e-9
            slope = normals[used, axis, None]
            below = ((lows - ceiling[:, later].sum(1))[used, None] - partial[used]) / slope
            above = ((highs - floor[:, later].sum(1))[used, None] - partial[used]) / slope
            first = np.ceil(np.minimum(below, above).max(0, initial=least[axis]))
            last = np.floor(np.maximum(below, above).min(0, initial=most[axis]))
            self.first, self.counts = first.astype(np.int64), (last - first + 1).clip(0).astype(int)
            self.size = float(self.counts.sum(dtype=float))
            self.is_listed = not len(later)
            if len(later) and self.size > _MOST_LINES:
                self.size *= max(float(np.prod((most - least)[later] / 2)), 1)
                break
            if len(later):
                self.starts = self._expanded()
                partial = partial.repeat(self.counts, 1) + normals[:, axis, None] * self.starts[-1]

    def meets(self, corners: Cloud) -> bool:
        """Whether the polytope has a point in a box."""
        lows, highs = corners.min(1)[self.axes], corners.max(1)[self.axes]
        inside = (
            (self.first <= highs[-1]) & (self.first + self.counts > lows[-1]) & (self.counts > 0)
        )
        for start, low, high in zip(self.starts, lows, highs, strict=False):
            inside &= (start >= low) & (start <= high)
        return bool(inside.any())

    def points(self) -> Columns:
        needed = 8 * self.size * (len(self.axes) + 2) if self.is_listed else 1e4 * self.size
        require_memory(needed, f"Listing {self.size:,.0f} states")
        columns = self._expanded()
        return [columns[rank] for rank in np.argsort(self.axes)]

    def _expanded(self) -> Columns:
        counts = self.counts
        if not self.starts:
            return [np.arange(self.first[0], self.first[0] + counts[0])]
        run = np.arange(counts.sum()) + np.repeat(self.first - np.cumsum(counts) + counts, counts)
        return [*(start.repeat(counts) for start in self.starts), run]


def wrap(cloud: Cloud, centre: Any, within: Slabs | None) -> list[Hull]:
    """The hull of the cloud, or those of its arms from the `centre` if they are far smaller."""
    whole = Hull(cloud, within)
    if len(cloud) == 1 or whole.size < 20 * _SAMPLE:
        return [whole]
    reach = np.abs(cloud - centre) / (np.ptp(cloud, axis=1, keepdims=True) + 1)
    members = reach >= reach.max(0) / 2  # the arms overlap, so that no seam shows
    arms = [Hull(np.column_stack([cloud[:, arm], centre]), within) for arm in members]
    return arms if _ARMS_SAVE * sum(arm.size for arm in arms) < whole.size else [whole]


def _normals(cloud: Cloud, spans: Any) -> Any:
    count = len(cloud)
    unit = np.eye(count)
    pairs = [unit[i] + sign * unit[j] for i, j in combinations(range(count), 2) for sign in (1, -1)]
    plain = np.array([*pairs, *[np.ones(count)] * (count > 2)])
    principal = np.linalg.eigh(np.cov(cloud[:, :: cloud.shape[1] // _SAMPLE + 1], ddof=0))[1].T
    normals = np.concatenate([plain, plain / spans, principal])
    return normals / np.abs(normals).max(1, keepdims=True)
