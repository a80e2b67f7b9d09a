"""Refuse what a file claims to hold before any memory is spent on it."""

from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory

MOST_STATES = 2**31 - 1  # indices have 32 bits
BYTES_PER_STATE = 64
BYTES_PER_ENTRY = 48


def check_size(where: object, states: int, entries: int = 0) -> None:
    """Require that a matrix of this size can be indexed, and loaded in the memory that is free."""
    if states < 1:
        raise InputError(f"{where}: the chain has no states.")
    for count, what in ((states, "states"), (entries, "transitions")):
        if count > MOST_STATES:
            raise InputError(f"{where}: {count:,} {what} are over the limit of {MOST_STATES:,}.")
    require_memory(
        states * BYTES_PER_STATE + entries * BYTES_PER_ENTRY,
        f"Loading {states:,} states and {entries:,} transitions ({where})",
    )
