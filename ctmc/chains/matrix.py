"""Check a user's matrix, and take its rates between different states."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ctmc.errors import InputError
from ctmc.runtime import checks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Rows typed with three digits are off by this much. More is a mistake, not rounding.
ROUNDING = 1.001e-3
# "The rest of the row", such as 1 − 0.9 − 0.1, may fall below 0 by some dozens of rounding errors.
CANCELLATION = 1e-14
_LAST_DIGIT = 2.0**-52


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
    matrix: Any, discrete: bool, name: Callable[[int], str], rowless: Any = False
) -> tuple["csr_array", tuple[str, ...]]:
    """The positive off-diagonal entries of a valid matrix, and notes on what was mended.

    The states in the mask `rowless` absorb, so their rows need not sum to anything.
    """
    given = _real(matrix)
    rounding = 8 * float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0.0
    diagonal, rows = _split(given.astype(np.float64, copy=False))
    _check_entries(rows, diagonal, "probability" if discrete else "rate", name, rounding)
    noise = max(rounding, 1e-12)
    if discrete and diagonal.min() < -noise * max(1, diagonal.max()):
        state = int(diagonal.argmin())
        raise InputError(
            f"The probability of staying in state {name(state)} is {diagonal[state]:g}. "
            "If the matrix holds rates, it is a generator: use Chain.from_generator."
        )
    return rows, _check_sums(rows, diagonal, discrete, noise, name, rowless)


def frequencies(counts: Any, name: Callable[[int], str]) -> tuple["csr_array", tuple[str, ...]]:
    """The off-diagonal entries of P[i, j] = N[i, j] / Σₖ N[i, k], and notes."""
    diagonal, rows = _split(_real(counts).astype(np.float64, copy=False))
    _check_entries(rows, diagonal, "count", name, 0.0)
    if diagonal.min() < 0:
        state = int(diagonal.argmin())
        raise InputError(
            f"The count from state {name(state)} to itself is {diagonal[state]:g}, but must be at "
            "least 0. A matrix with a negative diagonal is a generator."
        )
    totals = rows @ np.ones(len(diagonal)) + diagonal
    if not np.isfinite(totals).all():
        raise InputError("The counts are too large to add up in float64.")
    rows.data /= np.repeat(totals, np.diff(rows.indptr))
    return rows, absorbing_note(totals == 0, name)


def absorbing_note(empty: Any, name: Callable[[int], str]) -> tuple[str, ...]:
    """A note on the states in this mask, which were given no transitions."""
    if not empty.any() or len(empty) == 1:
        return ()
    first = name(int(empty.argmax()))
    return (f"States without transitions ({empty.sum():,}, first {first}) are absorbing.",)


def row_total(matrix: Any) -> int | None:
    """What all rows that are not empty sum to, up to rounding, if that is 0, 1 or 100."""
    ones = np.ones(matrix.shape[0])
    sums, sizes = matrix @ ones, abs(matrix) @ ones
    for total in (0, 1, 100):
        if np.all((np.abs(sums - total) <= ROUNDING * (total or sizes / 2)) | (sizes == 0)):
            return total
    return None


def columns_are_sources(matrix: Any) -> tuple[bool, str]:
    """Whether to believe headings that call the columns the sources, and a note. Sums overrule."""
    if row_total(matrix) is not None and row_total(matrix.T) is None:
        return False, "The rows were read as the sources, as their sums show, despite the headings."
    return True, "The columns were read as the sources, as the headings say."


def without_cancellation(sources: Any, rates: Any, least_scale: Any = 0.0) -> Any:
    """The rates with 0 for those that are negative only by rounding, beside their row's sum."""
    negative = rates < 0
    if not negative.any() or not np.isfinite(rates).all():
        return rates
    scale = np.maximum(np.bincount(sources, np.abs(rates)), least_scale)
    return np.where(negative & (-rates <= CANCELLATION * scale[sources]), 0.0, rates)


def _real(matrix: Any) -> Any:
    from scipy.sparse import issparse

    given: Any = matrix if issparse(matrix) else checks.reals("The matrix", matrix)
    if given.dtype.kind not in "biuf":
        raise InputError(f"The matrix must hold real numbers, but holds {given.dtype}.")
    return given


def _check_entries(
    rows: "csr_array", diagonal: Any, what: str, name: Callable[[int], str], rounding: float
) -> None:
    """Refuse an entry that is not finite, or is negative by more than rounding. Drop the rest."""

    def refuse(source: int, target: int, value: float) -> NoReturn:
        raise InputError(
            f"The {what} from state {name(source)} to state {name(target)} is {value:g}, "
            f"but must be {'at least 0' if np.isfinite(value) else 'finite'}."
        )

    if not np.isfinite(diagonal).all():
        state = int(np.isfinite(diagonal).argmin())
        refuse(state, state, diagonal[state])
    if not rows.nnz or (rows.data.min() >= 0 and rows.data.max() < np.inf):
        return
    sources = np.repeat(np.arange(len(diagonal)), np.diff(rows.indptr))
    wrong = ~np.isfinite(rows.data)
    if not wrong.any():
        scale = np.bincount(sources, np.abs(rows.data), len(diagonal)) + np.abs(diagonal)
        wrong = rows.data < -max(CANCELLATION, rounding) * scale[sources]
    if wrong.any():
        at = int(wrong.argmax())
        refuse(sources[at], rows.indices[at], rows.data[at])
    rows.data[rows.data < 0] = 0
    rows.eliminate_zeros()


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
    rows: "csr_array",
    diagonal: Any,
    discrete: bool,
    noise: float,
    name: Callable[[int], str],
    rowless: Any,
) -> tuple[str, ...]:
    ones = np.ones(len(diagonal))
    totals = rows @ ones
    sums = totals + diagonal
    total = (100 if looks_like_per_cent(sums) else 1) if discrete else 0

    def miss(totals: Any, total: int) -> Any:
        scale = total or np.maximum(np.maximum(totals, np.abs(diagonal)), 1e-308)
        return np.abs(totals + diagonal - total) / scale

    by_row = miss(totals, total)
    by_row[rowless] = 0
    state = int(by_row.argmax())
    notes: tuple[str, ...] = ("The values were read as per cent.",) if total == 100 else ()
    if by_row[state] > noise:
        fault = f"The row of state {name(state)} sums to {sums[state]:.10g}, not {total}"
        fault += " per cent" if total == 100 else ""
        by_column = min(miss(ones @ rows, t).max() for t in ((1, 100) if discrete else (0,)))
        if by_column <= noise or by_column <= ROUNDING < by_row[state]:
            raise InputError(
                f"{fault}, but the columns do: the matrix looks transposed. Rows must be the "
                "source states, so transpose it."
            )
        if by_row[state] > ROUNDING:
            raise InputError(f"{fault}.{_advice(rows, diagonal, sums, total)}")
        if not discrete:
            return (f"{fault}; the diagonal was recomputed from the rates.",)
        notes += (f"{fault}; rows were rescaled to sum to 1.",)
    if notes:
        rows.data /= np.repeat(sums, np.diff(rows.indptr))
    elif discrete and (short := (by_row > _LAST_DIGIT) & (diagonal == 0)).any():
        # What such a row lacks would pass for staying put.
        rows.data /= np.repeat(np.where(short, sums, 1), np.diff(rows.indptr))
    return notes


def looks_like_per_cent(sums: Any) -> bool:
    """Whether most rows that are not empty sum to within a twentieth of 100."""
    return bool(sums.max() > 95 and np.mean(np.abs(sums[sums > 0] - 100) < 5) >= 0.5)


def _advice(rows: "csr_array", diagonal: Any, sums: Any, total: int) -> str:
    """What else a matrix with wrong row sums may be."""
    whole = not (np.any(rows.data % 1) or np.any(diagonal % 1)) and diagonal.min() >= 0
    rescale = "use Chain.from_counts or, for a file, --kind counts."
    if total == 100:
        return f" To rescale each row by its own sum, {rescale}"
    if total == 1:
        return f" If the matrix holds counts, {rescale}" if whole and sums.max() > 1 else ""
    if any(np.abs(sums / unit - 1).max() <= ROUNDING for unit in (1, 100)):
        return " If the matrix holds probabilities, use Chain.from_transition_matrix."
    counts = f" If the matrix holds counts, {rescale}" if whole and diagonal.any() else ""
    return f" The diagonal must be minus the sum of the row's rates.{counts}"
