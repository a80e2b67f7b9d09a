"""The unified Markov binary format, .umb: a tar archive of little-endian arrays and an index.

The layout is that of format version 1, as Storm writes it.
"""

import json
import tarfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.io.arrays import damaged
from ctmc.io.contents import NOT_A_CHAIN, Contents
from ctmc.io.limits import check_size, require_room
from ctmc.io.packing import unpacked

_KINDS = {"discrete": "dtmc", "stochastic": "ctmc"}
_CHUNK = 1 << 22  # bytes copied at a time, so that no member is held twice


def read_umb(path: Path) -> Contents:
    """Read a chain with its labels, rewards, initial states and state variables."""
    with unpacked(path) as stream, damaged(path, "UMB archive"):
        return _Archive(path, tarfile.TarFile(fileobj=stream)).contents()


def unnamed_reward(taken: Collection[object], position: int) -> str:
    """A name for an unnamed reward: `reward` or, if that is taken, one with its position."""
    name = f"reward_{position}" if "reward" in taken else "reward"
    while name in taken:
        name += "_"
    return name


class _Archive:
    """The members of an archive, read in one pass. Each is dropped once it has been decoded."""

    def __init__(self, path: Path, archive: tarfile.TarFile) -> None:
        self.path = path
        self.members: dict[str, NDArray[np.uint8]] = {}
        for member in archive:
            name = member.name.removeprefix("./")
            if member.isreg() and not name.startswith("actions/"):
                self.members[name] = self._bytes(archive, member)
            if name == "index.json":  # it comes first, so its claims are checked early
                self._read_index()
        if not hasattr(self, "index"):
            raise ValueError("it has no index.json")

    def _bytes(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> NDArray[np.uint8]:
        require_room(member.size, f"Unpacking {member.name} from {self.path}")
        file: Any = archive.extractfile(member)
        data = np.empty(member.size, np.uint8)
        for first in range(0, member.size, _CHUNK):
            file.readinto(data[first : first + _CHUNK])
        return data

    def _read_index(self) -> None:
        self.index = json.loads(self.members.pop("index.json").tobytes())
        if (version := self.index["format-version"]) > 1:
            raise InputError(f"{self.path} has UMB version {version}, but this ctmc reads 1.")
        self.system = self.index["transition-system"]
        if self.system["time"] not in _KINDS:
            raise InputError(f"{self.path}: this is a Markov automaton, {NOT_A_CHAIN}")
        self.size, self.choices, self.branches = (
            self.system[key] for key in ("#states", "#choices", "#branches")
        )
        if self.system["#players"] or self.choices > self.size:
            raise InputError(f"{self.path}: this is an MDP, {NOT_A_CHAIN}")
        check_size(self.path, self.size, self.branches)

    def contents(self) -> Contents:
        kind = _KINDS[self.system["time"]]
        first_choice = self._pointers("state-to-choices.bin", self.size, self.choices)
        if np.diff(first_choice).max() > 1:
            raise InputError(f"{self.path}: this is an MDP, {NOT_A_CHAIN}")
        exits = np.ones(self.size)
        if kind == "ctmc":
            exits = self._numbers(
                "state-to-exit-rate.bin", self.size, self.system["exit-rate-type"]
            )
        matrix = self._matrix(first_choice)
        if kind == "ctmc":
            matrix.data *= np.repeat(exits, np.diff(matrix.indptr))
            if not exits.all():  # Storm has divided by these rates
                matrix.data[np.repeat(exits == 0, np.diff(matrix.indptr))] = 0
        contents = Contents(matrix, kind, loops=True, variables=self._variables())
        if "state-is-initial.bin" in self.members:
            contents.labels["init"] = self._bits("state-is-initial.bin")
        annotations = self.index.get("annotations") or {}
        for key, label in (annotations.get("aps") or {}).items():
            if "states" in label["applies-to"]:
                mask = self._bits(f"annotations/aps/{key}/states/values.bin")
                contents.labels[label.get("alias") or key] = mask
        rewards = annotations.get("rewards") or {}
        names = {k: r.get("alias") or ("" if k == "default" else k) for k, r in rewards.items()}
        for position, (key, reward) in enumerate(rewards.items(), 1):
            name = names[key]
            if not name or name in contents.rewards:
                name = unnamed_reward({*names.values(), *contents.rewards}, position)
                if len(rewards) > 1:
                    which = f"second reward named {names[key]}" if names[key] else "unnamed reward"
                    contents.notes.append(f"The {which} is called {name}.")
            for place in reward["applies-to"]:
                count = {"states": self.size, "choices": self.choices, "branches": self.branches}
                member = f"annotations/rewards/{key}/{place}/values.bin"
                values = self._numbers(member, count[place], reward["type"])
                contents.add_reward(name, _per_time(values, place, matrix, first_choice, exits))
        return contents

    def _matrix(self, first_choice: NDArray[np.int32]) -> Any:
        """The probabilities of each state's jumps."""
        from scipy.sparse import csr_array

        first_branch = self._pointers("choice-to-branches.bin", self.choices, self.branches)
        targets = self._array("branch-to-target.bin", "<u8", self.branches)
        if targets.max(initial=0) >= self.size:
            raise ValueError(f"a transition leads to state {targets.max()}, which is out of range")
        targets = targets.astype(np.int32)
        form = self.system["branch-probability-type"]
        values = self._numbers("branch-to-probability.bin", self.branches, form)
        return csr_array((values, targets, first_branch[first_choice]), (self.size, self.size))

    def _array(self, name: str, dtype: str, count: int) -> NDArray[Any]:
        if name not in self.members:
            raise ValueError(f"it has no {name}")
        values = self.members.pop(name).view(dtype)
        if len(values) != count:
            raise ValueError(f"{name} has {len(values):,} entries, and the index says {count:,}")
        return values

    def _pointers(self, name: str, rows: int, total: int) -> NDArray[np.int32]:
        """Where each row starts. A member is left out if each row has one entry."""
        given = name in self.members
        starts = self._array(name, "<u8", rows + 1) if given else np.arange(rows + 1)
        if starts[0] != 0 or starts[-1] != total or (starts[1:] < starts[:-1]).any():
            raise ValueError(f"{name} does not rise from 0 to {total:,}")
        return starts.astype(np.int32)

    def _bits(self, name: str) -> NDArray[np.bool_]:
        words = self._array(name, "<u8", -(-self.size // 64))
        return np.unpackbits(words.view(np.uint8), count=self.size, bitorder="little").view(bool)

    def _numbers(self, name: str, count: int, form: Mapping[str, Any]) -> NDArray[np.float64]:
        if "interval" in form["type"]:
            raise InputError(f"{self.path}: an interval model has no one stationary law.")
        if form["type"] == "rational":  # a signed numerator, and then as many bytes of denominator
            half = form.get("size", 128) // 16
            parts = self._array(name, f"V{half}", 2 * count).tolist()
            fractions = (
                int.from_bytes(above, "little", signed=True) / int.from_bytes(below, "little")
                for above, below in zip(parts[::2], parts[1::2], strict=True)
            )
            return np.fromiter(fractions, np.float64, count)
        dtype = {"double": "<f8", "int": "<i8", "uint": "<u8"}[form["type"]]
        return self._array(name, dtype, count).astype(np.float64, copy=False)

    def _variables(self) -> dict[str, NDArray[Any]]:
        """The variables, if all states have the same ones. Each state's are packed into bytes."""
        layouts = ((self.index.get("valuations") or {}).get("states") or {}).get("classes", ())
        fields = layouts[0]["variables"] if len(layouts) == 1 else []
        widths = [f["padding"] if "padding" in f else _width(f) for f in fields]
        if not sum(widths):
            return {}
        length = sum(widths) // 8
        packed = self._array("valuations/states/valuations.bin", "u1", self.size * length)
        require_room(8 * self.size * (len(fields) + 2), f"Loading the variables of {self.path}")
        padded = np.zeros((self.size, -(-length // 8) * 8), np.uint8)
        padded[:, :length] = packed.reshape(self.size, length)
        words = np.ascontiguousarray(padded.view("<u8").T)
        starts = np.cumsum([0, *widths]).tolist()
        return {
            field["name"]: _unpack(words, start, width, field)
            for field, start, width in zip(fields, starts, widths, strict=False)
            if "name" in field and not field.get("is-optional") and 0 < width <= 64
            if field["type"]["type"] in ("bool", "int", "uint", "double")
        }


def _width(field: Mapping[str, Any]) -> int:
    """The bits of a variable, with the one that says whether an optional variable is present."""
    usual = {"bool": 1, "rational": 128}.get(field["type"]["type"], 64)
    return field["type"].get("size", usual) + bool(field.get("is-optional"))


def _unpack(words: NDArray[Any], start: int, width: int, field: Mapping[str, Any]) -> NDArray[Any]:
    """The variable that takes `width` bits from bit `start` of each state."""
    word, shift = divmod(start, 64)
    bits = words[word] >> np.uint64(shift)
    if shift + width > 64:
        bits |= words[word + 1] << np.uint64(64 - shift)
    bits &= np.uint64(2**width - 1)
    match field["type"]["type"]:
        case "bool":
            return bits != 0
        case "double":
            return bits.view(np.float64)
        case "int":  # two's complement, so extend the sign
            values = bits.view(np.int64) << (64 - width) >> (64 - width)
        case _:
            values = bits.view(np.int64)
    if offset := field.get("offset"):
        values += offset
    return values


def _per_time(
    values: NDArray[np.float64],
    place: str,
    matrix: Any,
    first_choice: NDArray[np.int32],
    exits: NDArray[np.float64],
) -> NDArray[np.float64]:
    """What each state earns in a unit of time. A choice or a branch pays each time it is taken."""
    if place == "states":
        return values
    if place == "choices":
        earned = np.zeros(len(exits))
        earned[np.diff(first_choice) > 0] = values
        return np.where(exits == 0, 0, earned * exits)
    paid = type(matrix)((matrix.data * values, matrix.indices, matrix.indptr), matrix.shape)
    return paid @ np.ones(len(exits))
