"""Embedded chains against LAPACK, their memory, and every model against its closed form."""

from typing import Any

import numpy as np
from scipy import linalg

import ctmc
from benchmarks.harness import Options, Table, isolated, peak_bytes, timed
from ctmc import models


def run(options: Options) -> list[Table]:
    levels, sizes = (500, (1000, 4000)) if options.quick else (4000, (25_000, 10**5, 400_000))
    works = "det(value=1)", "erlang(k=2,mean=1)", "lognormal(mean=1,scv=2)"
    note = "From the model to π. LAPACK's time includes filling its matrix from the coefficients."
    return [
        Table(f"M/G/1 at {levels:,} levels", [against_lapack(w, levels) for w in works], note),
        Table("M/G/1 as it grows", [_short(isolated(one_size, size)) for size in sizes]),
        Table("Chain against closed form", closed_forms(), "The relative error is the mean's."),
    ]


def queue(work: str) -> Any:
    return models.DepartureMG1(lam=1.0, r1=0.9, r2=1.01, K=20, work=work)


def against_lapack(work: str, levels: int) -> dict[str, Any]:
    model = queue(work)

    def dense() -> Any:
        slow, fast = (model.work.counts(1 / r, levels).pmf for r in (model.r1, model.r2))
        system = np.zeros((levels, levels))
        for i in range(levels):
            first = max(i - 1, 0)
            system[i, first:] = (slow if i <= model.K else fast)[: levels - first]
            system[i, i] -= 1
        system[:, -1] = 1
        return linalg.solve(system.T, np.eye(1, levels, levels - 1)[0], assume_a="general")

    ours, peer = timed(lambda: ctmc.stationary(model, truncation=levels).pi), timed(dense, 1)
    return {
        "work": work,
        "ctmc s": ours.seconds,
        "first s": ours.first,
        "LAPACK s": peer.seconds,
        "× ctmc": peer.seconds / ours.seconds,
        "L1 apart": np.abs(ours.value - peer.value).sum(),
    }


def one_size(levels: int) -> dict[str, Any]:
    model = queue("erlang(k=2,mean=1)")
    ctmc.stationary(model, truncation=2000)
    before = peak_bytes()
    seconds = timed(lambda: ctmc.stationary(model, truncation=levels), 1).seconds
    return {"levels": levels, "seconds": seconds, "more peak MB": (peak_bytes() - before) / 1e6}


def closed_forms() -> list[dict[str, Any]]:
    queues, grids = (25, 50, 100, 200), (10, 16, 32)
    erlang = "erlang(k=2,mean=1)"
    cases = [
        (models.ThresholdQueue(1.0, 1.0, 0.8, 1.25, 5, "poisson", 0.7), queues),
        (models.DepartureMG1(1.0, 0.8, 1.2, 5, erlang), queues),
        (models.ModifiedGIM1(erlang, 1.2, 0.8, "D2", 4), queues),
        (models.ThresholdWorkload(1.0, 0.8, 2.0, 3.0, 1.0, adapt="arrival"), grids),
        (models.AdaptiveMG1(1.0, erlang, [0.8, 2.0], [2.0]), grids),
        (models.VacationMPH1(1.0, erlang, [0.8, 2.0], [2.0], 2.0), grids),
    ]
    rows = []
    for model, sizes in cases:
        for size in sizes:
            ours = timed(lambda m=model, n=size: ctmc.stationary(m, truncation=n), 2)
            error = abs(ours.value.mean / model.exact().mean - 1)
            rows.append(
                {"model": model.name, "truncation": size, "error": error, "s": ours.seconds}
            )
    return rows


def _short(record: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in record.items() if key != "peak_bytes"}
