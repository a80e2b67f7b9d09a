"""A table that is the matrix itself, with or without the names of its states."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ctmc.chains.headings import is_total, side_of
from ctmc.chains.matrix import CANCELLATION
from ctmc.chains.naming import fold
from ctmc.chains.sides import margins, match_sides, refuse_misspelt_row
from ctmc.io.contents import Contents
from ctmc.io.sheet import Row, Sheet, is_number, is_value
from ctmc.io.text import quoted

_SAMPLE = 20  # the rows that show where the columns are, and which hold text


class Crosstab(NamedTuple):
    """A header over rows that begin with a label."""

    header: Row
    rows: list[Row]
    side: int  # the column of the rows' labels
    columns: dict[int, str]  # the label of each column of values
    remarks: list[str]  # the headings of the columns that hold text
    corner: str
    width: int

    def shared(self, sheet: Sheet) -> tuple[bool, bool]:
        """Whether some label is on both sides, and whether all are."""
        down = [row.cell(self.side) for row in self.rows[: 2 * len(self.columns) + _SAMPLE]]
        rows, columns = (
            {fold(sheet.whole(label) or label) for label in labels if not is_total(label)}
            for labels in (down, self.columns.values())
        )
        return bool(rows & columns), rows == columns


def find_crosstab(sheet: Sheet, header: Row, rows: list[Row]) -> Crosstab | None:
    """Where the labels and the values are, if `header` can be that of a matrix in `rows`."""
    sample, side = rows[:_SAMPLE], rows[0].filled[0]
    corner = header.cell(side)
    if is_number(corner) and len(header.cells) >= len(rows[0].cells):
        return None
    # R leaves out the corner, and so does a table set out with spaces.
    beyond = [row.cell(len(header.cells)) for row in sample]
    shift = int(bool(corner) and any(map(is_number, beyond)))
    if shift and sheet.separator != " ":
        labels = {fold(row.cell(side)) for row in rows[: 2 * len(header.cells)]}
        shift = int(fold(corner) in labels or labels.isdisjoint(map(fold, header.cells)))
    columns, remarks = {}, []
    for place in (place for place in header.filled if place + shift > side):
        cells = [cell for row in sample if (cell := row.cell(place + shift))]
        if cells and not any(map(is_value, cells)):
            remarks.append(header.cells[place])
        else:
            columns[place + shift] = header.cells[place]
    if len(columns) < 2 or (is_number(corner) and not shift):
        return None
    width = header.filled[-1] + shift + 1
    return Crosstab(header, rows, side, columns, remarks, "" if shift else corner, width)


def read_crosstab(sheet: Sheet, table: Crosstab) -> Contents:
    """Read a table by its labels. The states are those of the rows and of the columns together."""
    columns = {column: label for column, label in table.columns.items() if not is_total(label)}
    rows = _without_footers(sheet, table)
    if not (rows and columns):
        raise sheet.fault(table.header, "the table under this header holds no transitions.")
    names = sheet.names(
        [*(row.cell(table.side) for row in rows), *columns.values(), *table.remarks]
    )
    down, across = [names[r.cell(table.side)] for r in rows], [names[c] for c in columns.values()]
    _check_names(sheet, rows, down)
    for heading in table.remarks:
        if names[heading] in down:
            raise sheet.fault(rows[0], f"the column {quoted(heading)} holds text, not numbers.")
        sheet.notes.append(f"The column {quoted(heading)} holds text, and was left out.")
    sources, targets, values = _entries(sheet, rows, list(columns), table.width)
    given = scipy.sparse.csr_array((values, (sources, targets)), (len(down), len(across)))
    last_row, last_column = margins(down, across, given)
    if last_row or last_column:
        sheet.notes.append("The totals in the margin were left out.")
        down, across = down[: len(down) - last_row], across[: len(across) - last_column]
    kept = (sources < len(down)) & (targets < len(across))
    with sheet.blaming(table.header):
        sides = match_sides(down, across)
        ends = sources[kept], np.array(sides.columns, np.int32)[targets[kept]]
        refuse_misspelt_row(sides.labels, *ends, values[kept])
    sheet.notes += sides.notes
    if all(map(is_number, across)):
        sheet.notes.append("The first row and column were read as the names of the states.")
    matrix = _matrix(sheet, rows, *ends, values[kept], len(sides.labels))
    by_columns = sides.by_columns or side_of(table.corner) == "targets"
    return Contents(matrix, names=sides.labels, by_columns=by_columns)


def unnamed_table(sheet: Sheet, header: Row | None, rows: list[Row]) -> Contents:
    """Read a table with names on one side only, or on none."""
    filled = [row for row in rows if any(row.cells)]
    used = sorted({column for row in filled for column in row.filled})
    width = max(len(row.cells) for row in filled)
    if not any(is_value(row.cell(used[0])) for row in filled):
        return side_named_table(sheet, filled, used[0], used[-1])
    if (
        header
        and set(used) <= set(header.filled)
        and len(header.filled) in (len(filled), len(rows))
    ):
        rows = filled if len(filled) == len(header.filled) else rows
        labels = [header.cells[column] for column in header.filled]
        return _read_matrix(sheet, rows, header.filled, width, labels)
    if all(len(row.filled) == len(used) for row in filled) and len(used) > 1:
        return _read_matrix(sheet, filled, used, width)  # zeros are written, so gaps are padding
    if len(rows) == width or len(filled) == width:
        rows = rows if len(rows) == width else filled
        return _read_matrix(sheet, rows, list(range(width)), width)
    if len(rows) > len(filled) or used[0] > 0:
        raise sheet.fault(
            rows[-1],
            f"the table has {len(rows)} rows and {width} columns, and its empty ones may be states"
            " or padding. Name the states, or write zeros as 0.",
        )
    return _read_matrix(sheet, rows, list(range(max(used[-1] + 1, min(width, len(rows))))), width)


def side_named_table(sheet: Sheet, rows: list[Row], side: int, last: int) -> Contents:
    """Read a table with no header, whose rows begin with their names in the column `side`."""
    width = max(len(row.cells) for row in rows)
    columns = list(range(side + 1, max(last + 1, min(width, side + 1 + len(rows)))))
    return _read_matrix(sheet, rows, columns, width, [row.cell(side) for row in rows])


def _read_matrix(
    sheet: Sheet, rows: list[Row], columns: list[int], width: int, labels: list[str] | None = None
) -> Contents:
    """Read the cells in these columns, which are in the order of the rows."""
    _check_lengths(sheet, rows, columns, width)
    if len(rows) != len(columns):
        raise sheet.fault(
            rows[-1],
            f"a chain's matrix is square, but this has {len(rows)} rows and {len(columns)} columns."
            " If it is a list of edges, head it 'from,to,rate'.",
        )
    names = None if labels is None else list(map(sheet.names(labels).__getitem__, labels))
    if names is not None:
        _check_names(sheet, rows, names)
    matrix = _matrix(sheet, rows, *_entries(sheet, rows, columns, width), len(rows))
    return Contents(matrix, names=names)


def _without_footers(sheet: Sheet, table: Crosstab) -> list[Row]:
    """The rows less totals, and less the lines of bare text that often follow a table."""
    rows = [row for row in table.rows if not is_total(row.cell(table.side))]
    heads = set(map(fold, table.columns.values()))
    while rows and fold(rows[-1].cell(table.side)) not in heads and len(rows[-1].filled) == 1:
        sheet.notes.append(f"The text on line {rows.pop().line} was left out.")
    return rows


def _entries(
    sheet: Sheet, rows: list[Row], columns: list[int], width: int
) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]:
    """The row, the place among `columns` and the value of each cell that is not plainly 0."""
    _check_lengths(sheet, rows, columns, width)
    sources, targets, cells = [], [], []
    places = {column: place for place, column in enumerate(columns)}
    for source, row in enumerate(rows):
        for column, cell in enumerate(row.cells):
            if cell not in ("", "0", "0.0") and column in places:
                sources.append(source)
                targets.append(places[column])
                cells.append(cell)
    values = sheet.numbers(cells, [rows[source].line for source in sources])
    return np.array(sources, np.int32), np.array(targets, np.int32), values


def _matrix(
    sheet: Sheet, rows: list[Row], sources: Any, targets: Any, values: Any, size: int
) -> Any:
    negative = values < -CANCELLATION * np.abs(values).max(initial=0)
    for entry in np.flatnonzero(negative & (sources != targets))[:1]:
        message = f"a rate or probability cannot be negative, but this is {values[entry]:g}."
        raise sheet.fault(rows[sources[entry]], message)
    return scipy.sparse.csr_array((values, (sources, targets)), shape=(size, size))


def _check_lengths(sheet: Sheet, rows: list[Row], columns: list[int], width: int) -> None:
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


def _check_names(sheet: Sheet, rows: list[Row], names: list[str]) -> None:
    seen = set()
    for row, name in zip(rows, names, strict=True):
        if not name or name in seen:
            problem = f"two states are called {quoted(name)}" if name else "the row has no name"
            raise sheet.fault(row, f"{problem}.")
        seen.add(name)
