"""What the headings of a table say: which column or side holds sources, targets and values."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ctmc.chains.naming import fold, listed
from ctmc.errors import InputError

_SOURCE = {"from", "source", "src", "origin", "start", "current", "i", "row", "von", "de"}
_SOURCE |= {"prev", "previous", "old", "before", "today", "initial", "orig"}
_TARGET = {"to", "target", "tgt", "dst", "dest", "destination", "end", "next", "j", "col"}
_TARGET |= {"column", "nach", "vers", "new", "after", "tomorrow", "final", "successor"}
_FILLER = {"state", "node", "id", "name", "index", "idx"}
_KINDS = dict.fromkeys(("rate", "rates", "intensity", "q"), "ctmc")
_KINDS |= dict.fromkeys(("probability", "probabilities", "prob", "p"), "dtmc")
_VALUE = {"value", "weight", "x"}
# These name the values only if no heading has one of the words above.
_RARER = dict.fromkeys(("percent", "percentage", "pct", "proportion", "share"), "dtmc")
_RARER |= dict.fromkeys(("count", "counts", "n", "freq", "frequency", "observed"), "counts")
_RARER |= dict.fromkeys(("observations", "occurrences", "transitions", "number", "size"), "counts")


class EdgeColumns(NamedTuple):
    """Where a list of edges has what. `kind` is what the heading of the values says they are."""

    source: int
    target: int
    value: int | None  # without one, each row is one observed transition
    kind: str | None = None
    note: str = ""


def edge_columns(headings: Sequence[str], kind: str | None) -> EdgeColumns | None:
    """The columns of a list of edges, or None if the headings do not show it to be one."""
    words = {
        column: _words(heading)
        for column, heading in enumerate(headings)
        if heading and not re.fullmatch(r"Unnamed: \d+", heading)  # pandas' row numbers
    }
    ends, note = _named_ends(headings, words), ""
    if ends is None and (ends := _ends_beside_values(words)):
        source, target = (repr(headings[column]) for column in ends)
        note = f"The columns {source} and {target} were read as source and target."
    if ends is None:
        return None
    others = [c for c, own in words.items() if c not in ends and not (own and own <= _FILLER)]
    if not others:
        if kind == "counts":
            return EdgeColumns(*ends, None, kind)
        raise InputError(
            "there is no column of rates or probabilities. If each row is one observed transition, "
            "give --kind counts, or use Chain.from_counts."
        )
    value, found = value_heading([headings[column] for column in others], kind)
    if not (found or words[others[value]] & _VALUE):
        note = f"The values were taken from the column {headings[others[value]]!r}."
    return EdgeColumns(*ends, others[value], found, note)


def value_heading(headings: Sequence[str], kind: str | None) -> tuple[int, str | None]:
    """Which of these headings is that of the values, and their kind. `kind` breaks a tie."""
    words = [_words(heading) for heading in headings]
    usual, rarer = (
        {place: table[word] for place, own in enumerate(words) for word in sorted(own & set(table))}
        for table in (_KINDS, _RARER)
    )
    kinds = rarer | usual
    places = (
        [place for place in kinds if kinds[place] == kind]
        or list(usual)
        or [place for place, own in enumerate(words) if own & _VALUE]
        or list(rarer)
        or list(range(len(words)))
    )
    if len(places) > 1:
        raise InputError(
            f"any of {listed([headings[place] for place in places])} may hold the values. Name "
            "just one 'rate', 'probability' or 'count'."
        )
    return places[0], kinds.get(places[0])


def side_of(heading: str) -> str | None:
    r"""Whether a heading speaks of `"sources"` or `"targets"`. In `to\from`, the first counts."""
    words = re.findall(r"[^\W_]+", fold(_spaced(heading)))
    sides = ["sources" if w in _SOURCE else "targets" for w in words if w in _SOURCE | _TARGET]
    if len(set(sides)) == 2 and re.match(r"[^↓]*→.*↓", heading):  # as in "to → from ↓"
        return sides[-1]
    return sides[0] if sides else None


def is_total(heading: str) -> bool:
    """Whether a heading is that of the sums which a spreadsheet adds."""
    return re.fullmatch(r"(row |column |grand )?(totals?|sums?|σ):?", fold(heading)) is not None


def _named_ends(headings: Sequence[str], words: Mapping[int, set[str]]) -> tuple[int, int] | None:
    """The source and target: `from` and `to` alone, or else with other words, as `to_status`."""
    bare = {column: own - _FILLER for column, own in words.items() if own - _FILLER}
    sources, targets = ([c for c in bare if bare[c] <= side] for side in (_SOURCE, _TARGET))
    sources = sources or [column for column in words if words[column] == {"state"}]
    if not (sources and targets):
        sources, targets = (
            [column for column, own in bare.items() if own & side and not own & other]
            for side, other in ((_SOURCE, _TARGET), (_TARGET, _SOURCE))
        )
        if len(sources) * len(targets) > 1:
            rests = {frozenset(bare[c] - _SOURCE) for c in sources}
            rests &= {frozenset(bare[c] - _TARGET) for c in targets}
            sources = [column for column in sources if bare[column] - _SOURCE in rests]
            targets = [column for column in targets if bare[column] - _TARGET in rests]
    if not sources:  # as in "status, next_status"
        rests = {frozenset(words[column] - _TARGET) for column in targets}
        sources = [column for column, own in words.items() if own and own in rests]
    if not targets:
        rests = {frozenset(words[column] - _SOURCE) for column in sources}
        targets = [column for column, own in words.items() if own and own in rests]
    if not (sources and targets):
        return None
    for found in (sources, targets):
        if len(found) > 1:
            raise InputError(f"the columns {listed([headings[c] for c in found])} mean the same.")
    return sources[0], targets[0]


def _ends_beside_values(words: Mapping[int, set[str]]) -> tuple[int, int] | None:
    """Beside a column that is plainly that of the values: `u` and `v`, or the only two others."""
    plain = {word for word in (*_KINDS, *_VALUE, *_RARER) if len(word) > 1}
    ends = [column for column, own in words.items() if not own & plain]
    u, v = ([column for column in ends if words[column] == {end}] for end in "uv")
    if u and v and len(ends) < len(words):  # NetworkX's names for the ends
        return u[0], v[0]
    if (len(words), len(ends)) != (3, 2):
        return None
    first, second = (words[column] for column in ends)
    turned = first & _TARGET or second & _SOURCE
    return (ends[1], ends[0]) if turned else (ends[0], ends[1])


def _words(heading: str) -> set[str]:
    """The words of a heading, less any unit in brackets."""
    words = re.findall(r"[^\W_]+", re.split(r"(?<=.)[(\[]", fold(_spaced(heading)))[0])
    return {"percent"} if heading.strip() == "%" else set(words)


def _spaced(heading: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
