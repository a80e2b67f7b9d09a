"""Time-bounded properties of published chains against Storm, and curves in time against SciPy."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import integrate, stats

import ctmc
from benchmarks import storm
from benchmarks.harness import Options, Table, isolated, timed
from benchmarks.reachability import Case, measured
from ctmc import Lattice, Step


def _within(target: str, time: float, avoid: str | None = None) -> Callable[[Any], float]:
    return lambda chain: ctmc.passage_time(chain, target, avoid=avoid).cdf(time)


def _earned(reward: str, time: float) -> Callable[[Any], float]:
    name = f"accumulated[{reward}]"
    return lambda chain: ctmc.transient(chain, time=[time], measures=name)[name][0]


_EMBEDDED = "embedded/embedded.prism", {"MAX_COUNT": 8}
CASES = {
    "embedded, down": Case(*_EMBEDDED, 'P=? [F<=43200 "down"]', _within("down", 43200)),
    "embedded, io first": Case(
        *_EMBEDDED, 'P=? [!"down" U<=43200 "fail_io"]', _within("fail_io", 43200, "down")
    ),
    "embedded, time up": Case(*_EMBEDDED, 'R{"up"}=? [C<=43200]', _earned("up", 43200)),
    "majority": Case(
        "majority/majority.prism",
        {},
        "P=? [F<=2100 EE>40 & CC<20]",
        _within("EE>40 & CC<20", 2100),
    ),
    "mapk_cascade, N = 4": Case(
        "mapk_cascade/mapk_cascade.prism",
        {"N": 4},
        'R{"reactions"}=? [C<=30]',
        _earned("reactions", 30),
    ),
    "philosophers, 16": Case(
        "philosophers/philosophers.16.jani",
        {"TIME_BOUND": 1},
        'P=? [F<=1 "deadl"]',
        _within("deadl", 1),
    ),
}


def run(options: Options) -> Iterator[Table]:
    yield Table("Curves in time", [_hundred_times(), isolated(call_centre)])
    if options.chains is None:
        return
    rows = []
    for name in list(CASES)[: 1 if options.quick else None]:
        case, path = CASES[name], str(options.chains / "qvbs" / CASES[name].file)
        row = {"property": name} | isolated(solve, name, path)
        peer = isolated(storm.check_once, path, case.constants, case.formula, quiet=True)
        row["peak GB"] = row.pop("peak_bytes") / 1e9
        row |= {"Storm s": peer["seconds"], "apart": abs(peer["value"] / row.pop("value") - 1)}
        rows.append(row | {"× warm": peer["seconds"] / row["warm s"]})
    mean = stats.gmean([row["× warm"] for row in rows])
    note = f"Building the chain is not timed. Geometric mean of the ratios: {mean:.2f}."
    yield Table("Time-bounded properties", rows, note)


def solve(name: str, path: str) -> dict[str, Any]:
    return measured(CASES[name], path, 1)


def call_centre() -> dict[str, Any]:
    """A day with arrivals at rate 100 + 20 sin t. SciPy is told the truncation."""

    def gone(N: Any) -> Any:
        return np.maximum(N - 105, 0) / 2

    rules = [Step(lambda t: 100 + 20 * np.sin(t), N=+1), Step(lambda N: N - gone(N), N=-1)]
    centre = Lattice({"N": None}, rules, time="t", rewards={"gone": gone})
    names, times = ["mean[N]", "prob[N >= 105]", "accumulated[gone]"], [2, 8, 24]
    N = np.arange(400.0)
    rate, abandoning = N - gone(N), gone(N)

    def slope(t: float, x: Any) -> Any:
        net = (100 + 20 * np.sin(t)) * x[:-2] - rate[1:] * x[1:-1]
        return np.concatenate([[-net[0]], -np.diff(net), [net[-1], abandoning @ x[:-1]]])

    def dop853() -> Any:
        start = np.eye(1, len(N) + 1)[0]
        x = integrate.solve_ivp(slope, (0, 24), start, "DOP853", times, rtol=1e-9, atol=1e-12).y
        return np.c_[N @ x[:-1], x[105:-1].sum(0), x[-1]]

    ours, peer = timed(lambda: ctmc.transient(centre, 0, time=times, measures=names)), timed(dop853)
    apart = np.abs(peer.value / ours.value.values - 1).max()
    return _row("a call centre's day", ours, "DOP853 on 400 states", peer.seconds, apart)


def _hundred_times() -> dict[str, Any]:
    rules = [Step(0.9, A=+1), Step(1.0, A=-1, B=+1), Step(1.0, B=-1)]
    tandem, times = Lattice({"A": None, "B": None}, rules), np.linspace(5, 500, 100)
    ours = timed(lambda: ctmc.transient(tandem, (0, 0), time=times, measures="mean[B]"), 2)
    last = timed(lambda: ctmc.transient(tandem, (0, 0), time=500.0, measures="mean[B]"), 2)
    apart = abs(ours.value.values[-1, 0] / last.value.mean("B") - 1)
    return _row("100 times", ours, "our last time alone", last.seconds, apart)


def _row(work: str, ours: Any, other: str, seconds: float, apart: float) -> dict[str, Any]:
    row = {"work": work, "first s": ours.first, "warm s": ours.seconds, "against": other}
    return row | {"its s": seconds, "× warm": seconds / ours.seconds, "apart": apart}
