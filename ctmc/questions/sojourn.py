"""The law of the time that a customer spends in a queue, in the long run."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.dynamics.absorption import Absorption
from ctmc.errors import InputError, SolveError
from ctmc.lattices.derived import with_jumps_capped
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import with_fields
from ctmc.questions.arguments import as_chain_or_lattice, finite_chain
from ctmc.questions.passage import FinitePassage
from ctmc.questions.passage_law import PassageLaw
from ctmc.questions.tagged import tagged_chain
from ctmc.runtime import checks
from ctmc.runtime.tracing import is_traced
from ctmc.solve import Problem, stationary
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain
from ctmc.truncation.driver import ROUNDING

# Each box is this much longer than the last, or the second factor while the two are far apart.
_GROWTH, _QUICK_GROWTH = 1.2, 1.6
_MOST_BOXES = 12


def sojourn_time(problem: Problem, queue: str, *, tol: float = 1e-10) -> PassageLaw:
    """The law of the time from a customer's arrival to its departure, in the long run.

    Every rise of the variable `queue` is an arrival, and every fall a departure of those who came
    first. An arrival from x to y has the weight π(x) Q(x, y), for each customer of its batch, so
    lost customers do not count. Little's law gives E[T] = E[queue] / (the rate of arrivals).

    If customers overtake each other, as with several servers or abandonment, only the mean is
    right. Write the tagged customer's own chain for `passage_time` then.

    Arguments:
        problem: A lattice, a chain with variables, the observer model or the threshold queue.
        queue: The variable that counts the customers. For the two models it is `"Q"`.
        tol: The relative error allowed in each value.

    Returns:
        A `PassageLaw`, as from `passage_time`.

    Raises:
        InputError: The variable is no count, no customer arrives, or time is discrete.
        SolveError: The queue is unstable.

    >>> model = ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0)
    >>> print(round(ctmc.sojourn_time(model, "Q").sf(1), 6))
    0.586756
    """
    subject, tol = as_chain_or_lattice(problem), checks.tolerance(tol)
    if is_traced(subject):
        raise InputError("sojourn_time does not work under jit, vmap or grad.")
    if subject.discrete:
        raise InputError(
            "A sojourn time needs continuous time, in which no arrival hides a departure. Write "
            "the tagged customer's chain for passage_time."
        )
    if not (isinstance(subject, Lattice) and subject.unbounded):
        chain = finite_chain(subject)
        checks.one_of("variable", queue, chain.space.variables)
        if (column := chain.space.variables[queue]).dtype.kind not in "biu" or column.min() < 0:
            raise InputError(f"{queue} takes values other than 0, 1, 2, ..., so it is no count.")
        return _on_chain(chain, queue, tol)
    checks.one_of("variable", queue, dict(subject.variables))
    return _OnBoxes(subject, queue, tol)


def _on_chain(chain: AbstractChain, queue: str, tol: float) -> FinitePassage:
    options = Options(tol, entrywise=True)
    tagged, start = tagged_chain(chain, solve_chain(chain, options).kept()[1], queue)
    left = np.arange(tagged.size) == tagged.size - 1
    return FinitePassage(Absorption(tagged, left, ~np.ones_like(left), start, options))


class _OnBoxes(PassageLaw):
    """Each value is found on boxes that grow until two agree. The first holds the queue's law."""

    def __init__(self, lattice: Lattice, queue: str, tol: float, rewarded: bool = False) -> None:
        # A reward may count those behind the tagged customer, which takes many more states.
        self._lattice = lattice if rewarded else with_fields(lattice, rewards=())
        self._rewarded = cache(partial(_OnBoxes, lattice, queue, tol, True))
        self._queue, self._tol = queue, max(tol, ROUNDING)
        self._extents = stationary(lattice, tol=tol, measures=f"mean[{queue}]").extents
        self._scale, self._laws = 1.0, list[FinitePassage]()
        self._add_box(1.0)

    @property
    def probability(self) -> float:
        return float(self._agreed(lambda law: law.probability))

    def reward(self, name: str, *, conditional: bool = False) -> float:
        return float(
            self._rewarded()._agreed(lambda law: law.reward(name, conditional=conditional))
        )

    def _moments(self, orders: list[int], conditional: bool) -> Any:
        return self._agreed(lambda law: law._moments(orders, conditional))

    def _curve(self, times: Any, which: int) -> Any:
        return self._agreed(lambda law: law._curve(times, which))

    def _quantiles(self, levels: Any) -> Any:
        return self._agreed(lambda law: law.quantile(levels))

    def _agreed(self, read: Callable[[FinitePassage], Any]) -> Any:
        before, gap = np.asarray(read(self._laws[0])), 0.0
        for number in range(_MOST_BOXES):
            if number or len(self._laws) == 1:
                self._add_box(_QUICK_GROWTH if gap > 1e-4 else _GROWTH)
            now = np.asarray(read(law := self._laws[-1]))
            with np.errstate(all="ignore"):
                gap = float(
                    np.where(
                        now == before, 0, np.abs(now - before) / np.maximum(np.abs(now), 1e-280)
                    ).max()
                )
            if gap <= self._tol:
                self.error = max(self.error, gap + law.error)
                self.states = max(self.states, law.states)
                return now
            before = now
        raise SolveError(f"The sojourn time still changes by {gap:.1e} as the truncation grows.")

    def _add_box(self, growth: float) -> None:
        self._scale *= growth
        box = {
            name: math.ceil(self._scale * self._extents[name]) for name in self._lattice.unbounded
        }
        # A jump that is blocked could leave the chain no way back from the edge.
        lattice = with_jumps_capped(self._lattice, {n: box[n] - 1 for n in box if n != self._queue})
        self._laws = [*self._laws[-1:], _on_chain(lattice.chain(box), self._queue, self._tol)]
