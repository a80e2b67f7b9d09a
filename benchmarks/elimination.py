"""Banded, planar and dense chains with default settings, against SuperLU and QuantEcon."""

from typing import Any

import numpy as np

import ctmc
from benchmarks import chains, peers
from benchmarks.harness import Options, Table, Timing, isolated, peak_bytes, timed


def run(options: Options) -> list[Table]:
    levels, side, dense = (5000, 60, 300) if options.quick else (500_000, 1000, 4000)
    rows = [*_two_phases(levels), _dense(dense)]
    growth = [isolated(tandem, size, size == side) for size in (round(side / 10**0.5), side)]
    rows.append(growth[-1].pop("row"))
    scaling = [{key: row[key] for key in ("states", "method", "seconds", "MB")} for row in growth]
    return [
        Table("Elimination", rows, "From a SciPy matrix to π, unless the rules are named."),
        Table("A tandem queue as it grows", scaling, "Memory is the peak above that at the start."),
    ]


def tandem(side: int, with_peer: bool) -> dict[str, Any]:
    before = peak_bytes()
    generator = chains.tandem(side).chain().generator()
    ours = timed(lambda: _from_matrix(generator), 2)
    record = {"states": side**2, "method": ours.value.method, "seconds": ours.seconds}
    record["MB"] = (peak_bytes() - before) / 1e6
    if with_peer:  # with COLAMD it takes longer still
        peer = peers.best_superlu(generator, "MMD_AT_PLUS_A")
        record["row"] = _row("tandem queue", ours, "SuperLU", peer)
    return record


def _two_phases(levels: int) -> list[dict[str, Any]]:
    lattice = chains.two_phase_queue(levels)
    generator = lattice.chain().generator()
    peer = peers.best_superlu(generator, "COLAMD", "MMD_AT_PLUS_A", "NATURAL", repeats=1)
    runs = {
        "two-phase queue": timed(lambda: _from_matrix(generator)),
        "the same from its rules": timed(lambda: ctmc.stationary(lattice)),
    }
    return [_row(name, ours, "SuperLU", peer) for name, ours in runs.items()]


def _dense(size: int) -> dict[str, Any]:
    from quantecon import gth_solve

    rates = np.random.default_rng(0).random((size, size))
    generator = rates - np.diag(rates.sum(1))
    gth_solve(generator[:3, :3])  # Numba compiles here
    ours = timed(lambda: _from_matrix(generator, method="gth"), 2)
    return _row("dense", ours, "QuantEcon", timed(lambda: gth_solve(generator), 0))


def _from_matrix(generator: Any, **options: Any) -> ctmc.Result:
    return ctmc.stationary(ctmc.Chain.from_generator(generator), **options)


def _row(name: str, ours: Timing, peer_name: str, peer: Timing) -> dict[str, Any]:
    return {
        "chain": name,
        "states": ours.value.states,
        "method": ours.value.method,
        "ctmc s": ours.seconds,
        "first s": ours.first,
        "peer": peer_name,
        "peer s": peer.seconds,
        "× ctmc": peer.seconds / ours.seconds,
        "L1 apart": np.abs(np.ravel(ours.value.pi) - peer.value).sum(),
    }
