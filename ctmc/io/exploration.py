"""How far Storm may explore a model: to the user's limit, or until it looks infinite or too big."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ctmc.errors import InputError, InsufficientMemoryError
from ctmc.io.contents import Contents
from ctmc.io.expressions import States, UnknownVariableError, evaluate
from ctmc.io.limits import BYTES_PER_ENTRY, BYTES_PER_STATE, MOST_STATES
from ctmc.io.program import Program
from ctmc.runtime import memory

# Storm builds this many in about 50 ms, which is all that a larger model loses by the sample.
SAMPLE = 10_000
# Storm builds this many in 3 to 8 s, on a queue and on QVBS's p53: a tolerable wait for an error.
_ENDLESS = 1_000_000
_FAR = 2**30  # beyond the bounds that guards set, since Storm's integers have 32 bits
_LATTICE = "To solve an infinite model, write it as a ctmc.Lattice, which chooses the truncation."


def explore(
    path: Path, program: Program, build: Callable[[int], Contents | None], max_states: int | None
) -> Contents:
    """All the states. Storm cannot be watched or stopped, so a sample decides its limit.

    `build(n)` stops when it has found more than n. It then gives them only if n <= `SAMPLE`.
    """
    limit = min(max_states or MOST_STATES, MOST_STATES)
    sample = build(min(limit, SAMPLE))
    assert sample is not None
    if sample.size <= min(limit, SAMPLE):
        return sample
    growing = _growing(program, sample)
    if growing and max_states is None:
        limit = _ENDLESS
    free = memory.free_host_memory()
    room = int(free / _bytes_per_state(sample))
    if min(limit, room) >= sample.size and (whole := build(min(limit, room))):
        return whole
    cause = "Choose smaller constants or ranges."
    if names := growing or program.unbounded:
        cause = (
            f"It may be infinite, since no bounds are declared for {', '.join(names)}. Give each "
            f"a range such as [0..100], and guards that keep it there."
        )
    if room < limit:
        raise InsufficientMemoryError(
            f"{path} has more than {room:,} states, which is all that the "
            f"{memory.format_bytes(free)} of free memory can hold. {cause} {_LATTICE}"
        )
    raise InputError(
        f"{path} has more than {limit:,} states, which is the limit. {cause} {_LATTICE} To raise "
        "the limit, give --max-states N or, in Python, max_states=N."
    )


def _bytes_per_state(sample: Contents) -> float:
    """What loading takes, if the rest of the model is as dense as the states explored so far."""
    entries = np.diff(sample.matrix.indptr)
    explored = ~sample.labels.get("unexplored", np.zeros(sample.size, bool))
    columns = len(sample.variables) + len(sample.rewards)
    density = entries[explored].mean() if explored.any() else 1
    return BYTES_PER_STATE + 8 * columns + BYTES_PER_ENTRY * float(density)


def _growing(program: Program, sample: Contents) -> list[str]:
    """The variables without bounds that the sample's steps, repeated, can take to infinity.

    That takes a mix of steps that moves no variable in a direction in which it is held. So guards
    clear a variable, and so does a conservation law, as in a closed network.
    """
    states = sample.variables
    names = [name for name in program.unbounded if name in states]
    if not names:
        return []
    from scipy.optimize import linprog

    sources, targets = sample.matrix.nonzero()
    changes = [np.subtract(x[targets], x[sources], dtype=np.float64) for x in states.values()]
    steps = dict(zip(states, np.unique(changes, axis=1), strict=True))
    free = [(n, sign) for n in names for sign in (1, -1) if _passes(program, states, n, sign)]
    held = [sign * steps[n] for n in states for sign in (1, -1) if (n, sign) not in free]
    growing = (
        name
        for name, sign in free
        if linprog(0 * steps[name], [*held, -sign * steps[name]], [0] * len(held) + [-1]).success
    )
    return list(dict.fromkeys(growing))


def _passes(program: Program, states: States, name: str, sign: int) -> bool:
    """Whether a command takes a variable further out when it is already far out on that side."""
    if (sign * states[name]).max() <= 0:
        return False
    far = {**states, name: np.full_like(states[name], sign * _FAR)}
    try:
        for command in program.commands:
            for branch in (each for each in command.branches if name in each.integers):
                further: Any = sign * evaluate(branch.integers[name], far) > _FAR
                taken = program.enabled(command, far) & (evaluate(branch.weight, far) > 0)
                if np.any(further & taken):
                    return True
    except UnknownVariableError:
        return True
    return False
