"""A random time against a run of exponential stages of two different rates."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ctmc.errors import SolveError
from ctmc.models.distributions.counts import REACH, Counts
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced

# Limits on the memory and the arithmetic of uniformisation, beyond which a race is refused.
_MOST_EVENTS = 2**23
_MOST_UPDATES = 1e11


class Race(NamedTuple):
    """Let S(i, m) be a sum of i exponential stages of the first rate and m of the second.

    finished[i, m] = P(S(i, m) ≤ X), and density[i, m] is the mean of the density of S(i, m) at
    X; density[0, 0] has no meaning. Divided by the rate of the stage that is run last, the
    density is the probability that X ends during that stage.
    """

    finished: Numbers
    density: Numbers


def uniformised_race(
    counts: Callable[[Scalar, int], Counts],
    mean: Scalar,
    rates: tuple[Scalar, Scalar],
    shape: tuple[int, int],
) -> Race:
    """The race of any law, from the number of events in X at the faster of the two rates.

    Each event ends a fast stage, and ends a slow one with the ratio of the rates as probability.
    """
    if is_traced(mean, rates):
        return _traced_race(counts, rates, shape)
    if rates[0] < rates[1]:
        return Race(
            *(table.T for table in uniformised_race(counts, mean, rates[::-1], shape[::-1]))
        )
    fast, slow_share = float(rates[0]), float(rates[1] / rates[0])
    enough = shape[0] + min(
        _events_for(shape[1], 6.5) / slow_share + 2 * fast * float(mean),
        _events_for(shape[1], REACH) / slow_share,
    )
    events = 256
    while (law := counts(fast, events)).tail[-1] > 0 and events < enough:
        events = _rounded(min(4 * events, enough))
        if events > _MOST_EVENTS or events * min(shape[1], events) > _MOST_UPDATES:
            raise SolveError(
                f"The rates {rates[0]:.6g} and {rates[1]:.6g} are too far apart for this "
                f"distribution at {max(shape)} levels. A phase-type distribution has no such limit."
            )
    rows, columns = (min(_rounded(length), events) for length in shape)
    require_memory(16 * (rows * columns + math.prod(shape)), "the table of service stages")
    found = np.asarray(_thin(law.tail, fast * law.pmf, slow_share, rows, columns))
    tables = np.zeros((2, *shape))
    tables[:, :rows, :columns] = found[:, : shape[0], : shape[1]]
    return Race(*tables)


def _traced_race(
    counts: Callable[[Scalar, int], Counts], rates: tuple[Scalar, Scalar], shape: tuple[int, int]
) -> Race:
    """With a number of events fixed beforehand; NaN if that turns out too few."""
    first_is_fast = rates[0] >= rates[1]
    fast = jnp.where(first_is_fast, rates[0], rates[1])
    slow_share = jnp.where(first_is_fast, rates[1], rates[0]) / fast
    events = _rounded(4 * sum(shape) + 1024)
    law = counts(fast, events)
    tables = jax.lax.cond(
        first_is_fast,
        lambda *given: _thin(*given, *shape),
        lambda *given: _thin(*given, *shape[::-1]).transpose(0, 2, 1),
        law.tail,
        fast * law.pmf,
        slow_share,
    )
    needed = jnp.where(first_is_fast, _events_for(shape[1], 6.5), _events_for(shape[0], 6.5))
    covered = (law.tail[-1] < 1e-18) | (needed / slow_share + max(shape) <= events)
    return Race(*(tables * jnp.where(covered, 1.0, jnp.nan)))


@jax.jit(static_argnames=("rows", "columns"))
def _thin(
    tail: Numbers, density: Numbers, slow_share: Scalar, rows: int, columns: int
) -> jax.Array:
    """Both tables, by fast and slow stages, from the values for fast stages alone."""

    def one_fewer(row: jax.Array, fast_only: jax.Array) -> jax.Array:
        slow = slow_share * row[:, :-1] + (1 - slow_share) * row[:, 1:]
        return jnp.concatenate([fast_only[:, None], slow], axis=1)

    edge = jnp.stack([jnp.append(1.0, tail), jnp.append(0.0, density)], axis=1)
    row = jnp.zeros((2, columns))
    row, _ = jax.lax.scan(lambda *a: (one_fewer(*a), None), row, edge[rows:], reverse=True)
    _, tables = jax.lax.scan(lambda *a: (one_fewer(*a),) * 2, row, edge[:rows], reverse=True)
    return tables.transpose(1, 0, 2)


def _events_for(stages: int, margin: float) -> float:
    """A Poisson mean at which fewer than `stages` events have probability below exp(−margin²)."""
    return (math.sqrt(stages) + margin) ** 2


def _rounded(length: float) -> int:
    return 1 << max(math.ceil(math.log2(length)), 1)
