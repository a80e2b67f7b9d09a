"""The random sizes of a case: how far its thresholds lie, and how deep its wells are."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated.laws import Array

FARTHEST = 3000
NEVER = 2**62


class Stretch(NamedTuple):
    """The law falls to the level `start`, rises to `end`, and then falls for good.

    `fall`, `rise` and `final` are the sizes of the slopes of its logarithm.
    """

    start: int
    end: int
    fall: float
    rise: float
    final: float


@dataclass(frozen=True)
class Draws:
    """A source of random parameters, within the limits that keep a case solvable."""

    random: np.random.Generator
    states: int  # in the box that a careful user would need
    reach: int  # the farthest threshold that may bear on the answer
    depth: float  # of the deepest well, in logarithms
    rarity: float  # −log of the smallest probability that a measure may ask for
    gentlest: float  # the least slope of a tail

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]

    def uniform(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.random.random())

    def count(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, log-uniform."""
        return int(self.log_uniform(low, max(low, high) + 1))

    def threshold(self, reach: int | None = None) -> int:
        return self.count(5, self.reach if reach is None else reach)

    def slope(self) -> float:
        """−log of the load of a stable queue."""
        return self.log_uniform(self.gentlest, 2.0)

    def overload(self) -> float:
        """The load of an unstable queue."""
        return 1 + self.log_uniform(0.01, 3.0)

    def phases(self) -> int:
        """From 2 to 100. Many are rare, since elimination costs their cube."""
        most = 100 if self.chance(0.2) else 8
        return 100 if self.chance(0.01) else self.count(2, most)

    def height(self) -> float:
        """The logarithm of a far mode's height over the first: equal, ruling, or near `tol`."""
        equal = float(self.random.normal(0, 1.5))
        return self.pick(equal, equal, self.uniform(3, 30), -self.uniform(5, 32))

    def stretch(self, reach: int | None = None) -> Stretch:
        """A far overload. One in four is too short to matter, and that one may lie anywhere."""
        fall = final = self.slope()
        if self.chance(0.25):
            start = self.threshold(FARTHEST if reach is None else reach)
            climb = self.uniform(0.01, 0.5) * fall * start
        else:
            start = self.threshold(reach)
            fall = min(fall, self.depth / start)
            climb = max(0.3, fall * start + self.height())
        length = int(np.clip(climb / (fall * self.log_uniform(0.5, 8)), 1, 2 * start + 20))
        length = max(length, int(climb / 3) + 1)
        final = self.pick(final, self.slope())
        return Stretch(start, start + length, fall, climb / length, final)


def piecewise(edges: Any, values: Any, level: Array) -> Array:
    """`values[0]` up to and including the first edge, `values[1]` up to the second, and so on."""
    return np.asarray(values)[np.searchsorted(edges, level)]
