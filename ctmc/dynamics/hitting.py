"""Whether a chain reaches a set of states, and how long it takes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics.finite import finite_chain
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice
from ctmc.results.state_law import lay_out
from ctmc.runtime import checks
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options

Mask = NDArray[np.bool_]


@reporting_exhaustion()
def hitting_probabilities(
    chain: AbstractChain | Lattice,
    target: Any,
    *,
    tol: float = 1e-10,
    method: str = "auto",
    backend: str = "auto",
) -> Numbers:
    """From each state, the probability of ever being in `target`.

    It is the least h ≥ 0 with h = 1 on the target and Qh = 0 elsewhere. The values 0 and 1 follow
    from the graph and are exact.

    Arguments:
        chain: A finite chain, or a lattice with bounds.
        target: A label, a state, a list of states, a mask or a function of the variables.
        tol: The absolute error allowed in each value. After elimination it is small relatively.
        method: A solver's name, as for `stationary`.
        backend: `"jax"` or `"numba"`, as for `stationary`.

    Returns:
        An array in the shape of the states. `Chain.by_state` labels it.

    Raises:
        InputError: The chain is not finite, or the target holds no state.
        SolveError: No method reaches `tol`.

    >>> ruin = ctmc.Chain.from_transition_matrix([[1, 0, 0], [0.75, 0, 0.25], [0, 0, 1]])
    >>> print(ctmc.hitting_probabilities(ruin, 2))
    [0.   0.25 1.  ]
    """
    sparse, options = finite_chain(chain), Options(checks.tolerance(tol), method, backend)
    return _in_box(sparse, flat_hitting_probabilities(sparse, _select(sparse, target), options))


def flat_hitting_probabilities(chain: Chain, goal: Mask, options: Options) -> Numbers:
    """As `hitting_probabilities`, with one value for each state."""
    never, surely = _outcomes(chain, goal)
    unknown = ~never & ~surely
    jumps = chain.jump_chain()  # time plays no part, and stiff rates would only hurt
    found = _reward_until_exit(jumps, unknown, _rate_into(jumps, unknown, surely), options)
    return _fill(surely.astype(float), unknown, found, most=1.0)


@reporting_exhaustion()
def hitting_times(
    chain: AbstractChain | Lattice,
    target: Any,
    *,
    tol: float = 1e-10,
    method: str = "auto",
    backend: str = "auto",
) -> Numbers:
    """From each state, the mean time to reach `target`; in discrete time, the mean number of steps.

    It is the least m ≥ 0 with m = 0 on the target and Qm = −1 elsewhere, so it is infinite where
    the target may be missed.

    Arguments:
        chain: A finite chain, or a lattice with bounds.
        target: A label, a state, a list of states, a mask or a function of the variables.
        tol: The relative error allowed in each value.
        method: A solver's name, as for `stationary`.
        backend: `"jax"` or `"numba"`, as for `stationary`.

    Returns:
        An array in the shape of the states. `Chain.by_state` labels it.

    Raises:
        InputError: The chain is not finite, or the target holds no state.
        SolveError: No method reaches `tol`, or a time is beyond float64.

    >>> repair = ctmc.Chain.from_generator([[-1, 1, 0], [3, -4, 1], [0, 0, 0]])
    >>> print(ctmc.hitting_times(repair, 2))
    [5. 4. 0.]
    """
    sparse, options = finite_chain(chain), Options(checks.tolerance(tol), method, backend)
    goal = _select(sparse, target)
    _, surely = _outcomes(sparse, goal)
    unknown = surely & ~goal
    found = _reward_until_exit(sparse, unknown, np.ones(unknown.sum()), options)
    return _in_box(sparse, _fill(np.where(surely, 0.0, np.inf), unknown, found))


def _select(chain: Chain, target: Any) -> Mask:
    goal = chain.space.select(target)
    if not goal.any():
        raise InputError("The target holds no state.")
    return goal


def _outcomes(chain: Chain, goal: Mask) -> tuple[Mask, Mask]:
    """The states from which the goal is never reached, and those from which it surely is."""
    backward = chain.pattern.reversed
    never = ~backward.reachable(goal)
    if not never.any():
        return never, ~never
    return never, ~backward.reachable(never, avoiding=goal)  # what follows the goal does not count


def _reward_until_exit(chain: Chain, inside: Mask, reward: Numbers, options: Options) -> Any:
    """From each state `inside`, the expected reward until the chain first leaves those states."""
    if not inside.any():
        return np.zeros(0)
    inner, killing = restrict(chain, np.flatnonzero(inside)), _rate_into(chain, inside, ~inside)
    return analyse(inner, options).factorize(inner, killing).solve_right(reward).x


def _rate_into(chain: Chain, starts: Mask, ends: Mask) -> Numbers:
    """The total rate into `ends` from each of `starts`."""
    if not is_traced(chain.rates):
        return (chain.pattern.matrix(np.asarray(chain.rates)) @ ends.astype(float))[starts]
    sources, targets, rates = chain.transitions()
    moves = np.flatnonzero(ends[targets])
    return jnp.zeros(chain.size).at[sources[moves]].add(rates[moves])[np.flatnonzero(starts)]


def _fill(
    known: NDArray[np.float64], unknown: Mask, found: Numbers, most: float = np.inf
) -> Numbers:
    """One value for each state."""
    if is_traced(found):
        capped = jnp.where(found > most, most, found)
        return jnp.asarray(known).at[np.flatnonzero(unknown)].set(capped)
    known[unknown] = np.minimum(np.asarray(found), most)
    return known


def _in_box(chain: Chain, values: Numbers) -> Numbers:
    if not isinstance(chain.space, LatticeSubset):
        return jax.device_put(lay_out(values, chain.space))
    advice = (
        "For one value for each valid state, pass Chain.from_generator(chain.generator()), with "
        "chain.space.select(target) as the target."
    )
    return chain.space.in_box(values, "The answer", advice)
