"""Storm's direct encoding, .drn."""

import re
from array import array
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.io.contents import Contents
from ctmc.io.entries import Entries, check_count, rate
from ctmc.io.limits import check_size, require_room
from ctmc.io.text import Text, quoted
from ctmc.io.tra import declared_kind

_STATE = re.compile(r"state\s+(\S+)\s*(?:!\s*([^\s\[]+))?\s*(?:\[([^\]]*)\])?(.*)", re.IGNORECASE)
_ACTION = re.compile(r"action\b[^\[]*(?:\[([^\]]*)\])?$", re.IGNORECASE)
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_VARIABLE = re.compile(r"(!?)(\w*)(?:=(-?\d{1,18}))?")
_ROUNDING = 1e-4  # Storm may round each rate, and their sum, to six digits


def read_drn(text: Text) -> Contents:
    """Read a chain with its labels, rewards and state variables."""
    return _Reader(text).read()


class _Reader:
    def __init__(self, text: Text) -> None:
        self.text = text
        self.kind, self.size, self.size_line = "", 0, 0
        self.reward_names: list[str] = []
        self.reward_line, self.has_unnamed = "", False
        self.placeholders: dict[str, str] = {}
        self._read_header()
        self.entries = Entries()
        self.labels: dict[str, array[int]] = defaultdict(lambda: array("i"))
        self.valuations = _Valuations()
        shape = (2, len(self.reward_names), self.size)
        require_room(8 * int(np.prod(shape)), f"Loading the rewards of {text.path}")
        self.rewards = np.zeros(shape)  # earned in each state, and on leaving it

    def read(self) -> Contents:
        text, state = self.text, -1
        in_action, exit_rate, total, state_line = False, None, 0.0, 0
        for line in map(str.strip, text):
            if line[:1].isdigit() and in_action:
                end, _, value = line.partition(":")
                target = text.state(end.rstrip(), self.size)
                amount = rate(text, self._resolve(value), state, target)
                self.entries.add(state, target, amount)
                total += amount
            elif not line or line.startswith("//"):
                if line.startswith("//[") and not in_action:
                    self.valuations.add(state, line)
            elif (match := _ACTION.match(line)) and state >= 0:
                if in_action:
                    raise text.fault(f"state {state} has a second action, so this is an MDP.")
                in_action = True
                self._read_rewards(match[1], 1, state)
            elif match := _STATE.match(line):
                self._check_exit(exit_rate, total, state_line)
                state, in_action, total, state_line = state + 1, False, 0.0, text.line
                exit_rate = self._read_state(match, state)
            else:
                raise text.fault(f"expected a state, its action or 'j : x', not {quoted(line)}.")
        check_count(text, state + 1, self.size, self.size_line, "states")
        if not self.entries or self.entries.sources[-1] != state:
            raise text.fault("the last state has no transitions. The file may be cut off.")
        self._check_exit(exit_rate, total, state_line)
        return self._contents()

    def _read_header(self) -> None:
        text = self.text
        while (line := text.take()).lower() != "@model":
            key, _, value = (part.strip() for part in line.partition(":"))
            key = key.lower()
            if not line:
                raise text.fault("the file ends before '@model'. It may be cut off.")
            if key == "@type":
                self.kind = declared_kind(text, value)
            elif key == "@value_type" and "interval" in value.lower():
                raise text.fault("this is an interval model, which has no one stationary law.")
            elif key == "@parameters" and (parameters := self._field()):
                raise text.fault(f"give values to the parameters {quoted(parameters)} in Storm.")
            elif key == "@reward_models":
                text.skip_comments("//")
                self.reward_line = "" if text.peek()[:1] in "@" else text.block()[0]
                self.reward_names = self._field().split()
            elif key == "@nr_states":
                self.size, self.size_line = text.whole(self._field(), "the size"), text.line
                check_size(f"{text.path}, line {text.line}", self.size)
            elif key == "@nr_choices":
                if text.whole(self._field(), "the number of choices") > self.size > 0:
                    raise text.fault("there are more choices than states, so this is an MDP.")
            elif line.startswith("$"):
                self.placeholders[line.partition(":")[0].strip()] = value
            elif key not in ("@value_type", "@parameters", "@placeholders") and key[:2] != "//":
                raise text.fault(f"expected a header such as '@type: CTMC', not {quoted(line)}.")
        if not (self.kind and self.size):
            raise text.fault("'@type' and '@nr_states' must come before '@model'.")

    def _field(self) -> str:
        """The line under a header, which may be blank."""
        self.text.skip_comments("//")
        return "" if self.text.peek().startswith("@") else self.text.take()

    def _resolve(self, token: str) -> str:
        token = token.strip()
        return self.placeholders.get(token, token)

    def _read_state(self, match: re.Match[str], state: int) -> float | None:
        if self.text.state(match[1], self.size) != state:
            raise self.text.fault(f"expected state {state}, as states come in order.")
        self._read_rewards(match[3], 0, state)
        for in_quotes, bare in _LABEL.findall(match[4]):
            self.labels[in_quotes or bare].append(state)
        return None if match[2] is None else self.text.number(self._resolve(match[2]))

    def _read_rewards(self, listed: str | None, part: int, state: int) -> None:
        if listed is None or not listed.strip():
            return
        values = [self.text.number(self._resolve(word)) for word in listed.split(",")]
        if len(values) == len(self.reward_names) + 1:
            self._add_unnamed_reward()
        if len(values) != len(self.reward_names):
            raise self.text.fault(f"expected {len(self.reward_names)} rewards, not {len(values)}.")
        self.rewards[part, :, state] = values

    def _add_unnamed_reward(self) -> None:
        """Storm follows each name with a space, so an extra one shows where the unnamed one is."""
        words = self.reward_line.removesuffix(" ").split(" ")
        places = {sum(map(bool, words[:at])) for at, word in enumerate(words) if not word}
        if len(places) == 1 and not self.has_unnamed:
            self.has_unnamed, place = True, places.pop()
            self.reward_names.insert(
                place, "unnamed" if "reward" in self.reward_names else "reward"
            )
            self.rewards = np.insert(self.rewards, place, 0.0, axis=1)

    def _check_exit(self, exit_rate: float | None, total: float, line: int) -> None:
        if exit_rate is not None and abs(total - exit_rate) > _ROUNDING * exit_rate:
            raise self.text.fault(
                f"the exit rate is {exit_rate:g}, but the state's rates sum to {total:g}."
                " The file may be cut off.",
                line,
            )

    def _contents(self) -> Contents:
        contents = Contents(self.entries.matrix(self.size), self.kind, loops=True)
        require_room(self.size * len(self.labels), f"Loading the labels of {self.text.path}")
        for name, states in self.labels.items():
            contents.labels[name] = np.zeros(self.size, bool)
            contents.labels[name][np.asarray(states)] = True
        leaving = contents.matrix.sum(axis=1) if self.kind == "ctmc" else 1.0
        rewards = self.rewards[0] + leaving * self.rewards[1]
        contents.rewards = dict(zip(self.reward_names, rewards, strict=True))
        contents.variables = self.valuations.variables(self.size)
        return contents


class _Valuations:
    """The comments `//[x=1 & !b]` under states. Being comments, they are dropped if irregular."""

    def __init__(self) -> None:
        self.names: dict[int, str] = {}
        self.integers: set[int] = set()
        self.values = array("q")
        self.count = 0

    def add(self, state: int, line: str) -> None:
        terms = [_VARIABLE.fullmatch(term.strip()) for term in line[3:-1].split("&")]
        if state != self.count or len(self.values) != len(terms) * state or not all(terms):
            return
        self.count += 1
        for place, (negated, name, value) in enumerate(term.groups() for term in terms if term):
            if name:  # Storm may leave out the name of a boolean that is true
                self.names[place] = name
            if value:
                self.integers.add(place)
            self.values.append(int(value) if value else not negated)

    def variables(self, size: int) -> dict[str, NDArray[Any]]:
        if self.count != size or len(self.values) % size:
            return {}
        columns = np.asarray(self.values).reshape(size, -1).T
        return {
            name: columns[place].astype(np.int64 if place in self.integers else bool)
            for place, name in sorted(self.names.items())
        }
