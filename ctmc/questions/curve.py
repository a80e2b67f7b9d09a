"""Measures of a chain at several times, as a table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.sparse import Chain
from ctmc.errors import InputError, did_you_mean
from ctmc.lattices.lattice import Lattice
from ctmc.results.display import Tabular
from ctmc.results.frame import records_frame
from ctmc.results.law import Measure
from ctmc.results.state_law import StateLaw, reward_on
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


def read_measures(problem: Chain | Lattice, names: Sequence[str]) -> tuple[Any, list[bool]]:
    """The reward of each measure, and whether it is accumulated over time.

    On a lattice the rewards are functions of the state, and on a chain an array of them.
    """
    pairs = [_read(problem, name) for name in names]
    rewards: list[Callable[..., Any]] | NDArray[Any]
    if isinstance(problem, Lattice):
        rewards = [reward_function(problem, measure) for measure, _ in pairs]
    else:
        rows = [reward_on(problem.space, measure) for measure, _ in pairs]
        rewards = np.array(rows, float).reshape(len(rows), problem.size)
    return rewards, [is_accumulated for _, is_accumulated in pairs]


def _read(problem: Chain | Lattice, text: str) -> tuple[Measure, bool]:
    match = re.fullmatch(r"\s*accumulated\s*\[(.*)\]\s*", text) if isinstance(text, str) else None
    if match is None:
        return StateLaw.parse(text), False
    name, source = match[1].strip(), problem if isinstance(problem, Lattice) else problem.space
    variables, labels, rewards = dict(source.variables), dict(source.labels), dict(source.rewards)
    for kind, known in ("reward", rewards), ("prob", labels), ("mean", variables):
        if name in known:
            return Measure(kind, (name,), text), True
    if not name.isidentifier():
        return Measure("prob", (name,), text), True
    hint = did_you_mean(name, [*rewards, *labels, *variables])
    raise InputError(f"In {text}, {name} is no reward, label or variable.{hint}")
