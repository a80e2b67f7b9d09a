"""Refuse a job that cannot fit, before anything is allocated."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from ctmc.errors import InsufficientMemoryError
from ctmc.runtime.tracing import default_device

_PROC = Path("/proc")
_ADVICE = "Use a smaller truncation, or more memory or devices."
# For each version of Linux's control groups: the files of a group's limit and of its use, and the
# prefix in memory.stat of the counts that include its children.
_GROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_NO_LIMIT = 2**62  # version 1 writes a number near 2^63 where version 2 writes "max"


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
    in_groups = (_free_in_group(*group) for group in _control_groups(_PROC))
    return max(0, min(_free_on_machine(), *in_groups, *_free_under_ulimits()))


def format_bytes(count: float) -> str:
    """A size such as `8.1 GB`."""
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.3g} {units[power]}"


def _free_on_machine() -> float:
    available = _entry(_PROC / "meminfo", "MemAvailable:")
    if available is not None:
        return available * 1024
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _free_under_ulimits() -> list[float]:
    try:
        import resource
    except ImportError:  # Windows
        return [math.inf]
    limits = {"VmSize:": resource.RLIMIT_AS, "VmData:": resource.RLIMIT_DATA}
    return [
        math.inf
        if (limit := resource.getrlimit(kind)[0]) == resource.RLIM_INFINITY
        else limit - 1024 * (_entry(_PROC / "self/status", used) or 0)
        for used, kind in limits.items()
    ]


@cache
def _control_groups(proc: Path) -> list[tuple[Path, str]]:
    """The folders of this process's memory group and of its parents, each with its version."""
    own = {}
    for line in _lines(proc / "self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(name)
    groups = []
    for line in _lines(proc / "self/mountinfo"):
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        version, options = filesystem[0], filesystem[-1].split(",")
        if version in own and (version == "cgroup2" or "memory" in options):
            # A container mounts only its own part of the tree, from `root` down.
            root, folder, path = mount[3], Path(mount[4]), own[version]
            below = path.relative_to(root) if path.is_relative_to(root) else Path()
            groups += [(folder / group, version) for group in (below, *below.parents)]
    return groups


def _free_in_group(folder: Path, version: str) -> float:
    limit_file, use_file, prefix = _GROUP_FILES[version]
    try:
        if (limit := int((folder / limit_file).read_text())) > _NO_LIMIT:
            return math.inf
        used = int((folder / use_file).read_text())
    except (OSError, ValueError):  # memory is not controlled here, or the limit reads "max"
        return math.inf
    # The kernel drops cached files before it refuses memory.
    cached = (_entry(folder / "memory.stat", f"{prefix}{k}_file") for k in ("active", "inactive"))
    return limit - used + sum(count or 0 for count in cached)


def _entry(table: Path, key: str) -> int | None:
    return next((int(row[1]) for row in map(str.split, _lines(table)) if row[:1] == [key]), None)


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []
