"""What tells one sweep from another, so that their points are never mixed in one file."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.solve import Problem
from ctmc.studies.sweep_file import Row
from ctmc.truncation.lattice import Lattice
from ctmc.truncation.model import Model


def sweep_settings(example: Problem, over: Row, measures: Sequence[str], options: Row) -> Row:
    """All that decides the numbers in the table, as flat and plain values."""
    settings = {"model": "chain", "chain": None}
    if isinstance(example, Model):
        fixed = {name: value for name, value in example.parameters().items() if name not in over}
        settings = {"model": example.name, **fixed}
    else:
        settings["chain"] = _fingerprint(example)
    settings |= {"over": _summary(over), "measures": " ".join(measures), **options}
    return {name: plain(value) for name, value in settings.items()}


def _summary(over: Row) -> str:
    """The grid in a few words; a long list is told from another by its digest."""
    words = []
    for name, values in over.items():
        text = json.dumps(values, separators=(",", ":"))
        words.append(f"{name}={text if len(text) <= 60 else f'{len(values)}#{_digest(text)}'}")
    return " ".join(words)


def _fingerprint(problem: Lattice | AbstractChain) -> str:
    """A chain has no parameters to compare, so its rates and rewards are compared instead."""
    if isinstance(problem, Lattice):
        problem = problem.chain(round(4096 ** (1 / max(len(problem.unbounded), 1))) + 1)
    space = problem.space
    probe = np.random.default_rng(0).random(problem.size)
    tables: list[Any] = [problem.flow(probe), *space.rewards.values(), *space.labels.values()]
    sums = (np.dot(np.ravel(table), probe[: np.size(table)]) for table in tables)
    return _digest(" ".join(f"{total:.10e}" for total in sums))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def plain(value: Any) -> Any:
    """A value that strict JSON can hold, and that is the same in every run."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if hasattr(value, "dist"):  # a frozen distribution of SciPy prints only its address
        return f"{value.dist.name}{value.args}{value.kwds or ''}"
    return getattr(value, "__name__", None) or str(value)
