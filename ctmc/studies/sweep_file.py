"""The file of a sweep, which grows by a line for each point and survives being cut anywhere.

A name that ends in .csv gives a table whose every row carries the settings. Any other gives one
JSON object, laid out with the settings on the first line and one point on each further line.
"""

import csv
import io
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from ctmc.errors import InputError, SolveError
from ctmc.io.atomic import atomic_write, check_writable
from ctmc.io.text import as_text

FORMAT = 2
Row: TypeAlias = dict[str, Any]

# What a point says besides its parameters and measures, with the type of each.
DIAGNOSTICS = {
    "states": int,
    "method": str,
    "residual": float,
    "truncation_error": float,
    "grid_error": float,
    "seconds": float,
    "failure": str,
    "truncation_bound": float,
    "truncation_error_kind": str,  # "bound" or "estimate", or None if nothing was truncated
    "versions": str,
}


class SweepFile:
    """The saved points of one sweep, whose parameters are `labels`. Other files are refused.

    A row has `index`, `parameters`, `measures`, the `checksum` of its problem and the diagnostics.
    Files from the first release have no checksums, and their rows get an empty one.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: Mapping[str, Any],
        labels: list[Row],
        measures: Iterable[str],
    ) -> None:
        self.path, self._labels = Path(path), labels
        layout = _Table if self.path.suffix.lower() == ".csv" else _Object
        self._layout = layout(dict(settings), list(labels[0]), list(measures))
        self._file: BinaryIO | None = None
        self._rows = self._end = 0

    def resume(self, confirm: Callable[[list[Row]], list[Row]]) -> list[Row]:
        """Keep and return the rows that were solved, and be ready to append the others.

        `confirm` returns those rows, or raises `OtherSweep` if they are not this sweep's.
        """
        check_writable(self.path)
        try:
            rows = confirm([row for row in self._read() if _is_solved(row)])
        except OtherSweep as cause:
            raise InputError(
                f"{self.path} {cause}. It was left as it is: choose another output, or remove it."
            ) from None
        self.rewrite(rows)
        return rows

    def _read(self) -> list[Row]:
        if not self.path.exists():
            return []
        try:
            with open(self.path, "rb") as file:
                self._lock(file)
                text = file.read().decode("utf-8-sig")
            rows = self._layout.read(text) if text else []
            return [
                {"index": row["index"], "parameters": self._labels[row["index"]]} | row
                for row in rows
            ]
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, csv.Error):
            raise OtherSweep("is not the file of a sweep, or is damaged") from None
        except OSError as error:
            raise OtherSweep(f"cannot be read ({error.strerror})") from None

    def rewrite(self, rows: list[Row]) -> None:
        """Replace the file, all at once, by one with just these rows."""
        self.close()
        body = self._layout.head().encode() + self._lines(rows, before=0)
        with self._saving():
            with atomic_write(self.path) as file:
                file.write(body + self._layout.foot)
            self._file = open(self.path, "r+b", buffering=0)  # noqa: SIM115
        self._lock(self._file)
        self._rows, self._end = len(rows), len(body)

    def append(self, rows: list[Row]) -> None:
        """Add rows, and return once they are on the disk."""
        assert self._file is not None
        lines = self._lines(rows, before=self._rows)
        with self._saving():
            self._file.seek(self._end)
            pending = lines + self._layout.foot
            while pending:
                pending = pending[self._file.write(pending) :]
            os.fsync(self._file.fileno())
        self._rows, self._end = self._rows + len(rows), self._end + len(lines)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _lines(self, rows: list[Row], before: int) -> bytes:
        numbered = enumerate(rows, before)
        return "".join(self._layout.line(row, first=i == 0) for i, row in numbered).encode()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SolveError(
                f"Cannot save to {self.path}: {error.strerror}. The points saved so far are kept; "
                "make room and run the same sweep again to go on."
            ) from error

    def _lock(self, file: BinaryIO) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another sweep is writing to {self.path} right now.") from None
            except OSError:
                pass  # some network file systems have no locks


def csv_table(rows: Iterable[Row], parameters: list[str], measures: list[str]) -> str:
    """The rows as a plain table, without the settings."""
    names = [*parameters, *measures, *list(DIAGNOSTICS)[:-1]]
    return _csv_line(names) + "".join(_csv_line(_cells(row, measures)[:-1]) for row in rows)


class OtherSweep(Exception):
    """The file is not that of this sweep. The text says why, and follows the file's name."""


class _Layout:
    foot = b""

    def __init__(self, settings: Row, parameters: list[str], measures: list[str]) -> None:
        self.settings, self.parameters, self.measures = settings, parameters, measures

    def migrated(self, version: Any, row: Row) -> Row:
        """A saved row in the present format. In format 1 every truncation error was an estimate."""
        if int(version) > 1:
            return row
        kind = "estimate" if float(row["truncation_error"] or 0) else None
        return row | {"truncation_bound": None, "truncation_error_kind": kind}

    def check(self, version: Any, settings: Row) -> None:
        if not 1 <= int(version) <= FORMAT:
            raise OtherSweep(
                f"has format {version}, and this version of ctmc reads formats up to {FORMAT}"
            )
        names = list(dict.fromkeys(["model", "over", *self.settings, *settings]))
        if self.settings["model"] == "chain":  # a function may hide parameters; checksums do not
            names = [n for n in names if n == "initial" or (n in settings and n in self.settings)]
        for name in names:
            there, here = (_text(source.get(name)) for source in (settings, self.settings))
            if there.split() not in (here.split(), as_text(here).split()):
                raise OtherSweep(
                    f"holds a sweep with other settings: {name} is {there or 'not set'} there "
                    f"and {here or 'not set'} here"
                )


class _Object(_Layout):
    foot = b"]}\n"

    def head(self) -> str:
        return (
            json.dumps({"format_version": FORMAT, "settings": self.settings, "points": []})[:-2]
            + "\n"
        )

    def line(self, row: Row, first: bool) -> str:
        return (" " if first else ",") + json.dumps(row, allow_nan=False) + "\n"

    def read(self, text: str) -> list[Row]:
        try:
            saved = json.loads(text)
        except ValueError:  # an interrupted write, perhaps while the foot was overwritten
            whole = [line for line in text.split("\n")[:-1] if line.endswith(("[", '"}'))]
            saved = json.loads("".join(whole) + "]}")
        self.check(saved["format_version"], saved["settings"])
        return [
            {
                "index": int(row["index"]),
                "measures": {name: _number(row["measures"][name]) for name in self.measures},
                "checksum": row.get("checksum", ""),
                **{name: row[name] for name in DIAGNOSTICS},
            }
            for row in (self.migrated(saved["format_version"], old) for old in saved["points"])
        ]


class _Table(_Layout):
    def head(self) -> str:
        settings = [f"settings.{name}" for name in self.settings]
        names = [
            *self.parameters,
            *self.measures,
            *DIAGNOSTICS,
            "index",
            "checksum",
            *settings,
            "format_version",
        ]
        return _csv_line(names)

    def line(self, row: Row, first: bool) -> str:
        origin = row["index"], row["checksum"], *self.settings.values(), FORMAT
        return _csv_line([*_cells(row, self.measures), *origin])

    def read(self, text: str) -> list[Row]:
        names, *lines = csv.reader(io.StringIO(text[: text.rfind("\n") + 1]))
        if names[-1] != "format_version" or "settings.model" not in names:
            raise ValueError
        rows = []
        for line in filter(None, lines):
            cells = dict(zip(names, line, strict=True))
            given = [name for name in names if name.startswith("settings.")]
            self.check(line[-1], {name.removeprefix("settings."): cells[name] for name in given})
            cells = self.migrated(line[-1], cells)
            measured = line[len(self.parameters) :]
            rows.append(
                {
                    "index": int(cells["index"]),
                    "measures": {
                        name: _number(cell)
                        for name, cell in zip(self.measures, measured, strict=False)
                    },
                    "checksum": cells.get("checksum", ""),
                    **{k: kind(cells[k]) if cells[k] else None for k, kind in DIAGNOSTICS.items()},
                }
            )
        return rows


def _number(cell: Any) -> float | None:
    value = math.nan if cell in (None, "") else float(cell)
    return value if math.isfinite(value) else None


def _is_solved(row: Row) -> bool:
    return row["failure"] is None and None not in row["measures"].values()


def _cells(row: Row, measures: list[str]) -> list[Any]:
    values = [row["measures"][name] for name in measures]
    return [*row["parameters"].values(), *values, *(row[name] for name in DIAGNOSTICS)]


def _csv_line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue()


def _cell(value: Any) -> str:
    """A negative number stays a number, but text must not pass for a formula."""
    parts = value if isinstance(value, list | tuple) else [value]
    return _text(value) if all(isinstance(x, int | float) for x in parts) else as_text(_text(value))


def _text(value: Any) -> str:
    """A cell, on one line, since a line break marks a complete row."""
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return "" if value is None else re.sub(r"\s*[\r\n]\s*", " ", str(value))
