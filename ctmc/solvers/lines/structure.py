"""Recognise a lattice as lines: birth-death chains side by side, joined by one kind of jump."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.abstract import AbstractChain, Indices
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, namespace


class LineRates(NamedTuple):
    """Rates by position (rows) and line (columns), with length 1 where they do not vary.

    A jump from position i lands at the same position of the line `target[i]`. Each line's top
    and bottom block the steps there, whatever `up` and `down` say.
    """

    up: Numbers
    down: Numbers
    jump: Numbers
    target: Indices


def line_axis(chain: AbstractChain) -> int:
    """The axis along which the chain steps by 1, if that and its jumps are all it does."""
    if not isinstance(chain, LatticeChain) or len(chain.space.shape) != 2:
        raise Unsuitable("it needs a lattice of two variables")
    offsets = {move.offset for move in chain.moves if move.offset is not None}
    axis = int(any(offset[1] for offset in offsets))
    if any(abs(offset[axis]) != 1 or offset[1 - axis] for offset in offsets):
        raise Unsuitable("every step must change one and the same variable by 1")
    jumps = [move.target.coordinates for move in chain.moves if move.target is not None]
    position = list(chain.space.variables.values())[axis]
    if not jumps or not all(
        np.array_equal(target[axis], position)
        and target[1 - axis].shape[1 - axis] == 1
        and np.array_equal(target[1 - axis], jumps[0][1 - axis])
        for target in jumps
    ):
        raise Unsuitable("its jumps must set the other variable to one function of the first")
    return axis


def line_rates(chain: AbstractChain, axis: int) -> LineRates:
    """The chain's rates, turned so that positions are rows."""
    assert isinstance(chain, LatticeChain)
    xp = namespace(chain.moves)
    positions, lines = chain.space.shape[axis], chain.space.shape[1 - axis]

    def total(rates: list[Any]) -> Any:
        summed = reduce(xp.add, rates) if rates else np.zeros((1, 1))
        return summed.T if axis else summed

    steps = [(move.offset[axis], move.rate) for move in chain.moves if move.offset is not None]
    jumps = [move for move in chain.moves if move.target is not None]
    inside = chain.inside(jumps[0])
    target = np.broadcast_to(chain.destination(jumps[0])[1 - axis].reshape(-1), positions)
    return LineRates(
        up=total([rate for sign, rate in steps if sign > 0]),
        down=total([rate for sign, rate in steps if sign < 0]),
        jump=total([m.rate if inside.all() else xp.where(inside, m.rate, 0.0) for m in jumps]),
        target=target.clip(0, lines - 1).astype(np.int32),
    )


def padded_rates(rates: LineRates, capacity: int) -> LineRates:
    """A square lattice inside a larger one, whose added positions only lead back down."""
    size = len(rates.target)

    def grown(rate: Any, fill: float) -> Any:
        rate = np.broadcast_to(rate, (size, rate.shape[1]))
        rate = np.pad(rate, ((0, 0), (0, 0 if rate.shape[1] == 1 else capacity - size)), "edge")
        return np.pad(rate, ((0, capacity - size), (0, 0)), constant_values=fill)

    up = grown(rates.up, 0.0)
    up[size - 1] = 0
    fastest = max(np.nan_to_num(rate, posinf=0).max() for rate in rates[:3])
    target = np.arange(capacity, dtype=np.int32)
    return LineRates(up, grown(rates.down, fastest), grown(rates.jump, 0.0), target)
