"""How much each state matters to the measures that were asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctmc.chains.points import Columns
from ctmc.chains.subset import read_point
from ctmc.errors import SolveError
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.transitions import values_at
from ctmc.results.law import Measure
from ctmc.runtime import checks

_Function = Callable[[Columns], Any]
# Below this, a measure is too near underflow to have relative accuracy.
_SMALLEST = 1e-280
# A reward whose signs cancel is judged against this share of its mean size.
_CANCELLATION = 1e-2


class Weights:
    """W(x) = 1 + Σ max(|f(x)|, typical |f|) / |E f|, over the functions f of the measures.

    An error of ε in Σ π W is then at most ε in the law, and relatively in every measure. The
    typical value keeps the states that lead to a rare event, and not just the event itself.
    """

    def __init__(self, functions: Sequence[_Function], columns: Columns, pi: Any) -> None:
        self.functions, self.values, self.scales, self.typical = [], [], [], []
        for function in functions:
            values = np.broadcast_to(function(columns), len(pi))
            if not np.isfinite(values).all():
                values = np.where(pi > 0, values, 0)
            sizes = np.abs(values)
            terms = pi * sizes
            total = float(terms.sum())
            if not np.isfinite(total):
                raise SolveError("A measure is infinite or undefined, or overflows float64.")
            if total > 0:
                self.functions.append(function)
                self.values.append(values)
                self.scales.append(max(abs(float(pi @ values)), _CANCELLATION * total, _SMALLEST))
                self.typical.append(float((terms / total) @ sizes))

    @property
    def least(self) -> float:
        """The weight of a state where every function is small."""
        return 1 + sum(map(np.divide, self.typical, self.scales))

    @np.errstate(all="ignore")
    def __call__(self, columns: Columns) -> Any:
        weight: Any = np.ones(len(columns[0]))
        for function, scale, typical in zip(self.functions, self.scales, self.typical, strict=True):
            try:
                weight += np.fmax(np.abs(function(columns)), typical) / scale
            except LookupError:  # a table ends short of these points, which may never be kept
                weight += typical / scale
        return np.minimum(weight, 1e300, out=weight)


def measure_function(lattice: Lattice, measure: Measure) -> _Function:
    """The function of the state whose mean is the measure."""
    names, subject = list(dict(lattice.variables)), measure.arguments[0]
    if measure.name == "pmf":
        point = read_point(names, subject)
        return lambda columns: 1.0 * np.all(list(map(np.equal, columns, point)), axis=0)
    if measure.name in ("mean", "moment"):
        checks.one_of("variable", subject, names)
        axis, power = names.index(subject), (*measure.arguments, 1)[1]
        return np.errstate(over="ignore")(lambda columns: columns[axis].astype(float) ** power)
    kind = "label" if measure.name == "prob" else "reward"
    table = dict(lattice.labels if kind == "label" else lattice.rewards)
    checks.one_of(kind, subject, table)
    as_type = bool if kind == "label" else float
    return lambda columns: 1.0 * values_at(lattice, table[subject], columns).astype(as_type)
