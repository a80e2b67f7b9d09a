"""Hitting times and transient laws, against SciPy's Krylov and implicit methods."""

from typing import Any

import numpy as np
from scipy import integrate, sparse
from scipy.sparse import linalg

import ctmc
from benchmarks.harness import Options, Table, Timing, timed
from ctmc import Lattice, Step


def run(options: Options) -> list[Table]:
    scale = 10 if options.quick else 1
    rows = [_random_graph(200_000 // scale), _stiff(100 // scale), _epidemic(1000 // scale)]
    return [Table("Hitting times and transient laws", rows, "Only the first row loads kernels.")]


def _random_graph(size: int) -> dict[str, Any]:
    """The mean time for a walk on a random directed graph to reach one node."""
    random = np.random.default_rng(0)
    targets = np.concatenate([random.permutation(size) for _ in range(12)])
    chain = ctmc.Chain.from_rates(np.tile(np.arange(size), 12), targets, random.random(12 * size))
    generator = chain.generator()

    def krylov() -> Any:
        system = -generator[1:, 1:]
        scaling = sparse.diags_array(1 / system.diagonal())
        return linalg.bicgstab(system, np.ones(size - 1), M=scaling, rtol=1e-10)[0]

    ours, peer = timed(lambda: ctmc.hitting_times(chain, 0), 2), timed(krylov, 2)
    apart = np.abs(peer.value / ours.value[1:] - 1).max()
    return _row("hitting times on a graph", size, ours, "BiCGStab", peer, apart)


def _stiff(stages: int) -> dict[str, Any]:
    """A quick queue beside slow wear."""
    rules = [Step(500.0, Q=1), Step(1000.0, Q=-1), Step(0.01, wear=1)]
    chain = Lattice({"Q": 50, "wear": stages}, rules).chain()
    system, start = chain.generator().T.tocsc(), np.eye(1, chain.size)[0]

    def radau() -> Any:
        settings = {"t_eval": [1000], "jac": system, "rtol": 1e-8, "atol": 1e-13}
        return integrate.solve_ivp(lambda _, x: system @ x, (0, 1000), start, "Radau", **settings).y

    ours, peer = timed(lambda: ctmc.transient(chain, 0, time=1000).pi, 1), timed(radau, 0)
    apart = np.abs(np.ravel(ours.value) - peer.value.ravel()).sum()
    return _row("a stiff chain", chain.size, ours, "Radau", peer, apart)


def _epidemic(people: int) -> dict[str, Any]:
    """Five days of an SIR epidemic."""
    rules = [
        Step(lambda well, ill: 0.6 * well * ill / people, well=-1, ill=1),
        Step(lambda ill: 0.2 * ill, ill=-1),
    ]
    side = people + 1
    lattice = Lattice({"well": side, "ill": side}, rules, valid=lambda well, ill: well + ill < side)
    system, start = lattice.chain().generator().T.tocsr(), (people - 5, 5)
    states = lattice.chain().space

    ours = timed(lambda: ctmc.transient(lattice, start, time=5), 1)
    peer = timed(lambda: linalg.expm_multiply(5 * system, states.distribution(start)), 0)
    apart = abs(peer.value @ states.flatten(states.variables["ill"]) / ours.value.mean("ill") - 1)
    return _row("an epidemic", system.shape[0], ours, "expm_multiply", peer, apart)


def _row(
    name: str, states: int, ours: Timing, method: str, peer: Timing, apart: float
) -> dict[str, Any]:
    return {
        "work": name,
        "states": states,
        "first s": ours.first,
        "warm s": ours.seconds,
        "SciPy": method,
        "SciPy s": peer.seconds,
        "× warm": peer.seconds / ours.seconds,
        "apart": apart,
    }
