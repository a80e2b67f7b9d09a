"""What each JAX method launches and holds on an H100, by XLA's own compiler. With a card, its time.

The compiler comes with JAX's CUDA plugin, which is large. Unless this environment has it, it is
installed once into a folder of its own, which only the process that counts can see.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from importlib import metadata, util
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import ctmc
from benchmarks import chains
from benchmarks.harness import Options, Table, command, timed
from ctmc.models import DepartureMG1, Observer, ThresholdQueue

_ROOT = Path(__file__).parents[1]
_KANBAN = "models/kanban.prism"
_PLUGIN = ("jax-cuda13-plugin", "jax-cuda13-pjrt")


class Case(NamedTuple):
    """A problem as a function of a rate, so that the compiler cannot work it out beforehand."""

    title: str
    problem: Callable[[Any], Any]
    truncation: int | None = None

    def solve(self, rate: Any, **options: Any) -> ctmc.Result:
        return ctmc.stationary(self.problem(rate), truncation=self.truncation, **options)


def cases(shrink: int) -> dict[str, Case]:
    def observer(size: int) -> Case:
        return Case("observer", lambda x: Observer(lam=1.0, mu=1.0, nu=30 * x / size), size)

    def series(size: int, queues: int) -> Case:
        return Case(f"{queues} queues in series", lambda x: chains.tandem(size, queues, 0.9 * x))

    threshold = Case(
        "threshold queue",
        lambda x: ThresholdQueue(x, 1.0, 0.8, 2.0, 5, "poisson", 0.7),
        600_000 // shrink**2,
    )
    embedded = Case(
        "embedded M/G/1",
        lambda x: DepartureMG1(x, 0.9, 1.01, 20, "erlang(k=2,mean=1)"),
        4000 // shrink,
    )
    iterations = ("gauss-seidel", "bicgstab", "gmres", "multilevel", "power")
    return {
        "lines": observer(12_000 // shrink),
        "lines-direct": observer(1000 // shrink),
        "levels": threshold,
        "multigrid": series(240 // shrink, 3),
        "hessenberg": embedded,
        "dissection": series(200 // shrink, 2),
        "gth": series(45 // shrink, 2),
    } | dict.fromkeys(iterations, series(max(4, 12 // shrink), 4))


def run(options: Options) -> list[Table]:
    shrink = 10 if options.quick else 1
    path = None if options.chains is None or options.quick else str(options.chains / _KANBAN)
    words = command(count, shrink, path)
    counting = subprocess.run(
        words, env=_with_plugin(), cwd=_ROOT, stdout=subprocess.PIPE, check=True
    )
    counts = json.loads(counting.stdout.splitlines()[-1])
    note = (
        "Counts of jit(lambda x: stationary(...).pi), with each open-ended loop counted once. They "
        "are not times. Bytes are those of all buffers at their peak, the answer included."
    )
    whole = "Every launch of bicgstab, with the sweeps that it takes on a CPU."
    tables = [
        Table("Compiled for an H100", counts["rows"], note),
        Table("A whole solve on an H100", [counts["whole"]], whole),
    ]
    if jax.default_backend() == "gpu":
        chain = _sparse_chain(shrink, path)
        races = [*cases(shrink).items(), ("bicgstab", Case("a sparse matrix", lambda _: chain))]
        tables.append(Table("Timed on this GPU", [race(*item) for item in races]))
    return tables


def _sparse_chain(shrink: int, path: str | None) -> ctmc.Chain:
    if path is None:
        return chains.repair_shop(6, max(3, 10 // shrink)).chain().sparse()
    return ctmc.load(path, constants={"t": 5})


def count(shrink: int, path: str | None) -> dict[str, Any]:
    """Compile every method. This needs the plugin."""
    from benchmarks.launches import of_a_solve, on_h100

    rows = []
    for method, case in cases(shrink).items():
        print(f"Compiling {method} for an H100", file=sys.stderr)
        states = case.problem(1.0).chain(case.truncation).size
        launches, held = on_h100(lambda x, c=case, m=method: c.solve(x, method=m).pi)
        row = {"method": method, "chain": case.title, "states": states, "launches": launches}
        rows.append(row | {"bytes a state": held / states})
    chain, results = _sparse_chain(shrink, path), []
    launches = of_a_solve(
        lambda: results.append(ctmc.stationary(chain, method="bicgstab", backend="jax"))
    )
    whole = {"states": chain.size, "sweeps": results[0].iterations, "launches": launches}
    return {"rows": rows, "whole": whole}


def race(method: str, case: Case, card: str = "gpu") -> dict[str, Any]:
    """Time one method on the host and on the card, and compare their answers."""
    try:
        there, here = (
            timed(lambda d=device: case.solve(1.0, method=method, backend="jax", device=d).pi, 1)
            for device in (card, "cpu")
        )
    except ctmc.SolveError as error:
        return {"method": method, "failure": str(error)}
    return {
        "method": method,
        "chain": case.title,
        "CPU s": here.seconds,
        "GPU s": there.seconds,
        "GPU compiling s": there.compile,
        "CPU / GPU": here.seconds / there.seconds,
        "L1 apart": np.abs(np.asarray(here.value) - np.asarray(there.value)).sum(),
    }


def _with_plugin() -> dict[str, str]:
    """The environment of a process that can compile for CUDA, and that leaves any card alone."""
    variables = os.environ | {"JAX_PLATFORMS": "cpu"}
    if any(util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13)):
        return variables
    version = metadata.version("jaxlib")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "ctmc-benchmarks" / f"cuda-{version}-{sys.implementation.cache_tag}"
    if not (folder / "installed").exists():
        print(f"Installing JAX's CUDA plugin, about 500 MB, into {folder}", file=sys.stderr)
        packages = [f"{name}=={version}" for name in _PLUGIN]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--target"]
        if subprocess.run([*pip, str(folder), *packages]).returncode:
            raise SystemExit("The CUDA plugin could not be installed. It needs Linux, and pip.")
        (folder / "installed").touch()
    paths = filter(None, (str(folder), variables.get("PYTHONPATH")))
    return variables | {"PYTHONPATH": os.pathsep.join(paths)}
