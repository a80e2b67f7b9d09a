"""The law of a chain at a time or after a number of steps, and curves through several times."""

import time as clock
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics.evolution import Evolution, require_accurate
from ctmc.dynamics.following import Follower
from ctmc.dynamics.propagation import propagate
from ctmc.errors import InputError
from ctmc.lattices.derived import at_time
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.restriction import restrict_rules
from ctmc.lattices.transitions import Traced
from ctmc.questions.arguments import (
    as_chain_or_lattice,
    finite_chain,
    start_on_chain,
    start_on_lattice,
)
from ctmc.questions.curve import Curve, CurveMeasures
from ctmc.questions.motion import OnChain, OnLattice, is_large
from ctmc.results.law import Law
from ctmc.results.result import Result
from ctmc.results.state_law import lay_out
from ctmc.results.subset_law import law_on
from ctmc.runtime import checks
from ctmc.runtime.devices import Device, asked_devices, working_on
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solve import Problem
from ctmc.solvers.linear import for_derivatives
from ctmc.solvers.options import Options, Progress, reporter
from ctmc.solvers.selection import BACKENDS
from ctmc.studies.solving import usual_measures

_NOT_TRACED = (
    "Under jit, vmap or grad, pass a finite chain with constant rates, such as the lattice's "
    "chain(truncation), and one time."
)


@reporting_exhaustion()
def transient(
    chain: Problem,
    initial: Any = "init",
    *,
    time: Any = None,
    steps: Any = None,
    tol: float = 1e-10,
    backend: str = "auto",
    progress: Callable[[Progress], None] | bool | None = None,
    device: str | Device | None = None,
    devices: int | str | Sequence[Device] | None = None,
    measures: Sequence[str] | str = (),
) -> Any:
    """The law x exp(Qt) at a time t, or in discrete time the law x Pⁿ after n steps.

    On a large chain or an unbounded lattice, only the states that hold mass are worked on. The
    rates of a lattice may vary in time. Up to 4,096 states, the rates, one time and the start may
    be traced.

    Arguments:
        chain: A finite chain, a lattice with or without bounds, the observer model or the
            threshold queue. A model has the measures of a lattice, such as `mean[Q]`.
        initial: The start x: a state, a label, a law, a result, or a function of the variables
            that gives probabilities.
        time: The time t or a list of times, for a chain in continuous time.
        steps: The number n or a list of them, for a chain in discrete time.
        tol: The error allowed: in L1 for the law, and relatively for each measure.
        backend: `"jax"` keeps all work in JAX. `"numba"` keeps it on the host.
        progress, device, devices: As for `stationary`.
        measures: As for `stationary`, and `accumulated[NAME]`: the mean reward earned, time
            spent in a label, or number of moves of a rule, up to the time. A curve has by default
            the means, labels and rewards.

    Returns:
        For a list, a `Curve`, which one pass through the times gives. Otherwise a result with the
        same `pi` and measures as a stationary one. Its `residual` tells how far the law still is
        from balance. For a lattice without bounds, or a truncation of one, `truncation_error` is a
        bound on the L1 error that the edge has caused.

    Raises:
        InputError: The start, a time or a measure does not fit the chain.
        SolveError: The error would exceed `tol`, or the chain explodes.

    >>> machine = ctmc.Chain.from_generator([[-1, 1], [3, -3]], names=["up", "down"])
    >>> print(round(ctmc.transient(machine, "up", time=0.5).pmf("down"), 9))
    0.216166179
    >>> arrivals = ctmc.Lattice({"N": None}, [ctmc.Step(lambda t: 2 + t, N=+1)], time="t")
    >>> print(ctmc.transient(arrivals, 0, time=[1, 3])["mean[N]"].round(6))
    [ 2.5 10.5]
    """
    began, problem = clock.perf_counter(), as_chain_or_lattice(chain)
    checks.one_of("backend", backend, BACKENDS)
    device, devices = asked_devices(device, devices)
    options = Options(
        checks.tolerance(tol),
        backend=backend,
        progress=reporter(progress),
        device=device,
        devices=devices,
    )
    options = for_derivatives(options, problem, initial, time)
    times, is_curve = _times(problem.discrete, time, steps)
    names = (measures,) if isinstance(measures, str) else tuple(measures)
    if is_curve and not (names := names or usual_measures(problem)):
        raise InputError("Name the measures whose curves are wanted, such as pmf[0].")
    with working_on(device):
        found = _solve(problem, initial, times, is_curve, names, options)
    if is_traced(found):
        return found
    return replace(found, seconds=clock.perf_counter() - began)


def _times(discrete: bool, time: Any, steps: Any) -> tuple[Any, bool]:
    """One time, or an array of them; and which of the two was given."""
    if discrete and (steps is None or time is not None):
        raise InputError("This chain is in discrete time, so give steps, and no time.")
    if not discrete and (time is None or steps is not None):
        raise InputError(
            "This chain is in continuous time, so give a time, and no steps. For steps, take its "
            "jump_chain()."
        )

    def read(value: Any) -> Any:
        value = (
            checks.whole_number("steps", value) if discrete else checks.non_negative("time", value)
        )
        return value if discrete or is_traced(value) else float(value)

    given = steps if discrete else time
    if isinstance(given, str) or not (isinstance(given, list | tuple) or np.iterable(given)):
        return read(given), False
    if is_traced(given):
        raise InputError(_NOT_TRACED)
    if not (times := list(map(read, given))):
        raise InputError("The list of times is empty.")
    return np.array(times, float), True


def _solve(
    problem: Any, initial: Any, times: Any, is_curve: bool, names: tuple[str, ...], options: Options
) -> Result | Curve:
    if isinstance(problem, Lattice) and (is_large(problem) or problem.time):
        with suppress(Traced):
            if not options.differentiable:
                start = start_on_lattice(at_time(problem, 0.0), initial)
                asked = CurveMeasures(problem, names)
                return _answer(
                    OnLattice(problem, start, asked.rewards, options), times, is_curve, asked
                )
        if problem.unbounded or problem.time:
            raise InputError(_NOT_TRACED)
    chain = finite_chain(problem)
    asked = CurveMeasures(chain, names)
    motion = OnChain(chain, start_on_chain(chain, initial), asked.rewards, options)
    if not is_traced(chain, motion.start, times):
        return _answer(motion, times, is_curve, asked)
    if is_curve or any(asked.accumulated):
        raise InputError(_NOT_TRACED)
    return replace(_result(motion, motion.evolve(times), times), asked=names)


def _answer(
    motion: OnChain | OnLattice, times: Any, is_curve: bool, asked: CurveMeasures
) -> Result | Curve:
    if not (names := asked.names):
        return _result(motion, motion.evolve(times), times)
    follower = Follower(motion.evolve, motion.options.tol)
    each = np.atleast_1d(np.asarray(times, float))
    means = follower.read(each, list(range(len(asked.accumulated))), asked.accumulated)
    found = follower.evolution
    last = None if is_curve else _result(motion, found, times)

    @cache
    def laws() -> list[Law]:
        levels = [m.arguments[1] for m in asked.asked if m.name == "quantile"]
        floor = motion.options.tol * min(*levels, 1 - max(levels))
        return [_result(motion, motion.evolve(t, floor), t).law for t in map(motion.horizon, each)]

    values = asked.values(means, laws)
    if last is not None:
        return replace(last, asked=names, known=tuple(zip(names, values[0].tolist(), strict=True)))
    over = {"steps": list(map(int, times))} if motion.discrete else {"time": times.tolist()}
    notes = _truncation(motion, motion.horizon(times))[1] if isinstance(motion, OnChain) else ()
    return Curve(
        over,
        names,
        values,
        follower.error,
        "+".join(found.methods),
        found.backend,
        found.device,
        notes=notes,
    )


def _result(motion: OnChain | OnLattice, found: Evolution, horizon: Any) -> Result:
    notes, lost, truncation = tuple[str, ...](), 0.0, None
    if isinstance(motion, OnLattice):
        lattice, lost = at_time(motion.lattice, horizon), 2 * float(found.law[-1])
        chain = restrict_rules(lattice, motion.points).chain
        assert isinstance(chain.space, LatticeSubset)
        if not lattice.unbounded:
            found, lost = found._replace(error=found.error + lost), 0.0
        pi, space = _accepted(found, motion.options), lattice.annotated(chain.space)
        law = law_on(jax.device_put(pi), space)
        truncation = space.truncation if lattice.unbounded else None
    else:
        chain, pi = motion.chain, _accepted(found, motion.options)
        law = law_on(jax.device_put(lay_out(pi, chain.space)), chain.space)
        if chain.space.cut_axes:
            truncation = max(chain.space.box[axis] for axis in chain.space.cut_axes)
            lost, notes = _truncation(motion, horizon)
    if not is_traced(horizon):
        moment = f"after {horizon:,} steps" if motion.discrete else f"at time {horizon:g}"
        notes = (f"The law {moment}.", *chain.notes, *notes)
    residual = chain.residual(pi)
    return Result(
        law,
        method="+".join(found.methods) or "none",
        backend=found.backend,
        states=chain.size,
        residual=residual if is_traced(residual) else float(residual),
        error=found.error,
        iterations=found.products,
        converged=found.error <= motion.options.tol,
        device=found.device,
        notes=notes,
        truncation=truncation,
        truncation_error=lost,
        # The mass that has met the edge bounds the error (finite state projection).
        truncation_bound=None
        if truncation is None or is_traced(lost)
        else float(lost + found.error),
    )


def _truncation(motion: OnChain, horizon: Any) -> tuple[Any, tuple[str, ...]]:
    """The L1 error that a fixed truncation has caused by this time, and a note if that matters."""
    chain, options = motion.chain, motion.options
    if not chain.space.cut_axes or chain.crossing is None:
        return 0.0, ()
    # The truncated and the full chain can be coupled until a move would cross the edge.
    met = propagate(chain, chain.crossing, motion.start, horizon, options).law[-1]
    note = (
        "The chain meets its truncation with probability {:.2g}. Raise it, or pass the lattice "
        "itself."
    )
    return 2 * met, (note.format(met),) if not is_traced(met) and 2 * met > options.tol else ()


def _accepted(found: Evolution, options: Options) -> Numbers:
    """The law, which sums to 1 again; or an error, which under a trace is NaN."""
    law = found.law[:-1] if is_traced(found.law) else np.asarray(found.law)[:-1]
    if is_traced(found.error):
        return jnp.where(found.error <= options.tol, law / law.sum(), jnp.nan)
    require_accurate(found.error, options.tol)
    return law / law.sum()
