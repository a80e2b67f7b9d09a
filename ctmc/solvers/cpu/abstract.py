"""What the solvers of the CPU backend share."""

import sys
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import likely_state
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers
from ctmc.solvers import certificate
from ctmc.solvers.abstract import Solver
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.cpu.threads import side_by_side, thread_count
from ctmc.solvers.direct.abstract import Direct
from ctmc.solvers.options import Options

Vector: TypeAlias = NDArray[Any]

_LOAD_SECONDS = 0.35  # to import Numba and read a kernel from its cache
_WORTH_A_THREAD = 100_000  # states, which take about as long as starting one
_WORTH_A_WALK = 0.3  # seconds; an unlikely root costs a second elimination, and a walk 10 ms


def load_seconds() -> float:
    """What the first use of a kernel waits, once it has been compiled."""
    return 0.0 if "ctmc.solvers.cpu.kernels" in sys.modules else _LOAD_SECONDS


class Factors(NamedTuple):
    """For M = diag(killing) − Q, the maps from b to the x with xM = b, and with Mx = b."""

    rows: Callable[..., Vector]
    columns: Callable[..., Vector]


class HostSolver(Solver):
    """A method that works on a concrete sparse matrix, which its plan holds."""

    backend: ClassVar[str] = "numba"
    sparse: Chain

    @abstractmethod
    def inverse(self, killing: Vector, options: Options) -> Factors:
        """Solve with M = diag(killing) − Q. An iteration does as well as it can, and is checked."""

    def resolvent(self, chain: AbstractChain, killing: Numbers) -> Callable[[Array], Array]:
        raise NotImplementedError("Only the JAX backend is chosen under a trace.")


class HostElimination(HostSolver, Direct):
    """An elimination on the host. Its numbers are wide where the leak is complex."""

    @abstractmethod
    def factor(self, scale: Vector, killing: Vector) -> Factors:
        """Eliminate the chain whose rates are multiplied by the `scale` of their source."""

    def sojourns(self, scale: Vector, killing: Vector, sources: list[Vector]) -> list[Vector]:
        """The solutions of xM = b for up to two sources, when no more are to come."""
        threads = thread_count() if len(killing) > _WORTH_A_THREAD else 1
        return side_by_side(self.factor(scale, killing).rows, sources, threads)

    def inverse(self, killing: Vector, options: Options) -> Factors:
        scale = certificate.row_scale(self.sparse.exit_rates() + killing)
        factors = self.factor(scale, killing * scale)
        return Factors(lambda b: factors.rows(b) * scale, lambda b: factors.columns(b * scale))

    def solve_wide(self, killing: Vector, b: Vector, columns: bool) -> tuple[Vector, Vector]:
        """The mantissas and binary exponents of the solution, which may lie beyond float64."""
        factors = self.factor(np.ones(len(b)), _widened(killing))
        return _split((factors.columns if columns else factors.rows)(_widened(b)))

    @np.errstate(all="ignore")  # what underflows or overflows fails the certificate
    def stationary_plain(self, chain: AbstractChain, options: Options) -> Outcome:
        exits = self.sparse.exit_rates()
        root = 0 if options.start is None else int(np.argmax(options.start))
        if options.start is None and self.cost().seconds > _WORTH_A_WALK:
            root = likely_state(self.sparse)
        return certificate.at_best_root(
            lambda root: certificate.attempt(self.sojourns, exits, root), root
        )

    def stationary_wide(self, chain: AbstractChain) -> Numbers:
        ones = np.ones(chain.size)
        killing = ones + 1j * certificate.INFINITESIMAL
        mantissas, exponents = _split(self.sojourns(ones, killing, [_widened(ones)])[0])
        weights = np.ldexp(mantissas, np.maximum(exponents - exponents.max(), -2000))
        return weights / weights.sum()

    def imbalance(self, pi: Numbers) -> Any:
        return self.sparse.residual(pi)


def _widened(values: Vector) -> Vector:
    mantissas, exponents = np.frexp(values)
    steps = 512 * ((exponents + 255) // 512)
    return np.ldexp(mantissas, exponents - steps) + 1j * steps


def _split(wide: Vector) -> tuple[Vector, Vector]:
    mantissas, exponents = np.frexp(wide.real)
    return mantissas, np.where(mantissas > 0, exponents + wide.imag.astype(np.int64), -(2**60))
