"""The exit probabilities of the fluid from each cell of the grid, by the doubling method.

The trapezoid rule over a step h is stochastic if h times each exit rate is at most 2. A cell
is 2ᵏ such steps, with the nodes between them censored by k doublings. So the step can resolve the
fastest rate while the cells follow the density, and stiffness costs only its logarithm.

Matrices are indexed [cell, mode entering, mode leaving]. Nothing is subtracted.
"""

from typing import Any

import jax
import numpy as np

from ctmc.models.workload.staging import repeat
from ctmc.runtime.tracing import Numbers, is_traced, namespace

# Under a trace the count is not known, so this many are staged and the surplus is skipped.
_MOST_TRACED_DOUBLINGS = 64


def exit_probabilities(
    switching: Numbers, widths: Numbers, falling: int, doublings: Any
) -> Numbers:
    """The probability of leaving each cell in each mode: at the top if rising, else the bottom."""
    xp = namespace(switching, widths, doublings)
    # Joining is symmetric in the two directions, and cheaper if the one with fewer modes is first.
    rising = switching.shape[1] - falling
    first, shift = (falling, 0) if falling <= rising else (rising, rising)
    changes = xp.roll(switching, shift, (1, 2)) * (widths * 0.5**doublings)[:, None, None]
    exits = _trapezoid_step(changes)
    if is_traced(exits):

        def double(done: Any, exits: Numbers) -> Any:
            return jax.lax.cond(done < doublings, lambda c: _join(c, first), lambda c: c, exits)

        exits = repeat(_MOST_TRACED_DOUBLINGS, jax.checkpoint(double), exits)
        exits = xp.where(doublings <= _MOST_TRACED_DOUBLINGS, exits, np.nan)
    else:
        exits = repeat(int(doublings), lambda _, exits: _join(exits, first), exits)
    return xp.roll(exits, -shift, (1, 2))


def _trapezoid_step(changes: Numbers) -> Numbers:
    """(I + hG/2)(I − hG/2)⁻¹, for the rates of the generator G times a step h that is short.

    With A = I/256 + hG/2, which is not negative, the inverse is a multiple of a series in A/(1 +
    1/256) whose terms beyond the eighth are below rounding.
    """
    identity = np.eye(changes.shape[1])
    half = changes * (1 - identity) / 2
    outflow = half.sum(2, keepdims=True)
    step = half + identity * (1 - outflow)
    power = (256 * half + identity * (1 - 256 * outflow)) / 257
    for _ in range(3):
        step, power = step + step @ power, power @ power
    return _stochastic(step)


def _join(exits: Numbers, first: int) -> Numbers:
    """Join two equal cells, censoring the fluid's visits to their common node.

    The `first` modes move one way, called forth, and the others back.
    """
    xp = namespace(exits)
    forth = np.arange(exits.shape[1]) < first
    forward, backward = exits[:, :first], exits[:, first:]
    passes_forth, turns_back = forward[..., :first], forward[..., first:]
    turns_forth, passes_back = backward[..., :first], backward[..., first:]

    # The exit probabilities of the fluid at the common node, moving forth or back.
    if_forth = _censor_returns(
        turns_back @ turns_forth, forward * forth + turns_back @ (backward * ~forth)
    )
    if_back = turns_forth @ if_forth + backward * ~forth

    joined = passes_forth @ if_forth + forward * ~forth, passes_back @ if_back + backward * forth
    return _stochastic(xp.concatenate(joined, 1))  # renormalised, or rounding would double too


def _censor_returns(returns: Numbers, leaves: Numbers) -> Numbers:
    """(I − returns)⁻¹ leaves, by GTH elimination of one mode after another."""
    xp, modes = namespace(returns), returns.shape[1]
    rows = xp.concatenate([returns, leaves], 2)
    for mode in range(modes):
        onward = _stochastic(rows[:, mode : mode + 1, 1:])
        others = rows[..., 1:] + rows[..., :1] * onward
        rows = xp.where(np.arange(modes)[:, None] == mode, onward, others)
    return rows


def _stochastic(rows: Numbers) -> Numbers:
    return rows / (rows @ np.ones((rows.shape[2], 1)))
