"""Lines of `source target value`: the bulk of .tra, .trew and Matrix Market files."""

import re
import warnings
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike, NDArray

from ctmc.chains.matrix import CANCELLATION
from ctmc.io.limits import MOST_STATES, check_size
from ctmc.io.text import Text, quoted

_ENTRY = np.dtype([("source", np.int32), ("target", np.int32), ("value", np.float64)])
_NUMERIC = re.compile(r"[-+.,/\d]")


class Entries:
    """The entries of a matrix, in buffers that grow in place."""

    def __init__(self) -> None:
        self.sources, self.targets, self.values = array("i"), array("i"), array("d")
        self.actions: dict[int, str] = {}  # by entry, and only if they were asked for

    def __len__(self) -> int:
        return len(self.values)

    def add(self, source: int, target: int, value: float) -> None:
        self.sources.append(source)
        self.targets.append(target)
        self.values.append(value)

    def extend(self, sources: NDArray[Any], targets: NDArray[Any], values: NDArray[Any]) -> None:
        self.sources.frombytes(sources.tobytes())
        self.targets.frombytes(targets.tobytes())
        self.values.frombytes(values.tobytes())

    def matrix(self, size: int) -> "scipy.sparse.csr_array[Any, tuple[int, int]]":
        """The matrix, with repeated entries summed."""
        places = np.asarray(self.sources), np.asarray(self.targets)
        return scipy.sparse.csr_array((np.asarray(self.values), places), shape=(size, size))


def read_entries(
    text: Text,
    size: int = MOST_STATES,
    *,
    first: int = 0,
    signed: bool = False,
    row_form: bool = False,
    actions: bool = False,
    other: Callable[[str], bool] = lambda line: False,
    until: re.Pattern[str] | None = None,
) -> Entries:
    """Read to the end of the file, or up to a line that `until` matches.

    A block of plain lines is parsed at once by NumPy. Any other block goes line by line, which
    gives each fault its line, and lets `other` claim the lines peculiar to a format. Values off
    the diagonal may be negative only if `signed`. With `row_form`, a line may also be PRISM's
    `source value:target ...`. With `actions`, the word after each value is kept.
    """
    entries = Entries()
    checked = 1 << 20
    while lines := text.block():
        if len(entries) > checked:
            checked *= 2
            check_size(text.path, 1, len(entries))
        if not actions and (table := _plain_entries(lines, size, first)) is not None:
            entries.extend(table["source"] - first, table["target"] - first, table["value"])
            text.skip(len(lines))
            continue
        for line in map(str.strip, lines):
            if until and until.match(line):
                return entries
            text.skip()
            if not line or line[0] in "#%" or other(line):
                continue
            for source, target, value, *action in _split(text, line, row_form):
                ends = text.state(source, size, first), text.state(target, size, first)
                if actions and action:
                    entries.actions[len(entries)] = action[0]
                entries.add(*ends, text.number(value) if signed else rate(text, value, *ends))
    return entries


def rate(text: Text, token: str, source: int, target: int) -> float:
    """The value of a transition. Only the diagonal of a generator is negative."""
    value = text.number(token)
    if value < -CANCELLATION and source != target:
        raise text.fault(f"a rate or probability cannot be negative, but this is {quoted(token)}.")
    return value


def check_count(text: Text, found: int, promised: int, size_line: int, what: str) -> None:
    """Require as many entries as the size line gave."""
    if found != promised:
        cause = "It may be cut off." if found < promised else "Correct the count."
        raise text.fault(
            f"line {size_line} promises {promised:,} {what}, but there are {found:,}. {cause}"
        )


def parse_block(lines: list[str], dtype: DTypeLike, **options: Any) -> NDArray[Any] | None:
    """The numbers on these lines, or None unless all lines are regular."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # NumPy before 2.3 only warns as it reads 1.5 as 1
        try:
            return np.loadtxt(lines, dtype, comments=None, **options)
        except (ValueError, Warning):
            return None


def _plain_entries(lines: list[str], size: int, first: int) -> NDArray[Any] | None:
    table = parse_block(lines, _ENTRY, usecols=(0, 1, 2), ndmin=1)
    if table is None or _count_numbers(lines) != 3 * len(table):
        return None
    sources, targets, values = table["source"], table["target"], table["value"]
    in_range = all(first <= end.min() and end.max() < first + size for end in (sources, targets))
    # A zero may be a number that underflowed, so it gets a closer look.
    valid = np.isfinite(values) & ((values > 0) | ((values < 0) & (sources == targets)))
    return table if in_range and valid.all() else None


def _count_numbers(lines: list[str]) -> int:
    """Count the words that begin like numbers: an action may follow a value, a number may not."""
    codes = np.frombuffer(" ".join(["", *lines]).encode(), np.uint8)
    return int(np.count_nonzero((codes[:-1] <= 32) & (codes[1:] - 43 <= 14)))


def _split(text: Text, line: str, row_form: bool) -> list[list[str]]:
    """The source, target, value and any action of each entry on a line."""
    words = line.partition("#")[0].split()
    if row_form and words[0].isdecimal() and all(":" in word for word in words[1:]):
        parts = (word.split(":") for word in words[1:])
        return [[words[0], target, value, *action] for value, target, *action in parts]
    if len(words) < 3:
        raise text.fault(
            f"expected 'source target value', but found {quoted(line)}. The file may be cut off."
        )
    if len(words) > 3 and words[2][0] != "[" and any(map(_NUMERIC.match, words[3:])):
        raise text.fault(
            f"{quoted(line)} has more numbers than 'source target value'. If they are the choices"
            " of an MDP, export the chain that a scheduler induces."
        )
    return [words[:4]]
