"""What the three kinds of grid have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import Numbers, Scalar


class Reading(NamedTuple):
    """Distributions read from a grid, of which the first is the workload's, and two L1 errors."""

    parts: Sequence[Any]
    interpolation_error: Scalar
    truncation_error: Scalar


class Grid(eqx.Module):
    """Chains whose step halves from one refinement to the next, with errors in powers of h²."""

    refinements: ClassVar[int]
    method: ClassVar[str] = "levels"
    entrywise: ClassVar[bool] = False
    """Whether small probabilities keep their relative accuracy."""
    keeps_shape: ClassVar[bool] = False
    """Whether all refinements have the same states, so that the refinement may be traced."""

    @abstractmethod
    def chain(self, refinement: int) -> AbstractChain:
        """The chain at one refinement."""

    @abstractmethod
    def sample(self, pi: Numbers, refinement: int) -> Numbers:
        """What a stationary vector says at the nodes that all refinements share, flattened."""

    @abstractmethod
    def read(self, samples: Numbers) -> Reading:
        """The distributions through one set of samples, extrapolated or not."""
