"""Match the labels of a table's rows with those of its columns. Frames and files share this."""

import os
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.headings import is_total, side_of
from ctmc.chains.naming import counts_from, fold, listed, lookup, name_of, spelling_free
from ctmc.errors import InputError

_TOKEN = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+|\d+|.", re.DOTALL)
_MOST_TOKENS = 6  # in a prefix or a suffix


class Sides(NamedTuple):
    """The states of a table. Those of its rows come first, in the order of the rows."""

    labels: list[Any]
    columns: list[int]  # the state of each column
    notes: tuple[str, ...] = ()
    by_columns: bool = False  # whether the labels say that the columns are the sources


def related_sides(rows: Sequence[Any], columns: Sequence[Any]) -> Sides | None:
    """The union of the states, if some label is on both sides, maybe as `from a` and `to a`."""
    down, across = list(map(name_of, rows)), list(map(name_of, columns))
    if down[:1] == ["[1,]"] and across[:1] == ["[,1]"]:  # as R prints a matrix
        rows = down = [name.strip("[,]") for name in down]
        columns = across = [name.strip("[,]") for name in across]
    matches = _matches(down, across)
    if max(matches, default=-1) >= 0:
        return _union(rows, columns, matches)
    for (head, left), (top, upper) in product(_shortened(down), _shortened(across)):
        matches, sides = _matches(left, upper), (side_of(head), side_of(top))
        shared = sum(match >= 0 for match in matches)
        if shared == len(left) == len(upper) or (shared and any(sides)):
            note = (
                f"Rows such as {down[0]!r} and columns such as {across[0]!r} were matched by name."
            )
            return _union(left if head else rows, upper, matches)._replace(
                notes=(note,), by_columns=sides[0] == "targets" or sides[1] == "sources"
            )
    return None


def match_sides(rows: Sequence[Any], columns: Sequence[Any]) -> Sides:
    """The states of a table with labels on both sides."""
    for side, labels in (("rows", rows), ("columns", columns)):
        if repeated := [name for name, at in lookup(map(name_of, labels)).items() if at < 0]:
            raise InputError(f"Two {side} have the label {listed(repeated)}.")
    if sides := related_sides(rows, columns):
        return sides
    if len(rows) != len(columns):
        if _are_numbering(rows) or _are_numbering(columns):
            raise InputError(
                f"A chain's matrix is square, but this has {len(rows)} rows and {len(columns)} "
                "columns. Name the states on both sides or, if it is a list of edges, call its "
                "columns from, to and rate."
            )
        return _union(rows, columns, [-1] * len(columns))
    for numbers, labels in ((rows, columns), (columns, rows)):
        if _are_numbering(numbers):
            note = "Only one side names the states, so the other was taken to be in its order."
            return Sides(list(labels), list(range(len(rows))), (note,))
    raise InputError(
        f"The rows are called {listed(rows)}, and the columns {listed(columns)}. Call each state "
        "the same on both sides."
    )


def refuse_misspelt_row(labels: Sequence[Any], sources: Any, targets: Any, values: Any) -> None:
    """Explain a generator whose diagonal entry has strayed, since a label is spelt in two ways."""
    for entry in np.flatnonzero((values < 0) & (sources != targets))[:1]:
        row, column = sources[entry], targets[entry]
        is_balanced = abs(values[sources == row].sum()) <= 1e-3 * -values[entry]
        if is_balanced and row not in targets and column not in sources:
            raise InputError(
                f"The row {name_of(labels[row])!r} has no column, and the column "
                f"{name_of(labels[column])!r} has no row, but they meet in what looks like the "
                "diagonal. One of the two labels is misspelt."
            )


def margins(rows: Sequence[Any], columns: Sequence[Any], matrix: Any) -> tuple[bool, bool]:
    """Whether the last row and the last column only sum the others, as pandas' `All` does."""
    row, column = (
        is_total(name) or name == "All" for name in map(name_of, (rows[-1], columns[-1]))
    )
    if not (row or column) or min(matrix.shape) < 2:
        return False, False
    weights = [np.append(np.ones(length - 1), -1) for length in matrix.shape]
    slack = 1e-3 * abs(matrix).max()
    sums_columns = bool(np.abs(weights[0] @ matrix).max() <= slack)
    sums_rows = bool(np.abs(matrix @ weights[1]).max() <= slack)
    # A crosstab that is normalised has one margin, which is a mean and not a sum.
    return row and (sums_columns or sums_rows or not column), column and (sums_rows or not row)


def _matches(rows: Sequence[str], columns: Sequence[str]) -> list[int]:
    """The row of each column, or −1. Spelling matters only where it tells states apart."""
    matches = [-1] * len(columns)
    keys: tuple[Callable[[str], Any], ...] = (str, spelling_free, fold, _as_in_r)
    for key in keys:
        taken = set(matches)
        free = [row for row in range(len(rows)) if row not in taken]
        unmatched = [column for column, row in enumerate(matches) if row < 0]
        down = lookup(key(rows[row]) for row in free)
        for name, place in lookup(key(columns[column]) for column in unmatched).items():
            if place >= 0 and down.get(name, -1) >= 0:
                matches[unmatched[place]] = free[down[name]]
    return matches


def _as_in_r(name: str) -> str:
    """A name as R spells it in a header: `a b` becomes `a.b`, and `1` becomes `X1`."""
    return re.sub(r"[^\w.]", ".", re.sub(r"^(?=[\W\d_])", "X", name))


def _union(rows: Sequence[Any], columns: Sequence[Any], matches: Sequence[int]) -> Sides:
    states: NDArray[Any] = np.array(matches, int)
    alone = np.flatnonzero(states < 0)
    states[alone] = len(rows) + np.arange(len(alone))
    return Sides([*rows, *(columns[column] for column in alone.tolist())], states.tolist())


def _shortened(names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """The names less words that all begin or end with, and those words. The least cut is first."""
    tokens = [_TOKEN.findall(name) for name in names]
    common: Any = os.path.commonprefix
    first, last = common(tokens), common([own[::-1] for own in tokens])
    cuts = product(*(range(min(len(end), _MOST_TOKENS) + 1) for end in (first, last)))
    found = []
    for before, after in sorted(cuts, key=sum):
        words = "".join([*first[:before], " " * bool(after), *reversed(last[:after])])
        rest = ["".join(own[before : len(own) - after]).strip(" _.:") for own in tokens]
        if all(rest) and (not words or re.search(r"[^\d\s.,+-]", words)):
            found.append((words, rest))
    return found


def _are_numbering(labels: Sequence[Any]) -> bool:
    """Whether labels are those that pandas or R makes up: 0, 1, … or 1, 2, … or V1, V2, …."""
    names = [re.sub(r"^[VX]|^\[,?|,?\]$", "", name_of(label)) for label in labels]
    return counts_from(names, 0) or counts_from(names, 1)
