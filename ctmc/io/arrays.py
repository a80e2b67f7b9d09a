"""Binary matrices: NumPy's .npy, SciPy's .npz and MATLAB's .mat. Nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError, SolveError
from ctmc.io.contents import Contents
from ctmc.io.limits import check_size, require_room

Arrays = Mapping[str, NDArray[Any]]

_COMPRESSED = 15  # the type of a zipped element of a MAT-file


def read_npy(path: Path) -> NDArray[Any]:
    """The array in a .npy file."""
    with damaged(path, "NumPy array"), open(path, "rb") as file:
        return _read_array(file, path.stat().st_size, path)


def read_npz(path: Path) -> dict[str, NDArray[Any]]:
    """The arrays in a .npz archive, if they fit in memory."""
    with damaged(path, "NumPy archive"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                f"{path}: the archive holds no arrays. A workbook's name ends in .xlsx."
            )
        require_room(sum(member.file_size for member in members), f"Unpacking {path}")
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename[:-4]] = _read_array(file, member.file_size, path)
        return arrays


def read_mat(path: Path) -> Contents:
    """The one square matrix in a MAT-file, dense or sparse, on its own or in a struct."""
    from scipy.io import loadmat, whosmat

    with damaged(path, "MAT-file"), open(path, "rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise InputError(f"{path} is in MATLAB's HDF5 format. Save it with the option '-v7'.")
        require_room(2 * _unpacked_size(file), f"Unpacking {path}")
        file.seek(0)
        other = ("cell", "struct", "char", "object", "function", "opaque", "unknown")
        listing = whosmat(file)  # type: ignore[arg-type]
        shapes = {name: shape for name, shape, form in listing if form not in other}
        structs = [name for name, shape, form in listing if (form, shape) == ("struct", (1, 1))]
        fields: dict[str, Any] = {}
        if structs and not any(map(_is_square, shapes.values())):
            loaded = loadmat(file, variable_names=structs, spmatrix=False)  # type: ignore[arg-type]
            fields = dict(field for name in structs for field in _fields(name, loaded[name]))
        name, notes = _choose(path, shapes | {name: array.shape for name, array in fields.items()})
        if name not in fields:
            check_size(path, shapes[name][0])
            fields = loadmat(file, variable_names=[name], spmatrix=False)  # type: ignore[arg-type]
        contents = from_matrix(path, fields[name])
    contents.first, contents.notes = 1, notes
    return contents


def from_archive(path: Path, arrays: Arrays) -> Contents:
    """The matrix that `scipy.sparse.save_npz` or `numpy.savez` stored."""
    if not {"format", "shape", "data"} <= set(arrays):
        name, notes = _choose(path, {name: array.shape for name, array in arrays.items()})
        contents = from_matrix(path, arrays[name])
        contents.notes = notes
        return contents
    import scipy.sparse as sparse

    with damaged(path, "sparse matrix"):
        form, data = str(arrays["format"].astype(str)), arrays["data"]
        rows, columns = shape = tuple(int(length) for length in arrays["shape"])
        check_size(path, max(rows, columns), data.size)
        if form == "coo":
            places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
            return from_matrix(path, sparse.coo_array((data, tuple(places)), shape=shape))  # type: ignore[arg-type]
        if form == "dia":
            return from_matrix(path, sparse.dia_array((data, arrays["offsets"]), shape=shape))  # type: ignore[arg-type]
        build: Any = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}
        matrix = build[form]((data, arrays["indices"], arrays["indptr"]), shape=shape)
        return from_matrix(path, matrix)


def from_matrix(path: Path, matrix: Any) -> Contents:
    """A dense or sparse matrix, if it is square and real."""
    from scipy.sparse import csr_array, issparse

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{path}: a chain's matrix is square, but this has shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{path}: a chain's matrix holds real numbers, not {matrix.dtype}.")
    check_size(path, matrix.shape[0], matrix.nnz if issparse(matrix) else np.count_nonzero(matrix))  # type: ignore[attr-defined, arg-type]
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's kernels trust the indices
        if np.any(np.diff(matrix.indptr) < 0):
            raise InputError(f"{path}: the index pointers of the sparse matrix decrease.")
    # Single precision stays, as it tells how closely the rows can sum.
    single = matrix.dtype.kind == "f" and matrix.dtype.itemsize < 8
    return Contents(csr_array(matrix.astype(np.float32 if single else np.float64, copy=False)))


@contextmanager
def damaged(path: Path, what: str) -> Iterator[None]:
    """Report whatever a library raises on a bad file as a fault of that file."""
    try:
        yield
    except (InputError, SolveError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is no valid {what}; it may be cut off ({error}).") from None


def _read_array(file: IO[bytes], length: int, path: Path) -> NDArray[Any]:
    """Read an array, once its header has been checked against the bytes that follow."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. Save a plain array, or"
            " a sparse matrix with scipy.sparse.save_npz."
        )
    needed = math.prod(shape) * dtype.itemsize
    if needed > length - file.tell():
        raise InputError(f"{path} is cut off: an array of shape {shape} needs {needed:,} bytes.")
    require_room(needed, f"Loading {path}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a MATLAB struct, at any depth, called as in MATLAB: `model.Q`."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, value


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _choose(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, list[str]]:
    """The name of the chain's matrix among several variables, and a note on the choice."""
    if len(shapes) == 1 and len(set(*shapes.values())) == 1:
        return next(iter(shapes)), []
    square = [name for name, size in shapes.items() if _is_square(size)]
    if len(square) == 1:
        return square[0], [f"The chain was taken from {square[0]}, the only square matrix."]
    listed = ", ".join(f"{name} {shapes[name]}" for name in (square or list(shapes))[:10])
    if square:
        raise InputError(f"{path} holds several square matrices: {listed}. Save one on its own.")
    raise InputError(f"{path} holds no square matrix, but: {listed or 'nothing numeric'}.")


def _unpacked_size(file: IO[bytes]) -> int:
    """The bytes in a MAT-file's elements, each of which opens with its own length."""
    file.seek(126)
    order = {b"IM": "<", b"MI": ">"}.get(file.read(2))
    total = 0
    while order and (tag := file.read(8)):
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        if kind == _COMPRESSED:
            inner = zlib.decompressobj().decompress(file.read(min(length, 1024)), 8)
            length = struct.unpack(f"{order}II", inner)[1]
        total += length
        file.seek(end)
    return total
