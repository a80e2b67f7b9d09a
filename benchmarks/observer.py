"""The observer chain at λ = μ = 1 and ν = 30/N on N × N states: peers, scale and start-up."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg

import ctmc
from benchmarks import peers, storm
from benchmarks.harness import Options, Table, isolated, timed
from ctmc.models import Observer


def run(options: Options) -> Iterator[Table]:
    sizes = (300, 1000) if options.quick else (3163, 10_000, 31_623)
    yield start_up()
    yield at_scale(sizes)
    yield against_peers(100 if options.quick else 1000)


def model(size: int) -> Observer:
    return Observer(lam=1.0, mu=1.0, nu=30 / size)


def solve(size: int) -> jax.Array:
    return ctmc.stationary(model(size), truncation=size, method="lines").pi


def against_peers(size: int) -> Table:
    exact = np.ravel(ctmc.stationary(model(size), truncation=size, method="lines-direct").pi)
    ours = timed(lambda: ctmc.stationary(model(size), truncation=size).pi, 20)
    generator = model(size).chain(size).generator()
    runs = {
        "ctmc": (ours.seconds, ours.value),
        "SuperLU": _seconds_and_value(lambda: peers.superlu(generator, "COLAMD"), 0),
        "SciPy GMRES, tridiagonal": _seconds_and_value(lambda: line_gmres(generator, size), 2),
    }
    runs = {name: (s, np.abs(np.ravel(pi) - exact).sum()) for name, (s, pi) in runs.items()}
    for peer in storm.runs(generator, exact, 1e-10, 10.0):
        runs[f"Storm, {peer.setting}"] = peer.seconds, peer.error
    rows = [
        {
            "solver": name,
            "seconds": seconds,
            "L1 error": error,
            "× ctmc": seconds / ours.seconds,
            "first s": ours.first if name == "ctmc" else None,
        }
        for name, (seconds, error) in runs.items()
    ]
    note = "ctmc runs from the model to π; the peers start from a finished matrix."
    return Table(f"Observer chain, {size**2:,} states", rows, note)


def line_gmres(generator: sparse.csr_array, size: int) -> Any:
    """GMRES on the states ordered line by line, preconditioned by the tridiagonal part."""
    order = np.arange(size**2).reshape(size, size).T.ravel()
    system = generator[order][:, order].T.tocsr()
    factors = lapack.dgttrf(system.diagonal(-1), system.diagonal(), system.diagonal(1))[:5]

    def precondition(x: Any) -> Any:
        return lapack.dgttrs(*factors, x)[0]

    operator = linalg.LinearOperator(system.shape, lambda x: system @ precondition(x), dtype=float)
    start = np.zeros(size**2)
    start[0] = 1.0
    correction, _ = linalg.gmres(operator, -(operator @ start), rtol=1e-11, restart=40)
    pi = precondition(start + correction).reshape(size, size).T
    return pi / pi.sum()


def at_scale(sizes: tuple[int, ...]) -> Table:
    rows = []
    for size in sizes:
        record, states = isolated(one_size, size), size**2
        rows.append(
            {
                "states": states,
                "seconds": record["seconds"],
                "ns a state": 1e9 * record["seconds"] / states,
                "× writing π": record["seconds"] / record["write"],
                "peak bytes a state": record["peak_bytes"] / states,
                "error bound": record["error"],
                "first s": record["first"],
            }
        )
    return Table("Observer chain as it grows", rows, "Peak memory is the whole process's.")


def one_size(size: int) -> dict[str, Any]:
    repeats = 1 if size > 20_000 else 3
    fill = jax.jit(lambda x: jnp.full((size, size), x))
    write = timed(lambda: fill(1.0), repeats).seconds
    ours = timed(lambda: ctmc.stationary(model(size), truncation=size, method="lines"), repeats)
    return {
        "seconds": ours.seconds,
        "first": ours.first,
        "write": write,
        "error": ours.value.error,
    }


def start_up() -> Table:
    executable = shutil.which("ctmc", path=os.path.dirname(sys.executable)) or "ctmc"
    command = [executable, *["solve", "observer", "--lam", "1", "--mu", "1", "--nu", "0.1"]]
    times: dict[str, list[float]] = {"import jax, equinox": [], "first run": [], "later run": []}
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            commands = [[sys.executable, "-c", "import jax, equinox"], command, command]
            for seconds, words in zip(times.values(), commands, strict=True):
                began = time.perf_counter()
                environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
                subprocess.run(words, env=environment, stdout=subprocess.DEVNULL, check=True)
                seconds.append(time.perf_counter() - began)
    base = np.median(times["import jax, equinox"])
    rows = [
        {"process": name, "seconds": np.median(seconds), "× import": np.median(seconds) / base}
        for name, seconds in times.items()
    ]
    return Table("ctmc " + " ".join(command[1:]), rows, "Medians of five whole processes.")


def _seconds_and_value(function: Any, repeats: int) -> tuple[float, Any]:
    timing = timed(function, repeats)
    return timing.seconds, timing.value
