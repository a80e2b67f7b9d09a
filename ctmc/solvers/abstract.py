"""The interface of a solver, its cost estimate and its answer."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ctmc.chains.abstract import AbstractChain
from ctmc.runtime.tracing import Numbers
from ctmc.solvers.options import Options

# Neither was measured. XLA's GPU compiler makes about five kernels of a step, and published
# launch times are 5 to 8 µs. A data-centre card moves memory over 50 times as fast as a few cores.
_STEP_SECONDS, _GPU_SPEEDUP = 3.5e-5, 50


class Cost(NamedTuple):
    """Rough needs of a solve: warm seconds on a CPU, bytes and sequential steps.

    The steps are those of the variant that a GPU runs. The constants in all costs are fitted by eye
    to the benchmarks on two cores, and need only be right within a factor of three.

    `compile` is this solve's share of the one-off seconds of compiling or loading code, whether or
    not the process has already spent them. Code for one shape is charged in full, and code that
    later solves reuse is `amortised`.
    """

    seconds: float
    bytes: float
    steps: int = 1
    compile: float = 1.0
    host_seconds: float = 0.0
    """Further time on the host, such as that of a layout, which no device shortens."""

    @property
    def gpu_seconds(self) -> float:
        """The warm seconds on a GPU, where each step waits for the launches of its kernels."""
        if self.steps == 1:  # they were not counted, so no gain is assumed
            return self.seconds
        return self.steps * _STEP_SECONDS + self.seconds / _GPU_SPEEDUP


def amortised(seconds: float) -> float:
    """One solve's share of a one-off cost, taking a search or a sweep to be a hundred solves."""
    return seconds / 100


class Solution(NamedTuple):
    """A solver's answer, with its estimated L1 `error`. It is no answer unless `converged`.

    `pi` sums to 1, and is flat or has the chain's shape. A solver that has a cheaper way to the
    residual than `chain.residual` gives it here.
    `relative` is the estimated relative error of the worst entry, where it is known.
    """

    pi: Array
    error: Any
    iterations: Any
    converged: Any
    entrywise: Any = False
    residual: Any = None
    relative: Any = None


class Factors(NamedTuple):
    """For M = diag(killing) − Q, the maps from b to the x with x M = b, and with M x = b.

    Each takes a flat b and, optionally, the relative residual at which an iteration may stop.
    Nothing is checked here: `linear.py` does that.
    """

    left: Callable[..., Any]
    right: Callable[..., Any]

    @staticmethod
    def of(left: Callable[[Array], Array]) -> "Factors":
        """From a linear map in JAX, whose transpose solves from the right."""
        return Factors(
            lambda b, rtol=0.0: left(jnp.asarray(b)),
            lambda b, rtol=0.0: transposed(left, jnp.asarray(b)),
        )


class Solver(eqx.Module):
    """A method, bound to the structure of one chain."""

    name: ClassVar[str]
    backend: ClassVar[str] = "jax"
    eliminates: ClassVar[bool] = False
    """Whether the method is direct and free of subtraction, so that it cannot stall."""
    accurate_entrywise: ClassVar[bool] = False
    """Whether it can give every entry a small relative error."""
    needs_classes: ClassVar[bool] = True
    """Whether the chain must be known to have one closed class. Others fail if it has not."""
    needs_box: ClassVar[bool] = False
    """Whether it works only on a whole box of a lattice."""
    can_shard: ClassVar[bool] = False
    """Whether it can shard a chain over several devices."""
    embedded: ClassVar[bool] = False
    """Whether it solves an `EmbeddedChain`, as no other method does."""
    remedy: ClassVar[str] = ""
    """Advice after a failure, in place of the usual."""

    @classmethod
    def estimate_cost(cls, chain: AbstractChain, options: Options) -> Cost:
        """A quick guess at the cost, or `Unsuitable` if `auto` should not pick this method.

        It must not build a matrix. By default it is the cost of the plan.
        """
        return cls.plan(chain).cost()

    @classmethod
    @abstractmethod
    def plan(cls, chain: AbstractChain) -> Self:
        """Analyse the chain's pattern on the host, or raise `Unsuitable`. Rates may be traced."""

    @classmethod
    def task(cls, chain: AbstractChain) -> str:
        """The solve, as the subject of a refusal."""
        return f"Solving {chain.size:,} states by {cls.name}"

    @abstractmethod
    def cost(self) -> Cost:
        """What a solve will take: for the choice of method, and the memory check."""

    @abstractmethod
    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        """Solve πQ = 0. Failure is reported, not raised. It may be traced, never differentiated."""

    @abstractmethod
    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        """Factors of M = diag(killing) − Q, or a preconditioner, for any rates on this pattern.

        M is nonsingular if every state can reach one with a positive killing rate.
        """

    def differentiable(self, chain: AbstractChain, pi: Array) -> Array | None:
        """π as a function of the chain, or None if its derivatives come from `factorize`."""
        return None


def transposed(linear: Callable[[Array], Array], b: Array) -> Array:
    """Apply the transpose of a linear map from a space to itself."""
    return jax.vjp(linear, jnp.zeros_like(b))[1](b)[0]
