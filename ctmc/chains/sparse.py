"""A chain held as a sparse matrix: the form that any finite chain can take."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.explore import Moves, explore
from ctmc.chains.matrix import off_diagonal, square_size
from ctmc.chains.pattern import Pattern
from ctmc.chains.product import from_product
from ctmc.chains.space import StateSpace, annotated_space
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace


class Chain(AbstractChain):
    """A finite Markov chain in continuous or discrete time. Rows are source states.

    Build one with `from_generator`, `from_transition_matrix`, `from_rates`, `from_product` or
    `explore`. The first three take, by keyword, `names` (one per state), `variables` and `rewards`
    (name → one number per state) and `labels` (name → a mask, or a list of states).

    >>> chain = ctmc.Chain.from_generator([[-1, 1], [3, -3]], labels={"up": [0]})
    >>> print(round(ctmc.stationary(chain).prob("up"), 12))
    0.75
    """

    pattern: Pattern = eqx.field(static=True)
    rates: Numbers
    space: StateSpace = eqx.field(static=True)
    discrete: bool = eqx.field(static=True, default=False)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        time = "discrete" if self.discrete else "continuous"
        return f"Chain({self.size:,} states, {len(self.rates):,} transitions, {time} time)"

    @staticmethod
    def from_generator(matrix: Any, **annotations: Any) -> "Chain":
        """The chain with generator Q: Q[i, j] is the rate from i to j, and rows sum to 0.

        The matrix may be a NumPy or JAX array, nested lists, or any SciPy sparse format.
        """
        return _from_matrix(matrix, False, annotations)

    @staticmethod
    def from_transition_matrix(matrix: Any, **annotations: Any) -> "Chain":
        """The chain with P[i, j] the probability of a step from i to j. Rows sum to 1.

        Rows that are off by at most 0.001 count as rounded: they are rescaled, with a note.
        """
        return _from_matrix(matrix, True, annotations)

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
        """
        ends = np.asarray(sources), np.asarray(targets)
        rates = namespace(rates).asarray(rates, dtype=float)
        if rates.ndim != 1 or any(end.shape != rates.shape for end in ends):
            raise InputError("sources, targets and rates must be vectors of one length.")
        if rates.size and any(end.dtype.kind not in "iu" or end.min() < 0 for end in ends):
            raise InputError("sources and targets must be state numbers, from 0.")
        needed = 1 + max(int(end.max(initial=0)) for end in ends)
        size = needed if size is None else checks.whole_number("size", size, needed)
        space = annotated_space(size, **annotations)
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

        A state is any hashable value. `transitions(state)` gives pairs of next state and rate, or
        a dictionary of them. With `discrete` the rates are probabilities, and the rest stays put.
        `labels` and `rewards` map names to functions of the state.

        The states are in sorted order if they can be sorted, and otherwise as found. The parts of
        a tuple are variables, named by `variables`, by the tuple's own fields, or x0, x1 and so on.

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
    def breadth(self) -> int:
        return self.pattern.breadth

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        return self.pattern.sources, self.pattern.indices, self.rates

    @np.errstate(invalid="ignore", over="ignore")  # a failed solve may hold infinities
    def residual(self, pi: Numbers) -> Any:
        if is_traced(self.rates, pi):
            return super().residual(pi)
        # The pattern lives on the host, where this takes less time than copying it would.
        flat = np.asarray(pi).reshape(-1)
        flows = flat * self._totals()
        inflows = flat @ self.pattern.matrix(np.asarray(self.rates))
        return np.abs(inflows - flows).sum() / (flows.sum() or 1)

    def jump_chain(self) -> "Chain":
        """The discrete chain of the states visited: P[i, j] = Q[i, j] / −Q[i, i] for j ≠ i."""
        totals = self._totals()[self.pattern.sources]
        rates = self.rates / namespace(totals).where(totals > 0, totals, 1)
        return replace(self, rates=rates, discrete=True)

    def uniformised(self, rate: Scalar | None = None) -> "Chain":
        """The discrete chain P = I + Q / rate, with the same stationary law.

        `rate` is at least the largest total rate out of a state, which is the default.
        """
        fastest = self._totals().max()
        if rate is None:
            rate = namespace(fastest).where(fastest > 0, fastest, 1.0)
        checks.positive("rate", rate)
        if not is_traced(rate, fastest) and rate < fastest * (1 - 1e-14):
            raise InputError(f"rate is {rate}, but must be at least the fastest, {fastest:g}.")
        return replace(self, rates=self.rates / rate, discrete=True)

    def _totals(self) -> Any:
        if is_traced(self.rates):
            return self.outflow()
        return self.pattern.matrix(np.asarray(self.rates)) @ np.ones(self.size)


def as_sparse(chain: AbstractChain) -> Chain:
    """The same chain as a sparse matrix."""
    if isinstance(chain, Chain):
        return chain
    return assemble(chain.space, *chain.transitions(), chain.discrete)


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


def restrict(chain: Chain, states: Indices) -> Chain:
    """The chain on some of its states, in the order given, without the moves that leave them."""
    position = np.full(chain.size, -1)
    position[states] = np.arange(len(states))
    sources, targets = position[chain.pattern.sources], position[chain.pattern.indices]
    kept = np.flatnonzero((sources >= 0) & (targets >= 0))
    space = StateSpace((len(states),))
    return assemble(space, sources[kept], targets[kept], chain.rates[kept], chain.discrete)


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


def _is_labelled_square(matrix: Any) -> bool:
    """Whether it is a data frame with the same labels on its rows and its columns."""
    labelled = hasattr(matrix, "columns") and hasattr(matrix, "index")
    return labelled and set(matrix.columns) == set(matrix.index)


def _from_matrix(matrix: Any, discrete: bool, annotations: Mapping[str, Any]) -> Chain:
    if is_traced(matrix):
        matrix = jnp.asarray(matrix, float)
    elif _is_labelled_square(matrix):
        names = list(matrix.index)
        matrix = matrix[names]  # its columns may come in another order
        annotations = {"names": None if names == [*range(len(names))] else names, **annotations}
    size = square_size(matrix)
    space = annotated_space(size, **annotations)
    if is_traced(matrix):  # its zeros cannot be seen, so the pattern is full
        sources, targets = np.nonzero(~np.eye(size, dtype=bool))
        pattern = Pattern(np.arange(size + 1) * (size - 1), targets.copy())
        return Chain(pattern, matrix[sources, targets], space, discrete)
    rows, notes = off_diagonal(matrix, discrete, space.name)
    return Chain(Pattern(rows.indptr, rows.indices), rows.data, space, discrete, notes)
