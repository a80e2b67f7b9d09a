"""What only some models can do. Test for these with `isinstance`."""

from typing import Any, Protocol, runtime_checkable

from ctmc.lattices.lattice import Lattice
from ctmc.modelling.request import Request
from ctmc.results.result import Result


@runtime_checkable
class ProvesBound(Protocol):
    """A model with its own proof of a bound on the truncation error."""

    def with_bound(self, result: Result, request: Request) -> Result:
        """The result with its `truncation_bound` and `intervals`."""


@runtime_checkable
class SolvesUntruncated(Protocol):
    """A model with a way to its law that needs no search for a truncation."""

    def solve_untruncated(self, request: Request) -> Result | None:
        """The result within `tol`, or None if a truncated chain serves this request better."""


@runtime_checkable
class HasLattice(Protocol):
    """A model whose chain is the queue itself in continuous time, and no embedded chain."""

    def lattice(self) -> Lattice:
        """Its rules without truncation. The label `init` is the empty queue."""


@runtime_checkable
class PredictsMixture(Protocol):
    """A theory that says where the law is a mixture of geometric or exponential terms."""

    def fit_settings(self) -> dict[str, Any]:
        """The keywords of `stationary` that a test of the prediction needs."""

    def regions(self, result: Result) -> list[Any]:
        """Each `fitting.Region` of the solved law, with the terms predicted there."""
