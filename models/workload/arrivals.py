"""The workload from one arrival to the next, for work that is not of phase type.

Mass between two nodes is split between them to preserve its mean, with an error in even powers of
the step. The fall between arrivals is exact. Each panel has its own two end nodes, so that the mass
on either side of a level keeps its speed.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from ctmc.models.workload.piecewise import interpolation, lobatto
from ctmc.runtime.tracing import Numbers, namespace

CELLS = 8
"""The cells in a panel of the coarsest grid."""


def panel_shares(refinement: int) -> NDArray[np.float64]:
    """The nodes of a panel on [0, 1]: Chebyshev's, with every cell halved `refinement` times."""
    places = np.arange((CELLS << refinement) + 1) / 2**refinement
    return np.interp(places, np.arange(CELLS + 1), lobatto(CELLS))


def nodes(edges: Numbers, refinement: int) -> Numbers:
    """The nodes of all panels, in one increasing row."""
    shares = panel_shares(refinement)
    return (edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * shares).ravel()


def falls(x: Numbers, starts: Any, band: Any, rates: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The workload at the next arrival, from node `starts[s]`, at the rates `rates[band[s]]`.

    Returns, for each fall, the mass on each node, the mass between each node and the one before,
    and the probability of passing below the first node. The rates are per unit of length.
    """
    xp = namespace(x, rates, band)
    z = rates[:, None] * xp.maximum(xp.diff(x, prepend=x[:1]), 0.0)
    ends = -xp.expm1(-z)
    series = z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6 * (1 - z / 7)))))
    upper_share = xp.where(z < 0.02, series, 1 - ends / xp.maximum(z, 0.02))

    below = np.arange(len(x)) <= starts[:, None]
    reaches = below * xp.exp(-rates[band][..., None] * xp.where(below, x[starts][:, None] - x, 0.0))
    to_lower = reaches * xp.maximum(ends - upper_share, 0.0)[band]
    on_nodes = reaches * upper_share[band] + xp.roll(to_lower, -1, -1)  # none wraps around
    return on_nodes, reaches * ends[band], reaches[..., 0]


def coarse_cells(masses: Numbers, refinement: int) -> Numbers:
    """The mass in each cell of the coarsest grid, from that before each node of a finer one."""
    return masses.reshape(-1, (CELLS << refinement) + 1)[:, 1:].reshape(-1, 1 << refinement).sum(1)


def density_series(cells: Numbers, edges: Numbers) -> Numbers:
    """On each panel, the Chebyshev series of the density that has these masses in its cells."""
    xp = namespace(cells, edges)
    cumulative = np.triu(np.ones((CELLS, CELLS + 1)), 1) @ interpolation(CELLS)
    widths = xp.diff(edges)[:, None]
    slopes = cells.reshape(-1, CELLS) @ chebyshev.chebder(cumulative, axis=1, scl=2)
    return slopes / xp.where(widths > 0, widths, 1.0)
