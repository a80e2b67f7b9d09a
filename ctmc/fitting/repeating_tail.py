"""The regions that a lattice with repeating levels predicts: its tail, in all and by phase."""

import math
from typing import Any

import numpy as np

from ctmc.fitting.regions import Region
from ctmc.lattices.lattice import Lattice
from ctmc.results.result import Result

_POINTS = 60
_MOST_PHASES = 8  # with more, only the likeliest get a region of their own
_MOST_ROOTS = 8  # float64 values do not tell more terms apart
# The tail is fitted before it has fallen by e^−_DEEPEST, and the edge lies e^−_MARGIN further on.
_DEEPEST, _MARGIN = 400, 45


class RepeatingTail:
    """What `fit` needs of a model, for a lattice: its settings and its regions."""

    def __init__(self, lattice: Lattice) -> None:
        self.law = law = lattice.exact()
        self.name = law.levels.name
        self.roots = roots = law.roots
        self.decay = -math.log(abs(roots[0])) if len(roots) else math.inf
        deepest = int(_DEEPEST / self.decay)
        # An eigenvalue 0 of multiplicity m adds terms to the first m levels at most.
        skipped = min(len(law.R) - len(roots), deepest // 4)
        if len(roots) > _MOST_ROOTS:  # start where all but the largest terms have died out
            gap = math.log(abs(roots[0] / roots[_MOST_ROOTS]))
            if gap * deepest > _MARGIN:
                skipped = max(skipped, math.ceil(_MARGIN / gap))
                self.roots = roots[np.abs(roots) > abs(roots[_MOST_ROOTS]) * (1 + 1e-9)]
        self.first = len(law.boundary) + skipped
        self.margin = 8 * law.width + math.ceil(_MARGIN / self.decay)

    def fit_settings(self) -> dict[str, Any]:
        """A solve that is accurate entry by entry, with its edge far from the points."""
        truncation = self.first + _POINTS + self.margin
        return {"truncation": truncation, "measures": [f"mean[{self.name}]"], "tol": 1e-12}

    def regions(self, result: Result) -> list[Region]:
        """The solved tail, beside the roots and the values of the exact law."""
        if not len(self.roots):
            return []
        levels, end = self.law.levels, result.extents[self.name]
        # A truncation that the user chose may leave no room for the whole margin.
        points = np.arange(self.first, min(self.first + _POINTS, end - 8 * self.law.width))
        states, probabilities = result.kept()
        rows = states[self.name] - self.first
        shown = (rows >= 0) & (rows < len(points))
        solved = np.zeros((len(points), levels.phases))
        solved[rows[shown], (levels.phase(states) + 0 * rows)[shown]] = probabilities[shown]
        exact = np.reshape([self.law.level(int(k)) for k in points], solved.shape)

        edge = sum(self.law.level(end + k).sum() for k in range(self.law.width))
        accuracy = {
            "rtol": max(1e-11, self.law.error, float(result.truncation_error)),
            "atol": 10 * edge + (0.0 if result.entrywise else float(result.error)),
        }
        title = f"{self.name} ≥ {self.first}"
        columns = {title: (solved.sum(1), exact.sum(1))}
        likeliest = np.sort(np.argsort(-exact.sum(0))[: _MOST_PHASES * (levels.phases > 1)])
        for phase in (phase for phase in likeliest if exact[:, phase].any()):
            values = (f"{name} = {levels.states(0)[name][0, phase]}" for name in levels.sizes)
            columns[", ".join([title, *values])] = solved[:, phase], exact[:, phase]
        return [
            Region(name, points, values, roots=self.roots, exact=closed, **accuracy)
            for name, (values, closed) in columns.items()
        ]
