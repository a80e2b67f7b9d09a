"""The observer model's joint law, from the law of S on every level of a truncation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ctmc.models.observer.conditional_laws import ConditionalLaws
from ctmc.models.observer.kernel import ControlKernel
from ctmc.models.observer.period import Period
from ctmc.results.state_law import weighted_sum
from ctmc.results.tail import tail_error
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, Scalar, is_traced

_SPEEDS = 4096  # conditional laws evaluated at once; it divides every capacity


class ControlLaw(ConditionalLaws):
    """π(i, j) = σ_j p_j(i), with only σ stored."""

    kernel: ControlKernel
    padded: Array  # σ, then zeros up to the kernel's capacity

    @property
    def p_mismatch(self) -> Scalar:
        return self._average(Period.mismatch)

    def pgf_table(self, x: Numbers, y: Numbers) -> Any:
        return self._average(_pgf, x, y)

    def marginal(self, variable: str) -> Any:
        """The law of Q or of S, which are the same: entry k is the probability of the value k."""
        checks.one_of("variable", variable, ("Q", "S"))
        return _numpy_unless_traced(self.padded)[: self.levels]

    def joint_sample(self, lengths: np.ndarray, speeds: np.ndarray) -> Any:
        return _numpy_unless_traced(
            _joint(self._periods, self.marginal("S")[speeds], lengths, speeds)
        )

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
