"""The observer model's joint law, kept as the law of S and the conditional laws of Q."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.chains.functions import call_by_name
from ctmc.errors import InputError, SolveError
from ctmc.models.observer.kernel import ControlKernel
from ctmc.models.observer.law import ObserverMeasures
from ctmc.models.observer.period import Period
from ctmc.results.state_law import weighted_sum
from ctmc.results.tail import tail_error
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace

_BLOCK = 2**20  # states evaluated at once
_SPEEDS = 4096  # conditional laws evaluated at once; it divides every capacity
# A sum over more states than this, one by one, would take many minutes.
_MOST_STATES = 10**10


class ControlLaw(ObserverMeasures):
    """π(i, j) = σ_j p_j(i), with only σ stored."""

    kernel: ControlKernel
    padded: Array  # σ, then zeros up to the kernel's capacity
    levels: int = eqx.field(static=True)

    @property
    def p_mismatch(self) -> Scalar:
        return self._average(Period.mismatch)

    def pgf(self, x: float, y: float) -> Scalar:
        return self.pgf_table(*(namespace(v).asarray([v], float) for v in (x, y)))[0, 0]

    def pgf_table(self, x: Numbers, y: Numbers) -> Any:
        """The generating function at every pair of an entry of `x` and one of `y`."""
        return self._average(_pgf, x, y)

    @property
    def pi(self) -> Array:
        """`pi[i, j]` is P(Q = i, S = j). Each use builds the whole array, so keep it."""
        require_memory(
            8.0 * self.levels**2,
            f"The joint law has {self.levels**2:,} entries; pmf, marginal, pgf and joint_sample "
            "read it without storing them. As an array it",
        )
        every = np.arange(self.levels)
        return _joint(self._periods, self.marginal("S"), every, every)

    @property
    def extents(self) -> dict[str, int]:
        return {"Q": self.levels, "S": self.levels}

    def kept(self) -> tuple[dict[str, Any], Any]:
        """The states, as a column for each variable, and their probabilities. It builds `pi`."""
        require_memory(24.0 * self.levels**2, f"A list of {self.levels**2:,} states")
        lengths, speeds = np.indices((self.levels, self.levels)).reshape(2, -1)
        return {"Q": lengths, "S": speeds}, np.asarray(self.pi).reshape(-1)

    def marginal(self, variable: str) -> Any:
        """The law of Q or of S, which are the same: entry k is the probability of the value k."""
        checks.one_of("variable", variable, ("Q", "S"))
        return _numpy_unless_traced(self.padded)[: self.levels]

    def joint_sample(self, lengths: np.ndarray, speeds: np.ndarray) -> Any:
        return _numpy_unless_traced(
            _joint(self._periods, self.marginal("S")[speeds], lengths, speeds)
        )

    def expectation(self, function: Callable[..., Any] | Numbers) -> Scalar:
        """E[f] = Σ π(x) f(x), for a function of Q and S or an array over the states.

        It takes linear time if f depends on one variable only, and visits every state otherwise.
        """
        if isinstance(function, np.ndarray) and function.shape == (self.levels, 1):
            return weighted_sum(self.marginal("Q"), np.reshape(function, -1))
        every = np.arange(self.levels)
        values = self._as_function(function)
        shape = np.shape(values(every[:2], every[:2]))
        if shape != (2, 2):
            return weighted_sum(self.marginal("Q"), values(every, every).reshape(-1))
        if is_traced(self):
            return weighted_sum(self.pi, values(every, every))
        if self.levels**2 > _MOST_STATES:
            raise SolveError(
                f"A function of both Q and S would be summed over {self.levels**2:.1e} states. "
                "Use a function of one of them, pgf, or joint_sample on the states that matter."
            )
        blocks = np.array_split(every, -(-(self.levels**2) // max(_BLOCK, 64 * self.levels)))
        return sum(weighted_sum(self.joint_sample(every, s), values(every, s)) for s in blocks)

    def tail_error(self) -> Scalar:
        return 2 * tail_error(self.marginal("Q"))

    def edge_mass(self) -> Scalar:
        return 2 * self.marginal("Q")[-1]

    def distance(self, other: Any) -> float:
        """A close upper bound on the L1 distance, from the marginals alone."""
        small, large = sorted((np.asarray(law.marginal("S")) for law in (self, other)), key=len)
        gap = small - large[: len(small)]
        # The mass beyond the nearer edge counts once for S. For Q it counts twice, since each
        # conditional law keeps that mass inside the edge instead.
        return float(np.abs(gap, out=gap).sum() + 3 * large[len(small) :].sum())

    @property
    def _periods(self) -> ControlKernel:
        """The kernel without its size, so that code compiled for it serves every truncation."""
        return replace(self.kernel, capacity=0)

    def _average(self, given: Callable[..., Array], *arguments: Any) -> Any:
        """The mean over S of a conditional expectation, block by block to save memory."""
        part = partial(_part, given, self._periods, arguments)
        weights = _numpy_unless_traced(self.padded).reshape(-1, _SPEEDS)
        firsts = np.arange(0, self.levels, _SPEEDS)
        if is_traced(self, arguments):
            return jax.lax.map(jax.checkpoint(part), (firsts, weights[: len(firsts)])).sum(0)
        return np.sum([part(block) for block in zip(firsts, weights, strict=False)], 0)

    def _as_function(self, function: Callable[..., Any] | Numbers) -> Callable[[Any, Any], Any]:
        """The values on a grid of lengths and speeds, with length 1 along an axis they ignore."""
        if callable(function):

            def evaluate(lengths: Any, speeds: Any) -> Any:
                values = call_by_name(function, {"Q": lengths[:, None], "S": speeds[None, :]})
                return namespace(values).asarray(values)

            return evaluate
        array = namespace(function).asarray(function)
        array = array.reshape(1, 1) if array.ndim == 0 else array
        if array.ndim != 2 or not set(array.shape) <= {1, self.levels}:
            states = (self.levels, self.levels)
            raise InputError(f"The values have shape {array.shape}, but the states {states}.")
        return lambda *grid: array[
            np.ix_(*(axis if n > 1 else [0] for axis, n in zip(grid, array.shape, strict=True)))
        ]


@jax.jit
def _joint(kernel: ControlKernel, weights: Array, lengths: Array, speeds: Array) -> Array:
    return weights * kernel.period(speeds).probability(lengths[:, None])


def _pgf(row: Period, x: Array, y: Array) -> Array:
    return jax.vmap(row.pgf)(x)[:, None] * y[:, None] ** row.speed


@jax.jit(static_argnums=0)
def _part(given: Callable[..., Array], kernel: ControlKernel, arguments: Any, block: Any) -> Array:
    first, weights = block
    speeds = jnp.minimum(first + jnp.arange(_SPEEDS), kernel.levels - 1)
    return weighted_sum(weights, given(kernel.period(speeds), *arguments), -1)


def _numpy_unless_traced(values: Array) -> Any:
    return values if is_traced(values) else np.asarray(values)[()]
