"""The observer model as ν falls, with default settings, and against its whole chain."""

from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table, isolated, timed
from ctmc.models import Observer


def run(options: Options) -> list[Table]:
    rates = [(1.0, 1e-3), (1.0, 1e-6), (1.0, 1e-9), (1.0, 1e-12), (300.0, 1e-12)]
    rows = [isolated(one_rate, *pair) for pair in rates[: 1 if options.quick else None]]
    for row in rows:
        row["peak GB"] = row.pop("peak_bytes") / 1e9
    loads = [(0.01, 2e-5), (1.0, 2e-3), (30.0, 0.06), (300.0, 0.6)]
    whole = [against_whole_chain(*pair) for pair in loads[: 0 if options.quick else None]]
    return [
        Table("Small ν", rows, "Each solves two orders of the grid, to confirm the first."),
        Table("The graded grid against the whole chain of 4·10⁸ states", whole),
    ]


def one_rate(lam: float, nu: float) -> dict[str, Any]:
    ours = timed(lambda: ctmc.stationary(Observer(lam=lam, mu=1.0, nu=nu)), 2)
    return {
        "lam": lam,
        "nu": nu,
        "implied states": float(ours.value.states),
        "error": ours.value.error,
        "first s": ours.first,
        "warm s": ours.seconds,
    }


def against_whole_chain(lam: float, nu: float) -> dict[str, Any]:
    model, size = Observer(lam=lam, mu=1.0, nu=nu), 20_000
    graded = ctmc.stationary(model)
    whole = ctmc.stationary(model, truncation=size, method="lines", tol=1e-11)
    apart = np.abs(graded.marginal("S")[:size] - whole.marginal("S")).sum()
    return {
        "lam": lam,
        "nu": nu,
        "L1 apart": apart,
        "means apart": abs(graded.mean / whole.mean - 1),
    }
