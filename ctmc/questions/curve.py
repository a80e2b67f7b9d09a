"""Measures of a chain at several times, as a table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.sparse import Chain
from ctmc.lattices.lattice import Lattice
from ctmc.questions.arguments import named_mean
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.law import Law, Measure
from ctmc.results.state_law import StateLaw, means_behind, reward_on, share_lost
from ctmc.runtime import checks
from ctmc.truncation.sets.measures import reward_function


@dataclass(frozen=True, repr=False)
class Curve(Tabular):
    """Measures against time. `curve["mean[Q]"]` is a column, as is `curve["time"]`.

    Attributes:
        over: The times as given, under `time`, or in discrete time under `steps`.
        measures: The names of the measures.
        values: Their values, by [time, measure].
        error: An estimate of the largest relative error of a value.
        method: How the law was advanced. `backend`, `device`, `seconds` and `notes` say more.

    >>> arrivals = ctmc.Lattice({"N": None}, [ctmc.Step(30.0, N=+1)])
    >>> print(ctmc.transient(arrivals, 0, time=[1, 2])["mean[N]"].round(6))
    [30. 60.]
    """

    over: dict[str, list[Any]]
    measures: tuple[str, ...]
    values: NDArray[np.float64]
    error: float
    method: str
    backend: str
    device: str
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    def table(self) -> list[dict[str, Any]]:
        """One flat record for each time, as `pandas.DataFrame` takes them."""
        ((name, times),) = self.over.items()
        rows = zip(times, self.values.tolist(), strict=True)
        return [{name: time, **dict(zip(self.measures, row, strict=True))} for time, row in rows]

    def to_frame(self) -> Any:
        """A pandas frame with a row for each time, and a column for each measure.

        Raises:
            InputError: If pandas is not installed.
        """
        return records_frame(self.table(), list(self.over))

    def __getitem__(self, name: str) -> NDArray[Any]:
        checks.one_of("column", name, [*self.over, *self.measures])
        return (
            np.array(self.over[name])
            if name in self.over
            else self.values[:, self.measures.index(name)]
        )

    def _shown(self) -> tuple[str, list[dict[str, Any]]]:
        return " ".join([f"At {len(self.values):,} times.", *self.notes]), self.table()


class CurveMeasures:
    """The measures of a curve, as the means of some `rewards`, which may be `accumulated`.

    On a lattice the rewards are functions of the state, and on a chain an array of them.
    """

    def __init__(self, problem: Chain | Lattice, names: tuple[str, ...]) -> None:
        pairs = [_read(problem, name) for name in names]
        self.names, self.asked = names, [measure for measure, _ in pairs]
        means = [(mean, over_time) for m, over_time in pairs for mean in means_behind(m)]
        self.accumulated = [over_time for _, over_time in means]
        self.rewards: Any
        if isinstance(problem, Lattice):
            self.rewards = [reward_function(problem, mean) for mean, _ in means]
        else:
            rows = [reward_on(problem.space, mean) for mean, _ in means]
            self.rewards = np.array(rows, float).reshape(len(rows), problem.size)

    def values(self, means: Any, laws: Callable[[], Sequence[Law]]) -> NDArray[np.float64]:
        """By [time, measure], from the means by [time, reward]. A quantile needs the `laws`."""
        columns, found = iter(means.T), list[Any]()
        for measure in self.asked:
            first = next(columns)
            match measure.name:
                case "var":
                    found.append(np.maximum(next(columns) - first**2, 0))
                case "lost":
                    found.append(share_lost(first, next(columns)))
                case "quantile":
                    found.append([law.measure(measure) for law in laws()])
                case _:
                    found.append(first)
        return np.array(found, float).T


def _read(problem: Chain | Lattice, text: str) -> tuple[Measure, bool]:
    match = re.fullmatch(r"\s*accumulated\s*\[(.*)\]\s*", text) if isinstance(text, str) else None
    if match is None:
        return StateLaw.parse(text), False
    return named_mean(problem, match[1].strip(), rules=True), True
