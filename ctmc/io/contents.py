"""What a reader found in a file, before it is understood as a chain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ctmc.io.entries import Entries

NOT_A_CHAIN = (
    "but only a CTMC or a DTMC can be solved. For an MDP, export the chain that a scheduler "
    "induces."
)


@dataclass
class Contents:
    """A square matrix as the file has it, diagonal included, and what it says of the states."""

    matrix: "csr_array[Any, tuple[int, int]]"
    kind: str | None = None  # "ctmc", "dtmc" or "counts", where the file says so
    first: int = 0  # the number that the file gives its first state
    loops: bool = False  # whether the format lists the self-loops of a CTMC
    counted: bool = False  # whether its files open with their counts, as PRISM's do
    is_table: bool = False  # whether it came from rows of cells
    by_columns: bool = False  # whether its headings say that the columns are the sources
    # Where two transitions join the same states: reads all again, apart and with their actions.
    parallel: "Callable[[], Entries] | None" = None
    names: list[str] | None = None
    variables: dict[str, NDArray[Any]] = field(default_factory=dict)
    labels: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    rewards: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)  # rewards left open, and why
    notes: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    def add_reward(self, name: str, values: NDArray[np.float64]) -> None:
        """Add to a reward: what is earned in states and on transitions shares a name."""
        self.rewards[name] = self.rewards.get(name, 0.0) + values

    def describe(self, state: int) -> str:
        """A state, so that it can be found in the file."""
        if self.names is not None:
            return repr(self.names[state])
        if self.variables:
            values = ", ".join(f"{name}={column[state]}" for name, column in self.variables.items())
            return f"{state} ({values})"
        return f"{state} (row {state + self.first} of the file)" if self.first else str(state)
