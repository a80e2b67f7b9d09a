"""What the solvers of the CPU backend share."""

from abc import abstractmethod
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import likely_state
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers
from ctmc.solvers import certificate
from ctmc.solvers.abstract import Factors, Solver
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.cpu.threads import side_by_side, thread_count
from ctmc.solvers.direct.abstract import Direct
from ctmc.solvers.options import Options

Vector: TypeAlias = NDArray[Any]

# Importing Numba and reading its cached kernels takes 0.35 s, once in a process. Each solve is
# charged a hundredth of that, so NumPy keeps only the chains that it solves in a few milliseconds.
LOAD_SECONDS = 0.0035
_THREADED_STATES = 100_000  # states, which take about as long as starting one
_SEARCH_SECONDS = 0.3  # seconds; an unlikely reference state costs a second pass, a walk 10 ms


class HostSolver(Solver):
    """A method that works on a concrete sparse matrix, which its plan holds."""

    backend: ClassVar[str] = "numba"
    sparse: Chain


class HostElimination(HostSolver, Direct):
    """An elimination on the host. Complex killing rates select extended exponents."""

    @abstractmethod
    def factor(self, scale: Vector, killing: Vector) -> Factors:
        """Eliminate the chain whose rates are multiplied by the `scale` of their source."""

    def sojourns(self, scale: Vector, killing: Vector, sources: list[Vector]) -> list[Vector]:
        """The solutions of xM = b for up to two sources, when no more are to come."""
        threads = thread_count() if len(killing) > _THREADED_STATES else 1
        return side_by_side(self.factor(scale, killing).left, sources, threads)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        killing = np.asarray(killing)
        scale = certificate.row_scale(self.sparse.exit_rates() + killing)
        factors = self.factor(scale, killing * scale)
        return Factors(
            lambda b, rtol=0.0: factors.left(b) * scale,
            lambda b, rtol=0.0: factors.right(b * scale),
        )

    def factorize_extended(self, chain: AbstractChain, killing: Vector) -> Factors:
        """Factors whose solves take b ≥ 0, and return mantissas and binary exponents."""
        left, right = self.factor(np.ones(len(killing)), _extended(killing))
        return Factors(lambda b: _split(left(_extended(b))), lambda b: _split(right(_extended(b))))

    @np.errstate(all="ignore")  # what underflows or overflows fails the certificate
    def stationary_float64(self, chain: AbstractChain, options: Options) -> Outcome:
        exits = self.sparse.exit_rates()
        reference = 0 if options.start is None else int(np.argmax(options.start))
        if options.start is None and self.cost().seconds > _SEARCH_SECONDS:
            reference = likely_state(self.sparse)
        return certificate.at_best_reference(
            lambda reference: certificate.attempt(self.sojourns, exits, reference), reference
        )

    def stationary_extended(self, chain: AbstractChain) -> Numbers:
        ones = np.ones(chain.size)
        killing = ones + 1j * certificate.INFINITESIMAL
        mantissas, exponents = _split(self.sojourns(ones, killing, [_extended(ones)])[0])
        weights = np.ldexp(mantissas, np.maximum(exponents - exponents.max(), -2000))
        return weights / weights.sum()

    def residual(self, pi: Numbers) -> Any:
        return self.sparse.residual(pi)


def _extended(values: Vector) -> Vector:
    mantissas, exponents = np.frexp(values)
    steps = 512 * ((exponents + 255) // 512)
    return np.ldexp(mantissas, exponents - steps) + 1j * steps


def _split(extended: Vector) -> tuple[Vector, Vector]:
    mantissas, exponents = np.frexp(extended.real)
    return mantissas, np.where(mantissas > 0, exponents + extended.imag.astype(np.int64), -(2**60))
