"""The observer model at λ = μ = 1 as ν falls, with default settings."""

from typing import Any

import ctmc
from benchmarks.harness import Options, Table, isolated, timed
from ctmc.models import Observer


def run(options: Options) -> list[Table]:
    rows: list[dict[str, Any]] = []
    for nu in (1e-3,) if options.quick else (1e-4, 1e-5, 1e-6):
        row = isolated(one_rate, nu)
        row["peak GB"] = row.pop("peak_bytes") / 1e9
        rows.append(
            row | {"× the row above": row["seconds"] / rows[-1]["seconds"] if rows else None}
        )
    return [Table("Small ν", rows, "Each solves two truncations, to confirm the first.")]


def one_rate(nu: float) -> dict[str, Any]:
    ours = timed(lambda: ctmc.stationary(Observer(lam=1.0, mu=1.0, nu=nu)), 1)
    return {
        "nu": nu,
        "implied states": float(ours.value.states),
        "truncation error": ours.value.truncation_error,
        "seconds": ours.seconds,
        "first s": ours.first,
    }
