"""CSV and TSV: find the table under any titles, and tell a list of edges from a matrix."""

import re

from ctmc.io.contents import Contents
from ctmc.io.edge_list import Columns, named_columns, read_edge_list
from ctmc.io.sheet import Row, Sheet, as_name, is_number, is_value
from ctmc.io.square_table import named_table, unnamed_table
from ctmc.io.text import Text, quoted

_TITLE_ROWS = 40  # how far down a header is looked for


def read_table(text: Text, kind: str | None) -> Contents:
    """Read a list of edges or a square table. `kind` picks between rates and probabilities."""
    sheet = Sheet(text)
    contents = _read_headed(sheet, kind) or _read_bare(sheet)
    contents.notes += sheet.notes
    return contents


def _read_headed(sheet: Sheet, kind: str | None) -> Contents | None:
    """Read a table whose header says what its columns are."""
    rows = [row for row in sheet.rows if any(row.cells)]
    for place, header in enumerate(rows[:_TITLE_ROWS]):
        header = _uncommented(sheet, header)
        body = rows[place + 1 :]
        if body and not _is_comment(body[0]):
            table = named_table(sheet, header, [row for row in body if not _is_comment(row)])
            if table is not None:
                return table
        if columns := named_columns(sheet, header, kind):
            if body and _is_units(body[0], columns):
                del body[0]
            return read_edge_list(sheet, body, columns)
        if place == 0 and _is_law(header, body):
            raise sheet.fault(header, "this is a saved law, a row for each state, and no chain.")
    return None


def _is_law(header: Row, body: list[Row]) -> bool:
    """Whether a table is headed like a saved result's, and its probabilities sum to 1."""
    cells = (row.cells[-1] for row in body)
    try:
        return header.cells[-1] == "probability" and abs(sum(map(float, cells)) - 1) < 1e-6
    except ValueError:
        return False


def _read_bare(sheet: Sheet) -> Contents:
    """Read a table whose shape has to say what it is."""
    rows = [row for row in sheet.rows if not _is_comment(row)]
    start = next((place for place, row in enumerate(rows) if _has_data(row)), None)
    if start is None:
        raise sheet.text.fault("found no table: neither rows of 'from,to,rate' nor a matrix.")
    titles = [row for row in rows[:start] if any(row.cells)]
    header = titles[-1] if titles and len(titles[-1].filled) > 1 else None
    if header and any(map(is_number, header.cells)):
        header = None
    # Rows of bare separators under the titles may be states that are never left.
    rows = [row for row in rows if not titles or row.line > titles[-1].line]
    filled = [row for row in rows if any(row.cells)]
    if columns := _edge_columns(sheet, filled):
        contents = read_edge_list(sheet, filled, columns)
        _check_no_edge_is_lost(sheet, titles, columns, set(contents.names or ()))
        sheet.notes.insert(0, "The columns were read as source, target and value.")
        return contents
    if header is None and _counts_columns(filled):
        header, rows = filled[0], [row for row in rows if row.line > filled[0].line]
        sheet.notes.append("The first row was read as the numbers of the states.")
    return unnamed_table(sheet, header, rows)


def _edge_columns(sheet: Sheet, rows: list[Row]) -> Columns | None:
    """The columns of a list of edges, or None if the rows are those of a matrix."""
    sample = rows[:1000]
    used = sorted({column for row in sample for column in row.filled})
    if len(used) < 3:
        return None
    source, target, value, *rest = used
    if any(is_number(row.cell(column)) for row in sample for column in rest):
        named = all(not is_value(row.cell(target)) for row in sample)
        return Columns(source, target, value, value + 1) if named else None
    columns = Columns(source, target, value, used[-1] + 1)
    ends = [(as_name(row.cell(source)), as_name(row.cell(target))) for row in sample]
    if any(is_number(end) and not end.isdecimal() for pair in ends for end in pair):
        return None
    if len(rows) > 4 or not all(is_value(end) for _, end in ends):
        return columns
    # A few rows of three numbers could be either, but edges have values and lead to sources.
    if not all(end.isdecimal() for pair in ends for end in pair):
        return None
    if any(re.fullmatch(r"[0.,]*", row.cell(value)) for row in rows):
        return None
    if {end for _, end in ends} <= {end for end, _ in ends}:
        return columns
    raise sheet.fault(
        rows[0],
        "these rows may be a list of edges or a matrix. Head them 'from,to,rate', or name the"
        " states of the matrix.",
    )


def _check_no_edge_is_lost(
    sheet: Sheet, titles: list[Row], columns: Columns, names: set[str]
) -> None:
    """Refuse a title that is really a transition with a faulty value."""
    for row in titles:
        if row.cell(columns.target) and names & set(row.cells):
            raise sheet.fault(row, f"{quoted(row.cell(columns.value))} is not a number.")


def _counts_columns(rows: list[Row]) -> bool:
    """Whether a square table lies under a row that numbers its columns."""
    cells, size = [cell for cell in rows[0].cells if cell], len(rows) - 1
    return any(cells == [str(first + k) for k in range(size)] for first in (0, 1))


def _has_data(row: Row) -> bool:
    """Whether a row belongs to the table, unlike a title or a line such as 'Version,2'."""
    cells = [cell for cell in row.cells if cell]
    if not any(map(is_number, cells)):
        return False
    return is_number(cells[0]) or len(row.cells) > 2


def _is_units(row: Row, columns: Columns) -> bool:
    """Whether a row under the header only gives units, such as ',,1/s'."""
    ends = row.cell(columns.source), row.cell(columns.target)
    blank = all(re.fullmatch(r"-?|[(\[]\D*[)\]]", end) for end in ends)
    return blank and not is_number(row.cell(columns.value))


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
