"""BiCGStab on sweeps in JAX: against the CPU kernels, and over two processes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from scipy import sparse

import ctmc
from benchmarks import chains
from benchmarks.harness import Options, Table, in_two_processes, isolated, timed
from ctmc.runtime.devices import join_processes
from ctmc.solvers.iterative import bicgstab


def run(options: Options) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        cube = Path(folder, "three queues.npz")
        sparse.save_npz(
            cube, chains.tandem(20 if options.quick else 80, 3, 0.4).chain().generator()
        )
        paths = sorted(options.chains.glob("large/*.npz")) if options.chains else [cube]
        rows = [{"chain": path.stem} | isolated(both_backends, str(path)) for path in paths]
        for row in rows:
            del row["peak_bytes"]
        note = "From a SciPy matrix to π in a new process. The kernels have the default method."
        yield Table("JAX against the CPU kernels", rows, note)
        alone, pair = isolated(held, str(cube)), in_two_processes(held, str(cube))
    rows = [
        {
            "process": name,
            "device MB": record["bytes"] / 1e6,
            "share": record["bytes"] / alone["bytes"],
            "sweeps": record["sweeps"],
        }
        for name, record in zip(("alone", "first", "second"), (alone, *pair), strict=True)
    ]
    note = "The most bytes in arrays on the device, and in a sweep's temporary buffers."
    yield Table(f"A matrix of {alone['states']:,} states over processes", rows, note)


def both_backends(path: str) -> dict[str, Any]:
    generator = sparse.load_npz(path)
    ctmc.stationary(chains.tandem(8, 3), method="bicgstab")  # this loads the libraries

    def solve(**options: Any) -> ctmc.Result:
        return ctmc.stationary(ctmc.Chain.from_generator(generator), **options)

    ours, kernels = timed(lambda: solve(method="bicgstab", backend="jax"), 2), timed(solve, 2)
    return {
        "states": ours.value.states,
        "sweeps": ours.value.iterations,
        "first s": ours.first,
        "warm s": ours.seconds,
        "kernels s": kernels.seconds,
        "first / kernels": ours.first / kernels.seconds,
        "warm / kernels": ours.seconds / kernels.seconds,
    }


def held(path: str) -> dict[str, Any]:
    """The most that this process holds on its device while it sweeps."""
    join_processes()
    swept, most, temporary = bicgstab._swept, 0, 0

    def watched(*given: Any) -> Any:
        nonlocal most, temporary
        temporary = temporary or swept.lower(*given).compile().memory_analysis().temp_size_in_bytes
        image = swept(*given)
        parts = (part.data for array in jax.live_arrays() for part in array.addressable_shards)
        most = max(most, sum({p.unsafe_buffer_pointer(): p.nbytes for p in parts}.values()))
        return image

    bicgstab._swept = watched
    chain = ctmc.Chain.from_generator(sparse.load_npz(path))
    result = ctmc.stationary(chain, method="bicgstab", backend="jax", devices="all")
    return {"states": chain.size, "bytes": most + temporary, "sweeps": result.iterations}
