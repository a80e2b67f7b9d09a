"""Birth-death queues, which stand alone or serve as the stations of a network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.generated import laws
from benchmarks.generated.draws import FARTHEST, Draws, piecewise
from benchmarks.generated.laws import Array, Rate


@dataclass(frozen=True)
class Station:
    """Rates of arrival and service by level, which keep to one pattern past the level `last`."""

    arrive: Rate
    serve: Rate
    last: int
    load: float | None  # the geometric mean of arrive / serve past `last`, if that is settled
    parameters: dict[str, Any]

    def ratio(self, level: Array) -> Array:
        """π(level) / π(level − 1)."""
        return self.arrive(np.maximum(level - 1, 0)) / self.serve(np.maximum(level, 1))

    @cached_property
    def logs(self) -> Array:
        tail = 200 + int(75 / -np.log(self.load or 0.5))
        return laws.uncut(
            lambda size: laws.birth_death(self.arrive, self.serve, size), self.last, tail
        )

    def extent(self, depth: float) -> int:
        """The level from which the probabilities stay below e^-depth."""
        logs = self.logs
        if logs[-1] < -depth:
            return int(np.flatnonzero(logs >= -depth)[-1]) + 1
        slope = -np.log(self.load) if self.load else logs[-2] - logs[-1]
        return len(logs) + int((depth + logs[-1]) / slope)

    def barrier(self, depth: float) -> float:
        """The depth of the deepest valley before `extent(depth)`."""
        logs = self.logs[: self.extent(depth)]
        rims = np.minimum(np.maximum.accumulate(logs), np.maximum.accumulate(logs[::-1])[::-1])
        return float((rims - logs).max())


def overloaded(draw: Draws, station: Station) -> Station:
    """The unstable twin: the same queue up to a threshold, with a load above 1 beyond."""
    start = draw.pick(0, min(station.last, FARTHEST), *[draw.threshold(FARTHEST)] * 3)
    load = draw.overload()

    def serve(n: Array) -> Array:
        if station.load is None:
            return np.where(n > start, station.arrive(n - 1) / load, station.serve(n))
        return station.serve(n) * np.where(n > start, station.load / load, 1.0)

    changed = station.parameters | {"overloaded above": start, "to the load": load}
    return replace(station, serve=serve, load=load, parameters=changed)


def _steady(n: Array) -> Array:
    return np.ones(np.shape(n))


def _by_loads(draw: Draws, load: Rate, last: int, final: float, **parameters: Any) -> Station:
    """A queue with these loads by level, from a change in its service or else in its arrivals."""
    if draw.chance(0.7):
        return Station(_steady, lambda n: 1 / load(n), last, final, parameters)
    return Station(lambda n: load(n + 1), _steady, last, final, parameters | {"by": "arrivals"})


def _by_slopes(draw: Draws, edges: list[int], slopes: list[float]) -> Station:
    loads = np.exp(slopes).tolist()
    return _by_loads(
        draw, lambda n: piecewise(edges, loads, n), edges[-1], loads[-1], edges=edges, loads=loads
    )


def plain(draw: Draws) -> Station:
    """M/M/c with a few servers."""
    load, servers = float(np.exp(-draw.slope())), draw.pick(1, 1, 2, 3)
    parameters = {"load": load, "servers": servers}
    return Station(
        _steady, lambda n: np.minimum(n, servers) / (servers * load), servers, load, parameters
    )


def slow_stretch(draw: Draws) -> Station:
    """A server that is overloaded between two thresholds."""
    start, end, fall, rise, final = draw.stretch()
    return _by_slopes(draw, [start, end], [-fall, rise, -final])


def one_threshold(draw: Draws) -> Station:
    """A stable load past a threshold. Before it the load is light, critical or too heavy."""
    start = draw.threshold()
    heavy = min(draw.slope(), draw.depth / start)
    before = draw.pick(heavy, 0.0, -min(heavy, draw.uniform(10, 35) / start), None)
    if before is None:
        start, before = draw.threshold(FARTHEST), -draw.slope()
    return _by_slopes(draw, [start], [before, -draw.slope()])


def modes(draw: Draws) -> Station:
    """Two to five modes of about equal height."""
    count = draw.count(1, 4)
    span = max(draw.threshold(), 4 * count)
    edges = np.sort(draw.random.choice(np.arange(1, span + 1), 2 * count, replace=False))
    lengths, heights = np.diff(edges, prepend=0), [0.0]
    for down, up in lengths.reshape(-1, 2):
        valley = min(draw.depth, min(down, up) * draw.log_uniform(0.1, 2.5))
        heights += [-valley, draw.uniform(-1, 1)]
    return _by_slopes(draw, edges.tolist(), [*(np.diff(heights) / lengths), -draw.slope()])


def bottleneck(draw: Draws) -> Station:
    """A server that all but stops at a few levels, which a sample of levels will miss."""
    start, final = draw.threshold(), draw.slope()
    depth = min(final * start, draw.depth, draw.uniform(20, 90))
    climb = max(1.0, depth + draw.height())
    width = int(climb / draw.uniform(8, 25)) + 1
    return _by_slopes(draw, [start, start + width], [-depth / start, climb / width, -final])


def periodic(draw: Draws) -> Station:
    """Loads that repeat, from the origin or past a threshold, and are stable only on average."""
    period, slope = draw.count(2, min(draw.reach, draw.pick(16, 16, 300))), draw.slope()
    shape, swing = draw.pick("noise", "spike", "blocks"), draw.uniform(0.5, min(draw.depth, 14))
    if shape == "noise":
        swings = draw.random.normal(0, swing / 4 / np.sqrt(period), period)
    elif shape == "spike":
        swings = np.zeros(period)
        swings[draw.random.choice(period, 2, replace=False)] = swing, -swing
    else:
        swings = np.where(np.arange(period) < period // 2, -1, 1) * (2 * swing / period + slope)
    loads, mean = np.exp(swings - swings.mean() - slope), float(np.exp(-slope))
    start = draw.pick(0, 0, draw.threshold())

    def load(n: Array) -> Array:
        return np.where(n > start, loads[n % period], mean)

    described = {"period": period, "shape": shape, "swing": swing, "above": start, "mean": mean}
    return _by_loads(draw, load, start + period, mean, **described)


def many_servers(draw: Draws) -> Station:
    """A call centre. Its callers may abandon, or its agents slow down when the queue is long."""
    servers, kind = draw.threshold(), draw.pick("patient", "abandoning", "unlimited", "tiring")
    load = float(np.exp(-draw.slope() / 2))
    patience, start, end, pace = 0.0, 0, 0, 1.0
    if kind == "abandoning":
        load, patience = draw.uniform(0.7, 1.3), draw.log_uniform(0.2, 3)
    elif kind == "unlimited":
        patience = 1.0
    elif kind == "tiring":
        start = servers + draw.threshold(min(draw.reach, int(draw.depth / -np.log(load))))
        peak = np.arange(int(load * servers) + 1, start + 1)
        depth = np.log(np.minimum(peak, servers) / (load * servers)).sum()
        climb = max(0.3, depth + draw.height())
        end = start + int(climb / draw.log_uniform(0.2, 1.5)) + 1
        pace = load * float(np.exp(-climb / (end - start)))

    def serve(n: Array) -> Array:
        busy = np.minimum(n, servers) * np.where((n > start) & (n <= end), pace, 1.0)
        return busy + patience * np.maximum(n - servers, 0)

    parameters = {"servers": servers, "load": load, "patience": patience, "slow": (start, end)}
    last = max(end, int(servers * (1 + max(load - 1, 0) / (patience or 1))))
    return Station(
        lambda n: load * servers * _steady(n),
        serve,
        last,
        None if patience else load,
        parameters | {"pace": pace},
    )


def bistable(draw: Draws) -> Station:
    """A gene that promotes itself: smooth rates, and two modes whose heights are tuned."""
    high = max(20, draw.threshold(min(draw.reach, int(6 * draw.depth))))
    low, hill, height = high * draw.uniform(0.02, 0.2), draw.pick(4, 6, 12), draw.height()
    n, (left, right) = np.arange(2 * high), (low, float(high))

    def arrive(n: Array) -> Array:
        return high - (high - low) / (1 + (n / half) ** hill)

    for _ in range(14):
        half = (left + right) / 2
        logs = np.cumsum(np.log(arrive(n) / (n + 1)))
        too_high = logs[int(half) :].max() - logs[: int(half) + 1].max() > height
        left, right = (half, right) if too_high else (left, half)
    parameters = {"low": low, "high": high, "half": half, "hill": hill}
    return Station(arrive, lambda n: 1.0 * n, high, None, parameters)


def population(draw: Draws) -> Station:
    """Births, deaths and immigrants, with a logistic limit or without."""
    immigrants = draw.log_uniform(0.01, 10)
    if draw.chance(0.5):
        births, room = float(np.exp(-draw.slope())), np.inf
    else:
        births, room = draw.uniform(1.1, 3), draw.threshold()
    return Station(
        lambda n: immigrants + births * n,
        lambda n: n * (1 + max(births - 1, 0) * n / room),
        int(room) if births > 1 else int(immigrants / (1 - births)),
        None,
        {"immigrants": immigrants, "births": births, "room": room},
    )


def power_tail(draw: Draws) -> Station:
    """A load that tends to 1, so that the tail falls as a power and the drift dies away."""
    power = draw.uniform(12, 30)
    return Station(_steady, lambda n: 1 + power / np.maximum(n, 1), 1, None, {"power": power})


def shaped(draw: Draws) -> Station:
    """Any of the stations with a feature."""
    kinds: list[Callable[[Draws], Station]] = [slow_stretch] * 4 + [modes, many_servers] * 2
    kind = draw.pick(*kinds, one_threshold, bottleneck, periodic, bistable, population)
    station = kind(draw)
    return replace(station, parameters={"kind": kind.__name__} | station.parameters)
