"""The table of a study as a pandas frame."""

from collections.abc import Mapping, Sequence
from typing import Any

from ctmc.errors import InputError


def to_frame(records: Sequence[Mapping[str, Any]], index: Sequence[str]) -> Any:
    """A row for each record, labelled by the columns `index`."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas. Install it: pip install pandas.") from None
    rows = [{**row, **{name: _label(row[name]) for name in index}} for row in records]
    return pandas.DataFrame(rows).set_index(list(index))


def _label(value: Any) -> Any:
    """A label must be hashable, so a list becomes a tuple."""
    return tuple(map(_label, value)) if isinstance(value, list) else value
