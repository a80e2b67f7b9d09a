"""Users' sparse chains with default settings, against Storm."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats

import ctmc
from benchmarks import chains, storm
from benchmarks.harness import Options, Table, timed

# Storm rarely reaches our default of 1e-10, so it is let off with this.
_PEER_TOL = 1e-8
_PATIENCE_SECONDS = 15.0
_SMALL = {
    "kanban.prism": {"t": 2},
    "fms.prism": {"n": 3},
    "cluster.prism": {"N": 16},
    "tandem.prism": {"c": 63},
}


def run(options: Options) -> Iterator[Table]:
    for method in "bicgstab", "dissection":  # these load the kernels, which no chain affects
        ctmc.stationary(chains.tandem(40), method=method)
    for title, found in ("Large", _large(options)), ("Small", _small(options)):
        rows = [_row(name, generator) for name, generator in found]
        note = (
            "The first solve from a SciPy matrix to π, with the kernels loaded. Storm has its best "
            f"setting that comes within {_PEER_TOL:g} in L1; if none does in {_PATIENCE_SECONDS:g} "
            "s, that time stands in. Geometric mean of the ratios: "
            f"{stats.gmean([row['× ctmc'] for row in rows]):.2f}."
        )
        yield Table(f"{title} sparse chains", rows, note)


def _small(options: Options) -> Iterator[tuple[str, sparse.csr_array]]:
    yield "repair shop", chains.repair_shop(5, 5).chain().generator()
    for file, constants in _SMALL.items() if options.chains else ():
        yield file, ctmc.load(options.chains / "models" / file, constants=constants).generator()


def _large(options: Options) -> Iterator[tuple[str, sparse.csr_array]]:
    if options.chains is not None:
        for path in sorted(options.chains.glob("large/*.npz")):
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
    return {
        "chain": name,
        "states": len(pi),
        "method": ours.value.method,
        "ctmc s": ours.seconds,
        "first s": ours.first,
        "error bound": ours.value.error,
        "Storm setting": peer.setting if right else "none right in time",
        "Storm s": seconds,
        "Storm error": peer.error if right else None,
        "× ctmc": seconds / ours.first,
    }
