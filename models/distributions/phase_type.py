"""Times to absorption of finite Markov chains. All can be traced in their parameters."""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from ctmc.errors import InputError
from ctmc.models.distributions.base import Distribution
from ctmc.models.distributions.counts import TINY, Counts
from ctmc.models.distributions.exponential_map import expm
from ctmc.models.distributions.race import Race
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, Scalar, is_traced, namespace

_ROUNDING = 1e-9


class AbstractPhaseType(Distribution):
    """Everything that follows from a representation (α, T)."""

    @abc.abstractmethod
    def phase_type(self) -> tuple[Numbers, Numbers]: ...

    def moment(self, n: int) -> Scalar:
        alpha, T = self.phase_type()
        sojourns = _resolvent(T, 0.0)
        for order in range(1, n + 1):
            alpha = order * alpha @ sojourns
        return alpha.sum()

    def cdf(self, x: Any) -> Numbers:
        return self._law_at(x)[..., -1]

    def sf(self, x: Any) -> Numbers:
        return self._law_at(x)[..., :-1].sum(axis=-1)

    def pdf(self, x: Any) -> Numbers:
        inside = namespace(x).asarray(x) >= 0
        return self._law_at(x)[..., :-1] @ _exits(self.phase_type()[1]) * inside

    def laplace(self, s: Any) -> Numbers:
        alpha, T = self.phase_type()
        return alpha @ _resolvent(T, namespace(s).asarray(s)[..., None, None]) @ _exits(T)

    def counts(self, rate: Scalar, size: int) -> Counts:
        alpha, T = self.phase_type()
        xp = namespace(self, rate)
        # The phase at the next event, if X has not ended by then.
        step = rate * _resolvent(T, rate)
        ends = xp.stack(
            [step @ _exits(T) / rate, step.sum(axis=1), rate * _resolvent(T, 0.0).sum(axis=1)]
        )
        # Short and long strides need only √size vectors of phases each.
        stride = 1 << (size.bit_length() + 1) // 2
        long = _orbit(alpha, xp.linalg.matrix_power(step, stride), -(-size // stride))
        short = _orbit(ends, step.T, stride)
        tables = (long @ short.transpose(1, 2, 0)).reshape(3, -1)[:, :size]
        return Counts(*_flushed(tables))

    def race(self, rates: tuple[Scalar, Scalar], shape: tuple[int, int]) -> Race:
        alpha, T = self.phase_type()
        xp = namespace(self, rates)
        require_memory(32 * (math.prod(shape) + len(T) * sum(shape)), "the table of service stages")
        first, second = (rate * _resolvent(T, rate) for rate in rates)
        ends = xp.stack([xp.ones(len(T)), _exits(T)])
        rights = _orbit(ends, second.T, shape[1]).transpose(1, 2, 0)
        return Race(*_flushed(_orbit(alpha, first, shape[0]) @ rights))

    def _law_at(self, x: Any) -> Numbers:
        """The law of the phase at time x, with absorption as the last."""
        alpha, T = self.phase_type()
        xp = namespace(self, x)
        generator = xp.pad(xp.column_stack([T, _exits(T)]), ((0, 1), (0, 0)))
        # By then every phase has underflowed, and an infinite x is safe.
        times = xp.clip(x, 0.0, 2000 * _resolvent(T, 0.0).sum(axis=1).max())[..., None, None]
        if is_traced(self, x):
            moved = jax.scipy.linalg.expm(times * generator, max_squarings=64)
        else:
            moved = expm(times * generator)
        return xp.clip(xp.append(alpha, 0.0) @ moved, 0.0, 1.0)


def _as_tuples(values: Any) -> Any:
    if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0:
        return tuple(_as_tuples(value) for value in values)
    return values.item() if isinstance(values, np.generic) else values


class Exponential(AbstractPhaseType):
    """`exp(rate=)`: P(X > x) = exp(−rate·x).

    Arguments:
        rate: The rate, which is 1 over the mean.

    Raises:
        InputError: The rate is not positive and finite.

    >>> Exponential(rate=2.0).mean
    0.5
    """

    family: ClassVar[str] = "exp"
    rate: Scalar

    def __check_init__(self) -> None:
        checks.positive("The rate of exp", self.rate)

    @property
    def mean(self) -> Scalar:
        return 1 / self.rate

    def phase_type(self) -> tuple[Numbers, Numbers]:
        return np.ones(1), namespace(self).full((1, 1), -1.0 * self.rate)


class Erlang(AbstractPhaseType):
    """`erlang(k=,mean=)`: the sum of k exponential stages, each of rate k / mean.

    Arguments:
        k: The number of stages.
        mean: The mean of their sum.

    Raises:
        InputError: k is not a whole number of at least 1, or the mean is not positive.

    >>> float(Erlang(k=2, mean=1.0).laplace(2.0))
    0.25
    """

    family: ClassVar[str] = "erlang"
    k: int = eqx.field(static=True, converter=lambda k: checks.whole_number("k of erlang", k, 1))
    mean: Scalar

    def __check_init__(self) -> None:
        checks.positive("The mean of erlang", self.mean)
        require_memory(64 * self.k**2, f"the phases of {self} (gamma needs none)")

    def phase_type(self) -> tuple[Numbers, Numbers]:
        stages = np.eye(self.k, k=1) - np.eye(self.k)
        return np.eye(1, self.k)[0], self.k / namespace(self).asarray(self.mean) * stages

    def laplace(self, s: Any) -> Numbers:
        return (1 / (1 + namespace(self, s).asarray(s) * self.mean / self.k)) ** self.k


class Hyperexponential(AbstractPhaseType):
    """`hyperexp(probs=[...],rates=[...])`: exponential of rate rates[i] with probability probs[i].

    Arguments:
        probs: The probability of each branch.
        rates: The rate of each branch.

    Raises:
        InputError: The lists differ in length, the probabilities do not sum to 1, or a rate is not
            positive.

    >>> float(Hyperexponential(probs=[0.5, 0.5], rates=[1.0, 2.0]).mean)
    0.75
    """

    family: ClassVar[str] = "hyperexp"
    probs: tuple[Scalar, ...] = eqx.field(converter=_as_tuples)
    rates: tuple[Scalar, ...] = eqx.field(converter=_as_tuples)

    def __check_init__(self) -> None:
        _check_probabilities("probs of hyperexp", self.probs)
        _check_length("rates of hyperexp", self.rates, len(self.probs))
        for rate in self.rates:
            checks.positive("Each rate of hyperexp", rate)

    @property
    def mean(self) -> Scalar:
        return self.moment(1)

    def phase_type(self) -> tuple[Numbers, Numbers]:
        xp = namespace(self)
        probs = xp.asarray(self.probs, float)
        return probs / probs.sum(), -xp.diag(xp.asarray(self.rates, float))


class PhaseType(AbstractPhaseType):
    """`ph(alpha=[...],T=[[...],...])`: P(X > x) = α exp(Tx) 1.

    X is the time to absorption of a chain that starts by the law α, and has the rates T among
    its transient states.

    Arguments:
        alpha: The initial probabilities α of the phases.
        T: The subgenerator, with a negative diagonal and rows that sum to at most 0.

    Raises:
        InputError: α is not a law, T is not a subgenerator of its size, or absorption is not
            certain.

    >>> float(PhaseType(alpha=[1, 0], T=[[-2, 1], [0, -1]]).mean)
    1.0
    """

    family: ClassVar[str] = "ph"
    alpha: tuple[Scalar, ...] = eqx.field(converter=_as_tuples)
    T: tuple[tuple[Scalar, ...], ...] = eqx.field(converter=_as_tuples)

    def __check_init__(self) -> None:
        _check_probabilities("alpha of ph", self.alpha)
        _check_length("T of ph", self.T, len(self.alpha))
        for i, row in enumerate(self.T):
            _check_length(f"row {i} of T", row, len(self.alpha))
            for j, rate in enumerate(row):
                if i != j:
                    checks.non_negative(f"T[{i}][{j}] of ph", rate)
                elif isinstance(rate, tuple | str) or not (is_traced(rate) or -math.inf < rate < 0):
                    raise InputError(f"T[{i}][{i}] of ph must be negative, but is {rate}.")
        if not is_traced(self.T):
            _check_absorbing(np.array(self.T, float))

    @property
    def mean(self) -> Scalar:
        return self.moment(1)

    def phase_type(self) -> tuple[Numbers, Numbers]:
        xp = namespace(self)
        alpha = xp.asarray(self.alpha, float)
        return alpha / alpha.sum(), xp.asarray(self.T, float)


def _exits(T: Numbers) -> Numbers:
    exits = -T.sum(axis=1)
    return exits if is_traced(T) else np.maximum(exits, 0.0)


def _resolvent(T: Numbers, s: Any) -> Numbers:
    """(sI − T)⁻¹. The transpose needs no pivoting, so zeros and signs come out exact."""
    xp = namespace(T, s)
    return xp.linalg.inv(s * np.eye(len(T)) - T.T).swapaxes(-1, -2)


def _orbit(start: Numbers, step: Numbers, length: int) -> Numbers:
    """start @ stepᵏ for k below `length`, along a new first axis, by doubling."""
    orbit = start[None]
    while len(orbit) < length:
        orbit = namespace(orbit, step).concatenate([orbit, _flushed(orbit @ step)])
        step = _flushed(step @ step)
    return orbit[:length]


def _flushed(values: Numbers) -> Numbers:
    """Without subnormal numbers, which have lost their digits and are slow to multiply."""
    return values if is_traced(values) else np.where(values < TINY, 0.0, values)


def _check_length(name: str, values: Any, length: int) -> None:
    if not isinstance(values, tuple) or len(values) != length:
        raise InputError(f"The {name} must be a list of length {length}, but is {values}.")


def _check_probabilities(name: str, values: Any) -> None:
    if not isinstance(values, tuple):
        raise InputError(f"The {name} must be a list of probabilities, but is {values}.")
    for value in values:
        checks.non_negative(f"Each of the {name}", value)
    if not is_traced(values) and abs(sum(values) - 1) > _ROUNDING:
        raise InputError(f"The {name} must sum to 1, but the sum is {sum(values):.10g}.")


def _check_absorbing(T: Numbers) -> None:
    exits = T.sum(axis=1) / T.diagonal()
    if exits.min() < -1e-14:
        row = int(exits.argmin())
        raise InputError(f"Row {row} of T must sum to at most 0, but sums to {T[row].sum():.6g}.")
    ending = exits > 1e-14
    for _ in T:
        ending = ending | ((T > 0) @ ending)
    if not ending.all():
        raise InputError(
            f"The mean of ph is infinite: phase {ending.argmin()} is never left for good."
        )
