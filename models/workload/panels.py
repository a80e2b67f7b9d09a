"""Divide the bands into panels, graded to resolve the boundary layer beside each level."""

from functools import partial
from typing import Any, NamedTuple

from ctmc.models.workload.modes import Modes
from ctmc.models.workload.staging import jit_if_traced, repeat
from ctmc.runtime.tracing import Numbers, namespace
from ctmc.solvers.linear import stop_gradient

# The logarithm of the density's dominant term may change by this much across a panel.
_DECAY_PER_PANEL = 5.0
# Once it has fallen by this much it has underflowed, and needs no more panels.
_DECAY_TO_UNDERFLOW = 750.0


class Panels(NamedTuple):
    """Panel p lies between edges p and p + 1, in `band[p]`."""

    edges: Numbers
    band: Numbers


def needed(modes: Modes, depth: float, reach: float) -> Numbers:
    """How many panels would be enough; see `divide`."""
    xp = namespace(modes)
    lower, upper = _bands(modes, depth, reach)
    wanted = xp.add(*_demand(modes.fastest, modes.decay, upper - lower, xp.arange(len(lower)), 1.0))
    return (wanted + 1 / (1 + wanted)).sum()


@jit_if_traced
def divide(modes: Modes, depth: float, reach: float, *, count: int) -> Panels:
    """Lay `count` panels, up to `depth` decay lengths above the last level and above `reach`.

    The edges keep their relative places in a band, so they can be differentiated in the levels.
    """
    xp = namespace(modes)
    lower, upper = _bands(modes, depth, reach)
    demand = partial(_demand, *stop_gradient((modes.fastest, modes.decay, upper - lower)))
    bands = xp.arange(len(lower))
    fast, main = demand(bands, 1.0)
    # When panels are scarce the boundary layers come first: they hold the mass.
    weight = xp.clip((count - xp.maximum(fast, 1).sum()) / main.sum(), 0.02, 1.0)
    wanted = fast + weight * main
    extra = xp.cumsum(wanted**2 / (1 + wanted))  # beyond the one that every band gets
    ends = bands + 1 + xp.round(extra / extra[-1] * (count - len(lower))).astype(int)
    starts = xp.concatenate([xp.zeros(1, int), ends[:-1]])

    index = xp.arange(count)
    band = xp.searchsorted(ends, index, side="right")
    target = wanted[band] * (index - starts[band]) / (ends - starts)[band]

    def halve(step: Any, share: Numbers) -> Numbers:
        trial = share + 0.5 ** (step + 1)
        fast, main = demand(band, trial)
        return xp.where(fast + weight * main < target, trial, share)

    share = repeat(52, halve, xp.zeros(count))
    return Panels(xp.append(lower[band] + share * (upper - lower)[band], upper[-1]), band)


def _bands(modes: Modes, depth: float, reach: float) -> tuple[Numbers, Numbers]:
    xp = namespace(modes)
    lower, decay = xp.concatenate([xp.zeros(1), modes.levels]), modes.decay[-1]
    folds = xp.clip(depth + (reach - lower[-1]) * decay, depth, _DECAY_TO_UNDERFLOW)
    return lower, xp.append(modes.levels, lower[-1] + stop_gradient(folds / decay))


def _demand(
    fastest: Numbers, decay: Numbers, lengths: Numbers, band: Numbers, share: Numbers | float
) -> tuple[Numbers, Numbers]:
    """The panels wanted in the lower `share` of a band, for its fast and its dominant terms."""
    xp = namespace(lengths)
    length, bounded = lengths[band], band < len(lengths) - 1
    distances = xp.stack([length * share, length * (1 - share), length])
    fast = xp.log2(1 + fastest[band] * distances / 2)
    main = xp.minimum(decay[band] * distances, _DECAY_TO_UNDERFLOW) / _DECAY_PER_PANEL
    fast_below, main_below = (m[0] + bounded * (m[2] - m[1]) for m in (fast, main))
    return fast_below, main_below
