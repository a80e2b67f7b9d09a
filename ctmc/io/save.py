"""Save a result or a chain, in the format that the file's name gives."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError, Unsuitable
from ctmc.io import archive, writers
from ctmc.io.atomic import atomic_write, check_writable
from ctmc.io.beside import annotation_files, split_name
from ctmc.io.packing import write_packed
from ctmc.io.subset_files import write_box
from ctmc.io.text import as_text
from ctmc.lattices.lattice import Lattice
from ctmc.results.law import CompactLaw, ContinuousLaw
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw
from ctmc.runtime import checks
from ctmc.runtime.tracing import gathered, is_traced

RESULT_FORMATS = (".npz", ".npy", ".csv")
CHAIN_FORMATS = (".tra", ".drn", ".mtx", ".npz")

_ROWS = 1 << 16  # of a CSV file, formatted at a time


def save(
    path: str | os.PathLike[str],
    item: Result | AbstractChain | Lattice,
    *,
    dialect: str = "storm",
) -> None:
    """Write a result or a chain in full precision. The file appears whole or not at all.

    A result goes to .npz (π, its states, the parameters, the measures asked for and the
    diagnostics, which `load` reads again), .npy (π alone) or .csv (one state a row). A chain goes
    to .tra, .drn, .mtx or .npz. Only .npz keeps the names of states, and .mtx holds the matrix
    alone. The .lab, .sta and .srew files of a .tra are written beside it.

    Arguments:
        path: The file. Add `.gz` or `.xz` to compress a text format.
        item: A result, a chain, or a lattice with bounds.
        dialect: `"storm"` or `"prism"`: whose .tra files to write.

    Raises:
        InputError: The format does not suit the item, or the file cannot be written.

    >>> import pathlib, tempfile
    >>> result = ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ctmc.save(pathlib.Path(folder, "result.npz"), result)
    ...     print(ctmc.load(pathlib.Path(folder, "result.npz")).pi)
    [0.75 0.25]
    """
    if isinstance(item, str | os.PathLike):
        raise InputError("Give the path first, and then the result or the chain.")
    item = item.chain() if isinstance(item, Lattice) else item
    if not isinstance(item, Result | AbstractChain):
        raise InputError(
            f"Cannot save a {type(item).__name__}. Pass a result or a chain, such as "
            "model.chain(truncation)."
        )
    if is_traced(item):
        raise InputError("Cannot save under jit, vmap or grad: save what they return.")
    checks.one_of("dialect", dialect, ("storm", "prism"))
    file = Path(path)
    extension = check_output(file, RESULT_FORMATS if isinstance(item, Result) else CHAIN_FORMATS)
    try:
        if isinstance(item, Result):
            _save_result(file, extension, item)
        else:
            _save_chain(file, extension, flat_chain(item), dialect)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None


def check_output(path: str | os.PathLike[str], formats: tuple[str, ...] = RESULT_FORMATS) -> str:
    """Refuse a path that `save` would, before any long work. Returns its extension."""
    file = Path(path)
    extension = split_name(file)[1]
    endings = ("",) if extension in (".npy", ".npz") else ("", ".gz", ".xz")
    if extension not in formats or file.name.lower().rpartition(extension)[2] not in endings:
        raise InputError(f"Cannot write {file}: the name must end in one of {', '.join(formats)}.")
    check_writable(file)
    return extension


def _save_result(path: Path, extension: str, result: Result) -> None:
    if np.ndim(result.residual) or not result.converged:
        raise InputError("Only one converged result can be saved, and this is a batch or failed.")
    if isinstance(result.law, CompactLaw) and extension == ".npz":
        with atomic_write(path) as file:
            archive.write_compact(file, result, result.law)
        return
    pi, space = _probabilities(result)
    if extension == ".csv":
        _write_text({path: _table(pi, space)})
        return
    with atomic_write(path) as file:
        if extension == ".npz":
            archive.write_result(file, result, pi, space)
        elif isinstance(space, LatticeSubset):
            write_box(file, path, pi, space)
        else:
            # Given a real file, NumPy writes by itself and reports a failure without its cause.
            np.save(SimpleNamespace(write=file.write), pi, allow_pickle=False)  # type: ignore[arg-type]


def _probabilities(result: Result) -> tuple[NDArray[Any], StateSpace]:
    """π on the host, as a view where it can be, and its states."""
    law = result.law
    if isinstance(law, ContinuousLaw):  # the increments of the cdf, with the whole tail last
        columns = {name: np.asarray(column) for name, column in law.columns().items()}
        below = np.minimum(np.maximum.accumulate(columns["cdf"][:-1]), 1)
        return np.diff(below, prepend=0, append=1), StateSpace((len(below) + 1,), columns)
    values = law.values if isinstance(law, DiscreteLaw) else result.pi
    space = law.space if isinstance(law, DiscreteLaw) else StateSpace(np.shape(values))
    return gathered(values)[tuple(map(slice, space.shape))], space


def _table(pi: NDArray[Any], space: StateSpace) -> Iterator[str]:
    """A row for each state: its name or number, or its variables, and then its probability."""
    columns = {name: np.broadcast_to(v, space.shape) for name, v in space.variables.items()}
    named = space.names is not None or not columns
    yield _csv([["state"] * named + [*map(as_text, columns), "probability"]])
    # A subset is held with its longest axis slowest, but its rows are listed as a box's are.
    order = np.lexsort([*columns.values()][::-1]) if isinstance(space, LatticeSubset) else None
    for first in range(0, space.size, _ROWS):
        states = np.arange(first, min(first + _ROWS, space.size))
        states = states if order is None else order[states]
        places = np.unravel_index(states if space.cells is None else space.cells[states], pi.shape)
        block: list[Any] = [states if space.names is None else space.names[states]] * named
        block += [*(column[places] for column in columns.values()), pi[places]]
        cells = (map(as_text, v.tolist()) if v.dtype.kind == "U" else v.tolist() for v in block)
        yield _csv(zip(*cells, strict=True))


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def flat_chain(chain: AbstractChain) -> Chain:
    """The chain as a sparse matrix, with one value of each annotation for each state."""
    try:
        sparse = chain.sparse()
    except Unsuitable:
        raise InputError(
            "A chain that is known only by its product has no matrix to save."
        ) from None
    space = sparse.space
    variables, labels, rewards = (
        {name: np.asarray(space.flatten(values)) for name, values in group.items()}
        for group in (space.variables, space.labels, space.rewards)
    )
    return replace(sparse, space=StateSpace((space.size,), variables, labels, rewards, space.names))


def _save_chain(path: Path, extension: str, chain: Chain, dialect: str) -> None:
    if extension == ".npz":
        matrix = writers.full_matrix(chain)
        with atomic_write(path) as file:
            archive.write_chain(file, matrix, writers.kind_of(chain), chain.space)
    elif extension == ".tra":
        _write_text(_tra_files(path, chain, dialect))
    else:
        _write_text({path: (writers.drn if extension == ".drn" else writers.matrix_market)(chain)})


def _tra_files(path: Path, chain: Chain, dialect: str) -> dict[Path, Iterable[str]]:
    stem = split_name(path)[0]
    packing = path.name[len(stem + ".tra") :]
    files = {
        path if ending == ".tra" else path.with_name(stem + ending + packing): text
        for ending, text in writers.tra_files(chain, dialect).items()
    }
    for other, _, _ in annotation_files(path.parent, stem):
        if other not in files:
            raise InputError(
                f"Cannot write {path}: {other.name} lies beside it, and would be read as part of "
                "this chain. Remove it, or choose another name."
            )
    return files


def _write_text(files: dict[Path, Iterable[str]]) -> None:
    """Write several files, none of which appears before all are complete."""
    with ExitStack() as stack:
        for path, pieces in files.items():
            file = stack.enter_context(atomic_write(path))
            write_packed(file, path, map(str.encode, pieces))
