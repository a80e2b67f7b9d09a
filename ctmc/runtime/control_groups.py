"""The limits that Linux's control groups put on this process, as containers and SLURM set them."""

import math
from functools import cache
from pathlib import Path

_PROC = Path("/proc")
# For each version: the files of a group's limit and of its use, and the prefix in memory.stat of
# the counts that include its children.
_MEMORY_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# The files that hold a group's processor time and the period that it is for.
_QUOTA_FILES = {"cgroup2": ["cpu.max"], "cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
_NO_LIMIT = 2**62  # version 1 writes a number near 2^63 where version 2 writes "max"


def free_in_groups() -> float:
    """The bytes that this process's group and its parents still allow."""
    return min((_free(*group) for group in _groups(_PROC, "memory")), default=math.inf)


def cpu_quota() -> float:
    """How many cores' worth of time this process's group and its parents allow."""
    return min((_quota(*group) for group in _groups(_PROC, "cpu")), default=math.inf)


@cache
def _groups(proc: Path, controller: str) -> list[tuple[Path, str]]:
    """The folders of this process's group and of its parents, each with its version."""
    own = {}
    for line in _lines(proc / "self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(name)
    groups = []
    for line in _lines(proc / "self/mountinfo"):
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        version, options = filesystem[0], filesystem[-1].split(",")
        if version in own and (version == "cgroup2" or controller in options):
            # A container mounts only its own part of the tree, from `root` down.
            root, folder, path = mount[3], Path(mount[4]), own[version]
            below = path.relative_to(root) if path.is_relative_to(root) else Path()
            groups += [(folder / group, version) for group in (below, *below.parents)]
    return groups


def _free(folder: Path, version: str) -> float:
    limit_file, use_file, prefix = _MEMORY_FILES[version]
    try:
        if (limit := int((folder / limit_file).read_text())) > _NO_LIMIT:
            return math.inf
        used = int((folder / use_file).read_text())
    except (OSError, ValueError):  # memory is not controlled here, or the limit reads "max"
        return math.inf
    # The kernel drops cached files before it refuses memory.
    cached = {f"{prefix}active_file", f"{prefix}inactive_file"}
    rows = map(str.split, _lines(folder / "memory.stat"))
    return limit - used + sum(int(row[1]) for row in rows if cached.intersection(row[:1]))


def _quota(folder: Path, version: str) -> float:
    words = " ".join(
        line for name in _QUOTA_FILES[version] for line in _lines(folder / name)
    ).split()
    is_set = len(words) == 2 and all(map(str.isdecimal, words))  # otherwise "max" or -1
    return int(words[0]) / int(words[1]) if is_set else math.inf


def _lines(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").splitlines()
    except OSError:
        return []
