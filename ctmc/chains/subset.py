"""A lattice's rules on any finite set of its states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import Indices
from ctmc.chains.functions import evaluate
from ctmc.chains.lattice import Jump, LatticeRules, Step, landing, wrong_rate
from ctmc.chains.lattice_chain import from_table
from ctmc.chains.points import Columns, Points, joined
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, check_probabilities
from ctmc.chains.surgery import restrict
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced


class Traced(InputError):
    """A rule has closed over a traced value, so the states cannot be chosen by it."""


@dataclass(frozen=True, eq=False, repr=False)
class LatticeSubset(StateSpace):
    """Some states of a lattice, with a column for each variable. `sizes` are None if unbounded."""

    points: Any = None
    sizes: tuple[int | None, ...] = ()
    least: int = 2

    @property
    def extents(self) -> dict[str, int]:
        """The bound that each variable stays below."""
        bounds = zip(self.variables, self.sizes, self.points.ends, strict=True)
        return {name: size or end for name, size, end in bounds}

    @property
    def truncation(self) -> int:
        """A number that all unbounded variables stay below, and no less than `least`."""
        return max(
            [
                self.least,
                *(end for size, end in zip(self.sizes, self.points.ends, strict=True) if not size),
            ]
        )

    @property
    def box(self) -> tuple[int, ...]:
        """The shape of the lattice at that truncation."""
        return tuple(size or self.truncation for size in self.sizes)


class Blocked(NamedTuple):
    """The moves that would leave a set: their sources by number, rates, and targets."""

    sources: Indices
    rates: NDArray[np.float64]
    targets: Columns

    def where(self, which: Any) -> "Blocked":
        return Blocked(self.sources[which], self.rates[which], [t[which] for t in self.targets])


class Restriction(NamedTuple):
    """The chain on a set of states, and the moves that it lacks."""

    chain: Chain
    blocked: Blocked
    faults: list[tuple[int, Indices, NDArray[np.float64]]]
    """For each rule with rates that are not valid, its number, those states and the rates."""

    @property
    def points(self) -> Points:
        assert isinstance(self.chain.space, LatticeSubset)
        return self.chain.space.points

    def on(self, states: Indices) -> "Restriction":
        """The part on some of the states, which no move leads out of."""
        space, points = self.chain.space, Points(self.points.at(states))
        order = self.points.find(points.columns)  # the longest axis may now be another
        position = np.full(space.size, -1)
        position[order] = np.arange(len(order))
        variables = dict(zip(space.variables, points.columns, strict=True))
        part = replace(space, shape=(len(order),), variables=variables, points=points)  # type: ignore[call-arg]
        blocked = self.blocked._replace(sources=position[self.blocked.sources])
        faults = [(rule, position[at], rates) for rule, at, rates in self.faults]
        return Restriction(
            replace(restrict(self.chain, order), space=part),
            blocked.where(blocked.sources >= 0),
            [(rule, at[at >= 0], rates[at >= 0]) for rule, at, rates in faults if at.max() >= 0],
        )

    def check(self) -> None:
        """Refuse a wrong rate. It waits for this, since states out of reach may have any."""
        space = self.chain.space
        for number, states, rates in self.faults:
            raise wrong_rate(number, rates[0], space.name(states[0]))
        if self.chain.discrete:
            totals = self.chain.exit_rates()
            leaving = np.bincount(self.blocked.sources, self.blocked.rates, space.size)
            check_probabilities(space, totals + leaving)


def restrict_rules(lattice: LatticeRules, points: Points) -> Restriction:
    """Evaluate the rules on valid states. Its space has no labels or rewards yet."""
    size, count = len(points), len(lattice.rules)
    require_memory(size * (24.0 * count + 64), f"A chain of {size:,} states")
    index = np.int32 if size * count < 2**31 else np.int64
    states = np.arange(size, dtype=index)
    targets, rates = np.empty((size, count), index), np.empty((size, count))
    blocked, faults = [], []

    def offset(numbered: tuple[int, Step | Jump]) -> int:
        strides = dict(zip(dict(lattice.variables), points.strides, strict=True))
        return sum(strides[name] * step for name, step in getattr(numbered[1], "changes", ()))

    # In the order of their offsets, the steps leave each row sorted.
    for slot, (number, rule) in enumerate(sorted(enumerate(lattice.rules, 1), key=offset)):
        rate, ends = apply_rule(lattice, rule, points.columns)
        found = points.find(ends)
        missing = np.flatnonzero(found < 0)
        outside = [end[missing] for end in ends]
        exists = is_state(lattice, outside)
        rate = np.broadcast_to(rate, size).copy()
        rate[missing[~exists]] = 0
        if isinstance(rule, Jump):
            rate[found == states] = 0
        if not (rate.min() >= 0 and rate.max() < np.inf):
            wrong = np.flatnonzero(~((rate >= 0) & (rate < np.inf)))
            faults.append((number, wrong, rate[wrong]))
            rate[wrong] = 0
        blocked.append(Blocked(missing, rate[missing], outside).where(rate[missing] > 0))
        rate[missing] = 0
        targets[:, slot], rates[:, slot] = found, rate
    names, sizes = zip(*lattice.variables, strict=True)
    variables = dict(zip(names, points.columns, strict=True))
    space = LatticeSubset((size,), variables, points=points, sizes=sizes)
    sources, lost, beyond = zip(*blocked, strict=True)
    return Restriction(
        from_table(space, targets, rates, lattice.discrete),
        Blocked(np.concatenate(sources), np.concatenate(lost), joined(*beyond)),
        faults,
    )


def apply_rule(lattice: LatticeRules, rule: Step | Jump, columns: Columns) -> tuple[Any, Columns]:
    """A rule's rate at some points, which may be one number, and where it leads from them."""
    names = [name for name, _ in lattice.variables]
    ends = dict(zip(names, columns, strict=True))
    if isinstance(rule, Step):
        ends |= {name: ends[name] + change for name, change in rule.changes if change}
    else:
        for name, value in rule.values:
            new = landing(name, values_at(lattice, value, columns))
            ends[name] = np.broadcast_to(new, len(columns[0]))
    return values_at(lattice, rule.rate, columns).astype(float, copy=False), list(ends.values())


def values_at(lattice: LatticeRules, value: Any, columns: Columns) -> Any:
    """A number or a function of the state at some points, as an array that broadcasts."""
    if not callable(value) and not is_traced(value) and np.ndim(value) == len(columns):
        table = np.asarray(value)  # an array over the lattice, of length 1 where it does not vary
        value = table[tuple(c if n > 1 else 0 for c, n in zip(columns, table.shape, strict=True))]
    variables = dict(zip(dict(lattice.variables), columns, strict=True))
    array = evaluate(value, variables, (len(columns[0]),))
    if is_traced(array):
        raise Traced
    return array


def is_state(lattice: LatticeRules, columns: Columns) -> NDArray[np.bool_]:
    """Which points lie within the bounds of the variables, and are valid."""
    inside = np.ones(len(columns[0]), bool)
    for column, (_, size) in zip(columns, lattice.variables, strict=True):
        inside &= (column >= 0) & (column < size) if size else column >= 0
    if lattice.valid is not None and inside.any():
        inside[inside] = values_at(lattice, lattice.valid, [c[inside] for c in columns]) != 0
    return inside


def annotated(lattice: LatticeRules, space: LatticeSubset) -> LatticeSubset:
    """The space with the lattice's labels and rewards."""

    def table(functions: Any, kind: type) -> dict[str, Any]:
        columns = space.points.columns
        return {name: values_at(lattice, f, columns).astype(kind) for name, f in functions}

    return replace(space, labels=table(lattice.labels, bool), rewards=table(lattice.rewards, float))


def read_point(names: list[str], state: Any) -> tuple[int, ...]:
    """The coordinates of a state written `(3, 1)`, `{"Q": 3, "S": 1}`, `"Q=3,S=1"` or `3`."""
    given = state
    if isinstance(state, str):
        words = [word.strip() for word in state.strip().strip("()").split(",")]
        pairs = [[part.strip() for part in word.split("=", 1)] for word in words]
        given = dict(pairs) if all(len(pair) == 2 for pair in pairs) else tuple(words)
    if isinstance(given, Mapping):
        for name in given:
            checks.one_of("variable", name, names)
        given = tuple(given[name] for name in names if name in given)
    elif not isinstance(given, tuple):
        number = checks.whole_number("A state's number", given)
        given = (0,) * len(names) if number == 0 else (number,)
    if len(given) != len(names):
        raise InputError(f"The state {state} must give one value for each of {', '.join(names)}.")
    return tuple(map(_coordinate, names, given))


def _coordinate(name: str, value: Any) -> int:
    if isinstance(value, str):
        try:
            value = float({"true": "1", "false": "0"}.get(value.lower(), value))
        except ValueError:
            raise InputError(f"{name} must be a number, but is {value!r}.") from None
    return checks.whole_number(name, value)
