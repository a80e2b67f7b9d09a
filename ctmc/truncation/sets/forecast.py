"""Choose the next set of states from the terms of the error on the last one.

Each exit from a set adds a term to the error: its flow, times the price of an exit at its target.
The next set holds the states whose term would be above a threshold if they lay on the edge. Beyond
the last set, the terms are extrapolated along rays from its centre.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.truncation.lyapunov.sample import Sample
from ctmc.truncation.sets.domain import Domain, thickened
from ctmc.truncation.sets.hull import Cloud
from ctmc.truncation.sets.stage import Stage

# The constants were fitted on the everyday chains of the benchmarks.
_PROBES = 0.75, 0.88  # the decay is read between the edge and these shares of the way to it
_LEAST_DROP = 0.02  # a smaller fall in the logarithm is no decay
_CURVATURE = 0.7  # how much of a tail's curvature is expected to last
_SPARE = 2.0  # a typical exit lies this far below the threshold, for each dimension of the edge
# A set with more than this many times the states is approached by way of a smaller one.
_MOST_GROWTH = 7.0
_MOST_STRETCH = 5.0  # a decay is not trusted further than this many times the length of its ray
# A path has at most this many jumps from a small set, and from a large one where a miss costs more.
_PATHS, _JUMPS = 200, (1500, 10_000)
_FEW = 1000  # states, which are solved in less time than a stage takes to set up


class Forecast(NamedTuple):
    """The sites to keep. The decay so far asks to `stretch` the set by this much along `axis`."""

    cloud: Cloud
    stretch: float
    axis: int
    is_final: bool = True
    """False for a set that is only on the way to the one that should meet the goal."""


@np.errstate(all="ignore")
def forecast(
    domain: Domain, stage: Stage, log_pi: Any, log_price: Callable[[Columns], Any], goal: float
) -> Forecast:
    """The sites of a set whose terms would add up to about `goal`, or of one on the way to it."""
    points, (sources, rates, targets) = stage.points, stage.restriction.blocked
    dimensions, centre = len(domain.free), _centre(domain, stage)
    if dimensions > 1 and stage.is_piled_up:
        return _follow_paths(domain, stage)
    speeds = stage.restriction.chain.exit_rates() + np.bincount(sources, rates, len(points))
    terms = log_pi + np.log(speeds) + log_price(points.columns)
    sites, (mass, terms) = _by_site(domain, points, log_pi, terms)
    origins, ends = domain.sites(points.at(sources)), domain.sites(targets)
    exits = log_pi[sources] + np.log(rates) + log_price(targets)
    rays, slopes, powers = _decay(sites, mass, terms, centre, origins)
    most = _MOST_STRETCH if dimensions > 1 else 16

    threshold = math.log(goal / max(len(sources), 1))
    for _ in range(2):  # a larger set has more exits to share the goal
        excess = (exits - threshold).clip(0)
        needed = np.where(excess > 0, (1 + powers * excess / slopes) ** (1 / powers), 1.0)
        count = (np.minimum(needed, most) ** (dimensions - 1)).sum()
        threshold = math.log(goal / max(count / _SPARE ** min(dimensions - 1, 2), 1))
    kept = np.hstack([_outline(sites, terms > threshold), domain.sites(stage.mode)])
    if not (short := needed > 1).any():
        return Forecast(kept, 1.0, domain.free[0])
    extension = (np.minimum(needed, most) - 1) * rays
    if (flat := needed > most).any():
        moves = np.sign(ends - origins)[:, flat]
        along, falls = _along_moves(sites, terms, origins[:, flat], moves, excess[flat])
        extension[:, flat] = np.where(falls | (slopes[flat] == 0), along, extension[:, flat])
    edge, limits = ends[:, short], _limits(sites, terms, centre, threshold)
    extension = np.minimum(edge + extension[:, short], limits) - edge
    cloud, worst = np.hstack([kept, edge, edge + extension]), exits.argmax()

    size = len(points) + _FEW
    growth = domain.count(domain.hulls(cloud)) / size
    is_rough = np.logaddexp.reduce(exits) > -2  # its decay is then trusted less
    allowed = _MOST_GROWTH / 2 if is_rough else _MOST_GROWTH
    if not (is_final := dimensions == 1 or growth <= allowed):
        wanted, reached = np.array([np.clip(growth / 4, 2, allowed), growth]) * size / len(points)
        share = (wanted ** (1 / dimensions) - 1) / (reached ** (1 / dimensions) - 1)
        cloud = np.hstack([kept, edge, edge + share * extension])
    heading = ((ends - centre) * (ends > origins) + ends - origins)[:, worst]
    return Forecast(cloud, float(needed[worst]), domain.free[heading.argmax()], bool(is_final))


def _follow_paths(domain: Domain, stage: Stage) -> Forecast:
    """A law that is piled against the edge shows no tail, so simulate paths from its exits."""
    points, (sources, rates, targets) = stage.points, stage.restriction.blocked
    random, flows = np.random.default_rng(0), stage.pi[sources] * rates
    states = np.array(targets)[:, random.choice(len(flows), _PATHS, p=flows / flows.sum())]
    lows, tops = domain.sites(np.c_[points.lows]), domain.sites(np.c_[points.ends]) - 1
    visited = [states]
    crossing = min(6 * (tops - lows).max() + 60, _JUMPS[0])
    for _ in range(int(np.clip((len(points) - 20_000) / 10, crossing, _JUMPS[1]))):
        sample = Sample.at(domain, states)
        totals = sample.rates.cumsum(0)
        rules = (totals < random.random(totals.shape[1]) * totals[-1]).sum(0)
        visited.append(states := sample.targets[:, rules, np.arange(len(rules))])
    paths = domain.sites(np.hstack(visited[:: len(visited) // 100 + 1]))
    # A slow drift gets nowhere in so few jumps, so the way beyond the edge is magnified.
    beyond = paths - paths.clip(lows, tops)
    reach = (np.abs(beyond) / (tops - lows + 1)).max(1)
    paths += beyond * np.clip(0.7 / max(reach.max(), 1e-9) - 1, 0, 30)
    sites, (mass,) = _by_site(domain, points, stage.pi)
    kept = np.hstack([_outline(sites, mass > 1e-6 * mass.max()), domain.sites(stage.mode)])
    cloud = np.hstack([kept, thickened(paths, 2)])
    return Forecast(cloud, math.inf, domain.free[reach.argmax()], False)


def _centre(domain: Domain, stage: Stage) -> Cloud:
    """The mean of each axis, or 0 where that is its likeliest value."""
    marginals = (np.bincount(stage.points.columns[axis], stage.pi) for axis in domain.free)
    return np.rint([[m @ np.arange(len(m)) * (m.argmax() > 0)] for m in marginals])


def _along_moves(sites: Points, terms: Any, origins: Cloud, moves: Cloud, excess: Any) -> Any:
    """Where a ray shows little decay, extend in the direction of the move, by its own decay.

    Returns the extensions, and which of them found a decay. The others span the whole set again.
    """
    spans = np.subtract(sites.ends, sites.lows)[:, None]
    steps = moves * np.maximum(spans // 12, 2)
    outer, inner = (sites.find(list(x.astype(np.int64))) for x in (origins, origins - steps))
    drop = np.where(inner >= 0, terms[inner] - terms[outer], 0.0)
    most = 84 if len(spans) == 1 else 12
    count = np.where(drop > _LEAST_DROP, np.minimum(excess / drop, most), most)
    return steps * count, count < most


def _limits(sites: Points, terms: Any, centre: Cloud, threshold: float) -> Any:
    """How far each axis may need to reach, by its largest terms. Single rays are noisier."""
    limits = np.full((len(centre), 1), np.inf)
    for axis, (levels, end) in enumerate(zip(sites.columns, sites.ends, strict=True)):
        span = end - 1 - centre[axis, 0]
        step = int(span // 4)
        higher, lower = (terms[levels >= end - 1 - steps * step].max() for steps in (2, 1))
        if higher - lower > 1:
            reach = span + step * ((lower - threshold) / (higher - lower) - 1)
            limits[axis] = centre[axis, 0] + max(1.15 * reach, 1.3 * span) + 1
    return limits


def _decay(
    sites: Points, mass: Any, terms: Any, centre: Cloud, origins: Cloud
) -> tuple[Any, Any, Any]:
    """For each exit, a ray from about the centre, the fall of the terms along it, and a power.

    The ray passes through the probe, which is rounded to a site. The fall is that of the logarithm
    over the ray's length, at its rate near the edge, and 0 if there is none. The fall from the mode
    grows like the power of the distance: 1 in a geometric tail, and 2 in a normal one.
    """
    outer, rays, slopes, powers = sites.find(list(origins.astype(np.int64))), [], [], []
    for probe in _PROBES:
        inside = np.rint(centre + probe * (origins - centre))
        inner = sites.find(list(inside.astype(np.int64)))
        share = np.abs(origins - inside).sum(0) / np.abs(origins - centre).sum(0)
        drop = np.where(inner >= 0, terms[inner] - terms[outer], 0.0)
        rays.append((origins - inside) / share)
        slopes.append(np.where(drop > _LEAST_DROP, drop / share, 0.0))
        powers.append(
            np.log((mass.max() - mass[outer]) / (mass.max() - mass[inner])) / -np.log1p(-share)
        )
    steeper = slopes[1] > slopes[0]
    power = 1 + _CURVATURE * np.nan_to_num(powers[0] - 1).clip(0, 1)
    return np.where(steeper, *rays[::-1]), np.maximum(*slopes), power


def outline(domain: Domain, points: Points) -> Cloud:
    """Sites whose hull is that of some states."""
    sites = _by_site(domain, points)[0]
    return _outline(sites, np.ones(len(sites), bool))


def _by_site(domain: Domain, points: Points, *values: Any) -> tuple[Points, list[Any]]:
    """The sites of some states, with the largest of each of the values over the phases."""
    if not domain.phased:
        return points, list(values)
    sites = Points(columns := [points.columns[axis] for axis in domain.free])
    index, largest = sites.find(columns), np.full((len(values), len(sites)), -np.inf)
    for row, value in zip(largest, values, strict=True):
        np.maximum.at(row, index, value)
    return sites, list(largest)


def _outline(sites: Points, kept: Any) -> Cloud:
    """The kept sites that end a run along the fastest axis. The others add nothing to a hull."""
    joined = kept[1:] & kept[:-1] & (np.diff(sites.columns[sites.axes[-1]]) == 1)
    inner = np.append(joined, False) & np.append(False, joined)
    return np.array(sites.at(kept & ~inner), float)
