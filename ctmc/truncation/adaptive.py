"""Grow a set of a lattice's states until its error is within the tolerance.

With a Lyapunov function that error is a bound. Without one it is an estimate, and the set is
widened in every variable until the answer stops changing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.errors import InputError, InsufficientMemoryError, SolveError
from ctmc.lattices.start import MOST_STATES, Start
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.runtime.memory import format_bytes, free_host_memory
from ctmc.solvers.options import Options, Progress
from ctmc.truncation.bound import Certificate, Core, Errors, Exits, with_bound
from ctmc.truncation.driver import ROUNDING, Accept, Decision, Refine, Refuse, Strategy, Switch
from ctmc.truncation.lyapunov.changes import connecting_sites
from ctmc.truncation.lyapunov.instability import find_escape, find_pile
from ctmc.truncation.sets.augmentation import augment
from ctmc.truncation.sets.domain import thickened
from ctmc.truncation.sets.forecast import Forecast, forecast, outline
from ctmc.truncation.sets.hull import Cloud, Hull
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.sets.stage import Stage, log_law, solve_stage
from ctmc.truncation.strips import remainder, solve_strips

NO_BOUND = (
    "No Lyapunov function was found that bounds the error at a moderate cost, so there is no bound. "
    "Give the lattice one as `lyapunov=`, or leave the bound out and read the estimate truncation_error."
)
ESTIMATE = (
    "The truncation error is an estimate, not a bound: no Lyapunov function was found to give one."
)

_MOST_STAGES = 60
_BYTES_A_STATE = 330  # the peak of a stage on a thin set, measured on queues with two phases
_LARGE = 200_000  # the decay on this many states is trusted to foretell a lack of memory
_BOX_BEYOND = 30_000  # states, beyond which lines on a box beat any method on a set
_UNDERFLOW = 1e-290
_WIDENING = 1.2
# Return times beyond e to this power, in mean holding times, come from a second mode.
_METASTABLE = 25.0


@dataclass
class SetGrowth(Strategy):
    """What both searches share. `on_box` gives the strategy for a box of some side, if one is quicker."""

    measures: Measures
    request: Request
    on_box: Callable[[int], Strategy] | None
    required: list[Cloud] = field(default_factory=list)
    """Sites that every set must hold."""
    last: Stage | None = None

    def __post_init__(self) -> None:
        self.domain, self.tol = self.measures.domain, max(self.request.tol, ROUNDING)
        self.error, self.goal, self.stages, self.searches = math.nan, self.tol / 2, 0, 0

    def solve(self, points: Points) -> Stage:
        domain, self.stages = self.domain, self.stages + 1
        augmentation = augment(domain, points, self.start(points), self.is_unique())
        if augmentation.classes.number > 1 and self.last is None:
            # The classes may be joined by a move that only opens further out.
            self.require_connections(augmentation.restriction.points.at([0]))
            points = self.states(domain.hulls(np.hstack([outline(domain, points), *self.required])))
            augmentation = augment(domain, points, self.start(points), False)
        augmentation.restriction.check()
        weights = self.weights(augmentation)
        stage = solve_stage(domain, augmentation, self.options(), weights, self.last)
        self.measures.update(stage.points.columns, stage.pi)
        return stage

    def start(self, points: Points) -> Start | None:
        """Where the chain starts: as the user said, or else at the last mode."""
        if self.last is None or (self.domain.start is not None and not self.is_unique()):
            return self.domain.start
        return Start(self.last.mode, np.ones(1))

    def is_unique(self) -> bool:
        """Whether the lattice is known to have one closed class."""
        return False

    def weights(self, augmentation: Any) -> Any:
        """How much an error in the probability of each state counts."""
        return self.measures.weights(augmentation.restriction.points.columns)

    def options(self) -> Options:
        options = replace(
            self.request.options, tol=self.request.tol / (4 + 4 * len(self.measures.asked))
        )
        if (report := options.progress) is None:
            return options

        def relay(progress: Progress) -> None:
            report(
                progress if progress.iterations else progress._replace(error=min(self.error, 2.0))
            )

        return replace(options, progress=relay)

    def solver_error(self, stage: Stage) -> float:
        """The solver's error with the weights that this stage's own measures call for."""
        if stage.result.entrywise:
            return 0.0
        return float(stage.result.error * (self.weights(stage.augmentation) / stage.weights).max())

    def require_connections(self, state: Columns) -> None:
        sites = self.domain.sites(connecting_sites(self.domain, np.array(state)))
        self.required.append(thickened(np.hstack([sites, self.domain.sites(state)]), 3))

    def seeks_measures(self, stage: Stage) -> bool:
        """A measure that is 0 may lie outside the set, or be reached only by a detour. Look twice."""
        if self.searches == 2 or np.isfinite(self.measures.scales).all():
            return False
        self.searches += 1
        if self.searches == 1:
            self.required.append(self.measures.nearest_support())
        else:
            self.require_connections(stage.mode)
        return True

    def hulls(self, stage: Stage, cloud: Cloud) -> list[Hull]:
        centre = self.domain.sites(stage.mode)
        return self.domain.hulls(np.hstack([cloud, centre, *self.required]), centre)

    def states(self, hulls: list[Hull]) -> Points:
        """A set that meets the first box keeps all of it, for those who read small probabilities."""
        box = self.domain.box(self.domain.first_box)
        return self.domain.states([*hulls, box] if hulls[0].meets(self.domain.first_box) else hulls)

    def refine(self, stage: Stage, ahead: Forecast) -> Decision:
        """Go on to the forecast set, unless the decay so far shows that it leads nowhere."""
        self.last, hulls, size = stage, self.hulls(stage, ahead.cloud), len(stage.points)
        name = self.domain.names[ahead.axis]
        advice = "Fix the truncation and read truncation_error"
        advice += (
            f", or use tol={10.0 ** math.ceil(math.log10(self.error) + 0.3):g}."
            if 0 < self.error < 1e-2
            else "."
        )
        needed = size * ahead.stretch
        if (
            size >= _LARGE
            and ahead.stretch < math.inf
            and needed * _BYTES_A_STATE > free_host_memory()
        ):
            return self.refuse(
                f"The tail of {name} is so long that about {needed:.0e} states are needed, or "
                f"{format_bytes(needed * _BYTES_A_STATE)} of memory. {advice}",
                InsufficientMemoryError,
            )
        if self.stages >= _MOST_STAGES or self.is_stagnant(hulls, ahead):
            return self.refuse(
                f"{name} does not settle: its tail is heavy or very long, or a measure is infinite, or "
                f"the chain has no stationary law. {advice}"
            )
        if self.on_box is not None and self.domain.count(hulls) > _BOX_BEYOND:
            return Switch(self.on_box(int(ahead.cloud.max()) + 1))
        points = self.states(hulls)
        beyond = (
            stage.restriction.blocked.targets[ahead.axis].max(initial=0)
            >= self.domain.ends[ahead.axis]
        )
        if beyond and ahead.stretch > 1 and len(points) <= size:
            reason = (
                f"The rules cannot be evaluated from {name} = {self.domain.ends[ahead.axis]:,} on: a "
                f"table ends there, or a rate overflows. Cap it, as in table[np.minimum({name}, last)]."
            )
            return self.refuse(reason, InputError)
        return Refine(points)

    def is_stagnant(self, hulls: list[Hull], ahead: Forecast) -> bool:
        return False

    def aim_lower(self) -> None:
        """A set that was forecast to be the last has fallen just short, so the next aims lower."""
        if self.error < 1e3 * self.tol:
            self.goal /= 3

    def reached(self) -> str:
        if self.last is None or math.isnan(self.error):
            return ""
        bounds = ", ".join(f"{name} < {end:,}" for name, end in self.last.result.extents.items())
        where = f"On {len(self.last.points):,} states, with {bounds},"
        if self.error <= self.tol:
            return f"{where} the law could not be checked against a larger set."
        return f"{where} the error is {min(self.error, 2):.1e}, above tol = {self.tol:g}."


class BoundedGrowth(SetGrowth):
    """Accept a set once the bound is within `tol`. The bound's terms say where the set must grow."""

    def __init__(
        self, core: Core, request: Request, on_box: Callable[[int], Strategy] | None
    ) -> None:
        super().__init__(core.measures, request, on_box)
        self.core = core
        self.certificate: Certificate | None = None

    def begin(self) -> Decision:
        domain = self.domain
        cloud = np.hstack([self.core.cloud(), *([domain.first_box] if domain.start else [])])
        if not (self.request.bound or self.core.is_affordable(domain.hulls(cloud))):
            return Switch(EstimatedGrowth(self.measures, self.request, self.on_box))
        if (carried := self.request.warm_start and self.request.warm_start.states) is not None:
            cloud = np.hstack([cloud, carried])
        return Refine(self.states(domain.hulls(cloud)))

    def is_unique(self) -> bool:
        return self.certificate is not None

    def weights(self, augmentation: Any) -> Any:
        weights, (sources, rates, targets) = (
            super().weights(augmentation),
            augmentation.restriction.blocked,
        )
        if self.certificate is None:
            return weights
        with np.errstate(over="ignore"):
            return weights + np.bincount(
                sources, rates * np.exp(self.certificate.log_price(targets)), len(weights)
            )

    def assess(self, stage: Stage) -> Decision:
        request, core, certificate = self.request, self.core, self.certificate
        # The bound is loose if z is unlikely, as when the mass has moved to another mode.
        if (
            certificate is None
            or np.append(stage.pi, 0)[stage.points.find(certificate.z)[0]] < 1e-3 * stage.pi.max()
        ):
            certificate = core.certify(stage.mode, request.options, any_size=request.bound)
            if stage.augmentation.classes.number > 1 or certificate is None:
                return self._without_bound(stage)
        self.certificate = certificate
        log_pi: Any = np.log(np.maximum(stage.pi, _UNDERFLOW))
        sources, rates, targets = stage.restriction.blocked
        landings = stage.points.at(stage.augmentation.landings)
        if (
            len(sources)
            and certificate.log_price(targets).max() > 600
            and stage.pi.min() < _UNDERFLOW
        ):
            if (log_pi := log_law(stage, request.options)) is None:
                return self._without_bound(stage)
        errors = certificate.errors(Exits(log_pi[sources] + np.log(rates), targets, landings))
        self.error = float(
            np.fmax.reduce(errors.measures / self.measures.scales, initial=errors.l1)
        )
        solver_error = self.solver_error(stage)
        seeks = self.seeks_measures(stage)
        is_accurate = solver_error <= max(self.tol / 2, 1e-12)
        if (
            not seeks
            and is_accurate
            and self.error <= max(self.tol - float(stage.result.error), self.tol / 2)
        ):
            if not (failing := certificate.failures(stage.restriction)).size:
                return self._accept(stage, log_pi, errors, solver_error)
            core.add(failing)
            self.certificate = None
            return self.assess(stage)
        self.aim_lower()
        ahead = forecast(self.domain, stage, log_pi, certificate.log_price, self.goal)
        holding = float(np.log(stage.restriction.chain.exit_rates()[stage.pi.argmax()] + 1e-300))
        is_metastable = certificate.log_return + holding > _METASTABLE
        if is_metastable and not (
            request.bound
            or len(self.domain.free) == 1
            or core.is_affordable(self.hulls(stage, ahead.cloud))
        ):
            return self._without_bound(stage)
        return self.refine(stage, ahead)

    def _accept(self, stage: Stage, log_pi: Any, errors: Errors, solver_error: float) -> Decision:
        if (warm := self.request.warm_start) is not None:
            assert self.certificate is not None
            warm.states = forecast(
                self.domain, stage, log_pi, self.certificate.log_price, self.tol / 300
            ).cloud
        result = replace(
            stage.result, truncation_error=errors.l1, error=max(stage.result.error, solver_error)
        )
        return Accept(with_bound(result, self.measures, errors, self.core.covered))

    def _without_bound(self, stage: Stage) -> Decision:
        return Switch(EstimatedGrowth(self.measures, self.request, self.on_box, self.required))


class EstimatedGrowth(SetGrowth):
    """Grow a set until little flows across its edge. Then look along strips, and widen it."""

    def begin(self) -> Decision:
        domain = self.domain
        self.escape, self.candidate, self.has_looked = find_escape(domain), None, False
        self.history: list[tuple[int, float, float]] = []
        if domain.start is not None:
            self.required.append(thickened(domain.sites(domain.start.columns), 1))
        cloud = np.hstack([domain.first_box, *self.required])
        if (escape := self.escape) is None:
            return Refine(self.states(domain.hulls(cloud)))
        # The evidence counts only if the chain can get there.
        tips = np.repeat(domain.first_box[:, :1], len(escape.axes), 1)
        tips[[*map(domain.free.index, escape.axes)], range(tips.shape[1])] = 1.5 * escape.level + 16
        if domain.is_quick(hulls := domain.hulls(np.hstack([cloud, thickened(tips, 3)]))):
            reached = augment(domain, points := self.states(hulls), domain.start, False)
            may_stop = domain.start is not None and not reached.classes.irreducible
            if may_stop or not escape.is_met(reached.restriction.blocked.targets):
                return Refine(points)
        return Refuse(SolveError(escape.describe(domain)))

    def assess(self, stage: Stage) -> Decision:
        domain, measures, (sources, rates, targets) = (
            self.domain,
            self.measures,
            stage.restriction.blocked,
        )
        if self.escape is not None and self.escape.is_met(targets):
            return Refuse(SolveError(self.escape.describe(domain, stage.escape)))
        if (pile := find_pile(domain, stage)) is not None:
            return Refuse(SolveError(pile.describe(domain)))
        if not len(sources):  # the states that can be reached are finite, and all kept
            return Accept(with_bound(stage.result, measures))
        if self.request.bound:
            return Refuse(InputError(NO_BOUND))
        weights, centre = measures.weights(stage.points.columns), domain.sites(stage.mode)
        speeds = stage.restriction.chain.exit_rates() + np.bincount(sources, rates, len(weights))
        # The way back from an exit is taken to last one holding time on the edge for each step.
        holding = stage.occupation[sources].sum() / (
            (stage.occupation * speeds)[sources].sum() or 1.0
        )

        def log_price(states: Columns) -> Any:
            steps = 1 + np.abs(domain.sites(states) - centre).sum(0)
            return np.log(4 * steps * measures.weights(states) * max(holding, 1e-300))

        with np.errstate(all="ignore"):
            log_pi = np.log(np.maximum(stage.occupation, _UNDERFLOW))
            terms = float(np.exp(log_pi[sources] + np.log(rates) + log_price(targets)).sum())
        self.error = max(
            terms, min(4 * remainder(domain, stage, weights), 2.0), 2 * (stage.escape or 0)
        )
        if (
            self.seeks_measures(stage)
            or self.error > self.tol
            or self.solver_error(stage) > max(self.tol / 2, 1e-12)
        ):
            self.aim_lower()
            goal = max(self.goal * min(terms / self.error, 1), 1e-300)
            self.candidate, ahead = None, forecast(domain, stage, log_pi, log_price, goal)
            self.history.append((len(stage.points), self.error, ahead.stretch))
            return self.refine(stage, ahead)
        cloud = outline(domain, stage.points)
        if not self.has_looked:
            self.has_looked, start = True, domain.start if stage.escape is not None else None
            strips = solve_strips(
                measures,
                stage.result,
                start or Start(stage.mode, np.ones(1)),
                stage.lacks,
                self.options(),
            )
            if far := [strip.cloud for strip in strips if strip.error > self.tol]:
                self.required += far
                return self.refine(stage, Forecast(cloud, 1.0, domain.free[0]))
        if self.candidate is not None:
            self.error = max(self.error, self._change(self.candidate, stage, weights))
            if self.error <= self.tol:
                return Accept(estimated(stage.result, self.error))
        self.candidate = stage
        wider = thickened(centre + _WIDENING * (cloud - centre), 2)
        self.required = [*self.required, wider]
        return self.refine(stage, Forecast(wider, 1.0, domain.free[0]))

    def is_stagnant(self, hulls: list[Hull], ahead: Forecast) -> bool:
        """Whether the error, continued as a power of the size, needs more than `MOST_STATES`.

        That is unfair to a geometric tail, which shows itself by needing ever less stretching.
        """
        if len(self.history) < 2 or ahead.stretch < max(0.7 * self.history[-2][2], 2):
            return False
        (smaller, before, _), (size, error, _) = self.history[-2:]
        most = MOST_STATES if len(self.domain.free) == 1 else MOST_STATES / 4
        if not (size > smaller and error < min(before, 0.1) and size >= _LARGE):
            return self.domain.count(hulls) > most
        power = math.log(before / error) / math.log(size / smaller)
        return math.log(error / self.tol) > power * math.log(most / size)

    def _change(self, before: Stage, stage: Stage, weights: Any) -> float:
        """The distance between two laws: in L1, or relatively in a measure, less the solvers' errors."""
        earlier = np.append(before.pi, 0.0)[before.points.find(stage.points.columns)]
        change, columns = stage.pi - earlier, stage.points.columns
        moved = [
            abs(change @ np.where(change, r(columns), 0)) / s
            for r, s in zip(self.measures.rewards, self.measures.scales, strict=True)
        ]
        return float(
            max([np.abs(change).sum(), *moved]) - 2 * (before.result.error + stage.result.error)
        )


def estimated(result: Result, error: float) -> Result:
    """The result, saying that its truncation error is an estimate."""
    return replace(result, truncation_error=error, notes=(*result.notes, ESTIMATE))
