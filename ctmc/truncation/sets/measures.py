"""The measures that were asked for, as rewards: functions of the state whose means they are."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from ctmc.chains.conditions import is_condition
from ctmc.chains.points import Columns
from ctmc.chains.subset import read_point
from ctmc.errors import SolveError
from ctmc.lattices.derived import Flow, in_time, names_time, of_columns, region
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import coordinates, growing_boxes
from ctmc.lattices.transitions import named_rates, values_at
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.results.state_law import ANNOTATED, NONLINEAR, means_behind, reward_on
from ctmc.runtime import checks
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.hull import Cloud

Reward: TypeAlias = Callable[[Columns], Any]

_SMALLEST = 1e-280  # below this, a measure is too near underflow to have relative accuracy
_CANCELLATION = 1e-2  # a reward whose signs cancel is judged against this share of its mean size


class Measures:
    """The `rewards`, their means or `values`, and the `scales` against which errors are judged.

    A variance, a loss or a quantile is no mean. To first order its error is that in the mean of its
    influence function (the delta method), and its reward is a fixed function that dominates that.
    A scale is the size of the measure in the last law, or infinite while the measure is 0.
    """

    def __init__(self, domain: Domain, asked: Sequence[Measure]) -> None:
        self.domain, self.asked = domain, asked
        self.rewards = [_dominating(domain.lattice, measure) for measure in asked]
        self.influences = list(self.rewards)
        self.values, self.scales = np.zeros(len(asked)), np.full(len(asked), np.inf)

    def update(self, result: Result, columns: Columns, pi: Any) -> None:
        """Read the measures of a new law, whose states are listed."""
        for number, reward in enumerate(self.rewards):
            with np.errstate(all="ignore"):
                terms = np.where(pi > 0, pi * reward(columns), 0.0)
            if not np.isfinite(size := np.abs(terms).sum()):
                raise SolveError("A measure is infinite or undefined, or overflows float64.")
            value = self.values[number] = terms.sum()
            self.scales[number] = _scale(size and max(abs(value), _CANCELLATION * size, _SMALLEST))
        self._linearise(result.law)

    def read(self, result: Result) -> Self:
        """The same from a result, without listing its states."""
        self.values = np.array([float(result.measure(measure)) for measure in self.asked])
        self.scales = np.array([_scale(value) for value in self.values])
        self._linearise(result.law)
        return self

    def _linearise(self, law: Any) -> None:
        for number, measure in enumerate(self.asked):
            if measure.name in NONLINEAR:
                self.influences[number], self.values[number], size = self._influence(law, measure)
                self.scales[number] = _scale(size)

    def _influence(self, law: Any, measure: Measure) -> tuple[Reward, float, float]:
        """The influence function, the mean of the reward, and the measure's size in those units."""
        subject, value = measure.arguments[0], float(law.measure(measure))
        if measure.name == "lost":
            attempts = float(law.rate(subject) + law.expectation(law.space.losses[subject]))

            def excess(columns: Columns) -> Any:
                made, blocked = named_rates(self.domain.lattice, subject, list(columns))
                return np.broadcast_to((1 - value) * blocked - value * made, len(columns[0]))

            return excess, attempts, value * attempts
        axis = self.domain.names.index(subject)
        if measure.name == "var":
            mean = float(law.mean(subject))
            return lambda columns: (columns[axis] - mean) ** 2, value + mean**2, value
        if (p := measure.arguments[1]) > 0.5:
            return lambda columns: 1.0 * (columns[axis] > value), 1.0, 1 - p
        return lambda columns: 1.0 * (columns[axis] < value), 1.0, p

    @np.errstate(all="ignore")
    def weights(self, columns: Columns) -> Any:
        """W = 1 + Σ |r| / scale. An error ε in Σ π W is at most ε in L1, and in every measure."""
        weights = np.ones(len(columns[0]))
        for influence, scale in zip(self.influences, self.scales, strict=True):
            weights += np.nan_to_num(np.abs(influence(columns)) / scale, posinf=1e300)
        return weights

    def nearest_support(self) -> Cloud:
        """For each measure that is 0 so far, the site of a state where its reward is not."""
        domain, clouds = self.domain, [np.zeros((len(self.domain.free), 0))]
        for measure, scale in zip(self.asked, self.scales, strict=True):
            if scale == np.inf and (point := _nearest(domain.lattice, measure)):
                clouds.append(domain.sites([[value] for value in point]))
        return np.hstack(clouds)


def is_probability(measure: Measure) -> bool:
    """Whether the reward takes only the values 0 and 1."""
    return measure.name in ("pmf", "prob", "quantile")


def reward_function(lattice: Lattice, measure: Measure) -> Any:
    """`reward_at` as a function of the variables, and perhaps of the time."""
    rules = tuple((rule.name, rule.rate) for rule in lattice.rules if rule.name)
    tables = {"prob": lattice.labels, "reward": lattice.rewards, "rate": rules, "lost": rules}
    if any(
        names_time(lattice, function) and name in measure.arguments[0]
        for name, function in tables.get(measure.name, ())
    ):
        if measure.name in ("rate", "lost"):
            checks.one_of("rule", measure.arguments[0], lattice.rule_names)
            return Flow(measure.arguments[0], measure.name == "lost")
        return in_time(lattice, lambda fixed: reward_at(fixed, measure))
    return of_columns(reward_at(lattice, measure))


def reward_at(lattice: Lattice, measure: Measure) -> Reward:
    """The function of the states whose mean a measure is. For `lost`, that is its numerator."""
    names, subject = list(dict(lattice.variables)), measure.arguments[0]
    if measure.name == "pmf":
        point = read_point(names, subject)
        return lambda columns: 1.0 * np.all(list(map(np.equal, columns, point)), axis=0)
    if measure.name in ("mean", "moment"):
        checks.one_of("variable", subject, names)
        axis, power = names.index(subject), (*measure.arguments, 1)[1]
        return np.errstate(over="ignore")(lambda columns: columns[axis].astype(float) ** power)
    if measure.name == "prob":
        if not is_condition(subject):
            checks.one_of("label", subject, dict(lattice.labels))
        holds = region(lattice, subject)
        return lambda columns: 1.0 * holds(list(columns))
    if measure.name in ("rate", "lost"):
        checks.one_of("rule", subject, lattice.rule_names)
        return lambda columns: np.broadcast_to(
            named_rates(lattice, subject, list(columns))[measure.name == "lost"], len(columns[0])
        )
    checks.one_of("reward", subject, table := dict(lattice.rewards))
    return lambda columns: np.broadcast_to(
        1.0 * values_at(lattice, table[subject], list(columns)), len(columns[0])
    )


def _dominating(lattice: Lattice, measure: Measure) -> Reward:
    if measure.name not in NONLINEAR:
        return reward_at(lattice, measure)
    parts = [reward_at(lattice, mean) for mean in means_behind(measure)]
    if measure.name == "lost":
        return lambda columns: parts[0](columns) + parts[1](columns)
    return parts[1] if measure.name == "var" else lambda columns: np.ones(len(columns[0]))


def _scale(size: float) -> float:
    return max(abs(size), _SMALLEST) if size else np.inf


def _nearest(lattice: Lattice, measure: Measure) -> tuple[int, ...]:
    """A state near the origin where a measure's reward is not 0, or none."""
    subject = measure.arguments[0]
    if measure.name == "pmf":
        return read_point(list(dict(lattice.variables)), subject)
    for space in growing_boxes(lattice) if measure.name in ANNOTATED else ():
        if len(found := np.flatnonzero(reward_on(space, measure))):
            columns = coordinates(space, found)
            return tuple(int(column[np.argmin(sum(columns))]) for column in columns)
    return ()
