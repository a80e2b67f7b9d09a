"""A chain or a lattice with its start, which can be advanced while some rewards are read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ctmc.chains.points import Points
from ctmc.chains.sparse import Chain
from ctmc.dynamics import squaring
from ctmc.dynamics.evolution import Evolution
from ctmc.dynamics.explorer import MatrixExplorer, RuleExplorer
from ctmc.dynamics.propagation import propagate
from ctmc.dynamics.readings import Watch
from ctmc.dynamics.stepping import step_seconds
from ctmc.dynamics.varying import VaryingRates
from ctmc.dynamics.window import Limit, Window
from ctmc.errors import InputError, SolveError
from ctmc.lattices.derived import at_any_time
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import Start
from ctmc.lattices.transitions import values_at
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solve import stationary
from ctmc.solvers.options import Options

# Below these, the whole chain is solved, which keeps the digits of its smallest entries.
WHOLE_STATES, _WHOLE_SECONDS = 50_000, 0.5


class Motion(ABC):
    """`evolve` gives the law at the last of some times, and with a `floor` the readings too."""

    discrete: bool

    @abstractmethod
    def evolve(self, times: Any, floor: float | None = None) -> Evolution: ...

    def horizon(self, times: Any) -> Any:
        last = times.max() if isinstance(times, np.ndarray) else times
        return last if is_traced(last) else int(last) if self.discrete else float(last)


class OnChain(Motion):
    """A finite chain, with rewards by [reward, state]. The law ends with the mass that was lost."""

    def __init__(
        self, chain: Chain, start: Numbers, rewards: Any, options: Options, *, whole: bool = False
    ) -> None:
        self.chain, self.start, self.rewards, self.options = chain, start, rewards, options
        self.discrete, self.whole = chain.discrete, whole

    def evolve(self, times: Any, floor: float | None = None) -> Evolution:
        chain, start, horizon = self.chain, self.start, self.horizon(times)
        if (
            not (self.whole or is_traced(chain, start, horizon))
            and chain.size > squaring.MOST_STATES
        ):
            count = horizon * (1 if chain.discrete else chain.exit_rates().max())
            states = np.flatnonzero(start)
            slow = count * step_seconds(chain) > _WHOLE_SECONDS and chain.size > WHOLE_STATES
            if slow and 3 * len(states) < chain.size:
                window = Window(
                    MatrixExplorer(chain),
                    self.options,
                    floor,
                    lambda p: self.rewards[:, p.columns[0]],
                )
                points, found = window.slide(Start([states], np.asarray(start)[states]), horizon)
                law = np.bincount(points.columns[0], found.law[:-1], chain.size + 1)
                return found._replace(law=law, error=found.error + 2 * found.law[-1])
        watch = None if floor is None else Watch(self.rewards, floor)
        return propagate(chain, np.zeros(chain.size), start, horizon, self.options, watch)


class OnLattice(Motion):
    """A lattice, with rewards as functions of the state. The last law is on the `points`."""

    def __init__(
        self,
        lattice: Lattice,
        start: Start,
        rewards: Sequence[Callable[..., Any]],
        options: Options,
    ) -> None:
        self.lattice, self.start, self.rewards, self.options = lattice, start, rewards, options
        self.discrete = lattice.discrete
        self.points: Points

    def evolve(self, times: Any, floor: float | None = None) -> Evolution:
        lattice, options, horizon = self.lattice, self.options, self.horizon(times)
        if lattice.time is None:
            window = Window(
                RuleExplorer(lattice), options, floor, self._rewards_at, lambda: self._limit
            )
        else:
            rates = VaryingRates(
                lattice, self.rewards, np.atleast_1d(times), floor or options.tol / 100, options.tol
            )
            window = Window(
                RuleExplorer(at_any_time(lattice), checks=False),
                options,
                floor,
                advance=rates.advance,
            )
        self.points, found = window.slide(self.start, horizon)
        return found

    def _rewards_at(self, points: Points) -> Any:
        rows = [values_at(self.lattice, reward, points.columns) for reward in self.rewards]
        return np.array([np.broadcast_to(row, len(points)) for row in rows], float)

    @cached_property
    def _limit(self) -> Limit | None:
        """A stationary law, for the window to stop at."""
        first = tuple(
            int(column[self.start.probabilities.argmax()]) for column in self.start.columns
        )
        with suppress(InputError, SolveError):
            tol = max(self.options.tol / 400, 2e-13)
            result = stationary(self.lattice, tol=tol, initial=first, backend=self.options.backend)
            columns, pi = result.kept()
            points = Points(listed := list(columns.values()))
            law = np.bincount(points.find(listed), pi)
            return Limit(points, law, float(result.error + result.truncation_error), result.method)
        return None


def is_large(lattice: Lattice) -> bool:
    """Whether to work only on the states that hold mass."""
    return math.prod(size or math.inf for _, size in lattice.variables) > WHOLE_STATES
