"""The law of one closed class among very many, in memory that follows the class."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from ctmc.results.law import measure
from ctmc.results.state_law import StateLaw, lay_out
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import Numbers, Scalar


class ClassLaw(StateLaw):
    """`values` holds one probability for each of the `members`. Only `pi` spans all states."""

    members: Any = eqx.field(default=None)

    @property
    def pi(self) -> Numbers:
        return self.whole().pi

    def whole(self) -> StateLaw:
        """The same law, with its zeros."""
        flat = np.bincount(self.members, self.values, self.space.size)
        return law_on(jax.device_put(lay_out(flat, self.space)), self.space)

    def kept(self) -> tuple[dict[str, NDArray[Any]], NDArray[np.float64]]:
        return self.whole().kept()

    def seen_by(self, name: str) -> Any:
        return self.whole().seen_by(name)

    @measure
    def pmf(self, state: str | Any, /, *more: Any) -> Scalar:
        """The probability of one state, given by name, number or variables."""
        state = (state, *more) if more else state
        self._require_all_variables(state, len(self.space.shape))
        return self.values[self.members == self.space.index(state)].sum()

    def expectation(self, function: Callable[..., Any] | Numbers) -> Scalar:
        return self.whole().expectation(function)

    def _pooled(self, shape: tuple[int, ...]) -> Any:
        return self.whole()._pooled(shape)

    def _weigh(self, values: Any) -> Scalar:
        if not isinstance(values, np.ndarray) or values.shape != (self.space.size,):
            return super()._weigh(values)
        return float(self.values @ np.where(self.values > 0, values[self.members], 0))
