"""The transient law of a small chain, by scaling and squaring the uniformised series."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ctmc.chains.sparse import Chain
from ctmc.dynamics.evolution import (
    ROUNDOFF,
    TAIL,
    Evolution,
    quickest_place,
    self_loops,
    works_on_host,
)
from ctmc.errors import InputError
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.solvers.abstract import Cost
from ctmc.solvers.options import Options

MOST_STATES = 4096
_TRACED_SQUARINGS = 64
# A self-loop probability below this has lost over a third of its digits to 1 − Σp.
_TINY_SELF_LOOP = 1e-5


def seconds(walk: Chain, count: float) -> float:
    """About how long it takes."""
    products = 24 + math.log2(1 + count)
    return products * (2e-5 + 3e-11 * walk.size**3) if walk.size <= MOST_STATES + 1 else math.inf


def by_squaring(
    walk: Chain, start: Numbers, count: Any, steps: bool, options: Options
) -> Evolution:
    """The law after `count` `steps`, or else after a Poisson number with that mean."""
    if walk.size > MOST_STATES + 1:
        raise InputError(
            f"Under jit, vmap or grad, transient takes up to {MOST_STATES:,} states, and this "
            f"chain has {walk.size - 1:,}."
        )
    require_memory(40.0 * walk.size**2, f"Squaring a matrix of {walk.size:,} states")
    if steps:
        length = _rounded(count.bit_length())
        bits = np.array([count >> place & 1 for place in range(length)], bool)
        weights, tail_error = np.array([0.0, 1.0]), 0.0
    else:
        # Each of the 2ˢ short intervals has a mean of at most 1, and loses the same Poisson tail.
        halvings = _TRACED_SQUARINGS if is_traced(count) else _rounded(math.frexp(count)[1] + 1) - 1
        bits = np.arange(halvings + 1) == halvings
        xp = namespace(count)
        short = count * 0.5**halvings
        terms = _terms(1.0 if is_traced(count) else short, halvings)
        weights = xp.cumprod(xp.concatenate([xp.ones(1), short / np.arange(1, terms)]))
        tail_error = xp.where(short <= 1, 4 * count * (weights[-1] / terms), np.inf)[()]
    products = len(weights) + len(bits) - 2
    cost = Cost(products * 3e-11 * walk.size**3, 40.0 * walk.size**2, 2 + products)
    place = quickest_place(walk, cost, replace(options, devices=()))
    host = works_on_host(place, options) and not is_traced(walk, start, count)
    stay = self_loops(walk)

    def powers(*arrays: Any) -> Any:
        with place.entered():
            return (_powers if host else _compiled_powers)(*arrays)

    law = powers(start, *walk.transitions(), stay, weights, bits)
    # Rescaled rows make each product a small relative change of the rates, so errors only add up.
    error = tail_error + products * math.sqrt(walk.size) * ROUNDOFF
    tiny = (stay > 0) & (stay < _TINY_SELF_LOOP)
    if steps and count * ROUNDOFF > options.tol / 8 and (is_traced(tiny) or tiny.any()):
        # A tiny self-loop may be all that makes P aperiodic, so test the sensitivity to it.
        other = powers(start, *walk.transitions(), stay + 2 * ROUNDOFF * tiny, weights, bits)
        error += abs(other - law).sum()
    return Evolution(law, error, products, ("squaring",), "numpy" if host else "jax", place.name())


def _rounded(count: int) -> int:
    """The next multiple of 8, so that compiled code is reused."""
    return max(8, -(-count // 8) * 8)


def _terms(mean: float, halvings: int) -> int:
    """How many Poisson terms leave a tail that stays negligible through so many doublings."""
    goal = math.log(TAIL) - halvings * math.log(2)
    terms = 8
    while mean > 0 and terms * math.log(mean) - math.lgamma(terms + 1) > goal:
        terms += 8
    return terms


def _powers(
    start: Any, sources: Any, targets: Any, moves: Any, stay: Any, weights: Any, bits: Any
) -> Any:
    """x Mⁿ, where M is the mixture of the powers of P by `weights`, and n has these `bits`."""
    xp = namespace(start)
    identity, step = xp.eye(len(start)), xp.diag(stay)
    if xp is jnp:
        step = step.at[sources, targets].set(moves)
    else:
        step[sources, targets] = moves

    def horner(mixture: Any, weight: Any) -> Any:
        return mixture @ step + weight * identity

    def square(state: tuple[Any, Any], bit: Any) -> tuple[Any, Any]:
        x, matrix = state
        # Products of subnormal numbers are very slow, and mean nothing.
        matrix = xp.where(matrix < 1e-300, 0 * matrix, matrix) if xp is np else matrix
        matrix = matrix / matrix.sum(axis=1, keepdims=True)
        return xp.where(bit, x @ matrix, x), matrix @ matrix

    mixture = _fold(horner, weights[-1] * identity, weights[-2::-1])
    return _fold(square, (start.astype(float), mixture), bits)[0]


_compiled_powers = jax.jit(_powers)


def _fold(function: Callable[[Any, Any], Any], state: Any, items: Any) -> Any:
    if is_traced(items):
        return lax.scan(lambda state, item: (function(state, item), None), state, items)[0]
    for item in items:
        state = function(state, item)
    return state
