"""What the solvers of the CPU backend share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.classes import likely_state
from ctmc.chains.sparse import Chain
from ctmc.runtime.tracing import Numbers
from ctmc.solvers import certificate
from ctmc.solvers.abstract import Factors, Solution, amortised
from ctmc.solvers.certificate import Outcome
from ctmc.solvers.cpu.threads import side_by_side, thread_count
from ctmc.solvers.direct.abstract import Direct
from ctmc.solvers.options import Options

Vector: TypeAlias = NDArray[Any]

# Importing Numba and reading its cached kernels takes 0.35 s, once in a process. Each solve is
# charged a hundredth of that, so NumPy keeps only the chains that it solves in a few milliseconds.
LOAD_SECONDS = amortised(0.35)
_THREADED_STATES = 100_000  # states, which take about as long as starting one
_SEARCH_SECONDS = 0.3  # seconds; an unlikely reference state costs a second pass, a walk 10 ms


class HostElimination(Direct):
    """An elimination on the host. Complex killing rates select extended exponents."""

    backend: ClassVar[str] = "numba"
    sparse: Chain
    """The matrix that was analysed."""
    source: AbstractChain
    """The chain that `sparse` was made from, which need not be converted again."""

    def with_rates(self, chain: AbstractChain) -> Self:
        """This analysis with the rates of `chain`, or a new analysis if its pattern differs."""
        if chain is self.source:
            return self
        if not same_pattern(sparse := chain.sparse(), self.sparse):
            return self.plan(chain)
        return replace(self, sparse=sparse, source=chain)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        solution = Direct.solve(solver := self.with_rates(chain), chain, options)
        return solution._replace(residual=solver.sparse.residual(solution.pi))

    @abstractmethod
    def factor(self, scale: Vector, killing: Vector) -> Factors:
        """Eliminate the chain whose rates are multiplied by the `scale` of their source."""

    def sojourns(self, scale: Vector, killing: Vector, sources: list[Vector]) -> list[Vector]:
        """The solutions of xM = b for up to two sources, when no more are to come."""
        threads = thread_count() if len(killing) > _THREADED_STATES else 1
        return side_by_side(self.factor(scale, killing).left, sources, threads)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        solver, killing = self.with_rates(chain), np.asarray(killing)
        scale = certificate.row_scale(solver.sparse.exit_rates() + killing)
        factors = solver.factor(scale, killing * scale)
        return Factors(
            lambda b, rtol=0.0: factors.left(b) * scale,
            lambda b, rtol=0.0: factors.right(b * scale),
        )

    def factorize_extended(self, chain: AbstractChain, killing: Vector) -> Factors:
        """Factors whose solves take b ≥ 0, and return mantissas and binary exponents."""
        left, right = self.with_rates(chain).factor(np.ones(len(killing)), extended(killing))
        return Factors(lambda b: _split(left(extended(b))), lambda b: _split(right(extended(b))))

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
        return law_of_extended(self.sojourns(ones, killing, [extended(ones)])[0])


def same_pattern(a: Chain, b: Chain) -> bool:
    """Whether two chains have the same transitions, whatever their rates."""
    return a.pattern is b.pattern or (
        np.array_equal(a.pattern.indptr, b.pattern.indptr)
        and np.array_equal(a.pattern.indices, b.pattern.indices)
    )


def law_of_extended(weights: Vector) -> Vector:
    """Weights with extended exponents, as probabilities."""
    mantissas, exponents = _split(weights)
    weights = np.ldexp(mantissas, np.maximum(exponents - exponents.max(), -2000))
    return weights / weights.sum()


def extended(values: Vector) -> Vector:
    """The values with extended exponents, as `kernels.arithmetic` stores them."""
    mantissas, exponents = np.frexp(values)
    steps = 512 * ((exponents + 255) // 512)
    return np.ldexp(mantissas, exponents - steps) + 1j * steps


def _split(extended: Vector) -> tuple[Vector, Vector]:
    mantissas, exponents = np.frexp(extended.real)
    return mantissas, np.where(mantissas > 0, exponents + extended.imag.astype(np.int64), -(2**60))
