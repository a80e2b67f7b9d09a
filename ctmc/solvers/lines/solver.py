"""Solve a lattice of lines through the small chain of the positions at which it jumps.

Between jumps the chain is a birth-death process on one line. A jump at position e starts the line
`target[e]` at e, and its response p(·, e) is the occupation time of each position. The position
of the next jump has the law p(·, e) × the jump rate, and the stationary vector σ of that chain
weighs the responses: π = Σ σ_e p(·, e).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers, by_platform, is_traced, on_host, prefers_parallel
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver, amortised
from ctmc.solvers.direct.gth import resolvent_dense, stationary_dense
from ctmc.solvers.iterative.krylov import gmres, linear_solver
from ctmc.solvers.lines import parallel, sweeps
from ctmc.solvers.lines.structure import LineRates, line_axis, line_rates, padded_rates
from ctmc.solvers.options import Options

_Linear = Callable[[Array], Array]

# Up to this many lines, eliminating their re-entry chain is as quick as iterating on it. Under a
# trace there is no second try, so elimination serves for longer.
_DIRECT_LINES, _DIRECT_LINES_TRACED = 256, 2048
_FEW_LINES = 8
_LARGEST_PADDED = 512
_COMPILE_SECONDS = 2.0
_RESTART = 40
_MOST_PRODUCTS = 300
_ENTRYWISE = 1e-13
_UNDERFLOW = 1e-290
# The residual takes this many positions a step on a CPU, and this many steps in all on a GPU.
_RESIDUAL_HEIGHT, _RESIDUAL_STEPS = 16, 32


class Lines(Solver):
    """Find σ by GMRES. Memory is that of π alone, and each product reads it once."""

    name: ClassVar[str] = "lines"
    needs_box: ClassVar[bool] = True
    accurate_entrywise: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False
    can_shard: ClassVar[bool] = True

    axis: int = eqx.field(static=True)
    positions: int = eqx.field(static=True)
    lines: int = eqx.field(static=True)
    diagonal: bool = eqx.field(static=True)
    """Whether position e lands on line e, so that the responses are π's own columns."""
    arrays: int = eqx.field(static=True)
    """How many arrays as large as the responses a solve holds."""
    parallel: bool | None = eqx.field(static=True, default=False)
    """Whether to use the parallel sweeps. With None, the platform decides when compiling."""

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        axis = line_axis(chain)
        positions, lines = chain.space.shape[axis], chain.space.shape[1 - axis]
        rates = line_rates(chain, axis)
        diagonal = positions == lines and np.array_equal(rates.target, np.arange(lines))
        full = sum(min(rate.shape) > 1 for rate in rates[:3]) + (rates.jump.shape[1] > 1)
        return cls(axis, positions, lines, diagonal, 1 + full + (axis == 1 if diagonal else 2))

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        solver = cls.plan(chain)
        direct = _DIRECT_LINES_TRACED if is_traced(chain) else _DIRECT_LINES
        if min(chain.space.shape) <= _FEW_LINES or (
            max(chain.space.shape) <= direct and not cls.eliminates
        ):
            raise Unsuitable("it is too small to gain by it")
        return solver.cost()

    def cost(self) -> Cost:
        cells = float(self.positions) ** 2
        needed = 8 * cells * self.arrays + 8.0 * self.positions * 4 * _RESTART
        steps = 6 * parallel.chunk_length(self.positions) + 300
        # Small sizes are padded, and a search for a truncation visits few large ones.
        return Cost(2.5e-8 * cells, needed, steps, amortised(_COMPILE_SECONDS))

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        mesh = Mesh(np.array(options.devices), ("lines",)) if options.devices else None
        rates = line_rates(chain, self.axis)
        size, solver = self.positions, replace(self, parallel=prefers_parallel(rates))
        if size > _LARGEST_PADDED or mesh is not None or not self.diagonal or is_traced(rates):
            return solver._solve(mesh, rates, options)
        # Compiling takes far longer than a small solve, so nearby sizes share their code.
        capacity = max(64, 1 << (size - 1).bit_length())
        shared = replace(solver, positions=capacity, lines=capacity)
        solution = shared._solve(None, padded_rates(rates, capacity), options)
        return solution._replace(pi=jax.device_put(on_host(solution.pi)[:size, :size]))

    def _solve(self, mesh: Mesh | None, rates: LineRates, options: Options) -> Solution:
        p, weights, solution = _respond(self, mesh, rates, options.tol, options.entrywise)
        assemble = _assemble_in_place if self.diagonal and not self.axis else _assemble_apart
        pi, residual = assemble(self, mesh, rates, p, weights)
        return solution._replace(pi=pi, residual=residual)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        rates = line_rates(chain, self.axis)
        return Factors.of(
            partial(_solve_left, replace(self, parallel=prefers_parallel(rates)), rates, killing)
        )

    def _weigh(
        self, p: Array, jump: Array, shard: sweeps.Shard, tol: Array, entrywise: Array
    ) -> tuple[Array, Solution]:
        """The weight of each response, and the solution σ that it comes from."""
        n = self.positions
        scale, flows = (jump[:, 0], p) if jump.shape[1] == 1 else (jnp.ones(1), p * jump)
        scale = jnp.broadcast_to(scale, n)
        leaving = (scale @ flows)[:n]

        def weights(sigma: Array) -> Array:
            return shard(jnp.pad(sigma / leaving, (0, p.shape[1] - n)))

        solution = _iterate(
            lambda sigma: scale * (flows @ weights(sigma)),
            lambda value: ((scale * value) @ flows)[:n] / leaving,
            (jnp.ones(n) @ p)[:n] / leaving,
            tol,
            entrywise,
        )
        return weights(solution.pi), solution

    def _reentries(self, step: Array, lost: Array) -> _Linear:
        """The map c → z with z (I − step) = c."""
        return linear_solver(lambda z: z - z @ step, restart=_RESTART)


class DirectLines(Lines):
    """Find σ by dense elimination: N³ work, accurate in every entry however slowly it mixes."""

    name: ClassVar[str] = "lines-direct"
    eliminates: ClassVar[bool] = True
    can_shard: ClassVar[bool] = False

    def cost(self) -> Cost:
        seconds, needed, steps, compiling, _ = super().cost()
        n = self.positions
        return Cost(seconds + 3e-11 * n**3, needed + 32.0 * n**2, steps + 2 * n, compiling)

    def _weigh(
        self, p: Array, jump: Array, shard: sweeps.Shard, tol: Array, entrywise: Array
    ) -> tuple[Array, Solution]:

        # Rows scaled by any positive numbers are the rates of a chain that the weights balance.
        weights, certified = stationary_dense((p * jump).T)
        error = self.positions * jnp.finfo(float).eps
        return weights / (weights @ p.sum(axis=0)), Solution(weights, error, 1, certified, True)

    def _reentries(self, step: Array, lost: Array) -> _Linear:

        return resolvent_dense(step, lost)


@jax.jit(static_argnums=1)
def _respond(
    solver: Lines, mesh: Mesh | None, rates: LineRates, tol: Array, entrywise: Array
) -> tuple[Array, Array, Solution]:
    """The responses, their weights, and the solution σ."""
    n = solver.positions
    shard = partial(_shard, mesh)
    count = _divisible(n, mesh)
    up, down, jump = (_by_entry(solver, rate, rates.target, count) for rate in rates[:3])
    p = _responses(solver, sweeps.columns(up, down, jump, n), count, shard)
    weights, solution = solver._weigh(p, jump, shard, tol, entrywise)
    weights = weights / ((jnp.ones(n) @ p) @ weights)
    return p, weights, solution


def _assemble(
    solver: Lines, mesh: Mesh | None, rates: LineRates, p: Array, weights: Array
) -> tuple[Array, Array]:
    """π and its residual."""
    n, shard = solver.positions, partial(_shard, mesh)
    if not solver.diagonal:
        lines = _divisible(solver.lines, mesh)
        p = shard(jnp.zeros((n, lines)).at[:, rates.target].add((p * weights)[:, :n]))
        weights = jnp.ones(1)
    up, down, jump = (_padded(rate, p.shape[1]) for rate in rates[:3])
    columns = sweeps.columns(up, down, jump, n)
    in_blocks = partial(sweeps.residual, columns, jnp.asarray(rates.target), shard)
    short, tall = (partial(in_blocks, h) for h in (_RESIDUAL_HEIGHT, -(-n // _RESIDUAL_STEPS)))
    residual = by_platform(solver.parallel, short, tall, p, weights)
    # π can take the place of the responses only if XLA knows that the residual is done by then.
    # Its GPU compiler goes by the barrier, and its CPU compiler by what depends on what.
    p, residual = lax.optimization_barrier((p, residual))
    pi = shard(p * jnp.where(jnp.isnan(residual), jnp.nan, weights))
    return pi.T if solver.axis else pi, residual


# Within one program XLA would keep π beside the responses. Handing them over halves the memory.
_assemble_in_place = jax.jit(_assemble, static_argnums=1, donate_argnums=3)
_assemble_apart = jax.jit(_assemble, static_argnums=1)


def _iterate(
    forward: _Linear, backward: _Linear, duration: Array, tol: Array, entrywise: Array
) -> Solution:
    """The stationary vector of the chain with σK = forward(σ) and Kv = backward(v).

    If every state reaches state k within m steps with probability at least δ, then σ is within
    2 m ‖σK − σ‖ / δ of the truth. That bound, carried over to π, is the error.
    """
    n = len(duration)
    uniform = jnp.full(n, 1 / n)
    sigma, _, products = gmres(
        lambda x: x - forward(x) + x.sum() * uniform,
        uniform,
        tol=jnp.maximum(1e-4 * tol, 2e-15),
        restart=min(_RESTART, n),
        max_restarts=3,
    )

    # Plain steps wash out GMRES's absolute rounding noise, which swamps the far tail.
    def step(carry: tuple[Any, Array, Any, Any]) -> tuple[Any, Array, Any, Any]:
        count, sigma, _, _ = carry
        moved = forward(sigma)
        change = jnp.abs(moved - sigma)
        stable = (change <= _ENTRYWISE * moved + _UNDERFLOW).all()
        return count + 1, moved, change.sum() / moved.sum(), stable

    steps, sigma, change, stable = lax.while_loop(
        lambda carry: (carry[0] == 0) | (entrywise & ~carry[3] & (carry[0] < _MOST_PRODUCTS)),
        step,
        (0, jnp.maximum(sigma, 0), jnp.inf, False),
    )
    sigma = sigma / sigma.sum()
    at_mode = jnp.arange(n) == sigma.argmax()
    slack = 4 * (change + jnp.finfo(float).eps) * duration.max() / (sigma @ duration)

    def bound(carry: tuple[Any, Array]) -> Array:
        return slack * jnp.maximum(carry[0], 1) / carry[1].min()

    reach = lax.while_loop(
        lambda carry: (bound(carry) > tol) & (carry[0] < _RESTART),
        lambda carry: (carry[0] + 1, jnp.where(at_mode, 1, backward(carry[1]))),
        (0, at_mode.astype(float)),
    )
    error = bound(reach)
    converged = (error <= tol) & (stable | ~entrywise)
    return Solution(sigma, error, products + steps + reach[0], converged, stable & entrywise)


@jax.jit
def _solve_left(solver: Lines, rates: LineRates, killing: Array, b: Array) -> Array:
    n, lines = solver.positions, solver.lines

    def as_lines(flat: Array) -> Array:
        return flat.reshape(lines, n).T if solver.axis else flat.reshape(n, lines)

    killing = as_lines(killing)
    own = sweeps.columns(rates.up, rates.down, rates.jump + killing, n)  # type: ignore[arg-type]
    up, down, jump, killing = (_by_entry(solver, r, rates.target, n) for r in (*rates[:3], killing))
    p = _responses(solver, sweeps.columns(up, down, jump + killing, n), n, lambda x: x)
    p = p / (p * (jump + killing)).sum(axis=0)
    reentries = solver._reentries((p * jump).T, (p * killing).sum(axis=0))

    before_jumping = by_platform(
        solver.parallel,
        lambda b: sweeps.tridiagonal_solver(own, n, lines)(b),
        lambda b: parallel.tridiagonal_solver(own, n, lines)(b),
        as_lines(b),
    )
    after = p * reentries((before_jumping * rates.jump).sum(axis=1))
    x = before_jumping + after if solver.diagonal else before_jumping.at[:, rates.target].add(after)
    return (x.T if solver.axis else x).reshape(-1)


def _responses(solver: Lines, rates: sweeps.Columns, count: int, shard: sweeps.Shard) -> Array:
    given = rates, solver.positions, count, shard
    return by_platform(
        solver.parallel, partial(sweeps.responses, *given), partial(parallel.responses, *given)
    )


def _by_entry(solver: Lines, rate: Any, target: Any, count: int) -> Array:
    """A rate with one column for each position of entry, in place of each line."""
    return _padded(rate if solver.diagonal or rate.shape[1] == 1 else rate[:, target], count)


def _padded(rate: Any, count: int) -> Array:
    if rate.shape[1] in (1, count):
        return rate
    return jnp.pad(rate, ((0, 0), (0, count - rate.shape[1])), mode="edge")


def _divisible(count: int, mesh: Mesh | None) -> int:
    """The count, rounded up to divide among the devices. The added columns get no weight."""
    return count if mesh is None else -(-count // mesh.size) * mesh.size


def _shard(mesh: Mesh | None, x: Array) -> Array:
    if mesh is None:
        return x
    columns = PartitionSpec(*[None] * (x.ndim - 1), "lines")
    return lax.with_sharding_constraint(x, NamedSharding(mesh, columns))
