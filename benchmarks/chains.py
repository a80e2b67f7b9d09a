"""Chains of any size that the benchmarks build for themselves."""

import numpy as np

from ctmc import Lattice, Step


def two_phase_queue(levels: int) -> Lattice:
    """A queue near critical load whose server is slow or fast by turns."""
    rules = [
        Step(1 - 20 / levels, Q=+1),
        Step(lambda phase: 0.5 + phase, Q=-1),
        Step(0.3, phase=+1),
        Step(0.3, phase=-1),
    ]
    return Lattice({"Q": levels, "phase": 2}, rules)


def tandem(size: int, queues: int = 2, load: float = 0.99) -> Lattice:
    """Queues in a row, each with room for size − 1 customers."""
    names = "ABCDEFGH"[:queues]
    rules = [Step(load, A=+1), Step(1.0, **{names[-1]: -1})]
    rules += [Step(1.0, **{names[i]: -1, names[i + 1]: +1}) for i in range(queues - 1)]
    return Lattice(dict.fromkeys(names, size), rules)


def repair_shop(kinds: int, machines: int) -> Lattice:
    """Machines of several kinds that fail slowly and share one repairer."""
    names = "ABCDEFGH"[:kinds]
    rules = []
    for number, name in enumerate(names, 1):
        rules += [
            Step(lambda n=name, k=number, **down: 0.004 * k * (machines - down[n]), **{name: +1}),
            Step(lambda n=name, **down: down[n] / np.maximum(sum(down.values()), 1), **{name: -1}),
        ]
    return Lattice(dict.fromkeys(names, machines + 1), rules)
