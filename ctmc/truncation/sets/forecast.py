"""Choose the next set of states from the terms of the error on the last one.

Each exit from a set adds a term to the error: its flow, times the price of an exit at its target.
The next set holds the states whose term would be above a threshold if they lay on the edge. Beyond
the last set, the terms are extrapolated along rays from the mode.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.hull import Cloud
from ctmc.truncation.sets.stage import Stage

# The constants were fitted on the everyday chains of the benchmarks.
_PROBES = 0.75, 0.88  # the decay is read between the edge and these shares of the way to it
_LEAST_DROP = 0.02  # a smaller fall in the logarithm is no decay
_CURVATURE = 0.7  # how much of a tail's curvature is expected to last
_SPARE = 2.0  # a typical exit lies this far below the threshold, for each dimension of the edge
# A set with more than this many times the states is approached by way of a smaller one.
_MOST_GROWTH = 7.0
_MOST_STRETCH = 5.0
_FEW = 1000  # states, which are solved in less time than a stage takes to set up


class Forecast(NamedTuple):
    """The sites to keep. The decay so far asks to `stretch` the set by this much along `axis`."""

    cloud: Cloud
    stretch: float
    axis: int


@np.errstate(all="ignore")
def forecast(
    domain: Domain, stage: Stage, log_pi: Any, log_price: Callable[[Columns], Any], goal: float
) -> Forecast:
    """The sites of a set whose terms would add up to about `goal`, or of one on the way to it."""
    points, (sources, rates, targets) = stage.points, stage.restriction.blocked
    speeds = stage.restriction.chain.exit_rates() + np.bincount(sources, rates, len(points))
    sites, (mass, terms) = _by_site(
        domain, points, log_pi, log_pi + np.log(speeds) + log_price(points.columns)
    )
    dimensions, centre = len(domain.free), domain.sites(points.at([log_pi.argmax()]))
    origins, ends = domain.sites(points.at(sources)), domain.sites(targets)
    exits = log_pi[sources] + np.log(rates) + log_price(targets)
    rays, slopes, powers = _decay(sites, mass, terms, centre, origins)
    most = _MOST_STRETCH if dimensions > 1 else 16

    threshold = math.log(goal / max(len(sources), 1))
    for _ in range(2):  # a larger set has more exits to share the goal
        needed = np.where(
            slopes > 0, (1 + powers * (exits - threshold) / slopes) ** (1 / powers), np.inf
        )
        needed = np.where(exits > threshold, needed, 1.0)
        count = (np.minimum(needed, most) ** (dimensions - 1)).sum()
        threshold = math.log(goal / max(count / _SPARE ** min(dimensions - 1, 2), 1))
    kept = np.hstack([_outline(sites, terms > threshold), centre])
    if not (needed > 1).any():
        return Forecast(kept, 1.0, domain.free[0])
    # Where the terms do not fall, the set is extended in the direction of the move.
    spans = np.subtract(sites.ends, sites.lows)[:, None]
    outward = (7 if dimensions == 1 else 1) * np.sign(ends - origins) * spans
    extension = np.where(slopes > 0, (np.minimum(needed, most) - 1) * rays, outward)[:, needed > 1]
    worst, edge = exits.argmax(), ends[:, needed > 1]
    cloud = np.hstack([kept, edge, edge + extension])
    growth = domain.count(domain.hulls(cloud)) / (len(points) + _FEW)
    if dimensions > 1 and growth > (_MOST_GROWTH if exits[worst] < -4 else _MOST_GROWTH / 2):
        wanted = np.clip(growth / 4, 2, _MOST_GROWTH if exits[worst] < -4 else _MOST_GROWTH / 2)
        ratio = 1 + _FEW / len(points)
        share = ((wanted * ratio) ** (1 / dimensions) - 1) / (
            (growth * ratio) ** (1 / dimensions) - 1
        )
        cloud = np.hstack([kept, edge, edge + share * extension])
    axis = domain.free[
        int(((ends - centre) * (ends > origins) + ends - origins)[:, worst].argmax())
    ]
    return Forecast(cloud, float(needed[worst]), axis)


def _decay(
    sites: Points, mass: Any, terms: Any, centre: Cloud, origins: Cloud
) -> tuple[Any, Any, Any]:
    """For each exit, a ray from about the mode, the fall of the terms along it, and a power.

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
