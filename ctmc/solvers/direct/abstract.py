"""What the elimination solvers share. They differ only in how they arrange the states."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.sparse import as_sparse
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Estimate, Solver
from ctmc.solvers.direct import certified
from ctmc.solvers.direct.certified import Outcome, System
from ctmc.solvers.request import Request

_ROUNDOFF = 2.0**-53
_WIDE_SLOWDOWN = 30
# How long wide arithmetic may take when there is no answer yet, and when one is right in norm.
_PATIENCE_SECONDS, _POLISH_SECONDS = 1800.0, 30.0


class Elimination(Solver):
    """A direct method that never subtracts, so each entry of π has a small relative error."""

    eliminates: ClassVar[bool] = True
    accurate_entrywise: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False

    @abstractmethod
    def system(self, chain: AbstractChain) -> System:
        """The chain's rates, arranged."""

    @abstractmethod
    def spread(self, vector: Numbers) -> Numbers:
        """Arrange a flat vector like the system's states."""

    @abstractmethod
    def collect(self, vector: Numbers) -> Numbers:
        """Undo `spread`."""

    @abstractmethod
    def span(self) -> int:
        """About the longest run of states along which rounding errors add up."""

    def solve(self, chain: AbstractChain, request: Request) -> Estimate:
        system = self.system(chain)
        outcome: Any = certified.stationary(system, system.root)
        if not is_traced(outcome):
            outcome = jax.device_get(outcome)
            if not outcome.entrywise and self._can_widen(chain, outcome, request):
                outcome = Outcome(np.asarray(certified.stationary_wide(system)), True, True)  # type: ignore[arg-type]
        pi = self.collect(outcome.pi)
        xp = namespace(pi)
        # Rounding tilts π by about one roundoff a state, over the states that hold its mass.
        error = _ROUNDOFF * (8 + 0.5 / xp.fmax(pi.max(), 1 / self.span()))
        converged = outcome.entrywise if request.entrywise else outcome.in_norm
        return Estimate(jax.device_put(pi), error, 1, converged, outcome.entrywise)

    def resolvent(self, chain: AbstractChain, leak: Numbers) -> Callable[[Array], Array]:
        system, leak = self.system(chain), self.spread(leak)
        return lambda b: jax.device_put(
            self.collect(certified.resolve(system, leak, self.spread(b)))
        )

    def _can_widen(self, chain: AbstractChain, outcome: Outcome, request: Request) -> bool:
        optional = outcome.in_norm and not request.entrywise
        cost = self.cost()
        patience = _POLISH_SECONDS if optional else _PATIENCE_SECONDS
        if _WIDE_SLOWDOWN * cost.seconds > patience or 3 * cost.bytes > free_memory():
            return False
        sparse = as_sparse(chain)
        rates, limits = np.asarray(sparse.rates), np.finfo(float)
        readable = np.all((rates >= limits.tiny) & (rates <= limits.max))
        return bool(readable) and closed_classes(sparse).number == 1
