"""Reachability in reducible published chains, against Storm's model checker."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import ctmc
from benchmarks import storm
from benchmarks.harness import Options, Table, isolated, timed


class Case(NamedTuple):
    """A property, in Storm's words and as a function of our chain."""

    file: str
    constants: dict[str, int]
    formula: str
    value: Callable[[Any], float]


def _probability(target: Callable[..., Any], chain: Any) -> float:
    return float(np.asarray(ctmc.hitting_probabilities(chain, target))[0])


def _most_steps(chain: Any) -> float:
    return float(np.max(np.asarray(ctmc.hitting_times(chain, "stable"))))


def nand(gates: int, stages: int) -> Case:
    reliable = partial(_probability, lambda s, z: (s == 4) & (z / gates < 0.1))
    return Case("nand/nand.prism", {"N": gates, "K": stages}, "P=? [F s=4 & z/N<0.1]", reliable)


def crowds(runs: int, size: int) -> Case:
    observed = partial(_probability, lambda observe0: observe0 > 1)
    constants = {"TotalRuns": runs, "CrowdSize": size}
    return Case("crowds/crowds.prism", constants, "P=? [F observe0>1]", observed)


def herman(processes: int) -> Case:
    return Case(f"herman/herman.{processes}.prism", {}, 'R=? [F "stable"]', _most_steps)


CASES = {
    "nand, N = 20, K = 1": nand(20, 1),
    "nand, N = 20, K = 4": nand(20, 4),
    "nand, N = 40, K = 1": nand(40, 1),
    "crowds, 4 runs of 10": crowds(4, 10),
    "crowds, 5 runs of 15": crowds(5, 15),
    "herman, 11": herman(11),
    "herman, 13": herman(13),
    "herman, 15": herman(15),
}


def run(options: Options) -> Iterator[Table]:
    if options.chains is None:
        return
    rows = []
    for name in list(CASES)[: 1 if options.quick else None]:
        case, path = CASES[name], str(options.chains / "qvbs" / CASES[name].file)
        row = {"chain": name} | isolated(solve, name, path)
        peer = isolated(
            storm.check, path, case.constants, case.formula, row.pop("value"), quiet=True
        )
        row["peak GB"] = row.pop("peak_bytes") / 1e9
        row |= {"Storm setting": peer["setting"], "Storm s": peer["seconds"]}
        rows.append(row | {"× warm": peer["seconds"] / row["warm s"]})
    note = (
        "Building the chain is not timed. Storm has the quickest of its settings that agrees with "
        "our value to 1e-8. Geometric mean of the ratios: "
        f"{stats.gmean([row['× warm'] for row in rows]):.2f}."
    )
    yield Table("Reachability", rows, note)


def solve(name: str, path: str) -> dict[str, Any]:
    return measured(CASES[name], path, 2)


def measured(case: Case, path: str, repeats: int) -> dict[str, Any]:
    """Each repeat analyses the chain's pattern anew."""
    chain = ctmc.load(Path(path), constants=case.constants)

    def afresh() -> float:
        chain.pattern.forget()
        return case.value(chain)

    ours = timed(afresh, repeats)
    return {
        "states": chain.size,
        "first s": ours.first,
        "warm s": ours.seconds,
        "value": ours.value,
    }
