"""What the user asked of a solve, as the one value that every layer passes down."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ctmc.results.law import Measure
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
class Request:
    """The arguments of `stationary`, checked.

    `start` is a flat first guess, and `initial` the start that weighs closed classes. `entrywise`
    asks for small relative error in every entry, and `differentiable` for derivatives. `device` is
    None where JAX's default serves, and `devices` are those to spread the work over.
    """

    tol: float = 1e-10
    method: str = "auto"
    backend: str = "auto"
    truncation: Any = None
    measures: tuple[Measure, ...] = ()
    entrywise: bool = False
    differentiable: bool = False
    bound: bool = False
    start: Any = None
    initial: Any = None
    edge: Any = None
    progress: Callable[[Progress], None] | None = None
    device: Device | None = None
    devices: tuple[Device, ...] = ()

    @property
    def redirects(self) -> bool:
        """Whether moves across the truncation are sent to a state, rather than blocked."""
        return not (self.edge is None or (isinstance(self.edge, str) and self.edge == "block"))


def reporter(
    progress: Callable[[Progress], None] | bool | None,
) -> Callable[[Progress], None] | None:
    """The function that a user's `progress` stands for."""
    return _print if progress is True else progress or None


def _print(progress: Progress) -> None:
    print(progress, file=sys.stderr)
