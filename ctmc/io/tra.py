"""Transition files: PRISM's .tra and .pexp, and Storm's .tra."""

import re
from functools import partial
from itertools import islice

import numpy as np

from ctmc.io.annotations import SECTION, read_sections
from ctmc.io.contents import NOT_A_CHAIN, Contents
from ctmc.io.entries import Entries, check_count, read_entries
from ctmc.io.limits import check_size
from ctmc.io.text import Text, open_text, quoted

PRISM_HEADER = re.compile(r"#\s*Transitions\b\s*(?:\(\s*(\w+)\s*\))?", re.IGNORECASE)
STORM_HEADER = re.compile(r"(ctmc|dtmc|mdp|pomdp|ma|ctmdp|smg)$", re.IGNORECASE)


def read_tra(text: Text) -> Contents:
    """Read either dialect: Storm's opens with the type, and PRISM's with the size."""
    kind = None
    while text.peek().startswith("#"):
        if (header := PRISM_HEADER.match(text.take())) and header[1]:
            kind = declared_kind(text, header[1])
    line = text.take()
    if not line:
        raise text.fault("the file ends before the first transition.")
    if line.isalpha():
        return _read_storm(text, declared_kind(text, line))
    return _read_prism(text, line, kind)


def declared_kind(text: Text, word: str) -> str:
    """The type that a header gives, if it is a Markov chain."""
    if word.lower() in ("ctmc", "dtmc"):
        return word.lower()
    if word.lower() in ("idtmc", "imdp", "ipomdp"):
        raise text.fault(f"{word} is an interval model, which has no one stationary law.")
    raise text.fault(f"the type is {quoted(word)}, {NOT_A_CHAIN}")


def _read_prism(text: Text, line: str, kind: str | None) -> Contents:
    words, size_line = line.partition("#")[0].split(), text.line
    if len(words) in (3, 4) and all(map(str.isdecimal, words)):
        raise text.fault(
            f"the size line {quoted(line)} has {len(words)} numbers, which marks an MDP or POMDP."
            " Export the chain that a scheduler induces. A chain opens with 'states transitions'."
        )
    if len(words) != 2:
        raise text.fault(f"expected 'states transitions', 'ctmc' or 'dtmc', not {quoted(line)}.")
    size, count = (text.whole(word, "a size") for word in words)
    check_size(f"{text.path}, line {size_line}", size, count)
    initial = []

    def is_initial(line: str) -> bool:
        head, *rest = line.split()
        if head == "-" and rest:
            initial.append(text.state(rest[0], size))
        return head == "-" and bool(rest)

    def read_apart() -> Entries:
        with open_text(text.path) as again:
            next(islice(again, size_line, size_line), None)  # pass the lines up to the size line
            return read(again, actions=True)

    read = partial(read_entries, size=size, row_form=True, other=is_initial, until=SECTION)
    entries = read(text)
    if len(entries) + len(initial) != count:
        check_count(text, len(entries), count, size_line, "transitions")
    contents = Contents(entries.matrix(size), kind, loops=True, counted=True)
    if contents.matrix.nnz < len(entries):
        contents.parallel = read_apart
    del entries
    if initial:
        contents.labels["init"] = np.isin(np.arange(size), initial)
    read_sections(text, contents)
    return contents


def _read_storm(text: Text, kind: str) -> Contents:
    entries = read_entries(text)
    if not entries:
        raise text.fault("the file ends before the first transition.")
    last, top = int(np.max(entries.sources)), int(np.max(entries.targets))
    check_size(text.path, max(last, top) + 1, len(entries))
    # This dialect has no counts, so missing last rows are the only sign of a cut.
    if top > last:
        raise text.fault(
            f"the transitions end at state {last}, but lead to state {top}, so the file looks cut"
            f" off. If that state is absorbing, add the line '{top} {top} 1'."
        )
    return Contents(entries.matrix(last + 1), kind, loops=True)
