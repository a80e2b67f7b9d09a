"""Judge a lattice's law on a box by what lies beyond it: with the bound, or else along strips."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.lattices.start import Start
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw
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

    def is_outside(self, states: Any) -> Any:
        return (np.asarray(states) >= self.extents[:, None]).any(0)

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
        if not (isinstance(lattice.edge, str) and lattice.edge == "block"):
            landings = np.repeat(
                np.array(read_point(self.domain.names, lattice.edge))[:, None], len(sources), 1
            )
        places = tuple(origins) if self.points is None else self.points.find(list(origins))
        flows = np.maximum(gathered(self.pi[places]), 1e-290) * sample.rates[rules, sources]
        return Exits(np.log(flows), list(sample.targets[:, rules, sources]), list(landings))

    def strips(self, request: Request) -> list[Strip]:
        return list(
            Strips(self.measures, self.result, Start(self.mode, np.ones(1)), request.options)
        )


def check_fixed(model: LatticeModel, result: Result, request: Request) -> Result:
    """The result with an estimate that counts the modes beyond its box, and a bound if it is asked for."""
    if result.truncation_error > _EVIDENT and not request.bound:
        return result
    domain = Domain(model.lattice, request.initial)
    box = SolvedBox(Measures(domain, request.measures if request.bound else ()), result)
    exits = box.exits()
    if not len(exits.log_flows):  # no move leaves the box, as in a closed network
        return with_bound(result, box.measures) if request.bound else result
    lyapunov = lyapunov_for(domain, request.warm_start, strict=request.bound)
    core = lyapunov and Core(lyapunov, box.measures)
    certificate: Certificate | None = None
    if core and not (beyond := box.is_outside(core.failing)).any():
        certificate = core.certify(box.mode, request.options, any_size=request.bound)
    elif core and request.bound:
        furthest = core.failing[:, core.failing[domain.unbounded].max(0).argmax()]
        raise InputError(
            f"The truncation is too small for a bound: the drift is not negative in {domain.describe(furthest)}, "
            f"beyond it. Raise it to at least {int(1.25 * core.failing[domain.unbounded][:, beyond].max()) + 8:,}, or leave it free."
        )
    if certificate is None:
        if request.bound:
            raise InputError(NO_BOUND)
        hidden = 2 * sum(strip.error for strip in box.strips(request))
        return replace(result, truncation_error=min(max(result.truncation_error, hidden), 2.0))
    # The decay toward the edge shows the way back from an exit, but not the time spent in a mode.
    hidden = math.exp(
        min(
            np.logaddexp.reduce(exits.log_flows, initial=-np.inf) + certificate.log_return,
            math.log(2),
        )
    )
    result = replace(result, truncation_error=max(result.truncation_error, hidden))
    errors: Errors = certificate.errors(exits)
    return (
        with_bound(result, box.measures, errors, certificate.covered) if request.bound else result
    )
