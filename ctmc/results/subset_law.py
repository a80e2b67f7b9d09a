"""The law of a lattice on the states that hold its mass."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.chains.subset import LatticeSubset, read_point
from ctmc.errors import InputError
from ctmc.results.law import measure
from ctmc.results.state_law import DiscreteLaw, StateLaw
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace, on_host


class SubsetLaw(StateLaw):
    """`values` is flat, one for each kept state. Only `pi` lays them out in their box."""

    space: LatticeSubset

    @property
    def pi(self) -> Numbers:
        """`pi[i, j]` is the probability of the point (i, j), and 0 if that was not kept."""
        space = self.space
        where = tuple(space.points.columns)
        if is_traced(self.values):
            return jnp.zeros(space.box).at[where].set(self.values)
        what = f"pi, a box of {' × '.join(f'{n:,}' for n in space.box)} numbers,"
        advice = "Use kept(), which gives only the states that hold mass, or a marginal."
        require_memory(16.0 * math.prod(map(float, space.box)), what, advice=advice)
        box = np.zeros(space.box)
        box[where] = self.values
        return jax.device_put(box)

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

    def edge_mass(self) -> Scalar:
        bounds = zip(self.space.variables, self.space.sizes, self.space.points.ends, strict=True)
        return sum(self.marginal(name)[end - 1] for name, size, end in bounds if not size)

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
