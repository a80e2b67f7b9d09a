"""The states of a chain: their layout, and what users call them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.functions import call_by_name
from ctmc.errors import InputError
from ctmc.runtime import checks

_NUMBER = re.compile(r"-?\d+(\.\d+)?")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Host data about states. It is static under `jit`, and compared by identity.

    A solver's vectors hold `size` states. Users see them laid out in `shape`, to which the
    variables, labels and rewards broadcast. Where only some cells of that box are states, `cells`
    lists their flat positions. `truncated` lists the axes that cut off an infinite range.
    """

    shape: tuple[int, ...]
    variables: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    labels: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    rewards: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    names: NDArray[np.str_] | None = None
    cells: NDArray[np.intp] | None = None
    truncated: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return f"StateSpace(shape={self.shape}, variables={list(self.variables)})"

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.cells is None else len(self.cells)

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
        if isinstance(state, tuple):
            if not self.variables:
                return self.index(str(state))
            if len(state) != len(self.variables):
                listed = ", ".join(self.variables)
                shown = state[0] if len(state) == 1 else state
                raise InputError(f"The state {shown} must give one value for each of {listed}.")
            return self._find(dict(zip(self.variables, state, strict=True)), state)
        if isinstance(state, str):
            return self._index_of_text(state)
        if self._has_numbers_as_names:
            return self._index_of_text(str(state))
        number = checks.whole_number("A state's number", state)
        if len(self.shape) > 1 and number > 0:
            return self.index((number,))  # which says what is missing
        if self.cells is not None and len(self.shape) == 1:
            return self.index((number,))
        if number >= self.size:
            raise InputError(
                f"There is no state {number}: states run from 0 to {self.size - 1}.{self._if_cut}"
            )
        return number

    def select(self, states: Any) -> NDArray[np.bool_]:
        """A flat mask from a label, a mask, a function of the variables, a state or a list."""
        if isinstance(states, str) and states in self.labels:
            return self.flatten(self.labels[states])
        if callable(states):
            return self.flatten(call_by_name(states, self.variables)).astype(bool)
        mask = np.zeros(self.size, bool)
        if isinstance(states, str | tuple | Mapping) or not np.iterable(states):
            states = [states]
        else:
            states = states if hasattr(states, "dtype") else list(states)
        if hasattr(states, "dtype") or all(isinstance(state, int | np.bool_) for state in states):
            array = np.asarray(states)
            if array.dtype == bool:
                return self._per_state(array, "A mask of states")
            if array.size == self.size > 1 and np.isin(array, (0, 1)).all():
                raise InputError(
                    "Zeros and ones, one for each state, may be a mask or a list of states. Write "
                    "a mask with True and False."
                )
            by_position = len(self.shape) == 1 and self.cells is None and array.dtype.kind in "iu"
            inside = by_position and np.all((array >= 0) & (array < self.size))
            if inside and not self._has_numbers_as_names:
                mask[array] = True
                return mask
        mask[[self.index(state) for state in states]] = True
        return mask

    def distribution(self, initial: Any, what: str = "initial") -> NDArray[np.float64]:
        """A flat law from a vector of probabilities, one state, or a label (uniform on it)."""
        given = isinstance(initial, list) or np.ndim(initial) > 0
        if isinstance(initial, tuple):
            given = not self.variables and self.names is None
        if not given:
            mask = self.select(initial)
            if not mask.any():
                raise InputError(f"{what} holds no state: {initial!r}.")
            return mask / mask.sum()
        try:
            numbers = np.asarray(initial, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a state, a label or a vector of numbers.") from None
        law = self._per_state(numbers, what)
        if not (np.all(law >= 0) and abs(law.sum() - 1) < 1e-3):
            raise InputError(
                f"{what} must be probabilities that sum to 1, but its least entry is "
                f"{law.min():g} and its sum {law.sum():g}."
            )
        return law / law.sum()

    @cached_property
    def _has_numbers_as_names(self) -> bool:
        return self.names is not None and any(map(_NUMBER.fullmatch, self.names.tolist()))

    @property
    def _if_cut(self) -> str:
        advice = " If it lies beyond the truncation, name it in `measures`, or raise that."
        return advice if self.truncated else ""

    def _per_state(self, values: NDArray[Any], what: str) -> NDArray[Any]:
        if values.shape not in (self.shape, (self.size,)):
            raise InputError(f"{what} has shape {values.shape}, but the states {self.shape}.")
        return self.flatten(values) if values.shape == self.shape else values

    def _index_of_text(self, text: str) -> int:
        if self.names is not None and (found := np.flatnonzero(self.names == text)).size:
            return int(found[0])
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


def annotated_space(
    size: int,
    *,
    names: Sequence[Any] | None = None,
    variables: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    rewards: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> StateSpace:
    """A flat state space from a user's annotations, checked."""
    for keyword in unknown:
        checks.one_of("keyword", keyword, ("names", "variables", "labels", "rewards"))

    def column(what: str, values: Any, dtype: Any = None) -> Any:
        array = np.asarray(values, dtype)
        if array.shape != (size,):
            raise InputError(f"{what} has shape {array.shape}, but there are {size} states.")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            raise InputError(f"{what} is not finite at state {np.isfinite(array).argmin()}.")
        return array

    if names is not None and not isinstance(names, np.ndarray):
        names = [str(name) for name in names]
    space = StateSpace(
        (size,),
        variables={name: column(f"Variable {name}", v) for name, v in (variables or {}).items()},
        rewards={name: column(f"Reward {name}", v, float) for name, v in (rewards or {}).items()},
        names=None if names is None else column("names", names, str),
    )
    if space.names is not None and len(set(space.names.tolist())) < size:
        distinct, counts = np.unique(space.names, return_counts=True)
        raise InputError(f"Several states have the name {str(distinct[counts.argmax()])!r}.")
    return replace(space, labels={name: space.select(v) for name, v in (labels or {}).items()})
