"""Describe a chain by rules on a lattice of integers."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.functions import evaluate
from ctmc.chains.lattice_chain import LatticeChain, Move, Target, with_edge
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble, check_probabilities, check_rates
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace

Truncation: TypeAlias = int | Mapping[str, int]
Rate: TypeAlias = Scalar | Callable[..., Any]


class Step(eqx.Module):
    """A rule that adds fixed amounts to some variables: Q(x, x + changes) = rate(x).

    Arguments:
        rate: A number, or a function whose arguments are named after variables. It is called on
            whole NumPy arrays, so write `np.minimum(Q, c)` or `mu * (Q > 0)`, not `if`.
        **changes: For each variable that changes, a whole number.

    Raises:
        InputError: A change is not a whole number, or nothing changes.

    >>> rules = [ctmc.Step(3.0, Q=+1), ctmc.Step(lambda Q: 1.0 * Q, Q=-1)]
    >>> print(round(ctmc.stationary(ctmc.Lattice({"Q": None}, rules)).mean("Q"), 9))
    3.0
    """

    rate: Rate
    changes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __init__(self, rate: Rate, /, **changes: int) -> None:
        for name, change in changes.items():
            if not isinstance(change, int | np.integer):
                raise InputError(
                    f"A step changes {name} by a whole number, not by {change!r}. "
                    "For a change that depends on the state, use a Jump."
                )
        if not any(changes.values()):
            raise InputError("A step must change a variable, as in Step(rate, Q=+1).")
        self.rate = checks.plain_number(rate)
        self.changes = tuple((name, int(change)) for name, change in changes.items())


class Jump(eqx.Module):
    """A rule that sets some variables to new values: Q(x, values(x)) = rate(x).

    Arguments:
        rate: A number or a function of the state, as for a `Step`.
        **values: For each variable that is set, a number or a function of the state before the
            jump, as in `Jump(nu, S=lambda Q: Q)`.

    Raises:
        InputError: No variable is set.

    >>> catastrophes = ctmc.Lattice({"Q": None}, [ctmc.Step(3.0, Q=+1), ctmc.Jump(1.0, Q=0)])
    >>> print(round(ctmc.stationary(catastrophes).pmf(0), 9))
    0.25
    """

    rate: Rate
    values: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(self, rate: Rate, /, **values: int | Callable[..., Any]) -> None:
        if not values:
            raise InputError("A jump must set a variable, as in Jump(rate, Q=0).")
        self.rate = checks.plain_number(rate)
        self.values = tuple(values.items())


class LatticeRules(eqx.Module):
    """The variables and rules of a `Lattice`, and the finite chains that they make."""

    variables: tuple[tuple[str, int | None], ...] = eqx.field(static=True)
    rules: tuple[Step | Jump, ...]
    valid: Callable[..., Any] | None = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    edge: Any = eqx.field(static=True)
    labels: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)
    rewards: tuple[tuple[str, Callable[..., Any]], ...] = eqx.field(static=True)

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

    def __repr__(self) -> str:
        return f"Lattice({dict(self.variables)}, {len(self.rules)} rules)"

    @property
    def unbounded(self) -> tuple[str, ...]:
        """The variables that need a truncation."""
        return tuple(name for name, size in self.variables if size is None)

    def chain(self, truncation: Truncation | None = None) -> AbstractChain:
        """The finite chain in which each unbounded variable is below `truncation`.

        Its `generator()` is the sparse matrix, with the valid states in row-major order.

        Arguments:
            truncation: One bound for all unbounded variables, or one for each by name.

        Raises:
            InputError: A bound is missing, a rate is not valid, or no state is.
            InsufficientMemoryError: The box is too large.

        >>> rules = [ctmc.Step(1.0, H=+1), ctmc.Step(1.0, L=+1)]
        >>> print(ctmc.Lattice({"H": None, "L": None}, rules).chain({"H": 25, "L": 1400}).size)
        35000
        """
        box = with_edge(self.box(truncation), self.edge)
        assert isinstance(box, LatticeChain)
        if self.valid is not None:
            space = self._valid_states(box.space)
            return replace(_constrained(box, space), crossing=self._crossing(box, space))
        if not is_traced(box):
            _check(box)
        return box

    def box(self, truncation: Truncation | None) -> LatticeChain:
        """The rules on the whole box, unchecked, without the constraint and the edge rule."""
        space = self.box_space(truncation)
        return LatticeChain(tuple(_move(rule, space) for rule in self.rules), space, self.discrete)

    def space(self, truncation: Truncation | None) -> StateSpace:
        """The valid states below a truncation."""
        space = self.box_space(truncation)
        return space if self.valid is None else self._valid_states(space)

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
        changed = copy.copy(self)
        object.__setattr__(changed, "edge", edge)  # `tree_at` cannot reach a static field
        return changed

    def valid_part(self, box: StateSpace) -> StateSpace:
        """The valid states of a box, which may be none."""
        return replace(box, cells=np.flatnonzero(box.flatten(_evaluate(self.valid, box))))

    def _valid_states(self, box: StateSpace) -> StateSpace:
        if not (space := self.valid_part(box)).size:
            cut = f" below the truncation {box.shape[box.truncated[0]]:,}" if box.truncated else ""
            raise InputError(f"No state of the lattice{cut} is valid.")
        return space

    def _crossing(self, box: LatticeChain, space: StateSpace) -> Numbers:
        """For each valid state, the rate of its moves to valid states beyond the truncation."""
        xp, total = namespace(box), np.zeros(space.shape)
        for move in box.moves:
            if (beyond := box.crosses(move)).any():
                ends = dict(zip(space.variables, box.destination(move), strict=True))
                with suppress(LookupError):  # a table may end at the truncation
                    beyond = beyond & (evaluate(self.valid, ends, space.shape) != 0)
                total = total + xp.where(beyond, move.rate, 0.0)
        return total.reshape(-1)[space.cells]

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
        return replace(
            space,
            labels={name: _evaluate(label, space).astype(bool) for name, label in self.labels},
            rewards={name: _evaluate(value, space).astype(float) for name, value in self.rewards},
        )


def _evaluate(value: Any, space: StateSpace) -> Any:
    return evaluate(value, space.variables, space.shape)


def landing(name: str, values: Any) -> Any:
    """The values that a jump gives a variable, as whole numbers. Vast ones stay merely large."""
    if is_traced(values) or (values.dtype.kind == "f" and not np.all(values == np.round(values))):
        raise InputError(f"A jump must set {name} to whole numbers that are not traced.")
    return (np.clip(values, -1, 2**60) if values.dtype.kind == "f" else values).astype(np.intp)


def _move(rule: Step | Jump, space: StateSpace) -> Move:
    rate = _evaluate(rule.rate, space).astype(float)
    if isinstance(rule, Step):
        return Move(rate, offset=tuple(dict(rule.changes).get(v, 0) for v in space.variables))
    coordinates = dict(space.variables)
    for name, value in rule.values:
        coordinates[name] = landing(name, _evaluate(value, space))
    return Move(rate, target=Target(tuple(coordinates.values())))


def wrong_rate(rule: int, rate: Any, state: str) -> InputError:
    """The error for a rate that is negative, infinite or NaN. Rules count from 1."""
    hint = " It may overflow float64." * bool(rate == np.inf)
    return InputError(
        f"Rule {rule} has rate {rate:g} in state {state}, but a rate must be finite and at least "
        f"0.{hint}"
    )


def _check(chain: LatticeChain) -> None:
    space = chain.space
    for number, move in enumerate(chain.moves, 1):
        wrong = ~((move.rate >= 0) & (move.rate < np.inf))
        if wrong.any() and (wrong := wrong & chain.inside(move)).any():
            place = np.unravel_index(wrong.argmax(), wrong.shape)
            state = space.name(int(np.ravel_multi_index(place, space.shape)))
            rate = np.broadcast_to(move.rate, space.shape)[place]
            raise wrong_rate(number, rate, state)
    if chain.discrete:
        check_probabilities(space, np.asarray(chain.outflow()))


def _constrained(box: LatticeChain, space: StateSpace) -> Chain:
    mask = np.zeros(box.size, bool)
    mask[space.cells] = True
    sources, targets, rates = box.transitions()
    kept = np.flatnonzero(mask[sources] & mask[targets])
    position = np.cumsum(mask) - 1
    sources, targets, rates = position[sources[kept]], position[targets[kept]], rates[kept]
    check_rates(space, sources, targets, rates)
    if box.discrete and not is_traced(rates):
        check_probabilities(space, np.bincount(sources, rates, space.size))
    return assemble(space, sources, targets, rates, box.discrete)
