"""Each solver's sequential steps, and its time and answer on a GPU, if there is one."""

from typing import Any

import jax
import numpy as np

import ctmc
from benchmarks import chains
from benchmarks.harness import Options, Table, timed
from ctmc.models import DepartureMG1, Observer
from ctmc.solvers.selection import solver_type


def run(options: Options) -> list[Table]:
    shrink = 10 if options.quick else 1
    shop = chains.repair_shop(5, 3 if options.quick else 9).chain()
    cases = {
        "lines": Observer(lam=1.0, mu=1.0, nu=0.01).chain(3000 // shrink),
        "lines-direct": Observer(lam=1.0, mu=1.0, nu=0.03).chain(1000 // shrink),
        "levels": chains.two_phase_queue(10**6 // shrink**2).chain(),
        "dissection": chains.tandem(300 // shrink).chain(),
        "gth": chains.tandem(45 // shrink).chain(),
        "hessenberg": DepartureMG1(1.0, 0.9, 1.01, 20, "erlang(k=2,mean=1)").chain(4000 // shrink),
    } | dict.fromkeys(("gauss-seidel", "bicgstab", "gmres", "multilevel", "power"), shop)
    gpu = jax.default_backend() == "gpu"
    note = "Steps and width are counted from the plan; an iteration's are for a typical run."
    note += "" if gpu else " No GPU is present, so its columns are left out."
    rows = [_row(method, chain, gpu) for method, chain in cases.items()]
    return [Table("Solvers by device", rows, note)]


def _row(method: str, chain: Any, gpu: bool) -> dict[str, Any]:
    cost = solver_type(method).plan(chain).cost()
    row = {"method": method, "states": chain.size, "steps": cost.steps, "width": cost.width}
    if not gpu:
        return row
    host, card = (
        timed(lambda d=device: ctmc.stationary(chain, method=method, device=d).pi, 2)
        for device in ("cpu", "gpu")
    )
    return row | {
        "CPU s": host.seconds,
        "GPU s": card.seconds,
        "CPU / GPU": host.seconds / card.seconds,
        "L1 apart": np.abs(np.asarray(host.value) - np.asarray(card.value)).sum(),
    }
