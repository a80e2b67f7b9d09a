"""The states of a chain: their layout, and what users call them."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.conditions import is_condition, parse_condition
from ctmc.chains.functions import call_by_name
from ctmc.chains.matrix import CANCELLATION
from ctmc.chains.naming import (
    as_column,
    counts_from,
    is_labelled,
    is_mask,
    labelled,
    listed,
    lookup,
    name_of,
    spelling_free,
)
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.indexing import placed

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_ONE_VALUE = re.compile(r"[(\s]*\w+\s*=\s*\w+[)\s]*")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Host data about states. It is static under `jit`, and compared by identity.

    A solver's vectors hold `size` states. Users see them laid out in `shape`, to which the
    variables, labels and rewards broadcast. Where only some cells of that box are states, `cells`
    lists their flat positions. `truncated` lists the axes that cut off an infinite range.
    Where a user's labels for the states are not all text, `keys` holds them as they were given.
    For each name of a lattice's rules, `moves` has the rate at which they move, and `losses` the
    rate at which the lattice's bounds block them.
    """

    shape: tuple[int, ...]
    variables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    labels: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    rewards: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    names: NDArray[np.str_] | None = None
    cells: NDArray[np.intp] | None = None
    truncated: tuple[int, ...] = ()
    keys: tuple[Any, ...] | None = None
    moves: Mapping[str, Any] = field(default_factory=dict)
    losses: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"StateSpace(shape={self.shape}, variables={list(self.variables)})"

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.cells is None else len(self.cells)

    @property
    def box(self) -> tuple[int, ...]:
        """The shape of the arrays that users give and get."""
        return self.shape

    @property
    def cut_axes(self) -> tuple[int, ...]:
        """The axes of the box that end at a fixed truncation."""
        return self.truncated

    @property
    def _has_gaps(self) -> bool:
        return self.cells is not None

    def flatten(self, values: Any) -> Any:
        """One value per state, from values that broadcast to `shape`."""
        flat = np.broadcast_to(values, self.shape).reshape(-1)
        return flat if self.cells is None else flat[self.cells]

    def name(self, index: int) -> str:
        """What to call a state in a message or a table."""
        if self.names is not None:
            return str(self.names[index])
        if not self.variables:
            return str(index)
        place = np.unravel_index(index if self.cells is None else self.cells[index], self.shape)
        values = (np.broadcast_to(value, self.shape)[place] for value in self.variables.values())
        return "(" + ", ".join(map("{}={}".format, self.variables, values)) + ")"

    def index(self, state: Any) -> int:
        """Find a state given by name, number, or its variables: `(3, 1)` or `"Q=3,S=1"`.

        A number is a position only where it can mean nothing else.
        """
        if isinstance(state, Mapping):
            return self._find(state, state)
        if (named := self._named(state)) >= 0:
            return named
        if isinstance(state, tuple):
            if not self.variables:
                return self.index(name_of(state))
            if len(state) != len(self.variables):
                wanted = ", ".join(self.variables)
                shown = state[0] if len(state) == 1 else state
                raise InputError(f"The state {shown} must give one value for each of {wanted}.")
            return self._find(dict(zip(self.variables, state, strict=True)), state)
        if isinstance(state, str):
            return self._index_of_text(state)
        if self._has_numbers_as_names or (self.keys and not isinstance(state, int | np.integer)):
            return self._index_of_text(str(state))
        number = checks.whole_number("A state's number", state)
        if len(self.box) > 1 and number > 0:
            return self.index((number,))  # which says what is missing
        if self._has_gaps and len(self.box) == 1:
            return self.index((number,))
        if number >= self.size:
            raise InputError(
                f"There is no state {number}: states run from 0 to {self.size - 1}.{self._if_cut}"
            )
        return number

    def select(self, states: Any) -> NDArray[np.bool_]:
        """A flat mask from a label, a condition, a mask, a function, a state or a list."""
        if isinstance(states, str) and states in self.labels:
            return self.flatten(self.labels[states])
        if isinstance(states, str) and is_condition(states):
            with suppress(InputError):  # a state's name may look like a condition
                return np.arange(self.size) == self.index(states)
            return self.flatten(self.satisfying(states))
        if callable(states):
            return self.flatten(call_by_name(states, self.variables)).astype(bool)
        if self._is_by_state(states) and is_mask(states):
            return self.align(states, "The mask") != 0
        mask = np.zeros(self.size, bool)
        alone = isinstance(states, str | tuple | Mapping) or not np.iterable(states)
        if alone or (isinstance(states, frozenset) and self._named(states) >= 0):
            mask[self.index(states)] = True
            return mask
        states = states if hasattr(states, "dtype") else list(states)
        if hasattr(states, "dtype") or all(isinstance(state, int | np.bool_) for state in states):
            array = as_column(states)
            if array.dtype == bool and (array.size == self.size or self._named(True) < 0):
                return self.per_state(array, "A mask of states")
            if array.size == self.size > 1 and np.isin(array, (0, 1)).all():
                raise InputError(
                    "Zeros and ones, one for each state, may be a mask or a list of states. Write "
                    "a mask with True and False."
                )
            by_position = len(self.box) == 1 and not self._has_gaps and array.dtype.kind in "iu"
            inside = by_position and np.all((array >= 0) & (array < self.size))
            if inside and not self._has_numbers_as_names:
                mask[array] = True
                return mask
        mask[[self.index(state) for state in states]] = True
        return mask

    def satisfying(self, condition: str) -> NDArray[np.bool_]:
        """Where a label or a condition holds, as an array that broadcasts to `shape`."""
        if condition not in self.labels and not is_condition(condition):
            checks.one_of("label", condition, self.labels)
        if condition in self.labels:
            return self.labels[condition]
        numbers = [name for name, values in self.variables.items() if values.dtype.kind in "biuf"]
        return parse_condition(condition, numbers, self.labels)(
            self.variables, self.labels.__getitem__
        )

    def distribution(self, initial: Any, what: str = "initial") -> NDArray[np.float64]:
        """A flat law from probabilities, one state, or a set of states (uniform).

        The probabilities are in order, by state, or a function of the variables.
        """
        if (
            isinstance(initial, str)
            and initial not in self.labels
            and _ONE_VALUE.fullmatch(initial)
        ):
            self.index(initial)  # a state that lacks a variable is a slip, and no set
        if callable(initial):
            values = self.flatten(call_by_name(initial, self.variables))
            initial = values if are_probabilities(values) else initial
        if self._is_by_state(initial):
            initial = self.align(initial, what, partial=True)
        if isinstance(initial, tuple):
            given = not self.variables and self.names is None
        else:
            given = isinstance(initial, list) or np.ndim(initial) > 0
        if not given:
            mask = self.select(initial)
            if not mask.any():
                raise InputError(f"{what} holds no state: {initial!r}.")
            return mask / mask.sum()
        try:
            numbers = np.asarray(initial, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a state, a label or a vector of numbers.") from None
        law = self.per_state(numbers, what)
        if not (np.all(law >= -CANCELLATION) and abs(law.sum() - 1) < 1e-3):
            raise InputError(
                f"{what} must be probabilities that sum to 1, but its least entry is "
                f"{law.min():g} and its sum {law.sum():g}."
            )
        return np.maximum(law, 0) / law.sum()

    def align(self, values: Any, what: str, partial: bool | None = None) -> NDArray[Any]:
        """One value per state, from a dict or a Series that is labelled by state.

        If `partial`, states that are left out get 0. By default that holds for a dict, where it is
        usual to list only what matters, and not for a Series.
        """
        labels, given, levels = labelled(values)
        column, is_dict = as_column(given), isinstance(values, Mapping)
        if column.shape != (len(labels),):
            raise InputError(f"{what} must give one value for each of its labels.")
        states = self.positions(labels, what, levels, in_order=not is_dict)
        if not (is_dict if partial is None else partial):
            self.require_all(states, what)
        aligned = np.zeros(self.size, column.dtype)
        aligned[states] = column
        return aligned

    def arrange(self, values: Any, what: str) -> Any:
        """Numbers that are labelled by state, laid out in `shape`. Others are returned as given."""
        if not is_labelled(values):
            return values
        flat = checks.reals(what, self.align(values, what))
        if self.cells is None:
            return flat.reshape(self.shape)
        return placed(flat, self.cells, math.prod(self.shape)).reshape(self.shape)

    def positions(
        self, labels: Sequence[Any], what: str, levels: Sequence[Any] = (), in_order: bool = False
    ) -> NDArray[np.intp]:
        """The state of each label, no two alike. `levels` may name the variables in a tuple.

        With `in_order`, the numbers 0, 1, … that pandas gives by default stand for the positions,
        unless they could be names or values of a variable.
        """
        by_levels = bool(levels) and set(levels) == set(self.variables)
        numbered = self._has_numbers_as_names or (self._has_gaps and len(self.box) == 1)
        whole = in_order and len(labels) == self.size and not (numbered or by_levels)
        if whole and isinstance(labels[0], int) and counts_from(labels, 0):
            return np.arange(self.size)
        if by_levels or (self.names is None and any(isinstance(x, tuple) for x in labels)):
            order = levels if by_levels else self.variables
            columns = (self.flatten(self.variables[name]).tolist() for name in order)
            known = lookup(zip(*columns, strict=True))
            found = [known.get(x if isinstance(x, tuple) else (x,), -1) for x in labels]
        else:
            found = [self._position(label) for label in labels]
        if unknown := [label for label, state in zip(labels, found, strict=True) if state < 0]:
            some = listed([self.name(state) for state in range(min(self.size, 3))])
            advice = " To use such labels, give the chain `names`." * (self.names is None)
            raise InputError(
                f"{what} has labels that are no states: {listed(unknown)}. The states begin "
                f"{some}.{self._if_cut or advice}"
            )
        if twice := [state for state, place in lookup(found).items() if place < 0]:
            raise InputError(f"{what} has two values for state {self.name(twice[0])}.")
        return np.array(found, np.intp)

    def require_all(self, states: NDArray[np.intp], what: str) -> None:
        """Refuse these positions if they leave a state out, and name it."""
        if len(states) < self.size:
            lacking = np.setdiff1d(np.arange(self.size), states)
            more = f" and {len(lacking) - 5:,} more" if len(lacking) > 5 else ""
            names = listed([self.name(state) for state in lacking[:5]])
            raise InputError(f"{what} leaves out states: {names}{more}.")

    def state_labels(self) -> Sequence[Any]:
        """What a user calls each state: its label, its variables as a tuple, or its number."""
        if self.names is not None:
            return self.keys or self.names.tolist()
        if len(self.variables) > 1 or (self.variables and self._has_gaps):
            columns = [self.flatten(values).tolist() for values in self.variables.values()]
            rows = list(zip(*columns, strict=True)) if len(columns) > 1 else columns[0]
            if len(set(rows)) == self.size:
                return rows
        return range(self.size)

    def _is_by_state(self, values: Any) -> bool:
        """Whether values are labelled by state. A dict may instead be one state's variables."""
        if not isinstance(values, Mapping) or not (values and self.variables):
            return is_labelled(values)
        words = self.names is None and all(str(key).isidentifier() for key in values)
        return not (words or set(values) <= set(self.variables))

    def _position(self, label: Any) -> int:
        """As `index`, with −1 for no state. Where states have names, a number is no position."""
        if self.names is not None:
            return self._named(label)
        try:
            return -1 if isinstance(label, bool) else self.index(label)
        except InputError:
            return -1

    def _named(self, label: Any) -> int:
        """The state of this name, or −1. A name spelt otherwise counts if only one can be meant."""
        if self.names is None:
            return -1
        name = name_of(label)
        if name in self._by_name:
            return self._by_name[name]
        return self._by_meaning.get(spelling_free(name), -1)

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return lookup(() if self.names is None else self.names.tolist())

    @cached_property
    def _by_meaning(self) -> dict[Any, int]:
        return lookup(map(spelling_free, self._by_name))

    @cached_property
    def _has_numbers_as_names(self) -> bool:
        return self.names is not None and any(map(_NUMBER.fullmatch, self.names.tolist()))

    @property
    def _if_cut(self) -> str:
        advice = " If it lies beyond the truncation, name it in `measures`, or raise that."
        return advice if self.cut_axes else ""

    def per_state(self, values: NDArray[Any], what: str) -> NDArray[Any]:
        """Values that are flat already, or are laid out in `shape`, as a flat array."""
        if values.shape not in (self.shape, (self.size,)):
            raise InputError(f"{what} has shape {values.shape}, but the states {self.shape}.")
        return self.flatten(values) if values.shape == self.shape else values

    def _index_of_text(self, text: str) -> int:
        words = [word.strip() for word in text.strip().strip("()").split(",")]
        if self.variables and all("=" in word for word in words):
            pairs = (word.split("=", 1) for word in words)
            return self._find({name.strip(): value.strip() for name, value in pairs}, text)
        if self.variables and (len(words) > 1 or text.strip().startswith("(")):
            return self.index(tuple(words))
        if self.names is None and text.strip().isdecimal():
            return self.index(int(text))
        known = [*self.labels, *([] if self.names is None else map(str, self.names[:10]))]
        hint = f" Known names include: {', '.join(known)}." if known else ""
        raise InputError(f"There is no state {text!r}.{hint}")

    def _find(self, values: Mapping[str, Any], shown: Any) -> int:
        match: Any = True
        for name, value in values.items():
            checks.one_of("variable", name, self.variables)
            column = self.variables[name]
            if isinstance(value, str) and column.dtype.kind != "U":
                try:
                    value = float({"true": "1", "false": "0"}.get(value.lower(), value))
                except ValueError:
                    raise InputError(f"{name} must be a number, but is {value!r}.") from None
            match = match & (column == value)
        found = np.flatnonzero(self.flatten(match))
        if len(found) != 1:
            advice = "" if len(found) else self._if_cut
            raise InputError(f"{len(found) or 'No'} states match {shown}, and one must.{advice}")
        return int(found[0])


def are_probabilities(values: Any) -> bool:
    """Whether what a function of the state gives is meant as a law, rather than as a set."""
    return bool(values.dtype.kind == "f" and not np.isin(values, (0, 1)).all())
