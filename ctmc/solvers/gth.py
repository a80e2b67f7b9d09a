"""Dense elimination without subtraction, after Grassmann, Taksar and Heyman."""

import jax.numpy as jnp
from jax import Array

from ctmc.solvers import certified
from ctmc.solvers.certified import Solve
from ctmc.solvers.dense import DenseSystem


def stationary_dense(rates: Array, root: Array | int = 0) -> tuple[Array, Array]:
    """π of a square matrix of rates, and whether each entry above 1e-280 is certain.

    The diagonal is ignored. A `root` with π above 1e-250 or so saves a second factorisation.
    """
    outcome = certified.stationary(DenseSystem(jnp.asarray(rates)), root)
    return outcome.pi, outcome.entrywise


def resolvent_dense(rates: Array, leak: Array) -> Solve:
    """The linear map from b to the x with x (diag(leak) - Q) = b. The diagonal is ignored."""
    return certified.resolvent(DenseSystem(jnp.asarray(rates)), leak)
