"""Tell problems apart by what they compute, so that a sweep never resumes from another's points.

A checksum is a sum of the logarithms of a problem's rates, with pseudo-random weights. Unlike a
hash it survives rounding on another machine, and unlike a plain sum it shows a change in the
smallest rate as clearly as one in the largest. It is written with the box of states that it
covers, as in `64x2:-31.4159`.
"""

import dataclasses
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.functions import evaluate
from ctmc.chains.sparse import Chain
from ctmc.lattices.lattice import Lattice
from ctmc.lattices.transitions import transitions
from ctmc.modelling.model import Model
from ctmc.results.result import Result
from ctmc.solve import Problem

_MOST_STATES = 2**20  # a larger box is sampled
_FAR_STATES, _FURTHEST = 512, 2**20
_USUAL_SIDE = 64  # for a closed form, which has no truncation
_ROUNDING = 1e-10  # a sum over a million states differs between machines by about 1e-12


def checksum(problem: Problem, result: Result) -> str:
    """The checksum of a problem on the states that its result needed, and a sample beyond."""
    if isinstance(problem, Lattice):
        extents = result.extents if result.truncation else {}
        box = [size or extents.get(name, _USUAL_SIDE) for name, size in problem.variables]
    else:
        box = [result.truncation or _USUAL_SIDE]
    return f"{'x'.join(map(str, box))}:{_total(problem, box)!r}"


def has_checksum(problem: Problem, saved: str) -> bool:
    """Whether this is the problem whose checksum was saved."""
    try:
        box, total = saved.split(":")
        return abs(_total(problem, [int(n) for n in box.split("x")]) - float(total)) <= _ROUNDING
    except Exception:  # the saved box may suit another model only
        return False


def holds_functions(value: Any) -> bool:
    """Whether a model has a parameter that is more than numbers and text."""
    return any(leaf is None for leaf in _leaves(value))


def _total(problem: Problem, box: list[int]) -> float:
    with np.errstate(all="ignore"):
        if isinstance(problem, Lattice):
            return _of_lattice(problem, box)
        if isinstance(problem, Model):
            chain = problem.chain(box[0]) if holds_functions(problem) else ()
            return _of_leaves((problem.name, problem, chain))
        return _of_chain(problem)


def _of_chain(chain: AbstractChain) -> float:
    if isinstance(chain, Chain):
        return _of_leaves((chain.transitions(), chain.discrete, chain.space))
    probe = 2 + _weights(np.arange(chain.size), 0)
    return _of_leaves((chain.flow(probe), chain.discrete, chain.space))


def _of_lattice(lattice: Lattice, box: list[int]) -> float:
    sizes = [size for _, size in lattice.variables]
    random = np.random.default_rng(0)

    def sample(ends: list[int], count: int) -> NDArray[np.int64]:
        """States whose variables are log-uniformly distributed."""
        return np.array([(end + 1.0) ** random.random(count) - 1 for end in ends], np.int64)

    near = list(box)
    while math.prod(near) > _MOST_STATES:
        near[near.index(max(near))] //= 2
    states = np.indices(near).reshape(len(box), -1)
    if near != box:
        evenly = random.integers(box, size=(_MOST_STATES // 2, len(box))).T
        states = np.hstack([states, evenly, sample(box, _MOST_STATES // 2)])
    total = _of_leaves((lattice.variables, lattice.discrete, str(lattice.edge)))
    total += _of_rules(lattice, states)
    try:
        return total + _of_rules(lattice, sample([n or _FURTHEST for n in sizes], _FAR_STATES))
    except Exception:  # a rule may look its rate up in a table that ends with the truncation
        return total


def _of_rules(lattice: Lattice, states: NDArray[np.int64]) -> float:
    """Of the moves that can happen from these states, in whichever order the rules come."""
    columns = dict(zip(dict(lattice.variables), states, strict=True))
    count = states.shape[1]

    total = 0.0
    for rule, (rate, target) in zip(lattice.rules, transitions(lattice, list(states)), strict=True):
        ends = dict(zip(columns, target, strict=True))
        keys, inside = np.arange(count), np.ones(count, bool)
        for name, size in lattice.variables:
            keys = keys * 1_000_003 + ends[name]
            inside &= (ends[name] >= 0) & (ends[name] < (size or math.inf))
        total += _weighted(np.where(inside, rate, 0), keys, 0)
        if rule.name:  # its blocked moves count too
            total += _weighted(np.broadcast_to(rate, count), keys, zlib.crc32(rule.name.encode()))
    valid = () if lattice.valid is None else (("valid states", lattice.valid),)
    for name, value in (*valid, *lattice.labels, *lattice.rewards):
        total += _weighted(
            evaluate(value, columns, (count,)), np.arange(count), zlib.crc32(name.encode())
        )
    return total


def _of_leaves(tree: Any) -> float:
    arrays = (np.ravel(leaf) for leaf in _leaves(tree) if leaf is not None)
    return sum(_weighted(leaf, np.arange(leaf.size), n) for n, leaf in enumerate(arrays, 1))


def _leaves(value: Any) -> Iterator[Any]:
    """The numbers in a value, with text as numbers, and None for each thing that is neither."""
    if hasattr(value, "dtype") and value.dtype.kind not in "biuf":
        value = str(value.tolist())
    if value is None or isinstance(value, str):
        yield zlib.crc32(str(value).encode()) % 10**8
    elif isinstance(value, int | float) or hasattr(value, "dtype"):
        yield value
    elif dataclasses.is_dataclass(value):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        yield from _leaves((type(value).__name__, *fields))
    elif isinstance(value, Mapping | tuple | list):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield None


def _weighted(values: Any, keys: NDArray[np.int64], salt: int) -> float:
    numbers = np.nan_to_num(np.asarray(values, float))
    # The shift keeps a rate of 1 apart from a rate of 0.
    terms = np.where(numbers == 0, 0, np.sign(numbers) * (np.log(np.abs(numbers)) + math.pi))
    return float((terms * _weights(keys, salt)).sum())


def _weights(keys: NDArray[np.int64], salt: int) -> NDArray[np.float64]:
    """A number in (−1, 1) for each key, by multiplying and shifting, the same on every machine."""
    bits = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for multiplier in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(multiplier)
    return (bits >> np.uint64(11)) / 2.0**52 - 1
