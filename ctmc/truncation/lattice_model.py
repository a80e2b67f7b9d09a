"""A user's unbounded lattice, seen as a model so that it can be truncated."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.lattice import Truncation
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.sparse import Chain, as_sparse
from ctmc.dynamics.hitting import hitting_probabilities
from ctmc.errors import InputError, SolveError
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw, StateLaw
from ctmc.runtime.tracing import Numbers, Scalar, is_traced
from ctmc.solvers.reducible import solve_chain
from ctmc.solvers.request import Request
from ctmc.truncation.lattice import Lattice
from ctmc.truncation.look_ahead import next_rise, overshoot_error
from ctmc.truncation.model import Model

# The most states that are solved, or searched for what a user names, merely to be sure.
_MOST_STATES = 2**23


class LatticeModel(Model):
    """Unlike a built-in model it may be anything, so the rules are checked beyond the edge."""

    name: ClassVar[str] = "lattice"
    law_type: ClassVar[type[Law]] = StateLaw
    lattice: Lattice
    initial: Any = None

    def chain(self, truncation: int) -> AbstractChain:
        return self.lattice.chain(truncation)

    def law(self, chain: AbstractChain, pi: Numbers) -> Law:
        return StateLaw(pi, chain.space)

    def read_truncation(self, given: Truncation) -> Truncation:
        if not isinstance(given, Mapping):
            return super().read_truncation(given)
        shape = dict(zip(dict(self.lattice.variables), self.lattice.shape(given), strict=True))
        return {name: shape[name] for name in self.lattice.unbounded}

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        """One that holds every move from the origin, and some of each thing that is asked for."""
        least = {1: 64, 2: 32}.get(len(self.lattice.unbounded), 8)
        box = self.lattice.box(least)
        axes = box.space.truncated
        origin = tuple(0 if axis in axes else slice(None) for axis in range(len(box.space.shape)))
        for ends in map(box.destination, box.moves):
            least = max(least, *(int(ends[axis][origin].max()) + 2 for axis in axes))
        truncation = least
        while self._states(truncation) <= _MOST_STATES:
            if self._holds(truncation, measures):
                return truncation
            truncation += truncation // 2
        return least

    def solve(self, truncation: int, request: Request) -> Result:
        chain = self.chain(truncation)
        result = self._solve(chain, request)
        assert isinstance(result.law, DiscreteLaw)
        plain = isinstance(chain, LatticeChain) and len(chain.moves) == len(self.lattice.rules)
        box: Any = chain if plain else self.lattice.box(truncation)
        error = overshoot_error(box, result.law)
        if request.initial is not None and not is_traced(result) and result.edge_mass() == 0:
            error += 2 * self._escape(as_sparse(chain), request.initial)
        return replace(result, truncation_error=error)

    def doubted_below(self, result: Result, tol: float) -> int:
        assert isinstance(result.law, DiscreteLaw)
        noise = 1e-250 if result.entrywise else 100 * float(result.error)
        rise = next_rise(self.lattice, result.law, noise, tol)
        if self._states(2 * rise) > _MOST_STATES:
            raise SolveError(
                f"The law has died out by {result.truncation:,}, but the rates change further out, "
                f"so that it would rise again near {rise:,}. The chain may be unstable. To leave "
                "that part out, fix the truncation."
            )
        return 2 * rise

    def _solve(self, chain: AbstractChain, request: Request) -> Result:
        # In three dimensions elimination is slow, and only small measures need it.
        if request.entrywise and len(self.lattice.variables) > 2 and request.tol >= 1e-11:
            with suppress(SolveError):
                result = solve_chain(
                    chain, replace(request, entrywise=False, tol=request.tol / 100)
                )
                if not is_traced(result) and _resolves_measures(result, request):
                    return result
        return solve_chain(chain, request)

    def _escape(self, chain: Chain, initial: Any) -> Scalar:
        """The probability of meeting the edge before being absorbed, after which it is unsure."""
        space = chain.space
        on_edge = [
            space.variables[name] == space.variables[name].max() for name in self.lattice.unbounded
        ]
        edge = np.any([space.flatten(mask) for mask in on_edge], axis=0)
        edge &= closed_classes(chain).of_state < 0
        if not edge.any():
            return 0.0
        return space.distribution(initial) @ space.flatten(hitting_probabilities(chain, edge))

    def _holds(self, truncation: int, measures: Sequence[Measure]) -> bool:
        try:
            space = self.lattice.space(truncation)
            if self.initial is not None:
                space.distribution(self.initial)
            for measure in measures:
                subject = measure.arguments[0]
                table = {"prob": space.labels, "reward": space.rewards}.get(measure.name)
                if measure.name == "pmf":
                    space.index(subject)
                elif table and subject in table and not space.flatten(table[subject]).any():
                    return False
        except InputError:  # if no truncation mends it, the solve will say what is wrong
            return False
        return True

    def _states(self, truncation: int) -> int:
        return math.prod(size or truncation for _, size in self.lattice.variables)


def _resolves_measures(result: Result, request: Request) -> bool:
    sizes = (abs(result.measure(measure)) for measure in request.measures)
    return result.entrywise or all(result.error <= request.tol * size for size in sizes)
