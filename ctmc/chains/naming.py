"""How a user's label for a state becomes its name, and when two labels mean the same state."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.runtime import checks

_NUMERAL = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d{1,3})?")
_MOST_LISTED = 5


class Labelled(NamedTuple):
    """Values with a label each. `levels` names the parts of labels that are tuples."""

    labels: list[Any]
    values: list[Any]
    levels: tuple[Any, ...] = ()


def is_pandas(values: Any) -> bool:
    """Whether it is a Series or a DataFrame, told without importing pandas."""
    return hasattr(values, "iloc") and hasattr(values, "index")


def is_labelled(values: Any) -> bool:
    """Whether it carries a label for each of its values."""
    return isinstance(values, Mapping) or is_pandas(values)


def labelled(values: Any) -> Labelled:
    """The contents of a dict or a Series. In a frame of several columns, a label is a pair."""
    if isinstance(values, Mapping):
        return Labelled(list(values), list(values.values()))
    rows, cells = values.index.tolist(), values.to_numpy().reshape(-1).tolist()
    if len(cells) == len(rows):
        return Labelled(rows, cells, tuple(values.index.names))
    pairs = [(row, column) for row in rows for column in values.columns.tolist()]
    return Labelled(pairs, cells, (values.index.name, values.columns.name))


def as_column(values: Any) -> NDArray[Any]:
    """An array of NumPy's own types where that can be, also from an object or nullable column."""
    try:
        array = np.asarray(values)
        if array.dtype != object or array.ndim != 1:
            return array
        entries = array.tolist()
        if all(isinstance(entry, str) for entry in entries):
            return np.array(entries, str)
        if all(isinstance(entry, int | np.integer | np.bool_) for entry in entries):
            return np.array(entries)
        return checks.reals("A column", array)
    except ValueError:
        return np.fromiter(values, object)


def is_mask(values: Any) -> bool:
    """Whether a dict or a Series says yes or no of its labels. Otherwise a Series lists states."""
    labels, marks, _ = labelled(values)
    if all(isinstance(mark, bool | np.bool_) for mark in marks):
        return True
    binary = all(isinstance(mark, int | float | np.number) and mark in (0, 1) for mark in marks)
    if isinstance(values, Mapping) or values.ndim > 1:
        if not binary:
            raise InputError("A dict or frame that selects states must map each to True or False.")
        return True
    return binary and not all(isinstance(label, int) for label in labels)


def plain(label: Any) -> Any:
    """A label with Python's numbers in place of NumPy's, which print differently."""
    if type(label) is tuple:
        return tuple(map(plain, label))
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def name_of(label: Any) -> str:
    """The name of the state with this label."""
    return label if type(label) is str else str(plain(label))


def spelling_free(name: str) -> Any:
    """What `1` and `1.0` have in common, or `True` and `TRUE`, or `(0, 'a')` and `0,a`."""
    text = name.strip()
    if "," in text:
        parts = text.removeprefix("(").removesuffix(")").split(",")
        return tuple(spelling_free(part.strip(" '\"")) for part in parts)
    if _NUMERAL.fullmatch(text):
        return Decimal(text)
    return text.lower() if text.lower() in ("true", "false") else text


def fold(name: str) -> str:
    """What is left of a name without the differences that typing makes."""
    narrow = name if name.isascii() else unicodedata.normalize("NFKC", name).replace("’", "'")
    return " ".join(narrow.casefold().split()).rstrip(".")


def lookup(keys: Iterable[Any]) -> dict[Any, int]:
    """The position of each key, or −1 for one that occurs twice and so identifies nothing."""
    positions: dict[Any, int] = {}
    for position, key in enumerate(keys):
        positions[key] = -1 if key in positions else position
    return positions


def counts_from(labels: Sequence[Any], first: int) -> bool:
    """Whether the labels are the whole numbers from `first`, in order."""
    return all(name_of(label) == str(number) for number, label in enumerate(labels, first))


def listed(labels: Sequence[Any]) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(f"{plain(label)!r:.60}" for label in labels[:_MOST_LISTED])
    more = len(labels) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown
