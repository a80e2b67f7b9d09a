"""What the vacation model's chain says about one active period, from wherever it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.models.workload import speed_rules
from ctmc.models.workload.extrapolation import Extrapolation, richardson
from ctmc.models.workload.model import solve_refinements
from ctmc.models.workload.modes import Phases
from ctmc.models.workload.parameters import floats
from ctmc.models.workload.phase_grid import CELLS, PhaseGrid, panel_nodes
from ctmc.models.workload.piecewise import integration, lobatto
from ctmc.runtime.tracing import Numbers, Scalar
from ctmc.solvers.linear import analyse
from ctmc.solvers.options import Options
from ctmc.truncation.box import round_up

Array = NDArray[Any]


def active_period_transform(grid: PhaseGrid, s: Scalar) -> Scalar:
    """E exp(−s·A): the share of the active periods that end before a deadline of rate s."""
    racing = speed_rules.with_deadline(grid.modes, floats(s))
    grid = eqx.tree_at(lambda grid: grid.modes, grid, racing)
    samples = solve_refinements(grid, Options())[1].value.reshape(2, -1)
    return samples[1, 0] / samples[0, 0]


@dataclass
class _Averages:
    """One part of the workload's law at each activation level, as far as its moments go."""

    total: Callable[[int], Array]
    cycle: Array
    atom: Array | float

    def moment(self, n: int) -> Array:
        return self.total(n) / self.cycle


def cycles_by_activation(
    lam: Numbers, work: Phases, speeds: Array, levels: Array, activations: Array
) -> list[list[_Averages]]:
    """The parts of `with_vacations` for many activation levels: extrapolated, then one grid short.

    A cycle's off period does not depend on the activation level until it reaches it, and its active
    period depends only on the level and phase in which that happens. So one chain, with a node at
    every activation level, gives all cycles: forward from emptying, and backward from it.
    """
    edges = np.union1d(levels, activations)
    # Levels that differ by rounding alone need no band between them.
    edges = edges[np.append(np.diff(edges) > 1e-14 * edges[1:], True)]
    speed = np.append(speeds[np.searchsorted(levels, edges * (1 - 2e-14))], speeds[-1])
    modes = speed_rules.with_vacations(lam, work, speed, edges, edges[-1])
    grid = PhaseGrid(modes, round_up(PhaseGrid.panels_needed(modes)))
    chains = [grid.chain(refinement) for refinement in range(grid.refinements)]

    corners, band = map(np.asarray, grid.panels)
    widths = np.diff(corners)[:, None]
    x, weights = corners[:-1, None] + widths * lobatto(CELLS), widths * integration(CELLS)
    readout, nodes = np.asarray(modes.readout)[band], panel_nodes(len(band))
    start = np.searchsorted(band, np.searchsorted(edges, activations), side="right")

    shape, phases = chains[0].space.shape, len(work.initial)
    emptying, first_jump = np.zeros(shape), np.zeros(shape)
    # Killing at the rate of restarting would end only half of the cycles. This rate ends all.
    emptying[0, 0] = 2.0**80
    first_jump[0, 1 + phases :] = work.initial
    options = Options(method="levels")
    matrices = [analyse(chain, options).factorize(chain, emptying.ravel()) for chain in chains]

    def solve(b: Array, right: bool) -> Extrapolation:
        solved = ((M.solve_right if right else M.solve_left)(b.ravel()).x for M in matrices)
        return richardson([np.asarray(values).reshape(shape) for values in solved])

    off_crossings = [crossings[:, 1 + phases :] for crossings in solve(first_jump, False)]

    @cache
    def until_empty(part: int, n: int) -> Extrapolation:
        reward = np.zeros(shape)
        np.add.at(reward[:, 0], nodes, weights * x**n * readout[:, 0, part, None])
        return solve(reward, True)

    def averages(which: int) -> list[_Averages]:
        crossings = off_crossings[which]
        waiting = weights * (crossings[nodes] @ np.asarray(work.exits)) / lam

        def off(n: int) -> Array:
            return np.append(0.0, np.cumsum((waiting * x**n).sum(axis=1)))[start] + (n == 0) / lam

        def active(n: int, part: int = 2) -> Any:
            values = until_empty(part, n)[which][start * CELLS, 1 : 1 + phases]
            return (crossings[start * CELLS] * values).sum(axis=1)

        cycle = off(0) + active(0)
        empty = 1 / lam / cycle
        return [
            _Averages(lambda n: off(n) + active(n), cycle, empty),
            _Averages(off, cycle, empty),
            _Averages(active, cycle, 0.0),
            _Averages(lambda n: active(n, 3), cycle, 0.0),
        ]

    return [averages(0), averages(1)]
