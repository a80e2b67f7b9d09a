"""What a lattice's rules say about the states beyond a truncation.

Two truncations can agree and both be wrong: a long move is blocked in each, or the rates change
further out. Neither shows in the solved law, so the rules themselves are consulted.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.points import Columns
from ctmc.errors import SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Step
from ctmc.lattices.transitions import is_state, transitions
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


class Profile(NamedTuple):
    """A law along one axis: its marginal, and the states and masses at one value of it."""

    axis: int
    marginal: NDArray[Any]
    slab: Callable[[int], tuple[Columns, Any]]

    @staticmethod
    def of_box(law: DiscreteLaw, axis: int) -> "Profile":
        def slab(value: int) -> tuple[Columns, Any]:
            masses = gathered(law.pi[(slice(None),) * axis + (slice(value, value + 1),)])
            columns = list(np.nonzero(masses))
            masses = masses[tuple(columns)]
            columns[axis] += value
            return columns, masses

        return Profile(axis, np.asarray(law.marginal(list(law.space.variables)[axis])), slab)


class Outlook(NamedTuple):
    """The law of one variable, continued from its `last` trusted value to the `far` ones.

    Flow across a cut balances, so the law falls by the ratio of the variable's mean speeds up and
    down, whose logarithm is the `tilt`. The other variables keep the law that they have at `last`.
    """

    name: str
    end: int
    last: int
    far: NDArray[np.int64]
    columns: Columns
    """A typical state at each far value."""
    tilt: NDArray[np.float64]
    changed: NDArray[np.bool_]
    """Where the rates have been unlike those that were solved for."""
    slope: NDArray[np.float64]
    level: NDArray[np.float64]
    """The logarithm of the law."""
    flow_power: float
    """At `last`, the flow upward grows like this power of the variable."""

    def beyond(self, weights: Callable[[Columns], Any] | None = None) -> Any:
        """Near each far value, the logarithm of the weighted mass that the solved decay misses."""
        mass = self.level + np.log(np.minimum(np.diff(self.far, prepend=self.last), 1e300))
        if weights is not None and len(self.far):
            mass += np.log(weights(self.columns))
        # A law that falls as fast as it did at the edge has been counted with the tail.
        slower = self.slope > min(self.slope[:1].min(initial=0) / 4, 0)
        return np.where((self.far >= self.end) & self.changed & slower, mass, -np.inf)

    def next_rise(self, tol: float, weights: Callable[[Columns], Any] | None = None) -> int:
        """Where the law would come to matter again beyond the edge, or 0 if nowhere."""
        risen = self.far[np.logaddexp.accumulate(self.beyond(weights)) > math.log(tol)]
        return int(risen[0]) if len(risen) else 0

    def never_turns_back(self) -> bool:
        """Whether the variable drifts upward or not at all, as far out as the rules were read."""
        known = self.slope[np.isfinite(self.tilt) | (self.tilt > 0)]
        return len(known) > _POINTS // 4 and bool(known[len(known) // 2 :].min() > -1e-12)

    def refuse_if_explosive(self) -> None:
        """Raise if π is summable only because the chain speeds up as it drifts away.

        The jump chain is transient if the flows across its cuts have summable reciprocals (Norris,
        Markov Chains, 1997, section 3.5).
        """
        known = np.isfinite(self.tilt)
        outward = (self.tilt * self.far)[known][-10:]
        if self.flow_power > 1.05 and len(outward) and outward.min() > 1.05:
            raise SolveError(
                f"The chain explodes, so it has no stationary law: {self.name} drifts upward, ever "
                "faster, and passes every bound in a finite time. It is unstable."
            )


@np.errstate(all="ignore")
def look_along(lattice: Lattice, profile: Profile, noise: float, direction: Any = None) -> Outlook:
    """Read the rules outward from the last value above `noise`, along the axis or a direction."""
    axis, marginal, slab = profile
    name, end = lattice.variables[axis][0], len(marginal)
    begin = int(np.argmax(marginal > 0))
    mode = int(marginal[: max(end - 1, 1)].argmax())
    # The edge disturbs the last quarter of the tail, or of a law that is piled against it.
    disturbed = (end - (mode if end - mode > 8 else begin)) // 4
    trusted = np.flatnonzero(marginal[: end - disturbed] > noise)
    window = trusted[trusted >= max(trusted.max(initial=0) - _WINDOW, begin)]
    nothing = np.zeros(0)
    blind = Outlook(
        name, end, 0, nothing.astype(int), [], nothing, nothing > 0, nothing, nothing, 0
    )
    if len(window) < 2:
        return blind
    first, last = int(window[0]), int(window[-1])
    cells, masses = slab(last)
    likely = np.argsort(masses)[-_CELLS:]
    furthest = max(_FURTHEST, 4 * end) if direction is None else _FURTHEST**2
    far = np.unique(np.geomspace(1, furthest, _POINTS).astype(np.int64))
    shifts = np.append(np.arange(first + 1 - last, 1), far)
    along = np.arange(len(cells)) == axis
    direction = along if direction is None else np.maximum(direction / direction[axis], 0)
    columns: Columns = []
    for own, column, share, (_, size) in zip(
        along, cells, direction, lattice.variables, strict=True
    ):
        moved = column[likely] + shifts[:, None] * np.where(shifts[:, None] > 0, share, own)
        columns.append(np.minimum(moved, (size or 2**60) - 1).astype(np.int64))
    both = speeds(lattice, [column.reshape(-1) for column in columns], [axis])
    up, down = both.reshape(2, len(shifts), -1) @ (masses[likely] / masses.max())
    seen, ahead = np.split(np.log(up) - np.log(down), [last - first])
    if not np.isfinite(seen).all():
        return blind
    # Only rates unlike those so far count: that decay was solved for, not estimated.
    change = np.where((seen.min() <= ahead) & (ahead <= seen.max()), 0, ahead - seen.mean())
    decay = math.log(marginal[last] / marginal[first]) / len(seen)
    slope = np.clip(np.nan_to_num(decay + change, nan=-np.inf), -1e12, 1e100)
    level = math.log(marginal[last]) + np.cumsum(slope * np.diff(far, prepend=0))
    level[np.cumsum(slope == -1e12) > 0] = -np.inf  # nothing gets past a state with no way up
    changed = (np.cumsum(change > 0) > 0) | (decay > 0)
    speeding = math.log(up[len(seen) - 1] / up[0]) / max(len(seen) - 1, 1)
    typical = [column[len(seen) :, -1] for column in columns]
    return Outlook(
        name,
        end,
        last,
        last + far,
        typical,
        ahead,
        changed,
        slope,
        level,
        (decay + speeding) * last * (speeding > 0),
    )


def leaves_origin(marginal: NDArray[np.float64]) -> bool:
    """Whether a law that does not fall has drained away from 0, or lies level with no pile on top.

    A pile beside mass near 0 shows a chain that is only cut off in the middle of a long excursion.
    """
    end = len(marginal)
    return bool(marginal[: end // 4].sum() < 1e-6 or marginal[-4:].max() * end < 8)


def drifts_away(lattice: Lattice, profile: Profile, direction: Any) -> bool:
    """Whether a variable never turns back in this direction, even if those it drives grow too."""
    ahead = look_along(lattice, profile, 0.0, direction)
    if not ahead.never_turns_back():
        return False
    ends = [column[[0, len(column) // 2]] for column in ahead.columns]
    near, far = speeds(lattice, ends, range(len(ends)))[0].T
    driven = (far > 2 * near) & np.array([size is None for _, size in lattice.variables])
    driven[profile.axis] = False
    if not driven.any():
        return True
    return look_along(lattice, profile, 0.0, np.where(driven, 1.0, direction)).never_turns_back()


def unstable(name: str, reach: int) -> str:
    """What to say of a variable that `drifts_away`."""
    return (
        f"The chain is unstable: {name} does not settle. Its law has not begun to fall by {name} = "
        f"{reach:,}, and the rules do not turn it back further out. Check the rates that "
        f"lower {name}."
    )


@np.errstate(all="ignore")
def speeds(lattice: Lattice, columns: Columns, axes: Sequence[int]) -> NDArray[np.float64]:
    """The mean speeds of some variables, as [up or down, axis, point]; NaN if a rule fails."""
    found = np.zeros((2, len(axes), len(columns[0])))
    try:
        for rule in lattice.rules:
            changed = dict(rule.changes if isinstance(rule, Step) else rule.values)
            moved = [
                (k, axis) for k, axis in enumerate(axes) if lattice.variables[axis][0] in changed
            ]
            if moved:
                rate, ends = next(transitions(lattice, columns, [rule]))
                rate = np.where(is_state(lattice, ends), rate, 0)
            for k, axis in moved:
                change = ends[axis] - columns[axis]
                found[0, k] += np.where(change > 0, rate * change, 0)
                found[1, k] -= np.where(change < 0, rate * change, 0)
    except (
        ArithmeticError,
        LookupError,
        TypeError,
        ValueError,
    ):  # such as a table that ends sooner
        return found + np.nan
    return found
