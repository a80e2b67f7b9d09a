"""States of the infinite lattice at which a drift is fitted or checked."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ctmc.chains.points import Columns
from ctmc.lattices.transitions import is_state, transitions
from ctmc.truncation.sets.domain import Domain

Function: TypeAlias = Callable[[Any], Any]
"""A function of the state, called on points given as [variable, point]."""

HORIZON = 10**4
"""Along each axis, every level up to this one is read, in every phase."""

_CHUNK = 2**15  # states are read this many at a time, which keeps the arrays in the cache
_LINES_OF_A_FINITE_AXIS = 8
# A drift this small beside the terms that it sums is the rounding of 0.
_ROUNDING = 1e-15


class Sample(NamedTuple):
    """Some `states` as [variable, state], and each rule's `rates` and `targets` from them.

    A move that cannot happen has the rate 0, and its source as its target.
    """

    states: Any
    rates: Any
    targets: Any

    @staticmethod
    @np.errstate(all="ignore")
    def at(domain: Domain, points: Any) -> "Sample":
        """Read the rules at those of the points that are states, with rates that are valid."""
        lattice, points = domain.lattice, np.asarray(points, np.int64)
        keep = (points < domain.ends[:, None]).all(0)
        points = points if keep.all() else points[:, keep]
        states = points if (keep := domain.contains(list(points))).all() else points[:, keep]
        rates = np.zeros((len(lattice.rules), states.shape[1]))
        targets = np.repeat(states[:, None], len(rates), 1)
        for rule, (rate, ends) in enumerate(
            transitions(lattice, list(states)) if states.size else ()
        ):
            happens = is_state(lattice, ends) & (rate != 0)
            np.copyto(rates[rule], rate, where=happens)
            for column, end in zip(targets[:, rule], ends, strict=True):
                np.copyto(column, end, where=happens)
        sample, valid = Sample(states, rates, targets), (rates >= 0).all(0)
        return sample if valid.all() else sample.where(valid)

    def where(self, which: Any) -> "Sample":
        return Sample(*(part[..., which] for part in self))

    def joined(self, other: "Sample") -> "Sample":
        return Sample(*(np.concatenate(pair, -1) for pair in zip(self, other, strict=True)))

    def values(self, function: Function) -> "Values":
        """A function at both ends of each move."""
        if not self.states.size:
            return Values(self.states, self.rates, np.zeros(0), self.rates)
        after = function(self.targets.reshape(len(self.states), -1)).reshape(self.rates.shape)
        return Values(self.states, self.rates, function(self.states), after)


class Values(NamedTuple):
    """A function g at some states, and `after` each of their moves."""

    states: Any
    rates: Any
    before: Any
    after: Any

    @np.errstate(all="ignore")
    def drift(self, power: float = 1) -> Any:
        """Q(gᵖ)(x) = Σ Q(x, y) (g(y)ᵖ − g(x)ᵖ), raised by its rounding error. NaN is overflow."""
        before, after = (
            (self.before, self.after) if power == 1 else (self.before**power, self.after**power)
        )
        change = after - before
        rounding = _ROUNDING * np.abs(before) * np.einsum("rs,rs->s", self.rates, change != 0)
        drift = np.einsum("rs,rs->s", self.rates, change) + rounding
        return np.where(np.isfinite(drift), drift, np.nan)


def scattered(domain: Domain, count: int, random: np.random.Generator) -> Any:
    """Points at all distances. Many lie on faces and diagonals, where a drift most often fails."""
    ends, shape = domain.ends[:, None], (len(domain.names), count)
    scale, own = (ends.max() ** random.random(size) ** 1.5 for size in (count, shape))
    choices = (
        random.integers(3, size=shape),
        random.random(shape) * scale,
        own,
        scale + random.integers(2, size=shape),
    )
    points = np.choose(
        random.choice([0, 0, 1, 2, 3, 3] if len(domain.free) > 1 else [1, 2, 2], shape), choices
    )
    for axis, size in enumerate(domain.sizes):
        if size:
            anywhere = random.random(count) < (1 if axis in domain.phased else 0.5)
            at_an_end = np.where(random.random(count) < 0.5, points[axis], -1 - points[axis] // 1)
            points[axis] = np.where(anywhere, random.integers(size, size=count), at_an_end % size)
    return domain.projected(np.minimum(points, ends - 1).astype(np.int64))


def near(domain: Domain, centres: Any, radii: Any, count: int, random: np.random.Generator) -> Any:
    """Points around some states, at all distances up to a radius on each free axis."""
    points = centres[:, random.integers(centres.shape[1], size=count)].astype(float)
    shape = len(domain.free), count
    scale = np.where(random.random(count) < 0.5, 1, (np.max(radii) + 1.0) ** -random.random(count))
    offsets = random.uniform(-1, 1, shape) * (np.reshape(radii, (-1, 1)) * scale + 1.5)
    points[domain.free] = domain.clipped(np.rint(points[domain.free] + offsets))
    for axis in domain.phased:
        other = random.integers(domain.ends[axis], size=count)
        points[axis] = np.where(random.random(count) < 0.5, points[axis], other)
    return domain.projected(points.astype(np.int64))


def lines(domain: Domain, random: np.random.Generator, through: Any = 0) -> Iterator[Any]:
    """Every level of each axis up to the horizon, in every phase, in chunks.

    One line has the other axes at 0, and one goes `through` a site in the bulk of the law, where
    the rules matter most. A third changes the other axes at each level.
    """
    for number, axis in enumerate(domain.free):
        levels = np.arange(min(HORIZON + 1, domain.ends[axis]))
        sites = np.zeros((len(domain.free), len(levels)), np.int64)
        if len(domain.free) > 1:
            repeats = _LINES_OF_A_FINITE_AXIS if domain.sizes[axis] else 1
            others = scattered(domain, 1021, random)[domain.free] + 1
            others = np.minimum(others, domain.ends[domain.free, None] - 1)
            sites = np.hstack(
                [sites, others.take(np.arange(repeats * len(levels)), 1, mode="wrap")]
            )
        if np.delete(site := np.broadcast_to(through, len(sites)), number).any():
            sites = np.hstack([sites, np.tile(site[:, None], len(levels))])
        sites[number] = np.resize(levels, sites.shape[1])
        yield from in_chunks(domain, sites)
    if domain.lattice.valid is not None and len(domain.free) > 1:  # it may leave only a band
        yield from in_chunks(domain, np.tile(np.arange(HORIZON + 1), (len(domain.free), 1)))


def in_chunks(domain: Domain, sites: Any) -> Iterator[Any]:
    """The points at some sites, in every phase."""
    step = max(1, _CHUNK // domain.phases)
    for first in range(0, sites.shape[1], step):
        columns: Columns = domain.in_every_phase(list(sites[:, first : first + step]))
        yield domain.projected(np.array(columns))


def descend(domain: Domain, function: Function, states: Any) -> Any:
    """From some states toward local minima of a function, by a pattern search on the free axes.

    A drift cannot be negative at a minimum, so one that lay between the samples could hide a mode.
    """
    steps = np.append(0, np.outer([1, -1], 3 ** np.arange(13)))
    moves = np.kron(np.eye(len(domain.names), dtype=np.int64)[:, domain.free], steps)
    for _ in range(4 * len(domain.free)):
        tried = (states[:, :, None] + moves[:, None]).clip(0, domain.ends[:, None, None] - 1)
        flat = tried.reshape(len(states), -1)
        values, valid = np.full(flat.shape[1], np.inf), is_state(domain.lattice, list(flat))
        values[valid] = function(flat[:, valid])
        best = np.nan_to_num(values, nan=np.inf).reshape(tried.shape[1:]).argmin(1)
        if not best.any():
            break
        states = tried[:, np.arange(len(best)), best]
    return states
