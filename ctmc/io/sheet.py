"""The cells of a CSV or TSV file, however its spreadsheet wrote separators and numbers."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.io.limits import require_room
from ctmc.io.text import Text, parse_number, quoted

# In order of precedence: a comma is also a decimal mark, and a space is also padding.
_SEPARATORS = "\t;,| "
_NUMBER = re.compile(r"\(?[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+|/\d+)?\s*%?\)?")
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 has two readings
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_DASHES = ("-", "–", "—")  # zero, in an accounting format
_BYTES_PER_CELL = 120


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[int]:
        """The columns that are not empty."""
        return [column for column, cell in enumerate(self.cells) if cell]


class Sheet:
    """Rows of trimmed cells. Rows of bare separators are kept, but blank lines are not."""

    def __init__(
        self, text: Text, rows: Iterable[tuple[int, tuple[str, ...]]], separator: str = ","
    ) -> None:
        self.text, self.separator = text, separator
        self.notes: list[str] = []
        self.rows: list[Row] = []
        cells_read, checked = 0, 1 << 20
        for line, cells in rows:
            self.rows.append(Row(line, cells))
            if (cells_read := cells_read + len(cells) + 1) > checked:
                checked *= 2
                require_room(cells_read * _BYTES_PER_CELL, f"Reading {text.path}")

    def fault(self, row: Row, message: str) -> InputError:
        return self.text.fault(message, row.line)

    @contextmanager
    def blaming(self, row: Row) -> Iterator[None]:
        """Add the file and the line to an error from code that knows neither."""
        try:
            yield
        except InputError as error:
            message = str(error)
            raise self.fault(row, message[0].lower() + message[1:]) from None

    def names(self, cells: Iterable[str]) -> dict[str, str]:
        """The name of the state in each cell: as typed, but a spreadsheet may show 3 as 3.0.

        Such a cell is read as 3 only if all names are whole numbers, or if 3 is a name too.
        """
        names = {c: _narrow(c) if c.isdecimal() else " ".join(c.split()) for c in cells}
        numerals = {cell: self.whole(cell) for cell in names if is_number(cell)}
        typed = set(names.values())
        all_whole = len(numerals) == len(names) and None not in numerals.values()
        # Beside 12, the name 1.000 may be a thousand.
        grouped = self.separator == ";" and any(map(str.isdecimal, numerals))
        for cell, whole in numerals.items():
            if whole is not None and not (grouped and _EITHER_MARK.fullmatch(cell)):
                names[cell] = (
                    whole if all_whole or ("." in cell and whole in typed) else names[cell]
                )
        return names

    def whole(self, cell: str) -> str | None:
        """The digits of a whole number, however it is spelt, or None for any other cell."""
        if cell.isdecimal():
            return _narrow(cell)
        marks = r"\." if self.separator == "," else "[.,]"
        if whole := re.fullmatch(rf"(-?\d+)(?:{marks}0+)?", _narrow(cell)):
            return whole[1]
        if re.fullmatch(r"-?\d(\.\d+)?[eE]\+\d\d", cell) and float(cell).is_integer():
            return str(int(float(cell)))
        return None

    def numbers(self, cells: Sequence[str], lines: Sequence[int]) -> NDArray[np.float64]:
        """Read all numbers of a file together, since one may show the decimal mark of another."""
        places = dict(zip(reversed(cells), reversed(lines), strict=True))  # the first line wins
        spellings = {cell: _bare(cell) for cell in dict.fromkeys(cells)}
        mark = self._decimal_mark({bare: places[cell] for cell, (bare, _) in spellings.items()})
        if any(abs(divisor) == 100 for _, divisor in spellings.values()):
            self.notes.append("Values with the sign % were read as per cent.")
        values = {}
        for cell, (bare, divisor) in spellings.items():
            if grouped := _GROUPED.fullmatch(bare):
                bare = bare if grouped[1] == mark else bare.replace(grouped[1], "")
            try:
                values[cell] = parse_number(bare.replace(mark, ".")) / divisor
            except ValueError:
                message = f"{quoted(cell)} is not a finite number in double precision."
                raise self.text.fault(message, places[cell]) from None
        return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def _decimal_mark(self, numbers: dict[str, int]) -> str:
        shown: dict[str, str] = {}
        ambiguous: dict[str, str] = {}
        for number in numbers:
            if _EITHER_MARK.fullmatch(number):
                ambiguous.setdefault(number[-4], number)
            elif mark := _shown_mark(number):
                shown.setdefault(mark, number)
        if len(shown) == 2:
            first, second = shown.values()
            raise self.text.fault(
                f"{quoted(second)} and {quoted(first)} on line {numbers[first]} have different"
                " decimal marks. Use one throughout.",
                numbers[second],
            )
        usual = "," if self.separator == ";" else "."
        mark = next(iter(shown), usual)
        # Only a file that keeps to its separator's convention is trusted to group its digits.
        other = ambiguous.get("." if mark == "," else ",")
        if other and (not shown or (mark != usual and self.separator == ",")):
            raise self.text.fault(
                f"{quoted(other)} may have a decimal mark or a thousands separator. Write it as"
                f" {other[:-4]}{other[-3:]} or as {other}0.",
                numbers[other],
            )
        if other:
            self.notes.append(f"Numbers like {other} were read as thousands, as in {shown[mark]}.")
        elif mark == "," and (shown or ambiguous):
            self.notes.append("Commas in numbers were read as decimal marks.")
        return mark


def read_sheet(text: Text) -> Sheet:
    """The cells of a text file, whose separator is found from its first lines."""
    start, lines = text.peek(), iter(text)
    if hint := re.fullmatch(r'"?sep=([^\w"])"?', start, re.IGNORECASE):
        text.skip()
    offset, sample = text.line, list(islice(lines, 200))
    separator = hint[1] if hint else _find_separator(sample)
    return Sheet(text, _split(text, chain(sample, lines), separator, offset), separator)


def is_number(cell: str) -> bool:
    """Whether a cell is written like a number, under any convention."""
    return _NUMBER.fullmatch(_narrow(cell)) is not None and ", " not in cell  # (0, 1) is a pair


def is_value(cell: str) -> bool:
    """Whether a cell can be an entry of a matrix."""
    return not cell or cell in _DASHES or is_number(cell)


def _narrow(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("’", "'")


def _bare(cell: str) -> tuple[str, float]:
    """A number without its brackets or percent sign, and what to divide it by."""
    if not cell or cell in _DASHES:
        return "0", 1
    cell, divisor = _narrow(cell), 1
    if cell.startswith("(") and cell.endswith(")"):
        cell, divisor = cell[1:-1], -1
    return (cell[:-1].rstrip(), 100 * divisor) if cell.endswith("%") else (cell, divisor)


def _shown_mark(number: str) -> str:
    """The decimal mark that a number proves, if any."""
    if grouped := _GROUPED.fullmatch(number):
        return grouped[2] or {".": ",", ",": "."}.get(grouped[1], "")
    marks = [mark for mark in ".," if mark in number]
    return marks[0] if len(marks) == 1 and is_number(number) else ""


def _split(
    text: Text, lines: Iterable[str], separator: str, offset: int
) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Number and split the lines that are not blank."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    opened = False

    def supply_lines() -> Iterator[str]:
        nonlocal opened
        for line in lines:
            yield line + "\n"
        opened = True  # the reader asks for more after a row only if a quote is open

    reader = csv.reader(supply_lines(), delimiter=separator, skipinitialspace=True)
    line = offset
    try:
        for cells in reader:
            if opened:
                raise csv.Error
            line = offset + reader.line_num
            if len(cells) > 1 or (cells and cells[0].strip()):
                yield line, tuple(map(str.strip, cells))
    except csv.Error:
        raise text.fault("a quote is never closed. The file may be cut off.", line + 1) from None


def _find_separator(sample: list[str]) -> str:
    """The first separator that cuts numbers out of most of the lines that any does."""
    scores = dict.fromkeys(_SEPARATORS, 0)
    for line in sample:
        line = re.sub(r'"[^"]*"', lambda cell: "0" if is_number(cell[0][1:-1]) else "x", line[:999])
        for separator in scores:
            cells = line.split(None if separator == " " else separator)
            if len(cells) > 1 and not line.startswith("# "):
                scores[separator] += any(is_number(cell.strip()) for cell in cells)
    if not (best := max(scores.values())):  # a list of observed transitions holds only names
        return next((mark for mark in _SEPARATORS if mark in "".join(sample[-1:])), ",")
    found = next(separator for separator in scores if 2 * scores[separator] > best)
    # Under a header with no comma, the commas among even columns belong to names such as 1,0.
    head, *widths = (len(line.split()) for line in sample if line.strip())
    even = head > 2 and set(widths) in ({head}, {head + 1}) and scores[" "] == len(widths)
    return (
        " " if found == "," and even and "," not in sample[0] and ", " not in sample[1] else found
    )
