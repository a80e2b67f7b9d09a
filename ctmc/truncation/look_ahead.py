"""What a lattice's rules say about the states beyond a truncation.

Two truncations can agree and both be wrong: a long move is blocked in each, or the rates change
further out. Neither shows in the solved law, so the rules themselves are consulted.
"""

import math
from typing import Any

import numpy as np

from ctmc.chains.functions import call_by_name
from ctmc.chains.lattice import LatticeRules, Step
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.results.state_law import DiscreteLaw
from ctmc.runtime.tracing import Scalar, gathered, namespace

_SAFETY = 8.0
_FURTHEST, _POINTS, _CELLS = 10**6, 1500, 32
# Rates often repeat with a short period, which this many states show.
_WINDOW = 12


def overshoot_error(box: LatticeChain, law: DiscreteLaw) -> Scalar:
    """The L1 error from blocking moves that leap over the edge, rather than just cross it.

    It is the share of the time that the chain would spend on its way back, at its best speed.
    """
    error: Any = 0.0
    xp = namespace(box, law)
    for axis in box.space.truncated:
        here, size = list(box.space.variables.values())[axis], box.space.shape[axis]
        ends = [(move, box.destination(move)[axis]) for move in box.moves]
        leaps = [(move, end) for move, end in ends if end.max() > size]
        if not leaps:
            continue
        flow = sum(law.expectation(xp.where(e > size, m.rate * (e - here), 0)) for m, e in leaps)
        speed = sum(xp.where((e >= 0) & (e < here), m.rate, 0).max() for m, e in ends)
        error = error + xp.minimum(_SAFETY * flow, 2 * speed) / xp.where(speed > 0, speed, 1)
        error = error + 2.0 * ((speed == 0) & (flow > 0))
    return error


def next_rise(lattice: LatticeRules, law: DiscreteLaw, noise: float, tol: float) -> int:
    """Where the law would climb back above `tol` beyond its truncation, or 0 if nowhere.

    Flow across a cut balances, so the law of a variable falls by the ratio of its mean rates up and
    down. The other variables keep the law that they have at the last state above `noise`.
    """
    return max(_rise_along(lattice, law, axis, noise, tol) for axis in law.space.truncated)


def _rise_along(
    lattice: LatticeRules, law: DiscreteLaw, axis: int, noise: float, tol: float
) -> int:
    names, size = list(law.space.variables), law.space.shape[axis]
    marginal = np.asarray(law.marginal(names[axis]))
    last = int(np.flatnonzero(marginal[: 3 * size // 4] > noise).max(initial=0))
    first = max(last - _WINDOW, 0)
    if first == last or not marginal[last] < marginal[first]:
        return 0
    slab = gathered(law.pi[(slice(None),) * axis + (slice(last, last + 1),)])
    cells = np.argsort(slab, axis=None)[-_CELLS:]
    far = last + np.unique(np.geomspace(1, max(_FURTHEST, 4 * size), _POINTS).astype(int))
    points = np.append(np.arange(first + 1, last + 1), far)
    columns = [np.tile(c, (len(points), 1)) for c in np.unravel_index(cells, slab.shape)]
    columns[axis] += points[:, None]

    tilt = _tilt(lattice, dict(zip(names, columns, strict=True)), names[axis], slab.flat[cells])
    seen, ahead = tilt[: last - first], tilt[last - first :]
    if not np.isfinite(seen).all():
        return 0
    # Only rates unlike those so far count: that decay was solved for, not estimated.
    change = np.where((seen.min() <= ahead) & (ahead <= seen.max()), 0, ahead - seen.mean())
    slope = math.log(marginal[last] / marginal[first]) / len(seen) + change
    slope = np.clip(np.nan_to_num(slope, nan=-np.inf), -1e12, 1e100)
    level = math.log(marginal[last]) + np.cumsum(slope * np.diff(far, prepend=last))
    level[np.cumsum(slope == -1e12) > 0] = -np.inf  # nothing gets past a state with no way up
    risen = far[(far >= size) & (slope > 0) & (level > math.log(tol))]
    return int(risen[0]) if len(risen) else 0


def _tilt(lattice: LatticeRules, states: dict[str, Any], name: str, weights: Any) -> Any:
    """For each row of states, the logarithm of a variable's mean speed up over that down."""
    # Whole numbers overflow far out, but a rule may need them as indices.
    for kind in float, int:
        try:
            with np.errstate(all="ignore"):
                up, down = _speeds(lattice, {n: v.astype(kind) for n, v in states.items()}, name)
                return np.log((up * weights).sum(1)) - np.log((down * weights).sum(1))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            continue
    return np.full(len(states[name]), np.nan)  # such as a table that ends sooner


def _speeds(lattice: LatticeRules, states: dict[str, Any], name: str) -> tuple[Any, Any]:
    def value(given: Any, at: dict[str, Any] = states) -> Any:
        return np.asarray(call_by_name(given, at) if callable(given) else given)

    up = down = np.zeros(states[name].shape)
    for rule in lattice.rules:
        if isinstance(rule, Step):
            after = states | {n: states[n] + change for n, change in rule.changes}
        else:
            after = states | {n: value(new) for n, new in rule.values}
        happens = True if lattice.valid is None else value(lattice.valid, after).astype(bool)
        for variable, size in lattice.variables:
            happens = happens & (after[variable] >= 0) & (after[variable] < (size or np.inf))
        change = after[name] - states[name]
        speed = value(rule.rate) * np.abs(change)
        up = up + np.where(happens & (change > 0), speed, 0)
        down = down + np.where(happens & (change < 0), speed, 0)
    return up, down
