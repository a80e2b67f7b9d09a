"""What the two searches for a set of states share: solving a set, and choosing the next."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.errors import InputError, InsufficientMemoryError
from ctmc.lattices.restriction import Restriction
from ctmc.lattices.start import Start
from ctmc.modelling.request import Request
from ctmc.runtime.memory import format_bytes, free_host_memory
from ctmc.solvers.options import Options, Progress
from ctmc.truncation.driver import ROUNDING, Decision, Refine, Refuse, Strategy, Switch
from ctmc.truncation.lyapunov.changes import connecting_sites
from ctmc.truncation.sets.augmentation import augment
from ctmc.truncation.sets.domain import thickened
from ctmc.truncation.sets.forecast import Forecast, outline
from ctmc.truncation.sets.hull import Cloud, Hull
from ctmc.truncation.sets.measures import Measures
from ctmc.truncation.sets.stage import Stage, Summary, solve_stage

OnBox: TypeAlias = Callable[[int], Strategy | None]
"""The strategy for boxes from some side on, if a method on a box is quicker for large sets."""

LARGE = 200_000
"""The decay on this many states is trusted to show that the tolerance is out of reach."""

_MOST_STAGES = 60
_CREEPING, _STRETCH = 1.1, 1.6  # a set that grew by less than the first grows by the second
_ROUGH = 1e-6  # the tolerance of a solve that serves only to forecast the next set
_BYTES_A_STATE = 330  # the peak of a stage on a thin set, measured on queues with two phases
_BOX_BEYOND = 30_000  # states, beyond which lines on a box beat any method on a set


class SetGrowth(Strategy):
    """A search over sets. Each holds the hull of every cloud in `required`."""

    def __init__(self, measures: Measures, request: Request, on_box: OnBox) -> None:
        self.measures, self.domain, self.request = measures, measures.domain, request
        self.on_box, self.tol = on_box, max(request.tol, ROUNDING)
        self.required: list[Cloud] = []
        self.last: Summary | None = None
        self.error, self.goal = math.nan, self.tol / 2
        self.is_unique = False  # whether the lattice is known to have one closed class
        self.is_metastable = False  # whether it has modes that an iteration could not weigh
        self._stages, self._searches, self._is_final = 0, 0, True
        self._error_before, self._spans = math.inf, np.zeros(len(self.domain.names))

    def solve(self, points: Points) -> Stage:
        domain, start, warm = self.domain, self.domain.start, self.request.warm_start
        if self.last is not None and (start is None or self.is_unique):
            start = Start(self.last.mode, np.ones(1))
        augmentation = augment(domain, points, start, self.is_unique)
        if augmentation.classes.number > 1 and self.last is None:
            # The classes may be joined by a move that only opens further out.
            self.require_connections(augmentation.restriction.points.at([0]))
            points = self.states(self.hulls(outline(domain, points)))
            augmentation = augment(domain, points, start, False)
        augmentation.restriction.check()
        weights = self.weights(augmentation.restriction)
        if self.last is not None and self.last.is_piled_up:  # its measures mean nothing yet
            weights = np.ones(len(weights))
        plans = None if warm is None else warm.plans
        stage = solve_stage(domain, augmentation, self.options(), weights, self.last, plans)
        self.measures.update(stage.result, stage.points.columns, stage.pi)
        self._stages += 1
        return stage

    def weights(self, restriction: Restriction) -> Any:
        """How much an error in the probability of each state counts."""
        return self.measures.weights(restriction.points.columns)

    def options(self) -> Options:
        """The solver gets a share of the tolerance, and reports the truncation's error so far."""
        tol = self.request.tol / (2.2 + 2.2 * len(self.measures.asked))
        tol = tol if self._is_final else max(tol, _ROUGH)
        options = replace(self.request.options, tol=tol, entrywise=self.is_metastable)
        if (report := options.progress) is None:
            return options

        def relay(progress: Progress) -> None:
            so_far = progress.error if progress.iterations else min(self.error, 2.0)
            report(progress._replace(error=so_far))

        return replace(options, progress=relay)

    def solver_error(self, stage: Stage) -> float:
        """An iteration's error, with the weights that its own answer calls for."""
        if stage.result.entrywise:
            return 0.0
        return float(stage.result.error * (self.weights(stage.restriction) / stage.weights).max())

    def is_solved(self, stage: Stage) -> bool:
        """Whether the law is accurate on its set, and the set has shown each measure.

        A measure that is 0 may lie outside the set, or be reached only by a detour. Each of these
        is tried once, by requiring more of the next set.
        """
        if self._searches < 2 and not np.isfinite(self.measures.scales).all():
            if self._searches == 0:
                self.require_paths(self.measures.nearest_support(), stage.mode)
            else:
                self.require_connections(stage.mode)
            self._searches += 1
            return False
        return self.solver_error(stage) <= max(self.tol / 2, 1e-12)

    def require_paths(self, sites: Cloud, state: Columns) -> None:
        """Let every later set hold a tube from a state to each of some sites."""
        for site in sites.T:
            self.required.append(thickened(np.column_stack([site, self.domain.sites(state)]), 4))

    def require_connections(self, state: Columns) -> None:
        """Let every later set hold the levels at which new moves open."""
        self.require_paths(self.domain.sites(connecting_sites(self.domain, np.array(state))), state)

    def hulls(self, cloud: Cloud, centre: Cloud | None = None) -> list[Hull]:
        """The polytopes of a set."""
        clouds = [(cloud, centre), *((required, None) for required in self.required)]
        return [hull for arguments in clouds for hull in self.domain.hulls(*arguments)]

    def states(self, hulls: list[Hull]) -> Points:
        """A set that meets the first box keeps it all, so its small probabilities can be read."""
        box = self.domain.first_box
        return self.domain.states([*hulls, self.domain.box(box)] if hulls[0].meets(box) else hulls)

    def refine(self, stage: Stage, ahead: Forecast) -> Decision:
        """Go on to the forecast set, unless the decay so far shows that it leads nowhere."""
        domain, size, name = self.domain, len(stage.points), self.domain.names[ahead.axis]
        cloud = self._with_progress(stage, ahead)
        self.last, hulls = stage.summary(), self.hulls(cloud, domain.sites(stage.mode))
        self._is_final = ahead.is_final
        needed = size * ahead.stretch * _BYTES_A_STATE
        if size >= LARGE and free_host_memory() < needed < math.inf:
            reason = f"The tail of {name} is so long that it needs about {format_bytes(needed)}."
            return self.refuse(f"{reason} {self._advice()}", InsufficientMemoryError)
        if self._stages >= _MOST_STAGES:
            return self.refuse_unsettled(ahead.axis)
        if domain.count(hulls) > _BOX_BEYOND and (boxes := self.on_box(int(cloud.max()) + 1)):
            return Switch(boxes)
        points, end = self.states(hulls), domain.ends[ahead.axis]
        at_end = stage.restriction.blocked.targets[ahead.axis].max(initial=0) >= end
        if at_end and ahead.stretch > 1 and len(points) <= size:
            reason = (
                f"The rules cannot be evaluated from {name} = {end:,} on: a table ends there, or a "
                f"rate overflows. Cap the variable, as in table[np.minimum({name}, last)]."
            )
            return self.refuse(reason, InputError)
        return Refine(points)

    def _with_progress(self, stage: Stage, ahead: Forecast) -> Cloud:
        """The forecast sites, or a stretched set if neither the error nor the set has been moving.

        A forecast follows single moves, and so only creeps along a ridge that is oblique to them.
        """
        before, self._error_before = self._error_before, self.error
        before_spans, self._spans = self._spans, np.subtract(stage.points.ends, stage.points.lows)
        has_moved = self.error < before / 2 or (self._spans > _CREEPING * before_spans).any()
        if has_moved or ahead.stretch <= 1:
            return ahead.cloud
        present = outline(self.domain, stage.points)
        middle = (present.min(1) + present.max(1))[:, None] / 2
        return np.hstack([ahead.cloud, middle + _STRETCH * (present - middle)])

    def aim_lower(self) -> None:
        """If a set that was forecast to be the last has fallen just short, the next aims lower."""
        if self.tol < self.error < 1e3 * self.tol:
            self.goal /= 3

    def refuse_unsettled(self, axis: int) -> Refuse:
        name = self.domain.names[axis]
        reason = (
            f"{name} does not settle within the states that can be tried. The tail of {name} is "
            "heavy or very long, or a measure is infinite, or there is no stationary law."
        )
        return self.refuse(f"{reason} {self._advice()}", InsufficientMemoryError)

    def reached(self) -> str:
        if self.last is None or math.isnan(self.error):
            return ""
        bounds = ", ".join(f"{name} < {end:,}" for name, end in self.last.result.extents.items())
        where = f"On {len(self.last.points):,} states, with {bounds},"
        if self.error <= self.tol:
            return f"{where} the law could not be checked against a larger set."
        return f"{where} the error is {min(self.error, 2):.1e}, above tol = {self.tol:g}."

    def _advice(self) -> str:
        advice = "Fix the truncation and read truncation_error"
        if not self.tol < self.error < 1e-2:
            return f"{advice}."
        return f"{advice}, or use tol={10.0 ** math.ceil(math.log10(2 * self.error)):g}."
