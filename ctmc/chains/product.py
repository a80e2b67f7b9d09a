"""A chain known only by its product with a vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import Numbers, is_traced

_NOISE = 1e-12
_PROBES = 40


class ProductChain(AbstractChain):
    """The chain with the product x → xP, or x → xQ in continuous time. No matrix is stored.

    `rate` is at least the total rate out of any state. It stands in for those, which are unknown.
    """

    product: Callable[[Array], Array]
    rate: Array
    space: StateSpace = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        time = "discrete" if self.discrete else "continuous"
        return f"ProductChain({self.size:,} states, {time} time)"

    @property
    def transition_count(self) -> int:
        return 4 * self.size

    def flow(self, x: Numbers) -> Array:
        x = jnp.asarray(x)
        return self.product(x) - x if self.discrete else self.product(x)

    def outflow(self) -> Array:
        return jnp.full(self.size, self.rate)


def from_product(
    product: Callable[[Array], Array], size: int, *, discrete: bool = True
) -> ProductChain:
    """The chain of a linear JAX function on vectors of this size, checked on a few of them."""
    size = checks.whole_number("size", size, 1)
    require_memory(80.0 * size, f"A chain of {size:,} states")
    if not callable(product):
        raise InputError(f"product must be a function of a vector, but is {product!r}.")
    vector = jax.ShapeDtypeStruct((size,), float)
    try:
        image = jax.eval_shape(product, vector)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "product must be written with JAX operations, since it is compiled. For a NumPy or "
            "SciPy matrix, use Chain.from_transition_matrix or Chain.from_generator."
        ) from error
    if (getattr(image, "shape", None), getattr(image, "dtype", None)) != ((size,), np.float64):
        raise InputError(f"product must return {size} float64 numbers, but returns {image}.")

    # What the function closes over becomes part of the chain, so that it can be differentiated.
    arrays, rest = eqx.partition(eqx.filter_closure_convert(product, jnp.zeros(size)), eqx.is_array)
    converted = jax.tree_util.Partial(lambda arrays, x: eqx.combine(arrays, rest)(x), arrays)
    rate = jnp.ones(()) if discrete else _rate_bound(converted, size)
    chain = ProductChain(converted, rate, StateSpace((size,)), discrete)
    faults = _faults(chain)
    if not is_traced(faults):
        _refuse("xP" if discrete else "xQ", *jax.device_get(faults))
    return chain


@eqx.filter_jit
def _rate_bound(product: Callable[[Array], Array], size: int) -> Array:
    """A bound on the diagonal of Q.

    For random signs x, the other terms of (xQ)[j] are as likely to add to Q[j, j] as to cancel it.
    """

    def probe(seed: Array, largest: Array) -> Array:
        signs = jax.random.rademacher(jax.random.key(seed), (size,), float)
        return jnp.maximum(largest, jnp.abs(product(signs)).max())

    largest = lax.stop_gradient(lax.fori_loop(0, _PROBES, probe, jnp.zeros(())))
    return jnp.where(largest == 0, 1.0, largest)


@jax.jit
def _faults(chain: ProductChain) -> tuple[Array, ...]:
    """How far the product is from being linear, conserving mass, and preserving positivity."""

    def probe(seed: Array) -> tuple[Array, ...]:
        x, split = jax.random.uniform(jax.random.key(seed), (2, chain.size))
        parts = jnp.stack([x * (split < 0.5), x * (split >= 0.5), x])
        flows = lax.map(chain.flow, parts) / chain.rate
        bent = jnp.abs(flows[0] + flows[1] - flows[2]).sum() / x.sum()
        return bent, flows[2].sum() / x.sum(), (parts + flows).min(axis=0)

    bent, gained, stepped = lax.map(probe, jnp.arange(4))
    from_ones = jnp.abs(chain.flow(jnp.ones(chain.size))).max() / chain.rate
    lowest = stepped.min(axis=0)
    return bent.max(), gained[jnp.abs(gained).argmax()], from_ones, lowest.min(), lowest.argmin()


def _refuse(name: str, bent: Any, gained: Any, from_ones: Any, lowest: Any, state: Any) -> None:
    if not np.isfinite(lowest):
        raise InputError(f"The product {name} is not finite at state {state}.")
    if bent > _NOISE:
        raise InputError(f"The product {name} must be linear in x, but is off by {bent:.3g}.")
    if abs(gained) > _NOISE:
        rule = "keep the sum of x" if name == "xP" else "sum to 0"
        hint = " For a generator, pass discrete=False." if abs(gained + 1) < _NOISE else ""
        if from_ones <= _NOISE:
            hint = " It looks transposed: x must multiply the matrix from the left."
        raise InputError(f"The product {name} must {rule}, but is off by {gained:.3g}.{hint}")
    if lowest < -_NOISE:
        raise InputError(f"The product {name} has a negative entry that leads to state {state}.")
