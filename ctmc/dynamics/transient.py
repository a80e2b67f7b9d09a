"""The law of a chain at a time, or after a number of steps."""

import math
import time as clock
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics import squaring
from ctmc.dynamics.evolution import Evolution
from ctmc.dynamics.explorer import MatrixExplorer, RuleExplorer
from ctmc.dynamics.finite import finite_chain
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.stepping import step_seconds
from ctmc.dynamics.window import slide_window
from ctmc.errors import InputError, SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import annotated, restrict_rules
from ctmc.lattices.start import Start, coordinates, find_start
from ctmc.lattices.transitions import Traced
from ctmc.results.result import Result
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.results.subset_law import SubsetLaw, law_on
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, asked_devices, working_on
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import Numbers, Scalar, is_traced
from ctmc.solvers.linear import for_derivatives
from ctmc.solvers.options import Options, Progress, reporter
from ctmc.solvers.selection import BACKENDS

# Below these, the whole chain is solved, which keeps the digits of its smallest entries.
_WHOLE_STATES, _WHOLE_SECONDS = 50_000, 0.5


@reporting_exhaustion()
def transient(
    chain: AbstractChain | Lattice,
    initial: Any = "init",
    *,
    time: Scalar | None = None,
    steps: int | None = None,
    tol: float = 1e-10,
    backend: str = "auto",
    progress: Callable[[Progress], None] | bool | None = None,
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
) -> Result:
    """The law x exp(Qt) at a time t, or in discrete time the law x Pⁿ after n steps.

    On a large chain or an unbounded lattice, only the states that hold mass are worked on. Up to
    4,096 states, the rates, the time and the start may be traced.

    Arguments:
        chain: A finite chain, or a lattice with or without bounds.
        initial: The start x: a state, a label or a law.
        time: The time t, for a chain in continuous time.
        steps: The number n, for a chain in discrete time.
        tol: The L1 error allowed.
        backend: `"jax"` keeps all work in JAX. `"numba"` keeps it on the host.
        progress, device, devices: As for `stationary`.

    Returns:
        A result with the same `pi` and measures as a stationary one. Its `residual` tells how far
        the law still is from balance. For a lattice without bounds, or a truncation of one,
        `truncation_error` is a bound on the L1 error that the edge has caused.

    Raises:
        InputError: The start or the horizon does not fit the chain.
        SolveError: The error would exceed `tol`, or the chain explodes.

    >>> machine = ctmc.Chain.from_generator([[-1, 1], [3, -3]], names=["up", "down"])
    >>> print(round(ctmc.transient(machine, "up", time=0.5).pmf("down"), 9))
    0.216166179
    >>> arrivals = ctmc.Lattice({"N": None}, [ctmc.Step(30.0, N=+1)])
    >>> print(round(ctmc.transient(arrivals, 0, time=2).mean("N"), 6))
    60.0
    """
    began = clock.perf_counter()
    checks.float64()
    checks.one_of("backend", backend, BACKENDS)
    options = Options(checks.tolerance(tol), backend=backend, progress=reporter(progress))
    device, devices = asked_devices(device, devices)
    options = for_derivatives(
        replace(options, device=device, devices=devices), chain, initial, time
    )
    with working_on(device):
        result, horizon = _solve(chain, initial, time, steps, options)
    if not is_traced(horizon):
        moment = f"after {horizon:,} steps" if time is None else f"at time {horizon:g}"
        result = replace(result, notes=(f"The law {moment}.", *result.notes))
    if is_traced(result):
        return result
    return replace(result, residual=float(result.residual), seconds=clock.perf_counter() - began)


def _solve(
    chain: AbstractChain | Lattice, initial: Any, time: Any, steps: Any, options: Options
) -> tuple[Result, Any]:
    if isinstance(chain, Lattice) and _is_large(chain):
        with suppress(Traced):
            if not options.differentiable:
                horizon = _horizon(chain.discrete, time, steps)
                _require_start(initial, dict(chain.labels))
                return _on_lattice(chain, initial, horizon, options), horizon
        if chain.unbounded:
            raise InputError("Under jit, vmap or grad, pass the lattice's chain(truncation).")
    sparse = finite_chain(chain)
    horizon = _horizon(sparse.discrete, time, steps)
    _require_start(initial, sparse.space.labels)
    return _on_chain(sparse, _crossing(chain, sparse), initial, horizon, options), horizon


def _is_large(lattice: Lattice) -> bool:
    return math.prod(size or math.inf for _, size in lattice.variables) > _WHOLE_STATES


def _horizon(discrete: bool, time: Scalar | None, steps: int | None) -> Any:
    if discrete:
        if steps is None or time is not None:
            raise InputError("This chain is in discrete time, so give steps, and no time.")
        return checks.whole_number("steps", steps)
    if time is None or steps is not None:
        raise InputError(
            "This chain is in continuous time, so give a time, and no steps. For steps, take its "
            "jump_chain()."
        )
    time = checks.non_negative("time", time)
    return time if is_traced(time) else float(time)


def _require_start(initial: Any, labels: Any) -> None:
    if isinstance(initial, str) and initial == "init" and "init" not in labels:
        raise InputError("Give `initial`, the state or law to start from: no state is `init`.")


def _on_lattice(lattice: Lattice, initial: Any, horizon: Any, options: Options) -> Result:
    points, found = slide_window(
        RuleExplorer(lattice), find_start(lattice, initial), horizon, options
    )
    chain, lost = restrict_rules(lattice, points).chain, 2 * float(found.law[-1])
    assert isinstance(chain.space, LatticeSubset)
    if not lattice.unbounded:
        found, lost = found._replace(error=found.error + lost), 0.0
    pi, space = _accepted(found, options), annotated(lattice, chain.space)
    result = _result(SubsetLaw(jax.device_put(pi), space), chain, pi, found, options)
    truncation = space.truncation if lattice.unbounded else None
    return _with_truncation(result, truncation, lost)


def _on_chain(
    chain: Chain, crossing: Numbers | None, initial: Any, horizon: Any, options: Options
) -> Result:
    if not is_traced(initial):
        start = chain.space.distribution(initial)
    elif isinstance(chain.space, LatticeSubset):
        start = chain.space.per_state(initial, "initial")
    else:
        start = initial.reshape(-1)
    found = _advance(chain, start, horizon, options)
    pi = _accepted(found, options)
    laid_out = lay_out(pi, chain.space)
    result = _result(law_on(jax.device_put(laid_out), chain.space), chain, pi, found, options)
    if crossing is None:
        return result
    # The truncated and the full chain can be coupled until a move would cross the edge.
    killed = propagate(chain, crossing, start, horizon, options)
    met, notes = killed.law[-1], result.notes
    if not is_traced(met) and 2 * met > options.tol:
        notes += (
            f"The chain meets its truncation with probability {met:.2g}. Raise it, or pass the "
            "lattice itself.",
        )
    truncation = max(chain.space.box[axis] for axis in chain.space.cut_axes)
    return _with_truncation(replace(result, notes=notes), truncation, 2 * met)


def _with_truncation(result: Result, truncation: int | None, error: Any) -> Result:
    """The mass that has met the edge bounds the error (finite state projection)."""
    bound = None if truncation is None or is_traced(error) else float(error + result.error)
    return replace(result, truncation=truncation, truncation_error=error, truncation_bound=bound)


def _advance(chain: Chain, start: Numbers, horizon: Any, options: Options) -> Evolution:
    if not is_traced(chain, start, horizon) and chain.size > squaring.MOST_STATES:
        count = horizon * (1 if chain.discrete else chain.exit_rates().max())
        states = np.flatnonzero(start)
        slow = count * step_seconds(chain) > _WHOLE_SECONDS and chain.size > _WHOLE_STATES
        if slow and 3 * len(states) < chain.size:
            begin = Start([states], np.asarray(start)[states])
            points, found = slide_window(MatrixExplorer(chain), begin, horizon, options)
            law = np.bincount(points.columns[0], found.law[:-1], chain.size + 1)
            return found._replace(law=law, error=found.error + 2 * found.law[-1])
    return propagate(chain, np.zeros(chain.size), start, horizon, options)


def _crossing(problem: Any, chain: Chain) -> Numbers | None:
    """For each state, the rate of the moves that a truncation has blocked, if there is one."""
    space = chain.space
    if not space.cut_axes:
        return None
    if (known := getattr(problem, "crossing", None)) is not None:
        return known
    # The rules are gone, so the last values are taken to have lost a move at the fastest rate.
    columns = coordinates(space, np.arange(space.size))
    on_edge = np.any([columns[axis] == space.box[axis] - 1 for axis in space.cut_axes], axis=0)
    return on_edge * chain.exit_rates().max()


def _accepted(found: Evolution, options: Options) -> Numbers:
    """The law, which sums to 1 again; or an error, which under a trace is NaN."""
    law = found.law[:-1] if is_traced(found.law) else np.asarray(found.law)[:-1]
    if is_traced(found.error):
        return jnp.where(found.error <= options.tol, law / law.sum(), jnp.nan)
    if not found.error <= options.tol:
        looser = 10.0 ** math.ceil(math.log10(found.error) + 0.5) if found.error < 1e-2 else 0
        remedy = f"a looser tol, such as {looser:g}" if looser else "a shorter time"
        raise SolveError(f"Rounding leaves an error of up to {found.error:.1e}. Try {remedy}.")
    return law / law.sum()


def _result(law: StateLaw, chain: Chain, pi: Numbers, found: Evolution, options: Options) -> Result:
    return Result(
        law,
        method="+".join(found.methods) or "none",
        backend=found.backend,
        states=chain.size,
        residual=chain.residual(pi),
        error=found.error,
        iterations=found.products,
        converged=found.error <= options.tol,
        device=found.device,
        notes=chain.notes,
    )
