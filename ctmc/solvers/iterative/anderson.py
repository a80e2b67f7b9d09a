"""Anderson acceleration (Walker and Ni, 2011) of a map of positive vectors.

Logarithms are mixed, so that the result is positive and small entries keep their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.iterative.vectors import nonzero, normalised, total


class Anderson(NamedTuple):
    """The last few applications of the map. Differences need few digits, and are in float32."""

    image: Array  # the map's last value, before mixing
    residual: Array  # the weighted change that it made
    image_changes: Array  # [slot, ...]: differences of successive log images
    residual_changes: Array
    gram: Array  # the inner products of `residual_changes`
    length: Array  # the applications since the last restart

    @staticmethod
    def start(x: Array, depth: int) -> "Anderson":
        changes, gram = jnp.zeros((depth, *x.shape), np.float32), jnp.zeros((depth, depth))
        return Anderson(
            x, jnp.zeros_like(x, np.float32), changes, changes, gram, jnp.zeros((), int)
        )

    def mix(
        self, count: Array, image: Array, residual: Array, restart: Array | bool = False
    ) -> tuple[Array, "Anderson"]:
        """Record application number `count`, and return the mixture of least residual."""
        depth, residual = len(self.gram), residual.astype(np.float32)
        slot, change = count % depth, residual - self.residual
        growth = jnp.log(nonzero(image) / nonzero(self.image)).astype(np.float32)
        images = lax.dynamic_update_index_in_dim(self.image_changes, growth, slot, 0)
        residuals = lax.dynamic_update_index_in_dim(self.residual_changes, change, slot, 0)

        def products(k: Array) -> tuple[Array, Array]:
            row = residuals[k].astype(float)
            return total(row * change), total(row * residual)

        fresh, target = lax.map(products, jnp.arange(depth))
        gram = self.gram.at[slot].set(fresh).at[:, slot].set(fresh)
        length = jnp.where(restart, 0, self.length + 1)
        used = (slot - jnp.arange(depth)) % depth < length - 1
        scale = jnp.where(used, lax.rsqrt(nonzero(jnp.diag(gram))), 0.0)
        system = gram * jnp.outer(scale, scale) + 1e-10 * np.eye(depth)
        weights = scale * jnp.linalg.solve(system, scale * target)
        shift = sum(weights[k] * images[k] for k in range(depth))
        mixed = normalised(image * jnp.exp(-jnp.clip(shift, -1, 1)))
        return mixed, Anderson(image, residual, images, residuals, gram, length)
