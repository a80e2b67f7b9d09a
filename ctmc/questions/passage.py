"""The law of the time until a chain first reaches a set of states."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.dynamics.absorption import Absorption
from ctmc.dynamics.following import Follower
from ctmc.errors import InputError
from ctmc.lattices.derived import Region, of_columns, region
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import MOST_STATES, Start
from ctmc.lattices.transitions import is_state, transitions, values_at
from ctmc.questions.arguments import (
    as_chain_or_lattice,
    finite_chain,
    start_on_chain,
    start_on_lattice,
)
from ctmc.questions.hitting import masks, warn_if_cut
from ctmc.questions.motion import Motion, OnChain, OnLattice
from ctmc.questions.passage_law import CDF, SF, PassageLaw
from ctmc.runtime import checks
from ctmc.runtime.tracing import is_traced
from ctmc.solve import Problem
from ctmc.solvers.options import Options
from ctmc.truncation.absorbing import AbsorbingGrowth, Settled


def passage_time(
    problem: Problem, target: Any, *, initial: Any = "init", avoid: Any = None, tol: float = 1e-10
) -> PassageLaw:
    """The law of T = inf{t ≥ 0: X(t) is in `target`}, or in discrete time of the number of steps.

    T is infinite if the target is never reached, or if the chain is in `avoid` first. A state in
    both counts as reached. With M = −Q on the other states, the start x, and the rates q into the
    target, T has the density x exp(−Mt) q, and E[Tᵏ; T < ∞] = k! x M⁻ᵏ⁻¹ q.

    Arguments:
        problem: A finite chain, a lattice with or without bounds, the observer model or the
            threshold queue.
        target: A label, a condition such as `"Q >= 10"`, a state, a list of states, a function of
            the variables, or on a finite chain a mask.
        initial: The start, as for `transient`. By default it is the label `init`.
        avoid: States that end the attempt, given like the target.
        tol: The relative error allowed in each value.

    Returns:
        A `PassageLaw`, with `probability`, `mean`, `var`, `moment`, `reward`, `cdf`, `sf`, `pdf`
        and `quantile`. Those raise `SolveError` if they cannot reach `tol`.

    Raises:
        InputError: The target holds no state, there is no start, or the rates vary in time.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(0.99, Q=+1), ctmc.Step(1.0, Q=-1)])
    >>> busy_period = ctmc.passage_time(queue, 0, initial=1)
    >>> print(round(busy_period.mean(), 6), round(busy_period.cdf(1), 6))
    100.0 0.477529
    """
    subject, options = as_chain_or_lattice(problem), Options(checks.tolerance(tol))
    if is_traced(subject, initial):
        raise InputError("passage_time does not work under jit, vmap or grad. hitting_times does.")
    if isinstance(subject, Lattice):
        subject.require_constant("A passage time")
        if math.prod(size or math.inf for _, size in subject.variables) > MOST_STATES:
            regions = region(subject, target), region(subject, avoid)
            return _OnLattice(subject, *regions, start_on_lattice(subject, initial), options)
    chain = finite_chain(subject)
    (goal, avoided), start = masks(chain, target, avoid), start_on_chain(chain, initial)
    warn_if_cut(chain, goal | avoided, start, options)
    return FinitePassage(Absorption(chain, goal, avoided, start, options))


class _FirstPassage(PassageLaw):
    """Moments come from linear solves, and curves from the transient law of the stopped chain."""

    tol: float

    @cached_property
    def probability(self) -> float:  # type: ignore[override]
        # A slight chance of meeting the edge of a truncation is its error, and no part of the law.
        return float(self._settled(lambda found: found.probability if found.may_miss else 1.0))

    def reward(self, name: str, *, conditional: bool = False) -> float:
        values = self._reward(name)
        return float(self._expected(lambda found: found.earned(values(found)), conditional))

    def _moments(self, orders: list[int], conditional: bool) -> Any:
        return self._expected(lambda found: found.moments(orders), conditional) + np.zeros(
            len(orders)
        )

    def _expected(self, partial: Callable[[Absorption], Any], conditional: bool) -> Any:
        if conditional and not self.probability:
            raise InputError("The target is never reached, so nothing is conditional on that.")

        def read(found: Absorption) -> Any:
            if not found.probability or (found.may_miss and not conditional):
                return math.inf
            return np.divide(partial(found), found.probability)

        return self._settled(read)

    def _curve(self, times: Any, which: int) -> Any:
        values = self._follower.read(times, [which])[:, 0]
        self.error = max(self.error, self._follower.error)
        self.states = max(self.states, len(self._follower.evolution.law) - 1)
        return values

    def _quantiles(self, levels: Any) -> Any:
        horizon = float(self.mean(conditional=True))
        floor = 1e-3 * self.tol * min(levels.min(), (self.probability - levels).min())
        while True:
            horizon = float(math.ceil(2 * horizon)) if self.discrete else 2 * horizon
            self._follower.reach(np.array([horizon]), floor)
            if self._excess(levels.max(), horizon) >= 0:
                break
        self.error = max(self.error, float(self._follower.evolution.error))
        return [self._bisect(level, horizon) for level in levels]

    def _excess(self, level: float, time: float) -> float:
        """P(T ≤ time) − level, from the tail that keeps more digits."""
        means = self._follower.unchecked(np.array([time])).means[0]
        return float(means[CDF] - level if level <= 0.5 else (1 - level) - means[SF])

    def _bisect(self, level: float, high: float) -> float:
        from scipy.optimize import brentq

        while (
            high > (1 if self.discrete else 0)
            and self._excess(level, high // 8 if self.discrete else high / 8) >= 0
        ):
            high = high // 8 if self.discrete else high / 8
        if not self.discrete:
            return float(
                brentq(lambda t: self._excess(level, t), high / 8, high, xtol=1e-300, rtol=1e-14)
            )
        low = high // 8
        while low < (middle := (low + high) // 2) < high:
            low, high = (low, middle) if self._excess(level, middle) >= 0 else (middle, high)
        return high

    @cached_property
    def _follower(self) -> Follower:
        return Follower(self._motion().evolve, self.tol)

    def _settled(self, read: Callable[[Absorption], Any]) -> Any:
        values, error, states = self._settle(read)
        self.error, self.states = max(self.error, error), max(self.states, states)
        return values

    @abstractmethod
    def _settle(self, read: Callable[[Absorption], Any]) -> Settled: ...

    @abstractmethod
    def _motion(self) -> Motion:
        """The stopped chain, whose rewards are the three curves."""

    @abstractmethod
    def _reward(self, name: str) -> Callable[[Absorption], Any]: ...


class FinitePassage(_FirstPassage):
    """On a finite chain."""

    def __init__(self, absorption: Absorption) -> None:
        self._absorption, self.tol = absorption, absorption.options.tol
        self.discrete = absorption.chain.discrete

    def _settle(self, read: Callable[[Absorption], Any]) -> Settled:
        return Settled(read(self._absorption), self._absorption.error, self._absorption.chain.size)

    def _motion(self) -> Motion:
        chain, start = self._absorption.lumped()
        reached = np.arange(chain.size) == chain.size - 2
        curves = np.array([reached, ~reached, np.append(self._absorption.into, [0, 0])], float)
        return OnChain(chain, start, curves, Options(self.tol))

    def _reward(self, name: str) -> Callable[[Absorption], Any]:
        space = self._absorption.chain.space
        checks.one_of("reward", name, space.rewards)
        return lambda _: space.flatten(space.rewards[name])


class _OnLattice(_FirstPassage):
    def __init__(
        self, lattice: Lattice, goal: Region, avoid: Region, start: Start, options: Options
    ) -> None:
        self._growth, self._goal = AbsorbingGrowth(lattice, goal, avoid, start, options), goal
        self.tol, self.discrete = options.tol, lattice.discrete
        goal(start.columns), avoid(start.columns)  # so that a wrong function is refused now

    def _settle(self, read: Callable[[Absorption], Any]) -> Settled:
        return self._growth.settle(read)

    def _motion(self) -> Motion:
        if closed := self._growth.closed():
            return FinitePassage(closed)._motion()
        lattice, goal = self._growth.lattice, self._goal

        def entering(columns: Columns) -> Any:
            total = np.zeros(len(columns[0]))
            for rate, ends in transitions(lattice, columns):
                if (happens := is_state(lattice, ends) & (rate > 0)).any():
                    total[happens] += (rate + 0 * total)[happens] * goal(
                        [end[happens] for end in ends]
                    )
            return total

        curves = goal, lambda columns: ~goal(columns), entering
        return OnLattice(
            lattice, self._growth.start, list(map(of_columns, curves)), Options(self.tol)
        )

    def _reward(self, name: str) -> Callable[[Absorption], Any]:
        lattice = self._growth.lattice
        checks.one_of("reward", name, rewards := dict(lattice.rewards))

        def values(found: Absorption) -> Any:
            columns = list(found.chain.space.variables.values())
            return values_at(lattice, rewards[name], columns) + np.zeros(found.chain.size)

        return values
