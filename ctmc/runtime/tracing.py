"""Tell concrete values from those under `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ctmc.errors import InputError
from ctmc.runtime.forks import require_own_jax

_T = TypeVar("_T")
Scalar: TypeAlias = float | jax.Array
Numbers: TypeAlias = NDArray[Any] | jax.Array


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy for concrete values and `jax.numpy` for traced ones.

    Outside `jit`, each JAX operation compiles a kernel of its own, which costs far more than a
    small computation does.
    """
    return jnp if is_traced(*trees) else np


def on_host(values: Numbers) -> Any:
    """A NumPy view of an array that lies on one CPU. Any other array is returned as it is."""
    if isinstance(values, jax.Array) and not is_traced(values):
        devices = values.devices()
        if len(devices) == 1 and next(iter(devices)).platform == "cpu":
            return np.asarray(values)
    return values


def gathered(values: Numbers) -> NDArray[Any]:
    """The whole array on the host. If other processes hold parts of it, all must call this."""
    if isinstance(values, jax.Array) and not (
        values.is_fully_addressable or values.is_fully_replicated
    ):
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(values, tiled=True)
    return np.asarray(values)


def fetched(values: Any) -> Any:
    """As `gathered`, but traced values are returned as they are."""
    return values if is_traced(values) else gathered(values)


def default_device() -> Any:
    """The device on which JAX would now put new work."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if hasattr(default, "platform") else local_devices(default)[0]


def local_devices(platform: str | None) -> list[Any]:
    """JAX's devices of one platform. If a card fails to start, only the CPU may be asked for."""
    require_own_jax()
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError as error:
        if "Unable to initialize backend" not in str(error):
            raise
        if platform != "cpu" or "backend 'cpu'" in str(error):
            raise InputError(
                f"A device failed to start. {error} To solve without it, give --device cpu or "
                'device="cpu", or set JAX_PLATFORMS=cpu.'
            ) from None
    jax.config.update("jax_platforms", "cpu")
    return jax.local_devices(backend="cpu")


def prefers_parallel(*trees: Any) -> bool | None:
    """Whether to use an algorithm's parallel variant, whose few large steps suit a GPU.

    It is None under a trace, since a traced function can still be compiled for any platform.
    """
    return None if is_traced(*trees) else default_device().platform != "cpu"


def by_platform(
    parallel: bool | None, on_cpu: Callable[..., _T], on_gpu: Callable[..., _T], *arrays: Any
) -> _T:
    """Call the sequential or the parallel variant, as `prefers_parallel` chose."""
    if parallel is None:
        return jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=on_gpu)
    return (on_gpu if parallel else on_cpu)(*arrays)
