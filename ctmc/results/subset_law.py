"""The law of a lattice on the states that hold its mass."""

from typing import Any

import numpy as np

from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.results.law import measure
from ctmc.results.state_law import DiscreteLaw, StateLaw
from ctmc.results.tail import tail_error
from ctmc.runtime.tracing import Numbers, Scalar, namespace, on_host


class SubsetLaw(StateLaw):
    """`values` is flat, one for each kept state. Only `pi` lays them out in their box."""

    space: LatticeSubset

    @property
    def pi(self) -> Numbers:
        """`pi[i, j]` is the probability of the point (i, j), and 0 if that was not kept."""
        advice = "Use kept(), which gives only the states that hold mass, or a marginal."
        return self.space.in_box(self.values, "pi", advice)

    @property
    def extents(self) -> dict[str, int]:
        return self.space.extents

    @measure
    def pmf(self, state: str | Any, /, *more: Any) -> Scalar:
        """The probability of one state, given by name, number or variables."""
        state, names = (state, *more) if more else state, list(self.space.variables)
        self._require_all_variables(state, len(names))
        point = read_point(names, state)
        for value, size, bound in zip(point, self.space.sizes, self.space.box, strict=True):
            if value >= bound:
                advice = " It lies beyond the truncation, so name it in `measures`." * (not size)
                raise InputError(f"No states match {state}, and one must.{advice}")
        index = self.space.points.find([np.array([value]) for value in point])[0]
        return on_host(self.values)[index] if index >= 0 else np.float64(0)

    def marginal(self, variable: str) -> Numbers:
        marginal = super().marginal(variable)
        bound = self.space.box[list(self.space.variables).index(variable)]
        return namespace(marginal).pad(marginal, (0, bound - len(marginal)))

    def tail_error(self) -> Scalar:
        names = list(self.space.variables)
        return sum(tail_error(self._up_to_edge(names[axis])) for axis in self.space.cut_axes)

    def edge_mass(self) -> Scalar:
        sizes = zip(self.space.variables, self.space.sizes, strict=True)
        return sum(self._up_to_edge(name)[-1] for name, size in sizes if not size)

    def _up_to_edge(self, variable: str) -> Numbers:
        return self.marginal(variable)[: self.extents[variable]]

    def distance(self, other: DiscreteLaw) -> float:
        columns, theirs = other.kept()
        index = self.space.points.find(list(columns.values()))
        ours = np.array(self.values)
        ours[index[index >= 0]] -= theirs[index >= 0]
        return float(np.abs(ours).sum() + theirs[index < 0].sum())

    def _weigh(self, values: Any) -> Scalar:
        """Values may also be given over the box, as they are for `pi`."""
        array, space = namespace(values).asarray(values), self.space
        over_box = array.ndim == len(space.box) and all(
            length in (1, full) for length, full in zip(array.shape, space.box, strict=True)
        )
        if over_box:
            places = zip(space.points.columns, array.shape, strict=True)
            array = array[tuple(column if length > 1 else 0 for column, length in places)]
        elif array.ndim and array.shape not in ((1,), space.shape):
            raise InputError(f"The values have shape {array.shape}, but the states {space.box}.")
        return super()._weigh(array)


def law_on(values: Any, space: Any) -> StateLaw:
    """The kind of law that suits the space."""
    return (SubsetLaw if isinstance(space, LatticeSubset) else StateLaw)(values, space)
