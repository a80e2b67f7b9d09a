"""Accept a set of states once the bound is within `tol`. Its terms say where the set must grow."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.points import Points
from ctmc.lattices.restriction import Restriction
from ctmc.modelling.request import Request
from ctmc.truncation.bound import Certificate, Errors, Exits, with_bound
from ctmc.truncation.core import Core
from ctmc.truncation.driver import Accept, Decision, Refine, Switch
from ctmc.truncation.estimated import EstimatedGrowth
from ctmc.truncation.growth import OnBox, SetGrowth
from ctmc.truncation.sets.forecast import forecast
from ctmc.truncation.sets.stage import UNDERFLOW, Stage

# A return that takes e to this power times as long as a stay in the mode comes from another mode.
_METASTABLE = 20.0
# The set that a study carries on is kept while its bound lies this far below the tolerance. A new
# one aims midway, which lasts for a few points of a typical sweep.
_HEADROOM = 1e-6, 1e-1


class BoundedGrowth(SetGrowth):
    """The search for a lattice that has a Lyapunov function."""

    def __init__(self, core: Core, request: Request, on_box: OnBox) -> None:
        super().__init__(core.measures, request, on_box)
        self.core = core
        self.certificate: Certificate | None = None

    def begin(self) -> Decision:
        """The drift cannot be negative wherever the law has its mass, so the core is near it."""
        domain, warm = self.domain, self.request.warm_start
        cloud = np.hstack([self.core.cloud(), *([domain.first_box] if domain.start else [])])
        if warm is not None and (carried := warm.states) is not None:
            has_start = domain.start is None or (carried.find(domain.start.columns) >= 0).all()
            if has_start and domain.contains(carried.columns).all():
                return Refine(carried)
        return Refine(self.states(domain.hulls(cloud)))

    def weights(self, restriction: Restriction) -> Any:
        weights, (sources, rates, targets) = super().weights(restriction), restriction.blocked
        if self.certificate is None:
            return weights
        with np.errstate(over="ignore"):
            prices = rates * np.exp(self.certificate.log_price(targets))
        return weights + np.bincount(sources, prices, len(weights))

    def assess(self, stage: Stage) -> Decision:
        if (certificate := self._certificate_for(stage)) is None:
            return self._without_bound()
        sources, rates, targets = stage.restriction.blocked
        log_pi = np.log(np.maximum(stage.pi, UNDERFLOW))
        underflow_counts = math.log(UNDERFLOW) + certificate.log_price(targets).max(initial=0) > -70
        if underflow_counts and (log_pi := stage.log_pi(self.request.options)) is None:
            return self._without_bound()
        landings = stage.points.at(stage.augmentation.landings)
        errors = certificate.errors(Exits(log_pi[sources] + np.log(rates), targets, landings))
        self.error = errors.relative(self.measures)
        allowed = max(self.tol - float(stage.result.error), self.tol / 2)
        if self.is_solved(stage) and self.error <= allowed:
            if not (failing := certificate.failures(stage.restriction)).size:
                return self._accept(stage, certificate, log_pi, errors)
            self.core.add(failing)
            self.certificate = None
            return self.assess(stage)
        self.aim_lower()
        ahead = forecast(self.domain, stage, log_pi, certificate.log_price, self.goal)
        # Another mode deepens the set everywhere, which in several variables can cost too much.
        if self.is_metastable and len(self.domain.free) > 1 and not self.request.bound:
            hulls = self.hulls(ahead.cloud, self.domain.sites(stage.mode))
            if not self.domain.is_quick(hulls):
                return self._without_bound()
        return self.refine(stage, ahead)

    def _certificate_for(self, stage: Stage) -> Certificate | None:
        """The last one, unless the mass has left its state z, which would make the bound loose."""
        last, pi = self.certificate, np.append(stage.pi, 0)
        if last is not None and pi[stage.points.find(last.z)[0]] > 1e-3 * pi.max():
            return last
        if stage.augmentation.classes.number > 1:
            return None
        options = replace(self.request.options, entrywise=bool(stage.result.entrywise))
        found = self.core.certify(stage.mode, options, any_size=self.request.bound)
        if found is not None:
            speed = stage.restriction.chain.exit_rates()[stage.pi.argmax()]
            self.is_metastable = found.log_return + math.log(speed or 1.0) > _METASTABLE
            self.certificate, self.is_unique = found, True
        return found

    def _accept(self, stage: Stage, found: Certificate, log_pi: Any, errors: Errors) -> Accept:
        if (warm := self.request.warm_start) is not None:
            warm.states = self._to_carry(stage, found, log_pi)
        error = max(stage.result.error, self.solver_error(stage))
        result = replace(stage.result, truncation_error=errors.l1, error=error)
        return Accept(with_bound(result, self.measures, errors, found.covered))

    def _to_carry(self, stage: Stage, found: Certificate, log_pi: Any) -> Points:
        if _HEADROOM[0] < self.error / self.tol < _HEADROOM[1]:
            return stage.points
        goal = self.tol * math.sqrt(math.prod(_HEADROOM))
        ahead = forecast(self.domain, stage, log_pi, found.log_price, goal)
        return self.states(self.hulls(ahead.cloud, self.domain.sites(stage.mode)))

    def _without_bound(self) -> Switch:
        successor = EstimatedGrowth(self.measures, self.request, self.on_box)
        successor.required, successor.is_metastable = self.required, self.is_metastable
        return Switch(successor)
