"""Refuse what a file claims to hold before any memory is spent on it."""

from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory

MOST_STATES = 2**31 - 1  # indices have 32 bits
# The most that any reader holds at once, as measured on .tra files, with some room.
BYTES_PER_STATE = 64
BYTES_PER_ENTRY = 48

_UNCHECKED_BYTES = 1 << 20  # quicker to read than the free memory is to look up
_ADVICE = "Check that the file is as large as it claims, or load it where there is more memory."


def check_size(where: object, states: int, entries: int = 0) -> None:
    """Require that a matrix of this size can be indexed, and loaded in the memory that is free."""
    if states < 1:
        raise InputError(f"{where}: the chain has no states.")
    for count, what in ((states, "states"), (entries, "transitions")):
        if count > MOST_STATES:
            raise InputError(f"{where}: {count:,} {what} are over the limit of {MOST_STATES:,}.")
    require_room(
        states * BYTES_PER_STATE + entries * BYTES_PER_ENTRY,
        f"Loading {states:,} states and {entries:,} transitions ({where})",
    )


def require_room(needed: float, what: str) -> None:
    """Require this many free bytes on the host, with advice that suits a file."""
    if needed > _UNCHECKED_BYTES:
        require_memory(needed, what, advice=_ADVICE)
