"""The interface of a discretisation of the workload."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import Numbers, Scalar


class Reconstruction(NamedTuple):
    """Distributions read from a grid, of which the first is the workload's, and two L1 errors."""

    parts: Sequence[Any]
    interpolation_error: Scalar
    truncation_error: Scalar


class WorkloadGrid(eqx.Module):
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
        """The law that a stationary vector gives at the nodes common to all refinements, flat."""

    @abstractmethod
    def read(self, samples: Numbers) -> Reconstruction:
        """The distributions that interpolate one set of samples, extrapolated or not."""
