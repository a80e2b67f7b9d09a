"""Check a Lyapunov function's drift, and find the states where it fails.

For a reward r, Foster's condition asks for a scale c with c·Qg ≤ −|r| outside a finite set. The
check reads every level along each axis up to the horizon, samples at all distances beyond, and the
neighbourhoods of the minima of g. Its random states are drawn apart from those of the fit.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from ctmc.errors import InputError
from ctmc.lattices.state_set import StateSet
from ctmc.modelling.request import WarmStart
from ctmc.truncation.lyapunov.sample import (
    HORIZON,
    Function,
    Sample,
    Values,
    descend,
    lines,
    near,
    scattered,
)
from ctmc.truncation.lyapunov.search import Candidate, Search, bases
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.measures import Reward

_SAMPLES = 6000
_CACHED_MOVES = 2**23  # more than this are read again when they are needed
_MOST_REFITS = 6
# The powers of g that are tried for a reward. They cover Q⁴ when g is Q.
_POWERS = 1, 1.5, 2, 3, 4, 5
# The scale that is needed counts as unbounded if it grows this much over a factor 64 in distance.
# That tells log Q, which grows by 1.3 there, from a constant.
_GROWTH = 1.25
# A function whose drift fails on more states than this is compared with those of other families.
_FEW_STATES = 20_000


class Lyapunov:
    """A function g, lowered until its least value is 0, with the states at which it is checked."""

    def __init__(
        self, domain: Domain, function: Function, candidate: Candidate | None = None, seed: int = 0
    ) -> None:
        self.domain, self.candidate, self._function = domain, candidate, function
        self._seed, self._least = seed, 0.0
        self._lowest_site: Any = 0
        random = np.random.default_rng([2, seed])
        sample = Sample.at(domain, scattered(domain, _SAMPLES, random))
        if sample.states.size:
            values = np.nan_to_num(function(sample.states), nan=np.inf)
            starts = np.append(np.argsort(values)[:8], np.arange(16) % len(values))
            minima = np.unique(descend(domain, function, sample.states[:, starts]), axis=1)
            radii = 2 * candidate.radii if candidate else np.full(len(domain.free), 4 * domain.side)
            around = near(domain, minima, radii, _SAMPLES // 2, random)
            sample = sample.joined(Sample.at(domain, np.hstack([domain.projected(minima), around])))
            lowest = np.nanargmin(values := function(sample.states))
            self._least, self._lowest_site = values[lowest], sample.states[domain.free, lowest]
        self.scattered, self._cached = sample.values(self), list[Values]()

    def __call__(self, points: Any) -> Any:
        return np.maximum(self._function(np.asarray(points)) - self._least, 0)

    def checked(self) -> Iterator[Values]:
        """The function on all the states of the check, in chunks."""
        yield self.scattered
        if self._cached:
            yield from self._cached
            return
        chunks, moves = [], 0
        for points in lines(self.domain, np.random.default_rng([3, self._seed]), self._lowest_site):
            yield (values := Sample.at(self.domain, points).values(self))
            moves += values.rates.size
            chunks += [values] * (moves <= _CACHED_MOVES)
        self._cached = chunks if moves <= _CACHED_MOVES else []

    def power_for(self, reward: Reward | None) -> float | None:
        """The least power of g whose drift covers a reward, or time itself, far out."""
        values = self.scattered
        distance = _distance(self.domain, values.states)
        for power in _POWERS if reward else (1,):
            needed = needed_scale(values, reward, power)
            if not _fails_far_out(needed, distance) and not _keeps_growing(needed, distance):
                return power
        return None

    def fault(self) -> str:
        """Why this is no Lyapunov function, if it is not."""
        domain, values = self.domain, self.scattered
        distance, needed = _distance(domain, values.states), needed_scale(values, None, 1)
        if not domain.unbounded:
            return "" if len(distance) else "no state was found to check it on"
        heights = np.where(np.isnan(needed), np.nan, values.before)
        if not _keeps_growing(heights, distance, least=True):
            return "it must grow without bound in every direction, or the chain might explode"
        if _fails_far_out(needed, distance):
            failing = np.flatnonzero(np.isinf(needed))
            ends = failing[np.argsort(distance[failing], kind="stable")[[0, -1]]]
            nearest, furthest = map(domain.describe, values.states[:, ends].T)
            return (
                f"its drift is not negative in state {nearest}, nor as far out as {furthest}. It "
                "must fall on average in all but finitely many states"
            )
        if distance[~np.isnan(needed)].max(initial=0) < (HORIZON if self.candidate else 64):
            return "it is not finite far enough out to be checked"
        if _keeps_growing(needed, distance):
            return (
                "its drift tends to 0 far out, and must stay below a negative constant. Use a "
                "function that grows faster"
            )
        return ""

    def failures(self, powers: Sequence[float]) -> Any:
        """The states of the check at which the drift of one of these powers is not negative."""
        found = [
            values.states[:, values.drift(power) >= 0]
            for values in self.checked()
            for power in set(powers)
        ]
        return np.hstack(found)

    def misses(self) -> Any:
        """The worst and some other checked states at which a fitted function misses its aim."""
        assert self.candidate is not None
        found = []
        for values in self.checked():
            excess = self.candidate.excess(self.domain, values)
            # Where g was raised to 0, its drift is not the one that was fitted.
            if len(failing := np.flatnonzero((excess > 1) & (values.before > 0))):
                some = failing[:: len(failing) // 200 + 1]
                found.append(values.states[:, np.append(some, [excess.argmax(), failing[-1]])])
        return np.hstack([np.zeros((len(self.domain.names), 0), np.int64), *found])


def lyapunov_for(domain: Domain, warm: WarmStart | None, *, strict: bool) -> Lyapunov | None:
    """The user's function if it passes the check, or else one that is found.

    If `strict`, a user's function that fails is an error.
    """
    if domain.lattice.lyapunov is not None:
        with nullcontext() if strict else suppress(InputError):
            if fault := (given := _given_function(domain)).fault():
                raise InputError(f"The Lyapunov function fails: {fault}.")
            return given
    found = _find_function(domain, warm.function if warm else None)
    if warm is not None and found is not None:
        warm.function = found.candidate
    return found


def _given_function(domain: Domain) -> Lyapunov:
    def function(points: Any) -> Any:
        values = StateSet(domain.lattice, list(points)).values(domain.lattice.lyapunov)
        if (wrong := values < 0).any():  # NaN far out is an overflow, such as ∞ − ∞
            raise InputError(
                f"The Lyapunov function is {values[wrong][0]:g} in state "
                f"{domain.describe(points[:, wrong.argmax()])}, but must be at least 0."
            )
        return values

    return Lyapunov(domain, function)


def _find_function(domain: Domain, guess: Candidate | None = None) -> Lyapunov | None:
    """A quadratic that passes the check, if there is one. `guess` served a similar lattice."""
    if any(domain.ends[axis] <= HORIZON for axis in domain.unbounded):
        return None
    if guess is not None:
        carried = Lyapunov(domain, guess.function, guess)
        if not carried.fault() and not carried.misses().size:
            return carried
    found = []
    for basis in bases(domain):
        if (lyapunov := _fitted(Search(domain, basis))) is not None:
            found.append(lyapunov)
            if _volume(lyapunov) <= _FEW_STATES * max(1, domain.phases / 8):
                break
    return min(found, key=_volume, default=None)


@np.errstate(all="ignore")
def needed_scale(values: Values, reward: Reward | None, power: float) -> Any:
    """The least c with c·Q(gᵖ) ≤ −|r| at each state: ∞ if there is none, and NaN on overflow."""
    drift = values.drift(power)
    sizes = np.abs(reward(list(values.states))) if reward and len(drift) else 1.0
    return np.where(drift >= 0, np.inf, sizes / -drift)


def _fitted(search: Search) -> Lyapunov | None:
    for refit in range(_MOST_REFITS):
        if (candidate := search.solve()) is None:
            return None
        lyapunov = Lyapunov(search.domain, candidate.function, candidate, seed=refit)
        if not (misses := lyapunov.misses()).size:
            return None if lyapunov.fault() else lyapunov
        search.add(misses)
    return None


def _volume(lyapunov: Lyapunov) -> float:
    assert lyapunov.candidate is not None
    return float(lyapunov.domain.phases * np.prod(1 + lyapunov.candidate.radii))


def _distance(domain: Domain, states: Any) -> Any:
    return states[domain.unbounded].max(0, initial=0)


def _fails_far_out(needed: Any, distance: Any) -> bool:
    """Whether the drift fails about as far out as it can be evaluated."""
    furthest = distance[~np.isnan(needed)].max(initial=0)
    return bool(distance[np.isinf(needed)].max(initial=0) > furthest / 16)


def _keeps_growing(values: Any, distance: Any, least: bool = False) -> bool:
    """Whether the largest, or the least, of the values is still rising at the furthest states."""
    known = ~np.isnan(values)
    top = distance[known].max(initial=0)
    nearer, far = (values[known & (distance > d / 8) & (distance <= d)] for d in (top / 64, top))
    if least:
        return not (nearer.size and far.size) or bool(far.min() > nearer.min())
    return bool(nearer.size and far.size and far.max() > _GROWTH * nearer.max())
