"""A user's own lattices with automatic truncation, against SciPy that is told the box."""

import subprocess
import sys
import time
from typing import Any

from scipy import stats

import ctmc
from benchmarks import peers
from benchmarks.everyday_chains import CASES, Case
from benchmarks.harness import Options, Table, isolated, timed

_IMPORTS = "import jax, equinox, scipy.sparse"
_SMALL_LATTICE = """
from ctmc import Lattice, Step, stationary
rules = [Step(0.5, A=1), Step(1.0, A=-1, B=1), Step(1.1, B=-1)]
stationary(Lattice(dict.fromkeys("AB", {size}), rules), measures="mean[A]")
"""


def run(options: Options) -> list[Table]:
    names = list(CASES)[:: 4 if options.quick else 1]
    rows = [isolated(compare, name) for name in names]
    for row in rows:
        row["peak MB"] = row.pop("peak_bytes") / 1e6
    means = (stats.gmean([row[key] for row in rows]) for key in ("× first", "× warm"))
    note = (
        "Each chain has a new process. The first solve includes loading the kernels, and nothing "
        "is kept between solves but them. SciPy's time includes building its matrix. Geometric "
        "means of the ratios: {:.2f} first, {:.2f} warm.".format(*means)
    )
    return [
        Table("Everyday chains", rows, note),
        Table("A whole new process", _processes(), "The least of five runs, each of a new size."),
        Table("Growing the truncation", [_heavy_load(0.999 if options.quick else 0.99999)]),
    ]


def compare(name: str) -> dict[str, Any]:
    case = CASES[name]
    ours = timed(lambda: ctmc.stationary(case.lattice, measures=f"mean[{case.variable}]"), 2)
    method, peer = _scipy(case)
    return {
        "chain": name,
        "states": ours.value.states,
        "method": ours.value.method,
        "first s": ours.first,
        "warm s": ours.seconds,
        "error": abs(ours.value.mean(case.variable) / case.mean - 1),
        "SciPy": method,
        "SciPy s": peer.seconds,
        "its error": abs(peer.value / case.mean - 1),
        "× first": peer.seconds / ours.first,
        "× warm": peer.seconds / ours.seconds,
    }


def _scipy(case: Case) -> tuple[str, Any]:
    """SuperLU in its best ordering on a plane, and otherwise BiCGStab with diagonal scaling."""

    def mean(solve: Any) -> float:
        chain = case.lattice.chain(case.box)
        return solve(chain.generator()) @ chain.space.flatten(chain.space.variables[case.variable])

    if len(case.box) > 2:
        return "BiCGStab", timed(lambda: mean(lambda q: peers.bicgstab(q, 1e-12)), 1)
    runs = (
        timed(lambda o=ordering: mean(lambda q: peers.superlu(q, o)), 1)
        for ordering in ("COLAMD", "MMD_AT_PLUS_A")
    )
    return "SuperLU", min(runs, key=lambda run: run.seconds)


def _processes() -> list[dict[str, Any]]:
    def seconds(script: str) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], check=True)
        return time.perf_counter() - began

    imports = min(seconds(_IMPORTS) for _ in range(5))
    rows = []
    for name, sizes in ("about 30 × 30", range(28, 33)), ("no bounds", [None] * 5):
        ours = min(seconds(_SMALL_LATTICE.format(size=size)) for size in sizes)
        rows.append(
            {"lattice": name, "seconds": ours, "imports s": imports, "ratio": ours / imports}
        )
    return rows


def _heavy_load(load: float) -> dict[str, Any]:
    queue = ctmc.Lattice({"Q": None}, [ctmc.Step(load, Q=1), ctmc.Step(1.0, Q=-1)])
    grown = timed(lambda: ctmc.stationary(queue, measures="mean[Q]"), 2)
    size = grown.value.truncation
    fixed = timed(lambda: ctmc.stationary(queue, measures="mean[Q]", truncation=size), 2)
    return {
        "M/M/1 at load": f"{load:g}",
        "states": size,
        "first s": grown.first,
        "warm s": grown.seconds,
        "one solve s": fixed.seconds,
        "ratio": grown.seconds / fixed.seconds,
    }
