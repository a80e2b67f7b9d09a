"""The cost of a gradient, and a batch of small models against a loop over SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import ctmc
from benchmarks.harness import Options, Table, timed

_REPEATS = 30  # these take milliseconds, which a few runs cannot time


def run(options: Options) -> list[Table]:
    levels, count = (1000, 50) if options.quick else (100_000, 1000)
    note = "Birth-death queues that differ in their load. Each loop builds its matrices as it goes."
    return [
        Table("A gradient in 100 speeds", [gradient(levels)], "The target is 2.5 solves."),
        Table(f"{count:,} models in one vmap", [batch(count, size) for size in (20, 100)], note),
    ]


def gradient(levels: int) -> dict[str, Any]:
    def mean(speeds: jax.Array) -> Any:
        def service(Q: Any, phase: Any) -> Any:
            return speeds[Q * 100 // levels] * (0.5 + phase)

        rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(service, Q=-1)]
        rules += [ctmc.Step(0.3, phase=+1), ctmc.Step(0.3, phase=-1)]
        return ctmc.stationary(ctmc.Lattice({"Q": levels, "phase": 2}, rules)).mean("Q")

    speeds = jnp.linspace(0.999, 1.001, 100)
    solve, slope = (
        timed(lambda f=f: f(speeds), _REPEATS) for f in (jax.jit(mean), jax.jit(jax.grad(mean)))
    )
    return {
        "states": 2 * levels,
        "solve s": solve.seconds,
        "gradient s": slope.seconds,
        "× one solve": slope.seconds / solve.seconds,
        "first s": slope.first,
    }


def batch(count: int, size: int) -> dict[str, Any]:
    def solve(load: Any) -> Any:
        rules = [ctmc.Step(load, Q=+1), ctmc.Step(1.0, Q=-1)]
        return ctmc.stationary(ctmc.Lattice({"Q": size}, rules)).pi

    def loop(dense: bool) -> Any:
        found, unit = [], np.eye(1, size - 1)[0]
        for load in loads:
            diagonals = (
                np.full(size - 2, load),
                np.append(np.full(size - 2, -1 - load), -1),
                np.ones(size - 2),
            )
            if dense:
                rest = linalg.solve(sum(map(np.diag, diagonals, (-1, 0, 1))), -load * unit)
            else:
                rest = spsolve(
                    sparse.diags_array(diagonals, offsets=(-1, 0, 1), format="csc"), -load * unit
                )
            found.append(np.append(1, rest) / (1 + rest.sum()))
        return np.array(found)

    loads, batched = np.linspace(0.1, 0.95, count), jax.jit(jax.vmap(solve))
    ours, sparse_loop, dense_loop = (
        timed(f, _REPEATS)
        for f in (lambda: batched(loads), lambda: loop(False), lambda: loop(True))
    )
    return {
        "states": size,
        "ctmc s": ours.seconds,
        "first s": ours.first,
        "spsolve s": sparse_loop.seconds,
        "dense solve s": dense_loop.seconds,
        "best × ctmc": min(sparse_loop.seconds, dense_loop.seconds) / ours.seconds,
        "L1 apart": np.abs(ours.value - dense_loop.value).sum(1).max(),
    }
