"""Refuse a job that cannot fit, before anything is allocated."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from ctmc.errors import InsufficientMemoryError
from ctmc.runtime.control_groups import free_in_groups
from ctmc.runtime.tracing import default_device

_ADVICE = "Use a smaller truncation, or more memory or devices."


def require_memory(
    needed: float, what: str, *, free: float | None = None, advice: str = _ADVICE
) -> None:
    """Raise unless `needed` bytes are `free`, by default on the host. `what` names the work."""
    free = free_host_memory() if free is None else free
    if needed > free:
        raise InsufficientMemoryError(
            f"{what} needs about {format_bytes(needed)} of memory, and {format_bytes(free)} is "
            f"free. {advice}"
        )


@contextmanager
def reporting_exhaustion() -> Iterator[None]:
    """Turn an allocation that fails inside the block, on a device or the host, into our error.

    JAX reports a failure only when a result is awaited, so the block must wait for its results.
    """
    try:
        yield
    except MemoryError as error:
        raise InsufficientMemoryError(f"The host ran out of memory. {_ADVICE}") from error
    except (RuntimeError, ValueError) as error:  # JAX raises either, by the route of the call
        if not re.search("RESOURCE_EXHAUSTED|Out of memory", str(error)):
            raise
        raise InsufficientMemoryError(f"The device ran out of memory. {_ADVICE}") from error


def free_memory() -> float:
    """The bytes that can still be allocated on the default device. A CPU's are the host's."""
    stats = default_device().memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats["bytes_in_use"]
    return free_host_memory()


def free_host_memory() -> float:
    """The bytes that this process can still allocate on the host.

    It is the least of what the machine has available, what the process's control group and each
    of its parents allow (containers and SLURM set these), and what `ulimit -v` and `-d` leave.
    """
    return max(0, min(psutil.virtual_memory().available, free_in_groups(), *_free_under_ulimits()))


def format_bytes(count: float) -> str:
    """A size such as `8.1 GB`."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.3g} {units[power]}"


def _free_under_ulimits() -> Iterator[float]:
    if psutil.LINUX:  # elsewhere these limits do not exist, or are not enforced
        import resource

        for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), used)
