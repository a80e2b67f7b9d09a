"""The best choice of a lattice's actions in each state."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ctmc.chains.subset import read_point
from ctmc.control.boxes import Optimal, PolicyGrowth
from ctmc.control.process import Goal
from ctmc.errors import InputError
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.rules import with_fields
from ctmc.lattices.state_set import untruncated
from ctmc.lattices.transitions import is_state
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.state_law import NONLINEAR, StateLaw
from ctmc.runtime import checks
from ctmc.runtime.memory import reporting_exhaustion
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.options import Options, Progress, reporter
from ctmc.truncation.driver import grow

_SHOWN = 12  # states that are printed


class Policy(Tabular):
    """An optimal policy: for each state, the actions that minimise Bellman's equation there.

    That holds also in the states that the policy never visits, where the actions are the best ones
    for a chain that starts there. Where several actions are equally good, it has one of them.

    Attributes:
        value: The long-run average under the policy.
        lower, upper: Bounds on the best average, from Bellman's equation. On a lattice without
            bounds they include an estimate for the truncation.
        lattice: The lattice under the policy, which any function of ctmc takes.
        result: The stationary law of that lattice.
        extents: The bound on each variable below which the actions were confirmed. Far beyond it,
            `lattice` takes those of a state that lies in the same direction.
        goal: The measure. `iterations` and `seconds` tell the work.
    """

    def __init__(
        self, goal: Goal, found: Optimal, solve: Callable[[Any], Optimal], seconds: float
    ) -> None:
        self._found, self._solve, self._widest = found, solve, found
        self.goal, self.result, self.lattice = (
            goal.measure.text,
            found.result,
            found.table.controlled(),
        )
        self.value = float(found.result.measure(self.goal))
        self.lower, self.upper = sorted(goal.sign * bound + 0.0 for bound in found.bounds)
        self.extents = dict(zip(dict(self.lattice.variables), found.extents, strict=True))
        self.iterations, self.seconds = found.iterations, seconds

    def action(self, state: Any) -> dict[str, Any]:
        """The best actions in a state, by name. Beyond `extents`, a larger box is solved for it."""
        point = read_point(list(self.extents), state)
        columns = [np.array([value]) for value in point]
        if not is_state(self.lattice, columns)[0]:
            raise InputError(f"No states match {state}, and one must.")
        if (np.array(point) >= self._widest.extents).any():
            self._widest = self._solve(np.maximum(self._widest.extents, np.add(point, 1)))
        table = (
            self._found if (np.array(point) < self._found.extents).all() else self._widest
        ).table
        if table.points.find(columns)[0] < 0:
            raise InputError(f"No policy leads from the start to {state}, so it has no action.")
        return {name: values[0].item() for name, values in table.actions(columns).items()}

    def columns(self) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """The states below `extents` by variable, their actions, and their probabilities."""
        table, (kept, pi) = self._found.table, self.result.kept()
        found = table.points.find(list(kept.values()))
        law = np.bincount(found[found >= 0], pi[found >= 0], len(table.points))
        states = np.array(table.points.columns)
        order = np.lexsort(states[::-1])
        order = order[(self._found.extents > states[:, order].T).all(1)]
        listed = list(states[:, order])
        return dict(zip(self.extents, listed, strict=True)), table.actions(listed), law[order]

    def table(self) -> list[dict[str, Any]]:
        """One flat record for each state below `extents`, as `pandas.DataFrame` takes them."""
        states, actions, pi = self.columns()
        columns = states | actions | {"probability": pi}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def to_frame(self) -> Any:
        """A pandas frame with a row for each state below `extents`: its actions and probability.

        Raises:
            InputError: If pandas is not installed.
        """
        return records_frame(self.table(), list(self.extents))

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        title = (
            f"The best {self.goal} is {self.value:.10g}, between {self.lower:.12g} and "
            f"{self.upper:.12g}. In the likeliest states:"
        )
        records, likeliest = self.table(), np.argsort(-self.columns()[2], kind="stable")[:_SHOWN]
        return title, [records[number] for number in sorted(likeliest)]


@reporting_exhaustion()
def optimal_policy(
    lattice: Lattice,
    minimize: str | None = None,
    *,
    maximize: str | None = None,
    initial: Any = None,
    within: Truncation | None = None,
    tol: float = 1e-10,
    progress: Callable[[Progress], None] | bool | None = None,
) -> Policy:
    """Choose the lattice's actions in each state so that a long-run average is best.

    Policy iteration solves Bellman's equation g = min over a of c(x, a) + Σ Q(x, y | a) h(y). A
    lattice without bounds is solved on boxes that grow until two agree, with a penalty at the edge.

    Arguments:
        lattice: A lattice with `actions`.
        minimize: A measure that is a mean, such as `"reward[cost]"`, `"mean[Q]"`, `"prob[Q>5]"` or
            `"rate[abandon]"`. An infinite cost forbids an action.
        maximize: A measure to make large, in place of `minimize`.
        initial: A state or a label. Only what some policy can reach from it counts, which matters
            if the rules conserve a sum.
        within: On a lattice without bounds, a box whose actions are all wanted in `to_frame`: a
            number that each unbounded variable stays below, or one for each by name.
        tol: The relative error allowed in the average.
        progress: As for `stationary`.

    Returns:
        A `Policy`, with `value`, `lower`, `upper`, `action(state)`, `lattice` and `to_frame()`.

    Raises:
        InputError: The lattice has no actions, the measure is no mean, a rate is not valid under
            some action, or the best average depends on the start.
        SolveError: No policy is stable, an unstable one would be better, or `tol` is out of reach.

    >>> rules = [ctmc.Step(2.0, Q=+1), ctmc.Step(lambda s: s, Q=-1)]
    >>> cost = {"cost": lambda Q, s: Q + s**2}
    >>> queue = ctmc.Lattice({"Q": None}, rules, actions={"s": (0.0, 20.0)}, rewards=cost)
    >>> policy = ctmc.optimal_policy(queue, minimize="reward[cost]")
    >>> print(round(policy.value, 8), round(policy.action(1)["s"], 5))
    7.50442522 1.87611
    """
    began, goal = time.perf_counter(), _read_goal(minimize, maximize)
    checks.usable_jax()
    if not (isinstance(lattice, Lattice) and lattice.actions):
        raise InputError(
            'A policy needs a lattice with actions, as in Lattice(..., actions={"admit": [0, 1]}).'
        )
    with_fields(lattice, actions=()).require_constant("An optimal policy")
    if is_traced(lattice, initial) or lattice.redirects:
        raise InputError("optimal_policy takes no edge rule, and does not work under jit or grad.")
    if within is not None and not lattice.unbounded:
        raise InputError(
            "This lattice is finite, so all its states get actions. Leave out `within`."
        )
    options = Options(checks.tolerance(tol), progress=reporter(progress))

    def solve(box: Any) -> Optimal:
        with untruncated(), np.errstate(over="ignore"):
            return grow(PolicyGrowth(lattice, goal, initial, box, options))

    found = solve(lattice.shape(1 if within is None else within))
    return Policy(goal, found, solve, time.perf_counter() - began)


def _read_goal(minimize: str | None, maximize: str | None) -> Goal:
    if (minimize is None) == (maximize is None):
        raise InputError('Give one measure to minimize or to maximize, such as "reward[cost]".')
    measure = StateLaw.parse(minimize or maximize or "")
    if measure.name in NONLINEAR:
        raise InputError(
            f"Policy iteration needs the mean of a function of the state, and {measure.text} is "
            "none. Use reward, prob, rate, mean or moment; or search a family of policies with "
            "ctmc.optimize."
        )
    return Goal(measure, 1.0 if maximize is None else -1.0)
