"""What the user asked of a model or a lattice."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from ctmc.results.law import Measure
from ctmc.solvers.options import Options
from ctmc.solvers.selection import PlanCache


@dataclass
class WarmStart:
    """What one solve of a lattice leaves for the next, in a study of many similar ones.

    It only saves work: each solve checks the function and the set as if it had found them itself.
    """

    function: Any = None
    states: Any = None
    plans: PlanCache = field(default_factory=PlanCache)
    core_plans: PlanCache = field(default_factory=PlanCache)


@dataclass(frozen=True)
class Request:
    """The arguments of `stationary`, checked. Only the `options` are passed on to a solver.

    `initial` is the start of the chain, which weighs its closed classes.
    """

    options: Options = Options()
    truncation: Any = None
    measures: tuple[Measure, ...] = ()
    bound: bool = False
    initial: Any = None
    edge: Any = None
    warm_start: WarmStart | None = None
    measures_only: bool = False
    """Whether nothing but the measures will be read, so that the law may have any form."""

    @property
    def tol(self) -> float:
        """The error allowed, which the solver and the truncation must each meet."""
        return self.options.tol

    @property
    def redirects(self) -> bool:
        """Whether moves across the truncation are sent to a state, rather than blocked."""
        return not (self.edge is None or (isinstance(self.edge, str) and self.edge == "block"))

    def with_options(self, **changes: Any) -> Self:
        """The same request with some of the solver's options changed."""
        return replace(self, options=replace(self.options, **changes))
