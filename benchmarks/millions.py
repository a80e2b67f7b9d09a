"""Chains of millions of states, against compiled Gauss-Seidel that is told the answer."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, stats

import ctmc
from benchmarks import chains, peers
from benchmarks.harness import Options, Table, isolated, peak_bytes, timed

_PUBLISHED = {
    "kanban, t = 5": ("kanban.prism", {"t": 5}),
    "polling, N = 16": ("polling.16.prism", {}),
    "cluster, N = 256": ("cluster.prism", {"N": 256}),
    "tandem, c = 1023": ("tandem.prism", {"c": 1023}),
    "fms, n = 8": ("fms.prism", {"n": 8}),
}
_PATIENCE_SECONDS = 60.0


def run(options: Options) -> Iterator[Table]:
    rows = []
    for name, generator in _chains(options):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "generator.npz"))
            sparse.save_npz(path, generator, compressed=False)
            row = {"chain": name} | isolated(first_solve, path) | isolated(warm_solve, path)
            pi = np.load(f"{path}.npy")
        del row["peak_bytes"]
        seconds = peers.gauss_seidel_seconds(generator, pi, 1e-10, _PATIENCE_SECONDS)
        rows.append(row | {"PyAMG s": seconds, "× first": seconds / row["first s"]})
    note = (
        "From a SciPy matrix to π in a new process. Memory is the peak beyond the input, over the "
        "size of that matrix. PyAMG sweeps in its better direction until it is within 1e-10 of "
        f"our answer, or for {_PATIENCE_SECONDS:g} s. Geometric mean of the ratios: "
        f"{stats.gmean([row['× first'] for row in rows]):.2f}."
    )
    yield Table("Millions of states", rows, note)
    yield Table("One sweep against a copy", [_bandwidth(generator)], "Both use every core.")
    if options.chains and not options.quick:
        row = isolated(from_file, str(options.chains / "models/kanban.prism"), {"t": 6})
        row["peak GB"] = row.pop("peak_bytes") / 1e9
        yield Table("Kanban with t = 6, from the model file", [row])


def _chains(options: Options) -> Iterator[tuple[str, sparse.csr_array]]:
    if options.chains is None or options.quick:
        yield "repair shop", chains.repair_shop(6, 5 if options.quick else 10).chain().generator()
        return
    for name, (file, constants) in _PUBLISHED.items():
        yield name, ctmc.load(options.chains / "models" / file, constants=constants).generator()


def first_solve(path: str) -> dict[str, Any]:
    stationary, generator = ctmc.stationary, sparse.load_npz(path)
    first = timed(lambda: stationary(ctmc.Chain.from_generator(generator)), 0)
    np.save(f"{path}.npy", first.value.pi)
    result = first.value
    return {
        "states": result.states,
        "method": result.method,
        "sweeps": result.iterations,
        "first s": first.seconds,
    }


def warm_solve(path: str) -> dict[str, Any]:
    """After a small chain has loaded the libraries, whose memory would otherwise count."""
    ctmc.stationary(chains.tandem(8, 3), method="bicgstab")
    generator = sparse.load_npz(path)
    size = sum(part.nbytes for part in (generator.data, generator.indices, generator.indptr))
    before = peak_bytes()
    warm = timed(lambda: ctmc.stationary(ctmc.Chain.from_generator(generator)), 0)
    return {"warm s": warm.seconds, "memory": (peak_bytes() - before) / size}


def from_file(path: str, constants: dict[str, int]) -> dict[str, Any]:
    began = time.perf_counter()
    chain = ctmc.load(path, constants=constants)
    loaded = time.perf_counter() - began
    result = ctmc.stationary(chain, progress=True)
    return {"states": chain.size, "load s": loaded, "solve s": result.seconds}


def _bandwidth(generator: sparse.csr_array) -> dict[str, Any]:
    """The bytes that a sweep must move in a second, beside those that a plain copy moves."""
    from concurrent.futures import ThreadPoolExecutor

    from ctmc.solvers.cpu.sweeper import Sweeper
    from ctmc.solvers.ordering.wavefronts import wavefronts

    chain = ctmc.Chain.from_generator(generator)
    with ThreadPoolExecutor() as pool:
        sweeper = Sweeper(chain, chain.exit_rates(), pool, wavefronts(chain))
        x = sweeper.pair(np.ones(chain.size), np.ones(chain.size))
        moved = sum(part.nbytes for part in sweeper.matrix) + 2 * x.nbytes
        sweep = moved / timed(lambda: sweeper.sweep(x, 1)).seconds
        sources, targets = np.ones((2, len(sweeper.spans), 2**25))
        seconds = timed(lambda: list(pool.map(np.copyto, targets, sources))).seconds
    copy = 2 * sources.nbytes / seconds
    return {"sweep GB/s": sweep / 1e9, "copy GB/s": copy / 1e9, "share": sweep / copy}
