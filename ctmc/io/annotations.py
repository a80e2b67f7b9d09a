"""State variables, labels and rewards: the files beside a .tra, or the sections of a .pexp."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.io.contents import Contents
from ctmc.io.entries import Entries, check_count, parse_block, read_entries
from ctmc.io.limits import require_room
from ctmc.io.text import Text, quoted

SECTION = re.compile(
    r"#\s*(transitions(?=\s*(?:\(\w+\))?$)|(?:states|labels|(?:state|transition) rewards)$"
    r'|reward structure(?=:?\s*(?:"(.*)")?$))',
    re.IGNORECASE,
)
_PUNCTUATION = str.maketrans(":(),", "    ")


def read_sections(text: Text, contents: Contents, section: str = "", name: str = "reward") -> None:
    """Read to the end of the file. `section` is what lines under no heading are.

    A reward that has no name of its own gets `name` or, in a .pexp, its position from 1.
    """
    structures, alone = 0, bool(section)
    while line := text.peek():
        if heading := SECTION.match(line):
            text.skip()
            section = heading[1].lower()
            if section == "reward structure":
                # In one file, the two halves of a structure each have a heading.
                second_half = text.peek().lower().endswith("transition rewards") and structures
                structures += not second_half
                name = heading[2] or (name if alone else str(structures))
                section = "transition rewards" if ".trew" in text.path.suffixes else "state rewards"
        elif line.startswith("#") and line.upper() != "#DECLARATION":
            text.skip()
        elif section == "states":
            contents.variables |= _read_states(text, contents.size)
        elif section == "labels":
            contents.labels |= _read_labels(text, contents.size)
        elif section == "state rewards":
            contents.add_reward(name, _read_state_rewards(text, contents))
        elif section == "transition rewards":
            contents.add_reward(name, _read_transition_rewards(text, contents, name))
        else:
            raise text.fault("a second chain begins here, but a file holds one.", text.line + 1)


def _body(text: Text) -> Iterator[str]:
    """Take the lines up to the next section, less comments."""
    while (line := text.peek()) and not (line[0] == "#" and SECTION.match(line)):
        text.skip()
        if line[0] != "#":
            yield line


def _read_states(text: Text, size: int) -> dict[str, NDArray[Any]]:
    line = text.take()
    names = [name.strip() for name in line[1:-1].split(",")]
    if line[0] + line[-1] != "()" or not all(names) or len(set(names)) < len(names):
        raise text.fault(f"expected distinct variables as '(x,y)', but found {quoted(line)}.")
    require_room(16 * size * len(names), f"Loading the state variables of {text.path}")
    values, count = np.empty((len(names), size), np.int64), 0
    example = text.peek().lower().translate(_PUNCTUATION).split()[1:]
    while (lines := text.block()) and not SECTION.match(lines[0].strip()):
        table = parse_block(_as_integers("\n".join(lines)).split("\n"), np.int64, ndmin=2)
        if table is not None and _continues(table, count, values) and _all_closed(lines, table):
            values[:, count : count + len(table)] = table[:, 1:].T
            count += len(table)
            text.skip(len(lines))
            continue
        for line in map(str.strip, lines):
            if SECTION.match(line):
                break
            text.skip()
            if line and line[0] != "#":
                values[:, count % size] = _valuation(text, line, count, size, len(names))
                count += 1
    if count != size:
        raise text.fault(f"the chain has {size:,} states, but this file ends after {count:,}.")
    return {
        name: column.astype(bool) if word in ("true", "false") else column
        for name, column, word in zip(names, values, example + [""] * len(names), strict=False)
    }


def _as_integers(lines: str) -> str:
    return lines.lower().replace("true", "1").replace("false", "0").translate(_PUNCTUATION)


def _continues(table: NDArray[Any], count: int, values: NDArray[Any]) -> bool:
    """Whether the table holds all variables of the states that come next."""
    expected = np.arange(count, min(count + len(table), values.shape[1]))
    return table.shape[1] == len(values) + 1 and np.array_equal(table[:, 0], expected)


def _all_closed(lines: list[str], table: NDArray[Any]) -> bool:
    return "".join(lines).count(")") == len(table)


def _valuation(text: Text, line: str, state: int, size: int, width: int) -> list[int]:
    words = _as_integers(line).split()
    whole = all(re.fullmatch(r"-?\d{1,18}", word) for word in words)
    if len(words) != width + 1 or not whole or line[-1] != ")":
        raise text.fault(
            f"expected 'state:(values)' with {width} integers or booleans, not {quoted(line)}."
        )
    if text.state(words[0], size) != state:
        raise text.fault(f"expected state {state}, as states come in order, not {words[0]}.")
    return [int(word) for word in words[1:]]


def _read_labels(text: Text, size: int) -> dict[str, NDArray[np.bool_]]:
    line = text.take()
    if line.upper() == "#DECLARATION":  # Storm marks states by name, and PRISM by number
        names: dict[Any, str] = {}
        while (line := text.take()).upper() != "#END":
            if not line:
                raise text.fault("the file ends before '#END'. It may be cut off.")
            names |= {name: name for name in line.split()}
    elif re.fullmatch(r'(\d+\s*=\s*"[^"]*"\s*)+', line):
        names = dict(re.findall(r'(\d+)\s*=\s*"([^"]*)"', line))
    else:
        raise text.fault(f"""expected '0="init" ...' or '#DECLARATION', not {quoted(line)}.""")
    require_room(size * len(names), f"Loading the labels of {text.path}")
    labels = {name: np.zeros(size, bool) for name in names.values()}
    for line in _body(text):
        head, *keys = line.replace(":", " ", 1).split() or [line]
        state = text.state(head, size)
        for key in keys:
            if key not in names:
                raise text.fault(f"the label {quoted(key)} was not declared.")
            labels[names[key]][state] = True
    return labels


def _size_line(text: Text, contents: Contents) -> int | None:
    """Take PRISM's `states entries`, which Storm's files lack, and return the count."""
    words = text.peek().split()
    if len(words) == 2 and words[0] == str(contents.size):
        text.skip()
        return text.whole(words[1], "a count")
    if contents.counted:
        line = quoted(text.take())
        raise text.fault(f"expected the chain's {contents.size} states and a count, not {line}.")
    return None


def _read_state_rewards(text: Text, contents: Contents) -> NDArray[np.float64]:
    promised, size_line = _size_line(text, contents), text.line
    rewards, found = np.zeros(contents.size), 0
    for line in _body(text):
        words = line.split()
        if len(words) != 2:
            raise text.fault(f"expected 'state reward', but found {quoted(line)}.")
        rewards[text.state(words[0], contents.size)] += text.number(words[1])
        found += 1
    if promised is not None:
        check_count(text, found, promised, size_line, "rewards")
    return rewards


def _read_transition_rewards(text: Text, contents: Contents, name: str) -> NDArray[np.float64]:
    """The rate at which each state earns on its transitions: Σ reward × rate."""
    promised, size_line = _size_line(text, contents), text.line
    apart = contents.parallel is not None
    rewards = read_entries(
        text, contents.size, signed=True, row_form=True, actions=apart, until=SECTION
    )
    if promised is not None:
        check_count(text, len(rewards), promised, size_line, "rewards")
    if contents.parallel is None:
        return np.asarray(rewards.matrix(contents.size).multiply(contents.matrix).sum(axis=1))
    moves, earned = _by_ends(contents.parallel()), np.zeros(contents.size)
    for (source, target), paid in _by_ends(rewards).items():
        if (rate := _earning(paid, moves.get((source, target), []))) is None:
            contents.refused[name] = (
                f"The reward {name!r} cannot be used: {text.path.name} does not say which of the "
                f"actions from state {source} to state {target} earns it. List a reward for each "
                "action, in the order of the transitions, with 0 where there is none."
            )
        earned[source] += rate or 0.0
    return earned


def _by_ends(entries: Entries) -> dict[tuple[int, int], list[tuple[float, str]]]:
    """The values and actions of the entries that join each two states, in the file's order."""
    groups = defaultdict(list)
    for entry, ends in enumerate(zip(entries.sources, entries.targets, strict=True)):
        groups[ends].append((entries.values[entry], entries.actions.get(entry, "")))
    return groups


def _earning(paid: list[tuple[float, str]], moves: list[tuple[float, str]]) -> float | None:
    """Σ reward × rate between two states, or None if it is open which move earns which reward."""
    by_action = {action: rate for rate, action in moves}
    named = any(action for _, action in paid) and len(by_action) == len(moves)
    if named and all(action in by_action for _, action in paid):
        return sum(reward * by_action[action] for reward, action in paid)
    rates = [rate for rate, _ in moves]
    if len(set(rates)) <= 1 or not any(reward for reward, _ in paid):
        return sum(reward for reward, _ in paid) * max(rates, default=0.0)
    if len(paid) != len(moves):
        return None
    return sum(reward * rate for (reward, _), rate in zip(paid, rates, strict=True))
