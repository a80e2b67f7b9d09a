"""Lattices derived from another: at one time, under a policy, stopped, or with capped jumps."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.conditions import is_condition, parse_condition
from ctmc.chains.functions import call_by_name
from ctmc.chains.points import Columns, Points
from ctmc.chains.subset import read_point
from ctmc.chains.whole_numbers import unguarded
from ctmc.errors import InputError, did_you_mean
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Jump, Step, with_fields
from ctmc.lattices.transitions import is_state, values_at

Region = Callable[[Columns], Any]
"""A set of states, as a function from points to a mask."""


def names_time(lattice: Lattice, value: Any) -> bool:
    """Whether a rate, a label or a reward is a function of the time."""
    return (
        bool(lattice.time)
        and callable(value)
        and lattice.time in inspect.signature(value).parameters
    )


def at_time(lattice: Lattice, time: float) -> Lattice:
    """The lattice with its time held at one value."""
    return _without_time(lattice, lambda function: partial(function, **{str(lattice.time): time}))


def at_any_time(lattice: Lattice) -> Lattice:
    """A lattice with every move that can ever happen: what depends on the time is 1."""
    return _without_time(lattice, lambda _: lambda: 1.0)


def actions_named(lattice: Lattice, value: Any) -> list[str]:
    """The actions that a rate, a label, a reward or the value of a jump is a function of."""
    parameters = inspect.signature(value).parameters if callable(value) else {}
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return [action.name for action in lattice.actions if takes_all or action.name in parameters]


def with_actions(lattice: Lattice, chosen: Mapping[str, Any]) -> Lattice:
    """The lattice with each action at one value, or at one for each point that it is read at."""
    return _without_actions(
        lattice, lambda function, names: partial(function, **{name: chosen[name] for name in names})
    )


def under_policy(lattice: Lattice, policy: Callable[[Columns], Mapping[str, Any]]) -> Lattice:
    """The lattice whose actions are a function of the state."""

    def bound(function: Any, names: list[str]) -> Callable[..., Any]:
        def of_states(columns: Columns) -> Any:
            chosen = policy(columns := [column.astype(np.int64, copy=False) for column in columns])
            return values_at(lattice, partial(function, **{n: chosen[n] for n in names}), columns)

        return of_columns(of_states)

    return _without_actions(lattice, bound)


def stopped(lattice: Lattice, region: Region) -> Lattice:
    """The lattice in which no move leaves the states of a region."""

    def gated(rate: Any) -> Callable[..., Any]:
        return of_columns(lambda at: np.where(region(at), 0.0, values_at(lattice, rate, at)))

    rules = tuple(with_fields(rule, rate=gated(rule.rate)) for rule in lattice.rules)
    return with_fields(lattice, rules=rules, edge="block", lyapunov=None, repeats_from=None)


def with_jumps_capped(lattice: Lattice, most: Mapping[str, int]) -> Lattice:
    """The lattice in which no jump sets a variable above its value in `most`."""

    def capped(name: str, value: Any) -> Any:
        if name not in most or not callable(value):
            return value
        return lambda **variables: np.minimum(
            call_by_name(value, {n: unguarded(v) for n, v in variables.items()}), most[name]
        )

    rules = (
        with_fields(rule, values=tuple((name, capped(name, value)) for name, value in rule.values))
        if isinstance(rule, Jump)
        else rule
        for rule in lattice.rules
    )
    return with_fields(lattice, rules=tuple(rules))


def of_columns(function: Callable[[Columns], Any]) -> Callable[..., Any]:
    """A function of flat columns, as a function of all the variables by name."""

    def of_variables(**variables: Any) -> Any:
        arrays = np.broadcast_arrays(*map(unguarded, variables.values()))
        values = function([array.reshape(-1) for array in arrays])
        return np.broadcast_to(values, arrays[0].size).reshape(arrays[0].shape)

    return of_variables


class Flow(NamedTuple):
    """The rate at which the rules of one name move, or else are blocked, if it varies in time."""

    name: str
    blocked: bool


def in_time(
    lattice: Lattice, make: Callable[[Lattice], Callable[[Columns], Any]]
) -> Callable[..., Any]:
    """A function of the time and the variables, from one of columns that is made at each time."""
    name = str(lattice.time)

    def function(**variables: Any) -> Any:
        return of_columns(make(at_time(lattice, variables.pop(name))))(**variables)

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter(each, kind) for each in (*dict(lattice.variables), name)]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


def region(lattice: Lattice, states: Any) -> Region:
    """Read a label, a condition, a function of the variables, a state or a list of states."""
    names, labels = list(dict(lattice.variables)), dict(lattice.labels)
    if states is None:
        return lambda columns: np.zeros(len(columns[0]), bool)
    states = labels.get(states, states) if isinstance(states, str) else states
    if callable(states):
        return lambda columns: np.broadcast_to(
            values_at(lattice, states, columns) != 0, len(columns[0])
        )
    if isinstance(states, str) and is_condition(states):
        holds = parse_condition(states, names, labels)

        def satisfied(columns: Columns) -> Any:
            values = holds(
                dict(zip(names, columns, strict=True)), lambda name: region(lattice, name)(columns)
            )
            return np.broadcast_to(values, len(columns[0]))

        return satisfied
    if isinstance(states, str) and states.isidentifier():
        raise InputError(f"There is no label {states!r}.{did_you_mean(states, labels)}")
    is_list = np.iterable(states) and not isinstance(states, str | tuple | dict)
    listed = [
        read_point(names, tuple(s) if isinstance(s, list | np.ndarray) else s)
        for s in (states if is_list else [states])
    ]
    columns = list(np.array(listed, int).reshape(-1, len(names)).T)
    if not listed or not is_state(lattice, columns).all():
        raise InputError(f"No states match {states}, and one must.")
    points = Points(columns)
    return lambda columns: points.find(columns) >= 0


def _without_time(lattice: Lattice, fixed: Callable[[Any], Any]) -> Lattice:
    if lattice.time is None:
        return lattice
    return _mapped(lattice, lambda f: fixed(f) if names_time(lattice, f) else f, time=None)


def _without_actions(lattice: Lattice, bound: Callable[[Any, list[str]], Any]) -> Lattice:
    def chosen(value: Any) -> Any:
        return bound(value, names) if (names := actions_named(lattice, value)) else value

    def jumping(rule: Step | Jump) -> Step | Jump:
        if isinstance(rule, Step):
            return rule
        return with_fields(rule, values=tuple((name, chosen(f)) for name, f in rule.values))

    return _mapped(
        with_fields(lattice, rules=tuple(map(jumping, lattice.rules))), chosen, actions=()
    )


def _mapped(lattice: Lattice, change: Callable[[Any], Any], **fields: Any) -> Lattice:
    """The lattice with a change to each rate, label and reward."""
    return with_fields(
        lattice,
        rules=tuple(with_fields(rule, rate=change(rule.rate)) for rule in lattice.rules),
        labels=tuple((name, change(label)) for name, label in lattice.labels),
        rewards=tuple((name, change(reward)) for name, reward in lattice.rewards),
        **fields,
    )
