"""The loop that drives every iteration for π, on either backend."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax

from ctmc.runtime.tracing import is_traced
from ctmc.solvers.convergence import Status
from ctmc.solvers.options import Options, Progress


class Run(NamedTuple):
    """The iterates from the two starts, the state of their accelerator, and their convergence."""

    pair: Any
    memory: Any
    status: Status


def drive(
    advance: Callable[[Run, float], Run],
    run: Run,
    name: str,
    size: int,
    options: Options,
    report_seconds: float = 0.25,
) -> Run:
    """Call `advance(run, until)`, which may iterate until that count, for as long as it runs.

    Under a trace that is one call. Otherwise the host regains control after each round, to notice
    Ctrl-C and to report progress, at most once in `report_seconds`.
    """
    if is_traced(run.pair):
        return advance(run, math.inf)
    done, running, reported = 0, True, time.perf_counter()
    while running:
        run, before = advance(run, float(done + 1)), done
        done, running = jax.device_get((run.status.iterations, run.status.running))
        due = done > before and time.perf_counter() >= reported + report_seconds
        if options.progress is not None and due:
            status, reported = jax.device_get(run.status), time.perf_counter()
            # The estimate stays at 2 until the iterates agree, which would show no progress.
            error = status.error if status.error < 2 else min(status.gap + status.step, 2.0)
            options.progress(Progress(name, size, int(done), float(error)))
    return run


def repeat_rounds(one_round: Callable[[Run], Run], run: Run, until: Any) -> Run:
    """The compiled part of the loop: rounds until the run ends or has done `until` iterations."""
    return lax.while_loop(
        lambda run: run.status.running & (run.status.iterations < until), one_round, run
    )
