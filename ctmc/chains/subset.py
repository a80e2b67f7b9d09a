"""Any finite set of a lattice's states, as a state space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced


@dataclass(frozen=True, eq=False, repr=False)
class LatticeSubset(StateSpace):
    """Some states of a lattice, with a column for each variable. `sizes` are None if unbounded.

    `bounds` is the shape of the box if that was fixed beforehand. Otherwise the points decide it.
    """

    points: Any = None
    sizes: tuple[int | None, ...] = ()
    least: int = 2
    bounds: tuple[int, ...] = ()

    @property
    def extents(self) -> dict[str, int]:
        """The bound that each variable stays below."""
        bounds = zip(self.variables, self.sizes, self.bounds or self.points.ends, strict=True)
        return {name: size or end for name, size, end in bounds}

    @property
    def truncation(self) -> int:
        """A number that all unbounded variables stay below, and no less than `least`."""
        bounds = zip(self.sizes, self.bounds or self.points.ends, strict=True)
        return max([self.least, *(end for size, end in bounds if not size)])

    @property
    def box(self) -> tuple[int, ...]:
        """The shape of the lattice at that truncation."""
        return self.bounds or tuple(size or self.truncation for size in self.sizes)

    @property
    def cut_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(self.sizes) if self.bounds and not size)

    @property
    def _has_gaps(self) -> bool:
        return self.size < math.prod(self.box)

    def per_state(self, values: NDArray[Any], what: str) -> NDArray[Any]:
        if values.shape not in (self.box, self.shape):
            raise InputError(f"{what} has shape {values.shape}, but the states {self.box}.")
        return values[tuple(self.points.columns)] if values.shape == self.box else values

    def in_box(self, values: Numbers, what: str, advice: str) -> Numbers:
        """One value for each state, laid out in the box with 0 at its other points."""
        what = f"{what}, a box of {' × '.join(f'{n:,}' for n in self.box)} numbers,"
        require_memory(16.0 * math.prod(map(float, self.box)), what, advice=advice)
        where = tuple(self.points.columns)
        if is_traced(values):
            return jnp.zeros(self.box).at[where].set(values)
        box = np.zeros(self.box)
        box[where] = values
        return jax.device_put(box)


def read_point(names: list[str], state: Any) -> tuple[int, ...]:
    """The coordinates of a state written `(3, 1)`, `{"Q": 3, "S": 1}`, `"Q=3,S=1"` or `3`."""
    given = state
    if isinstance(state, str):
        words = [word.strip() for word in state.strip().strip("()").split(",")]
        pairs = [[part.strip() for part in word.split("=", 1)] for word in words]
        given = dict(pairs) if all(len(pair) == 2 for pair in pairs) else tuple(words)
    if isinstance(given, Mapping):
        for name in given:
            checks.one_of("variable", name, names)
        given = tuple(given[name] for name in names if name in given)
    elif not isinstance(given, tuple):
        number = checks.whole_number("A state's number", given)
        given = (0,) * len(names) if number == 0 else (number,)
    if len(given) != len(names):
        raise InputError(f"The state {state} must give one value for each of {', '.join(names)}.")
    return tuple(map(_coordinate, names, given))


def _coordinate(name: str, value: Any) -> int:
    if isinstance(value, str):
        try:
            value = float({"true": "1", "false": "0"}.get(value.lower(), value))
        except ValueError:
            raise InputError(f"{name} must be a number, but is {value!r}.") from None
    return checks.whole_number(name, value)
