"""A chain held as a sparse matrix: the form that any finite chain can take."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.annotations import annotated_space
from ctmc.chains.explore import Moves, explore
from ctmc.chains.matrix import (
    absorbing_note,
    frequencies,
    off_diagonal,
    square_size,
    without_cancellation,
)
from ctmc.chains.naming import as_column
from ctmc.chains.pattern import Pattern
from ctmc.chains.product import from_product
from ctmc.chains.space import StateSpace
from ctmc.chains.tables import annotate, is_table, number_ends, read_table
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace


class Chain(AbstractChain):
    """A finite Markov chain in continuous or discrete time. Rows are source states.

    Build one with `from_generator`, `from_transition_matrix`, `from_counts`, `from_rates`,
    `from_product` or `explore`. The first four take these annotations by keyword. Wherever they
    hold one value for each state, a dict or a Series is matched to the states by its labels.

    Arguments:
        names: A label for each state. Beside a matrix that has labels, it gives their order.
        variables: For each name, one value for each state.
        rewards: For each name, what each state earns in a unit of time.
        labels: For each name, a mask or a list of states.

    Raises:
        InputError: An annotation does not fit the states.

    >>> chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]], labels={"up": [0]})
    >>> print(round(ctmc.stationary(chain).prob("up"), 12))
    0.75
    """

    pattern: Pattern = eqx.field(static=True)
    rates: Numbers
    space: StateSpace = eqx.field(static=True)
    discrete: bool = eqx.field(static=True, default=False)
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    crossing: Numbers | None = None
    """For each state of a truncated lattice, the rate of the moves that the truncation blocks."""

    def __repr__(self) -> str:
        time = "discrete" if self.discrete else "continuous"
        return f"Chain({self.size:,} states, {len(self.rates):,} transitions, {time} time)"

    @staticmethod
    def from_generator(matrix: Any, **annotations: Any) -> "Chain":
        """The chain with generator Q: Q[i, j] is the rate from i to j, and rows sum to 0.

        Arguments:
            matrix: A NumPy, JAX or SciPy array or nested lists; or, matched by label, a data frame,
                a nested dict or a NetworkX graph. A dict, a graph or a frame with the columns
                `from`, `to` and `rate` may leave out the diagonal.
            **annotations: `names`, `variables`, `rewards` and `labels`, as in `Chain`.

        Raises:
            InputError: The matrix is no generator, or labels do not match.

        >>> machine = ctmc.Chain.from_generator({"up": {"down": 1}, "down": {"up": 3}})
        >>> print(round(ctmc.stationary(machine).pmf("up"), 12))
        0.75
        """
        return _from_matrix(matrix, "ctmc", annotations)

    @staticmethod
    def from_transition_matrix(matrix: Any, **annotations: Any) -> "Chain":
        """The chain with P[i, j] the probability of a step from i to j. Rows sum to 1.

        Rows that are off by at most 0.001 count as rounded, and rows that sum to 100 as per cent.
        Both are rescaled, with a note. A state that has only a column absorbs.

        Arguments:
            matrix: In any of the forms that `from_generator` takes.
            **annotations: `names`, `variables`, `rewards` and `labels`, as in `Chain`.

        Raises:
            InputError: The matrix is no transition matrix, or labels do not match.

        >>> weather = ctmc.Chain.from_transition_matrix([[0.9, 0.1], [0.3, 0.7]])
        >>> print(ctmc.stationary(weather).pi.round(12))
        [0.75 0.25]
        """
        return _from_matrix(matrix, "dtmc", annotations)

    @staticmethod
    def from_counts(counts: Any, **annotations: Any) -> "Chain":
        """The discrete chain with P[i, j] = N[i, j] / Σₖ N[i, k], for observed transitions N.

        This is the maximum-likelihood estimate of P. A state that was never seen to be left
        absorbs, with a note.

        Arguments:
            counts: In any of the forms that `from_generator` takes, such as a pandas crosstab or a
                Counter of pairs of states. They need not be whole numbers.
            **annotations: `names`, `variables`, `rewards` and `labels`, as in `Chain`.

        Raises:
            InputError: A count is negative or not finite, or labels do not match.

        >>> from collections import Counter
        >>> from itertools import pairwise
        >>> days = ctmc.Chain.from_counts(Counter(pairwise("sssrs")))
        >>> print(round(ctmc.stationary(days).pmf("s"), 12))
        0.75
        """
        return _from_matrix(counts, "counts", annotations)

    @staticmethod
    def from_rates(
        sources: Any,
        targets: Any,
        rates: Any,
        *,
        size: int | None = None,
        discrete: bool = False,
        **annotations: Any,
    ) -> "Chain":
        """The chain that moves from `sources[k]` to `targets[k]` at `rates[k]`.

        Repeated pairs add up, and moves from a state to itself are dropped. In discrete time the
        rates are probabilities, and the rest of each row stays put. The rates may be traced, which
        is the way to differentiate or batch a chain on a fixed pattern.

        Arguments:
            sources: The state that each move leaves: its number from 0, or a name as text.
            targets: The state that each move enters.
            rates: The rate or probability of each move.
            size: The number of states. By default, as many as are mentioned.
            discrete: Whether time is counted in steps.
            **annotations: `names`, `variables`, `rewards` and `labels`, as in `Chain`.

        Raises:
            InputError: A rate is negative or not finite, or probabilities sum to more than 1.

        >>> machine = ctmc.Chain.from_rates([0, 1], [1, 0], [1.0, 3.0])
        >>> print(ctmc.stationary(machine).pi.round(12))
        [0.75 0.25]
        """
        ends = as_column(sources), as_column(targets)
        rates = checks.reals("rates", rates).astype(float, copy=False)
        if rates.ndim != 1 or any(end.shape != rates.shape for end in ends):
            raise InputError("sources, targets and rates must be vectors of one length.")
        if rates.size and all(end.dtype.kind in "UO" for end in ends):
            ends, annotations["names"] = number_ends(*ends, annotations.get("names"))
            size = len(annotations["names"]) if size is None else size
        if rates.size and any(end.dtype.kind not in "iu" or end.min() < 0 for end in ends):
            raise InputError("sources and targets must be state numbers, from 0, or names.")
        needed = 1 + max(int(end.max(initial=0)) for end in ends)
        size = needed if size is None else checks.whole_number("size", size, needed)
        space = annotated_space(size, **annotations)
        if not is_traced(rates):
            rates = without_cancellation(ends[0], rates, float(discrete))
        check_rates(space, *ends, rates)
        chain = assemble(space, *ends, rates, discrete)
        if discrete and not is_traced(rates):
            check_probabilities(space, np.bincount(chain.pattern.sources, chain.rates, size))
        return chain

    @staticmethod
    def from_product(
        product: Callable[[Any], Any], size: int, *, discrete: bool = True
    ) -> AbstractChain:
        """The chain known only by a JAX function x → xP, or x → xQ if not `discrete`.

        No matrix is stored, so only the methods `gmres` and `power` apply.

        Arguments:
            product: A linear function of a vector, written with JAX operations.
            size: The number of states.
            discrete: Whether the product is with a transition matrix, rather than a generator.

        Raises:
            InputError: The function is not linear, loses mass, or gives negative entries.

        >>> import jax.numpy as jnp
        >>> ring = ctmc.Chain.from_product(lambda x: (x + jnp.roll(x, 1)) / 2, 4)
        >>> print(ctmc.stationary(ring).pi.round(9))
        [0.25 0.25 0.25 0.25]
        """
        return from_product(product, size, discrete=discrete)

    @staticmethod
    def explore(
        start: Hashable,
        transitions: Callable[[Any], Moves],
        *,
        discrete: bool = False,
        variables: Sequence[str] | None = None,
        labels: Mapping[str, Callable[[Any], Any]] | None = None,
        rewards: Mapping[str, Callable[[Any], Any]] | None = None,
        max_states: int = 1_000_000,
    ) -> "Chain":
        """The chain of all states that can be reached from `start`, which gets the label `init`.

        The states are in sorted order if they can be sorted, and otherwise as found.

        Arguments:
            start: The first state. A state is any hashable value.
            transitions: Gives a state's pairs of next state and rate, or a dictionary of them.
            discrete: Whether the rates are probabilities. The rest of each row stays put.
            variables: Names for the parts of a tuple. By default its own fields, or x0, x1, ….
            labels: For each name, a function that says whether a state has the label.
            rewards: For each name, a function that gives what a state earns.
            max_states: How many states may be found before the search is given up.

        Raises:
            InputError: A rate is not valid, or the states do not end within `max_states`.

        >>> def moves(n):
        ...     return {n + 1: 1.0 if n < 2 else 0.0, n - 1: 2.0 if n > 0 else 0.0}
        >>> chain = ctmc.Chain.explore(0, moves, labels={"full": lambda n: n == 2})
        >>> print(round(7 * ctmc.stationary(chain).prob("full"), 9))
        1.0
        """
        found = explore(start, transitions, discrete, variables, labels, rewards, max_states)
        return assemble(*found, discrete)

    @property
    def transition_count(self) -> int:
        return len(self.pattern.indices)

    @property
    def separator_size(self) -> int:
        return self.pattern.separator_size

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        return self.pattern.sources, self.pattern.indices, self.rates

    def sparse(self) -> "Chain":
        return self

    @np.errstate(invalid="ignore", over="ignore")  # a failed solve may hold infinities
    def residual(self, pi: Numbers) -> Any:
        if is_traced(self.rates, pi):
            return super().residual(pi)
        # The pattern lives on the host, where this takes less time than copying it would.
        flat = np.asarray(pi).reshape(-1)
        flows = flat * self.exit_rates()
        inflows = flat @ self.pattern.matrix(np.asarray(self.rates))
        return np.abs(inflows - flows).sum() / (flows.sum() or 1)

    def jump_chain(self) -> "Chain":
        """The discrete chain of the states visited: P[i, j] = Q[i, j] / −Q[i, i] for j ≠ i.

        >>> visits = ctmc.Chain.from_generator([[-1, 1], [3, -3]]).jump_chain()
        >>> print(ctmc.stationary(visits).pi)
        [0.5 0.5]
        """
        totals = self.exit_rates()
        totals = namespace(totals).where(totals > 0, totals, 1)
        rates = self.rates / totals[self.pattern.sources]
        return replace(self, rates=rates, discrete=True, crossing=None)

    def uniformised(self, rate: Scalar | None = None) -> "Chain":
        """The discrete chain P = I + Q / rate, with the same stationary law.

        Arguments:
            rate: At least the largest total rate out of a state, which is the default.

        Raises:
            InputError: The rate is too small.

        >>> print(ctmc.Chain.from_generator([[-1, 1], [3, -3]]).uniformised(4).rates)
        [0.25 0.75]
        """
        fastest = self.exit_rates().max()
        if rate is None:
            rate = namespace(fastest).where(fastest > 0, fastest, 1.0)
        rate = checks.positive("rate", rate)
        if not is_traced(rate, fastest) and rate < fastest * (1 - 1e-14):
            raise InputError(f"rate is {rate}, but must be at least the fastest, {fastest:g}.")
        return replace(self, rates=self.rates / rate, discrete=True, crossing=None)

    def exit_rates(self) -> Any:
        """The total rate out of each state: on the host, unless the rates are traced."""
        if is_traced(self.rates):
            return self.outflow()
        return self.pattern.matrix(np.asarray(self.rates)) @ np.ones(self.size)


def assemble(
    space: StateSpace, sources: Indices, targets: Indices, rates: Numbers, discrete: bool
) -> Chain:
    """A chain from transitions that are known to be valid."""
    from scipy import sparse

    traced = is_traced(rates)
    size = space.size
    kept = sources != targets if traced else (sources != targets) & (np.asarray(rates) > 0)
    if not kept.all():
        sources, targets, rates = sources[kept], targets[kept], rates[kept]
    index = np.int32 if max(size, len(sources)) < 2**31 else np.int64
    entries = np.ones(len(sources)) if traced else np.asarray(rates, np.float64)
    listed: Any = entries, (sources.astype(index), targets.astype(index))
    rows = sparse.csr_array(listed, (size, size))
    rows.sum_duplicates()
    pattern = Pattern(rows.indptr, rows.indices)
    if not traced:
        return Chain(pattern, rows.data, space, discrete)
    keys = pattern.sources.astype(np.int64) * size + pattern.indices
    slots = np.searchsorted(keys, sources.astype(np.int64) * size + targets)
    return Chain(pattern, jnp.zeros(len(keys)).at[slots].add(rates), space, discrete)


def check_rates(space: StateSpace, sources: Indices, targets: Indices, rates: Any) -> None:
    """Refuse a negative, infinite or NaN rate, naming its states."""
    if not is_traced(rates) and (wrong := ~((rates >= 0) & (rates < np.inf))).any():
        at = wrong.argmax()
        raise InputError(
            f"The rate from state {space.name(sources[at])} to state {space.name(targets[at])} "
            f"is {rates[at]:g}, but must be finite and at least 0."
        )


def check_probabilities(space: StateSpace, totals: Any) -> None:
    """Refuse a state whose probabilities of moving sum to more than 1."""
    state = int(totals.argmax())
    if totals[state] > 1 + 1e-12:
        raise InputError(
            f"The probabilities of leaving state {space.name(state)} sum to "
            f"{totals[state]:.10g}, which is more than 1."
        )


def _from_matrix(matrix: Any, kind: str, annotations: Mapping[str, Any]) -> Chain:
    if is_table(matrix):
        table, space = annotate(read_table(matrix, kind), dict(annotations))
        try:
            chain = _checked(table.matrix, kind, space, table.rowless)
        except InputError as error:
            raise InputError(" ".join((str(error), *table.notes))) from None
        absorbing = () if kind == "counts" else absorbing_note(table.rowless, space.name)
        return replace(chain, notes=(*table.notes, *absorbing, *chain.notes))
    if is_traced(matrix):
        matrix = jnp.asarray(matrix, float)
    size = square_size(matrix)
    space = annotated_space(size, **annotations)
    if not is_traced(matrix):
        return _checked(matrix, kind, space)
    if kind == "counts":
        totals = matrix.sum(axis=1, keepdims=True)
        matrix = matrix / jnp.where(totals > 0, totals, 1)
    sources, targets = np.nonzero(~np.eye(size, dtype=bool))  # its zeros cannot be seen
    pattern = Pattern(np.arange(size + 1) * (size - 1), targets.copy())
    return Chain(pattern, matrix[sources, targets], space, kind != "ctmc")


def _checked(matrix: Any, kind: str, space: StateSpace, rowless: Any = False) -> Chain:
    if kind == "counts":
        rows, notes = frequencies(matrix, space.name)
    else:
        rows, notes = off_diagonal(matrix, kind == "dtmc", space.name, rowless)
    return Chain(Pattern(rows.indptr, rows.indices), rows.data, space, kind != "ctmc", notes)
