"""The one place that tells a matrix from a list of edges, where no header says which it is.

The table is read in every way that its shape allows. A reading is sound if it gives an ordinary
chain. One sound reading is the answer, and two that differ are refused.
"""

import re
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.matrix import row_total
from ctmc.chains.naming import counts_from
from ctmc.errors import InputError
from ctmc.io.contents import Contents
from ctmc.io.edge_list import Columns, read_edge_list
from ctmc.io.sheet import Row, Sheet, is_number, is_value
from ctmc.io.square_table import (
    Crosstab,
    find_crosstab,
    read_crosstab,
    side_named_table,
    unnamed_table,
)
from ctmc.io.text import quoted

LAYOUTS = {
    "matrix": "a matrix",
    "edges": "a list of edges",
    "headed-edges": "a list of edges under a header",
}

_TUPLE = re.compile(r"\(.+,.+\)")
_SAMPLE = 1000  # the rows that show what the columns hold
_FEW_ROWS = 4  # a 3 × 3 matrix under its header has no more, so more are surely edges

Way = tuple[str, Callable[[Sheet], Contents]]


class _Reading(NamedTuple):
    layout: str
    contents: Contents
    notes: list[str]
    sound: bool


def read_by_values(
    sheet: Sheet, rows: list[Row], kind: str | None, layout: str | None, table: Crosstab | None
) -> Contents:
    """Read the table in `rows`. `table` is its reading with the first row as a header."""
    start = next((place for place, row in enumerate(rows) if has_data(row)), None)
    if start is None:
        raise sheet.text.fault("found no table: neither rows of 'from,to,rate' nor a matrix.")
    titles = [row for row in rows[:start] if any(row.cells)]
    # Rows of bare separators under the titles may be states that are never left.
    rows = [row for row in rows if not titles or row.line > titles[-1].line]
    filled = [row for row in rows if any(row.cells)]
    edges = [*_edge_ways(sheet, titles, filled)]
    matrices = _matrix_ways(sheet, titles, rows, table)
    if edges and table is None and len(filled) > len(filled[0].cells) + 1 and layout != "matrix":
        matrices = iter(())  # far from square, so there is no need to read it twice
    ways = [*matrices, *edges] if table else [*edges, *matrices]
    readings, faults = [], []
    for name, read in (way for way in ways if layout in (None, way[0])):
        trial = copy(sheet)
        trial.notes = []
        try:
            contents = read(trial)
        except InputError as error:
            faults.append(error)
        else:
            readings.append(_Reading(name, contents, trial.notes, _is_sound(contents, name, kind)))
    if not readings:
        raise (
            faults[0] if faults else sheet.fault(filled[0], f"this is not {LAYOUTS[layout or '']}.")
        )
    chosen = _choose(sheet, filled, readings, given=layout is not None)
    sheet.notes += chosen.notes
    return chosen.contents


def has_data(row: Row) -> bool:
    """Whether a row belongs to the table, unlike a title or a line such as 'Version,2'."""
    cells = [cell for cell in row.cells if cell]
    if not any(map(is_number, cells)):
        return False
    return is_number(cells[0]) or len(row.cells) > 2


def _choose(sheet: Sheet, rows: list[Row], readings: list[_Reading], given: bool) -> _Reading:
    """The sound reading or, if none is sound, the only one. Within a layout the first counts."""
    best = [reading for reading in readings if reading.sound] or readings
    first = best[0]
    rivals = {r.layout for r in best if r.layout != first.layout and _differ(r, first)}
    if given:
        return first
    if not rivals:
        ambiguous = first.layout != "matrix" and not first.sound and len(rows) <= _FEW_ROWS
        if ambiguous and all(map(is_number, first.contents.names or ())):
            raise sheet.fault(
                rows[0],
                "the table is ambiguous: it may be a faulty matrix, or edges of which one has no "
                f"value or leads to a dead end. If it is edges, give --layout {first.layout}.",
            )
        return first
    open_ = [name for name in LAYOUTS if name in rivals or name == first.layout]
    raise sheet.fault(
        rows[0],
        f"the table is ambiguous: it may be {' or '.join(LAYOUTS[name] for name in open_)}. Give "
        f"{' or '.join(f'--layout {name}' for name in open_)}.",
    )


def _differ(one: _Reading, other: _Reading) -> bool:
    a: Any = one.contents.matrix
    b = other.contents.matrix
    return a.shape != b.shape or bool((a != b).nnz)


def _is_sound(contents: Contents, layout: str, kind: str | None) -> bool:
    """Edges have values and lead to sources. A matrix has the diagonal or the sums of its kind."""
    matrix = contents.matrix
    if layout != "matrix":
        return bool(matrix.data.all() and np.diff(matrix.indptr).all())
    if kind == "counts":
        return bool(matrix.diagonal().min() >= 0)
    sums = row_total(matrix) is not None or row_total(matrix.T) is not None
    return sums or (kind != "dtmc" and not matrix.diagonal().any())


def _edge_ways(sheet: Sheet, titles: list[Row], rows: list[Row]) -> Iterator[Way]:
    """Source, target and value in this order, maybe after row numbers, or under pandas' 0,1,2."""
    headed = bool(titles) and len(titles[-1].filled) >= 3
    heads = [cell for cell in rows[0].cells if cell]
    default_header = heads == ["0", "1", "2"] and len(rows) > 1 and not headed
    body = rows[default_header:]
    sample = body[:_SAMPLE]
    used = sorted({column for row in sample for column in row.filled})
    if len(used) < 3:
        return
    width, first = used[-1] + 1, [sheet.whole(row.cell(used[0])) or "" for row in sample]
    header = rows[0] if default_header else titles[-1] if titles else None
    unheaded = (
        header is not None and len(header.filled) == 3 and len(set(first) - {""}) == len(first)
    )
    if len(used) == 4 and (unheaded or _are_row_numbers(first)):
        columns = Columns(used[1], used[2], used[3], width)
        if _are_states(sheet, sample, columns) and is_number(sample[0].cell(used[3])):
            yield "edges", partial(_read_edges, titles=titles, rows=body, columns=columns)
            return
    columns = Columns(used[0], used[1], used[2], width)
    named = not any(is_value(row.cell(columns.target)) for row in sample)
    if any(is_number(row.cell(column)) for row in sample for column in used[3:]):
        if not named:
            return
        columns = columns._replace(width=used[2] + 1)  # so that the further numbers are refused
    if _are_states(sheet, sample, columns):
        if not (default_header and named):
            yield "edges", partial(_read_edges, titles=titles, rows=rows, columns=columns)
        if default_header:
            yield "headed-edges", partial(_read_edges, titles=[], rows=body, columns=columns)


def _are_states(sheet: Sheet, rows: list[Row], columns: Columns) -> bool:
    """Whether the ends are names, or whole numbers from 0. A matrix has other values."""
    ends = [row.cell(column) for row in rows for column in (columns.source, columns.target)]
    # The pair (0,1) looks like −0,1 in an accounting format, but no matrix is all negative.
    if not any(map(is_value, ends[1::2])) or all(map(_TUPLE.fullmatch, ends)):
        return True
    return all((sheet.whole(end) or "").isdecimal() for end in ends if is_number(end))


def _read_edges(sheet: Sheet, titles: list[Row], rows: list[Row], columns: Columns) -> Contents:
    sheet.notes.append(f"From line {rows[0].line}, the rows were read as source, target and value.")
    contents = read_edge_list(sheet, rows, columns)
    names = set(contents.names or ())
    for row in titles:  # refuse a title that is really a transition with a faulty value
        if row.cell(columns.target) and row.cell(columns.value or 0) and names & set(row.cells):
            raise sheet.fault(row, f"{quoted(row.cell(columns.value or 0))} is not a number.")
    return contents


def _matrix_ways(
    sheet: Sheet, titles: list[Row], rows: list[Row], table: Crosstab | None
) -> Iterator[Way]:
    """The likelier comes first: labels on both sides, on one, or on none."""
    filled = [row for row in rows if any(row.cells)]
    header = titles[-1] if titles and len(titles[-1].filled) > 1 else None
    if header and any(map(is_number, header.cells)):
        header = None
    side, last = filled[0].filled[0], max(row.filled[-1] for row in filled[:_SAMPLE])
    labels = [sheet.whole(row.cell(side)) or row.cell(side) for row in filled]
    numbered = last - side == len(filled) and _are_row_numbers(labels)
    headed = header and find_crosstab(sheet, header, filled)
    if (
        headed
        and headed.width > last
        and (numbered or not (headed.corner and any(map(is_value, labels))))
    ):
        yield "matrix", partial(read_crosstab, table=headed)
        return
    # A blank corner over other labels than the rows' may be the diagonal of a bare matrix.
    if table is not None and (table.corner or table.shared(sheet)[1]):
        yield "matrix", partial(read_crosstab, table=table)
        return
    heads = [sheet.whole(cell) or cell for cell in filled[0].cells if cell]
    if header is None and 1 < len(heads) == len(filled) - 1 and _are_row_numbers(heads):
        yield "matrix", partial(_under_numbers, rows=rows[rows.index(filled[0]) :])
    yield "matrix", partial(unnamed_table, header=header, rows=rows)
    if table is not None:
        yield "matrix", partial(read_crosstab, table=table)
    if numbered and len(filled) > 1:
        yield "matrix", partial(_after_numbers, rows=filled, side=side, last=last)


def _are_row_numbers(cells: list[str]) -> bool:
    return counts_from(cells, 0) or counts_from(cells, 1)


def _under_numbers(sheet: Sheet, rows: list[Row]) -> Contents:
    sheet.notes.append("The first row was read as the numbers of the states.")
    return unnamed_table(sheet, rows[0], rows[1:])


def _after_numbers(sheet: Sheet, rows: list[Row], side: int, last: int) -> Contents:
    sheet.notes.append("The first column was read as the numbers of the states.")
    return side_named_table(sheet, rows, side, last)
