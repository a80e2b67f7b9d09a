"""The tail of a law: the mass beyond a truncation, and where the mass ends."""

from typing import Any

import numpy as np

from ctmc.runtime.tracing import Numbers, Scalar, namespace

# The mass beyond the edge is missing there and surplus inside, which doubles it in L1. The rest
# covers the way a blocked edge disturbs the states next to it.
_SAFETY = 8.0


def tail_error(marginal: Numbers) -> Scalar:
    """The L1 error of a law on 0..N−1 that stands for one on all whole numbers.

    The masses of two windows just short of the edge give a rate of decay, which is continued
    geometrically. Windows, not single entries, allow for laws that skip values. A law that does not
    decay gets 2, the largest distance there is.
    """
    xp = namespace(marginal)
    length = len(marginal)
    width = max(1, length // 16)
    if length < 3 * width:
        return 2.0
    far, near, last = (marginal[length - k * width :][:width].sum() for k in (3, 2, 1))
    ratio = near / xp.where(far > 0, far, 1.0)
    decays, ratio = ratio < 1, xp.minimum(ratio, 1e100)  # its square must not overflow
    beyond = near * ratio**2 / xp.where(decays, 1 - ratio, 1.0)
    # Rounding noise need not decay, and a law that rises again is judged by its last window.
    beyond = xp.where(decays, beyond, 16 * near)
    excess = xp.where(last > near * ratio, last - near * ratio, 0.0)  # of the boundary mass
    return xp.minimum(_SAFETY * (xp.minimum(beyond, 1e3 * near) + excess + marginal[-1]), 2.0)


def visible(masses: Any, cut: float) -> range:
    """The values that hold all but `cut` of the mass at the top, with 0 unless it is far off."""
    low = int(np.searchsorted(masses.cumsum(), cut))
    high = len(masses) - int(np.searchsorted(masses[::-1].cumsum(), cut))
    return range(low if low > high - low else 0, min(len(masses), max(8, high + 1)))
