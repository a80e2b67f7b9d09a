"""The options of one solve on a finite chain, and its reports of progress."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ctmc.runtime.devices import Device


class Progress(NamedTuple):
    """How far a solve has come. `error` is the current estimate, or NaN before there is one."""

    method: str
    states: int
    iterations: int
    error: float

    def __str__(self) -> str:
        text = f"Solving {self.states:,} states by {self.method}"
        if self.iterations:
            return f"{text}: {self.iterations:,} iterations, error {self.error:.0e}"
        return text if self.error != self.error else f"{text}: error so far {self.error:.0e}"


@dataclass(frozen=True)
class Options:
    """What a solver is told, beside its chain.

    `start` is a flat first guess at π. `entrywise` asks for small relative error in every entry,
    and `differentiable` for derivatives. `device` is None where JAX's default serves, and `devices`
    are those to shard the work over. `last_resort` says that no other method can follow this one,
    so an iteration should not give up early. It is set by `Plan`, never by the user.
    """

    tol: float = 1e-10
    method: str = "auto"
    backend: str = "auto"
    entrywise: bool = False
    scaled: bool = False
    """The chain is scaled so that its norm weighs all that counts, even in small entries."""
    differentiable: bool = False
    start: Any = None
    progress: Callable[[Progress], None] | None = None
    device: Device | None = None
    devices: tuple[Device, ...] = ()
    last_resort: bool = False


def reporter(
    progress: Callable[[Progress], None] | bool | None,
) -> Callable[[Progress], None] | None:
    """The function that a user's `progress` stands for."""
    return _print if progress is True else progress or None


def _print(progress: Progress) -> None:
    print(progress, file=sys.stderr)
