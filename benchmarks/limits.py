"""`ctmc.limit` on limits that are known, and the rate at which P(S = 0) nears ½."""

import math
import time
from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table
from ctmc.models import DepartureMG1, Observer, ThresholdQueue
from ctmc.studies.asymptotics import extrapolate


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
    pairs = [(1.0, 1.0)] if options.quick else [(0.3, 1), (1, 1), (2.5, 1), (10, 1), (5, 2)]
    rates = [rate(lam, mu, 9 if options.quick else 14) for lam, mu in pairs]
    return [
        Table("Known limits", rows, "The miss is the true error, in uncertainties."),
        Table("P(S = 0) = 1/2 − c ν log(1/ν) + O(ν)", rates, "A heuristic gives 1/(2μ) for ρ ≥ 1."),
    ]


def known(
    name: str, model: Any, toward: str, truths: dict[str, tuple[float, float]]
) -> list[dict[str, Any]]:
    began = time.perf_counter()
    study = ctmc.limit(model, toward, measures=list(truths), max_seconds=600, progress=False)
    common = {"points": len(study.points), "seconds": time.perf_counter() - began}
    rows = []
    for measure, (value, power) in truths.items():
        found = study[measure]
        miss = math.nan if found.power != power else abs(found.value - value) / found.uncertainty
        figures = {"power": found.power, "uncertainty": found.uncertainty, "miss": miss}
        rows.append({"model": name, "toward": toward, "measure": measure} | figures | common)
    return rows


def rate(lam: float, mu: float, count: int) -> dict[str, Any]:
    """c is the slope of (P(S = 0) − ½)/ν against log ν."""
    nu = lam / 8 * 0.5 ** np.arange(count)
    results = (ctmc.stationary(Observer(lam, mu, x), tol=1e-12, measures="p_stopped") for x in nu)
    values = np.array([float(result.p_stopped) - 0.5 for result in results])
    found = extrapolate(nu, values / nu, 1e-12 / nu, with_slope=True, slope=True)
    return {
        "lam": lam,
        "mu": mu,
        "least nu": nu[-1],
        "c": f"{found.value:.6f}",
        "±": found.uncertainty,
    }
