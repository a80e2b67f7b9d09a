"""The families of chains in one, two and three unbounded variables, each with its law.

A family returns None if the chain that it drew needs too large a box, and is then asked again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated import laws, phased, stations
from benchmarks.generated.draws import Draws
from benchmarks.generated.laws import Array, Rate
from benchmarks.generated.stations import Station


class Move(NamedTuple):
    """A step by `changes`, at a rate that takes the variables that it `reads`, in that order."""

    rate: Rate
    reads: tuple[str, ...]
    changes: dict[str, int]


class Factor(NamedTuple):
    """The law of some variables, which are independent of all others."""

    names: tuple[str, ...]
    logs: Array


@dataclass(frozen=True)
class Model:
    """A chain, and its law as a product of factors. An unstable one has none."""

    variables: dict[str, int | None]
    moves: list[Move]
    factors: list[Factor]
    parameters: dict[str, Any]
    initial: dict[str, int] | None = None
    total: int | None = None  # A + B, where that is conserved; the factor is then the law of A
    discrete: bool = False


Family = Callable[[Draws, bool], Model | None]


def _depth(draw: Draws) -> float:
    """How far the law must fall at the edge of a box, for a relative error of 1e-10 or less."""
    return 30 + draw.rarity


def _alone(draw: Draws, station: Station, name: str, stable: bool) -> Model:
    station = station if stable else stations.overloaded(draw, station)
    moves = [Move(station.arrive, (name,), {name: 1}), Move(station.serve, (name,), {name: -1})]
    factors = [Factor((name,), station.logs)] if stable else []
    return Model({name: None}, moves, factors, {name: station.parameters})


def _with_phases(queue: phased.Queue, stable: bool) -> Model:
    names = ("Q", "phase") if queue.phases > 1 else ("Q",)
    moves = [
        Move(
            rate if queue.phases > 1 else partial(rate, p=0),
            names,
            {name: step for name, step in zip(("Q", "phase"), steps, strict=True) if step},
        )
        for rate, *steps in queue.transitions
    ]
    factors = []
    if stable:
        factors = [Factor(names, queue.logs() if queue.phases > 1 else queue.logs()[:, 0])]
    variables = dict(zip(names, (None, queue.phases), strict=False))
    return Model(variables, moves, factors, {"phases": queue.phases, "Q": queue.parameters})


def _side_by_side(first: Model, second: Model) -> Model:
    return Model(
        first.variables | second.variables,
        first.moves + second.moves,
        first.factors + second.factors if first.factors and second.factors else [],
        first.parameters | second.parameters,
    )


def birth_death(kind: Callable[[Draws], Station], draw: Draws, stable: bool) -> Model:
    return _alone(draw, kind(draw), "Q", stable)


def one_queue(kind: Callable[..., phased.Queue], draw: Draws, stable: bool) -> Model | None:
    queue = kind(draw, stable)
    return _with_phases(queue, stable) if queue.states(_depth(draw)) <= draw.states else None


def parity(draw: Draws, stable: bool) -> Model:
    """Customers come and go in twos or threes, so that `initial` picks the closed class."""
    model, stride = _alone(draw, stations.shaped(draw), "Q", stable), draw.pick(2, 3)
    offset = int(draw.random.integers(stride))

    def spread(move: Move) -> Move:
        return Move(lambda n: move.rate(n // stride), ("Q",), {"Q": stride * move.changes["Q"]})

    factors = []
    for names, logs in model.factors:
        factors.append(Factor(names, np.full(stride * len(logs), -np.inf, logs.dtype)))
        factors[-1].logs[offset::stride] = logs
    parameters = model.parameters | {"stride": stride}
    return Model(model.variables, [*map(spread, model.moves)], factors, parameters, {"Q": offset})


def _stations(draw: Draws, count: int, coupled: bool) -> list[Station] | None:
    """Stations in random order, of which one at least has a feature.

    In a network, cutting one station shifts the weights of another's modes, unless the cut is
    rarer than the passage between them. So each valley deepens the box in the other variables.
    """
    kinds = [stations.shaped if draw.chance(0.25) else stations.plain for _ in range(count - 1)]
    drawn = [kind(draw) for kind in (stations.shaped, *kinds)]
    barriers = np.array([coupled * station.barrier(_depth(draw)) for station in drawn])
    depths = _depth(draw) + barriers.sum() - barriers
    if np.prod([*map(Station.extent, drawn, depths)], dtype=float) > draw.states:
        return None
    return [drawn[i] for i in draw.random.permutation(count)]


def _routes(draw: Draws, count: int, feedback: bool) -> tuple[Array, Array, Array]:
    """The rates of arrival from outside, and the probabilities of going on and of leaving."""
    outside, routes, exits = np.eye(count)[0], np.eye(count, k=1), np.eye(count)[-1]
    if feedback:
        outside, exits = (
            row + draw.random.random(count) * draw.chance(0.5) for row in (outside, exits)
        )
        routes += draw.random.random((count, count)) * (draw.random.random((count, count)) < 0.4)
        routes[-1, 0] += draw.log_uniform(0.1, 8)
        np.fill_diagonal(routes, 0)
    totals = routes.sum(axis=1) + exits
    return outside, routes / totals[:, None], exits / totals


def network(count: int, feedback: bool, draw: Draws, stable: bool) -> Model | None:
    """A Jackson network, whose service rates depend on the lengths of their own queues."""
    if (drawn := _stations(draw, count, coupled=True)) is None:
        return None
    if not stable:
        which = draw.random.integers(count)
        drawn[which] = stations.overloaded(draw, drawn[which])
    names, (outside, routes, exits) = "ABC"[:count], _routes(draw, count, feedback)
    flows = np.linalg.solve(np.eye(count) - routes.T, outside)

    def service(i: int, share: float, **joins: int) -> Move:
        flow = flows[i] * share
        return Move(lambda n: flow / drawn[i].ratio(n), (names[i],), {names[i]: -1} | joins)

    moves = [Move(partial(float, outside[i]), (), {names[i]: 1}) for i in np.flatnonzero(outside)]
    moves += [service(i, exits[i]) for i in np.flatnonzero(exits).tolist()]
    moves += [service(i, routes[i, j], **{names[j]: 1}) for i, j in np.argwhere(routes)]
    named = dict(zip(names, drawn, strict=True))
    factors = [Factor((name,), station.logs) for name, station in named.items() if stable]
    parameters = {name: station.parameters for name, station in named.items()}
    routing = {"outside": outside, "routes": routes.tolist()}
    return Model(dict.fromkeys(names), moves, factors, parameters | routing)


def pair(draw: Draws, stable: bool) -> Model | None:
    """Two independent queues, one of which may run much faster."""
    if (drawn := _stations(draw, 2, coupled=False)) is None:
        return None
    first, pace = drawn[0], draw.log_uniform(1e-3, 1e3)
    second = _alone(draw, drawn[1], "B", True)
    moves = [move._replace(rate=lambda n, f=move.rate: pace * f(n)) for move in second.moves]
    second = replace(second, moves=moves, parameters=second.parameters | {"pace of B": pace})
    return _side_by_side(_alone(draw, first, "A", stable), second)


def slotted_pair(draw: Draws, stable: bool) -> Model | None:
    """Two independent queues in discrete time. Both move in each slot, so steps are diagonal."""
    if (drawn := _stations(draw, 2, coupled=False)) is None:
        return None
    if not stable:
        drawn[0] = stations.overloaded(draw, drawn[0])

    def chance(station: Station, step: int, n: Array) -> Array:
        """The Metropolis chain of the station's law."""
        up = 0.45 * np.minimum(station.ratio(n + 1), 1)
        down = 0.45 * np.minimum(1 / station.ratio(n), 1) * (n > 0)
        return (1 - up - down, up, down)[step]

    def both(i: int, j: int) -> Move:
        changes = {name: step for name, step in (("A", i), ("B", j)) if step}
        return Move(
            lambda a, b: chance(drawn[0], i, a) * chance(drawn[1], j, b), ("A", "B"), changes
        )

    moves = [both(i, j) for i, j in product((-1, 0, 1), repeat=2) if i or j]
    named = dict(zip("AB", drawn, strict=True))
    factors = [Factor((name,), station.logs) for name, station in named.items() if stable]
    parameters = {name: station.parameters for name, station in named.items()}
    return Model(dict.fromkeys("AB"), moves, factors, parameters, discrete=True)


def phases_and_queue(draw: Draws, stable: bool) -> Model | None:
    """A queue with phases or batches, beside an independent queue."""
    at_fault = None if stable else draw.pick("Q", "Q", "B")
    queue, station = draw.pick(*_PHASED)(draw, at_fault != "Q"), stations.plain(draw)
    if queue.states(_depth(draw)) * station.extent(_depth(draw)) > draw.states:
        return None
    return _side_by_side(_with_phases(queue, stable), _alone(draw, station, "B", at_fault != "B"))


def shared_threshold(draw: Draws, stable: bool) -> Model | None:
    """Rates that depend on A + B, so that thresholds and modes lie across the axes.

    It is a tandem whose arrivals depend on the number present, or processor sharing of two classes.
    """
    kind = draw.pick(stations.slow_stretch, stations.modes, stations.one_threshold)
    station, sharing, share = kind(draw), draw.chance(0.5), draw.uniform(0.1, 0.9)
    if station.extent(_depth(draw)) ** 2 > draw.states:
        return None
    size = station.extent(_depth(draw) + 15)
    station = station if stable else stations.overloaded(draw, station)

    def speed(own: Array, other: Array) -> Array:
        return own / np.maximum(own + other, 1) / station.ratio(own + other)

    if sharing:
        moves = [
            Move(lambda: share, (), {"A": 1}),
            Move(lambda: 1 - share, (), {"B": 1}),
            Move(speed, ("A", "B"), {"A": -1}),
            Move(speed, ("B", "A"), {"B": -1}),
        ]
    else:
        moves = [
            Move(lambda a, b: station.ratio(a + b + 1), ("A", "B"), {"A": 1}),
            Move(lambda: 1.0, (), {"A": -1, "B": 1}),
            Move(lambda: 1 / share, (), {"B": -1}),
        ]
    factors = []
    if stable:
        n, (a, b) = np.arange(2 * size), np.ogrid[:size, :size]
        totals = laws.birth_death(station.arrive, station.serve, 2 * size)
        of_a, of_b = np.zeros(2 * size), n * np.log(np.longdouble(share))
        if sharing:  # the binomial law of A, given A + B
            factorials = np.cumsum(np.log(np.maximum(n, 1).astype(np.longdouble)))
            of_a, of_b = of_b - factorials, n * np.log(np.longdouble(1 - share)) - factorials
            totals += factorials
        factors = [Factor(("A", "B"), laws.normalised(totals[a + b] + of_a[a] + of_b[b]))]
    parameters = {"A + B": station.parameters, "sharing": sharing, "share": share}
    return Model(dict.fromkeys("AB"), moves, factors, parameters)


def closed_loop(draw: Draws, stable: bool) -> Model | None:
    """Two stations that pass a fixed number of customers around. It is never unstable."""
    first, second, total = stations.shaped(draw), stations.shaped(draw), draw.threshold(900)
    moves = [
        Move(lambda n: 1 / first.ratio(n), ("A",), {"A": -1, "B": 1}),
        Move(lambda n: 1 / second.ratio(n), ("B",), {"A": 1, "B": -1}),
    ]
    logs = laws.birth_death(lambda n: moves[1].rate(total - n), moves[0].rate, total + 1)
    parameters = {"A": first.parameters, "B": second.parameters}
    initial = draw.pick({"A": total, "B": 0}, {"A": 0, "B": total})
    return Model(dict.fromkeys("AB"), moves, [Factor(("A",), logs)], parameters, initial, total)


_PHASED = {
    phased.modulated: 8.0,
    phased.overload_mode: 8.0,
    phased.batches: 6.0,
    phased.far_phase: 5.0,
    phased.staffing: 4.0,
    phased.erlang: 3.0,
    phased.shifts: 2.0,
}
_BIRTH_DEATH = {
    stations.slow_stretch: 6.0,
    stations.modes: 4.0,
    stations.periodic: 4.0,
    stations.many_servers: 4.0,
    stations.bottleneck: 3.0,
    stations.one_threshold: 2.5,
    stations.bistable: 2.0,
    stations.population: 1.5,
    stations.power_tail: 0.5,
}
# By name: the number of unbounded variables, the share of all cases in percent, and the family.
FAMILIES: dict[str, tuple[int, float, Family]] = {
    **{f.__name__: (1, share, partial(birth_death, f)) for f, share in _BIRTH_DEATH.items()},
    **{f.__name__: (1, share, partial(one_queue, f)) for f, share in _PHASED.items()},
    "parity": (1, 1.5, parity),
    "tandem": (2, 8.0, partial(network, 2, False)),
    "feedback": (2, 8.0, partial(network, 2, True)),
    "shared_threshold": (2, 4.0, shared_threshold),
    "phases_and_queue": (2, 4.0, phases_and_queue),
    "pair": (2, 3.0, pair),
    "slotted_pair": (2, 2.0, slotted_pair),
    "closed_loop": (2, 1.0, closed_loop),
    "tandem_of_three": (3, 2.5, partial(network, 3, False)),
    "feedback_of_three": (3, 2.5, partial(network, 3, True)),
}
