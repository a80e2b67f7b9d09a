"""In each state, find the action that minimises c + Qh.

Every combination of choices is tried. Intervals are scanned, and the best point is refined by a
pattern search (Kolda, Lewis and Torczon, 2003) that runs in all states at once.
"""

import itertools
from typing import Any

import numpy as np

from ctmc.control.process import SCAN, Process

# The search ends at a step of the first share of the action, plus the second of its interval. A
# smooth minimum is flat to rounding within the first.
_RESOLUTION = 1e-8, 1e-14
# On routing to two queues, this many products cost about as much as one evaluation of a policy.
_PRODUCTS = 150
_MOST_ROUNDS = 100
_MOST_TRIALS = 2**20  # evaluated at once


def best_actions(process: Process, h: Any, policy: Any, values: Any) -> tuple[Any, Any]:
    """The best actions and their values. The present `policy`, with its `values`, wins a tie."""
    is_choice = np.array([not action.is_interval for action in process.lattice.actions])
    scanned: dict[tuple[float, ...], tuple[Any, Any]] = {}
    for number, outcome in enumerate(process.outcomes()):
        choices = process.candidates[is_choice, number]
        # Each combination of choices has its own best point in the intervals.
        key = () if is_choice.all() else tuple(choices)
        is_same = is_choice.all() | (policy[is_choice] == choices[:, None]).all(0)
        so_far = scanned.get(key) or (policy, np.where(is_same, values, np.inf))
        scanned[key] = _better(so_far, (process.everywhere(number), process.values(outcome, h)))
    best = policy, values
    for found in scanned.values():
        best = _better(best, found if is_choice.all() else _refined(process, h, *found))
    return best


def looking_ahead(process: Process, h: Any, policy: Any, values: Any, noise: Any) -> Any:
    """The best candidates after some steps of value iteration from h. Their gain is no worse.

    A plain improvement moves a switching curve by only one state, and this moves it by several.
    """
    from scipy import sparse

    outcomes = list(process.outcomes())
    # The change in h is iterated, since it is small and h itself would round it away.
    excess = np.array([process.values(outcome, h) - values for outcome in outcomes])
    excess[np.abs(excess) < noise] = 0
    chains = list(map(process.chain, outcomes))
    exits = np.array([chain.exit_rates() for chain in chains])
    speeds = 1.05 * exits.max(0) + 1e-300  # the margin damps a periodic chain
    blocks = [
        chain.pattern.matrix(chain.rates) + sparse.diags_array(speeds - own)
        for chain, own in zip(chains, exits, strict=True)
    ]
    steps, change = sparse.vstack(blocks, "csr"), np.zeros(len(h))
    for _ in range(_PRODUCTS // len(outcomes)):
        totals = (steps @ change).reshape(excess.shape) + excess
        change = totals.min(0) / speeds
    is_present = (process.candidates[:, :, None] == policy[:, None]).all(0)
    gains = np.where(is_present, totals, np.inf).min(0) - totals.min(0)
    return np.where(gains > noise, process.candidates[:, totals.argmin(0)], policy)


def _better(old: tuple[Any, Any], new: tuple[Any, Any]) -> tuple[Any, Any]:
    wins = new[1] < old[1]
    return np.where(wins, new[0], old[0]), np.where(wins, new[1], old[1])


def _refined(process: Process, h: Any, policy: Any, values: Any) -> tuple[Any, Any]:
    actions = process.lattice.actions
    rows = [number for number, action in enumerate(actions) if action.is_interval]
    low, high = np.array([actions[row].values for row in rows]).T[:, :, None]
    reach = {1: 4, 2: 2}.get(len(rows), 1)
    offsets = itertools.product(range(-reach, reach + 1), repeat=len(rows))
    pattern = np.array([offset for offset in offsets if any(offset)]).T
    count, is_rim = pattern.shape[1], np.abs(pattern).max(0) == reach
    steps = np.where(values < np.inf, 1 / (SCAN[len(rows)] - 1) / reach, 0.0)
    for _ in range(_MOST_ROUNDS):
        least = _RESOLUTION[0] * np.abs(policy[rows]) + _RESOLUTION[1] * (high - low)
        if not len(active := np.flatnonzero((steps * (high - low) > least).any(0))):
            break
        for states in np.array_split(active, -(-len(active) * count // _MOST_TRIALS)):
            trials, origins = policy[:, states].repeat(count, 1), states.repeat(count)
            moves = (steps[states, None] * pattern[:, None]).reshape(len(rows), -1)
            trials[rows] = np.clip(trials[rows] + moves * (high - low), low, high)
            found = process.values(process.outcome(trials, origins), h, origins)
            which = found.reshape(-1, count).argmin(1)
            picks = which + count * np.arange(len(states))
            moved = found[picks] < values[states]
            policy[:, states[moved]], values[states[moved]] = (
                trials[:, picks[moved]],
                found[picks[moved]],
            )
            # A best point on the rim of the pattern may not be near the minimum yet.
            steps[states] /= np.where(moved & is_rim[which], 1, max(reach, 2))
    return policy, values
