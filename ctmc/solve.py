"""The one way in: `stationary` takes a chain, a lattice or a model."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import jax

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.modelling.model import Model
from ctmc.modelling.protocols import ProvesBound, SolvesUntruncated
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, asked_devices, working_on
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.options import Options, Progress, reporter
from ctmc.solvers.rare_measures import solve_for_measures
from ctmc.solvers.reducible import solve_classes
from ctmc.truncation.automatic import solve_lattice
from ctmc.truncation.box import BoxGrowth, GridRefinement, solve_truncated
from ctmc.truncation.driver import grow
from ctmc.truncation.fixed import check_fixed
from ctmc.truncation.lattice_model import LatticeModel
from ctmc.truncation.reachable import solve_reachable

Problem: TypeAlias = Model | Lattice | AbstractChain

_SEVERE = 0.05  # a truncation error above this gets a note


def stationary(
    problem: Problem,
    *,
    truncation: Truncation | None = None,
    tol: float | None = None,
    measures: Sequence[str] | str = (),
    method: str = "auto",
    initial: Any = None,
    start: Any = None,
    edge: Any = None,
    progress: Callable[[Progress], None] | bool | None = None,
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
    backend: str = "auto",
    bound: bool = False,
) -> Result:
    """Solve πQ = 0 with Σπ = 1 (in discrete time, πP = π), or raise.

    With a fixed truncation or pattern it works under `jit`, `vmap` and `grad`. Failure there gives
    NaN, and `converged` false.

    Arguments:
        problem: A built-in model, a `Lattice` or a `Chain`.
        truncation: A number that each unbounded variable stays below, or one for each variable by
            name. By default it grows until its error is within `tol`. On a lattice that error is
            bounded if a Lyapunov function is found, and otherwise it is estimated.
        tol: The error allowed in the answer, in L1. It is 1e-10 unless the model says otherwise.
        measures: Names such as `"pmf[140]"` or `"prob[Q>30]"`. The truncation grows until each is
            accurate relatively, however small it is. Their values are in `result.measures`.
        method: A solver's name. `"auto"` picks one, and moves on to another if it stalls.
        initial: A state, a label or a law to start from, if there are several closed classes.
            By default it is the label `init`, if the chain has one.
        start: A first guess at π, for the iterative methods.
        edge: On a lattice, `"block"` moves across the truncation, or redirect them to this state.
        progress: Called with the `method`, `states`, `iterations` and `error` so far. `True`
            prints them.
        device: `"cpu"`, `"gpu"` or a JAX device. By default, or with `"auto"`, each solve runs
            where it should be quickest.
        devices: A count, `"all"` or a list of devices, to shard the chain over.
        backend: `"jax"`, or `"numba"` for the CPU kernels. By default, whichever is quicker.
        bound: Whether to insist on a bound on the error of truncating. A fixed truncation and the
            observer model get one only then. A lattice need not bring a Lyapunov function.

    Raises:
        InputError: An argument or a rate is not valid, the law depends on a missing `initial`, or
            `bound` is true and there is no bound.
        SolveError: No method reaches `tol`, or the chain is unstable.
        InsufficientMemoryError: The states that `tol` needs would not fit in memory.

    >>> result = ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]))
    >>> print(result.pi)
    [0.75 0.25]
    """
    request = make_request(
        problem,
        truncation=truncation,
        tol=tol,
        measures=measures,
        method=method,
        initial=initial,
        start=start,
        edge=edge,
        progress=progress,
        device=device,
        devices=devices,
        backend=backend,
        bound=bound,
    )
    return solve(problem, request)


def make_request(
    problem: Problem,
    *,
    tol: float | None = None,
    measures: Sequence[str] | str = (),
    progress: Callable[[Progress], None] | bool | None = None,
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
    method: str = "auto",
    backend: str = "auto",
    start: Any = None,
    **plain: Any,
) -> Request:
    """The keywords of `stationary` as one value, which serves any problem of the same type."""
    checks.usable_jax()
    _check_type(problem)
    kind = problem if isinstance(problem, Model) else LatticeModel
    asked = (measures,) if isinstance(measures, str) else tuple(measures)
    finite = not (problem.unbounded if isinstance(problem, Lattice) else isinstance(problem, Model))
    device, devices = asked_devices(device, devices)
    options = Options(
        tol=checks.tolerance(kind.default_tol if tol is None else tol),
        method=method,
        backend=backend,
        entrywise=bool(asked) and not finite,
        start=start,
        progress=reporter(progress),
        device=device,
        devices=devices,
    )
    named = tuple(map(kind.law_type.parse, asked or kind.default_measures))
    return Request(options, measures=named, **plain)


def solve(problem: Problem, request: Request) -> Result:
    """Problem → truncation → chain → classes → method → check → result.

    A model is truncated in `truncation`, which hands each finite chain to `solve_chain`. That
    finds its classes, `selection` picks the method, and `acceptance` checks the answer.
    """
    began = time.perf_counter()
    subject, request = _subject(problem, request)
    with working_on(request.options.device), reporting_exhaustion():
        if isinstance(subject, Model):
            result = _solve_model(subject, request)
        else:
            result = _solve_finite(subject, request)
        if not is_traced(result):
            jax.block_until_ready(result)
    result = replace(result, asked=tuple(measure.text for measure in request.measures))
    if isinstance(problem, Model):
        result = replace(result, model=problem.name, settings=tuple(problem.parameters().items()))
    if is_traced(result):
        return result
    if request.options.entrywise or not isinstance(problem, Model):
        for measure in request.measures:  # an unknown state or label is an error now, not later
            result.law.measure(measure)
    return replace(result, seconds=time.perf_counter() - began)


def stationary_by_class(
    chain: Lattice | AbstractChain,
    *,
    tol: float | None = None,
    method: str = "auto",
    backend: str = "auto",
) -> list[Result]:
    """The stationary law of each closed class, in the order of their first states.

    Each solves πQ = 0 and is 0 outside its class. Every stationary law is a mixture of these.

    Arguments:
        chain: A finite chain, or a lattice with bounds.
        tol: The L1 error allowed in each law.
        method: A solver's name, as for `stationary`.
        backend: `"jax"` or `"numba"`, as for `stationary`.

    Raises:
        InputError: The chain is not finite.
        SolveError: No method reaches `tol` on some class.

    >>> chain = ctmc.Chain.from_transition_matrix([[1, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> print(*(result.pi for result in ctmc.stationary_by_class(chain)))
    [1. 0. 0.] [0.  0.5 0.5]
    """
    request = make_request(chain, tol=tol, method=method, backend=backend)
    subject, request = _subject(chain, request)
    if isinstance(subject, Model):
        raise InputError("Closed classes are those of a finite chain: pass its chain(truncation).")
    return solve_classes(
        subject.chain() if isinstance(subject, Lattice) else subject, request.options
    )


def as_model(problem: Model | Lattice) -> Model:
    """A model, or an unbounded lattice as one."""
    subject, _ = _subject(problem, Request())
    if not isinstance(subject, Model):
        raise InputError("This chain is finite, so it has no truncation.")
    return subject


def _solve_model(model: Model, request: Request) -> Result:
    if request.truncation is None and request.options.start is not None:
        raise InputError("A starting vector fits one truncation, so give that too.")
    if request.bound and not isinstance(model, LatticeModel | ProvesBound):
        raise InputError(
            f"The model {model.name} has no Lyapunov function, so it has no bound. Leave the bound "
            "out, and read the estimate truncation_error or compare with the closed form (exact)."
        )
    if isinstance(model, SolvesUntruncated) and (result := model.solve_untruncated(request)):
        return result
    if request.truncation is not None:
        result = solve_truncated(model, model.read_truncation(request.truncation), request)
    elif isinstance(model, LatticeModel):
        return solve_lattice(model, request)
    else:
        result = grow((GridRefinement if model.measures_own_error else BoxGrowth)(model, request))
    if is_traced(result):
        if request.bound:
            raise InputError(
                "A bound is not available under jit, vmap or grad. Solve outside them."
            )
        return result
    if isinstance(model, LatticeModel):
        result = check_fixed(model, result, request)
    if result.truncation_error > _SEVERE:
        note = "The truncation cuts off much of the law, so raise it or leave it free."
        result = replace(result, notes=(*result.notes, note))
    return (
        model.with_bound(result, request)
        if request.bound and isinstance(model, ProvesBound)
        else result
    )


def _solve_finite(chain: Lattice | AbstractChain, request: Request) -> Result:
    if request.truncation is not None or request.redirects or request.bound:
        raise InputError("This chain is finite, so it takes no truncation, edge rule or bound.")
    if isinstance(chain, Lattice):
        if (result := solve_reachable(chain, request)) is not None:
            return result
        chain = chain.chain()
    return solve_for_measures(chain, request.options, request.initial, request.measures)


def _subject(problem: Problem, request: Request) -> tuple[Problem, Request]:
    """A lattice takes over the edge rule from the request, and without bounds becomes a model."""
    _check_type(problem)
    if not isinstance(problem, Lattice):
        return problem, request
    problem.require_constant("A stationary law")
    if request.edge is not None:
        problem, request = problem.with_edge(request.edge), replace(request, edge=None)
    return LatticeModel(problem, request.initial) if problem.unbounded else problem, request


def _check_type(problem: Any) -> None:
    if not isinstance(problem, Model | Lattice | AbstractChain):
        raise InputError(
            f"Cannot solve a {type(problem).__name__}. Pass a model, a Lattice or a Chain; for a "
            "matrix, use Chain.from_generator or Chain.from_transition_matrix."
        )
