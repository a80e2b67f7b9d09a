"""The grid for phase-type work: a chain of the crossings of its nodes, level by level."""

from typing import Any, ClassVar

import numpy as np

from ctmc.chains.levels import LevelChain
from ctmc.models.workload.crossings import exit_probabilities
from ctmc.models.workload.grid import Reconstruction, WorkloadGrid
from ctmc.models.workload.modes import Modes
from ctmc.models.workload.panels import Panels, divide, needed
from ctmc.models.workload.piecewise import Piecewise, integration, interpolation, lobatto
from ctmc.models.workload.staging import jit_if_traced
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, namespace
from ctmc.solvers.linear import stop_gradient

CELLS = 16
"""The cells in a panel."""
# The coarsest step is at most 2⁻⁸ of the shortest length over which a mode changes.
_FIRST_DOUBLINGS = 8
_TAIL_PANELS = 8
# The grid ends at most this many decay lengths above the last level: exp(−46) is 1e-20.
_DEPTH = 46.0


class PhaseGrid(WorkloadGrid):
    """The state (i, a) means that the fluid has just reached node i in mode a.

    So π is proportional to the rates of crossing, from which `Modes.readout` gives the densities.
    """

    refinements: ClassVar[int] = 3
    entrywise: ClassVar[bool] = True
    keeps_shape: ClassVar[bool] = True
    modes: Modes
    panels: Panels

    def __init__(self, modes: Modes, panels: int, reach: float = 0.0) -> None:
        count = max(panels, len(modes.decay) + _TAIL_PANELS)
        require_memory(
            96.0 * count * CELLS * modes.count**2,
            f"A grid of {count * CELLS:,} cells with {modes.count:,} modes",
        )
        self.modes = modes
        self.panels = divide(modes, min(2.0 * count, _DEPTH), float(reach), count=count)

    @staticmethod
    def panels_needed(modes: Modes, reach: float = 0.0) -> float:
        """About how many panels resolve the density to the last digits, up to `reach` at least."""
        return float(needed(modes, _DEPTH, float(reach))) + _TAIL_PANELS

    def chain(self, refinement: int) -> LevelChain:
        return LevelChain(*_blocks(self.modes, self.panels, refinement))

    def sample(self, pi: Numbers, refinement: int) -> Numbers:
        return _densities(self.modes, self.panels, pi)

    def read(self, samples: Numbers) -> Reconstruction:
        edges, decay = self.panels.edges, self.modes.decay[-1]
        parts = []
        for row in samples.reshape(self.modes.idle.shape[1], -1):
            values = row[1:].reshape(-1, CELLS + 1)
            # Truncating jumps at the top does not change the density below it.
            tail = values[-1, -1] / decay
            parts.append(Piecewise(row[0], edges, values @ interpolation(CELLS), tail, decay))
        total = parts[0].moment(0)
        parts = [part.divided(total) for part in parts]
        return Reconstruction(parts, parts[0].interpolation_error(), parts[0].tail)


@jit_if_traced
def _blocks(modes: Modes, panels: Panels, refinement: Any) -> tuple[Numbers, Numbers, Numbers]:
    """The rates down, within and up from each node."""
    xp, falling, count = namespace(modes), modes.falling, modes.count
    # A panel's cells are symmetric about its middle, so half of them serve.
    widths = xp.diff(panels.edges)[:, None] * np.diff(lobatto(CELLS))[: CELLS // 2]
    longest = stop_gradient((widths[:, -1] * modes.fastest[panels.band]).max())
    doublings = xp.ceil(xp.log2(xp.maximum(longest, 1.0))) + _FIRST_DOUBLINGS + refinement
    switching = xp.repeat(modes.switching[panels.band], CELLS // 2, 0)
    half = exit_probabilities(switching, widths.ravel(), falling, doublings)
    half = half.reshape(len(widths), -1, count, count)
    half = xp.take_along_axis(half, modes.entry[panels.band][:, None, :, None], axis=2)
    cells = xp.concatenate([half, half[:, ::-1]], 1).reshape(-1, count, count)

    # At node 0 the "cell" below is the empty system, and at the top it reflects every rise.
    rising = count - falling
    empty = xp.pad(modes.restart, ((0, rising), (falling, 0)))[None]
    ceiling = xp.pad(modes.reflection, ((falling, 0), (0, rising)))[None]
    falls = np.arange(count) < falling
    ahead = xp.where(
        falls[:, None], xp.concatenate([empty, cells]), xp.concatenate([cells, ceiling])
    )
    masks = np.outer(falls, falls), falls[:, None] != falls, np.outer(~falls, ~falls)
    down, local, up = (xp.where(mask, ahead, 0.0) for mask in masks)
    return down, local, up


def panel_nodes(panels: int) -> Numbers:
    """The nodes of each panel. Both neighbours have the node between them."""
    return np.arange(panels)[:, None] * CELLS + np.arange(CELLS + 1)


@jit_if_traced
def _densities(modes: Modes, panels: Panels, pi: Numbers) -> Numbers:
    """For each part, its atom and then its density at the nodes of each panel."""
    xp = namespace(pi)
    crossings = xp.asarray(pi).reshape(-1, modes.count)
    at_nodes = crossings[panel_nodes(len(panels.band))]
    values = xp.einsum("pna,pak->kpn", at_nodes, modes.readout[panels.band])
    atoms = crossings[0, : modes.falling] @ modes.idle
    total = atoms[0] + xp.diff(panels.edges) @ values[0] @ integration(CELLS)
    return xp.column_stack([atoms, values.reshape(len(atoms), -1)]).ravel() / total
