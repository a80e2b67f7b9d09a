"""Find the table under any titles, and read it by its header if that says what it is."""

import re

from ctmc.chains.headings import side_of
from ctmc.chains.sides import related_sides
from ctmc.io.contents import Contents
from ctmc.io.edge_list import Columns, named_columns, read_edge_list, with_stack_named
from ctmc.io.layout import has_data, read_by_values
from ctmc.io.multi_index import read_multi_index
from ctmc.io.sheet import Row, Sheet, is_number, is_value
from ctmc.io.square_table import find_crosstab, read_crosstab

_TITLE_ROWS = 40  # how far down a header is looked for
_UNIT = re.compile(r"-?|[(\[]\D*[)\]]")


def read_table(sheet: Sheet, kind: str | None, layout: str | None) -> Contents:
    """Read a list of edges or a square table. `kind` and `layout` resolve any ambiguity."""
    contents = _read(sheet, kind, layout)
    contents.notes += sheet.notes
    contents.is_table = True
    return contents


def _read(sheet: Sheet, kind: str | None, layout: str | None) -> Contents:
    rows = [row for row in sheet.rows if any(row.cells)]
    plain = [row for row in sheet.rows if not _is_comment(row)]
    data = [row for row in plain if any(row.cells)]
    for first in range(min(len(data), 3)):  # after any titles
        if (contents := read_multi_index(sheet, data[first:])) is not None:
            return contents
    under_data, numbers_above = False, 0
    for place, header in enumerate(rows[:_TITLE_ROWS]):
        header, body = _uncommented(sheet, header), rows[place + 1 :]
        if not (body and header.filled):
            continue
        table = None
        if not _is_comment(body[0]):
            above = sum(row.line <= header.line for row in data[:_TITLE_ROWS])
            above += len(data) > above + 1 and _gives_units(data[above], header)
            table = find_crosstab(sheet, *_labels_first(header, data[above:]))
        if table is not None:
            some, every = table.shared(sheet)
            numbered = any(map(is_number, table.columns.values()))
            if (some or table.header != header) and not numbered:  # or its labels were moved
                _note_unused(sheet, layout, "matrix")
                return read_crosstab(sheet, table)
            # A header of numbers may be a row of values, and surely is under other such rows.
            if numbered and numbers_above < 2 and (every or (some and not under_data)):
                rest = [row for row in plain if row.line >= header.line or not under_data]
                return read_by_values(sheet, rest, kind, layout, table)
        header = with_stack_named(sheet, header, body)
        is_law = place == 0 and _is_law(header, body)
        if is_law and not any(map(side_of, header.cells)):
            raise sheet.fault(header, "this is a saved law, a row for each state, and no chain.")
        if not _is_title(header, body[0]) and (columns := named_columns(sheet, header, body, kind)):
            _note_unused(sheet, layout, "edges")
            return read_edge_list(sheet, body[_is_units(body[0], columns) :], columns)
        under_data = under_data or has_data(header)
        if all(map(is_value, header.cells)):
            numbers_above += len(header.filled)
    return read_by_values(sheet, plain, kind, layout, None)


def _labels_first(header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """A matrix whose last column names the rows, with that column moved to the front."""
    *heads, _ = header.cells
    for row in rows[: 2 * len(heads)]:
        *values, label = row.cells
        if len(values) != len(heads) or is_value(label) or not all(map(is_value, values)):
            return header, rows
    if len(heads) < 2 or not related_sides([row.cells[-1] for row in rows], heads):
        return header, rows
    header, *rows = (Row(line, (cells[-1], *cells[:-1])) for line, cells in (header, *rows))
    return header, rows


def _note_unused(sheet: Sheet, layout: str | None, found: str) -> None:
    if layout is not None and found not in layout:
        sheet.notes.append(f"The header shows the layout to be {found}, so --layout had no effect.")


def _is_title(row: Row, below: Row) -> bool:
    """Whether a row lies above a wider one without numbers, which is then the header."""
    return len(row.filled) < len(below.filled) and not any(map(is_number, below.cells))


def _is_law(header: Row, body: list[Row]) -> bool:
    """Whether a table is headed like a saved result's, and its probabilities sum to 1."""
    cells = (row.cells[-1] for row in body)
    try:
        return header.cells[-1] == "probability" and abs(sum(map(float, cells)) - 1) < 1e-6
    except ValueError:
        return False


def _is_units(row: Row, columns: Columns) -> bool:
    """Whether a row under the header only gives units, such as ',,1/s'."""
    ends = row.cell(columns.source), row.cell(columns.target)
    blank = all(_UNIT.fullmatch(end) for end in ends)
    return blank and not is_number(row.cell(columns.value or 0))


def _gives_units(row: Row, header: Row) -> bool:
    """Whether the first row of a matrix has neither a name nor numbers, and so only gives units."""
    return bool(_UNIT.fullmatch(row.cells[0])) and not any(map(is_number, row.cells + header.cells))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith(("# ", "% ")) or (first[:1] in ("#", "%") and not _could_be_data(row))


def _could_be_data(row: Row) -> bool:
    return len(row.cells[0]) > 1 and any(map(is_number, row.cells[1:]))


def _uncommented(sheet: Sheet, row: Row) -> Row:
    """A header as it was before `numpy.savetxt` made it a comment."""
    if sheet.separator == " " and row.cells[0] == "#":
        return Row(row.line, row.cells[1:] or ("",))
    return Row(row.line, (row.cells[0].removeprefix("# "), *row.cells[1:]))
