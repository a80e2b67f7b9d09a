"""A finite set of integer points, held in memory that follows their number."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InsufficientMemoryError

Columns: TypeAlias = list[NDArray[np.int64]]
"""Points, as one array for each axis."""

# A table over the bounding box beats sorting and searching while it is at most this much larger.
_TABLE_RATIO = 24


class Points:
    """Distinct points, sorted with the longest axis slowest, so that a strip is a narrow band."""

    def __init__(self, columns: Sequence[NDArray[np.int64]]) -> None:
        self.lows = [int(column.min()) for column in columns]
        self.ends = [int(column.max()) + 1 for column in columns]
        spans = [end - low for low, end in zip(self.lows, self.ends, strict=True)]
        self.volume = math.prod(spans)
        if self.volume >= 2**62:
            raise InsufficientMemoryError("The states span too many values to be numbered.")
        self.axes = self._slowest_first(spans)
        self.strides = [0] * len(spans)
        for rank, axis in enumerate(self.axes):
            self.strides[axis] = math.prod(spans[later] for later in self.axes[rank + 1 :])
        keys = self._keys(columns)
        if (keys[1:] > keys[:-1]).all():
            self.keys, self.columns = keys, list(columns)
            return
        if self.volume <= _TABLE_RATIO * len(keys):
            present = np.zeros(self.volume, bool)
            present[keys] = True
            self.keys = rest = np.flatnonzero(present)
        else:
            keys.sort()
            self.keys = rest = keys[np.append(True, keys[1:] != keys[:-1])]
        self.columns = list(columns)
        for axis in self.axes:
            self.columns[axis], rest = np.divmod(rest, self.strides[axis])
            self.columns[axis] += self.lows[axis]

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, columns: Sequence[Any]) -> NDArray[np.int32]:
        """The number of each point, or −1 if it is not in the set."""
        keys, outside = self._keys(columns), np.False_
        for column, low, end in zip(columns, self.lows, self.ends, strict=True):
            if column.min(initial=low) < low or column.max(initial=low) >= end:
                outside = outside | (column < low) | (column >= end)
        if self.volume == len(self):
            found = keys.astype(np.int32)
        elif self._table is not None:
            found = self._table.take(keys, mode="clip")
        else:
            found = np.searchsorted(self.keys, keys).astype(np.int32)
            outside = outside | (self.keys.take(found, mode="clip") != keys)
        np.copyto(found, -1, where=outside)
        return found

    def at(self, which: Any) -> Columns:
        """Some of the points, by number or by a mask."""
        return [column[which] for column in self.columns]

    def _slowest_first(self, spans: list[int]) -> list[int]:
        return sorted(range(len(spans)), key=lambda axis: -spans[axis])

    @cached_property
    def _table(self) -> NDArray[np.int32] | None:
        if self.volume > _TABLE_RATIO * len(self):
            return None
        table = np.full(self.volume, -1, np.int32)
        table[self.keys] = np.arange(len(self), dtype=np.int32)
        return table

    def _keys(self, columns: Sequence[Any]) -> NDArray[np.int64]:
        keys: Any = -sum(low * stride for low, stride in zip(self.lows, self.strides, strict=True))
        for column, stride in zip(columns, self.strides, strict=True):
            keys = keys + (column if stride == 1 else column * stride)
        return keys


class RowMajorPoints(Points):
    """Distinct points, in the order that they have in a box."""

    def _slowest_first(self, spans: list[int]) -> list[int]:
        return list(range(len(spans)))


def joined(*parts: Columns) -> Columns:
    """Several lists of points as one."""
    return [np.concatenate(columns) for columns in zip(*parts, strict=True)]
