"""The stationary law of a chain that falls by at most one level, by a kernel on the host."""

from typing import ClassVar, Self

import jax
import numpy as np
from numpy.fft import irfft, rfft

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import Cuts, HessenbergChain
from ctmc.errors import Unsuitable
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.cpu.abstract import LOAD_SECONDS, Vector, extended, law_of_extended
from ctmc.solvers.direct.hessenberg import Hessenberg
from ctmc.solvers.options import Options

_LEAST_SHARE = 1e-280  # of the largest entry; with a smaller one, underflow may have lost a mode


class SkipFree(Solver):
    """The flow down across each cut equals the flow up, which gives the levels in turn.

    This is Ramaswami's recursion (1988) for one phase. It only adds, as elimination does.
    """

    name: ClassVar[str] = Hessenberg.name
    backend: ClassVar[str] = "numba"
    eliminates: ClassVar[bool] = True
    accurate_entrywise: ClassVar[bool] = True
    needs_classes: ClassVar[bool] = False
    size: int
    width: int

    @classmethod
    def plan(cls, chain: AbstractChain) -> Self:
        if not isinstance(chain, HessenbergChain) or (cuts := chain.rows.cuts(chain.size)) is None:
            raise Unsuitable("it is not an embedded chain of M/G/1 or GI/M/1 type")
        if not cuts.down[cuts.kinds[1:]].all():
            raise Unsuitable("its chance of falling underflows")
        return cls(chain.size, cuts.up.shape[1])

    def cost(self) -> Cost:
        seconds = self.size * (2e-8 + 2e-10 * min(self.width, self.size))
        return Cost(seconds, 64.0 * self.size, compile=LOAD_SECONDS)

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        from ctmc.solvers.cpu.kernels import bands

        assert isinstance(chain, HessenbergChain)
        cuts = chain.rows.cuts(chain.size)
        assert cuts is not None
        kinds, down, up = cuts.kinds, cuts.down, np.ascontiguousarray(cuts.up).reshape(-1)
        bands.balance_cuts(kinds, down, up, pi := np.zeros(chain.size))
        with np.errstate(all="ignore"):
            if not _LEAST_SHARE * pi.sum() < pi.min() < np.inf:
                weights = np.zeros(chain.size, complex)
                bands.balance_cuts(kinds, extended(down), extended(up), weights)
                pi = law_of_extended(weights)
            pi = pi / pi.sum()
        error, is_finite = 2.0**-53 * (8 + 0.5 / pi.max()), bool(np.isfinite(pi).all())
        return Solution(jax.device_put(pi), error, 1, is_finite, is_finite, _imbalance(cuts, pi))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        return Hessenberg.plan(chain).factorize(chain, killing, options)


def _imbalance(cuts: Cuts, pi: Vector) -> float:
    """The net flows across the cuts, recomputed, by a convolution."""
    sources = pi * (cuts.kinds == np.arange(len(cuts.up))[:, None])
    length = 1 << (len(pi) + cuts.up.shape[1]).bit_length()
    up = irfft((rfft(sources, length) * rfft(cuts.up, length)).sum(0))[: len(pi) - 1]
    down = (pi * cuts.down[cuts.kinds])[1:]
    return float(np.abs(up - down).sum())
