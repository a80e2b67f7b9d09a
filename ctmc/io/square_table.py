"""A table that is the matrix itself, with or without the names of its states."""

import numpy as np

from ctmc.io.contents import Contents
from ctmc.io.sheet import Row, Sheet, as_name, fold, is_number, is_total, is_value
from ctmc.io.text import quoted


def named_table(sheet: Sheet, header: Row, rows: list[Row]) -> Contents | None:
    """Read a table whose rows begin with the names in `header`, or return None if they don't."""
    side = rows[0].filled[0]
    # R leaves out the corner, and so does a table set out with spaces.
    shift = int(len(header.cells) < len(rows[0].cells) and header.cell(side) != "")
    columns = {c + shift: as_name(header.cells[c]) for c in header.filled if c + shift > side}
    if shift and fold(as_name(rows[0].cells[side])) != fold(columns.get(side + 1, "")):
        shift, columns = 0, {c: as_name(header.cells[c]) for c in header.filled if c > side}
    if len(columns) < 2 or (not shift and is_number(header.cell(side))):
        return None
    heads = {fold(name) for name in columns.values() if not is_total(name)}
    if fold(as_name(rows[0].cells[side])) not in heads:
        return None
    rows = [row for row in rows if not is_total(row.cell(side))]
    names = [as_name(row.cell(side)) for row in rows]
    if heads != set(map(fold, names)) and is_number(header.cells[header.filled[-1]]):
        return None  # the header is a row of numbers, or the first of some edges
    if all(map(is_number, heads)):
        sheet.notes.append("The first row and column were read as the names of the states.")
    width = max(columns) + 1
    states = set(map(fold, names))
    columns = {column: name for column, name in columns.items() if not is_total(name)}
    for column in [column for column, name in columns.items() if fold(name) not in states]:
        cells = [row.cell(column) for row in rows if row.cell(column)]
        if cells and not any(map(is_value, cells)):
            name = columns.pop(column)
            sheet.notes.append(f"The column {quoted(name)} holds text, and was left out.")
    return read_matrix(sheet, rows, _match(sheet, header, columns, rows, names), width, names)


def unnamed_table(sheet: Sheet, header: Row | None, rows: list[Row]) -> Contents:
    """Read a table with names on one side only, or on none, or on both but unrelated."""
    filled = [row for row in rows if any(row.cells)]
    used = sorted({column for row in filled for column in row.filled})
    width = max(len(row.cells) for row in filled)
    if not any(is_value(row.cell(used[0])) for row in filled) or (
        header and len(header.filled) == len(filled) and header.filled[0] == used[0] + 1
    ):
        side, names = used[0], [as_name(row.cell(used[0])) for row in filled]
        columns = list(range(side + 1, max(used[-1] + 1, min(width, side + 1 + len(filled)))))
        if header:
            sheet.notes.append("The columns were taken to be in the order of the rows.")
        return read_matrix(sheet, filled, columns, width, names)
    if (
        header
        and set(used) <= set(header.filled)
        and len(header.filled) in (len(filled), len(rows))
    ):
        rows = filled if len(filled) == len(header.filled) else rows
        names = [as_name(header.cells[column]) for column in header.filled]
        return read_matrix(sheet, rows, header.filled, width, names)
    if all(len(row.filled) == len(used) for row in filled) and len(used) > 1:
        return read_matrix(sheet, filled, used, width)  # zeros are written, so gaps are padding
    if len(rows) == width or len(filled) == width:
        return read_matrix(sheet, rows if len(rows) == width else filled, list(range(width)), width)
    if len(rows) > len(filled) or used[0] > 0:
        raise sheet.fault(
            rows[-1],
            f"the table has {len(rows)} rows and {width} columns, and its empty ones may be states"
            " or padding. Name the states, or write zeros as 0.",
        )
    return read_matrix(sheet, rows, list(range(max(used[-1] + 1, min(width, len(rows))))), width)


def read_matrix(
    sheet: Sheet, rows: list[Row], columns: list[int], width: int, names: list[str] | None = None
) -> Contents:
    """Read the cells in these columns, which are in the order of the rows."""
    from scipy.sparse import csr_array

    _check_shape(sheet, rows, columns, width)
    if names is not None:
        _check_names(sheet, rows, names)
    sources, targets, cells = [], [], []
    states = {column: state for state, column in enumerate(columns)}
    for source, row in enumerate(rows):
        for column, cell in enumerate(row.cells):
            if cell not in ("", "0", "0.0") and column in states:
                sources.append(source)
                targets.append(states[column])
                cells.append(cell)
    values = sheet.numbers(cells, [rows[source].line for source in sources])
    for entry in np.flatnonzero((values < 0) & np.not_equal(sources, targets))[:1]:
        message = f"a rate or probability cannot be negative, but this is {quoted(cells[entry])}."
        raise sheet.fault(rows[sources[entry]], message)
    places = np.array(sources, np.int32), np.array(targets, np.int32)
    return Contents(csr_array((values, places), shape=(len(rows), len(rows))), names=names)


def _check_shape(sheet: Sheet, rows: list[Row], columns: list[int], width: int) -> None:
    needed = max(columns, default=0) + 1
    short = [row for row in rows if len(row.cells) < needed]
    # Some programs drop the empty cells that end a row. Spaces cannot show which are empty.
    if short and (sheet.separator == " " or (len(short) == 1 and short[0] is rows[-1])):
        raise sheet.fault(
            short[0],
            f"the row has {len(short[0].cells)} cells, but others have {needed}. The file may be"
            " cut off.",
        )
    for row in rows:
        if any(row.cells[width:]):
            raise sheet.fault(row, "the row has more cells than the table has columns.")
    if len(rows) != len(columns):
        raise sheet.fault(
            rows[-1],
            f"a chain's matrix is square, but this has {len(rows)} rows and {len(columns)} columns."
            " If it is a list of edges, head it 'from,to,rate'.",
        )


def _check_names(sheet: Sheet, rows: list[Row], names: list[str]) -> None:
    seen = set()
    for row, name in zip(rows, names, strict=True):
        if not name or name in seen:
            problem = f"two states are called {quoted(name)}" if name else "the row has no name"
            raise sheet.fault(row, f"{problem}.")
        seen.add(name)


def _match(
    sheet: Sheet, header: Row, columns: dict[int, str], rows: list[Row], names: list[str]
) -> list[int]:
    """The column of each row's state. Case matters only where it tells states apart."""
    _check_names(sheet, [header] * len(columns), list(columns.values()))
    _check_names(sheet, rows, names)
    key = fold if len(set(map(fold, columns.values()))) == len(columns) else str
    unmatched = {key(name): column for column, name in columns.items()}
    matched = []
    for row, name in zip(rows, names, strict=True):
        if key(name) not in unmatched:
            raise sheet.fault(row, f"the state {quoted(name)} has a row but no column.")
        matched.append(unmatched.pop(key(name)))
    for column in unmatched.values():
        message = f"the state {quoted(columns[column])} has a column but no row."
        raise sheet.fault(rows[-1], f"{message} The file may be cut off.")
    return matched
