"""Multigrid's cycles on several kinds of lattice, and its growth on three queues in series."""

import time
from typing import Any

import numpy as np

import ctmc
from benchmarks import peers
from benchmarks.harness import Options, Table, isolated
from ctmc import Lattice, Step

# Beyond these sizes a peer takes many minutes, or more memory than multigrid's largest run.
_LARGEST = {"multigrid": 256, "numba": 192, "scipy": 128}


def run(options: Options) -> list[Table]:
    sizes = (16, 24) if options.quick else (64, 96, 128, 192, 256)
    growth = [
        {"box": f"{size}³", "solver": solver} | _figures(isolated(cube, solver, size), size**3)
        for size in sizes
        for solver, largest in _LARGEST.items()
        if size <= largest
    ]
    note = (
        "Each is the first solve of a new process, building and compiling included. Bytes are the "
        "peak of that process. The error is that of the first queue's mean. SciPy's is BiCGStab "
        "with diagonal scaling, since SuperLU fills in on a cube."
    )
    kinds = [_cycles(*case) for case in lattices(4 if options.quick else 1)]
    return [Table("Cycles of multigrid", kinds), Table("Three queues in series", growth, note)]


def lattices(shrink: int) -> list[tuple[str, Lattice, str, float]]:
    """Lattices whose boxes hold nearly all the mass, each with a variable and its exact mean."""
    side, load = 1000 // shrink, 1 - 0.03 * shrink
    square, queue = dict.fromkeys("AB", side), load / (1 - load)
    series = [Step(load, A=+1), Step(1.0, A=-1, B=+1), Step(1.01, B=-1)]
    fork = [Step(load, A=+1, B=+1), Step(1.0, A=-1), Step(1.02, B=-1)]
    priority = [
        Step(0.3, A=+1),
        Step(load - 0.3, B=+1),
        Step(1.0, A=-1),
        Step(lambda A: 1.0 * (A == 0), B=-1),
    ]
    gene = [
        Step(0.5, on=+1),
        Step(1.0, on=-1),
        Step(lambda on: 15 * on, m=+1),
        Step(lambda m: m, m=-1),
        Step(lambda m: 10 * m / shrink, p=+1),
        Step(lambda p: 0.1 * p, p=-1),
    ]
    return [
        ("two queues in series", Lattice(square, series), "A", queue),
        ("fork", Lattice(square, fork), "A", queue),
        ("preemptive priority", Lattice(square, priority), "B", queue - 0.3 / 0.7),
        (
            "gene expression",
            Lattice({"on": 2, "m": 64, "p": 2048 // shrink}, gene),
            "p",
            500 / shrink,
        ),
    ]


def cube(solver: str, size: int) -> dict[str, Any]:
    """Solve three queues in series, at a load that leaves e^−28 at the edge of the box."""
    began, load = time.perf_counter(), float(np.exp(-28 / size))
    rules = [Step(load, A=+1), Step(1.0, A=-1, B=+1), Step(1.01, B=-1, C=+1), Step(1.02, C=-1)]
    lattice = Lattice(dict.fromkeys("ABC", size), rules)
    if solver == "scipy":
        first = peers.bicgstab(lattice.chain().generator(), 1e-12).reshape(size, -1).sum(axis=1)
        mean, iterations = first @ np.arange(size), None
    else:
        choice: Any = {"method": solver} if solver == "multigrid" else {"backend": solver}
        try:
            result = ctmc.stationary(lattice, **choice)
        except (ctmc.InputError, ctmc.SolveError) as error:
            return {"failure": str(error)}
        mean, iterations = result.mean("A"), result.iterations
    error = abs(mean * (1 - load) / load - 1)
    return {"seconds": time.perf_counter() - began, "iterations": iterations, "error": error}


def _figures(record: dict[str, Any], states: int) -> dict[str, Any]:
    return {"bytes a state": record.pop("peak_bytes") / states} | record


def _cycles(name: str, lattice: Lattice, variable: str, mean: float) -> dict[str, Any]:
    result = ctmc.stationary(lattice, method="multigrid")
    return {
        "lattice": name,
        "box": " × ".join(f"{size:,}" for _, size in lattice.variables),
        "cycles": result.iterations,
        "error of the mean": abs(result.mean(variable) / mean - 1),
        "first solve s": result.seconds,
    }
