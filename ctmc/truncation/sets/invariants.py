"""What no rule can change: conserved sums and parities, which the start of the chain fixes."""

from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Step
from ctmc.lattices.start import Start


def _changes(lattice: Lattice) -> Any:
    """The change of each rule, as a row. A jump may change each variable that it sets by 1."""
    names, rows = list(dict(lattice.variables)), []
    for rule in lattice.rules:
        changes = (
            [dict(rule.changes)] if isinstance(rule, Step) else [{n: 1} for n, _ in rule.values]
        )
        rows += [[change.get(name, 0) for name in names] for change in changes]
    return np.array(rows, np.int64)


class Cosets:
    """Two states can communicate only if they differ by a whole combination of the changes.

    The changes are brought to echelon form by Euclid's algorithm, as for the Hermite normal form.
    """

    def __init__(self, lattice: Lattice) -> None:
        rows, self.pivots = _changes(lattice), []
        for axis in range(rows.shape[1]):
            while len(nonzero := np.flatnonzero(rows[:, axis])):
                pivot = rows[least := nonzero[np.abs(rows[nonzero, axis]).argmin()]].copy()
                rows -= np.outer(rows[:, axis] // pivot[axis], pivot)
                if not rows[:, axis].any():
                    self.pivots.append((axis, pivot))
                else:
                    rows[least] = pivot
        self.is_trivial = sum(abs(row[axis]) == 1 for axis, row in self.pivots) == rows.shape[1]

    def representative(self, columns: Columns) -> Any:
        """One point of each state's coset, the same for all its states, as [variable, state]."""
        points = np.array(columns, np.int64)
        for axis, row in self.pivots:
            points -= np.outer(row, points[axis] // row[axis])
        return points


def invariants(lattice: Lattice) -> Any:
    """The weights of the conserved sums, as rows."""
    _, values, vectors = np.linalg.svd(_changes(lattice).astype(float))
    return vectors[np.count_nonzero(values > 1e-12 * values.max()) :]


def implied_sizes(lattice: Lattice, start: Start) -> list[int | None]:
    """The number of values of each variable, with any bound that the sums put on it."""
    sizes, weights = [size for _, size in lattice.variables], invariants(lattice)
    if not len(weights):
        return sizes
    from scipy.optimize import linprog

    sums, bounds = weights @ np.array(start.columns), [(0, size and size - 1) for size in sizes]
    rows, limits = np.vstack([weights, -weights]), np.append(sums.max(1), -sums.min(1))
    for axis, unit in enumerate(np.eye(len(sizes))):
        found = linprog(-unit, rows, limits + 1e-7, bounds=bounds)
        if found.status == 0 and found.fun is not None:
            sizes[axis] = int(1e-4 - found.fun) + 1
    return sizes
