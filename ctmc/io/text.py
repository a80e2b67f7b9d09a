"""The one place where text files are decoded and cut into lines."""

import codecs
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ctmc.errors import InputError
from ctmc.io.packing import DAMAGE, only_file

BLOCK = 1 << 18
LONGEST_LINE = 1 << 26

# The marks of UTF-32 begin like those of UTF-16, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_TYPOGRAPHY = {0xFEFF: "", 0x200B: "", 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}


class Text:
    """The lines of a file, read a block at a time. `line` numbers the last one taken."""

    def __init__(self, path: Path, stream: io.TextIOBase, unit: str = "line") -> None:
        self.path, self.unit = path, unit
        self.line = 0
        self.notes: list[str] = []
        self.ends_mid_line = False
        self._stream = stream
        self._lines: list[str] = []
        self._taken = 0

    def fault(self, message: str, line: int | None = None) -> InputError:
        """An error that names the file and the line."""
        return InputError(f"{self.path}, {self.unit} {max(line or self.line, 1)}: {message}")

    def block(self) -> list[str]:
        """The next few thousand lines, without taking them. It is empty at the end."""
        self._refill()
        return self._lines[self._taken :]

    def skip(self, count: int = 1) -> None:
        """Take lines that `block` or `peek` has shown."""
        self._taken += count
        self.line += count

    def peek(self) -> str:
        """The next line that is not blank, trimmed, without taking it. It is empty at the end."""
        while self._refill():
            if line := self._lines[self._taken].strip():
                return line
            self.skip()
        return ""

    def take(self) -> str:
        """Take the line that `peek` shows."""
        if line := self.peek():
            self.skip()
        return line

    def skip_comments(self, mark: str | tuple[str, ...]) -> None:
        """Take lines up to one that does not begin with `mark`."""
        while self.peek().startswith(mark):
            self.skip()

    def __iter__(self) -> Iterator[str]:
        """Take each remaining line as it is."""
        while self._refill():
            self._taken += 1
            self.line += 1
            yield self._lines[self._taken - 1]

    def number(self, token: str) -> float:
        """A finite decimal or a fraction on the current line."""
        try:
            return parse_number(token)
        except ValueError as error:
            if token.startswith("["):
                raise self.fault(
                    f"{quoted(token)} is an interval. Interval models have no one stationary law."
                ) from None
            hint = " This format takes a decimal point." if "," in token else ""
            raise self.fault(f"{error}{hint}") from None

    def whole(self, token: str, what: str) -> int:
        """A whole number of at least 0 on the current line."""
        if token.isdecimal() and len(token) < 100:
            return int(token)
        try:
            value = parse_number(token)  # numpy.savetxt and MATLAB write 3 as 3.0e+00
        except ValueError:
            value = -1.0
        if value < 0 or not value.is_integer():
            raise self.fault(f"{what} must be a whole number of at least 0, not {quoted(token)}.")
        return int(value)

    def state(self, token: str, size: int, first: int = 0) -> int:
        """The index from 0 of a state, where the file counts `size` states from `first`."""
        state = self.whole(token, "a state")
        if not first <= state < first + size:
            raise self.fault(
                f"state {state} is out of range: the states are {first} to {first + size - 1}."
            )
        return state - first

    def _refill(self) -> bool:
        if self._taken < len(self._lines):
            return True
        try:
            block = self._stream.read(BLOCK) + (rest := self._stream.readline(LONGEST_LINE))
        except DAMAGE:
            raise self.fault("the archive is cut off or damaged.", self.line + 1) from None
        except UnicodeError:
            raise self.fault("the UTF-16 text is cut off or damaged.", self.line + 1) from None
        if len(rest) == LONGEST_LINE:
            line = self.line + block.count("\n", 0, BLOCK) + 1
            raise self.fault(f"the line has over {LONGEST_LINE:,} characters.", line)
        if not block:
            return False
        if "\0" in block:
            line = self.line + block.count("\n", 0, block.index("\0")) + 1
            raise self.fault("it holds a NUL byte, so the file is damaged or is not text.", line)
        block = block.removesuffix("\x1a")  # the end mark of DOS
        self._lines = (block if block.isascii() else self._tidy(block)).split("\n")
        self._taken = 0
        self.ends_mid_line = self._lines[-1] != ""
        if not self.ends_mid_line:
            self._lines.pop()
        return bool(self._lines)

    def _tidy(self, block: str) -> str:
        # A code page can change how a name is spelt, but never a number.
        if _UNDECODED.search(block):
            block = block.translate(_WINDOWS)
            note = f"{self.path.name} is not UTF-8, so its names were read as Windows-1252."
            if note not in self.notes:
                self.notes.append(note)
        return plain_text(block)


@contextmanager
def open_text(path: Path) -> Iterator[Text]:
    """Open a text file, compressed or not, in whichever encoding its first bytes show."""
    with only_file(path) as raw:
        encoding = _encoding(raw.peek(4)[:4])
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(raw, encoding, errors) as stream:
            yield Text(path, stream)


def plain_text(text: str) -> str:
    """Text with ordinary spaces and minus signs, and with each accent joined to its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def parse_number(token: str) -> float:
    """A finite decimal or a fraction of integers, correctly rounded. Raises `ValueError`."""
    numerator, slash, denominator = token.partition("/")
    try:
        value = int(numerator) / int(denominator) if slash else float(token)
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value) or "_" in token:
        raise ValueError(f"{quoted(token)} is not a finite number.")
    if value == 0 and re.match(r"[^eE]*[1-9]", numerator):
        raise ValueError(f"{quoted(token)} is too small for double precision.")
    return value


def quoted(text: str) -> str:
    """A piece of a file, short and printable enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell of text as a formula."""
    return f"'{cell}" if cell.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r")) else cell
