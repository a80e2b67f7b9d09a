"""Whether a chain reaches a set of states, and how long it takes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice import LatticeRules
from ctmc.chains.sparse import Chain, restrict
from ctmc.dynamics.finite import finite_chain
from ctmc.errors import InputError
from ctmc.results.state_law import lay_out
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.leaking import solve_leaking
from ctmc.solvers.request import Request

Mask = NDArray[np.bool_]


def hitting_probabilities(
    chain: AbstractChain | LatticeRules, target: Any, *, tol: float = 1e-10, method: str = "auto"
) -> Numbers:
    """From each state, the probability of ever being in `target`.

    It is the least h ≥ 0 with h = 1 on the target and Qh = 0 elsewhere. `target` is a label, a
    state, a list of states, a mask or a function of the variables. The values 0 and 1 follow from
    the graph and are exact. The others have small relative error after elimination, and otherwise
    an absolute error of at most `tol`; failing that, `SolveError` is raised.

    >>> ruin = ctmc.Chain.from_transition_matrix([[1, 0, 0], [0.75, 0, 0.25], [0, 0, 1]])
    >>> print(ctmc.hitting_probabilities(ruin, 2))
    [0.   0.25 1.  ]
    """
    sparse, request = finite_chain(chain), Request(checks.tolerance(tol), method)
    never, surely = _outcomes(sparse, _select(sparse, target))
    unknown = ~never & ~surely
    if not unknown.any():
        return _fill(sparse, surely.astype(float), unknown, np.zeros(0))
    jumps = sparse.jump_chain()  # time plays no part, and stiff rates would only hurt
    inner, leak = restrict(jumps, np.flatnonzero(unknown)), _rate_into(jumps, unknown, ~unknown)
    direct = _rate_into(jumps, unknown, surely)
    found, entrywise = solve_leaking(inner, leak, direct, request, columns=True)
    if not entrywise:
        # A residual adds to the error at every jump, so the number of jumps sets what it may be.
        rough = replace(request, tol=1e-3)
        count, _ = solve_leaking(inner, leak, np.ones(inner.size), rough, columns=True)
        allowed: Any = tol / (1.01 * count.max() * direct.max())
        found, _ = solve_leaking(inner, leak, direct, replace(request, tol=allowed), columns=True)
    return _fill(sparse, surely.astype(float), unknown, found, most=1.0)


def hitting_times(
    chain: AbstractChain | LatticeRules, target: Any, *, tol: float = 1e-10, method: str = "auto"
) -> Numbers:
    """From each state, the mean time to reach `target`; in discrete time, the mean number of steps.

    It is the least m ≥ 0 with m = 0 on the target and Qm = −1 elsewhere, so it is infinite where
    the target may be missed. `target` is as in `hitting_probabilities`. Each value has a relative
    error of at most `tol`; failing that, `SolveError` is raised.

    >>> repair = ctmc.Chain.from_generator([[-1, 1, 0], [3, -4, 1], [0, 0, 0]])
    >>> print(ctmc.hitting_times(repair, 2))
    [5. 4. 0.]
    """
    sparse, request = finite_chain(chain), Request(checks.tolerance(tol), method)
    goal = _select(sparse, target)
    _, surely = _outcomes(sparse, goal)
    unknown = surely & ~goal
    found: Numbers = np.zeros(0)
    if unknown.any():
        inner, leak = restrict(sparse, np.flatnonzero(unknown)), _rate_into(sparse, unknown, goal)
        found, _ = solve_leaking(inner, leak, np.ones(inner.size), request, columns=True)
    return _fill(sparse, np.where(surely, 0.0, np.inf), unknown, found)


def _select(chain: Chain, target: Any) -> Mask:
    goal = chain.space.select(target)
    if not goal.any():
        raise InputError("The target holds no state.")
    return goal


def _outcomes(chain: Chain, goal: Mask) -> tuple[Mask, Mask]:
    """The states from which the goal is never reached, and those from which it surely is."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    sources, targets, _ = chain.transitions()
    kept = ~goal[sources]  # what happens after the goal does not count
    edges = np.ones(np.count_nonzero(kept)), (targets[kept], sources[kept])
    backward = csr_array(edges, (chain.size, chain.size))

    def leading_to(ends: Mask) -> Mask:
        if not ends.any():
            return ends
        starts = np.flatnonzero(ends)
        return np.isfinite(dijkstra(backward, indices=starts, unweighted=True, min_only=True))

    never = ~leading_to(goal)
    return never, ~leading_to(never)


def _rate_into(chain: Chain, starts: Mask, ends: Mask) -> Numbers:
    """The total rate into `ends` from each of `starts`."""
    sources, targets, rates = chain.transitions()
    moves = np.flatnonzero(starts[sources] & ends[targets])
    rows, count = (np.cumsum(starts) - 1)[sources[moves]], int(starts.sum())
    if is_traced(rates):
        return jnp.zeros(count).at[rows].add(rates[moves])
    return np.bincount(rows, np.asarray(rates)[moves], count)


def _fill(
    chain: Chain, known: NDArray[np.float64], unknown: Mask, found: Numbers, most: float = np.inf
) -> Numbers:
    """One value for each state, in the shape of the space."""
    if is_traced(found):
        capped = jnp.where(found > most, most, found)
        return lay_out(jnp.asarray(known).at[np.flatnonzero(unknown)].set(capped), chain.space)
    known[unknown] = np.minimum(np.asarray(found), most)
    return jax.device_put(lay_out(known, chain.space))
