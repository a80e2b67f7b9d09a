"""A proven bound on the error of truncating, from a Lyapunov function.

Cut the chain's path into cycles from a state z of the kept set A. Then π is proportional to y + d,
where y is the time in each state before a cycle first leaves A, and d ≥ 0 is the time after. One
linear solve gives y, and a drift condition bounds d. The idea is that of Glynn and Zheng (arXiv
2505.03157); docs/bounds.md derives the form that is used here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.classes import reachable
from ctmc.chains.points import Points, joined
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import assemble
from ctmc.chains.subset import read_point
from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.state_set import Floats
from ctmc.lattices.transitions import values_at
from ctmc.modelling.model import Model
from ctmc.modelling.protocols import ProvesBound
from ctmc.modelling.request import Request
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options
from ctmc.truncation.drift import DriftSet, box_columns, keeps_growing, samples_beyond
from ctmc.truncation.lattice_model import LatticeModel

# With twice the scale that the samples need, the drift also holds on the outer part of the set. The
# states where it fails then lie well inside, and return to z before they leave.
_SPARE_SCALE = 2.0
# Powers of the function up to this one are tried for a measure, which covers Q⁴ when g is Q.
_HIGHEST_POWER = 5
_MOST_ENLARGEMENTS = 4
# An iterative solve, on a set too large to eliminate, leaves this residual. The bound counts it.
_RESIDUAL = 1e-13
# The other two solves only scale the bound, so an iteration may leave this error. It counts too.
_COLUMN_ERROR = 1e-6
# Limits are widened by this much, relatively, so that their own rounding cannot close them.
ROUNDING = 2e-14


class _TooSmall(Exception):
    """The set must hold the states `where` of `points`, for the reason given."""

    def __init__(self, reason: str, points: DriftSet, where: NDArray[np.bool_]) -> None:
        super().__init__(reason)
        self.extents = {
            name: size or int(1.25 * points.variables[name][where].max()) + 8
            for name, size in points.lattice.variables
        }


class _Condition(NamedTuple):
    """c·Q(gᵖ) ≤ −|r|, which holds on the set except where it `fails`."""

    scale: float
    power: int
    fails: NDArray[np.bool_]


def with_bound(model: Model, result: Result, request: Request) -> Result:
    """The result with its `truncation_bound` and `intervals`."""
    if is_traced(result):
        raise InputError("A bound is not available under jit, vmap or grad. Solve outside them.")
    if isinstance(model, ProvesBound):
        return model.with_bound(result, request)
    if not isinstance(model, LatticeModel):
        raise InputError(
            f"The model {model.name} has no Lyapunov function, so it has no bound. Leave the bound "
            "out, and read the estimate truncation_error or compare with the closed form (exact)."
        )
    lattice = model.lattice
    if lattice.lyapunov is None:
        names = ", ".join(lattice.unbounded)
        raise InputError(
            "A bound needs a Lyapunov function, and this lattice has none. Give it one that falls "
            f"on average far out, such as lyapunov=lambda {names}: {names.replace(',', ' +')}."
        )
    states, pi = result.kept()
    solved = [states[name].astype(np.int64) for name in dict(lattice.variables)]
    kept = DriftSet(lattice, Points(solved).columns)
    for attempt in range(_MOST_ENLARGEMENTS + 1):
        try:
            law = np.bincount(kept.points.find(solved), pi, kept.count).astype(float)
            return _bounded(result, kept, law, request)
        except _TooSmall as lack:
            if attempt == _MOST_ENLARGEMENTS:
                raise InputError(
                    f"The Lyapunov function fails, even on a much larger truncation: {lack}. If "
                    "the chain cannot reach such states, exclude them with `valid`."
                ) from None
            if request.truncation is not None:
                raise InputError(
                    f"The truncation is too small for a bound: {lack}. Raise it to at least "
                    f"{max(lack.extents[name] for name in lattice.unbounded):,}, or leave it free."
                ) from None
            kept = _enlarged(kept, lack.extents)
    raise AssertionError("unreachable")


def _bounded(result: Result, kept: DriftSet, pi: Floats, request: Request) -> Result:
    beyond = samples_beyond(kept)
    condition = _foster(kept, beyond)
    cycle = _Cycle.solve(kept, int(pi.argmax()), condition, request)
    total, rest = cycle.times.sum(), cycle.remainder(1.0, condition)
    bound = np.abs(pi - cycle.times / total).sum() + 2 * rest / (total + rest)

    intervals = {}
    for measure in request.measures:
        reward, signed = _reward(kept.lattice, measure), measure.name == "reward"
        if measure.name in ("pmf", "prob"):
            extra = rest
        elif covering := _covering(reward, kept, beyond):
            extra = cycle.remainder(reward, covering)
        else:
            continue
        if math.isfinite(extra):
            values = kept.values(reward)
            signed = signed and bool(values.min() < 0 or (beyond.values(reward) < 0).any())
            seen, slack = cycle.times @ values, ROUNDING * cycle.times @ np.abs(values)
            sums = np.array([seen - signed * extra - slack, seen + extra + slack])
            limits = [*sums / total, *sums / (total + rest), float(result.measure(measure))]
            intervals[measure.text] = float(min(limits)), float(max(limits))

    notes = [
        "The bound rests on the drift condition holding further out: it was checked on the "
        f"truncation and at {beyond.count:,} samples beyond. It leaves out rounding."
    ]
    if uncovered := [m.text for m in request.measures if m.text not in intervals]:
        notes.append(
            f"The drift condition does not cover {', '.join(uncovered)}, so there is no interval. "
            "That needs a Lyapunov function that grows faster, or a larger truncation."
        )
    return replace(
        result,
        truncation_bound=min(2.0, float(bound + result.error) + ROUNDING),
        intervals=intervals,
        notes=(*result.notes, *notes),
    )


def _foster(kept: DriftSet, beyond: DriftSet) -> _Condition:
    """The condition for r = 1, or the reason why there is none."""
    if (wrong := ~np.isfinite(kept.lyapunov[0] + sum(kept.lyapunov[1]))).any():
        raise InputError(
            f"The Lyapunov function fails: it is not finite at {kept.name(wrong)}, "
            "or after a move from there."
        )
    needed = beyond.scale_needed(1.0, 1)
    failing, distance = np.isinf(needed), beyond.distance
    if failing.any():
        furthest = distance[failing].max()
        # It is no use to enlarge the set if the drift fails as far out as it can be evaluated.
        if furthest > distance[~np.isnan(needed)].max() / 16:
            nearest = failing & (distance == distance[failing].min())
            raise InputError(
                "The Lyapunov function fails: its drift is not negative in state "
                f"{beyond.name(nearest)}, nor as far out as "
                f"{beyond.name(failing & (distance == furthest))}. It must fall on "
                "average in all but finitely many states."
            )
        state = beyond.name(failing & (distance == furthest))
        raise _TooSmall(f"the drift is not negative in {state}, beyond it", beyond, failing)
    if keeps_growing(needed, distance):
        raise InputError(
            "The Lyapunov function fails: its drift tends to 0 far out, and must stay below a "
            "negative constant. Use a function that grows faster."
        )
    values = beyond.lyapunov[0]
    if not keeps_growing(np.where(np.isnan(needed), np.nan, values), distance, smallest=True):
        raise InputError(
            "The Lyapunov function fails: it must grow without bound in every direction, or the "
            "chain might explode."
        )
    return _condition(1.0, 1, needed, kept)


def _covering(reward: Any, kept: DriftSet, beyond: DriftSet) -> _Condition | None:
    """A condition for a reward, from the lowest power of the function that meets one."""
    for power in range(1, _HIGHEST_POWER + 1):
        needed = beyond.scale_needed(reward, power)
        if not (np.isinf(needed).any() or keeps_growing(needed, beyond.distance)):
            return _condition(reward, power, needed, kept)
    return None


def _condition(reward: Any, power: int, needed: Floats, kept: DriftSet) -> _Condition:
    scale = _SPARE_SCALE * float(np.nanmax(needed, initial=0.0))
    return _Condition(scale, power, ~(kept.scale_needed(reward, power) <= scale))


@dataclass(frozen=True)
class _Cycle:
    """The chain from z until it returns to z or leaves the set."""

    kept: DriftSet
    z: int
    leaving: list[Floats]  # the rate at which each rule leaves the set
    into_z: Floats
    earning: Floats  # 1 + h
    times: Floats  # y
    solve_column: Callable[[Floats, float], tuple[Floats, float]]  # b, tol → M⁻¹b, its error
    unresolved: float  # the flow that an iterative solve may have missed

    @staticmethod
    def solve(kept: DriftSet, z: int, condition: _Condition, request: Request) -> "_Cycle":
        size, find = kept.count, kept.points.find
        require_memory(100.0 * size * len(kept.transitions), f"A bound on {size:,} states")
        rates = np.array([move.rate for move in kept.transitions])
        targets = np.array([find(move.target) for move in kept.transitions])
        sources = np.broadcast_to(np.arange(size), rates.shape)
        leaving = list(np.where(targets < 0, rates, 0.0))
        inside = (rates > 0) & (targets >= 0)

        space = StateSpace((size,), kept.variables)
        backward = assemble(space, targets[inside], sources[inside], rates[inside], False)
        returning = reachable(backward, np.array([z]))
        if (stranded := condition.fails & ~returning).any():
            likeliest = kept.name(np.arange(size) == z)
            reason = (
                f"the drift fails in {kept.name(stranded)}, and no path within the "
                f"truncation leads from there to {likeliest}"
            )
            raise _TooSmall(reason, kept, np.ones(size, bool))

        # Moves into z end the cycle, so they count as a leak, and z itself only starts it.
        inner = inside & (targets != z)
        chain = assemble(space, sources[inner], targets[inner], rates[inner], False)
        into_z = np.where(targets == z, rates, 0.0).sum(0)
        killing = sum(leaving, into_z)
        killing[z] += not rates[:, z].any()  # an absorbing z has no cycle, so any rate will do
        options = Options(
            tol=_RESIDUAL, backend=request.options.backend, device=request.options.device
        )
        M = analyse(chain, options).factorize(chain, killing)
        times, _, entrywise = M.solve_left(1.0 * (np.arange(size) == z))

        def solve_column(b: Floats, tol: float) -> tuple[Floats, float]:
            x, _, exact = M.solve_right(b, tol=tol)
            return np.asarray(x), 0.0 if exact else tol

        return _Cycle(
            kept=kept,
            z=z,
            leaving=leaving,
            into_z=into_z,
            earning=1 + _escaping(kept, leaving, condition),
            times=np.asarray(times),
            solve_column=solve_column,
            unresolved=0.0 if entrywise else _RESIDUAL,
        )

    @cached_property
    def returns(self) -> Floats:
        """u, the probability of reaching z before leaving the set."""
        found, error = self.solve_column(self.into_z, _COLUMN_ERROR)
        return np.maximum(found - error, 0.0)

    @cached_property
    def earned(self) -> Floats:
        """w, the mean time until then, plus the Lyapunov function where the set is left."""
        stay = self.times[self.z]  # the unit of time, in which the error is absolute or relative
        found, error = self.solve_column(self.earning / stay, _COLUMN_ERROR)
        return stay * (found + error * np.maximum(found, 1.0))

    def remainder(self, reward: Any, condition: _Condition) -> float:
        """A bound on the reward that a cycle earns after it first leaves the set."""
        escaping = _escaping(self.kept, self.leaving, condition)
        # M⁻¹ is not negative, so a multiple of the one solution serves every reward.
        multiple = ((np.abs(self.kept.values(reward)) + escaping) / self.earning).max()
        fails = condition.fails & (np.arange(self.kept.count) != self.z)
        with np.errstate(all="ignore"):
            until_z = multiple * (self.earned / self.returns)[fails].max() if fails.any() else 0.0
            total = self.times @ (escaping + sum(self.leaving) * until_z)
        if self.unresolved:
            total += self.unresolved * (multiple * self.earned.max() + until_z)
        if not math.isfinite(total) and not callable(reward):
            raise SolveError(
                "The bound is beyond float64: from some states where the drift fails, the chain "
                "all but surely leaves the truncation. Raise the truncation."
            )
        return float(total)


def _escaping(kept: DriftSet, leaving: list[Floats], condition: _Condition) -> Floats:
    """h(x) = Σ Q(x, y) c·g(y)ᵖ, over the states y outside the set."""
    pairs = zip(leaving, kept.lyapunov[1], strict=True)
    with np.errstate(all="ignore"):
        terms = [np.where(rate > 0, rate * value**condition.power, 0.0) for rate, value in pairs]
    return condition.scale * np.sum(terms, axis=0)


def _reward(lattice: Lattice, measure: Measure) -> Any:
    """The function of the state whose mean is a measure."""
    subject, *more = measure.arguments
    if measure.name == "reward":
        return dict(lattice.rewards)[subject]
    if measure.name == "prob":
        label = dict(lattice.labels)[subject]
        return lambda **states: values_at(lattice, label, [*states.values()]) != 0
    if measure.name == "pmf":
        point = read_point(list(dict(lattice.variables)), subject)
        return lambda **states: math.prod(map(np.equal, states.values(), point))
    return lambda **states: (1.0 * states[subject]) ** (more[0] if more else 1)


def _enlarged(kept: DriftSet, extents: dict[str, int]) -> DriftSet:
    """The set with the other states of a box."""
    size = math.prod(extents.values())
    require_memory(
        400.0 * size, f"The drift fails far out, so a bound takes {size:,} more states. That"
    )
    box = DriftSet(kept.lattice, box_columns(extents.values()))
    more = [column[box.valid] for column in box.columns]
    return DriftSet(kept.lattice, Points(joined(kept.columns, more)).columns)
