"""What the elimination solvers share, in either backend and in JAX."""

from abc import abstractmethod
from typing import Any, ClassVar

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.sparse import as_sparse
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Factors, Solution, Solver
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.direct import certified
from ctmc.solvers.direct.certified import System
from ctmc.solvers.options import Options

_ROUNDOFF = 2.0**-53
_WIDE_SLOWDOWN = 30
# How long wide arithmetic may take when there is no answer yet, and when one is right in norm.
_PATIENCE_SECONDS, _POLISH_SECONDS = 1800.0, 30.0


class Direct(Solver):
    """A direct method that never subtracts, so each entry of π has a small relative error."""

    eliminates: ClassVar[bool] = True
    accurate_entrywise: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False

    @abstractmethod
    def stationary_plain(self, chain: AbstractChain, options: Options) -> Outcome:
        """The flat π in float64, with its certificate."""

    @abstractmethod
    def stationary_wide(self, chain: AbstractChain) -> Numbers:
        """The flat π of a chain with one closed class, in wide numbers: slow, but sure."""

    @abstractmethod
    def span(self) -> int:
        """About the longest run of states along which rounding errors add up."""

    def imbalance(self, pi: Numbers) -> Any:
        """The residual, if the solver has a cheaper way to it than the chain."""
        return None

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        outcome = self.stationary_plain(chain, options)
        if not (is_traced(outcome) or outcome.entrywise) and self._may_widen(
            chain, outcome, options
        ):
            outcome = Outcome(self.stationary_wide(chain), True, True)
        pi = outcome.pi
        # Rounding tilts π by about one roundoff a state, over the states that hold its mass.
        error = _ROUNDOFF * (8 + 0.5 / namespace(pi).fmax(pi.max(), 1 / self.span()))
        converged = outcome.entrywise if options.entrywise else outcome.in_norm
        residual = self.imbalance(pi)
        return Solution(jax.device_put(pi), error, 1, converged, outcome.entrywise, residual)

    def can_extend(self, patience: float = _PATIENCE_SECONDS) -> bool:
        """Whether wide numbers would fit in memory, and take no longer than this."""
        cost = self.cost()
        return _WIDE_SLOWDOWN * cost.seconds <= patience and 3 * cost.bytes <= free_memory()

    def _may_widen(self, chain: AbstractChain, outcome: Outcome, options: Options) -> bool:
        optional = outcome.in_norm and not options.entrywise
        patience = _POLISH_SECONDS if optional else _PATIENCE_SECONDS
        # A derivative is solved for in float64, so it needs the certificate to hold there.
        if options.differentiable or not self.can_extend(patience):
            return False
        sparse = as_sparse(chain)
        rates, limits = np.asarray(sparse.rates), np.finfo(float)
        readable = np.all((rates >= limits.tiny) & (rates <= limits.max))
        return bool(readable) and closed_classes(sparse).number == 1


class Elimination(Direct):
    """An elimination in JAX. Its kinds differ only in how they arrange the states."""

    @abstractmethod
    def system(self, chain: AbstractChain) -> System:
        """The chain's rates, arranged."""

    @abstractmethod
    def spread(self, vector: Numbers) -> Numbers:
        """Arrange a flat vector like the system's states."""

    @abstractmethod
    def collect(self, vector: Numbers) -> Numbers:
        """Undo `spread`."""

    def stationary_plain(self, chain: AbstractChain, options: Options) -> Outcome:
        system = self.system(chain)
        outcome = certified.stationary(system, system.root)
        outcome = outcome if is_traced(outcome) else jax.device_get(outcome)
        return outcome._replace(pi=self.collect(outcome.pi))

    def stationary_wide(self, chain: AbstractChain) -> Numbers:
        return self.collect(np.asarray(certified.stationary_wide(self.system(chain))))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        system, killing = self.system(chain), self.spread(killing)
        return Factors.of(
            lambda b: jax.device_put(
                self.collect(certified.resolve(system, killing, self.spread(b)))
            )
        )
