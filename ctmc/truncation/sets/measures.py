"""The measures that were asked for, as rewards: functions of the state whose means they are."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from ctmc.chains.conditions import is_condition
from ctmc.chains.points import Columns
from ctmc.chains.subset import read_point
from ctmc.errors import SolveError
from ctmc.lattices.derived import in_time, names_time, of_columns, region
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.start import coordinates, growing_boxes
from ctmc.lattices.transitions import values_at
from ctmc.results.law import Measure
from ctmc.results.result import Result
from ctmc.results.state_law import reward_on
from ctmc.runtime import checks
from ctmc.truncation.sets.domain import Domain
from ctmc.truncation.sets.hull import Cloud

Reward: TypeAlias = Callable[[Columns], Any]

_SMALLEST = 1e-280  # below this, a measure is too near underflow to have relative accuracy
_CANCELLATION = 1e-2  # a reward whose signs cancel is judged against this share of its mean size


class Measures:
    """The `rewards`, and the `scales` against which their errors are judged.

    A scale is the size of the measure in the last law, or infinite while the measure is 0.
    """

    def __init__(self, domain: Domain, asked: Sequence[Measure]) -> None:
        self.domain, self.asked = domain, asked
        self.rewards = [_reward(domain.lattice, measure) for measure in asked]
        self.values, self.scales = np.zeros(len(asked)), np.full(len(asked), np.inf)

    def update(self, columns: Columns, pi: Any) -> None:
        """Read the measures of a new law."""
        for number, reward in enumerate(self.rewards):
            with np.errstate(all="ignore"):
                terms = np.where(pi > 0, pi * reward(columns), 0.0)
            if not np.isfinite(size := np.abs(terms).sum()):
                raise SolveError("A measure is infinite or undefined, or overflows float64.")
            value = self.values[number] = terms.sum()
            self.scales[number] = (
                max(abs(value), _CANCELLATION * size, _SMALLEST) if size else np.inf
            )

    def read(self, result: Result) -> Self:
        """The same from a result, without listing its states."""
        self.values = np.array([float(result.measure(measure)) for measure in self.asked])
        self.scales = np.where(self.values != 0, np.maximum(np.abs(self.values), _SMALLEST), np.inf)
        return self

    @np.errstate(all="ignore")
    def weights(self, columns: Columns) -> Any:
        """W = 1 + Σ |r| / scale. An error ε in Σ π W is at most ε in L1, and in every measure."""
        weights = np.ones(len(columns[0]))
        for reward, scale in zip(self.rewards, self.scales, strict=True):
            weights += np.nan_to_num(np.abs(reward(columns)) / scale, posinf=1e300)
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
    return measure.name in ("pmf", "prob")


def reward_function(lattice: Lattice, measure: Measure) -> Any:
    """The reward of a measure as a function of the variables, and perhaps of the time."""
    if lattice.time is None:
        return of_columns(_reward(lattice, measure))
    subject, tables = measure.arguments[0], {"prob": lattice.labels, "reward": lattice.rewards}
    functions = dict(tables.get(measure.name, ()))
    if not any(
        names_time(lattice, f)
        for name, f in functions.items()
        if re.search(rf"\b{re.escape(name)}\b", subject)
    ):
        return of_columns(_reward(lattice, measure))
    return in_time(lattice, lambda fixed: _reward(fixed, measure))


def _reward(lattice: Lattice, measure: Measure) -> Reward:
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
    checks.one_of("reward", subject, table := dict(lattice.rewards))
    return lambda columns: np.broadcast_to(
        1.0 * values_at(lattice, table[subject], list(columns)), len(columns[0])
    )


def _nearest(lattice: Lattice, measure: Measure) -> tuple[int, ...]:
    """A state near the origin where a measure's reward is not 0, or none."""
    subject = measure.arguments[0]
    if measure.name == "pmf":
        return read_point(list(dict(lattice.variables)), subject)
    for space in growing_boxes(lattice) if measure.name in ("prob", "reward") else ():
        if len(found := np.flatnonzero(reward_on(space, measure))):
            columns = coordinates(space, found)
            return tuple(int(column[np.argmin(sum(columns))]) for column in columns)
    return ()
