"""From every state, whether a chain reaches a set of states, and how long that takes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import with_sink
from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics.absorption import Absorption
from ctmc.dynamics.hitting import Mask, flat_hitting_probabilities, flat_hitting_times
from ctmc.errors import InputError
from ctmc.lattices.derived import region
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.start import Start, coordinates, first_side
from ctmc.questions.arguments import as_chain_or_lattice, finite_chain, in_box
from ctmc.runtime import checks
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solve import Problem
from ctmc.solvers.options import Options
from ctmc.truncation.absorbing import AbsorbingGrowth


class TruncationWarning(RuntimeWarning):
    """A truncation that the user fixed changes the answer."""


class Estimates(np.ndarray[Any, Any]):
    """Values on a box of states, with their relative `error` and the `states` solved."""

    error: float | None = None
    states: int | None = None


@reporting_exhaustion()
def hitting_probabilities(
    chain: Problem,
    target: Any,
    *,
    tol: float = 1e-10,
    method: str = "auto",
    backend: str = "auto",
    avoid: Any = None,
    within: Truncation | None = None,
) -> Numbers:
    """From each state, the probability of ever being in `target`, before being in `avoid`.

    It is the least h ≥ 0 with h = 1 on the target, 0 on the rest of `avoid`, and Qh = 0 elsewhere.
    On a finite chain, the values 0 and 1 follow from the graph and are exact.

    Arguments:
        chain: A finite chain, or a lattice with or without bounds.
        target: A label, a condition such as `"Q >= 10"`, a state, a list of states, a function of
            the variables, or on a finite chain a mask.
        tol: The absolute error allowed in each value. After elimination it is small relatively.
        method: A solver's name, as for `stationary`.
        backend: `"jax"` or `"numba"`, as for `stationary`.
        avoid: States that end the attempt, given like the target.
        within: On a lattice without bounds, the box of states to give values for: a number that
            each unbounded variable stays below, or one for each by name. It is 64 for one such
            variable, 32 for two, and at most 8 for more. The chain itself may go beyond it.

    Returns:
        An array in the shape of the states. `Chain.by_state` labels it. On a lattice without
        bounds, its attribute `error` estimates the largest relative error.

    Raises:
        InputError: The target holds no state.
        SolveError: No method or truncation reaches `tol`.

    >>> ruin = ctmc.Chain.from_transition_matrix([[1, 0, 0], [0.75, 0, 0.25], [0, 0, 1]])
    >>> print(ctmc.hitting_probabilities(ruin, 2))
    [0.   0.25 1.  ]
    """
    options = Options(checks.tolerance(tol), method, backend)
    return _solve(flat_hitting_probabilities, chain, target, avoid, within, options)


@reporting_exhaustion()
def hitting_times(
    chain: Problem,
    target: Any,
    *,
    tol: float = 1e-10,
    method: str = "auto",
    backend: str = "auto",
    avoid: Any = None,
    within: Truncation | None = None,
) -> Numbers:
    """From each state, the mean time to reach `target`; in discrete time, the mean number of steps.

    It is the least m ≥ 0 with m = 0 on the target and Qm = −1 elsewhere, so it is infinite where
    the target may be missed, as it is by meeting `avoid` first.

    Arguments:
        chain: A finite chain, or a lattice with or without bounds.
        target, avoid, within: As for `hitting_probabilities`.
        tol: The relative error allowed in each value.
        method: A solver's name, as for `stationary`.
        backend: `"jax"` or `"numba"`, as for `stationary`.

    Returns:
        An array, as from `hitting_probabilities`.

    Raises:
        InputError: The target holds no state.
        SolveError: No method or truncation reaches `tol`, or a time is beyond float64.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(0.99, Q=+1), ctmc.Step(1.0, Q=-1)])
    >>> print(ctmc.hitting_times(queue, 0)[:3].round(6))
    [  0. 100. 200.]
    """
    options = Options(checks.tolerance(tol), method, backend)
    return _solve(flat_hitting_times, chain, target, avoid, within, options)


def masks(chain: Chain, target: Any, avoid: Any) -> tuple[Mask, Mask]:
    """The states of the target, and the other states to avoid."""
    if not (goal := chain.space.select(target)).any():
        raise InputError("The target holds no state.")
    return goal, np.zeros(chain.size, bool) if avoid is None else chain.space.select(avoid) & ~goal


def warn_if_cut(chain: Chain, stops: Mask, start: Any, options: Options) -> None:
    """Warn if, from `start` or by default the lower half of its box, the chain meets the cut."""
    space = chain.space
    if not space.cut_axes or chain.crossing is None or is_traced(chain):
        return
    edge = np.arange(chain.size + 1) == chain.size
    met = flat_hitting_probabilities(
        with_sink(chain, chain.crossing), edge, Options(), np.append(stops, False)
    )
    if start is None:
        columns = coordinates(space, np.arange(space.size))
        low = np.all([2 * columns[axis] < space.box[axis] for axis in space.cut_axes], axis=0)
        chance, subject = np.asarray(met)[:-1][low].max(initial=0), "the lower half of its states"
    else:
        chance, subject = start @ met[:-1], "its start"
    if chance > options.tol:
        warnings.warn(
            f"From {subject}, the chain meets its truncation before the target with a probability "
            f"of up to {chance:.2g}, which changes the answer. Pass the lattice itself.",
            TruncationWarning,
            stacklevel=5,
        )


def _solve(
    solve: Callable[..., Numbers],
    given: Problem,
    target: Any,
    avoid: Any,
    within: Truncation | None,
    options: Options,
) -> Numbers:
    problem = as_chain_or_lattice(given)
    if isinstance(problem, Lattice) and problem.unbounded:
        return _on_lattice(solve, problem, target, avoid, within, options)
    if within is not None:
        raise InputError(
            "This chain is finite, so it has values for all states. Leave out `within`."
        )
    chain = finite_chain(problem)
    goal, avoided = masks(chain, target, avoid)
    warn_if_cut(chain, goal | avoided, None, options)
    return in_box(chain.space, solve(chain, goal, options, avoided))


def _on_lattice(
    solve: Callable[..., Numbers],
    lattice: Lattice,
    target: Any,
    avoid: Any,
    within: Truncation | None,
    options: Options,
) -> Estimates:
    lattice.require_constant("A hitting problem")
    space = lattice.space(first_side(len(lattice.unbounded)) if within is None else within)
    columns = coordinates(space, np.arange(space.size))
    start = Start(columns, np.full(space.size, 1 / space.size))

    def read(found: Absorption) -> Any:
        assert isinstance(found.chain.space, LatticeSubset)
        chain, states = (
            with_sink(found.chain, found.leaving),
            found.chain.space.points.find(columns),
        )
        goal, avoided = np.append(found.goal, False), np.append(found.avoid, False)
        if solve is flat_hitting_probabilities or (found.leaving.any() and found.drifts_away()):
            return np.asarray(solve(chain, goal, found.options, avoided))[states]
        edge = np.arange(chain.size) == chain.size - 1
        escapes = np.asarray(flat_hitting_probabilities(chain, edge, found.options, goal | avoided))
        times = np.asarray(solve(chain, goal | edge, found.options, avoided))
        return np.where(escapes > options.tol * space.size, np.inf, times)[states]

    growth = AbsorbingGrowth(
        lattice, region(lattice, target), region(lattice, avoid), start, options
    )
    values, error, states = growth.settle(read)
    estimates = np.array(in_box(space, values)).view(Estimates)
    estimates.error, estimates.states = error, states
    return estimates
