"""Queues with phases, hysteresis or batches, whose laws come from elimination.

Each function draws a stable queue or its unstable twin. The rates of the overloads are derived
from the slopes that the law should have, so that far modes get the intended weights.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from benchmarks.generated import laws
from benchmarks.generated.draws import NEVER, Draws, piecewise
from benchmarks.generated.laws import Array, Transition


@dataclass(frozen=True)
class Queue:
    """Transitions that keep to one pattern past the level `last`, where the tail has `slope`."""

    transitions: list[Transition]
    phases: int
    last: int
    slope: float
    parameters: dict[str, Any]

    def states(self, depth: float) -> int:
        """The size of a box that passes every threshold, and then falls by e^-depth."""
        return int(self.last + depth / self.slope) * self.phases

    def logs(self) -> Array:
        longest = max(abs(move.levels) for move in self.transitions)
        return laws.uncut(
            lambda size: laws.eliminated(self.transitions, self.phases, size),
            self.last,
            10 * longest + int(70 / self.slope),
        )


def _reach(draw: Draws, phases: int) -> int:
    return min(draw.reach, (100_000 if draw.chance(0.05) else 10_000) // phases)


def _arrivals(rate: float) -> Transition:
    return Transition(lambda n, p: rate + 0.0 * n, 1)


def modulated(draw: Draws, stable: bool) -> Queue:
    """Arrivals driven by a birth-death environment, with a far surge in some of its phases."""
    count = draw.phases()
    start, end, fall, rise, final = draw.stretch(_reach(draw, count))
    forth = draw.log_uniform(0.3, 1e3) * count
    back = forth * draw.log_uniform(1, 300) ** (1 / (count - 1))
    weights = (forth / back) ** np.arange(count)
    weights /= weights.sum()
    shape = draw.random.uniform(0.1, 1, count)
    first = draw.pick(count - 1, count // 2, int(draw.random.integers(count)))
    surging = np.arange(count) == first if draw.chance(0.5) else np.arange(count) >= first
    leaving = forth * (np.arange(count) < count - 1) + back * (np.arange(count) > 0)

    def tuned(base: Array, extra: Array, slope: float) -> Array:
        """The arrival rates base + x extra at which the law has this slope, with service at 1."""

        def perron_root(x: float) -> float:
            diagonal = (base + x * extra) * np.expm1(-slope) + np.expm1(slope) - leaving
            sides = np.full(count - 1, np.sqrt(forth * back))
            return float(linalg.eigvalsh_tridiagonal(diagonal, sides)[-1])

        most = 30 * np.exp(abs(slope)) / (weights @ extra)
        if perron_root(0) * perron_root(most) > 0:  # the other phases drain too fast
            return base + extra * max(1.2 - weights @ base, 0) / (weights @ extra)
        return base + optimize.brentq(perron_root, 0, most, rtol=1e-6) * extra

    final = max(final, count / 200)
    usual, calm = tuned(0 * shape, shape, -fall), tuned(0 * shape, shape, -final)
    surge = tuned(usual, 1.0 * surging, rise)
    if not stable:
        calm = usual + surging * (draw.overload() - weights @ usual) / (weights @ surging)
        end = start
    table = np.array([usual, surge, calm])
    transitions = [
        Transition(lambda n, p: table[np.searchsorted([start, end], n, "right"), p], 1),
        Transition(lambda n, p: 1.0 + 0 * n, -1),
        Transition(lambda n, p: forth + 0 * p, 0, 1),
        Transition(lambda n, p: back + 0 * p, 0, -1),
    ]
    parameters = {"surge": (start, end), "in phases": np.flatnonzero(surging).tolist()}
    parameters |= {"mean loads": (table @ weights).tolist(), "forth": forth, "back": back}
    return Queue(transitions, count, end, final, parameters)


def erlang(draw: Draws, stable: bool) -> Queue:
    """M/E_k/1, whose stages are slow between two thresholds."""
    count = draw.phases()
    start, end, fall, rise, final = draw.stretch(_reach(draw, count))
    slopes = np.array([-fall, rise, -max(final, count / 200)])
    loads = count * np.expm1(slopes / count) / -np.expm1(-slopes)
    if not stable:
        loads[1:] = draw.overload()

    def stage(n: Array) -> Array:
        return (n > 0) * count / piecewise([start, end], loads, n)

    transitions = [
        _arrivals(1.0),
        Transition(lambda n, p: stage(n), 0, 1),
        Transition(lambda n, p: stage(n) * (p == count - 1), -1, 1 - count),
    ]
    return Queue(transitions, count, end, -slopes[2], {"edges": (start, end), "loads": loads})


def overload_mode(draw: Draws, stable: bool) -> Queue:
    """Hysteresis: a slow mode starts at a high threshold, and ends only at a low one."""
    start, end, fall, rise, final = draw.stretch(draw.reach)
    low = int(start * draw.pick(0, draw.uniform(0, 0.2), draw.uniform(0.2, 0.9)))
    top = low + (end - start) + draw.pick(0, 0, start - low) if stable else NEVER
    loads = np.exp([-fall, rise if stable else np.log(draw.overload()), -final])
    switch = draw.log_uniform(0.01, 100)
    room = max(top, start + 1) if stable and draw.chance(0.25) else NEVER

    def serve(n: Array, p: Array) -> Array:
        return 1 / np.where(p == 0, loads[0], np.where(n <= top, loads[1], loads[2]))

    transitions = [
        Transition(lambda n, p: 1.0 * (n < room), 1),
        Transition(serve, -1),
        Transition(lambda n, p: switch * (n >= start), 0, 1),
        Transition(lambda n, p: switch * (n <= low), 0, -1),
    ]
    parameters = {"on at": start, "off at": low, "slow up to": top, "loads": loads}
    last = max(start + 1, top) if stable else start
    return Queue(transitions, 2, last, final, parameters | {"switch": switch, "room": room})


def staffing(draw: Draws, stable: bool) -> Queue:
    """Hysteresis: servers are called in one by one as the queue grows, and sent home later."""
    count = draw.pick(2, draw.phases())
    gap = max(1, draw.threshold(_reach(draw, count)) // (count - 1))
    lag, slope = draw.count(1, gap), max(draw.slope(), count / 200)
    idle = draw.pick(0.0, draw.uniform(0, 1), draw.uniform(0, 1))  # 0 gives the N-policy
    speeds = np.linspace(idle, 1, count) * np.exp(slope)
    if not stable:  # the last to come only gets in the way
        speeds[-1] = 1 / draw.overload()
    setup = draw.log_uniform(0.1, 100)
    transitions = [
        _arrivals(1.0),
        Transition(lambda n, p: speeds[p], -1),
        Transition(lambda n, p: setup * (n >= (p + 1) * gap), 0, 1),
        Transition(lambda n, p: setup * (n <= p * gap - lag), 0, -1),
    ]
    parameters = {"gap": gap, "lag": lag, "speeds": (speeds[0], speeds[-1]), "setup": setup}
    return Queue(transitions, count, count * gap, min(slope, setup / count), parameters)


def far_phase(draw: Draws, stable: bool) -> Queue:
    """Wear that sets in only far out, perhaps at one level, and whose repair is slow or absent."""
    count = draw.pick(2, min(draw.phases(), 20))
    start, width = draw.threshold(_reach(draw, count)), draw.pick(1, draw.count(2, 50), NEVER)
    fall, final = min(draw.slope(), draw.depth / start), draw.slope()
    repair = 0.0
    if stable and draw.chance(0.65):
        fall = min(fall, draw.uniform(10, 35) / start) if draw.chance(0.7) else fall
        repair = float(np.exp(np.clip(-fall * start - draw.height(), -40, 0)))
    loads = np.exp(np.linspace(-fall, -final, count))
    if not stable:
        loads[-1] = draw.overload()
    wear = draw.log_uniform(0.01, 10)

    def wearing(n: Array, p: Array) -> Array:
        return wear * ((p > 0) | ((n >= start) & (n - start < width)))

    transitions = [
        _arrivals(1.0),
        Transition(lambda n, p: 1 / loads[p], -1),
        Transition(wearing, 0, 1),
        Transition(lambda n, p: repair * (p == count - 1), 0, 1 - count),
    ]
    parameters = {"from": start, "width": width, "wear": wear, "repair": repair}
    slope = final if count == 2 and not repair else min(final, max(fall, 0.05))
    last = start + (1 if width == NEVER else width)
    return Queue(transitions, count, last, slope, parameters | {"loads": (loads[0], loads[-1])})


def batches(draw: Draws, stable: bool) -> Queue:
    """Batch arrivals and bulk service. Between two thresholds larger batches come as well."""
    start, end, fall, rise, final = draw.stretch(draw.reach)
    sizes = np.unique([draw.count(1, draw.pick(4, 12, 40)) for _ in range(draw.count(1, 3))])
    rates = draw.random.uniform(0.1, 1, len(sizes)) / sizes
    bulk, large = draw.pick(1, 1, draw.count(2, 10)), draw.count(2, 60)
    fall, final = (min(slope, 4 / sizes[-1]) for slope in (fall, final))
    rise = min(rise, 2 / bulk)

    def service(slope: float) -> float:
        return float(rates @ np.expm1(slope * sizes) / -np.expm1(-slope * bulk))

    speeds = [service(fall), service(fall), service(final)]
    extra = (speeds[0] - service(-rise)) * np.expm1(rise * bulk) / -np.expm1(-rise * large)
    if not stable:
        extra, end = (draw.overload() * bulk * speeds[0] - rates @ sizes) / large, NEVER

    def arriving(rate: float, size: int) -> Transition:
        return Transition(lambda n, p: rate + 0.0 * n, size)

    transitions = [
        *map(arriving, rates.tolist(), sizes.tolist()),
        Transition(lambda n, p: extra * ((n >= start) & (n < end)), large),
        Transition(lambda n, p: piecewise([start, end], speeds, n), -bulk),
        Transition(lambda n, p: speeds[0] * (n < bulk), -1),
    ]
    parameters = {"sizes": sizes, "rates": rates, "bulk": bulk, "speeds": speeds}
    parameters |= {"large": large, "at the rate": extra, "between": (start, end)}
    last = (end if stable else start) + large
    return Queue(transitions, 1, last, min(final, 1 / bulk), parameters)


def shifts(draw: Draws, stable: bool) -> Queue:
    """A call centre whose demand follows a cycle. A slow cycle gives a mode to each shift."""
    count = draw.pick(2, 3, min(draw.phases(), 24))
    servers = draw.threshold(_reach(draw, count))
    demands = servers * draw.random.uniform(0.1, 1.2, count)
    turn, patience = draw.log_uniform(1e-6, 3), draw.log_uniform(0.3, 3)
    start = NEVER if stable else servers + draw.threshold(_reach(draw, count))
    jammed = demands.mean() / draw.overload()

    def serve(n: Array, p: Array) -> Array:
        usual = np.minimum(n, servers) + patience * np.maximum(n - servers, 0)
        return np.where(n > start, jammed, usual)

    transitions = [
        Transition(lambda n, p: demands[p], 1),
        Transition(serve, -1),
        Transition(lambda n, p: turn + 0 * p, 0, 1),
        Transition(lambda n, p: turn * (p == count - 1), 0, 1 - count),
    ]
    parameters = {"servers": servers, "demands": demands, "turn": turn, "patience": patience}
    last = int(servers + max(demands.max() - servers, 0) / patience)
    slope = 3 * np.sqrt(min(patience, 1) / (servers + 20))
    return Queue(transitions, count, last, slope, parameters | {"jammed above": start})
