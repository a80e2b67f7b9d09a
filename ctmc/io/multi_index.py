"""A square table whose states have several parts, as pandas writes a MultiIndex on both sides.

With k parts, k rows head the columns and k columns label the rows. A row with the names of the
parts may follow the headings, and a workbook leaves a part blank where it repeats.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from ctmc.io.contents import Contents
from ctmc.io.sheet import Row, Sheet, is_number
from ctmc.io.square_table import Crosstab, read_crosstab

_MOST_PARTS = 6


def read_multi_index(sheet: Sheet, rows: list[Row]) -> Contents | None:
    """The table, if these rows have that form. Parts that have names become variables."""
    for count in range(2, min(_MOST_PARTS + 1, len(rows) - 1)):
        heads, body = rows[:count], rows[count:]
        corners = [[cell for cell in head.cells[:count] if cell] for head in heads]
        if any(len(corner) > 1 or any(map(is_number, corner)) for corner in corners):
            continue
        if not all(head.cell(count) for head in heads) or not body[-1].cell(count - 1):
            continue
        width = max(head.filled[-1] for head in heads) + 1
        across = _labels(sheet, ([head.cell(c) for head in heads] for c in range(count, width)))
        names = [body[0].cell(part) for part in range(count)]
        has_names = body[0].filled[-1] < count and _labels(sheet, [names])[0] not in across
        body = body[has_names:]
        down = _labels(sheet, ([row.cell(part) for part in range(count)] for row in body))
        if len(set(across)) < max(len(across), 2) or 2 * len(set(down) & set(across)) <= len(down):
            continue
        labelled = [
            Row(row.line, (_name(x), *row.cells[count:])) for row, x in zip(body, down, strict=True)
        ]
        columns = {place: _name(label) for place, label in enumerate(across, 1)}
        contents = read_crosstab(
            sheet, Crosstab(heads[0], labelled, 0, columns, [], "", len(across) + 1)
        )
        if has_names and all(names):
            parts = {_name(label): label for label in (*down, *across)}
            for name, values in zip(
                names, zip(*map(parts.get, contents.names or ()), strict=True), strict=True
            ):
                are_whole = all(value.lstrip("-").isdecimal() for value in values)
                contents.variables[name] = np.array(values, int if are_whole else str)
        return contents
    return None


def _labels(sheet: Sheet, given: Iterable[Sequence[str]]) -> list[tuple[str, ...]]:
    """A blank part is that of the label before."""
    spelt = (
        tuple(sheet.whole(part) or " ".join(part.split()) for part in label) for label in given
    )
    return list(
        accumulate(spelt, lambda last, new: tuple(b or a for a, b in zip(last, new, strict=True)))
    )


def _name(label: tuple[str, ...]) -> str:
    return f"({', '.join(label)})"
