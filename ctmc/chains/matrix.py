"""Check a user's matrix, and take its rates between different states."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ctmc.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Rows typed with three digits are off by this much. More is a mistake, not rounding.
_ROUNDING = 1.001e-3


def square_size(matrix: Any) -> int:
    """The number of states of a matrix, which must be square."""
    try:
        shape = np.shape(matrix)
    except ValueError:
        raise InputError("The matrix must be square, but its rows differ in length.") from None
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"The matrix must be square and not empty, but has shape {shape}.")
    return int(shape[0])


def off_diagonal(
    matrix: Any, discrete: bool, name: Callable[[int], str]
) -> tuple["csr_array", tuple[str, ...]]:
    """The positive off-diagonal entries of a valid matrix, and notes on what was mended."""
    from scipy import sparse

    given: Any = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    if given.dtype.kind not in "biuf":
        raise InputError(f"The matrix must hold real numbers, but holds {given.dtype}.")
    noise = 8 * float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0.0
    rows = _compressed(given.astype(np.float64, copy=False))
    diagonal = rows.diagonal()
    sources = np.repeat(np.arange(rows.shape[0], dtype=rows.indices.dtype), np.diff(rows.indptr))
    on_diagonal = rows.indices == sources
    kind = "probability" if discrete else "rate"

    def refuse(wrong: Any, rule: str) -> None:
        if wrong.any():
            at = wrong.argmax()
            raise InputError(
                f"The {kind} from state {name(sources[at])} to state {name(rows.indices[at])} "
                f"is {rows.data[at]:g}, but must be {rule}."
            )

    refuse(~np.isfinite(rows.data), "finite")
    rows.data[on_diagonal] = 0
    refuse(rows.data < 0, "at least 0")
    rows.eliminate_zeros()
    noise = max(noise, 1e-12)
    if discrete and diagonal.min() < -noise:
        state = int(diagonal.argmin())
        raise InputError(
            f"The probability of staying in state {name(state)} is {diagonal[state]:g}. "
            "If the matrix holds rates, it is a generator: use Chain.from_generator."
        )
    return rows, _check_sums(rows, diagonal, discrete, noise, name)


def _compressed(matrix: Any) -> "csr_array":
    """A copy in sorted rows. SciPy's own way from a dense array takes five times as long."""
    from scipy import sparse

    if not isinstance(matrix, np.ndarray):
        rows = sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        return rows
    present, index = matrix != 0, np.int32 if matrix.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(len(matrix), dtype=index), matrix.shape)[present]
    starts = np.append(0, np.cumsum(np.count_nonzero(present, axis=1))).astype(index)
    return sparse.csr_array((matrix[present], columns, starts), matrix.shape)


def _check_sums(
    rows: "csr_array", diagonal: Any, discrete: bool, noise: float, name: Callable[[int], str]
) -> tuple[str, ...]:
    def miss(totals: Any) -> Any:
        if discrete:
            return np.abs(totals + diagonal - 1)
        return np.abs(totals + diagonal) / np.maximum(np.maximum(totals, np.abs(diagonal)), 1e-308)

    ones = np.ones(len(diagonal))
    totals = rows @ ones
    by_row = miss(totals)
    state = int(by_row.argmax())
    if by_row[state] <= noise:
        return ()
    fault = (
        f"The row of state {name(state)} sums to {totals[state] + diagonal[state]:.10g}, "
        f"not {int(discrete)}"
    )
    by_column = miss(ones @ rows).max()
    if by_column <= noise or by_column <= _ROUNDING < by_row[state]:
        raise InputError(
            f"{fault}, but the columns do: the matrix looks transposed. Rows must be the source "
            "states, so transpose it."
        )
    if by_row[state] > _ROUNDING:
        hint = "" if discrete else " The diagonal must be minus the sum of the row's rates."
        raise InputError(f"{fault}.{hint}")
    if not discrete:
        return (f"{fault}; the diagonal was recomputed from the rates.",)
    rows.data /= np.repeat(totals + diagonal, np.diff(rows.indptr))
    return (f"{fault}; rows were rescaled to sum to 1.",)
