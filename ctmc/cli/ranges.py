"""Read what a study varies: the range of a search, the values of a sweep, or a limit."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ctmc.cli.model_command import ModelFlags
from ctmc.cli.model_file import ModelFile
from ctmc.cli.parameters import Parameter, infer_value, whole_if_possible
from ctmc.errors import InputError

_FORMS = "A,B,C or LOW:HIGH:STEP or lin:LOW:HIGH:COUNT or log:LOW:HIGH:COUNT"


def read_bounds(flags: ModelFlags, texts: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """Each `NAME=LOW:HIGH[:STEP]`."""
    bounds = {}
    for name, parameter, text in _named(flags, texts, "--over NAME=LOW:HIGH"):
        _require_number(parameter, "range")
        if text.count(":") not in (1, 2):
            raise InputError(f"Write the range of {name} as LOW:HIGH[:STEP], not {text!r}.")
        bounds[name] = tuple(_number(name, word) for word in text.split(":"))
        if parameter.kind == "value" and text.count(":") == 2:  # a grid of counts stays whole
            bounds[name] = tuple(map(whole_if_possible, bounds[name]))
    return bounds


def read_target(flags: ModelFlags, text: str) -> tuple[str, float]:
    """`NAME=VALUE`, where the value may be `inf`."""
    ((name, parameter, value),) = _named(flags, [text], "--toward NAME=VALUE")
    _require_number(parameter, "limit")
    return name, _number(name, value)


def read_values(flags: ModelFlags, texts: Sequence[str]) -> dict[str, list[Any]]:
    """Each `NAME=VALUES`: single values and ranges, separated by commas."""
    values: dict[str, list[Any]] = {}
    for name, parameter, text in _named(flags, texts, "--over NAME=VALUES"):
        if parameter.kind == "list" and not text.startswith("["):
            raise InputError(
                f"{name} is a list. Vary one entry, as in '{name}[0]=1,2', or give whole lists, "
                f"as in '{name}=[1,2],[1,3]'."
            )
        values[name] = [x for item in _items(text) for x in _values(parameter, item)]
    return values


def read_sizes(text: str) -> list[Any]:
    """Truncations, written as the values of a sweep are, or by variable: `H=8,16,L=99,200`."""
    if "=" in text:
        _, *pieces = re.split(r"(?:^|,)\s*(\w+)\s*=", text)
        columns = dict(zip(pieces[::2], map(read_sizes, pieces[1::2]), strict=True))
        count = max(map(len, columns.values()), default=0)
        if not columns or any(len(sizes) not in (1, count) for sizes in columns.values()):
            raise InputError(f"Give each variable one bound, or equally many, but not {text!r}.")
        return [{n: sizes[i % len(sizes)] for n, sizes in columns.items()} for i in range(count)]
    return [int(size) for item in _items(text) for size in _expand("truncation", item, True)]


def read_numbers(name: str, text: str) -> list[float]:
    """Numbers, written as the values of a sweep are."""
    return [value for item in _items(text) for value in _expand(name, item, False)]


def _named(
    flags: ModelFlags, texts: Sequence[str], form: str
) -> Iterator[tuple[str, Parameter, str]]:
    """Each name, the parameter or the part of one that it names, and the text after the `=`."""
    from ctmc.runtime import checks
    from ctmc.studies.parts import path_of

    parameters, seen = flags.parameters, set()
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        if not rest:
            raise InputError(f"Write {form}, not {text!r}.")
        name = name.replace("-", "_")
        if name in seen:
            raise InputError(f"--over names {name} twice.")
        seen.add(name)
        if isinstance(flags.type, ModelFile):
            yield name, Parameter(name, ""), rest
        else:
            checks.one_of("parameter", path_of(name)[0], parameters)
            yield name, parameters.get(name, Parameter(name, "float")), rest


def _require_number(parameter: Parameter, what: str) -> None:
    if parameter.kind in ("list", "text", "bool"):
        entry = f" Name one entry, such as '{parameter.name}[0]'." * (parameter.kind == "list")
        raise InputError(f"{parameter.name} is not a number, so it has no {what}.{entry}")


def _values(parameter: Parameter, item: str) -> list[Any]:
    """One value, or those of a range."""
    if parameter.kind == "value" and ":" in item:
        ends = [word for word in item.split(":") if word not in ("lin", "log")]
        whole = all(isinstance(infer_value(word), int) for word in ends)
        return _expand(parameter.name, item, whole and not item.startswith(("lin", "log")))
    if parameter.kind in ("number", "whole") and item != "None":
        return _expand(parameter.name, item, parameter.kind == "whole")
    if not item and parameter.kind == "value":
        raise InputError(f"One of the values of {parameter.name} is empty.")
    return [parameter.read(item)]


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
