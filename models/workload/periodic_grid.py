"""The grid for deterministic work b: it repeats with the period b, so a jump lands on a node."""

import math
from typing import Any, ClassVar

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.levels import LevelChain
from ctmc.errors import InputError
from ctmc.models.distributions import Deterministic, Distribution
from ctmc.models.workload.arrivals import CELLS, coarse_cells, density_series, falls, nodes
from ctmc.models.workload.grid import Reconstruction, WorkloadGrid
from ctmc.models.workload.overshoot import Excursions, complete
from ctmc.models.workload.staging import jit_if_traced
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced, namespace
from ctmc.truncation.box import round_up

# This far above the last level the density is one exponential, to about 11 digits.
_TAIL_PERIODS = 14


class PeriodicGrid(WorkloadGrid):
    """The workload just after an arrival, with one level of the chain for each period.

    A level holds the period's nodes, and then a state for each speed at which a fall can enter the
    period from above. So the chain moves at most one level at a time.
    """

    refinements: ClassVar[int] = 4
    offsets: Any
    """The edges of the panels within a period, from 0 to 1."""
    band: Any
    """[period, panel]"""
    rates: Any
    """The arrivals while the workload falls by one period, in each band."""
    excursions: Excursions

    def __init__(
        self,
        lam: Numbers,
        work: Deterministic,
        speeds: Numbers,
        levels: Numbers,
        periods: int,
        tol: float,
    ) -> None:
        self.rates = lam * work.value / speeds
        self.excursions = Excursions(lam, 1 / speeds[-1], work)
        places = levels / work.value
        if not is_traced(places):
            last = math.ceil(places.max(initial=0.0))
            if periods <= last:
                raise InputError(
                    "With deterministic work the truncation counts multiples of it, and must "
                    f"pass the last level: it must be above {last}, but is {periods}."
                )
            periods = min(periods, last + 4 * _TAIL_PERIODS)
        self.offsets = _offsets(places, self.rates, tol)
        size = len(self.offsets) * (CELLS << self.refinements - 1)
        require_memory(100.0 * periods * size**2, f"A grid of {periods * size:,} nodes")
        middles = np.arange(periods)[:, None] + (self.offsets[1:] + self.offsets[:-1]) / 2
        self.band = (places < middles[..., None]).sum(axis=-1)

    @staticmethod
    def default_tol(work: Any) -> float:
        return 1e-8

    @staticmethod
    def first_truncation(work: Distribution, levels: Numbers) -> int:
        return round_up(max(20, float(levels.max(initial=0.0) / work.mean) + _TAIL_PERIODS))

    @staticmethod
    def truncation_of(chain: AbstractChain) -> int:
        return chain.space.shape[0]

    def chain(self, refinement: int) -> LevelChain:
        return LevelChain(*_blocks(self.offsets, self.band, self.rates, refinement=refinement))

    def sample(self, pi: Numbers, refinement: int) -> Numbers:
        return _masses(self.offsets, self.band, self.rates, pi, refinement=refinement)

    def read(self, samples: Numbers) -> Reconstruction:
        xp = namespace(self)
        periods = len(self.band)
        places = xp.append(np.arange(periods)[:, None] + self.offsets[:-1], periods)
        edges = places * self.excursions.work.mean
        level = edges[(self.band < len(self.rates) - 1).sum()]
        # Only a traced level can lie beyond the grid.
        atom = xp.where(self.band[-1, 0] == len(self.rates) - 1, samples[0], np.nan)[()]
        return complete(atom, edges, density_series(samples[1:], edges), level, self.excursions)


def _offsets(places: Numbers, rates: Numbers, tol: float) -> Numbers:
    """The density has kinks at the levels modulo b. Between, panels follow the fastest rate."""
    xp = namespace(places)
    kinks = xp.concatenate([xp.zeros(1), xp.sort(places - xp.ceil(places) + 1), xp.ones(1)])
    if not is_traced(kinks):
        inner = (np.diff(kinks)[1:] > 1e-13) & (kinks[1:-1] > 1e-13)
        kinks = kinks[np.concatenate([[True], inner, [True]])]
    if is_traced(kinks, rates):
        splits = np.full(len(kinks) - 1, 2 if len(kinks) <= 3 else 1)
    else:
        widest = 0.8 * (tol / 1e-8) ** (1 / 8) / rates.max()
        require_memory(1e6 / widest**2, f"A grid for the load {rates.max():.3g}")
        splits = np.ceil(np.diff(kinks) / widest).astype(int)
    gap = np.repeat(np.arange(len(splits)), splits)
    shares = np.concatenate([np.arange(count) / count for count in splits])
    return namespace(kinks).append(kinks[gap] + shares * (kinks[gap + 1] - kinks[gap]), 1.0)


def _falls(offsets: Numbers, band: Numbers, rates: Numbers, refinement: int) -> tuple[Any, ...]:
    """For each period: each state's band, and where in the period its fall ends."""
    xp, x = namespace(rates), nodes(offsets, refinement)
    starts = np.minimum(np.arange(len(x) + len(rates)), len(x) - 1)
    entering = np.tile(np.arange(len(rates)), (len(band), 1))
    of_state = xp.concatenate([xp.repeat(band, len(x) // band.shape[1], 1), entering], 1)
    return of_state, *falls(x, starts, of_state, rates)


@jit_if_traced
def _blocks(offsets: Numbers, band: Numbers, rates: Numbers, *, refinement: int) -> tuple[Any, ...]:
    xp = namespace(rates)
    of_state, on_nodes, _, passes = _falls(offsets, band, rates, refinement)
    periods, size, count = on_nodes.shape
    period, state = np.arange(periods)[:, None, None], np.arange(size)
    up = xp.pad(on_nodes, ((0, 0), (0, 0), (0, len(rates))))
    down = passes[..., None] * (of_state[..., None] + count == state)
    # An arrival to the empty system lands on the first period's last node.
    restart = passes[..., None] * ((period == 0) & (state == count - 1))
    cut_off = on_nodes.sum(2, keepdims=True) * ((period == periods - 1) & (state == size - 1))
    return down, restart + cut_off, up


@jit_if_traced
def _masses(
    offsets: Numbers, band: Numbers, rates: Numbers, pi: Numbers, *, refinement: int
) -> Any:
    """The atom and the mass in each coarse cell, of the workload that arrivals find."""
    xp = namespace(pi)
    _, _, in_cells, passes = _falls(offsets, band, rates, refinement)
    pi = xp.asarray(pi).reshape(passes.shape)
    cells = coarse_cells(xp.einsum("ps,psn->pn", pi, in_cells), refinement)
    masses = xp.append(pi[0] @ passes[0], cells)
    return masses / masses.sum()
