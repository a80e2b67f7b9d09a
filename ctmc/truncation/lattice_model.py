"""A user's unbounded lattice, seen as a model so that it can be solved on a box."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.sparse import Chain
from ctmc.dynamics.hitting import flat_hitting_probabilities
from ctmc.errors import SolveError, Unsuitable
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.transitions import Transition, transitions
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw, StateLaw
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace
from ctmc.solvers.lines.structure import line_axis
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain
from ctmc.truncation.reachable import truncated_chain
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.measures import Measures

_SAFETY = 8.0  # as for the estimate from the tail


class LatticeModel(Model):
    """The lattice on boxes. Its error is estimated from the box alone."""

    name: ClassVar[str] = "lattice"
    law_type: ClassVar[type[Law]] = StateLaw
    lattice: Lattice
    initial: Any = None

    def chain(self, truncation: int) -> AbstractChain:
        return self.lattice.chain(truncation)

    def law(self, chain: AbstractChain, pi: Numbers) -> Law:
        return law_on(pi, chain.space)

    def read_truncation(self, given: Truncation) -> Truncation:
        if not isinstance(given, Mapping):
            return super().read_truncation(given)
        shape = dict(zip(dict(self.lattice.variables), self.lattice.shape(given), strict=True))
        return {name: shape[name] for name in self.lattice.unbounded}

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        """One that holds every move from the origin, the start, and some of what is asked for."""
        domain = Domain(self.lattice, self.initial)
        held = np.hstack([0.8 * domain.first_box, Measures(domain, measures).nearest_support()])
        if domain.start is not None:
            held = np.hstack([held, domain.sites(domain.start.columns)])
        least = 1 + int(
            held[[self.lattice.variables[a][1] is None for a in domain.free]].max(initial=1)
        )
        box = self.lattice.box(domain.side)
        cut = box.space.truncated
        origin = tuple(0 if axis in cut else slice(None) for axis in range(len(box.space.shape)))
        for ends in map(box.destination, box.moves):
            least = max(least, *(int(ends[axis][origin].max()) + 2 for axis in cut))
        return least

    def solve(self, truncation: Truncation, request: Request) -> Result:
        chain, initial = truncated_chain(self.lattice, truncation, request)
        request = replace(request, initial=initial)
        result = self._solve(chain, request)
        assert isinstance(result.law, DiscreteLaw)
        if isinstance(chain, LatticeChain) and len(chain.moves) == len(self.lattice.rules):
            moves = [Transition(move.rate, list(chain.destination(move))) for move in chain.moves]
        else:
            moves = list(transitions(self.lattice, chain.space))
        error = _overshoot_error(moves, result.law)
        if not is_traced(result) and request.initial is not None and result.edge_mass() == 0:
            error += 2 * self._escape(chain.sparse(), request.initial)
        return replace(result, truncation_error=error)

    def has_lines(self, request: Request) -> bool:
        """Whether the quickest method on a large box would be that of lines, with no jump cut."""
        options, lattice = request.options, self.lattice
        if options.method != "auto" or options.backend == "numba" or lattice.valid is not None:
            return False
        if len(lattice.variables) != 2 or len(lattice.unbounded) != 2:
            return False
        with suppress(Unsuitable, LookupError):
            line_axis(box := lattice.box(32))
            return all(box.inside(move).all() for move in box.moves if move.target is not None)
        return False

    def _solve(self, chain: AbstractChain, request: Request) -> Result:
        # Elimination is slow in three dimensions and across lines, and only small measures need it.
        grows_lines = request.truncation is None and self.has_lines(request)
        is_slow = len(self.lattice.variables) > 2 or grows_lines
        if request.options.entrywise and is_slow and request.tol >= 1e-11:
            in_norm = replace(request.options, entrywise=False, tol=request.tol / 100)
            with suppress(SolveError):
                result = solve_chain(chain, in_norm, request.initial)
                if not is_traced(result) and _resolves_measures(result, request):
                    return result
        return solve_chain(chain, request.options, request.initial)

    def _escape(self, chain: Chain, initial: Any) -> Scalar:
        """The probability of meeting the edge before being absorbed, after which it is unsure."""
        space = chain.space
        columns = list(space.variables.values())
        on_edge = [space.flatten(columns[axis] == space.box[axis] - 1) for axis in space.cut_axes]
        edge = np.any(on_edge, axis=0)
        edge &= closed_classes(chain).of_state < 0
        if not edge.any():
            return 0.0
        reaches_edge = flat_hitting_probabilities(chain, edge, Options(1e-10))
        return float(space.distribution(initial) @ reaches_edge)


def _resolves_measures(result: Result, request: Request) -> bool:
    sizes = (
        min(m.arguments[1], 1 - m.arguments[1]) if m.name == "quantile" else result.measure(m)
        for m in request.measures
    )
    return result.entrywise or all(result.error <= request.tol * abs(float(s)) for s in sizes)


def _overshoot_error(moves: list[Transition], law: DiscreteLaw) -> Scalar:
    """The L1 error from blocking moves that leap over the edge, rather than just cross it.

    It is the share of the time that the chain would spend on its way back, at its best speed.
    """
    error: Any = 0.0
    xp, space = namespace(moves, law), law.space
    for axis in space.cut_axes:
        here, size = list(space.variables.values())[axis], space.box[axis]
        ends = [(move, move.target[axis]) for move in moves]
        leaps = [(move, end) for move, end in ends if end.max() > size]
        if not leaps:
            continue
        flow = sum(law.expectation(xp.where(e > size, m.rate * (e - here), 0)) for m, e in leaps)
        speed = sum(xp.where((e >= 0) & (e < here), m.rate, 0).max() for m, e in ends)
        error = error + xp.minimum(_SAFETY * flow, 2 * speed) / xp.where(speed > 0, speed, 1)
        error = error + 2.0 * ((speed == 0) & (flow > 0))
    return error
