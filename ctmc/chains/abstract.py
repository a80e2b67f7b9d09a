"""The interface between a chain and the solvers."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ctmc.chains.space import StateSpace
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, is_traced

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ctmc.chains.sparse import Chain

Indices = NDArray[Any]
_MATRIX_FREE = "it is given by a product alone, so its transitions are not known"


class AbstractChain(eqx.Module):
    """A finite Markov chain, held as its rates between different states.

    Rows are sources. In discrete time the rates are probabilities and Q = P − I, so that πQ = 0
    serves both kinds. The diagonal is never stored: it is a sum of the rest.
    """

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def space(self) -> StateSpace: ...

        @property
        def discrete(self) -> bool: ...

    @property
    def size(self) -> int:
        """The number of states."""
        return self.space.size

    @property
    @abstractmethod
    def transition_count(self) -> int:
        """About how many transitions there are, without listing them."""

    @property
    def separator_size(self) -> int:
        """About how many states a separator has: a set whose removal bisects the graph."""
        raise Unsuitable(_MATRIX_FREE)

    def transitions(self) -> tuple[Indices, Indices, Numbers]:
        """Sources, targets and rates between different states. A pair may occur more than once.

        Sources and targets are host arrays, also when the rates are traced.
        """
        raise Unsuitable(_MATRIX_FREE)

    def sparse(self) -> "Chain":
        """The same chain as a sparse matrix."""
        raise Unsuitable(_MATRIX_FREE)

    def flow(self, x: Numbers) -> Array:
        """The product xQ of a flat vector, differentiable in `x` and in the rates."""
        return _flow(*self.transitions(), x)

    def outflow(self) -> Array:
        """The total rate out of each state, as a flat vector."""
        sources, _, rates = self.transitions()
        return _total(sources, rates, self.size)

    def has_valid_rates(self) -> Array:
        """Whether no rate is negative or NaN, for when they are traced and cannot be refused."""
        rates = (leaf for leaf in jax.tree.leaves(self) if is_traced(leaf))
        return jnp.array([(rate >= 0).all() for rate in rates], bool).all()

    def residual(self, pi: Numbers) -> Any:
        """The imbalance ‖πQ‖₁ as a share of the total flow, so that the unit of time cancels."""
        flat = pi.reshape(-1)
        return _share(self.flow(flat), flat, self.outflow())

    def by_state(self, values: Any) -> dict[Any, Any]:
        """One value for each state, such as hitting times, as a dict by the states' labels.

        A state is called by its name, or else by the tuple of its variables, or else by its number.

        Arguments:
            values: An array in the order of the states.

        Raises:
            InputError: There is not one value for each state.

        >>> repair = ctmc.Chain.from_generator({"new": {"worn": 1}, "worn": {"new": 3, "out": 1}})
        >>> times = repair.by_state(ctmc.hitting_times(repair, "out"))
        >>> print(round(times["new"], 9), round(times["worn"], 9))
        5.0 4.0
        """
        flat = self.space.per_state(np.asarray(values), "values")
        return dict(zip(self.space.state_labels(), flat.tolist(), strict=True))

    def generator(self) -> "csr_array":
        """The generator Q as a SciPy matrix. In discrete time it is P − I."""
        from scipy import sparse

        sources, targets, rates = self.transitions()
        moves = sparse.csr_array((np.asarray(rates), (sources, targets)), (self.size, self.size))
        return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))


@jax.jit
def _flow(sources: Array, targets: Array, rates: Array, x: Array) -> Array:
    moved = x[sources] * rates
    return jnp.zeros_like(x).at[targets].add(moved) - jnp.zeros_like(x).at[sources].add(moved)


@jax.jit(static_argnums=2)
def _total(sources: Array, rates: Array, size: int) -> Array:
    return jnp.zeros(size).at[sources].add(rates)


@jax.jit
def _share(imbalance: Array, pi: Array, outflow: Array) -> Array:
    total = pi @ outflow
    return jnp.abs(imbalance).sum() / jnp.where(total > 0, total, 1)
