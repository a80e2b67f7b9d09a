"""Name, read and replace a part of a parameter, such as `speeds[1]` or `work.rates[0]`."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import namespace

Path: TypeAlias = tuple[str | int, ...]

_STEP = r"\[(\d+)\]|\.(\w+)"


def path_of(name: str) -> Path:
    """The steps from a model's parameters to a part: `work.rates[1]` is ('work', 'rates', 1)."""
    match = re.fullmatch(rf"(\w+)((?:{_STEP})*)", name)
    if match is None:
        return (name,)
    return (match[1], *(field or int(entry) for entry, field in re.findall(_STEP, match[2])))


def name_of(path: Path) -> str:
    """The inverse of `path_of`."""
    return "".join(f".{step}" if isinstance(step, str) else f"[{step}]" for step in path)[1:]


def part(parameters: Mapping[str, Any], path: Path) -> Any:
    """The part at the end of a path, or None for a parameter that is not set."""
    value: Any = _child(parameters, path[0])
    for depth, step in enumerate(path[1:], 1):
        name, whole = name_of(path), name_of(path[:depth])
        if isinstance(step, str):
            if not dataclasses.is_dataclass(value):
                raise InputError(f"To vary {name}, give the distribution {whole}.")
            fields = [field.name for field in dataclasses.fields(value)]
            checks.one_of(f"parameter of {whole}", step, fields)
        elif not (isinstance(value, list | tuple) or getattr(value, "shape", ()) != ()):
            raise InputError(f"To vary {name}, give the list {whole} that it is an entry of.")
        elif step >= len(value):
            raise InputError(f"There is no {name}: {whole} is {value}, counted from 0.")
        value = _child(value, step)
    return value


def replaced(whole: Any, values: Mapping[Path, Any]) -> Any:
    """A copy with new values at some paths. It is built afresh, so that they are checked."""
    whole = values.get((), whole)
    parts: dict[Any, Any] = {}
    for step in dict.fromkeys(path[0] for path in values if path):
        inside = {path[1:]: value for path, value in values.items() if path[:1] == (step,)}
        parts[step] = replaced(_child(whole, step), inside)
    if not parts:
        return whole
    if isinstance(whole, Mapping):
        return {**whole, **parts}
    if dataclasses.is_dataclass(whole):
        return dataclasses.replace(whole, **parts)  # type: ignore[type-var]
    entries = [parts.get(i, entry) for i, entry in enumerate(whole)]
    if hasattr(whole, "shape"):  # a user's function may do arithmetic on its array
        return namespace(entries).asarray(entries)
    return entries if isinstance(whole, list) else tuple(entries)


def _child(whole: Any, step: str | int) -> Any:
    if isinstance(whole, Mapping):
        return whole.get(step)
    return getattr(whole, step) if isinstance(step, str) else whole[step]
