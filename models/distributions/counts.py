"""The number of Poisson events in a random time that is a mixture of fixed times."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.runtime.tracing import Numbers, is_traced, namespace

TINY = float(np.finfo(float).tiny)
# A Poisson probability underflows once √mean and √count are this far apart.
REACH = 28.0
# Terms this far below the largest, in logarithm, do not reach the last digit of a sum.
_NEGLIGIBLE = 45.0


class Counts(NamedTuple):
    """The law of a count N, every entry accurate relative to its own size.

    pmf[k] = P(N = k), tail[k] = P(N > k) and excess[k] = E[max(N − k, 0)].
    """

    pmf: Numbers
    tail: Numbers
    excess: Numbers


def mixed_counts(means: Numbers, log_weights: NDArray[Any], size: int) -> Counts:
    """N is Poisson with mean `means[j]`, which increase, with probability exp(log_weights[j])."""
    if is_traced(means):
        return _traced_counts(means, log_weights, size)
    from scipy.special import gammainc

    means = np.maximum(means, TINY)
    pmf = _windowed_pmf(means, log_weights, size)
    return _summed(pmf, means, log_weights, gammainc(size, means), gammainc(size + 1, means))


@jax.jit(static_argnames="size")
def _traced_counts(means: Numbers, log_weights: Numbers, size: int) -> Counts:
    # Longer sums stand in for the incomplete gamma function, which is slow to compile.
    means = jnp.maximum(means, 1e-150)
    counts = np.arange(size + 10 * math.isqrt(size) + 40)
    table = jnp.exp(_log_poisson(counts, jnp.minimum(means, (math.sqrt(size) + REACH) ** 2)))
    past, further = (
        jnp.where(means < size, table[k:].sum(axis=0), 1 - table[:k].sum(axis=0))
        for k in (size, size + 1)
    )
    return _summed(table[:size] @ jnp.exp(log_weights), means, log_weights, past, further)


def _summed(
    pmf: Numbers, means: Numbers, log_weights: Numbers, past: Numbers, further: Numbers
) -> Counts:
    """Sum from the far end, given P(N ≥ size) and P(N > size) for each of the means."""
    xp = namespace(pmf)
    size = len(pmf)
    tail = xp.exp(log_weights) @ past
    # Weights that underflow can still matter when multiplied by their means.
    excess = xp.exp(log_weights + xp.log(means)) @ xp.maximum(past - size * further / means, 0.0)
    tails = xp.cumsum(xp.append(pmf[1:], tail)[::-1])[::-1]
    return Counts(pmf, tails, xp.cumsum(xp.append(tails, excess)[::-1])[:0:-1])


def _windowed_pmf(means: NDArray[Any], log_weights: NDArray[Any], size: int) -> NDArray[Any]:
    """The mixture, block by block of counts, each over just the means that matter to it."""
    near = means < (math.sqrt(size) + REACH) ** 2
    means, log_weights = means[near], log_weights[near]
    pmf = np.zeros(size)
    if not len(means):
        return pmf
    log_means, level = np.log(means), log_weights - means

    def window(k: int, first: int) -> tuple[int, int]:
        terms = level[first:] + k * log_means[first:]
        kept = np.flatnonzero(terms >= terms.max() - _NEGLIGIBLE)
        return first + kept[0], first + kept[-1] + 1

    # The means that matter move up with the count, so a block's two ends bracket them.
    start, first = 0, 0
    while start < size:
        stop = min(size, start + 32 + 4 * math.isqrt(start))
        first, last = window(start, first)[0], window(stop - 1, first)[1]
        terms = _log_block(start, stop, means[first:last], log_weights[first:last])
        if terms.max() < math.log(TINY) - _NEGLIGIBLE and start > means[-1]:
            break
        pmf[start:stop] = np.exp(terms, out=terms).sum(axis=1)
        start = stop
    return np.where(pmf < TINY, 0.0, pmf)


def _log_block(start: int, stop: int, means: NDArray[Any], offsets: NDArray[Any]) -> NDArray[Any]:
    """`offsets` plus `_log_poisson` for a short run of counts, from ratios to the first."""
    unit, later = max(start, 1), np.arange(start + 1, stop)
    terms = np.outer(np.arange(stop - start), np.log(means / unit))
    terms[1:] -= np.cumsum(np.log1p((later - unit) / unit))[:, None]
    terms += offsets + _log_poisson(np.array([start]), means)
    return terms


def _log_poisson(counts: NDArray[Any], means: Numbers) -> Numbers:
    """log P(N = k), by count and mean, taken about k = mean so that no large terms cancel."""
    xp = namespace(means)
    k = np.maximum(counts, 1.0)[:, None]
    gap = xp.maximum((means - k) / k, -0.75)
    deviance = xp.where(gap > -0.5, gap - xp.log1p(gap), means / k - 1 - xp.log(means) + np.log(k))
    return xp.where(counts[:, None] > 0, _log_poisson_at_mean(k) - k * deviance, -means)


_SMALL_AT_MEAN = np.array([math.log(k**k / math.factorial(k) * math.exp(-k)) for k in range(32)])


def _log_poisson_at_mean(k: NDArray[Any]) -> NDArray[Any]:
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / 1680 / k**2) / k**2) / k**2) / k
    large = -0.5 * np.log(2 * math.pi * k) - stirling
    return np.where(k < 32, _SMALL_AT_MEAN[np.minimum(k, 31).astype(int)], large)
