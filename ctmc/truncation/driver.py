"""The one loop that grows a truncation: a box, a grid, or a set of a lattice's states."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

from ctmc.errors import InsufficientMemoryError, SolveError

ROUNDING = 2e-13
"""Two solves of one law differ by this much from rounding alone, so no truncation aims lower."""


class Accept(NamedTuple):
    """The result is within the tolerance."""

    result: Any


class Refine(NamedTuple):
    """Solve again, on this truncation."""

    truncation: Any


class Switch(NamedTuple):
    """Another strategy takes over."""

    strategy: "Strategy"


class Refuse(NamedTuple):
    """No truncation in reach meets the tolerance."""

    error: Exception


Decision: TypeAlias = Accept | Refine | Switch | Refuse


class Strategy(ABC):
    """A family of truncations, and the test that accepts one."""

    @abstractmethod
    def begin(self) -> Decision:
        """What to do first."""

    @abstractmethod
    def solve(self, truncation: Any) -> Any:
        """The law on one truncation, in the form that `assess` takes."""

    @abstractmethod
    def assess(self, solved: Any) -> Decision:
        """What to do next."""

    @abstractmethod
    def reached(self) -> str:
        """The accuracy so far, as the first sentence of a refusal."""

    def refuse(self, reason: str, kind: type[Exception] = SolveError) -> Refuse:
        """Give up, saying how far the search came."""
        return Refuse(kind(f"{self.reached()} {reason}".strip()))


def grow(strategy: Strategy) -> Any:
    """Follow a strategy's decisions until it accepts a result, or raise its refusal."""
    decision: Decision = Switch(strategy)
    while True:
        try:
            match decision:
                case Accept(result):
                    return result
                case Refine(truncation):
                    decision = strategy.assess(strategy.solve(truncation))
                case Switch(strategy):
                    decision = strategy.begin()
        except InsufficientMemoryError as shortage:
            decision = strategy.refuse(str(shortage), InsufficientMemoryError)
        if isinstance(decision, Refuse):
            raise decision.error
