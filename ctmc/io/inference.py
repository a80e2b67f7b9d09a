"""Understand a file's matrix as a chain, inferring only what is certain or harmless."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.matrix import off_diagonal
from ctmc.chains.pattern import Pattern
from ctmc.chains.space import StateSpace, annotated_space
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError
from ctmc.io.contents import Contents
from ctmc.io.limits import require_room

_ROUNDING = 1.001e-3  # as far as rows typed with three digits are from 1


def to_chain(contents: Contents, kind: str | None, transpose: bool) -> Chain:
    """The chain in a file. `kind` overrides what the file says, which overrides inference."""
    from scipy.sparse import diags_array

    if transpose:
        contents.matrix = contents.matrix.T.tocsr()
    contents.matrix.sum_duplicates()
    _check_entries(contents)
    matrix, notes = contents.matrix, contents.notes
    diagonal = matrix.diagonal()
    if kind and contents.kind not in (None, kind):
        notes.append(f"The file is marked as a {contents.kind.upper()}, which was overridden.")
    discrete = (kind or contents.kind or _infer_kind(contents, diagonal)) == "dtmc"

    empty = matrix @ np.ones(contents.size) == 0 if diagonal.min() >= 0 else np.zeros(0, bool)
    if empty.any() and contents.size > 1:
        first = contents.describe(int(empty.argmax()))
        notes.append(f"States without transitions ({empty.sum():,}, first {first}) are absorbing.")
    if (stuck := contents.labels.get("deadlock", np.False_)).any() and not empty.any():
        first = contents.describe(int(stuck.argmax()))
        notes.append(f"States in deadlock ({stuck.sum():,}, first {first}) are absorbing.")
    if discrete and diagonal.min() < -1e-6:
        state = contents.describe(int(diagonal.argmin()))
        raise InputError(
            f"The diagonal is {diagonal.min():g} in state {state}, but a probability cannot be "
            "negative. If the matrix is a generator, give --kind ctmc."
        )
    if discrete or diagonal.min() < 0:
        _refuse_transposed(matrix, discrete, transpose)
        if empty.any():
            matrix = matrix + diags_array(empty.astype(matrix.dtype))
        rows, mended = off_diagonal(matrix, discrete, contents.describe)
        notes += mended
    else:
        rows = _without_loops(matrix, diagonal)
        if diagonal.any():
            notes.append("Self-loops were dropped: they do not change a CTMC's law.")
    pattern = Pattern(rows.indptr, rows.indices)
    return Chain(pattern, rows.data, _space(contents), discrete, tuple(notes))


def _infer_kind(contents: Contents, diagonal: Any) -> str:
    if diagonal.min() < -1e-12 or diagonal.min() < 0 >= diagonal.max():
        contents.notes.append("Read as a CTMC, since the diagonal is negative.")
        return "ctmc"
    matrix = contents.matrix
    totals = matrix @ np.ones(contents.size)
    stochastic = np.abs(totals - 1) <= _ROUNDING
    off = ~stochastic & (totals > 0)
    if not off.any():
        contents.notes.append("Read as a DTMC, since the rows sum to 1. As rates they give that π.")
        return "dtmc"
    if _sums_to(matrix.T, 1):
        return "dtmc"  # to be refused as transposed
    beyond_one = matrix.data.max() > 1 + _ROUNDING
    if diagonal.any():
        certain = beyond_one and contents.loops
    else:
        certain = beyond_one or off.sum() >= stochastic.sum()
    state = int(off.argmax())
    reason = f"row of state {contents.describe(state)} sums to {totals[state]:.10g}, not 1"
    if not certain:
        raise InputError(
            f"The {reason}, so this is no transition matrix, and it has no negative diagonal, so "
            "it is no generator. Correct the row or, if the values are rates, give --kind ctmc."
        )
    contents.notes.append(f"Read as the rates of a CTMC, since the {reason}.")
    return "ctmc"


def _sums_to(matrix: Any, total: int) -> bool:
    """Whether all rows sum to 0 or 1, up to rounding."""
    scale = 1 if total else np.abs(matrix.diagonal())
    return bool(np.all(np.abs(matrix @ np.ones(matrix.shape[0]) - total) <= _ROUNDING * scale))


def _refuse_transposed(matrix: Any, discrete: bool, transposed: bool) -> None:
    total = int(discrete)
    if not _sums_to(matrix, total) and _sums_to(matrix.T, total):
        raise InputError(
            f"The columns sum to {total}, but the rows do not: the matrix looks transposed. "
            + ("Leave out --transpose." if transposed else "Give --transpose.")
        )


def _check_entries(contents: Contents) -> None:
    matrix = contents.matrix
    suspects = np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))
    sources = np.searchsorted(matrix.indptr, suspects, side="right") - 1
    wrong = (sources != matrix.indices[suspects]) | ~np.isfinite(matrix.data[suspects])
    if wrong.any():
        entry = suspects[wrong.argmax()]
        source, target = map(contents.describe, (sources[wrong.argmax()], matrix.indices[entry]))
        raise InputError(
            f"The value from state {source} to state {target} is {matrix.data[entry]:g}, but must "
            "be finite and at least 0."
        )
    with np.errstate(over="ignore"):
        if not np.isfinite(matrix.data.max(initial=0) * 2.0 * np.diff(matrix.indptr).max()):
            raise InputError("The rates are too large to add up. Use a shorter unit of time.")


def _without_loops(matrix: Any, diagonal: Any) -> Any:
    rows = matrix.astype(np.float64, copy=False)
    if diagonal.any():
        sources = np.repeat(np.arange(len(diagonal), dtype=np.int32), np.diff(rows.indptr))
        rows.data[rows.indices == sources] = 0
    rows.eliminate_zeros()
    return rows


def _space(contents: Contents) -> StateSpace:
    names = contents.names
    if names is not None and all(name == str(state) for state, name in enumerate(names)):
        names = None
    if names is not None:
        require_room(8 * len(names) * max(map(len, names)), "Keeping the names of the states")
    space = annotated_space(
        contents.size, names=names, variables=contents.variables, rewards=contents.rewards
    )
    return replace(space, labels=contents.labels)
