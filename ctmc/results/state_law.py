"""Laws that hold one probability for each state of a chain."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.functions import call_by_name
from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError, SolveError
from ctmc.results.law import EnumerableLaw, Measure, measure
from ctmc.results.tail import tail_error
from ctmc.results.variables import VariableMeasures
from ctmc.runtime import checks
from ctmc.runtime.indexing import placed
from ctmc.runtime.tracing import Numbers, Scalar, gathered, is_traced, namespace, on_host

# Functions of the state are evaluated on this many states at once, to need no second π.
_BLOCK = 2**20
ANNOTATED = ("prob", "reward", "rate", "lost")
"""The measures whose subject is a label, a condition, a reward or a rule."""
NONLINEAR = ("var", "lost", "quantile")
"""The measures that are not the mean of a function of the state."""


class DiscreteLaw(EnumerableLaw):
    """The probabilities of a chain's states, and sums over them.

    `values` has the shape of the space. When it is sharded over devices, an axis is padded with
    zeros to divide evenly, and sums are taken where the parts lie.
    """

    values: Numbers
    space: StateSpace = eqx.field(static=True)

    @property
    def pi(self) -> Numbers:
        """The probability of each state. On a lattice, `pi[i, j]` is that of the point (i, j)."""
        shape = self.space.shape
        if self.values.shape[-len(shape) :] == shape:
            return self.values
        unpadded: Any = ..., *map(slice, shape)
        return self.values[unpadded]

    @property
    def extents(self) -> dict[str, int]:
        variables, shape = self.space.variables, self.space.shape
        axes = np.indices(shape, sparse=True)
        if len(variables) == len(shape) and all(map(np.array_equal, variables.values(), axes)):
            return dict(zip(variables, shape, strict=True))
        return {}

    def kept(self) -> tuple[dict[str, NDArray[Any]], NDArray[np.float64]]:
        """The states that were solved, as a column for each variable, and their probabilities."""
        space = self.space
        variables = space.variables or {"state": np.arange(space.size)}
        unpadded = gathered(self.values)[tuple(map(slice, space.shape))]
        return {name: space.flatten(v) for name, v in variables.items()}, space.flatten(unpadded)

    def marginal(self, variable: str) -> Numbers:
        """The law of one variable: entry k is the probability that it equals k."""
        checks.one_of("variable", variable, self.space.variables)
        column = self.space.variables[variable]
        if column.dtype.kind not in "biu" or column.min() < 0:
            raise InputError(f"{variable} takes values other than 0, 1, 2, ...: use expectation.")
        weights = self._pooled(column.shape).reshape(-1)
        values = column.reshape(-1).astype(int)
        if is_traced(weights):
            return jnp.bincount(values, weights, length=int(column.max()) + 1)
        return np.bincount(values, weights)

    def expectation(self, function: Callable[..., Any] | Numbers) -> Scalar:
        """E[f] = Σ π(x) f(x), for a function of the variables or an array over the states."""
        if not callable(function):
            return self._weigh(function)
        variables = self.space.variables or {"state": np.arange(self.space.size)}
        if is_traced(self.values):
            return self._weigh(call_by_name(function, variables))
        values = on_host(self.values)
        if isinstance(values, np.ndarray):
            return _expectation_on_host(function, variables, values)
        columns = (v.astype(float) if v.dtype.kind in "iu" else v for v in variables.values())
        try:
            return _expectation_in_place(function, tuple(variables), values, *columns)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError):  # it needs NumPy, or whole numbers
            return _expectation_by_shards(function, variables, values, self.space.shape)

    def tail_error(self) -> Scalar:
        return sum(tail_error(self._along(axis)) for axis in self.space.truncated)

    def edge_mass(self) -> Scalar:
        return sum(self._along(axis)[-1] for axis in self.space.truncated)

    def distance(self, other: "DiscreteLaw") -> float:
        if isinstance(other.space, LatticeSubset):
            return other.distance(self)
        small, large = sorted((self, other), key=lambda law: law.values.size)
        a, b = on_host(small.values), on_host(large.values)
        if not isinstance(a, np.ndarray) or not isinstance(b, np.ndarray):
            return float(_distance_in_place(a, b))
        common = b[tuple(map(slice, a.shape))]
        rows = max(1, _BLOCK * len(a) // a.size)
        blocks = (slice(first, first + rows) for first in range(0, len(a), rows))
        inside = sum(np.abs(a[block] - common[block]).sum() for block in blocks)
        corners = [[*map(slice, a.shape[:axis]), slice(n, None)] for axis, n in enumerate(a.shape)]
        return float(inside + sum(b[tuple(corner)].sum() for corner in corners))

    def _along(self, axis: int) -> Any:
        shape = [n if a == axis else 1 for a, n in enumerate(self.space.shape)]
        return self._pooled(tuple(shape)).reshape(-1)

    def _pooled(self, shape: tuple[int, ...]) -> Any:
        """π summed over the axes where `shape` is 1."""
        axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
        values = on_host(self.values)
        if isinstance(values, np.ndarray):
            pooled = values.sum(axes, keepdims=True) if axes else values
        else:
            pooled = _sum_in_place(values, axes) if axes else values
        if not is_traced(pooled) and not pooled.size > _BLOCK:
            pooled = gathered(pooled)
        return pooled[tuple(map(slice, shape))]

    def _weigh(self, values: Any) -> Scalar:
        array, shape = namespace(values).asarray(values), self.space.shape
        if array.ndim == 0:
            array = array.reshape((1,) * len(shape))
        if array.ndim != len(shape) or any(
            n not in (1, full) for n, full in zip(array.shape, shape, strict=True)
        ):
            raise InputError(f"The values have shape {array.shape}, but the states {shape}.")
        return weighted_sum(self._pooled(array.shape), array)


class StateLaw(DiscreteLaw, VariableMeasures):
    """The law of a user's chain, with its states, labels, rewards and variables by name."""

    @measure
    def pmf(self, state: str | Any, /, *more: Any) -> Scalar:
        """The probability of one state, given by name, number or variables."""
        state = (state, *more) if more else state
        self._require_all_variables(state, len(self.space.shape))
        index = self.space.index(state)
        cell = index if self.space.cells is None else self.space.cells[index]
        return on_host(self.values)[np.unravel_index(cell, self.space.shape)]

    @measure
    def prob(self, label: str) -> Scalar:
        """The probability of the states with a label, or of a condition such as Q>30."""
        return self._weigh(self.space.satisfying(label))

    @measure
    def reward(self, name: str) -> Scalar:
        """The long-run average of a reward."""
        return self._weigh(_named("reward", name, self.space.rewards))

    @measure
    def mean(self, variable: str) -> Scalar:
        """The mean of a variable."""
        return self.moment(variable, 1)

    @measure
    def moment(self, variable: str, n: int) -> Scalar:
        """The mean of a variable's n-th power."""
        return self._weigh(powers(_numbers(self.space, variable), n))

    @measure
    def rate(self, name: str) -> Scalar:
        """How often the rules of this name make a move, in a unit of time."""
        return self._weigh(_named("rule", name, self.space.moves))

    @measure
    def lost(self, name: str) -> Scalar:
        """The share of those rules' attempts that the lattice's own bounds block."""
        return share_lost(self.rate(name), self._weigh(self.space.losses[name]))

    def seen_by(self, name: str) -> Self:
        """The law just before a move of this name: π(x) times its rate in x, normalised."""
        total = require_moves(name, self.rate(name))
        values, rates = self._pooled(self.space.shape), self.space.moves[name]
        seen = namespace(values, rates).where(values > 0, rates, 0) * values / total
        return replace(self, values=seen)

    def masses(self, variable: str) -> tuple[Any, Any]:
        column = _numbers(self.space, variable)
        return column.reshape(-1).astype(float), self._pooled(column.shape).reshape(-1)

    def _require_all_variables(self, state: Any, axes: int) -> None:
        if axes > 1 and str(state).strip().isdecimal():
            raise InputError(
                f"pmf needs a value for each of {', '.join(self.space.variables)}. For the law of "
                "one variable, use marginal or a label."
            )


def reward_on(space: StateSpace, asked: Measure) -> NDArray[np.float64]:
    """For each state, the value whose mean a measure is. For `lost`, that is its numerator."""
    subject = asked.arguments[0]
    if asked.name == "pmf":
        return 1.0 * (np.arange(space.size) == space.index(subject))
    if asked.name in ("mean", "moment"):
        return space.flatten(powers(_numbers(space, subject), (*asked.arguments, 1)[1]))
    return 1.0 * space.flatten(annotation(space, asked))


def means_behind(asked: Measure) -> list[Measure]:
    """The measures whose rewards a measure is made of. A quantile needs the whole marginal."""
    subject = asked.arguments[0]
    parts: dict[str, list[tuple[Any, ...]]] = {
        "var": [("mean", subject), ("moment", subject, 2)],
        "lost": [("rate", subject), ("lost", subject)],
        "quantile": [("mean", subject)],
    }
    found = [Measure(name, tuple(rest), asked.text) for name, *rest in parts.get(asked.name, ())]
    return found or [asked]


def annotation(space: StateSpace, asked: Measure) -> Any:
    """The array of a space that a measure among `ANNOTATED` is read from. It broadcasts."""
    subject = asked.arguments[0]
    if asked.name == "prob":
        return space.satisfying(subject)
    if asked.name == "reward":
        return _named("reward", subject, space.rewards)
    return _named("rule", subject, space.moves if asked.name == "rate" else space.losses)


def share_lost(made: Any, blocked: Any) -> Any:
    """The share of attempts that are blocked, which is 0 if there are none."""
    attempts = made + blocked
    return blocked / (attempts + (attempts == 0))


def require_moves(name: str, rate: Scalar) -> Scalar:
    """Refuse to condition on moves whose rate is 0."""
    if not is_traced(rate) and not rate > 0:
        raise InputError(
            f"The rules named {name} make no move in this law. If they do so only beyond its "
            f"truncation, name rate[{name}] in `measures`."
        )
    return rate


def _numbers(space: StateSpace, variable: str) -> NDArray[Any]:
    column = _named("variable", variable, space.variables)
    if column.dtype.kind not in "biuf":
        raise InputError(f"The variable {variable} is not a number, so it has no mean.")
    return column


def powers(values: NDArray[Any], n: int) -> NDArray[np.float64]:
    """The terms of an n-th moment. One that overflows would pass for an infinite moment."""
    with np.errstate(over="ignore"):
        terms = values.astype(float) ** n
    if not np.isfinite(terms).all():
        raise SolveError(f"Moment {n} needs {np.abs(values).max():g}^{n}, which is beyond float64.")
    return terms


def lay_out(pi: Numbers, space: StateSpace) -> Numbers:
    """A solver's vector in the shape of the space, with 0 in cells that are not states."""
    if space.cells is not None:
        return jax.device_put(placed(pi, space.cells, math.prod(space.shape)).reshape(space.shape))
    return pi if pi.ndim == len(space.shape) else pi.reshape(space.shape)


@jax.jit(static_argnums=1)
def _sum_in_place(values: jax.Array, axes: tuple[int, ...]) -> Any:
    """As products with ones, since XLA may copy a whole array to sum it along an axis."""
    for axis in axes:
        ones = jnp.ones(values.shape[axis])
        summed = (
            ones @ values
            if (axis, values.ndim) == (0, 2)
            else jnp.moveaxis(values, axis, -1) @ ones
        )
        values = jnp.expand_dims(summed, axis)
    return values


def _named(kind: str, name: str, table: Mapping[str, Any]) -> Any:
    checks.one_of(kind, name, table)
    return table[name]


def weighted_sum(pi: Any, values: Any, axis: int | None = None) -> Any:
    """Σ pi × values. The values may be infinite or undefined where there is no mass."""
    xp = namespace(pi, values) if isinstance(pi, np.ndarray) else jnp
    return (pi * xp.where(xp.isfinite(values) | (pi > 0), values, 0)).sum(axis)


def _expectation_on_host(
    function: Callable[..., Any], variables: Mapping[str, Any], values: Numbers
) -> Any:
    rows = max(1, _BLOCK * len(values) // max(values.size, 1))
    total: Any = 0.0
    for first in range(0, len(values), rows):
        block = slice(first, first + rows)
        part = {name: v[block] if len(v) > 1 else v for name, v in variables.items()}
        total += weighted_sum(np.asarray(values[block]), call_by_name(function, part))
    return total


def _expectation_by_shards(
    function: Callable[..., Any], variables: Mapping[str, Any], values: Any, shape: tuple[int, ...]
) -> Any:
    """Each process brings its own parts of π to the host, a block at a time."""
    total = 0.0
    for shard in (shard for shard in values.addressable_shards if shard.replica_id == 0):
        window = [slice(*part.indices(n)) for part, n in zip(shard.index, shape, strict=True)]
        own = {
            name: v[
                tuple(w if n > 1 else slice(None) for w, n in zip(window, v.shape, strict=True))
            ]
            for name, v in variables.items()
        }
        unpadded = tuple(slice(part.stop - part.start) for part in window)
        total += _expectation_on_host(function, own, on_host(shard.data)[unpadded])
    if values.is_fully_addressable:
        return total
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.float64(total)).sum()


@jax.jit(static_argnums=(0, 1))
def _expectation_in_place(
    function: Callable[..., Any], names: tuple[str, ...], values: jax.Array, *columns: jax.Array
) -> jax.Array:
    def padded(column: jax.Array) -> jax.Array:
        room = [
            (0, 0 if n == 1 else m - n) for n, m in zip(column.shape, values.shape, strict=True)
        ]
        return jnp.pad(column, room, mode="edge")

    variables = dict(zip(names, map(padded, columns), strict=True))

    def add_row(row: jax.Array, total: jax.Array) -> jax.Array:
        part = {name: v[row] if len(v) > 1 else v[0] for name, v in variables.items()}
        return total + values[row] * call_by_name(function, part)

    if values.ndim == 1:
        return weighted_sum(values, call_by_name(function, variables))
    return jax.lax.fori_loop(0, len(values), add_row, jnp.zeros_like(values[0])).sum()


@jax.jit
def _distance_in_place(small: jax.Array, large: jax.Array) -> jax.Array:
    room = [(0, m - n) for n, m in zip(small.shape[1:], large.shape[1:], strict=True)]

    def add_row(row: jax.Array, total: jax.Array) -> jax.Array:
        ours = jnp.pad(small[row], room) if room else small[row]
        return total + jnp.abs(large[row] - jnp.where(row < len(small), ours, 0))

    return jax.lax.fori_loop(0, len(large), add_row, jnp.zeros_like(large[0])).sum()
