"""The peak memory of the observer chain in one process, and in each of two on this computer."""

import json
import os
import socket
import subprocess
from typing import Any

import ctmc
from benchmarks.harness import Options, Table, command, isolated
from ctmc.models import Observer
from ctmc.runtime.devices import join_processes


def run(options: Options) -> list[Table]:
    size = 500 if options.quick else 20_000
    records = {"alone": isolated(solve, size)}
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = os.environ | {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    pair = [
        subprocess.Popen(
            command(solve, size), env=shared | {"JAX_PROCESS_ID": n}, stdout=subprocess.PIPE
        )
        for n in "01"
    ]
    for name, process in zip(("first of two", "second of two"), pair, strict=True):
        records[name] = json.loads(process.communicate()[0].splitlines()[-1])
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
