"""Understand a file's matrix as a chain, inferring only what is certain or harmless."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.annotations import annotated_space
from ctmc.chains.matrix import (
    CANCELLATION,
    ROUNDING,
    absorbing_note,
    columns_are_sources,
    frequencies,
    looks_like_per_cent,
    off_diagonal,
    row_total,
)
from ctmc.chains.pattern import Pattern
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError
from ctmc.io.contents import Contents
from ctmc.io.limits import require_room


class _Rewards(dict[str, Any]):
    """The rewards of a file. To ask for one that the file leaves open is an error that says why."""

    def __init__(self, known: Mapping[str, Any], refused: Mapping[str, str]) -> None:
        super().__init__({name: values for name, values in known.items() if name not in refused})
        self.refused = refused

    def __contains__(self, name: object) -> bool:
        return name in self.refused or super().__contains__(name)

    def __missing__(self, name: str) -> Any:
        raise InputError(self.refused[name]) if name in self.refused else KeyError(name)


def to_chain(contents: Contents, kind: str | None, transpose: bool) -> Chain:
    """The chain in a file. `kind` overrides what the file says, which overrides inference."""
    notes = contents.notes
    if contents.by_columns and not transpose:
        transpose, note = columns_are_sources(contents.matrix)
        notes.append(note)
    if transpose:
        contents.matrix = contents.matrix.T.tocsr()
    contents.matrix.sum_duplicates()
    _check_entries(contents)
    matrix, diagonal = contents.matrix, contents.matrix.diagonal()
    kind = _given_kind(contents, kind) or _infer_kind(contents, diagonal)

    empty = (matrix @ np.ones(contents.size) == 0) & (diagonal == 0)
    notes += absorbing_note(empty, contents.describe)
    if (stuck := contents.labels.get("deadlock", np.False_)).any() and not empty.any():
        first = contents.describe(int(stuck.argmax()))
        notes.append(f"States in deadlock ({stuck.sum():,}, first {first}) are absorbing.")
    if kind != "ctmc" and diagonal.min() < -1e-6:
        state = contents.describe(int(diagonal.argmin()))
        raise InputError(
            f"The diagonal is {diagonal.min():g} in state {state}, but a probability or count "
            "cannot be negative. If the matrix is a generator, give --kind ctmc."
        )
    if kind == "counts":
        rows, _ = frequencies(matrix, contents.describe)
        notes.append("Read as counts of transitions: each row was divided by its sum.")
    elif kind == "dtmc" or diagonal.min() < 0:
        _refuse_transposed(matrix, kind, transpose and not contents.by_columns)
        rows, mended = off_diagonal(matrix, kind == "dtmc", contents.describe, empty)
        notes += mended
    else:
        rows = _without_loops(matrix, diagonal)
        if np.any((diagonal != 0) & ~stuck):
            notes.append("Self-loops were dropped: they do not change a CTMC's law.")
    notes += contents.refused.values()
    pattern = Pattern(rows.indptr, rows.indices)
    return Chain(pattern, rows.data, _space(contents), kind != "ctmc", tuple(notes))


def _given_kind(contents: Contents, kind: str | None) -> str | None:
    if contents.kind == "counts":
        if kind == "ctmc":
            raise InputError(
                "Its values are headed as counts, and counts are no rates. Leave out --kind or, "
                "if they are rates after all, head the column 'rate'."
            )
        return "counts"
    if kind and contents.kind not in (None, kind):
        contents.notes.append(
            f"The file is marked as a {contents.kind.upper()}, which was overridden."
        )
    return kind or contents.kind


def _infer_kind(contents: Contents, diagonal: Any) -> str:
    if diagonal.min() < -1e-12 or diagonal.min() < 0 >= diagonal.max():
        contents.notes.append("Read as a CTMC, since the diagonal is negative.")
        return "ctmc"
    matrix = contents.matrix
    totals = matrix @ np.ones(contents.size)
    stochastic = np.abs(totals - 1) <= ROUNDING
    off = ~stochastic & (totals > 0)
    if not off.any():
        contents.notes.append(
            "Read as a DTMC, since the rows sum to 1. As rates they give that law."
        )
        return "dtmc"
    by_hand = not contents.loops  # a model checker writes neither per cent nor counts
    if by_hand and (row_total(matrix) == 100 or (diagonal.any() and looks_like_per_cent(totals))):
        contents.notes.append("Read as a DTMC, since the rows sum to 100.")
        return "dtmc"
    if _sums_to(matrix.T, 1) or (by_hand and diagonal.any() and _sums_to(matrix.T, 100)):
        return "dtmc"  # to be refused as transposed
    beyond_one = matrix.data.max() > 1 + ROUNDING
    if diagonal.any():
        certain = beyond_one and contents.loops
    else:
        certain = beyond_one or off.sum() >= stochastic.sum()
    state = int(off.argmax())
    reason = f"row of state {contents.describe(state)} sums to {totals[state]:.10g}, not 1"
    whole = by_hand and not np.any(matrix.data % 1)
    counts = " If they are counts of observed transitions, give --kind counts." * whole
    if certain:
        contents.notes.append(f"Read as the rates of a CTMC, since the {reason}.{counts}")
        return "ctmc"
    if whole:
        raise InputError(
            f"The {reason}, and the values are whole numbers.{counts} If they are rates, and the "
            "diagonal is to be dropped, give --kind ctmc."
        )
    raise InputError(
        f"The {reason}, so this is no transition matrix, and it has no negative diagonal, so it is "
        "no generator. Correct the row or, if the values are rates, give --kind ctmc. For weights "
        "that each row shares out, give --kind counts."
    )


def _sums_to(matrix: Any, total: int) -> bool:
    """Whether all rows sum to `total`, up to rounding."""
    scale = total or np.abs(matrix.diagonal())
    return bool(np.all(np.abs(matrix @ np.ones(matrix.shape[0]) - total) <= ROUNDING * scale))


def _refuse_transposed(matrix: Any, kind: str, transposed: bool) -> None:
    for total in (1, 100) if kind == "dtmc" else (0,):
        if _sums_to(matrix, total):
            return
        if _sums_to(matrix.T, total):
            raise InputError(
                f"The columns sum to {total}, but the rows do not: the matrix looks transposed. "
                + ("Leave out --transpose." if transposed else "Give --transpose.")
            )


def _check_entries(contents: Contents) -> None:
    matrix = contents.matrix
    suspects = np.flatnonzero(~((matrix.data >= 0) & (matrix.data < np.inf)))
    sources = np.searchsorted(matrix.indptr, suspects, side="right") - 1
    wrong = (sources != matrix.indices[suspects]) | ~np.isfinite(matrix.data[suspects])
    if wrong.any():  # a value may be negative by rounding alone
        scale = (abs(matrix) @ np.ones(contents.size))[sources]
        rounded = wrong & (np.abs(matrix.data[suspects]) < CANCELLATION * scale) & (scale < np.inf)
        matrix.data[suspects[rounded]] = 0
        wrong &= ~rounded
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
    rewards = _Rewards(space.rewards, contents.refused) if contents.refused else space.rewards
    return replace(space, labels=contents.labels, rewards=rewards)
