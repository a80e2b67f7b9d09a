"""A table with one transition a row: source, target and value."""

import re
from typing import NamedTuple

import numpy as np

from ctmc.chains.headings import edge_columns, is_total
from ctmc.chains.matrix import CANCELLATION
from ctmc.chains.naming import counts_from, fold
from ctmc.io.contents import Contents
from ctmc.io.sheet import Row, Sheet, is_number
from ctmc.io.text import quoted

_SAMPLE = 1000  # the rows that show whether they begin with row numbers


class Columns(NamedTuple):
    source: int
    target: int
    value: int | None  # without one, each row counts once
    width: int  # no cell may lie beyond it
    kind: str | None = None


def named_columns(sheet: Sheet, header: Row, rows: list[Row], kind: str | None) -> Columns | None:
    """The columns that a header names, or None if it names no source and target."""
    if any(map(is_number, header.cells)):
        return None
    headings = ("",) * _has_row_names(sheet, header, rows[:_SAMPLE]) + header.cells
    with sheet.blaming(header):
        found = edge_columns(headings, kind)
    if found is None:
        return None
    sheet.notes += [found.note] * bool(found.note)
    width = len(headings) - len(header.cells) + header.filled[-1] + 1
    if width < len(headings) and counts_from([row.cell(width) for row in rows[:_SAMPLE]], 0):
        width += 1  # pandas' row numbers, moved to the end
    return Columns(found.source, found.target, found.value, width, found.kind)


def with_stack_named(sheet: Sheet, header: Row, rows: list[Row]) -> Row:
    """A header, in words if it is that of a stacked frame, whose values pandas calls `0`."""
    ends, sample = header.cells[:2], [row for row in rows[:_SAMPLE] if all(row.cells[:2])]
    if sheet.whole(header.cell(2)) != "0" or any(map(is_number, ends)) or not sample:
        return header
    if any(any(row.cells[3:]) for row in (header, *sample)) or any(
        set(row.cells[:2]) & set(ends) for row in sample
    ):
        return header
    return Row(header.line, (ends[0] or "from", ends[1] or "to", "value"))


def _has_row_names(sheet: Sheet, header: Row, rows: list[Row]) -> bool:
    """Whether each row begins with a number that has no heading, as R's `write.table` writes."""
    if not rows or any(
        len(row.cells) != len(header.cells) + 1 or not row.cells[-1] for row in rows
    ):
        return False
    # Unquoted decimal commas would make each row longer too.
    split = sheet.separator == "," and all(c.isdecimal() for row in rows for c in row.cells)
    numbers = {row.cells[0] for row in rows if row.cells[0].isdecimal()}
    return len(numbers) == len(rows) and not split


def read_edge_list(sheet: Sheet, rows: list[Row], columns: Columns) -> Contents:
    """Read the rows under the header. States are called what the file calls them."""
    from scipy.sparse import csr_array

    rows = [row for row in rows if _is_edge(sheet, row, columns)]
    if not rows:
        raise sheet.text.fault("the file ends before the first transition.")
    ends = [row.cells[column] for row in rows for column in (columns.source, columns.target)]
    spellings = sheet.names(dict.fromkeys(ends))
    names = list(dict.fromkeys(spellings.values()))
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    position = {name: state for state, name in enumerate(names)}
    states = {cell: position[name] for cell, name in spellings.items()}
    sources, targets = np.fromiter(map(states.__getitem__, ends), np.int32).reshape(-1, 2).T

    cells = ["1" if columns.value is None else row.cells[columns.value] for row in rows]
    values = sheet.numbers(cells, [row.line for row in rows])
    if "" in cells:
        row = rows[cells.index("")]
        if row is rows[-1] and sheet.text.ends_mid_line:
            raise sheet.fault(row, "the last transition has no value. The file may be cut off.")
        sheet.notes.append(f"Empty values, first on line {row.line}, were read as 0.")
    negative = values < -CANCELLATION * np.abs(values).max()
    for edge in np.flatnonzero(negative & (sources != targets))[:1]:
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
    if (repeats := len(rows) - matrix.nnz) and columns.value is not None:
        sheet.notes.append(f"Repeated transitions ({repeats:,}) were added up.")
    return Contents(matrix, columns.kind, names=names)


def _is_edge(sheet: Sheet, row: Row, columns: Columns) -> bool:
    """Pass over padding, comments and totals, and refuse whatever else is no transition."""
    cells = row.cells
    source, target = row.cell(columns.source), row.cell(columns.target)
    complete = source and target and len(cells) > (columns.value or 0)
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
