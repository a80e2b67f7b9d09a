"""Notice a process that was forked from one in which JAX was running, where JAX would hang.

This module does not import JAX, so that `import ctmc` can load it before any fork.
"""

import os
import sys

from ctmc.errors import InputError

_inherits_jax = False


def require_own_jax() -> None:
    """Refuse to work with a JAX whose threads stayed behind in the parent process."""
    if _inherits_jax:
        raise InputError(
            "This process was forked after JAX had started, and JAX's threads do not survive a "
            'fork. Start workers by spawn: multiprocessing.get_context("spawn").Pool(), or pass '
            "that context to ProcessPoolExecutor as mp_context."
        )


def _after_fork() -> None:
    global _inherits_jax
    # JAX has no public way to ask whether it has started without starting it.
    _inherits_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
