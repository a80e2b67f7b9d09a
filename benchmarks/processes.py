"""The peak memory of the observer chain in one process, and in each of two on this computer."""

from typing import Any

import ctmc
from benchmarks.harness import Options, Table, in_two_processes, isolated
from ctmc.models import Observer
from ctmc.runtime.devices import join_processes


def run(options: Options) -> list[Table]:
    size = 500 if options.quick else 20_000
    records = {"alone": isolated(solve, size)}
    records["first of two"], records["second of two"] = in_two_processes(solve, size)
    alone = records["alone"]
    rows = [
        {
            "process": name,
            "peak GB": record["peak_bytes"] / 1e9,
            "share": record["peak_bytes"] / alone["peak_bytes"],
            "mean apart": abs(record["mean"] / alone["mean"] - 1),
        }
        for name, record in records.items()
    ]
    return [Table(f"{size**2:,} states over processes", rows)]


def solve(size: int) -> dict[str, Any]:
    join_processes()
    model = Observer(lam=1.0, mu=1.0, nu=30 / size)
    return {"mean": ctmc.stationary(model, truncation=size, method="lines", devices="all").mean}
