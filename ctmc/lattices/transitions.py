"""Apply a lattice's rules to an array of states."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.functions import evaluate
from ctmc.chains.points import Columns
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.lattices.rules import Jump, Step
from ctmc.runtime import checks
from ctmc.runtime.tracing import is_traced, namespace

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice


class Traced(InputError):
    """A rule has closed over a traced value, so the states cannot be chosen by it."""


class Transition(NamedTuple):
    """The rate of one rule at some states, and the points to which it leads from them."""

    rate: Any
    target: Columns


def transitions(
    lattice: "Lattice", states: Columns | StateSpace, rules: Iterable[Step | Jump] | None = None
) -> Iterator[Transition]:
    """The transition of each rule, or of each of `rules`, from some states.

    The states are flat columns, or a space. A rate broadcasts to their shape, and only on a space
    may it be traced. A target need not be a state: `is_state` tells where the move can happen.
    """
    if isinstance(states, StateSpace):
        origins, read = dict(states.variables), partial(values_on_box, box=states)
    else:
        origins = dict(zip(dict(lattice.variables), states, strict=True))
        read = partial(values_at, lattice, columns=states)
    for rule in lattice.rules if rules is None else rules:
        if isinstance(rule, Step):
            changed = {name: origins[name] + change for name, change in rule.changes if change}
        else:
            changed = {name: _whole_numbers(name, read(value)) for name, value in rule.values}
            if not isinstance(states, StateSpace):
                changed = {name: np.broadcast_to(x, len(states[0])) for name, x in changed.items()}
        yield Transition(read(rule.rate).astype(float, copy=False), [*(origins | changed).values()])


def named_rates(lattice: "Lattice", name: str, states: Columns | StateSpace) -> tuple[Any, Any]:
    """The rates at which the rules of one name make their moves, and at which they are blocked.

    Only the lattice's own bounds block a move here, and no truncation does.
    """
    checks.one_of("rule", name, lattice.rule_names)
    made: Any = 0.0
    blocked: Any = 0.0
    for rate, target in transitions(lattice, states, [r for r in lattice.rules if r.name == name]):
        xp, exists = namespace(rate), _exists(lattice, target, states)
        made = made + xp.where(exists, rate, 0.0)
        # A rate need not be valid where its move cannot happen.
        blocked = blocked + xp.where(~exists & (rate > 0) & (rate < np.inf), rate, 0.0)
    return made, blocked


def _exists(lattice: "Lattice", target: Columns, origins: Columns | StateSpace) -> Any:
    """`is_state` for targets that broadcast, without building a box that they do not fill."""
    if lattice.valid is None:
        pairs = zip(target, lattice.variables, strict=True)
        inside = ((end >= 0) & (end < (size or np.inf)) for end, (_, size) in pairs)
        return reduce(np.logical_and, (mask if not mask.all() else np.True_ for mask in inside))
    ends = np.broadcast_arrays(*target)
    columns = [end.reshape(-1) for end in ends]
    try:
        return is_state(lattice, columns).reshape(ends[0].shape)
    except LookupError:  # a table may end at the truncation
        if not isinstance(origins, StateSpace):
            raise
        for axis in origins.cut_axes:
            columns[axis] = np.minimum(columns[axis], origins.box[axis] - 1)
        return is_state(lattice, columns).reshape(ends[0].shape)


def values_on_box(value: Any, box: StateSpace) -> Any:
    """A number or a function of the state on a box, of length 1 along its constant axes."""
    if isinstance(box, LatticeSubset):
        value = _looked_up(value, box.points.columns)
    return evaluate(value, box.variables, box.shape)


def values_at(lattice: "Lattice", value: Any, columns: Columns) -> Any:
    """A number or a function of the state at some points, as an array that broadcasts."""
    variables = dict(zip(dict(lattice.variables), columns, strict=True))
    array = evaluate(_looked_up(value, columns), variables, (len(columns[0]),))
    if is_traced(array):
        raise Traced
    return array


def is_state(lattice: "Lattice", columns: Columns) -> NDArray[np.bool_]:
    """Which points lie within the bounds of the variables, and are valid."""
    inside = np.ones(len(columns[0]), bool)
    for column, (_, size) in zip(columns, lattice.variables, strict=True):
        inside &= (column >= 0) & (column < size) if size else column >= 0
    if lattice.valid is not None and inside.any():
        inside[inside] = values_at(lattice, lattice.valid, [c[inside] for c in columns]) != 0
    return inside


def _looked_up(value: Any, columns: Columns) -> Any:
    """An array over the lattice, of length 1 where it does not vary, at some points."""
    if callable(value) or np.ndim(value) != len(columns):
        return value
    table = value if is_traced(value) else np.asarray(value)
    return table[tuple(c if n > 1 else 0 for c, n in zip(columns, table.shape, strict=True))]


def _whole_numbers(name: str, values: Any) -> Any:
    """The values that a jump gives a variable, as whole numbers. Huge ones are clipped."""
    if is_traced(values) or (values.dtype.kind == "f" and not np.all(values == np.round(values))):
        raise InputError(f"A jump must set {name} to whole numbers that are not traced.")
    return (np.clip(values, -1, 2**60) if values.dtype.kind == "f" else values).astype(np.intp)
