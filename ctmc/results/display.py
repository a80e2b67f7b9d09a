"""Tables of records as text and as HTML, for what users print."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_MOST_ROWS = 20


class Tabular(ABC):
    """Prints as a title over a table, with a column for each key of its records."""

    @abstractmethod
    def _shown(self) -> tuple[str, Sequence[Mapping[str, Any]]]:
        """The title and the records."""

    def __repr__(self) -> str:
        title, records = self._shown()
        rows = _cells(records)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, records = self._shown()
        rows = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(_cells(records))
            for tag in ["td" if number else "th"]
        )
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p>{escape(title)}</p><table>{body}</table>"


def _cells(records: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    keys, half = list(records[0]), _MOST_ROWS // 2
    if len(records) > _MOST_ROWS:
        records = [*records[:half], dict.fromkeys(keys, "..."), *records[-half:]]
    return [keys, *([_cell(record[key]) for key in keys] for record in records)]


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)
