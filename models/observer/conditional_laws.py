"""The observer model's joint law as π(i, j) = σ_j p_j(i), with nothing stored but σ."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ctmc.chains.functions import call_by_name
from ctmc.errors import InputError, SolveError
from ctmc.models.observer.law import ObserverMeasures
from ctmc.results.state_law import weighted_sum
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace

_BLOCK = 2**20  # states evaluated at once
# A sum over more states than this, one by one, would take many minutes.
_MOST_STATES = 10**10


class ConditionalLaws(ObserverMeasures):
    """The law σ of S, and that of Q at each speed. Both variables stay below `levels`."""

    levels: int = eqx.field(static=True, kw_only=True)

    @abstractmethod
    def pgf_table(self, x: Numbers, y: Numbers) -> Any:
        """The generating function at every pair of an entry of `x` and one of `y`."""

    def pgf(self, x: float, y: float) -> Scalar:
        return self.pgf_table(*(namespace(v).asarray([v], float) for v in (x, y)))[0, 0]

    @property
    def pi(self) -> Array:
        """`pi[i, j]` is P(Q = i, S = j). Each use builds the whole array, so keep it."""
        require_memory(
            16.0 * self.levels**2,
            f"The joint law has {self.levels**2:,} entries; pmf, pgf and joint_sample "
            "read it without storing them. As an array it",
        )
        every = np.arange(self.levels)
        if is_traced(self):
            return self.joint_sample(every, every)
        pi, rows = np.empty((self.levels, self.levels)), max(1, _BLOCK // self.levels)
        for first in range(0, self.levels, rows):
            lengths = np.minimum(first + np.arange(min(rows, self.levels)), self.levels - 1)
            pi[lengths] = self.joint_sample(lengths, every)
        return jax.device_put(pi)

    @property
    def extents(self) -> dict[str, int]:
        return {"Q": self.levels, "S": self.levels}

    def kept(self) -> tuple[dict[str, Any], Any]:
        """The states, as a column for each variable, and their probabilities. It builds `pi`."""
        require_memory(24.0 * self.levels**2, f"A list of {self.levels**2:,} states")
        lengths, speeds = np.indices((self.levels, self.levels)).reshape(2, -1)
        return {"Q": lengths, "S": speeds}, np.asarray(self.pi).reshape(-1)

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
