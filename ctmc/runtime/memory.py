"""Refuse a job that cannot fit, before anything is allocated."""

import math
import os
from pathlib import Path

import jax

from ctmc.errors import InsufficientMemoryError


def require_memory(needed: float, what: str) -> None:
    """Raise unless `needed` bytes are free on the device in use."""
    free = free_memory()
    if needed > free:
        raise InsufficientMemoryError(
            f"{what} needs about {format_bytes(needed)} of memory, and {format_bytes(free)} is "
            "free. Use a smaller truncation or a looser tol, or more memory or devices."
        )


def free_memory() -> float:
    """The bytes that can still be allocated on the default device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not hasattr(device, "memory_stats"):
        device = jax.local_devices(backend=device)[0]
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats["bytes_in_use"]
    return min(_free_on_host(), _free_in_container())


def format_bytes(count: float) -> str:
    """Write a size for people: `8.1 GB`."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.3g} {units[power]}"


def _free_on_host() -> float:
    available = _entry(Path("/proc/meminfo"), "MemAvailable:")
    if available is not None:
        return available * 1024
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _free_in_container() -> float:
    group = Path("/sys/fs/cgroup")
    try:
        limit, used = (int((group / name).read_text()) for name in ("memory.max", "memory.current"))
    except (OSError, ValueError):  # no group, or its limit reads "max"
        return math.inf
    return limit - used + (_entry(group / "memory.stat", "file") or 0)  # caches can be dropped


def _entry(table: Path, key: str) -> int | None:
    try:
        rows = (line.split() for line in table.read_text().splitlines())
        return next((int(row[1]) for row in rows if row[0] == key), None)
    except OSError:
        return None
