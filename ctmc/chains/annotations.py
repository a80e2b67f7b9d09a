"""Build a flat state space from a user's names, variables, labels and rewards."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.naming import as_column, is_labelled, lookup, name_of, plain
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.runtime import checks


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

    def column(what: str, values: Any, numbers: bool = False) -> Any:
        if is_labelled(values):  # 0 is a default for a reward, but not for a variable
            values = space.align(values, what, None if numbers else False)
        array = np.asarray(checks.reals(what, values), float) if numbers else as_column(values)
        if array.shape != (size,):
            raise InputError(f"{what} has shape {array.shape}, but there are {size} states.")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            state = space.name(int(np.isfinite(array).argmin()))
            raise InputError(f"{what} is not finite at state {state}.")
        return array

    def items(group: Any) -> Any:
        return () if group is None else group.items()

    space = _named_space(size, names)
    space = replace(space, variables={n: column(f"Variable {n}", v) for n, v in items(variables)})
    return replace(
        space,
        rewards={name: column(f"Reward {name}", values, True) for name, values in items(rewards)},
        labels={name: space.select(states) for name, states in items(labels)},
    )


def _named_space(size: int, names: Sequence[Any] | None) -> StateSpace:
    if names is None:
        return StateSpace((size,))
    keys = tuple(map(plain, names))
    texts = list(map(name_of, keys))
    if len(texts) != size:
        raise InputError(f"names has shape ({len(texts)},), but there are {size} states.")
    if len(set(texts)) < size:
        repeated = next(name for name, place in lookup(texts).items() if place < 0)
        raise InputError(f"Several states have the name {repeated!r}.")
    as_text = all(type(key) is str or not isinstance(key, Hashable) for key in keys)
    return StateSpace((size,), names=np.array(texts, str), keys=None if as_text else keys)
