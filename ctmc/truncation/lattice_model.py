"""A user's unbounded lattice, seen as a model so that it can be truncated."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import closed_classes
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.sparse import Chain
from ctmc.dynamics.hitting import hitting_probabilities
from ctmc.errors import SolveError, Unsuitable
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.rules import Jump
from ctmc.lattices.start import MOST_STATES, find_start
from ctmc.lattices.transitions import Traced
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw, StateLaw
from ctmc.results.tail import tail_error
from ctmc.runtime.tracing import Numbers, Scalar, is_traced
from ctmc.solvers.lines.structure import line_axis
from ctmc.solvers.reducible import solve_chain
from ctmc.solvers.selection import SOLVERS
from ctmc.truncation.growth import round_up, solve_to_tolerance
from ctmc.truncation.look_ahead import (
    Outlook,
    Profile,
    drifts_away,
    leaves_origin,
    look_along,
    overshoot_error,
    unstable,
)
from ctmc.truncation.reachable import solve_reachable
from ctmc.truncation.shaped import seed
from ctmc.truncation.shaped.growth import NeedsBox, follow_mass
from ctmc.truncation.shaped.seed import Axes

_BOX_METHODS = {kind.name for kind in SOLVERS if kind.needs_box}
# Beyond this many states, lines on a box are quicker than any method on a set, compiling included.
_BOX_BEYOND = 30_000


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
        """One that holds every move from the origin, the start, and some of what is asked for."""
        axes = Axes(self.lattice)
        start = None if self.initial is None else find_start(self.lattice, self.initial)
        held = np.concatenate(
            [seed.seed(axes, start, axes.side), seed.asked_for(axes, measures)], 1
        )
        least = 1 + int(held[[not axes.sizes[axis] for axis in axes.free]].max())
        box = self.lattice.box(axes.side)
        cut = box.space.truncated
        origin = tuple(0 if axis in cut else slice(None) for axis in range(len(box.space.shape)))
        for ends in map(box.destination, box.moves):
            least = max(least, *(int(ends[axis][origin].max()) + 2 for axis in cut))
        return least

    def solve_automatically(self, request: Request) -> Result:
        """Follow the mass, unless a method or an edge rule needs a box."""
        lattice = self.lattice
        redirects = not (isinstance(lattice.edge, str) and lattice.edge == "block")
        if (
            redirects
            or request.options.devices
            or is_traced(lattice)
            or request.options.method in _BOX_METHODS
        ):
            return solve_to_tolerance(self, request)
        try:
            return solve_reachable(lattice, request) or follow_mass(
                lattice, request, _BOX_BEYOND if self._has_lines(request) else math.inf
            )
        except NeedsBox as handover:
            return solve_to_tolerance(self, request, handover.truncation)
        except Traced:  # which the box reports
            return solve_to_tolerance(self, request)

    def solve(self, truncation: Truncation, request: Request) -> Result:
        chain = self.lattice.chain(truncation)
        result = self._solve(chain, request)
        assert isinstance(result.law, DiscreteLaw)
        plain = isinstance(chain, LatticeChain) and len(chain.moves) == len(self.lattice.rules)
        box: Any = chain if plain else self.lattice.box(truncation)
        error = overshoot_error(box, result.law)
        if not is_traced(result):
            if request.initial is not None and result.edge_mass() == 0:
                error += 2 * self._escape(chain.sparse(), request.initial)
            for ahead in self._outlooks(result):
                error += 2 * math.exp(
                    np.logaddexp.reduce(ahead.beyond(), initial=-np.inf).clip(max=0)
                )
        return replace(result, truncation_error=error)

    def fitted(self, truncation: int, last: Result, tol: float) -> Truncation:
        lattice = self.lattice
        if len(lattice.unbounded) == 1 or any(isinstance(rule, Jump) for rule in lattice.rules):
            return truncation  # a jump may tie one variable to another
        bounds = dict.fromkeys(lattice.unbounded, truncation)
        for name in bounds:
            if tail_error(last.marginal(name)) < 1e-3 * tol and not last.truncation_error > 1:
                bounds[name] = min(truncation, round_up(1.1 * last.extents[name]))
        return bounds if max(bounds.values()) == truncation else truncation

    def instability(self, result: Result) -> str:
        assert isinstance(result.law, DiscreteLaw)
        shape = result.law.space.shape
        for axis in result.law.space.truncated:
            profile, direction = Profile.of_box(result.law, axis), np.eye(len(shape))[axis]
            if leaves_origin(profile.marginal) and drifts_away(self.lattice, profile, direction):
                return unstable(self.lattice.variables[axis][0], shape[axis])
        return ""

    def doubted_below(self, result: Result, tol: float) -> int:
        outlooks = self._outlooks(result)
        for ahead in outlooks:
            ahead.refuse_if_explosive()
        rise = max(ahead.next_rise(tol) for ahead in outlooks)
        if math.prod(self.lattice.shape(max(2 * rise, 1))) > MOST_STATES:
            raise SolveError(
                f"The law has died out by {result.truncation:,}, but the rates change further out, "
                f"so that it would rise again near {rise:,}. The chain may be unstable. To leave "
                "that part out, fix the truncation."
            )
        return 2 * rise

    def _outlooks(self, result: Result) -> list[Outlook]:
        law = result.law
        assert isinstance(law, DiscreteLaw)
        noise = 1e-250 if result.entrywise else 100 * float(result.error)
        return [
            look_along(self.lattice, Profile.of_box(law, a), noise) for a in law.space.truncated
        ]

    def _has_lines(self, request: Request) -> bool:
        """Whether the quickest method on a large box would be that of lines, with no jump cut."""
        if (
            request.options.method != "auto"
            or request.options.backend == "numba"
            or self.lattice.valid is not None
        ):
            return False
        if len(self.lattice.variables) != 2 or len(self.lattice.unbounded) != 2:
            return False
        with suppress(Unsuitable, LookupError):
            line_axis(box := self.lattice.box(32))
            return all(box.inside(move).all() for move in box.moves if move.target is not None)
        return False

    def _solve(self, chain: AbstractChain, request: Request) -> Result:
        # Elimination is slow in three dimensions and across lines, and only small measures need it.
        grows_lines = request.truncation is None and self._has_lines(request)
        is_slow = len(self.lattice.variables) > 2 or grows_lines
        if request.options.entrywise and is_slow and request.tol >= 1e-11:
            with suppress(SolveError):
                result = solve_chain(
                    chain,
                    replace(request.options, entrywise=False, tol=request.tol / 100),
                    request.initial,
                )
                if not is_traced(result) and _resolves_measures(result, request):
                    return result
        return solve_chain(chain, request.options, request.initial)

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


def _resolves_measures(result: Result, request: Request) -> bool:
    sizes = (abs(result.measure(measure)) for measure in request.measures)
    return result.entrywise or all(result.error <= request.tol * size for size in sizes)
