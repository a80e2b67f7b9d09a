"""Poisson's equation: the relative values of a reward, and the variance of its time average.

The chain starts afresh at each visit to a likely reference state. The reward in excess of the mean
until then solves the equation (Asmussen, Applied Probability and Queues, section II.4).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.chains.functions import call_by_name
from ctmc.chains.sparse import Chain
from ctmc.chains.subset import LatticeSubset
from ctmc.dynamics.absorption import Absorption
from ctmc.errors import InputError
from ctmc.lattices.derived import region
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.rules import with_fields
from ctmc.lattices.start import Start, coordinates, first_side
from ctmc.lattices.state_set import StateSet
from ctmc.questions.arguments import as_chain_or_lattice, finite_chain, in_box, named_mean
from ctmc.results.result import Result
from ctmc.results.state_law import reward_on
from ctmc.runtime import checks
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import is_traced
from ctmc.solve import Problem, stationary
from ctmc.solvers.options import Options
from ctmc.truncation.absorbing import AbsorbingGrowth
from ctmc.truncation.sets.measures import reward_function

_LEFT_OUT = 1e-6  # by default, the mass of each variable that lies beyond the relative values
_LARGEST = 1e200  # a reward may overflow far beyond the mass of the law

Read = Callable[[Absorption, Any], Any]
"""A function of the stopped chain and of the reward in each of its states."""


class _OnChain:
    """The way to the reference state on a finite chain, whose reward is an array."""

    def __init__(self, chain: Chain, reward: Any, result: Result, options: Options) -> None:
        self.chain, self.reward, self.options, self.space = chain, reward, options, chain.space
        pi = result.kept()[1]
        self.goal, self.share = np.arange(chain.size) == pi.argmax(), pi.max()
        self.first_moves = self.goal @ chain.pattern.matrix(chain.rates)

    def settle(self, read: Read, *, everywhere: bool) -> float:
        start = np.ones(self.chain.size) if everywhere else self.first_moves
        nowhere = np.zeros_like(self.goal)
        found = Absorption(self.chain, self.goal, nowhere, start / start.sum(), self.options)
        read(found, self.reward)
        return found.error

    def reported(self, found: Absorption) -> Any:
        return slice(None)


class _OnLattice:
    """The same on a lattice without bounds, on sets that grow until two agree."""

    def __init__(
        self, lattice: Lattice, result: Result, within: Truncation | None, options: Options
    ) -> None:
        self.lattice, self.options = lattice, options
        columns, pi = result.kept()
        self.reference, self.share = (
            [column[[pi.argmax()]] for column in columns.values()],
            pi.max(),
        )
        rates, targets = zip(*StateSet(lattice, self.reference).transitions, strict=True)
        self.first_moves, self.targets = np.ravel(rates), np.hstack(targets)
        side = first_side(len(lattice.unbounded))
        bulk = {
            name: max(side, int(np.cumsum(result.marginal(name)).searchsorted(1 - _LEFT_OUT)) + 1)
            for name in lattice.unbounded
        }
        self.shape = lattice.shape(bulk if within is None else within)

    @cached_property
    def space(self) -> Any:
        return self.lattice.space(dict(zip(dict(self.lattice.variables), self.shape, strict=True)))

    def settle(self, read: Read, *, everywhere: bool) -> float:
        moves, goal = self.first_moves > 0, tuple(int(x[0]) for x in self.reference)
        columns = self._columns if everywhere else list(self.targets[:, moves])
        weights = np.ones(len(columns[0])) if everywhere else self.first_moves[moves]
        sets = region(self.lattice, goal), region(self.lattice, None)

        def with_reward(found: Absorption) -> Any:
            states = StateSet(self.lattice, list(found.chain.space.variables.values()))
            return read(found, states.values(self.lattice.rewards[0][1]).clip(-_LARGEST, _LARGEST))

        start = Start(columns, weights / weights.sum())
        return AbsorbingGrowth(self.lattice, *sets, start, self.options).settle(with_reward).error

    def reported(self, found: Absorption) -> Any:
        assert isinstance(found.chain.space, LatticeSubset)
        return found.chain.space.points.find(self._columns)

    @property
    def _columns(self) -> Any:
        return coordinates(self.space, np.arange(self.space.size))


class PoissonSolution:
    """The solution h of −Qh = r − πr that has πh = 0. In discrete time, Q is P − I.

    Attributes:
        mean: The long-run average πr of the reward.
        asymptotic_variance: The σ² for which the average over a run of length T has a variance of
            about σ² / T. It is 2π((r − πr) h), less the variance of r in discrete time.
        error: An estimate of the largest relative error of the values given so far.
    """

    def __init__(self, returns: _OnChain | _OnLattice, mean: float) -> None:
        self._returns, self._centre, self._offset, self._size = returns, mean, 0.0, 0.0
        self.mean, self.asymptotic_variance, self.error = mean, 0.0, 0.0
        share = 1.0
        if speed := returns.first_moves.sum():

            def read(found: Absorption, reward: Any) -> float:
                nonlocal share
                pi = found.occupation + found.goal / speed
                share = float(pi @ found.goal / pi.sum())
                return self._variance(found, reward, pi / pi.sum())

            self.error = returns.settle(read, everywhere=False)
        if abs(share - returns.share) > 1e-3 * share:
            raise InputError(
                "From this start the chain may end in several closed classes, so its average over "
                "a run has no one limit. Give an `initial` that leads to only one."
            )

    @cached_property
    def relative_values(self) -> Any:
        """h(x): how much more a start in x earns in all than a stationary start does.

        It is an array in the shape of the states, or on a lattice without bounds of a box of them.
        """
        h = np.zeros(0)

        def read(found: Absorption, reward: Any) -> Any:
            nonlocal h
            if found.never or found.astray.any():
                raise InputError(
                    "Some states never lead to the closed class of this law, so they have no "
                    "relative value. Leave them out with `valid`."
                )
            h = found.until_stopped(reward - self._centre)[self._returns.reported(found)]
            return np.abs(h) + self._size  # an entry near 0 is judged against the usual size

        self.error = max(self.error, self._returns.settle(read, everywhere=True))
        return in_box(self._returns.space, h - self._offset)

    def _variance(self, found: Absorption, reward: Any, pi: Any) -> float:
        # Only with the mean of this very truncation does its equation have a solution.
        base = reward[found.goal][0]
        excess = (reward - base) - (shift := pi @ (reward - base))
        h = found.until_stopped(excess)
        self._centre, self._offset, self._size = base + shift, pi @ h, pi @ np.abs(h)
        variance = (pi * excess) @ (2 * (h - self._offset) - found.chain.discrete * excess)
        self.asymptotic_variance = max(float(variance), 0.0)
        return self.asymptotic_variance

    def __repr__(self) -> str:
        variance = f"asymptotic_variance={self.asymptotic_variance:.10g}"
        return f"PoissonSolution(mean={self.mean:.10g}, {variance})"


@reporting_exhaustion()
def poisson_equation(
    problem: Problem,
    reward: Any,
    *,
    initial: Any = None,
    within: Truncation | None = None,
    tol: float = 1e-10,
) -> PoissonSolution:
    """Solve −Qh = r − πr for the relative values h of a reward r, with πh = 0.

    A simulation needs a time of about σ² (1.96 / ε)² to find πr within ±ε with 95% confidence,
    where σ² is the `asymptotic_variance`.

    Arguments:
        problem: A finite chain, a lattice with or without bounds, the observer model or the
            threshold queue.
        reward: The name of a reward, a label or a variable, or a function of the state.
        initial: As for `stationary`. It must lead to one closed class.
        within: On a lattice without bounds, the box of the relative values, as for `hitting_times`.
            By default it also holds all but 10⁻⁶ of each variable's mass.
        tol: The relative error allowed.

    Returns:
        A `PoissonSolution`, with `mean`, `relative_values` and `asymptotic_variance`.

    Raises:
        InputError: The reward is unknown or not finite, or there are several closed classes.
        SolveError: The chain is unstable, or no truncation reaches `tol`.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(0.9, Q=+1), ctmc.Step(1.0, Q=-1)])
    >>> ctmc.poisson_equation(queue, lambda Q: Q)
    PoissonSolution(mean=9, asymptotic_variance=34200)
    """
    subject, options = as_chain_or_lattice(problem), Options(checks.tolerance(tol))
    if is_traced(subject, initial):
        raise InputError("poisson_equation does not work under jit, vmap or grad.")
    named = None if callable(reward) else named_mean(subject, reward, rules=False)
    if isinstance(subject, Lattice) and subject.unbounded:
        function = reward if named is None else reward_function(subject, named)
        lattice = with_fields(subject, rewards=(("r", function),))
        result = stationary(lattice, tol=tol, measures="reward[r]", initial=initial)
        return PoissonSolution(
            _OnLattice(lattice, result, within, options), float(result.reward("r"))
        )
    if within is not None:
        raise InputError("This chain is finite, so all its states get values. Leave out `within`.")
    chain = finite_chain(subject)
    space = chain.space
    if named is None:
        values = 1.0 * space.flatten(
            call_by_name(reward, space.variables or {"state": np.arange(space.size)})
        )
    else:
        values = reward_on(space, named)
    if not np.isfinite(values).all():
        raise InputError(
            f"The reward is not finite in state {space.name(np.isfinite(values).argmin())}."
        )
    result = stationary(chain, tol=tol, initial=initial)
    return PoissonSolution(
        _OnChain(chain, values, result, options), float(result.kept()[1] @ values)
    )
