"""Users' sparse chains with default settings, against Storm and plain Gauss-Seidel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats

import ctmc
from benchmarks import chains, peers, storm
from benchmarks.harness import Options, Table, timed

# Storm rarely reaches our default of 1e-10, so it is let off with this.
_PEER_TOL = 1e-8
_PATIENCE_SECONDS = 15.0


def run(options: Options) -> list[Table]:
    rows = [_row(name, generator) for name, generator in _chains(options)]
    ratios = [row["× ctmc"] for row in rows]
    note = (
        f"From a SciPy matrix to π, at tol = 1e-10. Storm has its best setting that comes within "
        f"{_PEER_TOL:g} in L1; if none does in {_PATIENCE_SECONDS:g} s, that time stands in. "
        f"Geometric mean of the ratios: {stats.gmean(ratios):.2f}."
    )
    return [Table("General sparse chains", rows, note)]


def _chains(options: Options) -> Iterator[tuple[str, sparse.csr_array]]:
    if options.chains is not None:
        for path in sorted(options.chains.glob("*.npz")):
            yield path.stem, sparse.csr_array(sparse.load_npz(path))
        return
    size = 5 if options.quick else 11
    yield "repair shop", chains.repair_shop(5, size).chain().generator()
    yield "four queues", chains.tandem(2 * size, 4, 0.7).chain().generator()


def _row(name: str, generator: sparse.csr_array) -> dict[str, Any]:
    ours = timed(lambda: ctmc.stationary(ctmc.Chain.from_generator(generator)), 2)
    pi = np.asarray(ours.value.pi)
    peer = storm.best(storm.runs(generator, pi, _PEER_TOL, _PATIENCE_SECONDS), _PEER_TOL)
    right = peer is not None and peer.error <= _PEER_TOL
    seconds = peer.seconds if right else _PATIENCE_SECONDS
    sweeps = timed(lambda: peers.gauss_seidel(generator, pi, _PEER_TOL, 1000), 0)
    return {
        "chain": name,
        "states": len(pi),
        "method": ours.value.method,
        "ctmc s": ours.seconds,
        "compile s": ours.compile,
        "error bound": ours.value.error,
        "Storm setting": peer.setting if right else "none right in time",
        "Storm s": seconds,
        "Storm error": peer.error if right else None,
        "× ctmc": seconds / ours.seconds,
        "PyAMG s": sweeps.seconds,
        "PyAMG error": np.abs(sweeps.value - pi).sum(),
    }
