"""Describe a chain by rules on a lattice of integers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import LatticeChain, with_edge
from ctmc.chains.points import Points, RowMajorPoints
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.lattices.actions import Action, read_actions
from ctmc.lattices.box import (
    check_box,
    crossing_rates,
    on_valid_states,
    rules_on_box,
    rules_on_subset,
)
from ctmc.lattices.rules import Jump, Step, with_fields
from ctmc.lattices.transitions import named_rates, values_on_box
from ctmc.lattices.valid_states import LARGE_BOX, MOST_SCANNED, SEARCHED, valid_points
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced

if TYPE_CHECKING:
    from ctmc.lattices.qbd.law import MatrixGeometricLaw

_Space = TypeVar("_Space", bound=StateSpace)
Truncation: TypeAlias = int | Mapping[str, int]

# A law is laid out in a large box only if that has at most this many points for each state.
_POINTS_PER_STATE = 8


class Lattice(eqx.Module):
    """A chain whose states are integer vectors, given by its rules.

    The rate Q(x, y) is the sum of the rates of the rules that take the state x to y. A move does
    not happen if it would leave the lattice, or the states where `valid` is true.

    Arguments:
        variables: For each name, its number of values (0, 1, ..., n − 1), or `None` for a variable
            without bound, which `stationary` truncates.
        rules: The `Step`s and `Jump`s.
        valid: A function that is true at the states of the chain. By default all points are.
        discrete: Whether rates are probabilities per step. The rest of the probability stays put.
        edge: `"block"` for moves across the truncation, or a state to redirect them to.
        labels: Sets of states by name, each a function of the state, for the measure `prob`.
        rewards: Functions of the state by name, for the measure `reward`.
        repeats_from: The level from which the rules no longer depend on the one unbounded
            variable. It makes `exact` and `ctmc.fit` available.
        lyapunov: A function g ≥ 0 of the state, whose drift Σ Q(x, y) (g(y) − g(x)) is negative
            outside a finite set. It bounds the error of truncating. If none is given, or it fails
            its check, `stationary` searches for one; with `bound=True` a failure is an error.
        time: A name such as `"t"`, by which rates, labels and rewards may take the time as an
            argument, or in discrete time the number of steps so far. `transient` follows such a
            lattice.
        discontinuities: The times at which those functions jump, as at a change of shift.
        actions: What may be chosen in each state, by name: a tuple `(low, high)` for an interval,
            or a list of choices. Rates, labels and rewards name actions as they name variables.
            `optimal_policy` solves such a lattice.

    Raises:
        InputError: A size, rule or keyword is not valid, or a rule names an unknown variable.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> print(round(ctmc.stationary(queue).mean("Q"), 9))
    1.0
    """

    variables: tuple[tuple[str, int | None], ...] = eqx.field(static=True)
    rules: tuple[Step | Jump, ...]
    valid: Callable[..., Any] | None = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    edge: Any = eqx.field(static=True)
    labels: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)
    rewards: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)
    repeats_from: int | None = eqx.field(static=True)
    lyapunov: Callable[..., Any] | None = eqx.field(static=True)
    time: str | None = eqx.field(static=True)
    discontinuities: tuple[float, ...] = eqx.field(static=True)
    actions: tuple[Action, ...] = eqx.field(static=True)

    def __init__(
        self,
        variables: Mapping[str, int | None],
        rules: Sequence[Step | Jump],
        *,
        valid: Callable[..., Any] | None = None,
        discrete: bool = False,
        edge: Any = "block",
        labels: Mapping[str, Callable[..., Any]] | None = None,
        rewards: Mapping[str, Callable[..., Any]] | None = None,
        repeats_from: int | None = None,
        lyapunov: Callable[..., Any] | None = None,
        time: str | None = None,
        discontinuities: Sequence[float] = (),
        actions: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(variables, Mapping) or not variables or not rules:
            raise InputError('A lattice needs variables, such as {"Q": None}, and some rules.')
        self.variables = tuple(
            (name, None if size is None else checks.whole_number(f"The size of {name}", size, 1))
            for name, size in variables.items()
        )
        self.rules = (rules,) if isinstance(rules, Step | Jump) else tuple(rules)
        for rule in self.rules:
            if not isinstance(rule, Step | Jump):
                raise InputError(f"A rule must be a Step or a Jump, but one is {rule!r}.")
            for name, value in rule.changes if isinstance(rule, Step) else rule.values:
                checks.one_of("variable", name, variables)
                size = variables[name] or math.inf
                if isinstance(rule, Jump) and isinstance(value, int) and not 0 <= value < size:
                    raise InputError(
                        f"A jump sets {name} to {value}, but its values run from 0 to {size - 1}."
                    )
        for name, label in (labels or {}).items():
            if not callable(label):
                raise InputError(f"The label {name} must be a function of the variables.")
        self.valid = valid
        self.discrete = discrete
        self.edge = edge
        self.labels = tuple((labels or {}).items())
        self.rewards = tuple((rewards or {}).items())
        if repeats_from is not None:
            repeats_from = checks.whole_number("repeats_from", repeats_from)
            self._require_levels("repeats_from")
        if lyapunov is not None and not callable(lyapunov):
            raise InputError("lyapunov must be a function of the variables, such as lambda Q: Q.")
        self.repeats_from = repeats_from
        self.lyapunov = lyapunov
        if time is not None and not (isinstance(time, str) and time.isidentifier()):
            raise InputError(f'time must be the name of an argument, such as "t", not {time!r}.')
        if time in variables:
            raise InputError(f"{time} is a variable, so the time needs another name.")
        jumps = np.ravel(checks.reals("discontinuities", discontinuities)).tolist()
        if jumps and time is None:
            raise InputError('discontinuities are times, so name the time too, as in time="t".')
        self.time = time
        self.discontinuities = tuple(
            sorted({checks.non_negative("A discontinuity", t) for t in jumps})
        )
        self.actions = read_actions({} if actions is None else actions, [*variables, time])

    def __repr__(self) -> str:
        return f"Lattice({dict(self.variables)}, {len(self.rules)} rules)"

    @property
    def unbounded(self) -> tuple[str, ...]:
        """The variables that need a truncation."""
        return tuple(name for name, size in self.variables if size is None)

    @property
    def rule_names(self) -> tuple[str, ...]:
        """The names that `named` has given to the rules."""
        return tuple(dict.fromkeys(rule.name for rule in self.rules if rule.name))

    @property
    def redirects(self) -> bool:
        """Whether moves across the truncation go to the state `edge`."""
        return not (self.edge is None or (isinstance(self.edge, str) and self.edge == "block"))

    def chain(self, truncation: Truncation | None = None) -> AbstractChain:
        """The finite chain in which each unbounded variable is below `truncation`.

        Its `generator()` is the sparse matrix, with the valid states in row-major order.

        Arguments:
            truncation: One bound for all unbounded variables, or one for each by name.

        Raises:
            InputError: A bound is missing, a rate is not valid, or no state is.
            InsufficientMemoryError: There are too many states.

        >>> rules = [ctmc.Step(1.0, H=+1), ctmc.Step(1.0, L=+1)]
        >>> print(ctmc.Lattice({"H": None, "L": None}, rules).chain({"H": 25, "L": 1400}).size)
        35000
        """
        self.require_constant("A finite chain")
        space = self.space(truncation)
        if self._lists_states(space.box):
            if isinstance(space, LatticeSubset):
                chain = rules_on_subset(self, space)
            else:
                assert space.cells is not None
                points = RowMajorPoints(np.unravel_index(space.cells, space.shape))
                chain = rules_on_subset(self, self.subset(points, space.shape))
            notes = (SEARCHED,) * (math.prod(space.box) > MOST_SCANNED)
            return replace(chain, space=space, notes=notes)
        box = with_edge(rules_on_box(self, replace(space, cells=None)), self.edge)
        assert isinstance(box, LatticeChain)
        if self.valid is not None:
            return replace(on_valid_states(box, space), crossing=crossing_rates(self, box, space))
        if not is_traced(box):
            check_box(box)
        return box

    def exact(self) -> "MatrixGeometricLaw":
        """The stationary law with no truncation, for a lattice with `repeats_from`.

        Above the boundary, the probabilities of successive levels satisfy π(k + 1) = π(k) R
        (Neuts). The matrix R comes from logarithmic reduction (Latouche and Ramaswami).

        Returns:
            A law with the measures of a result, and with `roots`, the non-zero eigenvalues of R.

        Raises:
            InputError: `repeats_from` is missing, the rules do not repeat from there, the chain is
                unstable, or it has several closed classes.
            SolveError: The chain is too near instability for float64.

        >>> rules = [ctmc.Step(3.0, Q=+1), ctmc.Step(lambda Q: 2.0 * np.minimum(Q, 2), Q=-1)]
        >>> law = ctmc.Lattice({"Q": None}, rules, repeats_from=2).exact()
        >>> print(round(7 * law.mean("Q"), 9), law.roots)
        24.0 [0.75]
        """
        from ctmc.lattices.qbd.matrix_geometric import solve_repeating

        self.require_constant("An exact law")
        self._require_levels("An exact law")
        if self.repeats_from is None:
            raise InputError(
                "This lattice has no closed form unless its levels repeat. If its rules no longer "
                f"depend on {self.unbounded[0]} from a level K on, give it repeats_from=K."
            )
        return solve_repeating(self, self.repeats_from)

    def require_constant(self, what: str) -> None:
        """Refuse a lattice whose rules vary in time, or depend on actions."""
        self.require_no_actions(what)
        if self.time is not None:
            raise InputError(
                f"{what} needs rates that do not vary in time, but this lattice has "
                f"time={self.time!r}, so its law need never settle. Follow it with ctmc.transient."
            )

    def require_no_actions(self, what: str) -> None:
        """Refuse a lattice whose actions have not been chosen."""
        if self.actions:
            raise InputError(
                f"{what} needs the action {self.actions[0].name} to be chosen in each state. Find "
                "the best choice with ctmc.optimal_policy, or the command ctmc policy. The "
                "policy's `lattice` is an ordinary one."
            )

    def box(self, truncation: Truncation | None) -> LatticeChain:
        """The rules on the whole box, unchecked, without the constraint and the edge rule."""
        return rules_on_box(self, self.box_space(truncation))

    def space(self, truncation: Truncation | None) -> StateSpace:
        """The valid states below a truncation."""
        if not (space := self.valid_part(truncation)).size:
            cut = space.truncated and f" below the truncation {space.shape[space.truncated[0]]:,}"
            raise InputError(f"No state of the lattice{cut or ''} is valid.")
        return space

    def shape(self, truncation: Truncation | None) -> tuple[int, ...]:
        """The number of values of each variable, at a truncation."""
        sizes = dict(self.variables)
        if not isinstance(truncation, Mapping):
            if self.unbounded and truncation is None:
                raise InputError(f"{', '.join(self.unbounded)} has no bound, so give a truncation.")
            cut = checks.whole_number("truncation", truncation, 1) if self.unbounded else 0
            return tuple(size or cut for size in sizes.values())
        for name, given in truncation.items():
            checks.one_of("variable", name, sizes)
            bound = checks.whole_number(f"The truncation of {name}", given, 1)
            if bound < (sizes[name] or 0):
                raise InputError(f"{name} has {sizes[name]} values, so it takes no truncation.")
            sizes[name] = sizes[name] or bound
        if missing := [name for name, size in sizes.items() if size is None]:
            raise InputError(f"The truncation needs a bound for {', '.join(missing)} too.")
        return tuple(size or 0 for size in sizes.values())

    def with_edge(self, edge: Any) -> Self:
        """The same rules with another edge rule: `"block"`, or a state to redirect to."""
        return with_fields(self, edge=edge)

    def bounded(self, truncation: Truncation | None) -> Self:
        """The same rules, with the truncation as the size of each unbounded variable."""
        sizes = self.shape(truncation)
        return with_fields(self, variables=tuple(zip(dict(self.variables), sizes, strict=True)))

    def valid_part(self, truncation: Truncation | None) -> StateSpace:
        """The valid states, which may be none. If they are few in a large box, it is not built."""
        if self.valid is None:
            return self.box_space(truncation)
        shape = self.shape(truncation)
        if not self._lists_states(shape):
            box = self.box_space(truncation)
            return replace(box, cells=np.flatnonzero(box.flatten(values_on_box(self.valid, box))))
        columns = valid_points(self.bounded(truncation))
        if not len(columns[0]):
            cut = tuple(axis for axis, (_, size) in enumerate(self.variables) if size is None)
            return StateSpace(shape, cells=columns[0], truncated=cut)
        if math.prod(shape) > _POINTS_PER_STATE * len(columns[0]):
            return self.subset(RowMajorPoints(columns), shape)
        return replace(self.box_space(truncation), cells=np.ravel_multi_index(columns, shape))

    def subset(self, points: Points, bounds: tuple[int, ...] = ()) -> LatticeSubset:
        """Some states with their labels and rewards, in a box of the shape `bounds` if given."""
        names, sizes = zip(*self.variables, strict=True)
        variables = dict(zip(names, points.columns, strict=True))
        return self.annotated(
            LatticeSubset((len(points),), variables, points=points, sizes=sizes, bounds=bounds)
        )

    def box_space(self, truncation: Truncation | None) -> StateSpace:
        """All points below a truncation, valid or not, with their labels and rewards."""
        shape = self.shape(truncation)
        # A rule may depend on every variable, so the check comes before any is evaluated.
        needed = 8.0 * math.prod(map(float, shape)) / jax.process_count() + 32.0 * sum(shape)
        require_memory(needed, f"A lattice of {' × '.join(f'{n:,}' for n in shape)} states")
        space = StateSpace(
            shape,
            dict(zip(dict(self.variables), np.indices(shape, sparse=True), strict=True)),
            truncated=tuple(a for a, (_, size) in enumerate(self.variables) if size is None),
        )
        return self.annotated(space)

    def annotated(self, space: _Space) -> _Space:
        """A space of its states, with the labels, the rewards and the rates of the named rules."""
        rates = {name: named_rates(self, name, space) for name in self.rule_names}
        return replace(
            space,
            labels={name: values_on_box(label, space).astype(bool) for name, label in self.labels},
            rewards={
                name: values_on_box(value, space).astype(float) for name, value in self.rewards
            },
            moves={name: made for name, (made, _) in rates.items()},
            losses={name: blocked for name, (_, blocked) in rates.items()},
        )

    def _lists_states(self, shape: tuple[int, ...]) -> bool:
        """Whether the rules are evaluated on the valid states alone, rather than on the box."""
        return callable(self.valid) and math.prod(shape) >= LARGE_BOX

    def _require_levels(self, what: str) -> None:
        if len(self.unbounded) != 1:
            raise InputError(
                f"{what} needs exactly one variable without bound, but this lattice has "
                f"{' and '.join(self.unbounded) or 'none'}. Solve it with ctmc.stationary."
            )
