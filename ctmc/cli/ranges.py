"""Read `--over NAME=...`: the range of a search, or the values of a sweep."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ctmc.cli.model_command import ModelFlags, flag, is_required, kind, parameter_fields, read_value
from ctmc.errors import InputError

_FORMS = "A,B,C or LOW:HIGH:STEP or lin:LOW:HIGH:COUNT or log:LOW:HIGH:COUNT"
_Field = dataclasses.Field[Any]


def open_model(flags: ModelFlags, names: Iterable[str]) -> functools.partial[Any]:
    """The model with `names` left open. It is not built yet, since some values may be unstable."""
    known = {*flags.given, *(name for name in names if name.isidentifier())}
    fields = parameter_fields(flags.type)
    if missing := [flag(n) for n, field in fields.items() if is_required(field) and n not in known]:
        raise InputError(
            f"The model {flags.type.name} needs {', '.join(missing)}. "
            f"For example: {flags.type.example}"
        )
    return functools.partial(flags.type, **flags.given)


def read_bounds(flags: ModelFlags, texts: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """Each `NAME=LOW:HIGH[:STEP]`."""
    bounds = {}
    for name, field, text in _named(flags, texts, "LOW:HIGH"):
        if field is not None and kind(field) in ("list", "text"):
            entry = f" Name one entry, such as '{name}[0]'." if kind(field) == "list" else ""
            raise InputError(f"{name} is not a number, so it has no range.{entry}")
        if text.count(":") not in (1, 2):
            raise InputError(f"Write the range of {name} as LOW:HIGH[:STEP], not {text!r}.")
        bounds[name] = tuple(_number(name, word) for word in text.split(":"))
    return bounds


def read_values(flags: ModelFlags, texts: Sequence[str]) -> dict[str, list[Any]]:
    """Each `NAME=VALUES`: single values and ranges, separated by commas."""
    values: dict[str, list[Any]] = {}
    for name, field, text in _named(flags, texts, "VALUES"):
        if field is not None and kind(field) == "list" and not text.startswith("["):
            raise InputError(
                f"{name} is a list. Vary one entry, as in '{name}[0]=1,2', or give whole lists, "
                f"as in '{name}=[1,2],[1,3]'."
            )
        if field is not None and kind(field) in ("list", "text"):
            values[name] = [read_value(field, item) for item in _items(text)]
        else:
            whole = field is not None and kind(field) == "whole"
            values[name] = [x for item in _items(text) for x in _expand(name, item, whole)]
    return values


def read_sizes(text: str) -> list[int]:
    """Truncations, written as the values of a sweep are."""
    return [int(size) for item in _items(text) for size in _expand("truncation", item, True)]


def read_numbers(name: str, text: str) -> list[float]:
    """Numbers, written as the values of a sweep are."""
    return [value for item in _items(text) for value in _expand(name, item, False)]


def _named(
    flags: ModelFlags, texts: Sequence[str], form: str
) -> Iterator[tuple[str, _Field | None, str]]:
    """Each name, its field (None for an entry of a list), and the text after the equals sign."""
    from ctmc.runtime import checks
    from ctmc.studies.parts import path_of

    fields, seen = parameter_fields(flags.type), set()
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        if not rest:
            raise InputError(f"Write --over NAME={form}, not {text!r}.")
        name = name.replace("-", "_")
        base, *inner = map(str, path_of(name))
        checks.one_of("parameter", base, fields)
        if name in seen:
            raise InputError(f"--over names {name} twice.")
        seen.add(name)
        yield name, None if inner else fields[base], rest


def _items(text: str) -> list[str]:
    """Split at the commas that are outside all brackets."""
    items, depth = [""], 0
    for piece in re.split(r"([][(),])", text):
        depth += (piece in ("[", "(")) - (piece in ("]", ")"))
        if piece == "," and depth == 0:
            items.append("")
        else:
            items[-1] += piece
    return [item.strip() for item in items]


def _expand(name: str, item: str, whole: bool) -> list[float]:
    from ctmc.studies.axes import stepped

    match item.split(":"):
        case [word]:
            values = [_number(name, word)]
        case ["lin" | "log" as scale, low, high, count]:
            values = _spaced(name, scale, *(_number(name, word) for word in (low, high, count)))
            if whole:
                values = list(dict.fromkeys(float(round(value)) for value in values))
        case [low, high] if whole:
            values = stepped(name, _number(name, low), _number(name, high), 1)
        case [low, high, step] if low not in ("lin", "log"):
            values = stepped(name, *(_number(name, word) for word in (low, high, step)))
        case _:
            raise InputError(f"Write the values of {name} as {_FORMS}, not {item!r}.")
    if whole and not all(value.is_integer() for value in values):
        raise InputError(f"{name} is a whole number, so its values cannot be {item}.")
    return [int(value) for value in values] if whole else values


def _spaced(name: str, scale: str, low: float, high: float, count: float) -> list[float]:
    import numpy as np

    from ctmc.runtime import checks
    from ctmc.studies.axes import check_count

    check_count(checks.whole_number(f"The count of {name}", count, 2))
    if not all((0 if scale == "log" else -math.inf) < end < math.inf for end in (low, high)):
        need = "positive and finite" if scale == "log" else "finite"
        raise InputError(f"The ends of {name} must be {need}, but are {low:g} and {high:g}.")
    values = (np.geomspace if scale == "log" else np.linspace)(low, high, int(count))
    return [float(f"{value:.15g}") for value in values]  # 0.3, not 0.30000000000000004


def _number(name: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"The values of {name} must be numbers, but one is {word!r}.") from None
