"""How a lattice's rules change along an axis: their period, and the last level that breaks it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ctmc.truncation.lyapunov.sample import HORIZON, Sample, in_chunks
from ctmc.truncation.sets.domain import Domain

_LONGEST_PERIOD = 128


class Repetition(NamedTuple):
    """From the level `first` on, the rules repeat with this `period`, as far as they were read."""

    period: int
    first: int


@lru_cache(maxsize=16)
def repetition(domain: Domain, axis: int, *, rates: bool = True) -> Repetition | None:
    """How the moves repeat along an axis, or None if they do not.

    Without `rates`, only which moves can happen counts, and so which states communicate.
    """
    levels = min(HORIZON + 1, domain.ends[axis])
    digest = _digest(domain, axis, levels, rates)
    for period in range(1, min(_LONGEST_PERIOD, levels // 4) + 1):
        breaks = np.abs(digest[period:] - digest[:-period]) > 1e-11 * np.abs(digest[period:])
        if not breaks[-levels // 8 :].any():
            return Repetition(period, int(np.flatnonzero(breaks).max(initial=0)) + 1)
    return None


def _digest(domain: Domain, axis: int, levels: int, rates: bool) -> Any:
    """One number for each level, which differs between levels whose moves differ."""
    digest, random = np.zeros(levels), np.random.default_rng(0)
    rules = random.uniform(1, 2, (len(domain.lattice.rules), 1))
    variables = np.zeros(len(domain.names))
    variables[domain.phased] = random.random(len(domain.phased))
    for base in (0, 1, domain.side) if len(domain.free) > 1 else (0,):
        sites = np.full((len(domain.free), levels), base)
        sites[domain.free.index(axis)] = np.arange(levels)
        for points in in_chunks(domain, sites):
            sample = Sample.at(domain, points)
            moves = np.log(sample.rates + 1e-300) + 691 if rates else sample.rates > 0
            before, after = variables @ sample.states, np.tensordot(variables, sample.targets, 1)
            hashes = (rules * moves * (2 + np.sin(before + after**2))).sum(0)
            digest += np.bincount(sample.states[axis], hashes, levels)[:levels]
    return digest


def connecting_sites(domain: Domain, state: Any) -> Any:
    """A state, moved along each axis to just beyond the last level at which new moves open."""
    moved = np.repeat(state, len(domain.free), 1)
    for number, axis in enumerate(domain.free):
        repeats = repetition(domain, axis, rates=False) or Repetition(0, HORIZON)
        level = max(moved[axis, number], repeats.first + 2 * repeats.period)
        moved[axis, number] = min(level, domain.ends[axis] - 1)
    return moved
