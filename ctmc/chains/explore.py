"""Find a chain's states by following its transitions from a start."""

import dataclasses
import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.annotations import annotated_space
from ctmc.chains.matrix import CANCELLATION
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced

Moves = Mapping[Any, Any] | Iterable[tuple[Any, Any]]

_CHECK_EVERY = 1 << 18  # states


def explore(
    start: Hashable,
    transitions: Callable[[Any], Moves],
    discrete: bool,
    variables: Sequence[str] | None,
    labels: Mapping[str, Callable[[Any], Any]] | None,
    rewards: Mapping[str, Callable[[Any], Any]] | None,
    max_states: int,
) -> tuple[StateSpace, NDArray[Any], NDArray[Any], Any]:
    """The states, and the sources, targets and rates of the moves, for `Chain.explore`."""
    limit = checks.whole_number("max_states", max_states, 1)
    states, sources, targets, rates = _search(start, transitions, discrete, limit)
    try:
        order = sorted(range(len(states)), key=states.__getitem__)
    except TypeError:
        order = list(range(len(states)))
    states = [states[found] for found in order]
    position = np.argsort(order)

    columns = _columns(states, variables)
    by_variables = columns and isinstance(states[0], tuple)
    by_position = all(type(state) is int and state == k for k, state in enumerate(states))
    masks = {name: [bool(holds(s)) for s in states] for name, holds in (labels or {}).items()}
    space = annotated_space(
        len(states),
        names=None if by_variables or by_position else states,
        variables=columns,
        rewards={name: list(map(value, states)) for name, value in (rewards or {}).items()},
    )
    marks = {"init": np.equal(order, 0)} | {name: np.array(mask) for name, mask in masks.items()}
    space = dataclasses.replace(space, labels=marks)
    return space, position[sources], position[targets], rates


def _search(
    start: Hashable, transitions: Callable[[Any], Moves], discrete: bool, limit: int
) -> tuple[list[Any], NDArray[Any], NDArray[Any], Any]:
    """Search breadth first. Returns the states, and the sources, targets and rates of the moves."""
    states, found = [start], {_hashable(start): 0}
    sources, targets, rates = array("q"), array("q"), array("d")
    traced: dict[int, Any] = {}
    for source, state in enumerate(states):  # the list grows as it is walked
        total, stays = 0.0, False
        for target, rate in _moves(state, transitions(state), discrete):
            if not isinstance(rate, float):
                traced[len(rates)], rate = rate, math.nan
            number = found.setdefault(target, len(states))
            if number == len(states):
                states.append(target)
                if number >= limit or number % _CHECK_EVERY == 0:
                    _check_growth(states, limit)
            total, stays = total + rate, stays or number == source
            sources.append(source)
            targets.append(number)
            rates.append(rate)
        if discrete and (total > 1 + 1e-12 or (stays and total < 1 - 1e-12)):
            raise InputError(f"The probabilities from state {state!r} sum to {total:.15g}, not 1.")
    values: Any = np.array(rates)
    if traced:
        values = jnp.asarray(values).at[np.array(list(traced))].set(jnp.stack([*traced.values()]))
    return states, np.asarray(sources), np.asarray(targets), values


def _moves(state: Any, moves: Any, discrete: bool) -> Iterator[tuple[Any, Any]]:
    """The moves that can happen, each with its rate as a float or a tracer."""
    if not isinstance(moves, Iterable):
        raise InputError(
            f"The transitions of {state!r} must be (state, rate) pairs, not {moves!r}."
        )
    total, invalid = float(discrete), []
    for move in moves.items() if isinstance(moves, Mapping) else moves:
        try:
            target, rate = move
            known = isinstance(rate, float | int) or not is_traced(rate)
            rate = float(rate) if known else rate
        except (TypeError, ValueError):
            raise InputError(
                f"A transition of {state!r} must be a pair (state, rate), but one is {move!r}."
            ) from None
        if not known or 0 < rate < math.inf:
            total += rate if known else 0.0
            yield _hashable(target), rate
        elif rate != 0:
            invalid.append((target, rate))
    for target, rate in invalid:
        if not -CANCELLATION * total <= rate < 0:
            raise InputError(
                f"The rate from state {state!r} to state {target!r} is {rate:g}, but must be "
                "finite and at least 0."
            )


def _hashable(state: Any) -> Any:
    try:
        hash(state)
    except TypeError:
        raise InputError(
            f"A state must be hashable, such as a tuple, but one is {state!r}."
        ) from None
    return state


def _check_growth(states: list[Any], limit: int) -> None:
    if len(states) > limit:
        raise InputError(
            f"The states do not end within max_states = {limit:,}: the last found is "
            f"{states[-1]!r:.200}. Bound what grows, raise max_states, or describe an infinite "
            "chain as a Lattice."
        )
    require_memory(300 * len(states), f"Exploring beyond {len(states):,} states")


def _columns(states: list[Any], names: Sequence[str] | None) -> dict[str, NDArray[Any]]:
    """The variables, if all states are numbers, or are alike and made of numbers and text."""
    first = states[0]
    own: Sequence[str] | None = getattr(first, "_fields", None)
    if dataclasses.is_dataclass(first) and all(type(state) is type(first) for state in states):
        own = [field.name for field in dataclasses.fields(first)]
        rows = [tuple(getattr(state, name) for name in own) for state in states]
    elif isinstance(first, tuple):
        rows = states
    else:
        own, rows = ["state"], [(state,) for state in states if not isinstance(state, str)]
    alike = len(rows) == len(states) and all(
        isinstance(row, tuple) and len(row) == len(rows[0]) for row in rows
    )
    parts = list(zip(*rows, strict=True)) if alike else []
    if not all(map(_is_plain, parts)):
        parts = []
    if names is not None:
        own = [names] if isinstance(names, str) else names
        if not len(own) == len(set(own)) == len(parts):
            raise InputError(
                f"variables names {list(own)}, but the states, such as {first!r}, do not all have "
                "one number or word for each."
            )
    own = own or [f"x{place}" for place in range(len(parts))]
    return dict(zip(own, map(np.array, parts), strict=False))


def _is_plain(values: Sequence[Any]) -> bool:
    kinds = set(map(type, values))
    if all(issubclass(kind, str) for kind in kinds):
        return kinds <= {str, np.str_}
    numbers = all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds)
    return numbers and all(abs(value) < 2**63 for value in values)
