"""What kept factors save: a further right-hand side against the first solve."""

from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table, timed
from ctmc.solvers import options as solver_options
from ctmc.solvers.linear import analyse


def run(options: Options) -> list[Table]:
    side = 20 if options.quick else 300
    rows = [plane(side, backend, right) for backend in ("numba", "jax") for right in (False, True)]
    note = (
        "By dissection, warm. The first solve analyses, factorises and solves; new rates need no "
        "analysis. The target for a further b is a fifth of the first solve."
    )
    return [Table(f"Linear systems on {side**2:,} states of a plane", rows, note)]


def plane(side: int, backend: str, right: bool) -> dict[str, Any]:
    rules = [ctmc.Step(1.0, x=+1), ctmc.Step(1.1, x=-1), ctmc.Step(1.0, y=+1), ctmc.Step(1.1, y=-1)]
    chain = ctmc.Lattice({"x": side, "y": side}, rules).chain().sparse()
    killing, b = np.eye(1, chain.size)[0], np.random.default_rng(0).random(chain.size)
    options = solver_options.Options(method="dissection", backend=backend)

    def solve(M: Any, b: Any) -> Any:
        return (M.solve_right if right else M.solve_left)(b).x

    plan = analyse(chain, options)
    M = plan.factorize(chain, killing)
    first = timed(lambda: solve(analyse(chain, options).factorize(chain, killing), b), 3).seconds
    further = timed(lambda: solve(M, b)).seconds
    return {
        "backend": backend,
        "system": "M x = b" if right else "x M = b",
        "first s": first,
        "new rates s": timed(lambda: solve(plan.factorize(chain, killing), b), 3).seconds,
        "further b s": further,
        "signed b s": timed(lambda: solve(M, b - 0.5)).seconds,
        "further / first": further / first,
    }
