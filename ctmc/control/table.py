"""A policy on a box of states, extended to the whole lattice."""

from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.points import Columns, Points
from ctmc.control.process import by_name
from ctmc.lattices.derived import under_policy
from ctmc.lattices.lattice import Lattice


class PolicyTable(NamedTuple):
    """The `policy` at some `points`, which is used below `shape`."""

    lattice: Lattice
    points: Points
    policy: Any
    shape: tuple[int, ...]

    def at(self, columns: Columns) -> Any:
        """The policy at any points. One beyond the box takes the action of a point on its edge.

        The variables that are small stay as they are, which keeps a threshold. The others shrink in
        proportion, which keeps a switching curve.
        """
        tops = np.array(self.shape)[:, None] - 1
        if (beyond := np.any([c > top for c, top in zip(columns, tops, strict=True)], 0)).any():
            sizes = np.array([[size or 0] for _, size in self.lattice.variables])
            small, moved = np.where(sizes, tops, tops // 2), np.array(columns)
            excess = np.maximum(moved[:, beyond] - small, 0)
            factor = (excess / np.maximum(tops - small, 1)).max(0, initial=1)
            moved[:, beyond] += np.rint(excess / factor).astype(np.int64) - excess
            columns = list(moved)
        # A point that is no state, or that the start cannot reach, gets any action.
        return self.policy[:, np.maximum(self.points.find(columns), 0)]

    def actions(self, columns: Columns) -> dict[str, Any]:
        return by_name(self.lattice, self.at(columns))

    def controlled(self) -> Lattice:
        """The lattice under this policy."""
        return under_policy(self.lattice, self.actions)
