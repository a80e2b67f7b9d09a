"""Automatic truncation in a sweep, far in a tail, and in three dimensions."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import ctmc
from benchmarks import peers
from benchmarks.everyday_chains import series
from benchmarks.harness import Options, Table, Timing, isolated, timed
from ctmc import Lattice, Step

_SERVICE = 1.0, 1.1
_OVERFLOW_RULES = (1.0, (1, 0, 0)), (2.0, (-1, 1, 0)), (3.0, (0, -1, 1)), (4.0, (0, 0, -1))


def run(options: Options) -> list[Table]:
    if options.quick:
        rows = [isolated(sweep, 4), isolated(overflow, 12)]
    else:
        rows = [isolated(sweep, 40), isolated(overflow, 52), isolated(p53)]
    for row in rows:
        row["peak MB"] = row.pop("peak_bytes") / 1e6
    note = (
        "Each row has a new process, and the first solve includes loading the kernels. SciPy is "
        "told its states, and its time includes building its matrix. Errors are relative. That of "
        "p53 is in the balance of production and removal, at tol = 1e-6."
    )
    return [Table("Automatic truncation", rows, note)]


def sweep(count: int) -> dict[str, Any]:
    """The mean of the first of two queues in series, at loads up to 0.9."""
    loads = np.linspace(0.5, 0.9, count)
    means = loads / (1 - loads)

    def superlu(lam: float, ordering: str) -> float:
        # Each queue's law is geometric. This box leaves a relative error near 1e-10 in the mean.
        box = {
            n: int(np.log(1e-12) / np.log(lam / mu)) for n, mu in zip("AB", _SERVICE, strict=True)
        }
        chain = series(lam, *_SERVICE).chain(box)
        return peers.superlu(chain.generator(), ordering) @ chain.space.flatten(
            chain.space.variables["A"]
        )

    def family(lam: float) -> Lattice:
        return series(lam, *_SERVICE)

    ours = timed(lambda: ctmc.sweep(family, {"lam": loads}, measures="mean[A]", progress=False), 1)
    runs = (
        timed(lambda o=ordering: np.array([superlu(lam, o) for lam in loads]), 0)
        for ordering in ("COLAMD", "MMD_AT_PLUS_A")
    )
    peer, found = min(runs, key=lambda run: run.seconds), ours.value
    row = _row(f"{count} points on two queues", ours, int(found["states"].max()))
    row |= {
        "bound": found["truncation_bound"].max(),
        "error": np.abs(found["mean[A]"] / means - 1).max(),
    }
    return row | _against("SuperLU", ours, peer, np.abs(peer.value / means - 1).max())


def overflow(level: int) -> dict[str, Any]:
    """The probability that three queues in series hold `level` customers or more."""
    rules = [
        Step(rate, **{name: change for name, change in zip("ABC", move, strict=True) if change})
        for rate, move in _OVERFLOW_RULES
    ]
    lattice = Lattice(
        dict.fromkeys("ABC"), rules, labels={"over": lambda A, B, C: level <= A + B + C}
    )
    a, b, c = ((1 - 1 / mu) * mu ** -np.arange(400.0) for mu, _ in _OVERFLOW_RULES[1:])
    exact = np.convolve(np.convolve(a, b), c)[level:400].sum()
    ours = timed(lambda: ctmc.stationary(lattice, measures="prob[over]"), 1)
    peer = timed(lambda: _gauss_seidel(level, level + 40), 0)
    row = _row(f"overflow of {exact:.0e} in three queues", ours, ours.value.states)
    row |= {"bound": ours.value.truncation_bound, "error": abs(ours.value.prob("over") / exact - 1)}
    return row | _against("Gauss-Seidel", ours, peer, abs(peer.value / exact - 1))


def p53() -> dict[str, Any]:
    """The p53 model of the Quantitative Verification Benchmark Set."""

    def removal(a: Any, c: Any) -> Any:
        return 0.002 * a + 1.7 * a * c / (a + 0.01)

    rules = [
        Step(90.0, a=+1),
        Step(removal, a=-1),
        Step(lambda a: 1.1 * a, b=+1),
        Step(lambda b: 0.93 * b, b=-1, c=+1),
        Step(lambda c: 0.96 * c, c=-1),
    ]
    lattice = Lattice(dict.fromkeys("abc"), rules, labels={"none": lambda a: a == 0})

    def solve() -> tuple[int, float | None, float]:
        law = ctmc.stationary(lattice, measures="prob[none]", tol=1e-6)
        return law.states, law.truncation_bound, abs(law.expectation(removal) / 90 - 1)

    states, bound, error = (ours := timed(solve, 0)).value
    return {"work": "p53", "states": states, "first s": ours.first, "bound": bound, "error": error}


def _gauss_seidel(level: int, end: int) -> float:
    """The overflow probability on the simplex A + B + C < `end`, swept along the flow."""
    box = np.indices((end,) * 3).reshape(3, -1)
    states = box[:, box.sum(0) < end]
    states = states[:, np.lexsort((-states[1], -states[0], states.sum(0)))]
    size, number = states.shape[1], np.full((end + 1,) * 3, -1)  # the index −1 finds no state
    number[tuple(states)] = np.arange(size)
    inflow = sparse.csc_array((size, size))
    for rate, move in _OVERFLOW_RULES:
        targets = number[tuple(states + np.array(move)[:, None])]
        sources = np.flatnonzero(targets >= 0)
        inflow += sparse.csc_array(
            (np.full(len(sources), rate), (targets[sources], sources)), inflow.shape
        )
    lower = sparse.csc_matrix(sparse.diags(inflow.sum(0)) - sparse.tril(inflow))
    factors = linalg.splu(lower, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
    upper, over = sparse.triu(inflow).tocsr(), states.sum(0) >= level
    pi, last = np.ones(size), np.inf
    for _ in range(3000):
        pi = factors.solve(upper @ pi)
        pi /= pi.sum()
        if abs((probability := pi[over].sum()) / last - 1) < 1e-12:
            break
        last = probability
    return probability


def _row(work: str, ours: Timing, states: int) -> dict[str, Any]:
    return {"work": work, "states": states, "first s": ours.first, "warm s": ours.seconds}


def _against(method: str, ours: Timing, peer: Timing, error: float) -> dict[str, Any]:
    ratios = {"× first": peer.seconds / ours.first, "× warm": peer.seconds / ours.seconds}
    return {"SciPy": method, "SciPy s": peer.seconds, "its error": error} | ratios
