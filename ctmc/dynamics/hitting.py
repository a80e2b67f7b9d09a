"""On a finite chain, whether each state leads to a set of states, and how long that takes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import restrict
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options

Mask = NDArray[np.bool_]


def flat_hitting_probabilities(
    chain: Chain, goal: Mask, options: Options, avoid: Any = False
) -> Numbers:
    """For each state, the probability of reaching the goal before a state to avoid."""
    never, surely = _outcomes(chain, goal, avoid)
    unknown = ~never & ~surely
    jumps = chain.jump_chain()  # time plays no part, and stiff rates would only hurt
    found = _reward_until_exit(jumps, unknown, _rate_into(jumps, unknown, surely), options)
    return _fill(surely.astype(float), unknown, found, most=1.0)


def flat_hitting_times(chain: Chain, goal: Mask, options: Options, avoid: Any = False) -> Numbers:
    """For each state, the mean time to the goal. It is infinite where that may be missed."""
    _, surely = _outcomes(chain, goal, avoid)
    unknown = surely & ~goal
    found = _reward_until_exit(chain, unknown, np.ones(unknown.sum()), options)
    return _fill(np.where(surely, 0.0, np.inf), unknown, found)


def _outcomes(chain: Chain, goal: Mask, avoid: Any) -> tuple[Mask, Mask]:
    """The states from which the goal is never reached, and those from which it surely is."""
    backward, avoided = chain.pattern.reversed, avoid & ~goal
    never = ~backward.reachable(goal, avoiding=avoided if avoided.any() else None) | avoided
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
