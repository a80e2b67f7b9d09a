"""A table with one transition a row: source, target and value."""

import re
from typing import NamedTuple

import numpy as np

from ctmc.io.contents import Contents
from ctmc.io.sheet import Row, Sheet, as_name, fold, is_number, is_total
from ctmc.io.text import quoted

_SOURCE = {"from", "source", "src", "origin", "start", "current", "i", "row", "von", "de"}
_TARGET = {"to", "target", "tgt", "dst", "dest", "destination", "end", "next", "j", "col"}
_TARGET |= {"column", "nach", "vers"}
_FILLER = {"state", "node", "id", "name", "index", "idx"}
_KINDS = dict.fromkeys(("rate", "rates", "intensity", "q"), "ctmc")
_KINDS |= dict.fromkeys(("probability", "probabilities", "prob", "p"), "dtmc")
_VALUE = {"value", "weight", "x"}


class Columns(NamedTuple):
    source: int
    target: int
    value: int
    width: int  # no cell may lie beyond it
    kind: str | None = None


def named_columns(sheet: Sheet, header: Row, kind: str | None) -> Columns | None:
    """The columns that a header names, or None if it names no source and target."""
    if any(map(is_number, header.cells)):
        return None
    words = {column: _words(header.cells[column]) for column in header.filled}
    sources = [column for column in words if _names_one_of(words[column], _SOURCE)]
    targets = [column for column in words if _names_one_of(words[column], _TARGET)]
    sources = sources or [column for column in words if words[column] == {"state"}]
    if not sources or not targets:
        return None
    for found in (sources, targets):
        if len(found) > 1:
            raise sheet.fault(header, f"the columns {_listed(header, found)} mean the same.")
    others = [column for column in words if column not in sources + targets]
    kinds = {column: _KINDS[word] for column in others for word in words[column] & set(_KINDS)}
    values = (
        [column for column in kinds if kinds[column] == kind]
        or list(kinds)
        or [column for column in others if words[column] & _VALUE]
        or others
    )
    if not values:
        raise sheet.fault(header, "there is no column of rates or probabilities.")
    if len(values) > 1:
        raise sheet.fault(
            header,
            f"any of the columns {_listed(header, values)} may hold the values. Name just one"
            " 'rate' or 'probability'.",
        )
    return Columns(sources[0], targets[0], values[0], max(words) + 1, kinds.get(values[0]))


def read_edge_list(sheet: Sheet, rows: list[Row], columns: Columns) -> Contents:
    """Read the rows under the header. States are called what the file calls them."""
    from scipy.sparse import csr_array

    rows = [row for row in rows if _is_edge(sheet, row, columns)]
    if not rows:
        raise sheet.text.fault("the file ends before the first transition.")
    ends = [row.cells[column] for row in rows for column in (columns.source, columns.target)]
    spellings = {cell: as_name(cell) for cell in dict.fromkeys(ends)}
    names = list(dict.fromkeys(spellings.values()))
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    position = {name: state for state, name in enumerate(names)}
    states = {cell: position[name] for cell, name in spellings.items()}
    sources, targets = np.fromiter(map(states.__getitem__, ends), np.int32).reshape(-1, 2).T

    cells = [row.cells[columns.value] for row in rows]
    values = sheet.numbers(cells, [row.line for row in rows])
    if "" in cells:
        row = rows[cells.index("")]
        if row is rows[-1] and sheet.text.ends_mid_line:
            raise sheet.fault(row, "the last transition has no value. The file may be cut off.")
        sheet.notes.append(f"Empty values, first on line {row.line}, were read as 0.")
    for edge in np.flatnonzero((values < 0) & (sources != targets))[:1]:
        message = f"a rate or probability cannot be negative, but this is {quoted(cells[edge])}."
        raise sheet.fault(rows[edge], message)

    one_sided = np.setxor1d(sources, targets)
    if misspelt := _misspelling(names, one_sided.tolist()):
        state, other = misspelt
        raise sheet.fault(
            rows[int(np.argmax((sources == state) | (targets == state)))],
            f"{quoted(names[state])} may be {quoted(other)} misspelt. Spell them alike, or give"
            " each a transition in and a transition out.",
        )
    matrix = csr_array((values, (sources, targets)), shape=(len(names), len(names)))
    if repeats := len(rows) - matrix.nnz:
        sheet.notes.append(f"Repeated transitions ({repeats:,}) were added up.")
    return Contents(matrix, columns.kind, names=names)


def _is_edge(sheet: Sheet, row: Row, columns: Columns) -> bool:
    """Pass over padding, comments and totals, and refuse whatever else is no transition."""
    cells = row.cells
    source, target = row.cell(columns.source), row.cell(columns.target)
    complete = source and target and len(cells) > columns.value
    if not any(cells) or cells[0].startswith("# ") or (cells[0].startswith("#") and not complete):
        return False
    if any(cells[columns.width :]):
        hint = " Put quotes around a decimal comma." if sheet.separator == "," else ""
        raise sheet.fault(row, f"the row has more cells than the table has columns.{hint}")
    if complete:
        return True
    if is_total(cells[row.filled[0]]):
        sheet.notes.append(f"The total on line {row.line} was left out.")
        return False
    found = quoted(sheet.separator.join(cells))
    raise sheet.fault(row, f"expected a source, a target and a value, not {found}.")


def _misspelling(names: list[str], suspects: list[int]) -> tuple[int, str] | None:
    """A state that is never entered or never left, and another whose name looks the same."""
    lookalikes: dict[str, list[str]] = {}
    for name in names if suspects else ():
        lookalikes.setdefault(fold(name), []).append(name)
    for state in suspects:
        for other in lookalikes[fold(names[state])]:
            if other != names[state]:
                return state, other
    return None


def _words(cell: str) -> set[str]:
    """The words of a heading, less any unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)
    return set(re.findall(r"[^\W_]+", re.split(r"(?<=.)[(\[]", fold(spaced))[0]))


def _names_one_of(words: set[str], vocabulary: set[str]) -> bool:
    return bool(words - _FILLER) and words - _FILLER <= vocabulary


def _listed(header: Row, columns: list[int]) -> str:
    return " and ".join(quoted(header.cells[column]) for column in columns[:4])
