"""Judge a lattice's law on a box by what lies beyond it: with the bound, or else along strips."""

import math
from dataclasses import replace

import numpy as np

from ctmc.chains.points import Columns
from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.lattices.start import Start
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.results.state_law import ANNOTATED, DiscreteLaw, annotation
from ctmc.runtime.tracing import gathered, on_host
from ctmc.truncation.bound import Certificate, Errors, Exits, with_bound
from ctmc.truncation.core import Core
from ctmc.truncation.estimated import NO_BOUND
from ctmc.truncation.lattice_model import LatticeModel
from ctmc.truncation.lyapunov.drift import lyapunov_for
from ctmc.truncation.lyapunov.sample import Sample
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.strips import Strip, Strips

_EVIDENT = 0.1  # an estimate this large needs no further evidence


class SolvedBox:
    """A law on a box, with the moves that leave it."""

    def __init__(self, measures: Measures, result: Result) -> None:
        self.measures, self.domain, self.result = measures, measures.domain, result
        self.extents = np.array(list(result.extents.values()))
        law = result.law
        assert isinstance(law, DiscreteLaw)
        self.pi = on_host(law.values)
        flat = int(gathered(self.pi.argmax()))
        self.mode: Columns = [np.array([x]) for x in np.unravel_index(flat, self.pi.shape)]
        self.points = law.space.points if isinstance(law.space, LatticeSubset) else None
        if self.points is not None:
            self.mode = self.points.at([flat])
        measures.read(result)

    def exits(self) -> Exits:
        lattice = self.domain.lattice
        if self.points is not None:
            states = np.array(self.points.columns)
        else:
            box, crosses = lattice.box(self.result.extents), np.False_
            edges = [
                np.nonzero(np.broadcast_to(crosses, box.space.shape))
                for move in box.moves
                if (crosses := box.crosses(move)).any()
            ]
            states = np.unique(
                np.hstack([np.zeros((len(self.extents), 0), np.int64), *map(np.array, edges)]),
                axis=1,
            )
        sample = Sample.at(self.domain, states)
        rules, sources = np.nonzero((sample.targets >= self.extents[:, None, None]).any(0))
        landings = origins = sample.states[:, sources]
        if lattice.redirects:
            landings = np.repeat(
                np.array(read_point(self.domain.names, lattice.edge))[:, None], len(sources), 1
            )
        places = tuple(origins) if self.points is None else self.points.find(list(origins))
        flows = np.maximum(gathered(self.pi[places]), 1e-290) * sample.rates[rules, sources]
        return Exits(np.log(flows), list(sample.targets[:, rules, sources]), list(landings))

    def with_bound(self, result: Result, certificate: Certificate, errors: Errors) -> Result:
        """A solver that is accurate only in norm may have its error where a reward is large."""
        if not result.entrywise:
            corner = list(self.extents[:, None] - 1)
            extremes = (
                annotation(result.space, m) if m.name in ANNOTATED else reward(corner)
                for m, reward in zip(self.measures.asked, self.measures.rewards, strict=True)
            )
            largest = [np.abs(1.0 * values).max(initial=1) for values in extremes]
            errors = errors._replace(measures=errors.measures + result.error * np.array(largest))
        return with_bound(result, self.measures, errors, certificate.covered)

    def strips(self, request: Request) -> list[Strip]:
        start = Start(self.mode, np.ones(1))
        return list(Strips(self.measures, self.result, start, request.options))


def check_fixed(model: LatticeModel, result: Result, request: Request) -> Result:
    """The result with an estimate that counts modes beyond its box, and if asked with a bound."""
    if result.truncation_error > _EVIDENT and not request.bound:
        return result
    domain = Domain(model.lattice, request.initial)
    box = SolvedBox(Measures(domain, request.measures if request.bound else ()), result)
    exits = box.exits()
    if not len(exits.log_flows):  # no move leaves the box, as in a closed network
        return with_bound(result, box.measures) if request.bound else result
    if (certificate := _certificate(box, request)) is not None:
        # The decay toward the edge shows the way back from an exit, but not the time in a mode.
        hidden = math.exp(min(np.logaddexp.reduce(exits.log_flows) + certificate.log_return, 1))
    elif request.bound:
        raise InputError(NO_BOUND)
    else:
        hidden = 2 * sum(strip.error for strip in box.strips(request))
    result = replace(result, truncation_error=min(max(result.truncation_error, hidden), 2.0))
    if certificate is None or not request.bound:
        return result
    return box.with_bound(result, certificate, certificate.errors(exits))


def _certificate(box: SolvedBox, request: Request) -> Certificate | None:
    """That of a Lyapunov function whose drift fails only within the box, if there is one."""
    domain = box.domain
    if (lyapunov := lyapunov_for(domain, request.warm_start, strict=request.bound)) is None:
        return None
    core = Core(lyapunov, box.measures)
    beyond = core.failing[:, (core.failing >= box.extents[:, None]).any(0)]
    if not beyond.size:
        return core.certify(box.mode, request.options, any_size=request.bound)
    if request.bound:
        levels = beyond[domain.unbounded].max(0)
        raise InputError(
            "The truncation is too small for a bound: the drift is not negative in "
            f"{domain.describe(beyond[:, levels.argmax()])}, beyond it. Raise it to at least "
            f"{int(1.25 * levels.max()) + 8:,}, or leave it free."
        )
    return None
