"""What may be chosen in each state of a lattice: a number in an interval, or one of a list."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ctmc.errors import InputError
from ctmc.runtime import checks


class Action(NamedTuple):
    """The `values` are the choices, or the two ends of an interval."""

    name: str
    values: tuple[Any, ...]
    is_interval: bool


def read_actions(given: Mapping[str, Any], taken: Collection[str | None]) -> tuple[Action, ...]:
    """A lattice's `actions`, checked. Their names must differ from those `taken`."""
    if not isinstance(given, Mapping):
        raise InputError(f'actions must be a dict such as {{"admit": [0, 1]}}, not {given!r}.')
    for name in given:
        if not (isinstance(name, str) and name.isidentifier()) or name in taken:
            raise InputError(f"An action needs a plain name that no variable has, not {name!r}.")
    return tuple(
        _interval(name, values) if isinstance(values, tuple) else _choices(name, values)
        for name, values in given.items()
    )


def _interval(name: str, ends: tuple[Any, ...]) -> Action:
    if len(ends) != 2 or any(isinstance(end, str | bool) for end in ends):
        raise InputError(
            f"A tuple is an interval (low, high), but the action {name} is {ends!r}. For choices, "
            f"write the list {list(ends)!r}."
        )
    low, high = (float(checks.real(f"An end of the action {name}", end)) for end in ends)
    if not -math.inf < low <= high < math.inf:
        raise InputError(f"The action {name} needs finite ends with low ≤ high, but is {ends!r}.")
    return Action(name, (low, high), True)


def _choices(name: str, values: Any) -> Action:
    is_list = isinstance(values, list | range) or np.ndim(values) == 1
    choices = [checks.plain_number(value) for value in values] if is_list else []
    choices = [value.item() if hasattr(value, "item") else value for value in choices]
    are_numbers = all(isinstance(value, Real) and math.isfinite(value) for value in choices)
    if not choices or not (are_numbers or all(isinstance(value, str) for value in choices)):
        raise InputError(
            f"The action {name} must be an interval such as (0, 20), or a list of numbers or of "
            f"words such as [0, 1], but is {values!r}."
        )
    return Action(name, tuple(dict.fromkeys(choices)), False)
