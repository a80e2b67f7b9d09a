"""Excel's .xlsx workbooks, through openpyxl. A sheet is read as the CSV file it would give."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ctmc.chains.naming import listed
from ctmc.errors import InputError
from ctmc.io.arrays import damaged
from ctmc.io.contents import Contents
from ctmc.io.limits import require_room
from ctmc.io.sheet import Row, Sheet
from ctmc.io.table import read_table
from ctmc.io.text import Text, plain_text

WORKBOOKS = (".xlsx", ".xlsm")

# A cell takes at least 30 bytes of XML, and about 120 once it is read.
_BYTES_PER_XML_BYTE = 4
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):\1(\d+)"')


def read_workbook(path: Path, kind: str | None, layout: str | None, name: str | None) -> Contents:
    """The chain on the sheet called `name`, or else on the only sheet that holds one."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f"Reading {path} takes openpyxl: pip install 'ctmc-jax[excel]'. Or save it as CSV."
        ) from None
    with ExitStack() as stack, damaged(path, "workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
        with zipfile.ZipFile(path) as archive:
            claimed = sum(member.file_size for member in archive.infolist())
        require_room(_BYTES_PER_XML_BYTE * claimed, f"Unpacking {path}")
        values, formulas = (
            stack.enter_context(
                closing(load_workbook(stack.enter_context(open(path, "rb")), True, data_only=only))
            )
            for only in (True, False)
        )
        titles = [page.title for page in values.worksheets]
        if name is not None and name not in titles:
            raise InputError(f"{path} has no sheet {name!r}. Its sheets are {listed(titles)}.")
        found, faults = {}, []
        for title in titles if name is None else [name]:
            try:
                if (sheet := _read_cells(path, values[title], formulas[title])).rows:
                    found[title] = read_table(sheet, kind, layout)
            except InputError as error:
                faults.append((title, error))
    return _only_chain(path, found, faults)


def _only_chain(
    path: Path, found: dict[str, Contents], faults: list[tuple[str, InputError]]
) -> Contents:
    # A sheet of prose holds no table. One whose table has a fault may be the one that is meant.
    faults = [fault for fault in faults if "found no table" not in str(fault[1])] or (
        [] if found else faults[:1]
    )
    titles = [*found, *(title for title, _ in faults)]
    if len(titles) > 1:
        raise InputError(f"{path} has tables on the sheets {listed(titles)}. Choose with --sheet.")
    if faults:
        raise faults[0][1]
    if not found:
        raise InputError(f"{path} is empty.")
    found[titles[0]].notes.insert(0, f"The chain was taken from the sheet {titles[0]!r}.")
    return found[titles[0]]


def _read_cells(path: Path, values: Any, formulas: Any) -> Sheet:
    text = Text(path, io.StringIO(), f"sheet {values.title!r}, row")
    sheet = Sheet(text, _rows(text, values, formulas))
    while sheet.rows and not sheet.rows[-1].cells:
        sheet.rows.pop()
    width = max((len(row.cells) for row in sheet.rows), default=0)
    require_room(8 * width * len(sheet.rows), f"Reading {path}")
    sheet.rows = [Row(line, cells + ("",) * (width - len(cells))) for line, cells in sheet.rows]
    _fill_merged(sheet, values)
    return sheet


def _fill_merged(sheet: Sheet, page: Any) -> None:
    """Repeat a cell that is merged down a column, as pandas writes a state's several moves."""
    from openpyxl.utils import column_index_from_string

    with page._get_source() as source:  # a sheet that is streamed does not list its merged cells
        merged = _MERGED_DOWN.findall(source.read())
    for letters, first, last in merged:
        column, top = column_index_from_string(letters.decode()) - 1, int(first) - 1
        for place in range(top + 1, min(int(last), len(sheet.rows))):
            line, cells = sheet.rows[place]
            if any(cells) and (above := sheet.rows[top].cell(column)):
                sheet.rows[place] = Row(line, (*cells[:column], above, *cells[column + 1 :]))


def _rows(text: Text, values: Any, formulas: Any) -> Iterator[tuple[int, tuple[str, ...]]]:
    for page in (values, formulas):
        page.reset_dimensions()  # the size that a sheet claims is often wrong
    rows = zip(values.values, formulas.values, strict=True)
    for text.line, (computed, typed) in enumerate(rows, 1):
        if any(
            a is None and b is not None and '""' not in str(b)
            for a, b in zip(computed, typed, strict=True)
        ):
            raise text.fault(
                "a formula has no stored value. Open the workbook in a spreadsheet, and save it."
            )
        cells = ["" if value is None else plain_text(str(value)).strip() for value in computed]
        while cells and not cells[-1]:
            cells.pop()
        yield text.line, tuple(cells)
