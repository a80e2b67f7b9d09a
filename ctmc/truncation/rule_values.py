"""A lattice's rules at any states, with no truncation in the way."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.functions import evaluate
from ctmc.chains.lattice import LatticeRules, Step
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import is_traced

States: TypeAlias = dict[str, NDArray[Any]]
"""An array of whole numbers for each variable. They have the same rank, and broadcast."""


class Transition(NamedTuple):
    """What one rule does at some states. The `rate` is 0 wherever the move cannot happen."""

    rate: NDArray[np.float64]
    target: States


def values_at(function: Any, states: States) -> NDArray[Any]:
    """A number or a function of the state, as an array that broadcasts with the states."""
    try:
        values = evaluate(function, states, _shape(states))
    except IndexError as error:
        raise InputError(
            "A function of the state must be defined beyond any truncation, but one indexes past "
            f"the end of a table ({error}). Cap the index, as in table[np.minimum(Q, last)]."
        ) from error
    if is_traced(values):
        raise InputError("Exact laws and bounds are not available under jit, vmap or grad.")
    return values


def is_state(lattice: LatticeRules, points: States) -> NDArray[np.bool_]:
    """Which points lie on the lattice and are valid."""
    inside: Any = np.True_
    clipped = {}
    for name, size in lattice.variables:
        clipped[name] = np.clip(points[name], 0, size and size - 1)
        inside = inside & (clipped[name] == points[name])
    return inside if lattice.valid is None else inside & (values_at(lattice.valid, clipped) != 0)


def transitions_from(lattice: LatticeRules, states: States) -> list[Transition]:
    """The move that each rule makes from each state."""
    present, found = is_state(lattice, states), []
    for number, rule in enumerate(lattice.rules, 1):
        happens, target = present, dict(states)
        if isinstance(rule, Step):
            target |= {name: states[name] + change for name, change in rule.changes}
        else:
            moves: Any = np.False_
            for name, value in rule.values:
                new = values_at(value, states)
                if not np.all(new == np.round(new)):
                    raise InputError(f"A jump must set {name} to whole numbers.")
                target[name] = new.astype(np.int64)
                moves = moves | (target[name] != states[name])
            happens = happens & moves
        rate = np.where(happens & is_state(lattice, target), values_at(rule.rate, states), 0.0)
        if (wrong := ~(rate >= 0)).any():
            raise InputError(
                f"Rule {number} has rate {rate[wrong][0]:g} in state {name_first(states, wrong)}, "
                "but a rate must be finite and at least 0."
            )
        found.append(Transition(rate, target))
    return found


def name_first(states: States, mask: NDArray[np.bool_]) -> str:
    """The first of the states where a mask holds, written as `(Q=3, S=1)`."""
    shape = np.broadcast_shapes(_shape(states), mask.shape)
    place = np.unravel_index(np.broadcast_to(mask, shape).argmax(), shape)
    pairs = (f"{name}={np.broadcast_to(column, shape)[place]}" for name, column in states.items())
    return f"({', '.join(pairs)})"


def read_state(lattice: LatticeRules, state: Any) -> dict[str, int]:
    """A state given as `3`, `(3, 1)`, `"3,1"`, `"Q=3,S=1"` or a mapping."""
    names = list(dict(lattice.variables))
    if isinstance(state, str):
        words = [word.rpartition("=") for word in state.strip().strip("()").split(",")]
        try:
            numbers = [float(number) for _, _, number in words]
        except ValueError:
            raise InputError(f"There is no state {state!r}.") from None
        keys = [key.strip() for key, _, _ in words]
        state = dict(zip(keys, numbers, strict=True)) if all(keys) else tuple(numbers)
    if not isinstance(state, Mapping):
        values = state if isinstance(state, tuple) else (state,)
        state = dict(zip(names, values, strict=True)) if len(values) == len(names) else {}
    for name in state:
        checks.one_of("variable", name, names)
    if len(state) != len(names):
        raise InputError(
            f"pmf needs a value for each of {', '.join(names)}. For the law of one variable, use "
            "marginal or a label."
        )
    return {name: checks.whole_number(name, state[name]) for name in names}


def _shape(states: States) -> tuple[int, ...]:
    return np.broadcast_shapes(*(column.shape for column in states.values()))
