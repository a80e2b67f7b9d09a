"""What the queue-length models share: their measures, and the regions that they predict."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ctmc.errors import InputError
from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Truncation
from ctmc.results.law import Law, Measure, measure
from ctmc.results.state_law import DiscreteLaw, powers
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, on_host

FIT_POINTS = 60  # the counts above a threshold on which a mixture is fitted
_MOST_FIT_POINTS = 400  # and the most below it


class QueueLaw(Law):
    """The law of the number of customers, jointly with a setting s of the server, 1 or 2."""

    @property
    @measure
    def mean(self) -> Scalar:
        """The mean number of customers."""
        return self.moment(1)

    @abstractmethod
    @measure
    def moment(self, n: int) -> Scalar:
        """The n-th moment of the number of customers."""

    @property
    @measure
    def p_empty(self) -> Scalar:
        """The probability of no customers."""
        return self.pmf(0)

    @measure
    def pmf(self, k: int, s: int | None = None) -> Scalar:
        """The probability of k customers, or of k with the server at its setting s, 1 or 2."""
        k = checks.whole_number("k", k)
        if s not in (None, 1, 2):
            raise InputError(f"In pmf[k,s], s must be 1 or 2, but is {s}.")
        return self._mass(k) if s is None else self._joint(k)[int(s) - 1]

    @abstractmethod
    def _joint(self, k: int) -> Any:
        """The probabilities of k customers at either setting."""

    def _mass(self, k: int) -> Scalar:
        return self._joint(k).sum()


class TwoSpeedLaw(QueueLaw):
    """The settings are the speeds r1 and r2."""

    @property
    @abstractmethod
    @measure
    def p_fast(self) -> Scalar:
        """The probability that the speed is set to r2, idle time included."""


class SolvedQueueLaw(DiscreteLaw, QueueLaw):
    """The first axis of `pi` counts the customers, Q. A second holds the settings."""

    def moment(self, n: int) -> Scalar:
        return self._weigh(powers(self.space.variables["Q"], n))

    def _joint(self, k: int) -> Any:
        return self._at(k)

    def _at(self, k: int) -> Any:
        if k >= self.space.shape[0]:
            raise InputError(
                f"{k:,} customers lie beyond the truncation, {self.space.shape[0]:,}. Ask for the "
                f"measure pmf[{k}] when solving, and leave the truncation free."
            )
        return on_host(self.values)[k]


def read_truncation(given: Truncation, **sizes: int) -> int:
    """The bound on Q, from one number or from a bound for each variable.

    `sizes` has the number of values of each other variable.
    """
    if not isinstance(given, Mapping):
        return checks.whole_number("truncation", given, 2)
    for name, bound in given.items():
        checks.one_of("variable", name, ["Q", *sizes])
        if checks.whole_number(f"The truncation of {name}", bound, 1) < sizes.get(name, 0):
            raise InputError(f"{name} has {sizes[name]} values, so it takes no truncation.")
    if "Q" not in given:
        raise InputError("The truncation needs a bound for Q too.")
    return checks.whole_number("The truncation of Q", given["Q"], 2)


def covering(threshold: int, decay: float, tol: float, measures: Sequence[Measure]) -> int:
    """A truncation beyond the states asked for, given a geometric tail of ratio exp(−decay)."""
    furthest = max((m.arguments[0] for m in measures if m.name == "pmf"), default=0)
    order = max((m.arguments[0] for m in measures if m.name == "moment"), default=1)
    return max(threshold, furthest) + 8 + math.ceil((4 + 4 * order - math.log(tol)) / decay)


def fitting_truncation(threshold: int, decay: float) -> int:
    """A truncation whose error is negligible at the `tail_points`."""
    return threshold + 1 + FIT_POINTS + _margin(decay)


def tail_points(threshold: int, decay: float, truncation: int) -> range:
    """The first counts above the threshold, clear of the truncation's edge."""
    return range(threshold + 1, min(threshold + 1 + FIT_POINTS, truncation - _margin(decay)))


def head_points(first: int, threshold: int, law: Any) -> range:
    """The counts up to the threshold or, of very many, those at the more likely end."""
    points = range(first, min(threshold + 1, law.space.shape[0] - 1))
    if len(points) > _MOST_FIT_POINTS and law.pmf(points[-1]) > law.pmf(first):
        return points[-_MOST_FIT_POINTS:]
    return points[:_MOST_FIT_POINTS]


def count_regions(
    solved: Any, exact: QueueLaw, predicted: Sequence[tuple[str, range, int, Sequence[Any]]]
) -> list[Region]:
    """Regions from their names, points, settings and roots. Those without roots are empty."""
    return [
        Region(
            name,
            points,
            [solved.pmf(k, s) for k in points],
            roots=roots,
            exact=np.array([exact.pmf(k, s) for k in points]),
        )
        for name, points, s, roots in predicted
        if len(roots) and len(points)
    ]


def _margin(decay: float) -> int:
    return 8 + math.ceil(40 / decay)
