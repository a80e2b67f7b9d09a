"""Check a user's matrix, and take its rates between different states."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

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
    kind = "probability" if discrete else "rate"
    diagonal, rows = _split(given.astype(np.float64, copy=False))

    def refuse(source: int, target: int, value: float) -> NoReturn:
        raise InputError(
            f"The {kind} from state {name(source)} to state {name(target)} is {value:g}, "
            f"but must be {'at least 0' if np.isfinite(value) else 'finite'}."
        )

    if not np.isfinite(diagonal).all():
        state = int(np.isfinite(diagonal).argmin())
        refuse(state, state, diagonal[state])
    if rows.nnz and not (rows.data.min() >= 0 and rows.data.max() < np.inf):
        at = int(((rows.data >= 0) & (rows.data < np.inf)).argmin())
        refuse(int(rows.indptr.searchsorted(at, "right")) - 1, rows.indices[at], rows.data[at])
    noise = max(noise, 1e-12)
    if discrete and diagonal.min() < -noise:
        state = int(diagonal.argmin())
        raise InputError(
            f"The probability of staying in state {name(state)} is {diagonal[state]:g}. "
            "If the matrix holds rates, it is a generator: use Chain.from_generator."
        )
    return rows, _check_sums(rows, diagonal, discrete, noise, name)


def _split(matrix: Any) -> tuple[Any, "csr_array"]:
    """The diagonal, and a copy of the other non-zero entries, in sorted rows."""
    from scipy import sparse

    size = matrix.shape[0]
    index = np.int32 if matrix.size + size < 2**31 else np.int64
    states = np.arange(size + 1, dtype=index)
    if isinstance(matrix, np.ndarray):
        # SciPy's own way from a dense array takes five times as long.
        present = matrix != 0
        np.fill_diagonal(present, False)
        columns = np.broadcast_to(states[:-1], matrix.shape)[present]
        starts = np.append(0, np.cumsum(np.count_nonzero(present, axis=1))).astype(index)
        return matrix.diagonal(), sparse.csr_array((matrix[present], columns, starts), matrix.shape)
    rows: Any = sparse.csr_array(matrix)
    rows.indices, rows.indptr = (x.astype(index, copy=False) for x in (rows.indices, rows.indptr))
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    diagonal = rows.diagonal()
    # One pass copies the entries and drops the zeros.
    return diagonal, rows - sparse.csr_array((diagonal, states[:-1], states), rows.shape)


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
        if not discrete and np.abs(totals + diagonal - 1).max() <= _ROUNDING:
            hint = " If the matrix holds probabilities, use Chain.from_transition_matrix."
        raise InputError(f"{fault}.{hint}")
    if not discrete:
        return (f"{fault}; the diagonal was recomputed from the rates.",)
    rows.data /= np.repeat(totals + diagonal, np.diff(rows.indptr))
    return (f"{fault}; rows were rescaled to sum to 1.",)
