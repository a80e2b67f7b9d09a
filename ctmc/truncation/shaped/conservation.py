"""Sums of variables that the rules leave alone, so that the start fixes them."""

from typing import Any

import numpy as np

from ctmc.lattices.lattice import Lattice
from ctmc.lattices.rules import Step
from ctmc.lattices.start import Start
from ctmc.truncation.shaped.hull import Slabs
from ctmc.truncation.shaped.seed import Axes


def invariants(lattice: Lattice) -> Any:
    """The weights of such sums, as rows. None holds a variable that a jump sets."""
    names, table = list(dict(lattice.variables)), []
    for rule in lattice.rules:
        changes = (
            [dict(rule.changes)] if isinstance(rule, Step) else [{n: 1} for n, _ in rule.values]
        )
        table += [[change.get(name, 0) for name in names] for change in changes]
    _, values, vectors = np.linalg.svd(np.array(table, float))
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


def slabs(axes: Axes, start: Start | None) -> Slabs | None:
    """Where the sums leave the free coordinates, in any phase."""
    if start is None or not len(weights := invariants(axes.lattice)):
        return None
    sums = weights @ np.array(start.columns)
    phases = weights[:, axes.phased] * [(axes.sizes[axis] or 1) - 1 for axis in axes.phased]
    slack = 1e-9 * (1 + np.abs(sums).max(1))
    lows = sums.min(1) - phases.clip(min=0).sum(1) - slack
    return Slabs(weights[:, axes.free], lows, sums.max(1) - phases.clip(max=0).sum(1) + slack)
