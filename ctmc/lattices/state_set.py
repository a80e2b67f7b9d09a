"""Any states of a lattice, in any order, and their moves in the untruncated chain."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.points import Columns
from ctmc.errors import InputError
from ctmc.lattices.rules import Jump, wrong_rate
from ctmc.lattices.transitions import Traced, Transition, is_state, transitions, values_at

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class StateSet:
    """Points as flat columns. A point that is not a valid state has no moves."""

    lattice: "Lattice"
    columns: Columns

    @property
    def count(self) -> int:
        return len(self.columns[0])

    @property
    def variables(self) -> dict[str, NDArray[np.int64]]:
        return dict(zip(dict(self.lattice.variables), self.columns, strict=True))

    @cached_property
    def valid(self) -> NDArray[np.bool_]:
        with untruncated():
            return is_state(self.lattice, self.columns)

    @cached_property
    def transitions(self) -> list[Transition]:
        """The move of each rule from each state, with rate 0 where it cannot happen."""
        with untruncated():
            moves = list(transitions(self.lattice, self.columns))
            exist = [is_state(self.lattice, target) for _, target in moves]
        found = []
        for number, (rate, target) in enumerate(moves, 1):
            happens = self.valid & exist[number - 1]
            if isinstance(self.lattice.rules[number - 1], Jump):
                happens &= np.not_equal(target, self.columns).any(0)
            rate = np.where(happens, rate, 0.0)
            if (wrong := ~(rate >= 0)).any():  # an overflow far out is left to the caller
                raise wrong_rate(number, rate[wrong][0], self.name(wrong))
            found.append(Transition(rate, target))
        return found

    def values(self, function: Any) -> Floats:
        """A number or a function of the state, with one value for each state."""
        with untruncated():
            values = values_at(self.lattice, function, self.columns)
        return np.broadcast_to(values, self.count).astype(float)

    def name(self, mask: NDArray[np.bool_]) -> str:
        """The first of the states where a mask holds, written as `(Q=3, S=1)`."""
        first = mask.argmax()
        return f"({', '.join(f'{name}={c[first]}' for name, c in self.variables.items())})"


@contextmanager
def untruncated() -> Iterator[None]:
    """Explain how a function of the state fails where it is called far out."""
    try:
        yield
    except IndexError as error:
        raise InputError(
            "A function of the state must be defined beyond any truncation, but one indexes past "
            f"the end of a table ({error}). Cap the index, as in table[np.minimum(Q, last)]."
        ) from error
    except Traced:
        raise InputError(
            "Exact laws and bounds are not available under jit, vmap or grad."
        ) from None
