"""Choose how a lattice's truncation grows: by sets of states, or by boxes if a method needs one."""

from dataclasses import replace
from functools import partial

from ctmc.errors import InputError, SolveError
from ctmc.lattices.transitions import Traced
from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.selection import SOLVERS
from ctmc.truncation.bound import with_bound
from ctmc.truncation.bounded import BoundedGrowth
from ctmc.truncation.box import TRACED, BoxGrowth, round_up
from ctmc.truncation.core import Core
from ctmc.truncation.driver import Accept, Decision, Refine, Refuse, Strategy, grow
from ctmc.truncation.estimated import NO_BOUND, EstimatedGrowth, estimated
from ctmc.truncation.fixed import SolvedBox
from ctmc.truncation.lattice_model import LatticeModel
from ctmc.truncation.lyapunov.drift import lyapunov_for
from ctmc.truncation.lyapunov.instability import find_escape
from ctmc.truncation.reachable import solve_reachable
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.measures import Measures

_BOX_METHODS = {kind.name for kind in SOLVERS if kind.needs_box}


def solve_lattice(model: LatticeModel, request: Request) -> Result:
    """The stationary law of an unbounded lattice, on a truncation that meets `tol`."""
    if is_traced(model.lattice, request.initial):
        raise InputError(TRACED)
    try:
        return _solve(model, request)
    except Traced:  # a rule has closed over a traced value
        raise InputError(TRACED) from None


def _solve(model: LatticeModel, request: Request) -> Result:
    lattice, options = model.lattice, request.options
    needs_box = lattice.redirects or options.method in _BOX_METHODS
    measures = Measures(Domain(lattice, request.initial), request.measures)
    if not needs_box and (result := solve_reachable(lattice, request)) is not None:
        return with_bound(result, measures.read(result))
    warm = request.warm_start
    lyapunov = lyapunov_for(measures.domain, warm, strict=request.bound)
    core = None if lyapunov is None else Core(lyapunov, measures, warm.core_plans if warm else None)
    if core and not (request.bound or core.is_affordable(core.domain.hulls(core.cloud()))):
        core = None
    on_box = partial(LatticeBoxGrowth, model, request, measures, core)
    if needs_box:
        return grow(on_box(0))

    def quicker(side: int) -> Strategy | None:
        return on_box(side) if model.has_lines(request) else None

    if core is None:
        return grow(EstimatedGrowth(measures, request, quicker))
    return grow(BoundedGrowth(core, request, quicker))


class LatticeBoxGrowth(BoxGrowth):
    """A lattice may do anything further out, so two boxes that agree are judged as a set is."""

    def __init__(
        self, model: Model, request: Request, measures: Measures, core: Core | None, first: int
    ) -> None:
        super().__init__(model, request, first)
        self.measures, self.domain, self.core = measures, measures.domain, core
        self.has_looked = False

    def begin(self) -> Decision:
        if self.core is not None:
            furthest = self.core.failing[self.domain.unbounded].max(initial=0)
            self.first = max(self.first, int(furthest) + 2)
        elif (escape := find_escape(self.domain)) is not None:
            return Refuse(SolveError(escape.describe(self.domain)))
        return super().begin()

    def may_hide_a_measure(self, result: Result) -> bool:
        return False  # the first box holds a state of each

    def may_reach_bulk(self) -> bool:
        return self.core is not None

    def agreed(self, result: Result) -> Decision:
        box, request = SolvedBox(self.measures, result), self.request
        core, any_size = self.core, request.bound
        if core and (certificate := core.certify(box.mode, request.options, any_size=any_size)):
            errors = certificate.errors(box.exits())
            if errors.relative(self.measures) <= self.tol:
                result = replace(result, truncation_error=errors.l1)
                return Accept(box.with_bound(result, certificate, errors))
            if certificate.log_return < 600:  # otherwise the flows that would do underflow
                return self.larger(result)
        if request.bound:
            return Refuse(InputError(NO_BOUND))
        strips, self.has_looked = [] if self.has_looked else box.strips(request), True
        if refusals := [strip.refusal for strip in strips if strip.refusal]:
            return Refuse(SolveError(refusals[0]))
        if far := [strip.cloud.max() for strip in strips if strip.error > self.tol]:
            return Refine(round_up(max(far)))
        return Accept(estimated(result, float(result.truncation_error)))
