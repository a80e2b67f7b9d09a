"""The interface of a distribution of work or of interarrival times."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np

from ctmc.models.distributions.counts import Counts
from ctmc.models.distributions.race import Race, uniformised_race
from ctmc.runtime.tracing import Numbers, Scalar, is_traced


class Distribution(eqx.Module):
    """The law of a random variable X on [0, ∞) with a positive, finite mean.

    `str` gives the text form, which `as_distribution` reads back. Functions of a point take
    arrays of any shape.
    """

    family: ClassVar[str]

    if TYPE_CHECKING:  # each subclass has a field or a property of this name

        @property
        def mean(self) -> Scalar: ...

    @abc.abstractmethod
    def moment(self, n: int) -> Scalar:
        """E[Xⁿ], which may be infinite."""

    @abc.abstractmethod
    def cdf(self, x: Any) -> Numbers:
        """P(X ≤ x)."""

    @abc.abstractmethod
    def sf(self, x: Any) -> Numbers:
        """P(X > x), computed directly so that it keeps its digits when small."""

    @abc.abstractmethod
    def pdf(self, x: Any) -> Numbers:
        """The density. Atoms are no part of it."""

    @abc.abstractmethod
    def laplace(self, s: Any) -> Numbers:
        """E[exp(−sX)], for real or complex s with Re s ≥ 0."""

    @abc.abstractmethod
    def counts(self, rate: Scalar, size: int) -> Counts:
        """The law of the number of events in time X of a Poisson process, on 0..size − 1."""

    def phase_type(self) -> tuple[Numbers, Numbers] | None:
        """(α, T) with P(X > x) = α exp(Tx) 1, or None if the law is not of phase type."""
        return None

    def race(self, rates: tuple[Scalar, Scalar], shape: tuple[int, int]) -> Race:
        """X against sums of exponential stages of two rates; see `Race`."""
        return uniformised_race(self.counts, self.mean, rates, shape)

    def __str__(self) -> str:
        settings = (f"{f.name}={_text(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{self.family}({','.join(settings)})"


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{','.join(map(_text, value))}]"
    if is_traced(value) or np.ndim(value):
        return str(value)
    return repr(float(value)).removesuffix(".0")
