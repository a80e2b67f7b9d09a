"""The base classes of the direct methods: of either backend, and of those in JAX."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Factors, Solution, Solver
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.direct import certified
from ctmc.solvers.direct.certified import System
from ctmc.solvers.options import Options

_ROUNDOFF = 2.0**-53
# How long extended exponents may take when there is no answer yet, and when one is right in norm.
_MAX_SECONDS, _MAX_OPTIONAL_SECONDS = 1800.0, 30.0


class Direct(Solver):
    """A direct method that never subtracts, so each entry of π has a small relative error."""

    eliminates: ClassVar[bool] = True
    accurate_entrywise: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False
    extended_slowdown: ClassVar[float] = 30

    @abstractmethod
    def stationary_float64(self, chain: AbstractChain, options: Options) -> Outcome:
        """The flat π in float64, with its certificate."""

    @abstractmethod
    def stationary_extended(self, chain: AbstractChain) -> Numbers:
        """The flat π of a chain with one closed class, with extended exponents: slow, but safe."""

    @abstractmethod
    def span(self) -> int:
        """About the longest run of states along which rounding errors add up."""

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        outcome = self.stationary_float64(chain, options)
        if not (is_traced(outcome) or outcome.entrywise) and self._should_extend(
            chain, outcome, options
        ):
            outcome = Outcome(self.stationary_extended(chain), True, True)
        pi = outcome.pi
        # Rounding errors add about one roundoff for each of the states that hold its mass.
        error = _ROUNDOFF * (8 + 0.5 / namespace(pi).fmax(pi.max(), 1 / self.span()))
        converged = (
            outcome.entrywise if options.entrywise and not options.scaled else outcome.in_norm
        )
        return Solution(jax.device_put(pi), error, 1, converged, outcome.entrywise)

    def can_extend(self, max_seconds: float = _MAX_SECONDS) -> bool:
        """Whether extended exponents would fit in memory, and take no longer than this."""
        return self.extended_seconds() <= max_seconds and 3 * self.cost().bytes <= free_memory()

    def extended_seconds(self) -> float:
        """About how long an elimination with extended exponents takes."""
        return self.extended_slowdown * self.cost().seconds

    def _should_extend(self, chain: AbstractChain, outcome: Outcome, options: Options) -> bool:
        if outcome.in_norm and options.scaled:
            return False
        optional = outcome.in_norm and not options.entrywise
        max_seconds = _MAX_OPTIONAL_SECONDS if optional else _MAX_SECONDS
        # A derivative is solved for in float64, so it needs the certificate to hold there.
        if options.differentiable or not self.can_extend(max_seconds):
            return False
        sparse = chain.sparse()
        rates, limits = np.asarray(sparse.rates), np.finfo(float)
        readable = np.all((rates >= limits.tiny) & (rates <= limits.max))
        return bool(readable) and closed_classes(sparse).number == 1


class Elimination(Direct):
    """An elimination in JAX. Its kinds differ only in how they arrange the states."""

    sweeps_right: ClassVar[bool] = False
    """Whether eliminating afresh for M x = b is quicker than transposing the kept factors."""

    @abstractmethod
    def system(self, chain: AbstractChain) -> System:
        """The chain's rates, arranged."""

    @abstractmethod
    def permute(self, vector: Numbers) -> Numbers:
        """Arrange a flat vector like the system's states."""

    @abstractmethod
    def unpermute(self, vector: Numbers) -> Numbers:
        """Undo `permute`."""

    def stationary_float64(self, chain: AbstractChain, options: Options) -> Outcome:
        outcome = certified.stationary(self.system(chain))
        outcome = outcome if is_traced(outcome) else jax.device_get(outcome)
        return outcome._replace(pi=self.unpermute(outcome.pi))

    def stationary_extended(self, chain: AbstractChain) -> Numbers:
        return self.unpermute(np.asarray(certified.stationary_extended(self.system(chain))))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        system, killing = self.system(chain), self.permute(killing)
        factors = certified.factorize(system, killing)

        def solve(right: bool, b: Numbers, rtol: float = 0.0) -> Numbers:
            if right and self.sweeps_right and is_traced(factors):  # as in a compiled gradient
                return self.unpermute(certified.solve_right(system, killing, self.permute(b)))
            return self.unpermute(certified.substitute(factors, self.permute(b), right))

        return Factors(partial(solve, False), partial(solve, True))
