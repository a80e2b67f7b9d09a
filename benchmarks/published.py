"""Reproduce the values that the Quantitative Verification Benchmark Set publishes."""

import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table

Call = Callable[[Any, dict[str, Any]], float]
"""A property, from the chain and the constants."""

_MOST_STATES = 1_400_000
_ONLY_IN_PROPERTIES = ("B", "T")


def _reaches(target: str, avoid: str | None = None) -> Call:
    return lambda chain, given: (
        ctmc.passage_time(chain, target.format(**given), avoid=avoid).probability
    )


def _earns(reward: str, target: str) -> Call:
    return lambda chain, given: ctmc.passage_time(chain, target.format(**given)).reward(reward)


def _takes(target: str) -> Call:
    return lambda chain, _: ctmc.passage_time(chain, target).mean()


def _within(target: str, bound: str = "T") -> Call:
    return lambda chain, given: ctmc.passage_time(chain, target).cdf(given[bound])


def _accumulates(reward: str) -> Call:
    name = f"accumulated[{reward}]"
    return lambda chain, given: ctmc.transient(chain, time=[given["T"]], measures=name)[name][0]


PROPERTIES: dict[str, dict[str, Call]] = {
    "brp": {
        "p1": _reaches("s = 5"),
        "p2": _reaches("s = 5 & srep = 2"),
        "p4": _reaches("srep != 0 & !recv"),
    },
    "coupon": {"collect_all": _reaches("_ret0_"), "exp_draws": _earns("numberDraws", "_ret0_")},
    "crowds": {"positive": _reaches("observe0 > 1")},
    "egl": {
        "messagesA": _earns("messages_A_needs", "phase = 4"),
        "messagesB": _earns("messages_B_needs", "phase = 4"),
        "unfairA": _reaches("!knowA & knowB"),
        "unfairB": _reaches("!knowB & knowA"),
    },
    "embedded": {
        **{
            part: _reaches(f"fail_{part}", "down")
            for part in ("actuators", "io", "main", "sensors")
        },
        **{f"{name}_time": _earns(name, "down") for name in ("danger", "up")},
    },
    "haddad-monmege": {"target": _reaches("Target"), "exp_steps": _takes("Done")},
    "herman": {"steps": lambda chain, _: np.max(np.asarray(ctmc.hitting_times(chain, "stable")))},
    "leader_sync": {
        "eventually_elected": _reaches("elected"),
        "time": _earns("num_rounds", "elected"),
    },
    "majority": {"change_state": _within("EE > 40 & CC < 20")},
    "mapk_cascade": {
        "activated_time": _earns("time", "kpp = {N}"),
        "reactions": _accumulates("reactions"),
    },
    "nand": {"reliable": _reaches("s = 4 & z / {N} < 0.1")},
    "philosophers": {
        "MaxPrReachDeadlock": _reaches("deadl"),
        "MaxPrReachDeadlockTB": _within("deadl", "TIME_BOUND"),
        "MinExpTimeDeadlock": _takes("deadl"),
    },
    "speed-ind": {"change_state": _within("S2 > 80 & S3 < 20")},
}


def run(options: Options) -> Iterator[Table]:
    if options.chains is None:
        return
    names = list(PROPERTIES)[: 1 if options.quick else None]
    note = (
        "Each value takes one call. `apart` is the largest relative distance from a published "
        "value or interval. Building the chains is not timed."
    )
    yield Table("Published values", [check(options.chains / "qvbs" / name) for name in names], note)


def check(folder: Path) -> dict[str, Any]:
    """Compare every value of one family of models."""
    distances, sizes, seconds = [], [], 0.0
    for path, given, results in _instances(folder):
        constants = {name: given[name] for name in given if name not in _ONLY_IN_PROPERTIES}
        chain = ctmc.load(path, constants=given if _declares(path, given) else constants)
        sizes.append(chain.size)
        for result in results:
            if call := PROPERTIES[folder.name].get(result["property"]):
                began = time.perf_counter()
                distances.append(_apart(float(call(chain, given)), result["value"]))
                seconds += time.perf_counter() - began
    row = {"model": folder.name, "values": len(distances), "most states": max(sizes)}
    return row | {"apart": max(distances), "all calls s": seconds}


def _instances(folder: Path) -> Iterator[tuple[Path, dict[str, Any], list[Any]]]:
    for file in json.loads((folder / "index.json").read_text("utf-8-sig"))["files"]:
        names = [file["file"], *np.atleast_1d(file["original-file"])[:1]]
        paths = [folder / name for name in names if (folder / name).exists()]
        for instance in file["open-parameter-values"] if paths else ():
            if instance.get("results") and instance["states"][0]["number"] <= _MOST_STATES:
                given = {value["name"]: value["value"] for value in instance.get("values", ())}
                yield paths[0], given, instance["results"]


def _declares(path: Path, names: dict[str, Any]) -> bool:
    text = path.read_text("utf-8-sig")
    return all(f" {name};" in text or f'"name": "{name}"' in text for name in names)


def _apart(value: float, published: Any) -> float:
    if not isinstance(published, dict):
        published = {"approx": float(published)}
    low, high = (published.get(end, published.get("approx")) for end in ("lower", "upper"))
    return max(low - value, value - high, 0.0) / high
