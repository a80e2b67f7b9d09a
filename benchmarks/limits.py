"""`ctmc.limit` on limits that are known, and the second-order terms of the conjecture."""

import math
from typing import Any

import ctmc
from benchmarks.harness import Options, Table, timed
from ctmc.models import DepartureMG1, Observer, ThresholdQueue


def run(options: Options) -> list[Table]:
    plain, capped = Observer(1.0, 1.0, 1.0), Observer(1.0, 1.0, 1.0, max_speed=2)
    delayed = ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5, "poisson", 1.0)
    at_once = float(ThresholdQueue(1.0, 1.0, 0.8, 2.0, 5).exact().mean)
    erlang = DepartureMG1(0.5, 1.0, 1.0, 0, "erlang(k=2,mean=1)")
    cases = [
        ("threshold queue", delayed, "nu=inf", {"mean": (at_once, 0)}),
        ("observer", plain, "nu=inf", {"mean": (1, 0), "p_mismatch": (2, 1)}),
        ("observer", plain, "nu=0", {"mean": (1 / 2, -1), "p_stopped": (1 / 2, 0)}),
        ("observer, max_speed 2", capped, "nu=0", {"mean": (4 / 9, -1), "p_stopped": (2 / 9, 0)}),
        ("M/E2/1", erlang, "lam=1", {"mean": (3 / 4, -1), "p_empty": (1, 1)}),
    ]
    rows = [row for case in cases[: 2 if options.quick else None] for row in known(*case)]
    pairs = [(0.3, 1), (0.7, 1.3), (0.9, 1), (1, 1), (2, 1), (2.5, 1), (5, 2), (10.5, 1)]
    terms = [second_order(lam, mu) for lam, mu in pairs[: 1 if options.quick else None]]
    return [
        Table("Known limits", rows, "The miss is the true error, in uncertainties."),
        Table("The terms in log(1/ν) of P(S = 0) and E[Q]", terms),
    ]


def known(
    name: str, model: Any, toward: str, truths: dict[str, tuple[float, float]]
) -> list[dict[str, Any]]:
    run = timed(lambda: ctmc.limit(model, toward, measures=list(truths), progress=False), 1)
    study = run.value
    common = {"points": len(study.points), "first s": run.first, "warm s": run.seconds}
    rows = []
    for measure, (value, power) in truths.items():
        found = study[measure]
        miss = math.nan if found.power != power else abs(found.value - value) / found.uncertainty
        figures = {"power": found.power, "uncertainty": found.uncertainty, "miss": miss}
        rows.append({"model": name, "toward": toward, "measure": measure} | figures | common)
    return rows


def second_order(lam: float, mu: float) -> dict[str, Any]:
    run = timed(lambda: ctmc.conjecture(lam, mu, progress=False), 1)
    row = {"lam": lam, "mu": mu, "verdict": run.value.verdict}
    for letter, found in zip("cd", run.value.second_order.values(), strict=True):
        row |= {letter: f"{found.found:.10f}", f"± {letter}": found.uncertainty}
        row |= {f"{letter} predicted": f"{found.predicted:.10f}"}
    return row | {"first s": run.first, "warm s": run.seconds}
