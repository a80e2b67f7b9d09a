"""Solve linear systems with M = diag(killing) − Q.

x M = b gives expected occupation times, and M x = b the expected reward until absorption.
M is nonsingular if every state can reach one with a positive killing rate.

    plan = analyse(chain, options)       # the pattern alone, so it serves new rates
    M = plan.factorize(chain, killing)   # the factors, which serve every b
    x, error, entrywise = M.solve_left(b)

An elimination is accepted on its underflow certificate, and an iteration on its residual.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.sparse import Chain
from ctmc.errors import SolveError
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers import certificate
from ctmc.solvers.abstract import Factors
from ctmc.solvers.components import split
from ctmc.solvers.cpu.abstract import HostElimination, Vector, same_pattern
from ctmc.solvers.direct.abstract import Direct
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Plan, places
from ctmc.solvers.selection import PlanCache, candidates

_Tree = TypeVar("_Tree")
_MAX_REFINEMENTS = 6
_EPSILON = 2.0**-52


class LinearSolution(NamedTuple):
    """A solution x, and its `error` against the exact x*.

    From the left, Σ killing |x − x*| ≤ error Σ |b|: the error in where the chain is absorbed. After
    elimination, Σ |x − x*| ≤ error Σ |x| too. From the right, |x − x*| ≤ error max(1, |x*|) in each
    entry. If `entrywise`, as after elimination with b of one sign, |x − x*| ≤ error |x*| in each
    entry above 1e-280 of the largest.

    An iteration brings its residual's share of the error within `tol`. The share of rounding is an
    estimate, which grows with the cancellation in a signed b, and may exceed `tol`.
    """

    x: Any
    error: Any
    entrywise: Any


def analyse(chain: AbstractChain, options: Options, plans: PlanCache | None = None) -> "LinearPlan":
    """Choose the method and the device, and order the states, for chains with this pattern."""
    options = for_derivatives(replace(options, start=None), chain)
    # A traced solve cannot fall back on another method, so it prefers a direct one.
    preference = replace(options, entrywise=options.entrywise or options.differentiable)
    whole = candidates(stop_gradient(chain), preference, plans=plans)
    return LinearPlan(itertools.chain(_by_components(chain, options), whole), options, chain)


def _by_components(chain: AbstractChain, options: Options) -> Iterator[Plan]:
    """The first method for a reducible matrix, if the CPU kernels may serve."""
    is_free = options.method == "auto" and options.backend != "jax" and not options.devices
    if is_free and isinstance(chain, Chain) and not options.differentiable:
        hosts = [place for place in places(chain, options) if not place.is_gpu]
        if hosts and (components := split(chain, options)):
            yield Plan(components, hosts[0])  # type: ignore[arg-type]


def stop_gradient(tree: _Tree) -> _Tree:
    """The same values without their derivatives."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def for_derivatives(options: Options, *inputs: Any) -> Options:
    """Outside `jit`, values under `grad` look concrete, but only JAX can differentiate them."""
    if not is_traced(inputs):
        return options
    backend = "jax" if options.backend == "auto" else options.backend
    return replace(options, backend=backend, differentiable=True)


class LinearPlan:
    """The methods to try on one pattern, in order. Each is analysed once, when first needed."""

    def __init__(self, methods: Iterator[Plan], options: Options, chain: AbstractChain) -> None:
        self.options, self._chain = options, chain
        self._analysed, self._remaining = [next(methods)], methods

    def __iter__(self) -> Iterator[Plan]:
        for number in itertools.count():
            if number == len(self._analysed):
                if (method := next(self._remaining, None)) is None:
                    return
                self._analysed.append(method)
            yield self._analysed[number]

    def factorize(self, chain: AbstractChain, killing: Numbers) -> "Factorization":
        """M for these rates. A new pattern, or newly traced rates, need a new analysis."""
        options = for_derivatives(self.options, chain, killing)
        serves = options.differentiable == self.options.differentiable and self._fits(chain)
        return Factorization(self if serves else analyse(chain, options), chain, killing)

    def _fits(self, chain: AbstractChain) -> bool:
        old, new = stop_gradient((self._chain, chain))
        # A rate of 0 drops out of a lattice's pattern. Other kinds of chain are quickly analysed.
        comparable = isinstance(new, Chain | LatticeChain) and type(old) is type(new)
        return chain is self._chain or (comparable and same_pattern(old.sparse(), new.sparse()))


class Factorization:
    """M = diag(killing) − Q, with its factors or its preconditioner.

    `is_direct`, `method`, `backend` and `factors` belong to the method now in use, which changes if
    it fails and a later one succeeds. The `factors` check nothing, but can be differentiated.
    """

    def __init__(self, plan: LinearPlan, chain: AbstractChain, killing: Numbers) -> None:
        self._plan, self._chain, self._options = plan, chain, plan.options
        self._killing: Any = killing if is_traced(killing) else np.asarray(killing, float)
        solver = (method := next(iter(plan))).solver
        if plan.options.differentiable:
            self._exit_rates: Any = stop_gradient(chain).outflow() + stop_gradient(killing)
        else:
            converted = isinstance(solver, HostElimination) and solver.source is chain
            self._sparse = solver.sparse if converted else chain.sparse()  # type: ignore[attr-defined]
            self._exit_rates = self._sparse.exit_rates() + self._killing
        self._longest_time: Any = None
        self._use(method)

    def solve_left(
        self, b: Numbers, x0: Any = None, tol: float | None = None, *, weights: Any = 1.0
    ) -> LinearSolution:
        """Solve x M = b, or raise `SolveError`; under a trace, failure is NaN.

        An iteration starts from `x0`, and stops at a residual of `tol` Σ |b| in L1. The x returned
        is multiplied by `weights` ≥ 0, a product that may fit in float64 where x does not.
        """
        return self._solve(False, b, x0, tol, weights)

    def solve_right(self, b: Numbers, x0: Any = None, tol: float | None = None) -> LinearSolution:
        """Solve M x = b, or raise `SolveError`; under a trace, failure is NaN.

        An iteration starts from `x0`, and stops at an error of `tol` in each entry: relative if b
        is 1, and otherwise absolute.
        """
        return self._solve(True, b, x0, tol, 1.0)

    def log_solve(self, right: bool, b: Vector, wanted: Any = slice(None)) -> Vector | None:
        """log x for b ≥ 0, whose `wanted` entries are accurate even beyond the range of float64.

        It is None if the elimination with extended exponents that this needs would take too long.
        """
        with np.errstate(all="ignore"):
            x = np.asarray(self.factors[right](b)) if self.is_direct else None
            if x is not None and self._certifies(right, x) and x[wanted].min() > 1e-270 * x.max():
                return np.log(x)
            if self._extended_factors is None:
                return None
            mantissas, exponents = self._extended_factors[right](b)
            return np.log(mantissas) + exponents * np.log(2)

    def _use(self, method: Plan) -> None:
        solver, chain, killing = method.solver, self._chain, self._killing
        if solver.eliminates:
            killing = killing + certificate.UNDERFLOW_KILLING * self._exit_rates
        with np.errstate(all="ignore"):  # what overflows fails its check
            factors = method.factorize(*stop_gradient((chain, killing)), self._options)
        self._method, self._constant_factors = method, factors
        self._probes: dict[bool, Any] = {}
        self._rounding = _EPSILON * (
            8 + (solver.span() if isinstance(solver, Direct) else chain.size)
        )
        self.is_direct, self.method, self.backend = solver.eliminates, solver.name, solver.backend
        differentiable = self._options.differentiable
        self.factors = _implicit(factors, chain, killing) if differentiable else factors

    def _solve(self, right: bool, b: Any, x0: Any, tol: Any, weights: Any) -> LinearSolution:
        options = for_derivatives(self._options, b, weights)
        tol = options.tol if tol is None else tol
        if options.differentiable:
            M = self
            if not self._options.differentiable:
                M = analyse(self._chain, options).factorize(self._chain, self._killing)
            x, error, entrywise = M._solve_traced(right, b, tol)
            return LinearSolution(x * weights, error, entrywise)
        tried: list[str] = []
        b, first = np.asarray(b, float), self._method
        for method in self._plan:
            if tried:
                self._use(method)
            elif method is not first:  # it has failed before
                continue
            with np.errstate(all="ignore"):
                if self.is_direct:
                    solution = self._eliminate(right, b, weights)
                elif solution := self._iterate(right, b, x0, tol):
                    solution = solution._replace(x=solution.x * weights)
            if solution:
                return solution
            tried.append(self.method)
        remedy = " Try the method 'auto'." * (options.method != "auto")
        raise SolveError(
            f"No answer within tol = {tol:g} from {', '.join(tried)}: the time to absorption "
            f"is too long to resolve.{remedy}"
        )

    def _eliminate(self, right: bool, b: Vector, weights: Any) -> LinearSolution | None:
        """Solve for the positive and the negative part of b, so that only the last step cancels."""
        parts = []
        for part in (np.maximum(b, 0), np.maximum(-b, 0)) if b.min() < 0 else (b,):
            x: Any = np.asarray(self.factors[right](part))
            x = x * weights if self._certifies(right, x) else self._extended(right, part, weights)
            if x is None:
                return None
            parts.append(x)
        x = parts[0] if len(parts) == 1 else parts[0] - parts[1]
        if len(parts) == 1 or b.max() <= 0:
            return LinearSolution(x, self._rounding, True)
        return LinearSolution(x, self._rounding * _cancellation(right, x, sum(parts)), False)

    def _certifies(self, right: bool, x: Any) -> Any:
        if (probe := self._probes.get(right)) is None:
            source = certificate.probe_source(self._exit_rates, right)
            probe = self._constant_factors[right](source)
            if not is_traced(probe):  # a tracer must not outlive its trace
                probe = self._probes[right] = np.asarray(probe)
        return certificate.certifies(x, probe, self._exit_rates, right)

    @cached_property
    def _extended_factors(self) -> Factors | None:
        """Factors with extended exponents, unless too costly. Those in JAX have no transpose."""
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            plans = candidates(self._sparse, Options(backend="numba", entrywise=True))
            solvers = [
                p.solver
                for p in itertools.islice(plans, 2)
                if isinstance(p.solver, HostElimination)
            ]
        solver = min(solvers, key=HostElimination.extended_seconds, default=None)
        if solver is not None and solver.can_extend():
            return solver.factorize_extended(self._sparse, self._killing)
        return None

    def _extended(self, right: bool, b: Vector, weights: Any) -> Any:
        if self._extended_factors is None:
            return None
        mantissas, exponents = self._extended_factors[right](b)
        if not np.isfinite(mantissas).all():
            return None
        mantissas, shifts = np.frexp(mantissas * weights)
        exponents = np.where(mantissas > 0, exponents + shifts, 0)
        if exponents.max() > 1024:
            raise SolveError(
                f"A mean time is about 1e{exponents.max() * np.log10(2):.0f}, which is beyond "
                "float64: that overflows at 1.8e308."
            )
        return np.ldexp(mantissas, np.maximum(exponents, -2000))

    def _iterate(self, right: bool, b: Vector, x0: Any, tol: float) -> LinearSolution | None:
        if not b.any():
            return LinearSolution(np.zeros(len(b)), 0.0, False)
        gain = 1 / float(np.linalg.norm(b, np.inf if right else 1))
        if right and not (b == 1).all():
            # A residual accrues as reward until absorption, for at most the longest mean time.
            if self._longest_time is None:
                if (times := self._refine(True, np.ones(len(b)), None, 0.1)) is None:
                    return None
                self._longest_time = times[0].max() / 0.9
            gain = self._longest_time
        if (found := self._refine(right, b, x0, tol / gain)) is None:
            return None
        x, residual = found
        return LinearSolution(x if b.min() < 0 else np.maximum(x, 0), gain * residual, False)

    def _refine(self, right: bool, b: Vector, x0: Any, tol: float) -> tuple[Vector, float] | None:
        """Iterative refinement to a residual of norm `tol`. Returns x, and that norm with rounding.

        A large x cannot leave a small residual once it is rounded. So the residual is that of the
        exact sum of the corrections.
        """

        def norm(vector: Vector) -> float:
            return float(np.linalg.norm(vector, np.inf if right else 1))

        x, residual, terms = np.zeros(len(b)), b, np.abs(b)
        if x0 is not None:
            image, sizes = self.product(right, x0 := np.array(x0, float))
            if norm(b - image) < norm(b):  # otherwise 0 is the better guess
                x, residual, terms = x0, b - image, terms + sizes
        for _ in range(_MAX_REFINEMENTS):
            if (before := norm(residual)) <= tol:
                break
            step = np.asarray(self.factors[right](residual, tol / before))
            image, sizes = self.product(right, step)
            x, residual, terms = x + step, residual - image, terms + sizes
            if not norm(residual) < before / 2:
                break
        return (x, norm(residual) + 2 * _EPSILON * norm(terms)) if norm(residual) <= tol else None

    def product(self, right: bool, x: Vector) -> tuple[Vector, Vector]:
        """x M or M x, and the size of the terms in each entry, which sets its rounding error."""
        pattern, rates = self._sparse.pattern, np.asarray(self._sparse.rates)
        if not right:
            outflow = x * self._exit_rates
            return outflow - x @ pattern.matrix(rates), np.abs(outflow)
        flows = np.repeat(x, np.diff(pattern.indptr))  # differences first, since they are small
        flows -= x.take(pattern.indices)
        flows *= rates
        killed, ones = self._killing * x, np.ones(len(x))
        image = killed + pattern.matrix(flows) @ ones
        return image, np.abs(killed) + pattern.matrix(np.abs(flows, out=flows)) @ ones

    def _solve_traced(self, right: bool, b: Any, tol: float) -> LinearSolution:
        x, solve = self.factors[right](b), self._constant_factors[right]
        chain, killing, value, b = stop_gradient((self._chain, self._killing, x, b))
        xp = namespace(b)
        nonnegative = xp.all(b >= 0)
        if self.is_direct:
            entrywise = nonnegative | xp.all(b <= 0)
            known = not is_traced(entrywise) and entrywise
            magnitude = abs(value) if known else solve(abs(b))
            good = self._certifies(right, magnitude)
            error = self._rounding * jnp.where(entrywise, 1, _cancellation(right, value, magnitude))
        else:
            order, entrywise = np.inf if right else 1, False
            residual = jnp.linalg.norm(_operator(chain, killing, right)(value) - b, order)
            good = residual <= tol * jnp.linalg.norm(b, order)
            residual += 2 * _EPSILON * jnp.linalg.norm(value * self._exit_rates, order)
            gain = solve(jnp.ones(len(b))).max() if right else 1 / jnp.linalg.norm(b, 1)
            error = jnp.where(residual > 0, gain * residual, 0.0)
            x = jnp.where(nonnegative & (x < 0), 0.0, x)
        if not is_traced(good) and not good:
            raise SolveError(
                f"The method {self.method} found no answer that can be differentiated: the time to "
                "absorption is too long to resolve in float64."
            )
        return LinearSolution(jnp.where(good, x, jnp.nan), error, entrywise)


def _cancellation(right: bool, x: Any, magnitude: Any) -> Any:
    """How much larger the solution for |b| is than x, in the measure of `LinearSolution`."""
    xp = namespace(x, magnitude)
    return (magnitude / xp.maximum(abs(x), 1)).max() if right else magnitude.sum() / abs(x).sum()


def _operator(chain: AbstractChain, killing: Numbers, right: bool) -> Callable[[Any], Any]:
    return Factors.of(lambda x: x * killing - chain.flow(x))[right]


def _implicit(factors: Factors, chain: AbstractChain, killing: Numbers) -> Factors:
    """The same solves, differentiated implicitly in the rates, the killing rates and b."""

    def side(right: bool) -> Callable[..., Any]:
        return lambda b, rtol=0.0: lax.custom_linear_solve(
            _operator(chain, killing, right),
            jnp.asarray(b, float),
            lambda _, b: factors[right](b),
            lambda _, b: factors[not right](b),
        )

    return Factors(side(False), side(True))
