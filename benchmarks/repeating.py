"""Exact laws of queues with many phases, against a plain logarithmic reduction in NumPy."""

from typing import Any

import numpy as np

import ctmc
from benchmarks.harness import Options, Table, timed


def run(options: Options) -> list[Table]:
    phases = 40 if options.quick else 500
    rows = [_row(phases, gap) for gap in (0.1, 1e-6)]
    note = (
        "ctmc starts from the rules, and checks that they repeat. NumPy is given the blocks. The "
        "queue alone is M/M/1, so the true mean is known."
    )
    return [Table("The mean of a queue in a random environment", rows, note)]


def modulated(phases: int, gap: float) -> ctmc.Lattice:
    """Arrivals, services and the environment all move a ring of phases. The load is 1 − gap."""

    def turn(steps: int) -> Any:
        return lambda P: (P + steps) % phases

    rules = [
        ctmc.Jump(1 - gap, Q=lambda Q: Q + 1, P=turn(1)),
        ctmc.Jump(1.0, Q=lambda Q: Q - 1, P=turn(7)),
        ctmc.Jump(lambda P: 1.0 + P % 3, P=turn(-1)),
        ctmc.Jump(0.5, P=lambda P: 3 * P % phases),
    ]
    return ctmc.Lattice({"Q": None, "P": phases}, rules, repeats_from=0)


def plain_reduction(down: Any, local: Any, up: Any, first: Any) -> float:
    """The mean level, by Latouche and Ramaswami's algorithm as textbooks give it."""
    identity = np.eye(len(up))
    rise, fall = np.hsplit(np.linalg.solve(-local, np.hstack([up, down])), 2)
    passage, climbed = fall, rise
    while climbed.sum(1).max() > 1e-16:
        returns, squares = rise @ fall + fall @ rise, np.hstack([rise @ rise, fall @ fall])
        rise, fall = np.hsplit(np.linalg.solve(identity - returns, squares), 2)
        passage, climbed = passage + climbed @ fall, climbed @ rise
    ratio = up @ np.linalg.inv(-local - up @ passage)
    powers = np.linalg.inv(identity - ratio)
    balance = first + up @ passage
    balance[:, 0] = powers.sum(1)
    empty = np.linalg.solve(balance.T, identity[0])
    return float(empty @ ratio @ powers @ powers.sum(1))


def _row(phases: int, gap: float) -> dict[str, Any]:
    lattice = modulated(phases, gap)
    generator = lattice.chain(3).generator().toarray()
    blocks = *np.hsplit(generator[phases : 2 * phases], 3), generator[:phases, :phases]
    ours = timed(lambda: lattice.exact().mean("Q"), 2)
    peer = timed(lambda: plain_reduction(*blocks), 2)
    load = 1 - gap
    truth = load / (1 - load)
    return {
        "phases": phases,
        "1 − load": gap,
        "ctmc s": ours.seconds,
        "first s": ours.first,
        "NumPy s": peer.seconds,
        "× ctmc": peer.seconds / ours.seconds,
        "ctmc error": abs(ours.value / truth - 1),
        "NumPy error": abs(peer.value / truth - 1),
    }
