"""Timing, peak memory and tables, shared by the benchmarks."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax


@dataclass(frozen=True)
class Options:
    """`quick` shrinks the sizes, to check that a benchmark runs.

    `chains` is a folder with PRISM models in models/ and qvbs/, and SciPy generators in large/.
    """

    quick: bool = False
    chains: Path | None = None


@dataclass
class Table:
    """Rows of figures that share their keys, with a note on how they were measured."""

    title: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    note: str = ""


class Timing(NamedTuple):
    """The best warm time, what the first call took beyond it, and the last value."""

    seconds: float
    compile: float
    value: Any

    @property
    def first(self) -> float:
        """The time of the first call, compiling included."""
        return self.seconds + self.compile


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time a call. With no repeats, the one call is the time: use that for a slow peer."""
    times = []
    for _ in range(repeats + 1):
        value = None  # free the last answer before the next is made
        began = time.perf_counter()
        value = jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    warm = min(times[1:] or times)
    return Timing(warm, max(0.0, times[0] - warm), value)


def isolated(
    function: Callable[..., dict[str, Any]], *arguments: Any, quiet: bool = False
) -> dict[str, Any]:
    """Call a module's function in a new process, and add that process's `peak_bytes`."""
    run = subprocess.run(
        command(function, *arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL if quiet else None,
        check=True,
    )
    return json.loads(run.stdout.splitlines()[-1])


def in_two_processes(function: Callable[..., dict[str, Any]], *arguments: Any) -> list[Any]:
    """As `isolated`, in two processes on this computer that `join_processes` joins."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = os.environ | {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    words = command(function, *arguments)
    pair = [
        subprocess.Popen(words, env=shared | {"JAX_PROCESS_ID": rank}, stdout=subprocess.PIPE)
        for rank in "01"
    ]
    return [json.loads(process.communicate()[0].splitlines()[-1]) for process in pair]


def command(function: Callable[..., dict[str, Any]], *arguments: Any) -> list[str]:
    """The command that `isolated` runs. Its last line of output is the JSON record."""
    script = (
        f"import json, ctmc, benchmarks.harness as harness, {function.__module__} as module\n"
        f"record = module.{function.__name__}(*{arguments!r})\n"
        "print(json.dumps({'peak_bytes': harness.peak_bytes()} | record, default=float))"
    )
    return [sys.executable, "-c", script]


def peak_bytes() -> int:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not inherit the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
