"""Loading a .tra file, against `numpy.loadtxt` on the same numbers."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table, isolated, peak_bytes, timed

_PER_STATE = 10


def run(options: Options) -> list[Table]:
    table = Table(
        "Loading a PRISM .tra file",
        note=(
            "Ten transitions a state, to random targets, with rates of up to 17 digits. `loadtxt` "
            "is given the column types, its fastest setting, and only parses; `ctmc.load` also "
            "checks the numbers and builds the chain. Memory is the rise in the peak of a fresh "
            "process, over the bytes of the finished matrix."
        ),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chain.tra")
        for transitions in (10**4, 10**5) if options.quick else (10**6, 10**7):
            _write(path, transitions)
            figures = isolated(measure, str(path), 2 if transitions < 10**7 else 1)
            table.rows.append(
                {
                    "transitions": transitions,
                    "ctmc.load (s)": figures["ours"],
                    "loadtxt (s)": figures["peer"],
                    "time / loadtxt": figures["ours"] / figures["peer"],
                    "ns a transition": 1e9 * figures["ours"] / transitions,
                    "memory / matrix": figures["rise"] / figures["matrix"],
                }
            )
    return [table]


def measure(path: str, repeats: int) -> dict[str, Any]:
    """Load once for the memory, in a process that has loaded nothing large, and then time both."""
    small = Path(path).with_name("small.tra")
    _write(small, 100)
    ctmc.load(small)  # imports are not the file's cost
    before = peak_bytes()
    chain = ctmc.load(path)
    rise = peak_bytes() - before
    matrix = chain.rates.nbytes + chain.pattern.indices.nbytes + chain.pattern.indptr.nbytes
    del chain
    ours = timed(lambda: ctmc.load(path), repeats)
    peer = timed(lambda: np.loadtxt(path, "i4,i4,f8", skiprows=2), repeats)
    assert np.isclose(ours.value.rates.sum(), peer.value["f2"].sum(), rtol=1e-12)
    return {"ours": ours.seconds, "peer": peer.seconds, "rise": rise, "matrix": matrix}


def _write(path: Path, transitions: int) -> None:
    states, random = transitions // _PER_STATE, np.random.default_rng(0)
    with open(path, "w") as file:
        file.write(f"# Transitions (CTMC)\n{states} {transitions}\n")
        for first in range(0, states, 10_000):
            sources = np.arange(first, min(first + 10_000, states)).repeat(_PER_STATE)
            targets = (sources + random.integers(1, states, len(sources))) % states
            columns = sources.tolist(), targets.tolist(), random.exponential(size=len(sources))
            file.writelines(map("{} {} {!r}\n".format, *columns[:2], columns[2].tolist()))
