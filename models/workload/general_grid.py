"""The grid for any other work: the dense chain of the workload just after each arrival."""

import heapq
import math
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.levels import LevelChain
from ctmc.errors import InputError
from ctmc.models.workload.arrivals import (
    CELLS,
    coarse_cells,
    density_series,
    falls,
    nodes,
    panel_shares,
)
from ctmc.models.workload.grid import Reconstruction, WorkloadGrid
from ctmc.models.workload.overshoot import Excursions, complete, excess
from ctmc.models.workload.piecewise import interpolation, lobatto
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace, on_host

Array = NDArray[Any]

_MOST_PANELS = 192


class GeneralGrid(WorkloadGrid):
    """A state is a node. A step is a fall until the next arrival, and then that arrival's jump."""

    refinements: ClassVar[int] = 3
    method: ClassVar[str] = "gth"
    edges: Array
    band: Array
    rates: Any
    """The arrivals while the workload falls by one unit, in each band."""
    excursions: Excursions
    stop_loss: Any
    """u ↦ E (B − u)⁺, the stop-loss transform, whose differences split a jump among the nodes."""

    def __init__(
        self, lam: Numbers, work: Any, speeds: Numbers, levels: Numbers, panels: int, tol: float
    ) -> None:
        if is_traced(levels):
            raise InputError(
                f"With the work {work} the levels shape the grid and cannot be traced."
            )
        self.rates = lam / speeds
        self.excursions = Excursions(lam, 1 / speeds[-1], work)
        levels = np.asarray(levels)
        top = levels.max(initial=0.0) + _reach(work, tol)
        self.stop_loss = _stop_loss(work, top)
        rates = np.full(len(speeds), 0.5 / work.mean) if is_traced(self.rates) else self.rates
        self.edges = _edges(work, self.stop_loss, rates, levels, top, min(panels, _MOST_PANELS))
        self.band = np.searchsorted(levels, self.edges[1:])
        size = len(self.edges) * (CELLS << self.refinements - 1)
        require_memory(80.0 * size**2, f"A dense grid of {size:,} nodes")

    @staticmethod
    def default_tol(work: Any) -> float:
        """A power-law tail or an infinite density spoils the grid's order of convergence."""
        start = work.support[0] + work.mean * np.array([1e-8, 1e-4])
        near, further = work.cdf(start)
        return 1e-4 if work.moment(8) == math.inf or near > 1.5e-4 * further else 1e-6

    @staticmethod
    def first_truncation(work: Any, levels: Numbers) -> int:
        return 48

    @staticmethod
    def truncation_of(chain: AbstractChain) -> int:
        return chain.size // len(panel_shares(GeneralGrid.refinements - 1))

    def chain(self, refinement: int) -> LevelChain:
        on_nodes, _, empties = self._falls(refinement)
        jumps = self._jumps(refinement)
        return LevelChain(0.0, (on_nodes @ jumps[1:] + empties[:, None] * jumps[0])[None], 0.0)

    def sample(self, pi: Numbers, refinement: int) -> Numbers:
        _, in_cells, empties = self._falls(refinement)
        pi = on_host(pi).reshape(-1)
        masses = namespace(pi).append(pi @ empties, coarse_cells(pi @ in_cells, refinement))
        # The tail is the coarsest part of the grid, so it must not set the scale.
        return masses / masses[: 1 + CELLS * (self.band < len(self.rates) - 1).sum()].sum()

    def read(self, samples: Numbers) -> Reconstruction:
        series = density_series(samples[1:], self.edges)
        level = self.edges[(self.band < len(self.rates) - 1).sum()]
        return complete(samples[0], self.edges, series, level, self.excursions)

    def _falls(self, refinement: int) -> tuple[Numbers, Numbers, Numbers]:
        x = nodes(self.edges, refinement)
        return falls(
            x, np.arange(len(x)), np.repeat(self.band, len(x) // len(self.band)), self.rates
        )

    def _jumps(self, refinement: int) -> Array:
        """From the empty system and from each node, the share of a jump that each node gets."""
        work = self.excursions.work
        x = nodes(self.edges, refinement).reshape(len(self.band), -1)
        origins = np.append(0.0, x)
        # A panel's end nodes stand for mass just inside it, which matters to work with atoms.
        inward = np.append(0.0, 1e-9 * (x.mean(axis=1, keepdims=True) - x)) - 1e-13 * origins
        losses = self.stop_loss(x - origins[:, None, None])
        at_edges = work.sf(self.edges - (origins + inward)[:, None])[..., None]
        in_cells = -np.diff(losses, axis=2) / np.diff(x, axis=1)
        beyond = np.concatenate([at_edges[:, :-1], in_cells, at_edges[:, 1:]], axis=2)
        beyond[:, 0, 0], beyond[:, -1, -1] = 1.0, 0.0
        return np.maximum(-np.diff(beyond, axis=2), 0.0).reshape(len(origins), -1)


def _reach(work: Any, tol: float) -> float:
    """How far above the last level the density has become one exponential, or negligible."""
    ladder = work.mean * 2.0 ** np.arange(0, 44, 0.5)
    remaining = excess(work, ladder, 1)[1] / work.mean
    negligible = ladder[min((remaining > tol / 1000).sum(), len(ladder) - 1)]
    return max(min(negligible, work.support[1]) * 1.5, 12 * work.mean)


def _stop_loss(work: Any, top: float) -> Any:
    from scipy.interpolate import CubicHermiteSpline

    fitted = np.clip([*work.atoms(np.empty(0))[0], *work.support], 1e-13 * work.mean, top)
    coarse = np.union1d(fitted, [0.0, top])
    knots = np.unique(np.interp(np.arange(0, len(coarse), 1 / 16), np.arange(len(coarse)), coarse))
    # Knots cluster at each jump of the density. Keep both ends, so that no piece spans it.
    apart = np.diff(knots) > 1e-9 * knots[1:]
    knots = knots[np.append(True, apart) | np.append(apart, True)]
    beyond, loss = excess(work, knots, 1)
    spline = CubicHermiteSpline(knots, loss, -beyond)

    def stop_loss(u: Array) -> Any:
        values = loss[0] - u
        values[u > 0] = spline(u[u > 0])
        return values

    return stop_loss


def _edges(work: Any, stop_loss: Any, rates: Array, levels: Array, top: float, count: int) -> Array:
    """Start from the density's known kinks, and bisect the panel of largest estimated error."""
    mean, last = work.mean, levels.max(initial=0.0)
    ends = np.array([0.0, *(end for end in work.support if end < math.inf)])
    origins = np.append(0.0, levels)
    kinks = np.append(np.add.outer(origins, ends), np.add.outer(ends, ends))
    kinks = np.unique(np.append(kinks, last - ends).clip(0.0, top))
    apart = np.abs(kinks[:, None] - np.append(origins, top)).min(axis=1) > 1e-9 * mean
    edges = np.union1d(
        kinks[apart & np.append(True, np.diff(kinks) > 1e-9 * mean)], [*origins, top]
    )

    load = rates[-1] * mean
    residual = min(work.moment(2) / (2 * mean), 100 * mean)

    def mass_above(x: float) -> float:
        """A guess: uniform up to the last level, then the larger of a light and a heavy tail."""
        over = max(x - last, 0.0)
        heavy = stop_loss(np.array([over]))[0] / mean
        tail = load * max(math.exp(-(1 - load) * over / residual), heavy)
        return tail + max(last - x, 0.0) / (last + mean)

    def error(lower: float, upper: float) -> float:
        width = upper - lower
        # The work's own features show in the density after 0 and, smoothed, after each level.
        x = lower + width * lobatto(CELLS) - origins[origins <= lower, None]
        rough = np.abs(stop_loss(x) @ interpolation(CELLS)[:, -2:]).sum(axis=1) / mean
        rough[1:] *= min(width / mean, 1.0) / 8
        scale = 1 / max(1 / mean, rates[np.searchsorted(levels, upper) :].max())
        coarse = 1e-6 * min((width / scale) ** 4, 1e3 * width / upper)
        return rough.sum() + coarse * (mass_above(lower) - mass_above(upper))

    panels = [(-error(*ends), *ends) for ends in pairwise(edges)]
    heapq.heapify(panels)
    while len(panels) < count:
        _, lower, upper = heapq.heappop(panels)
        far = upper - last > 4 * max(lower - last, mean)
        middle = last + 2 * max(lower - last, mean) if far else (lower + upper) / 2
        for half in (lower, middle), (middle, upper):
            heapq.heappush(panels, (-error(*half), *half))
    return np.append(np.sort([panel[1] for panel in panels]), top)
