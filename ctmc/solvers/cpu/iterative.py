"""Gauss-Seidel sweeps on the host, plain or accelerated by BiCGStab (van der Vorst, 1992)."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import as_sparse
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers
from ctmc.solvers import convergence
from ctmc.solvers.abstract import Cost, Factors, Solution
from ctmc.solvers.convergence import Goal, Status
from ctmc.solvers.cpu.abstract import LOAD_SECONDS, HostSolver, Vector
from ctmc.solvers.cpu.sweeper import Sweeper
from ctmc.solvers.options import Options, Progress

# Each plain sweep keeps this share of the old vector, or a periodic chain would never settle.
_DAMPING = 0.05
# The counts of sweeps are those that timed best on the benchmark chains.
_SWEEPS_A_ROUND = 8
_FIRST_SWEEPS = 12
_SWEEPS_A_PRODUCT = 2
_REPORT_SECONDS = 0.25
_ROUNDING = 1e-15  # residuals level off at a tenth of this


class GaussSeidel(HostSolver):
    """Balance each state's outflow with its inflow in turn, and repeat."""

    name: ClassVar[str] = "gauss-seidel"

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        raise Unsuitable("it is a baseline")

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if chain.size >= 2**31:
            raise Unsuitable("it has more than two billion states")
        return cls(as_sparse(chain))

    def cost(self) -> Cost:
        return _cost(self.sparse)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        exits = self.sparse.exit_rates()
        if not exits.all():  # there is one closed class, so it is this state
            return Solution(jax.device_put(1.0 * (exits == 0)), 0.0, 0, True, residual=0.0)
        with ThreadPoolExecutor() as pool, np.errstate(all="ignore"):
            pi, status = self._iterate(Sweeper(self.sparse, exits, pool), exits, options)
        residual = self.sparse.residual(pi)
        estimate = jax.device_put(pi), status.error, status.iterations, status.converged
        return Solution(*estimate, residual=residual)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        exits = self.sparse.exit_rates() + np.asarray(killing)
        sweepers: dict[bool, Sweeper] = {}

        def solve(columns: bool, b: Vector, share: float = 0.0) -> Vector:
            with ThreadPoolExecutor() as pool, np.errstate(all="ignore"):
                if columns not in sweepers:
                    sweepers[columns] = Sweeper(self.sparse, exits, pool, columns)
                sweepers[columns].pool = pool
                return self._approximate(sweepers[columns], b, share, options)

        return Factors(partial(solve, False), partial(solve, True))

    def rounds(self, sweeper: Sweeper, x: Vector, *source: Vector) -> Iterator[int]:
        """Improve x in place, and give the number of sweeps after each round."""
        while True:
            sweeper.sweep(x, _SWEEPS_A_ROUND, _DAMPING, *source)
            yield _SWEEPS_A_ROUND

    def _iterate(self, sweeper: Sweeper, exits: Vector, options: Options) -> tuple[Vector, Status]:
        size, kernels, holding = sweeper.size, sweeper.kernels, sweeper.holding
        # The probe is spread over flows, in which the rates cancel.
        times = exits.min() / exits
        guess = times / times.sum()
        if options.start is not None:  # a sweep can wipe out a guess on only a few states
            guess = np.asarray(options.start).reshape(-1) + 1e-3 * guess
        x, law = sweeper.pair(guess, convergence.probe(size) * times), np.zeros(size)
        del guess, times
        goal, status = Goal(options.tol, size, self._patience(options)), Status.start()
        reported = time.perf_counter()
        for count in self.rounds(sweeper, x):
            shares = tuple(1 / sweeper.run(kernels.totals, x, holding))
            mass, flow, step = sweeper.run(kernels.compare, x, holding, shares, law)
            # Mass can hide from either measure: in fast states from one, in slow from the other.
            status = status.after(count, np.maximum(mass, flow), step, goal)
            if options.progress is not None and time.perf_counter() > reported + _REPORT_SECONDS:
                reported = time.perf_counter()
                so_far = min(status.gap + status.step, 2.0)  # `error` stays at 2 until runs meet
                options.progress(Progress(self.name, size, int(status.iterations), so_far))
            if not status.running:
                break
        sweeper.sweep(np.abs(x, out=x), 2)  # which restores the smallest entries
        pi = x[::2][sweeper.position]
        return pi / pi.sum(), status

    def _approximate(self, sweeper: Sweeper, b: Vector, share: float, options: Options) -> Vector:
        """Iterate until a round moves x by far less than `share`. The caller checks it."""
        scale = np.abs(b).max() or 1.0
        source, x = np.empty(len(b)), sweeper.pair()
        source[sweeper.position] = b / scale
        last, best, record, waited = np.zeros(len(b)), np.zeros(len(b)), math.inf, 0
        for count in self.rounds(sweeper, x, source):
            now = x[: 2 * len(b) : 2].copy()
            change = np.abs(now - last).max() / np.abs(now).max()
            last, waited = now, waited + count
            if change < record / 2:
                best, record, waited = now, change, 0
            if not change > max(1e-13, 1e-2 * share) or waited > (
                16 if record < 1e-8 else self._patience(options)
            ):
                break
        return best[sweeper.position] * scale

    def _patience(self, options: Options) -> float:
        """The sweeps allowed to halve the error. Mass may have to cross the chain first."""
        last_resort = 10 if options.method == self.name else 1
        quick = 5e6 / (self.sparse.transition_count + 5e3)  # as many as take 10 ms
        return last_resort * max(100 + math.sqrt(self.sparse.size) / 2, quick)


class BiCGStab(GaussSeidel):
    """Accelerate the sweeps with short recurrences. It is the quickest on most large chains."""

    name: ClassVar[str] = "bicgstab"

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        return _cost(chain)

    def rounds(self, sweeper: Sweeper, x: Vector, *source: Vector) -> Iterator[int]:
        vectors = [sweeper.pair() for _ in range(4)]
        plain = _FIRST_SWEEPS
        # Plain sweeps remove the rough errors at half the cost. They also take over, for ever
        # longer, whenever the recurrence breaks down.
        while True:
            keep = _DAMPING if plain > _FIRST_SWEEPS else _DAMPING / 10
            sweeper.sweep(x, plain, keep, *source)
            yield plain
            yield from _recurrence(sweeper, x, vectors, keep, source)
            plain = min(2 * plain, 8 * _FIRST_SWEEPS)
            if not source:
                np.abs(x, out=x)


def _cost(chain: AbstractChain) -> Cost:
    """Mass has to cross the chain, which takes more sweeps the longer and thinner it is."""
    sweeps = 80 + 5 * chain.size / chain.separator_size
    seconds = 3e-3 + sweeps * (2e-5 + 6e-10 * chain.transition_count + 3e-9 * chain.size)
    return Cost(seconds, 14.0 * chain.transition_count + 140.0 * chain.size, compile=LOAD_SECONDS)


def _recurrence(
    sweeper: Sweeper, x: Vector, vectors: list[Vector], keep: float, source: tuple[Vector, ...]
) -> Iterator[int]:
    """BiCGStab on the fixed point of a few sweeps, until it stops gaining.

    Products are weighted by 1/x, in which a reversible chain is symmetric and a tail is not lost.
    """
    kernels, run, size = sweeper.kernels, sweeper.run, sweeper.size
    residual, direction, image, turned = vectors
    first = np.abs(x[: 2 * size : 2])
    weight = np.ones(size) if source else first.max() / np.maximum(first, 1e-30 * first.max())
    # A run that is down to rounding must wait for the other: its recurrence would blow up.
    settled = _ROUNDING**2 * np.square(run(kernels.totals, x, sweeper.holding)[:2]) * first.max()
    settled *= 0 if source else 1 / first.sum()
    weight = weight.astype(np.float32)
    del first
    image[:] = x  # a vector that is never swept needs no memory for ghosts
    sweeper.sweep(image, _SWEEPS_A_PRODUCT, keep, *source)
    np.subtract(image[: 2 * size], x[: 2 * size], out=residual[: 2 * size])
    shadow = _shadow(residual[: 2 * size], weight, image[: 2 * size])
    one, zero = (1.0, 1.0), (0.0, 0.0)
    rho = run(kernels.update, x, residual, (zero, zero), residual, residual, shadow)
    weights: Any = one, zero, zero
    record, waited = np.full(2, math.inf), 0
    while waited < 10 + math.sqrt(size) / 50:
        run(kernels.combine, direction, image, weights, residual, direction, image)
        sweeper.sweep(image, _SWEEPS_A_PRODUCT, keep)
        alpha = _ratio(rho, run(kernels.subtract, direction, image, shadow, weight)[:2])
        run(kernels.combine, residual, turned, (one, tuple(-alpha), zero), residual, image, image)
        sweeper.sweep(turned, _SWEEPS_A_PRODUCT, keep)
        along, length = run(kernels.subtract, residual, turned, shadow, weight).reshape(3, 2)[1:]
        omega = _ratio(along, length)
        if not np.isfinite(alpha + omega).all():
            return
        alpha, omega = alpha * (record > settled), omega * (record > settled)
        steps = tuple(alpha), tuple(omega)
        rho, last = run(kernels.update, x, residual, steps, direction, turned, shadow), rho
        beta = _ratio(rho, last) * _ratio(alpha, omega)
        weights = one, tuple(beta), tuple(-beta * omega)
        yield 2 * _SWEEPS_A_PRODUCT
        waited = 0 if (length < record).any() else waited + 1
        record = np.minimum(record, length)


def _shadow(residual: Vector, weight: Vector, scratch: Vector) -> Vector:
    """The fixed vector that the residuals are tested against. Single precision is enough."""
    shadow = np.multiply(residual.view(complex), weight, out=scratch.view(complex)).view(float)
    shadow /= max(shadow.max(), -shadow.min()) or 1.0
    return shadow.astype(np.float32)


def _ratio(a: Vector, b: Vector) -> Vector:
    return np.where(b == 0, 0, a / b)
