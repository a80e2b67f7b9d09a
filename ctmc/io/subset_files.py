"""A law on some states of a lattice, to and from the arrays of a file."""

import math
import shutil
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Points
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.results.subset_law import SubsetLaw
from ctmc.runtime.indexing import placed

# A box of this many cells, or of this many for each kept state, is stored whole.
_MODEST, _MODEST_RATIO = 10**7, 4
ANNOTATIONS = ("variables", "labels", "rewards", "moves", "losses")


def has_modest_box(space: LatticeSubset) -> bool:
    """Whether the box costs little more to store than the kept states do."""
    return math.prod(space.box) <= max(_MODEST, _MODEST_RATIO * space.size)


def in_box(pi: NDArray[Any], space: LatticeSubset) -> tuple[NDArray[Any], StateSpace]:
    """π and its annotations laid out in the box, of which the kept states are the `cells`."""
    cells = np.ravel_multi_index(tuple(space.points.columns), space.box)

    def laid_out(values: NDArray[Any]) -> NDArray[Any]:
        return placed(values, cells, math.prod(space.box)).reshape(space.box)

    groups: dict[str, Any] = {
        group: {name: laid_out(values) for name, values in getattr(space, group).items()}
        for group in ANNOTATIONS[1:]
    }
    return laid_out(pi), StateSpace(
        space.box,
        dict(zip(space.variables, np.indices(space.box, sparse=True), strict=True)),
        **groups,
        cells=np.sort(cells),
        truncated=tuple(axis for axis, size in enumerate(space.sizes) if size is None),
    )


def restore_subset(pi: NDArray[Any], space: StateSpace, sizes: list[int], least: int) -> SubsetLaw:
    """The law again, from a box or from flat arrays. A size of 0 stands for no bound."""
    columns = [space.flatten(v).astype(np.int64, casting="safe") for v in space.variables.values()]
    points = Points(columns)
    ends = zip(points.ends, sizes, strict=True)
    if len(points) < space.size or min(points.lows) < 0 or any(0 < n < end for end, n in ends):
        raise ValueError("the states are not distinct points of the lattice")
    order = points.find(columns).argsort()
    groups: dict[str, Any] = {
        group: {name: space.flatten(v)[order] for name, v in getattr(space, group).items()}
        for group in ANNOTATIONS
    }
    subset = LatticeSubset((space.size,), points=points, **groups)
    subset = replace(subset, sizes=tuple(size or None for size in sizes), least=least)
    return SubsetLaw(space.flatten(pi)[order], subset)


def write_box(file: IO[bytes], path: Path, pi: NDArray[Any], space: LatticeSubset) -> None:
    """Write the box as .npy without holding it: a file reads as 0 wherever it was not written."""
    length = 8 * math.prod(space.box)
    if length > shutil.disk_usage(path.parent).free:
        raise InputError(
            f"Cannot write {path}: π in its box takes {length / 1e9:,.0f} GB, more than the disk "
            f"has free. Save to .npz or .csv, which hold only the {space.size:,} kept states."
        )
    header = {"descr": "<f8", "fortran_order": False, "shape": space.box}
    np.lib.format.write_array_header_1_0(file, header)
    start = file.tell()
    file.truncate(start + length)
    cells = np.ravel_multi_index(tuple(space.points.columns), space.box)
    order = cells.argsort()
    cells, values = cells[order], pi[order].astype("<f8")
    runs = np.flatnonzero(np.diff(cells, prepend=-2) > 1)
    for first, last in zip(runs, [*runs[1:], len(cells)], strict=True):
        file.seek(start + 8 * int(cells[first]))
        file.write(values[first:last].tobytes())
