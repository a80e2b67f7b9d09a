"""Iterations on the host: an order, Gauss-Seidel sweeps, and BiCGStab or no accelerator."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.sparse import Chain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers
from ctmc.solvers import convergence
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.convergence import ROUNDED_RESIDUAL, Comparison, Goal, Status
from ctmc.solvers.cpu.abstract import LOAD_SECONDS, Vector
from ctmc.solvers.cpu.sweeper import Sweeper
from ctmc.solvers.iterative.bicgstab import SWEEPS_A_PRODUCT, is_travelling, patience, plain_sweeps
from ctmc.solvers.iterative.driver import Run, drive
from ctmc.solvers.options import Options
from ctmc.solvers.ordering.wavefronts import Wavefronts, wavefronts

# Each plain sweep keeps this share of the old vector, or a periodic chain would never converge.
_DAMPING = 0.05
_UNDAMPED = 30  # sweeps with a tenth of that, in which most chains have converged
_SWEEPS_A_ROUND = 8  # which timed best on the benchmark chains


class Round(NamedTuple):
    """A number of sweeps, and if it is known, how far one more would move each iterate in L1."""

    sweeps: int
    residual: Any = math.inf


class HostIterative(Solver):
    """An order for the sweeps, and their accelerator."""

    backend: ClassVar[str] = "numba"
    accelerator: ClassVar[Callable[..., Iterator[Round]]]
    """Given a sweeper, x and any source, it improves x in place and yields each round."""
    order: Wavefronts
    planned: tuple[AbstractChain, Chain]
    """The chain of the plan and its matrix, so that solving that chain builds no second one."""

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if chain.size >= 2**31:
            raise Unsuitable("it has more than two billion states")
        return cls(wavefronts(sparse := chain.sparse()), (chain, sparse))

    def cost(self) -> Cost:
        return _cost(self.planned[1])

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        exits = (sparse := self._sparse(chain)).exit_rates()
        if not exits.all():  # there is one closed class, so it is this state
            return Solution(jax.device_put(1.0 * (exits == 0)), 0.0, 0, True, residual=0.0)
        with ThreadPoolExecutor() as pool, np.errstate(all="ignore"):
            pi, status = self._iterate(Sweeper(sparse, exits, pool, self.order), exits, options)
        found = jax.device_put(pi), status.error, status.iterations, status.converged
        return Solution(*found, residual=sparse.residual(pi))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        exits = (sparse := self._sparse(chain)).exit_rates() + np.asarray(killing)
        sweepers: dict[bool, Sweeper] = {}  # each side is laid out when it is first needed

        def solve(columns: bool, b: Numbers, rtol: float = 0.0) -> Vector:
            with ThreadPoolExecutor() as pool, np.errstate(all="ignore"):
                if columns not in sweepers:
                    sweepers[columns] = Sweeper(sparse, exits, pool, self.order, columns)
                sweepers[columns].pool = pool
                return self._solve_linear(sweepers[columns], np.asarray(b), rtol, options)

        return Factors(partial(solve, False), partial(solve, True))

    def _sparse(self, chain: AbstractChain) -> Chain:
        return self.planned[1] if chain is self.planned[0] else chain.sparse()

    def _iterate(self, sweeper: Sweeper, exits: Vector, options: Options) -> tuple[Vector, Status]:
        size, kernels, holding = sweeper.size, sweeper.kernels, sweeper.holding
        # The probe is a distribution of flows, in which the rates cancel.
        times = exits.min() / exits
        guess = times / times.sum()
        if options.start is not None:  # a sweep can wipe out a guess on only a few states
            guess = np.asarray(options.start).reshape(-1) + 1e-3 * guess
        x, law = sweeper.pair(guess, convergence.probe(size) * times), np.zeros(size)
        del guess, times
        goal = Goal(options.tol, size, self._stagnation_limit(options))

        def advance(run: Run, _: float) -> Run:
            count, residual = next(run.memory)
            shares = tuple(1 / sweeper.run(kernels.totals, x, holding))
            mass, flow, step = sweeper.run(kernels.compare, x, holding, shares, law)
            ratio = shares[0] * shares[3] / (shares[1] * shares[2])
            found = Comparison(
                count, mass, flow, step, ratio, np.abs(np.multiply(residual, shares[:2]))
            )
            return run._replace(status=run.status.after_round(found, goal))

        run = Run(x, type(self).accelerator(sweeper, x), Status.start())
        status = drive(advance, run, self.name, size, options).status
        del run  # and with it the accelerator's vectors
        sweeper.sweep(np.abs(x, out=x), 2)  # which restores the smallest entries
        pi = x[::2][sweeper.position]
        return pi / pi.sum(), status

    def _solve_linear(self, sweeper: Sweeper, b: Vector, rtol: float, options: Options) -> Vector:
        """Iterate until a round moves x by far less than `rtol`. The caller checks the result."""
        scale = np.abs(b).max() or 1.0
        source, x = np.empty(len(b)), sweeper.pair()
        source[sweeper.position] = b / scale
        last, best, least, waited = np.zeros(len(b)), np.zeros(len(b)), math.inf, 0
        for count, _ in type(self).accelerator(sweeper, x, source):
            now = x[: 2 * len(b) : 2].copy()
            change = np.abs(now - last).max() / np.abs(now).max()
            last, waited = now, waited + count
            if change < least / 2:
                best, least, waited = now, change, 0
            limit = 16 if least < 1e-8 else self._stagnation_limit(options)
            if not change > max(1e-13, 1e-2 * rtol) or waited > limit:
                break
        return best[sweeper.position] * scale

    def _stagnation_limit(self, options: Options) -> float:
        """The sweeps allowed to halve the error."""
        quick = 5e6 / (self.planned[1].transition_count + 5e3)  # as many as take 10 ms
        limit = max(convergence.sweeps_to_halve(self.planned[1].size), quick)
        return limit * (convergence.LAST_RESORT if options.last_resort else 1)


def _unaccelerated(sweeper: Sweeper, x: Vector, *source: Vector) -> Iterator[Round]:
    while True:
        sweeper.sweep(x, _SWEEPS_A_ROUND, _DAMPING, *source)
        yield Round(_SWEEPS_A_ROUND)


def _bicgstab(sweeper: Sweeper, x: Vector, *source: Vector) -> Iterator[Round]:
    """As `Recurrence` in JAX."""
    vectors, swept = [sweeper.pair() for _ in range(4)], 0
    while True:
        keep, plain = _DAMPING if swept > _UNDAMPED else _DAMPING / 10, int(plain_sweeps(swept))
        sweeper.sweep(x, plain, keep, *source)
        swept += plain
        yield Round(plain)
        yield from _recurrence(sweeper, x, vectors, keep, source, swept)
        if not source:
            np.abs(x, out=x)


class GaussSeidel(HostIterative):
    """Balance each state's outflow with its inflow in turn, and repeat."""

    name: ClassVar[str] = "gauss-seidel"
    accelerator = staticmethod(_unaccelerated)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        raise Unsuitable("it is a baseline")


class BiCGStab(HostIterative):
    """Sweeps accelerated by short recurrences. It is the quickest method on most large chains."""

    name: ClassVar[str] = "bicgstab"
    accelerator = staticmethod(_bicgstab)

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        return _cost(chain)


def _cost(chain: AbstractChain) -> Cost:
    sweeps = convergence.typical_sweeps(chain)
    seconds = 3e-3 + sweeps * (2e-5 + 6e-10 * chain.transition_count + 3e-9 * chain.size)
    return Cost(seconds, 14.0 * chain.transition_count + 140.0 * chain.size, compile=LOAD_SECONDS)


def _recurrence(
    sweeper: Sweeper,
    x: Vector,
    vectors: list[Vector],
    keep: float,
    source: tuple[Vector, ...],
    swept: int,
) -> Iterator[Round]:
    """BiCGStab (van der Vorst, 1992) on the fixed point of a few sweeps, until it stops gaining.

    Products are weighted by 1/x, in which a reversible chain is symmetric and a tail is not lost.
    """
    from scipy.linalg.blas import dasum

    kernels, run, size = sweeper.kernels, sweeper.run, sweeper.size
    residual, direction, image, turned = vectors
    image[:] = x  # a vector that is never swept needs no memory for ghosts
    sweeper.sweep(image, SWEEPS_A_PRODUCT, keep, *source)
    np.subtract(image[: 2 * size], x[: 2 * size], out=residual[: 2 * size])

    def norms(vector: Vector) -> Vector:
        return np.array([dasum(vector, size, offset, 2) for offset in (0, 1)])

    masses = norms(x)
    if not source and is_travelling(norms(residual) / masses, swept).any():
        return
    first = np.abs(x[: 2 * size : 2])
    weight = np.ones(size) if source else first.max() / np.maximum(first, 1e-30 * first.max())
    # An iterate that is down to rounding must wait for the other: its recurrence would blow up.
    floor = ROUNDED_RESIDUAL**2 * np.square(masses) * first.max()
    floor *= 0 if source else 1 / first.sum()
    weight = weight.astype(np.float32)
    del first
    shadow = _shadow(residual[: 2 * size], weight, image[: 2 * size])
    one, zero = (1.0, 1.0), (0.0, 0.0)
    rho = run(kernels.update, x, residual, (zero, zero), residual, residual, shadow)
    weights: Any = one, zero, zero
    least, waited = np.full(2, math.inf), 0
    while waited < patience(size):
        run(kernels.combine, direction, image, weights, residual, direction, image)
        sweeper.sweep(image, SWEEPS_A_PRODUCT, keep)
        alpha = _ratio(rho, run(kernels.subtract, direction, image, shadow, weight)[:2])
        run(kernels.combine, residual, turned, (one, tuple(-alpha), zero), residual, image, image)
        sweeper.sweep(turned, SWEEPS_A_PRODUCT, keep)
        along, length = run(kernels.subtract, residual, turned, shadow, weight).reshape(3, 2)[1:]
        omega = _ratio(along, length)
        if not np.isfinite(alpha + omega).all():
            return
        alpha, omega = alpha * (least > floor), omega * (least > floor)
        steps = tuple(alpha), tuple(omega)
        rho, last = run(kernels.update, x, residual, steps, direction, turned, shadow), rho
        beta = _ratio(rho, last) * _ratio(alpha, omega)
        weights = one, tuple(beta), tuple(-beta * omega)
        yield Round(2 * SWEEPS_A_PRODUCT, norms(residual) / SWEEPS_A_PRODUCT)
        waited = 0 if (length < least).any() else waited + 1
        least = np.minimum(least, length)
        # An iterate that has lost most of its mass is down to the rounding of what it had.
        if (least < 1e8 * floor).any() and (
            abs(run(kernels.totals, x, sweeper.holding)[:2]) < masses / 100
        ).any():
            return


def _shadow(residual: Vector, weight: Vector, scratch: Vector) -> Vector:
    """The fixed vector that the residuals are tested against. Single precision is enough."""
    shadow = np.multiply(residual.view(complex), weight, out=scratch.view(complex)).view(float)
    shadow /= max(shadow.max(), -shadow.min()) or 1.0
    return shadow.astype(np.float32)


def _ratio(a: Vector, b: Vector) -> Vector:
    return np.where(b == 0, 0, a / b)
