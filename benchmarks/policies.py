"""Optimal policies, against mdpsolver and Storm, which are told the truncation."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ctmc
from benchmarks import storm
from benchmarks.harness import Options, Table, command, isolated, timed
from ctmc import Lattice, Step

LAM, SLOW, FAST = 2.85, 1.0, 2.0
_SIDE = 316  # 10⁵ states
_PATIENCE = 60.0
_ACCURACY = 1e-8

_PRISM = """mdp
const int N;
module queues
  a : [0..N-1]; b : [0..N-1];
  [] true -> {lam} : (a'=min(a+1,N-1)) + {slow} : (a'=max(a-1,0)) + {fast} : (b'=max(b-1,0));
  [] true -> {lam} : (b'=min(b+1,N-1)) + {slow} : (a'=max(a-1,0)) + {fast} : (b'=max(b-1,0));
endmodule
rewards true : a + b; endrewards
"""


def routing(to_a: Any, to_b: Any, side: int | None = None, **more: Any) -> Lattice:
    """Arrivals go to the slow queue A or the fast queue B, at these rates."""
    rules = [Step(to_a, A=+1), Step(to_b, B=+1), Step(SLOW, A=-1), Step(FAST, B=-1)]
    return Lattice({"A": side, "B": side}, rules, rewards={"held": lambda A, B: A + B}, **more)


def run(options: Options) -> Iterator[Table]:
    side = 40 if options.quick else _SIDE
    ours = isolated(best_routing, side)
    value, seconds = ours.pop("value"), ours["warm s"]
    rows = [{"solver": "ctmc", **ours}]
    peers = [(f"mdpsolver, {name}", by_mdpsolver, name) for name in ("mpi", "pi")]
    for name, peer, *settings in [*peers, ("Storm", by_storm)]:
        found = _loosest(peer, side, settings, value)
        rows.append(
            {"solver": name, "states": side**2, **found, "× warm": found["warm s"] / seconds}
        )
    if not options.quick:
        unbounded = isolated(best_routing, None)
        unbounded["apart"] = abs(unbounded.pop("value") / value - 1)
        rows.append({"solver": "ctmc, with no truncation given", **unbounded})
    note = (
        f"A peer has the loosest tolerance that comes within {_ACCURACY:g} of our value, and is "
        f"stopped after {_PATIENCE:g} s. Building its model is not timed."
    )
    yield Table("Routing to two queues", rows, note)
    yield Table("The best speeds of one queue", [isolated(best_speeds)])


def best_routing(side: int | None) -> dict[str, Any]:
    lattice = routing(lambda a: LAM * a, lambda a: LAM * (1 - a), side, actions={"a": [0, 1]})
    sizes: list[int] = []

    def solve() -> Any:
        return [
            ctmc.optimal_policy(lattice, "reward[held]", progress=lambda p: sizes.append(p.states))
        ]

    ours = timed(solve, 1)
    times = {"first s": ours.first, "warm s": ours.seconds}
    return {"states": max(sizes), **times, "value": ours.value[0].value}


def best_speeds() -> dict[str, Any]:
    rules, cost = [Step(2.0, Q=+1), Step(lambda s: s, Q=-1)], {"cost": lambda Q, s: Q + s**2}
    queue = Lattice({"Q": None}, rules, actions={"s": (0.0, 20.0)}, rewards=cost)
    ours = timed(lambda: [ctmc.optimal_policy(queue, "reward[cost]")])
    fixed = Lattice({"Q": None}, [rules[0], Step(lambda Q: 1 + np.sqrt(Q), Q=-1)])
    one = timed(lambda: ctmc.stationary(fixed, measures="mean[Q]"))
    times = {"first s": ours.first, "warm s": ours.seconds, "one solve s": one.seconds}
    return times | {"solves": ours.seconds / one.seconds}


def by_mdpsolver(side: int, algorithm: str, tolerance: float) -> dict[str, float]:
    """It gives a policy, whose average we then find, untimed."""
    import mdpsolver

    a, b = np.indices((side, side)).reshape(2, -1)

    def number(a: Any, b: Any) -> Any:
        return a.clip(0, side - 1) * side + b.clip(0, side - 1)

    leaving = number(a - 1, b), number(a, b - 1)
    columns = np.array([[number(a, b + 1), *leaving], [number(a + 1, b), *leaving]]).transpose(
        2, 0, 1
    )
    chances = np.broadcast_to(np.array([LAM, SLOW, FAST]) / (LAM + SLOW + FAST), columns.shape)
    model = mdpsolver.model()
    rewards = -1.0 * np.c_[a + b, a + b]
    model.mdp(
        rewards=rewards.tolist(), tranMatProbs=chances.tolist(), tranMatColumns=columns.tolist()
    )
    began = time.perf_counter()
    model.solve(algorithm, tolerance, criterion="average")
    seconds, route = time.perf_counter() - began, np.reshape(model.getPolicy(), (side, side))
    lattice = routing(LAM * route, LAM * (1 - route), side)
    return {"seconds": seconds, "value": float(ctmc.stationary(lattice).reward("held"))}


def by_storm(side: int, tolerance: float) -> dict[str, float]:
    chances = {"lam": LAM, "slow": SLOW, "fast": FAST}
    text = _PRISM.format(**{name: f"{x}/{LAM + SLOW + FAST:g}" for name, x in chances.items()})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "routing.nm").write_text(text)
        return storm.check_once(f"{folder}/routing.nm", {"N": side}, "Rmin=? [LRA]", tolerance)


def _loosest(
    peer: Callable[..., Any], side: int, settings: list[str], value: float
) -> dict[str, Any]:
    # Storm's long-run averages keep a precision of their own, so it is run once.
    for tolerance in (1e-2, 1e-4, 1e-6, 1e-8) if settings else (1e-10,):
        words = command(peer, side, *settings, tolerance)
        try:
            done = subprocess.run(words, capture_output=True, check=True, timeout=_PATIENCE + 10)
        except subprocess.TimeoutExpired:
            return {"warm s": _PATIENCE, "tolerance": tolerance, "apart": "stopped"}
        record = json.loads(done.stdout.splitlines()[-1])
        if (apart := abs(record["value"] / value - 1)) <= _ACCURACY:
            break
    return {"warm s": record["seconds"], "tolerance": tolerance, "apart": apart}
