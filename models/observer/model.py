"""The (Q, S) chain of Núñez-Queija, Prabhu and Resing: the speed follows the observed queue."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError, SolveError, Unsuitable
from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.rules import Jump, Step
from ctmc.modelling.model import Model, parameter
from ctmc.modelling.request import Request
from ctmc.models.observer.control_law import ControlLaw
from ctmc.models.observer.graded import grid_for, require_resolvable, solve_graded
from ctmc.models.observer.kernel import ControlKernel
from ctmc.models.observer.law import ObserverLaw
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced
from ctmc.solvers.embedded import LARGEST_FULL_CHAIN, ControlInstants, EmbeddedChain
from ctmc.solvers.selection import BACKENDS

# Solving every level of the first takes some seconds, as does a graded grid of the second size.
_MOST_LEVELS, _MOST_NODES = 2**22, 5000


class Observer(Model):
    """A server whose speed S is set to the queue length Q at Poisson instants.

    From (Q, S) the chain moves to (Q + 1, S) at rate `lam`, to (Q − 1, S) at rate `mu` S if Q > 0,
    and to (Q, min(Q, `max_speed`)) at rate `nu` + `nu_slope` Q. From Python, `nu` may be a function
    of Q and S. A truncation N keeps Q and S in 0..N−1, and blocks arrivals at the top.

    The source is Núñez-Queija, Prabhu and Resing, *Queueing models with service speed adaptations
    at arrival instants of an external observer*, Queueing Systems 100 (2022).

    Arguments:
        lam: The arrival rate λ.
        mu: The service rate μ at speed 1.
        nu: The rate ν of observation, or a function of Q and S. It may be 0 if there is a slope.
        nu_slope: The rate of observation that each customer adds.
        max_speed: The highest speed. With one, stability needs λ < μ·`max_speed`.

    Raises:
        InputError: A parameter is not valid, or the queue is unstable.

    >>> result = ctmc.stationary(ctmc.models.Observer(lam=1.0, mu=1.0, nu=0.1))
    >>> print(round(result.mean, 8))
    4.77837116
    """

    name: ClassVar[str] = "observer"
    law_type: ClassVar[type[Law]] = ObserverLaw
    default_measures: ClassVar[tuple[str, ...]] = (
        "mean",
        "moment[2]",
        "p_empty",
        "p_stopped",
        "p_mismatch",
    )
    example: ClassVar[str] = "--lam 1 --mu 1 --nu 0.01"

    lam: Scalar = parameter("The arrival rate.")
    mu: Scalar = parameter("The service rate at speed 1.")
    nu: Scalar | Callable[..., Any] = parameter("The rate at which the queue is observed.")
    nu_slope: Scalar = parameter("Observe at rate nu + nu_slope * Q.", default=0.0)
    max_speed: int | None = parameter("The highest speed.", default=None, static=True)

    def __check_init__(self) -> None:
        checks.positive("lam", self.lam)
        checks.positive("mu", self.mu)
        checks.non_negative("nu_slope", self.nu_slope)
        if not callable(self.nu):
            sloped = is_traced(self.nu_slope) or self.nu_slope > 0
            (checks.non_negative if sloped else checks.positive)("nu", self.nu)
        if self.max_speed is None:
            return
        top = checks.whole_number("max_speed", self.max_speed, 1)
        if not is_traced(self.lam, self.mu) and self.lam >= self.mu * top:
            raise InputError(
                f"The queue is unstable: lam = {self.lam} must be below mu * max_speed = "
                f"{self.mu} * {top}. Raise max_speed."
            )

    def is_stable(self) -> Any:
        """Whether the queue is ever observed, and the highest speed exceeds the load."""
        observed = (self._plain_nu() > 0) | (self.nu_slope > 0)
        return observed & (self.max_speed is None or self.lam < self.mu * self.max_speed)

    def read_truncation(self, given: Truncation) -> Truncation:
        """One bound, or one each for Q and S. With `max_speed`, that of S may be left out."""
        if not isinstance(given, Mapping):
            return super().read_truncation(given)
        for name in given:
            checks.one_of("variable", name, ("Q", "S"))
        every_speed = math.inf if self.max_speed is None else int(self.max_speed) + 1
        bounds = {"Q": math.inf, "S": every_speed} | {
            name: checks.whole_number(f"The truncation of {name}", bound, 2)
            for name, bound in given.items()
        }
        if missing := [name for name, bound in bounds.items() if bound == math.inf]:
            raise InputError(f"The truncation needs a bound for {', '.join(missing)} too.")
        lengths, speeds = int(bounds["Q"]), int(min(bounds["S"], every_speed))
        return lengths if speeds == min(lengths, every_speed) else {"Q": lengths, "S": speeds}

    def chain(self, truncation: Truncation) -> AbstractChain:
        """The chain of (Q, S). A speed beyond the truncation of S is lowered to the last one."""
        if isinstance(truncation, Mapping):
            truncation = self.read_truncation(truncation)
        kept = truncation["S"] if isinstance(truncation, Mapping) else truncation
        top = min(int(self.max_speed or kept), kept - 1)
        speeds = top + 1 if top == self.max_speed else None
        return Lattice({"Q": None, "S": speeds}, self._rules(top)).chain(truncation)

    def lattice(self) -> Lattice:
        """The rules of (Q, S) without truncation. The label `init` is the state (0, 0)."""
        top = int(self.max_speed or 2**62)
        variables = {"Q": None, "S": top + 1 if self.max_speed else None}
        return Lattice(variables, self._rules(top), labels={"init": lambda Q, S: Q + S == 0})

    def _rules(self, top: int) -> list[Step | Jump]:
        return [
            Step(self.lam, Q=+1),
            Step(lambda S: self.mu * S, Q=-1),
            Jump(self.nu, S=lambda Q: np.minimum(Q, top)),
            Jump(lambda Q: self.nu_slope * Q, S=lambda Q: np.minimum(Q, top)),
        ]

    def embedded_chain(self, truncation: Truncation, request: Request) -> EmbeddedChain:
        """The queue length at control instants. Only the plain model has it in closed form."""
        obstacles = self._variants() | {
            "different bounds for Q and S": isinstance(truncation, Mapping),
            "a redirected edge": request.redirects,
            "several devices": bool(request.options.devices),
        }
        if present := [name for name, found in obstacles.items() if found]:
            raise Unsuitable(present[0])
        assert not isinstance(truncation, Mapping)
        kernel = ControlKernel.of(self.lam, self.mu, self._plain_nu(), truncation)
        return EmbeddedChain(kernel, StateSpace((kernel.capacity,)), truncation, truncation**2)

    def solve_untruncated(self, request: Request) -> Result | None:
        """The plain model on a graded grid, once ν is so small that the whole chain is large."""
        options, given = request.options, request.truncation
        if any(self._variants().values()) or is_traced(self) or self._plain_nu() > self.mu:
            return None
        is_free = options.method in ("auto", ControlInstants.name) and options.start is None
        if not is_free or request.redirects or options.devices or isinstance(given, Mapping):
            return None
        if any(measure.name in ("prob", "quantile") for measure in request.measures):
            return None  # these visit every level
        checks.one_of("backend", options.backend, BACKENDS)
        rho, nu = float(self.lam / self.mu), float(self._plain_nu() / self.mu)
        require_resolvable(rho, nu)
        levels = (
            self.read_truncation(given)
            if given
            else self.first_truncation(request.tol, request.measures)
        )
        assert isinstance(levels, int)
        if request.bound:
            advice = "Leave out the bound: the graded grid then gives an estimate of the error."
            require_memory(
                200.0 * levels, f"A bound visits all {levels:,} levels, and", advice=advice
            )
            return None
        grid, is_long = grid_for(rho, nu, request), levels > _MOST_LEVELS
        if given is not None and not (is_long and levels >= 0.9 * grid.top):
            return None  # the truncated chain itself is wanted
        is_small = options.method == "auto" and levels**2 <= LARGEST_FULL_CHAIN / 2
        if (is_small and not request.measures_only) or (
            len(grid.nodes) > _MOST_NODES and not is_long
        ):
            return None
        try:
            return solve_graded(rho, nu, replace(request, truncation=given and levels))
        except SolveError:
            if is_long:
                raise
            return None

    def law(self, chain: AbstractChain, pi: Numbers) -> Law:
        if isinstance(chain, EmbeddedChain):
            kernel = cast(ControlKernel, chain.kernel)
            return ControlLaw(kernel, cast(Array, pi), levels=chain.levels)
        return ObserverLaw(pi, chain.space)

    def with_bound(self, result: Result, request: Request) -> Result:
        """The result with a proven bound on its error. Only the plain model has one."""
        from ctmc.models.observer.bound import blocking_error, with_intervals

        if variants := [name for name, present in self._variants().items() if present]:
            raise InputError(
                f"With {variants[0]} the observer model has no Lyapunov function, so it has no "
                "bound. Write it as a Lattice, and give that one as `lyapunov`."
            )
        size, blocked, apart = max(result.extents.values()), result, 0.0
        if request.redirects or min(result.extents.values()) < size:
            # The proof is for a square whose edge blocks, so the distance to that law is added.
            blocked = self._solve_full_chain(
                size, replace(request, edge=None, initial=None).with_options(start=None)
            )
            apart = result.law.distance(blocked.law)
        rates = float(self.lam), float(self.mu), float(self._plain_nu())
        bound = blocking_error(*rates, np.asarray(blocked.marginal("S")))
        if bound >= 2:  # the distance between any two laws is at most that
            enough = self.first_truncation(1e-8, ())
            raise InputError(
                "The truncation is too small for a bound: the queue meets its edge too often. "
                f"Raise it to at least {max(enough, 2 * size):,}, or leave it free."
            )
        return with_intervals(rates, result, apart + bound + float(blocked.error), request.measures)

    def _variants(self) -> dict[str, Any]:
        """The ways in which the model may differ from the plain one."""
        return {
            "max_speed": self.max_speed is not None,
            "nu_slope": is_traced(self.nu_slope) or self.nu_slope != 0,
            "a rate nu that depends on the state": callable(self.nu),
        }

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        digits = -math.log(tol)
        rho = float(self.lam / self.mu)
        bulk = rho + math.sqrt(2 * rho * digits) + digits / 4
        if self.max_speed is not None:
            bulk = max(bulk, min(bulk, self.max_speed) + digits / math.log(self.max_speed / rho))
        furthest = max((max(m.arguments) for m in measures if m.name == "pmf"), default=0)
        order = max((m.arguments[0] for m in measures if m.name == "moment"), default=1)
        # At S = 0 nobody is served, so the queue grows until it is next observed. That sets the
        # tail, if the server stops often enough to matter.
        stops = digits + 3 * order - max(0.0, rho - digits) * (self._plain_nu() > self.mu)
        return math.ceil(
            max(bulk, self._growth(0, stops), furthest + self._growth(furthest, digits) / 2)
        )

    def _plain_nu(self) -> Any:
        return self.mu if callable(self.nu) else self.nu

    def _growth(self, start: int, digits: float) -> float:
        """How far a stopped queue grows past `start`, unobserved, with probability e^−digits."""
        if digits <= 0:
            return 0.0
        rate = math.log1p(float(self._plain_nu() + self.nu_slope * start) / float(self.lam))
        slope = float(self.nu_slope / self.lam)
        curved = math.sqrt(2 * digits / slope) + digits / 2 if slope else math.inf
        return min(digits / rate if rate else math.inf, curved)

    def regions(self, result: Result) -> list[Region]:
        """Some lines of the solved law, with the terms that Proposition 2 predicts for them."""
        from ctmc.models.exact.observer import line_regions

        if callable(self.nu) or self.nu_slope:
            raise InputError("Proposition 2 needs a constant rate nu, so there is nothing to fit.")
        lam, mu, nu = float(self.lam), float(self.mu), float(self.nu)
        return line_regions(lam, mu, nu, self.max_speed, result)
