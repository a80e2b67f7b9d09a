"""Read and write arrays at traced positions, which are never negative.

These use lax directly: jax.numpy's indexing takes several times longer to trace.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.runtime.tracing import Numbers, is_traced


def get_at(x: Array, k: Array | int, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def set_at(x: Array, k: Array | int, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(x, value, k, 0, allow_negative_indices=False)


def window(x: Array, start: Array | int, length: int, axis: int) -> Array:
    """A slice at a traced position."""
    return lax.dynamic_slice_in_dim(x, start, length, axis, allow_negative_indices=False)


def overwrite(x: Array, part: Array, start: Array | int, axis: int) -> Array:
    """`x` with a slice at a traced position replaced."""
    return lax.dynamic_update_slice_in_dim(x, part, start, axis, allow_negative_indices=False)


def gather(x: Numbers, index: Any) -> Array:
    """x[index], for indices that are known to be in bounds."""
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def placed(values: Any, position: Numbers, size: int) -> Any:
    """A vector with the values at their positions, and 0 elsewhere."""
    if is_traced(values, position):
        return jnp.zeros(size, values.dtype).at[position].set(values, unique_indices=True)
    vector = np.zeros(size, values.dtype)
    vector[position] = values
    return vector
