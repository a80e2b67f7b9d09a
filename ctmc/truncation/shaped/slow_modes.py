"""How long the law remembers a move that was cut short at the edge.

Cutting a fast move can change something that only slow ones should: a sum of the variables, or a
remainder such as a parity. The error then lasts for as long as the slow moves take to undo it.
"""

from typing import Any

import numpy as np

from ctmc.lattices.transitions import is_state, transitions
from ctmc.truncation.shaped.seed import Axes
from ctmc.truncation.shaped.stage import Stage

# These four only cap the work, and were not tuned.
_SAMPLE = 1024  # states drawn from the law
_MODULI = 4  # lengths of step that are tried as a modulus, beside 2
_COMBINATIONS = 729  # sums k·x that are tried for each modulus
_SLOWEST = 4  # of those, the ones whose effect is counted
_UNSEEN = 1e-9  # the share of all moves that a change is given, if the sample holds none


def lasting_effect(axes: Axes, stage: Stage) -> Any:
    """For each blocked move, the L1 error for each unit of its flow."""
    points, blocked = stage.points, stage.restriction.blocked
    is_cut = np.any(axes.cloud(stage.landings) != axes.cloud(points.at(blocked.sources)), axis=0)
    if not is_cut.any():
        return 0.0
    totals = np.cumsum(stage.pi)
    sample = points.at(np.searchsorted(totals, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * totals[-1]))
    here, moves, flows = axes.cloud(sample), [], []
    for rule in axes.lattice.rules:
        rate, ends = next(transitions(axes.lattice, sample, [rule]))
        step = axes.cloud(ends) - here
        flow = np.where(is_state(axes.lattice, ends), rate, 0) / _SAMPLE
        is_constant = (step == step[:, :1]).all()
        moves.append(step[:, :1] if is_constant else step)
        flows.append(flow.sum(keepdims=True) if is_constant else flow)
    steps, rates = np.concatenate(moves, axis=1), np.concatenate(flows)
    missing = axes.cloud(blocked.targets) - axes.cloud(stage.landings)
    effect = _on_remainders(steps.astype(np.int64), rates, missing.astype(np.int64))
    if len(axes.free) > 1:
        effect = np.maximum(effect, _on_sums(steps, rates, missing, np.cov(here)))
    return is_cut * effect


def _on_sums(steps: Any, rates: Any, missing: Any, covariance: Any) -> Any:
    """By linear response, a missing step δ shifts the mean by C D⁻¹ δ, in standard deviations.

    C is the covariance of the law, and D its diffusion matrix.
    """
    forces = np.linalg.pinv((steps * rates) @ steps.T / 2, 1e-14) @ missing
    return np.sqrt(np.abs(np.sum(forces * (covariance @ forces), axis=0)))


def _on_remainders(steps: Any, rates: Any, missing: Any) -> Any:
    """Mass with a wrong remainder of k·x modulo m keeps it until some move changes that.

    The moduli are 2 and the lengths of the commonest steps, and the k are small whole numbers.
    """
    dimensions, effect = len(steps), np.zeros(missing.shape[1])
    lengths, which = np.unique(np.abs(steps).ravel(), return_inverse=True)
    commonest = lengths[np.argsort(-np.bincount(which, np.tile(rates, dimensions)))]
    for modulus in {2, *commonest[commonest > 2][:_MODULI].tolist()}:
        side = min(modulus, max(2, int(_COMBINATIONS ** (1 / dimensions))), 9)
        combinations = np.indices((side,) * dimensions).reshape(dimensions, -1).T - side // 2
        changing = (combinations @ steps % modulus != 0) @ rates
        changing = np.where(changing > 0, changing, _UNSEEN * rates.sum())
        for slow in np.argsort(changing)[: _SLOWEST + 1]:  # k = 0 is among them
            is_wrong = combinations[slow] @ missing % modulus != 0
            effect[is_wrong] = np.maximum(effect[is_wrong], 2 / changing[slow])
    return effect
