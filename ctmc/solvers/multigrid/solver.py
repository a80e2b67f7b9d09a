"""The method `multigrid`: for a lattice of steps in any number of variables, with no matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, gathered, is_traced, namespace
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.convergence import Goal
from ctmc.solvers.iterative.driver import Run, drive
from ctmc.solvers.iterative.krylov import linear_solver
from ctmc.solvers.multigrid import iteration
from ctmc.solvers.multigrid.cycles import Operator, linear_cycle, operators
from ctmc.solvers.multigrid.grids import GridHierarchy, Stencil, inflow
from ctmc.solvers.multigrid.structure import (
    Box,
    as_box,
    plan_grid,
    require_exits,
    require_short_jumps,
)
from ctmc.solvers.options import Options

# The chains of the benchmark take 20 to 40 cycles.
_TYPICAL_CYCLES = 28
# Cycles allowed to halve the error, and the same when no other method can follow.
_STAGNATION_LIMIT, _LAST_STAGNATION_LIMIT = 25, 100
# A preconditioner needs only a rough π.
_ROUGH_CYCLES = 12


class Multigrid(Solver):
    """Aggregation multigrid on a box. Work and memory are linear in the number of cells.

    Every step is an operation on whole arrays, so it suits a GPU. Sharded over devices, each holds
    a slab of the box, and exchanges only the cells at its faces and the smallest grids.
    """

    name: ClassVar[str] = "multigrid"
    needs_box: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False
    can_shard: ClassVar[bool] = True

    grid: GridHierarchy = eqx.field(static=True)
    offsets: int = eqx.field(static=True)
    full_rates: int = eqx.field(static=True)
    """How many arrays of rates are as large as the box."""

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        box = as_box(chain)
        require_exits(box, chain.space)
        full = sum(rate.shape == box.shape for rate in box.rates.values())
        return cls(plan_grid(box), len(box.rates), full)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        shape = chain.space.shape
        if isinstance(chain, LatticeChain):
            require_short_jumps(chain)
            steps = len(chain.moves)
        elif chain.space.cells is not None:
            steps = 2 * len(shape)
        else:
            raise Unsuitable("its states may not fill a box")
        if len(shape) == 1:
            raise Unsuitable("elimination is quicker on a line")
        return cls(plan_grid(Box(shape, {})), steps, steps // 2).cost()

    def cost(self) -> Cost:
        grid, cells, visits, steps = self.grid, 0.0, 1, 0
        while grid.merges:
            cells, steps = cells + visits * grid.size, steps + 12 * visits
            visits, grid = visits * grid.visits[0], grid.coarse
        seconds = _TYPICAL_CYCLES * (cells * (5e-8 + 8e-9 * self.offsets) + 2e-4 * visits)
        needed = self.grid.size * (16.0 * iteration.ANDERSON_DEPTH + 200 + 24 * self.full_rates)
        compiling = 2 + 0.15 * len(self.grid.merges) * (2 + self.offsets)
        steps = _TYPICAL_CYCLES * (steps + visits * grid.size)
        return Cost(seconds, needed, steps, compiling)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        box = as_box(chain)
        grid = _sharded(self.grid, options.devices)
        rates = {offset: _placed(grid, box, rate) for offset, rate in box.rates.items()}
        guess = None if options.start is None else _placed(grid, box, box.lay_out(options.start))
        last_resort = options.last_resort or is_traced(rates)
        limit = _LAST_STAGNATION_LIMIT if last_resort else _STAGNATION_LIMIT
        goal = Goal(options.tol, float(chain.size), limit)

        def advance(run: Run, until: float) -> Run:
            return iteration.advance(grid, rates, run, goal, until)

        run = iteration.begin(grid, rates, guess)
        run = drive(advance, run, self.name, chain.size, options, report_seconds=0)
        solution = iteration.finish(grid, rates, run, goal)
        if box.cells is None:
            return solution
        pi = solution.pi if is_traced(solution) else gathered(solution.pi)
        return solution._replace(pi=jnp.asarray(box.flatten(pi[tuple(map(slice, box.shape))])))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        box = as_box(chain)
        levels = _set_up(self.grid, box.rates, box.lay_out(killing))
        return Factors.of(lambda b: box.flatten(_solve_left(self.grid, levels, box.lay_out(b))))


def _sharded(grid: GridHierarchy, devices: tuple[Any, ...]) -> GridHierarchy:
    """The grid cut into slabs along its longest axis, which is padded to divide evenly."""
    if not devices:
        return grid
    split, shape = int(np.argmax(grid.shape)), list(grid.shape)
    shape[split] += -shape[split] % len(devices)
    return replace(grid, shape=tuple(shape), mesh=Mesh(np.array(devices), ("cells",)), split=split)


def _placed(grid: GridHierarchy, box: Box, values: Any) -> Any:
    """An array on the box as one on the grid. Each device gets only its own slab."""
    if grid.mesh is None:
        return jax.device_put(values)
    xp, axis = namespace(values), grid.split
    shape = [box.shape[a] if a == axis else n for a, n in enumerate(values.shape)]
    padding = [(0, m - n) for m, n in zip(grid.shape, box.shape, strict=True)]
    padded = xp.pad(xp.broadcast_to(values, shape), padding)
    if is_traced(padded):
        return padded
    return jax.make_array_from_callback(padded.shape, grid.sharding(), padded.__getitem__)


@jax.jit(static_argnums=0)
def _set_up(grid: GridHierarchy, rates: Stencil, killing: Array) -> list[Operator]:
    run, goal = iteration.begin(grid, rates, None), Goal(1e-3, 1.0, _ROUGH_CYCLES)
    pi = iteration.advance(grid, rates, run, goal, _ROUGH_CYCLES).memory.image[0]
    return operators(grid, rates, killing, pi)


@jax.jit(static_argnums=0)
def _solve_left(grid: GridHierarchy, levels: list[Operator], b: Array) -> Array:
    """GMRES, preconditioned by one cycle."""

    def flat(linear: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: linear(x.reshape(grid.shape)).reshape(-1)

    product = flat(lambda x: levels[0].diagonal * x - inflow(levels[0].rates, x))
    cycle = flat(partial(linear_cycle, grid, levels))
    return linear_solver(product, cycle)(b.reshape(-1)).reshape(grid.shape)
