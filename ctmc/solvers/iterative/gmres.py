"""Restarted GMRES on the fixed point of a smoother."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ctmc.solvers.iterative.iteration import Accelerator, Round
from ctmc.solvers.iterative.krylov import gmres
from ctmc.solvers.iterative.smoothers import Smoother
from ctmc.solvers.iterative.vectors import column_totals

RESTART = 20
# Several steps a product make the basis cheap beside them. An odd number suits period 2.
_STEPS = 3
# The probe is pushed back to its start by a few units of rounding. Where rounding can move the
# answer, that keeps the two iterates apart by as much.
_PUSH = 1e-15
_FLOOR = 2e-16
# A cycle that keeps more of the residual than this is followed by ever more plain steps.
_POOR = 0.3
_FIRST_PLAIN, _LEAST_PLAIN, _MOST_PLAIN = 6, 1, 200


class Restarted(Accelerator):
    """One cycle of GMRES on both iterates together, then plain steps, which restore small entries.

    Restarted GMRES stalls while mass still has far to travel, and plain steps then take over.
    """

    def start(self, pair: Any) -> Any:
        return np.array(0), np.array(np.inf)

    @jax.jit
    def advance(
        self, smoother: Smoother, pair: Array, memory: Any, done: Array, probe: Array
    ) -> Round:
        plain, last_residual = memory

        def imbalance(flat: Array) -> Array:
            # The last term holds each iterate's total at 1, so that the system is not singular.
            x = flat.reshape(pair.shape)
            moved = lax.fori_loop(0, _STEPS, lambda _, x: smoother(x), x)
            return (x - moved + pair * column_totals(x)[0]).reshape(-1)

        pushed = pair + (probe[:, None] - pair) * np.array([0, _PUSH])
        flat, residual, products = gmres(
            imbalance,
            pushed.reshape(-1),
            start=pair.reshape(-1),
            tol=_FLOOR,
            restart=RESTART,
            max_restarts=jnp.minimum(plain, 1),
        )
        longer = jnp.minimum(2 * plain + RESTART * _STEPS, _MOST_PLAIN)
        next_plain = jnp.where(residual > _POOR * last_residual, longer, _LEAST_PLAIN)
        next_plain = jnp.where(plain == 0, _FIRST_PLAIN, next_plain)
        pair = jnp.abs(smoother.repeat(jnp.abs(flat).reshape(pair.shape), next_plain))
        return Round(pair, (next_plain, residual), products * _STEPS + next_plain)
