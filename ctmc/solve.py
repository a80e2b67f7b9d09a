"""The one way in: `stationary` takes a chain, a lattice or a model."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice import Lattice
from ctmc.errors import InputError
from ctmc.results.result import Result
from ctmc.results.state_law import StateLaw
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, device_name, find_device, find_devices
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.reducible import solve_chain, solve_classes
from ctmc.solvers.request import Progress, Request
from ctmc.truncation.growth import solve_to_tolerance, solve_truncated
from ctmc.truncation.lattice_model import LatticeModel
from ctmc.truncation.model import Model


def stationary(
    problem: Model | Lattice | AbstractChain,
    *,
    truncation: int | None = None,
    tol: float | None = None,
    measures: Sequence[str] | str = (),
    method: str = "auto",
    initial: Any = None,
    start: Any = None,
    edge: Any = None,
    progress: Callable[[Progress], None] | bool | None = None,
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
) -> Result:
    """Solve πQ = 0 with Σπ = 1 (in discrete time, πP = π), or raise.

    - `truncation`: each unbounded variable stays below it. By default it grows to meet `tol`.
    - `tol`: the error allowed in the answer, in L1; 1e-10 unless the model says otherwise.
    - `measures`: names such as `"pmf[140]"`. The truncation grows until each is accurate
      relatively, however small it is. Their values are in `result.measures`.
    - `method`: a solver's name. `"auto"` picks one, and moves on to another if it stalls.
    - `initial`: a state, a label or a law to start from, if there are several closed classes.
      By default it is the label `init`, if the chain has one.
    - `start`: a first guess at π, for the iterative methods.
    - `edge`: on a lattice, `"block"` moves across the truncation, or redirect them to this state.
    - `progress`: called with the `method`, `states`, `iterations` and `error` so far. `True`
      prints them.
    - `device`: `"cpu"`, `"gpu"` or a JAX device. By default, the best that is present.
    - `devices`: a count, `"all"` or a list of devices, to spread the lines of a lattice over.

    Bad input raises `InputError`, and failure `SolveError`. With a fixed truncation or pattern it
    works under `jit`, `vmap` and `grad`; failure there gives NaN and `converged` false.

    >>> result = ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]]))
    >>> print(result.pi)
    [0.75 0.25]
    """
    began = time.perf_counter()
    subject = _subject(problem, edge, initial)
    asked = (measures,) if isinstance(measures, str) else tuple(measures)
    chosen = find_device(device)
    request = _options(subject, tol, asked, method)
    request = replace(
        request,
        initial=initial,
        start=start,
        edge="block" if edge is None or isinstance(problem, Lattice) else edge,
        progress=_report if progress is True else progress or None,
        devices=find_devices(devices, chosen),
    )
    # Without a choice the context is left alone, since it is part of the key of compiled code.
    with jax.default_device(chosen if device else jax.config.jax_default_device):  # type: ignore[attr-defined]
        result = _solve(subject, truncation, request)
    result = replace(
        result,
        device=device_name(chosen, request.devices),
        asked=tuple(measure.text for measure in request.measures),
    )
    if isinstance(problem, Model):
        result = replace(result, model=problem.name, settings=tuple(problem.parameters().items()))
    if is_traced(result):
        return result
    for name in asked:  # a state or label that does not exist is an error now, not when printed
        result.law.measure(name)
    jax.block_until_ready(result)
    return replace(result, seconds=time.perf_counter() - began)


def stationary_by_class(
    chain: Lattice | AbstractChain, *, tol: float | None = None, method: str = "auto"
) -> list[Result]:
    """The stationary law of each closed class, in the order of their first states.

    Every stationary law of the chain is a mixture of these.

    >>> chain = ctmc.Chain.from_transition_matrix([[1, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> print(*(result.pi for result in ctmc.stationary_by_class(chain)))
    [1. 0. 0.] [0.  0.5 0.5]
    """
    subject = _subject(chain, None)
    if isinstance(subject, Model):
        raise InputError("Closed classes are those of a finite chain: pass its chain(truncation).")
    results = solve_classes(subject, _options(subject, tol, (), method))
    return [replace(result, device=device_name(find_device(None))) for result in results]


def as_model(problem: Model | Lattice, edge: Any = None) -> Model:
    """A model, or an unbounded lattice as one."""
    subject = _subject(problem, edge)
    if not isinstance(subject, Model):
        raise InputError("This chain is finite, so it has no truncation.")
    return subject


def _report(progress: Progress) -> None:
    print(progress, file=sys.stderr)


def _subject(problem: Any, edge: Any, initial: Any = None) -> Model | AbstractChain:
    if isinstance(problem, Lattice):
        if edge is not None:
            problem = problem.with_edge(edge)
        return LatticeModel(problem, initial) if problem.unbounded else problem.chain()
    if not isinstance(problem, Model | AbstractChain):
        raise InputError(
            f"Cannot solve a {type(problem).__name__}. Pass a model, a Lattice or a Chain; for a "
            "matrix, use Chain.from_generator or Chain.from_transition_matrix."
        )
    return problem


def _options(
    subject: Model | AbstractChain, tol: float | None, asked: tuple[str, ...], method: str
) -> Request:
    checks.float64()
    model = subject if isinstance(subject, Model) else None
    if tol is None:
        tol = model.default_tol if model else Model.default_tol
    checks.tolerance(tol)
    law_type = model.law_type if model else StateLaw
    names = asked or (model.default_measures if model else ())
    parsed = tuple(map(law_type.parse, names))
    return Request(tol, method, measures=parsed, entrywise=bool(asked and model))


def _solve(subject: Model | AbstractChain, truncation: int | None, request: Request) -> Result:
    if not isinstance(subject, Model):
        if truncation is not None or request.edge != "block":
            raise InputError("This chain is finite, so it takes no truncation or edge rule.")
        return solve_chain(subject, request)
    if truncation is not None:
        return solve_truncated(subject, checks.whole_number("truncation", truncation, 2), request)
    if request.start is not None:
        raise InputError("A starting vector fits one truncation, so give that too.")
    return solve_to_tolerance(subject, request)
