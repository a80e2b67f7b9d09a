"""Tables of records as text and as HTML, for what users print."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

_MOST_ROWS = 20


def as_text(title: str, records: Sequence[Mapping[str, Any]]) -> str:
    """A title, and below it a column for each key."""
    rows = _cells(records)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([title, *lines])


def as_html(title: str, records: Sequence[Mapping[str, Any]]) -> str:
    """The same table for a notebook."""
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
