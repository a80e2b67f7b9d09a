"""The memory check, on mock control groups and devices, and under a real `ulimit -v`."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctmc
from ctmc.runtime import control_groups, memory
from ctmc.solvers.cpu import threads

V2 = "30 1 0:26 {root} {folder} rw - cgroup2 cgroup2 rw"
V1 = "31 1 0:27 {root} {folder} rw shared:9 - cgroup cgroup rw,memory"


@pytest.mark.parametrize(
    ("mount", "root", "membership", "files", "free"),
    [
        (
            V2,
            "/",
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": 9000,
                "job/memory.current": 5000,
                "job/memory.stat": "file 900\nactive_file 100\ninactive_file 200",
            },
            4300,
        ),
        (V2, "/", "0::/job", {"job/memory.max": 700, "job/memory.current": 200}, 500),
        (V2, "/", "0::/", {"memory.max": 700, "memory.current": 800}, 0),
        (V2, "/", "0::/job", {"other/memory.max": 7, "other/memory.current": 2}, 1024 * 1000),
        (
            V1,
            "/docker/a",
            "5:cpu:/x\n4:memory:/docker/a/task",
            {
                "task/memory.limit_in_bytes": 2**63 - 4096,
                "memory.limit_in_bytes": 6000,
                "memory.usage_in_bytes": 2000,
                "memory.stat": "inactive_file 1\ntotal_inactive_file 50",
            },
            4050,
        ),
    ],
)
def test_the_tightest_group_counts(tmp_path, monkeypatch, mount, root, membership, files, free):
    mock_groups(tmp_path, monkeypatch, mount, root, membership, files)
    machine = SimpleNamespace(available=1024 * 1000, total=10**12)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: machine)
    assert memory.free_host_memory() == free


@pytest.mark.parametrize(
    ("mount", "membership", "files", "count"),
    [
        (V2, "0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        (V2, "0::/", {"cpu.max": "20000 100000"}, 1),
        (V1 + ",cpu", "4:cpu,cpuacct:/", {"cpu.cfs_quota_us": 100, "cpu.cfs_period_us": 50}, 2),
        (V1 + ",cpu", "4:cpu,cpuacct:/", {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 50}, 8),
    ],
)
def test_threads_keep_to_a_cpu_quota(tmp_path, monkeypatch, mount, membership, files, count):
    mock_groups(tmp_path, monkeypatch, mount, "/", membership, files)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "_quota", control_groups.cpu_quota)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert threads.thread_count() == count


def mock_groups(tmp_path, monkeypatch, mount, root, membership, files):
    tree = {f"groups/{name}": text for name, text in files.items()} | {
        "self/cgroup": membership,
        "self/mountinfo": mount.format(root=root, folder=tmp_path / "groups"),
    }
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(control_groups, "_PROC", tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space_counts():
    script = (
        "import resource\nfrom ctmc.runtime.memory import free_host_memory\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, used + 10**8))\n"
        "print(free_host_memory())"
    )
    assert 9e7 < float(subprocess.check_output([sys.executable, "-c", script])) <= 1e8


def test_host_work_is_checked_on_the_host_beside_a_large_card(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**18, "bytes_in_use": 0})
    monkeypatch.setattr(jax, "local_devices", lambda backend: [card])
    memory.require_memory(1e17, "Solving", free=memory.free_memory())
    with pytest.raises(ctmc.InsufficientMemoryError, match=r"Loading needs about 100 PB.* Split"):
        memory.require_memory(1e17, "Loading", advice="Split the file.")


@pytest.mark.parametrize(("xp", "place"), [(jnp, "device"), (np, "host")])
def test_running_out_becomes_our_error(xp, place):
    expected = pytest.raises(ctmc.InsufficientMemoryError, match=f"The {place} ran out")
    with expected, memory.reporting_exhaustion():
        jax.block_until_ready(xp.ones(2**56))


def test_other_errors_pass_through():
    with pytest.raises(ctmc.InputError, match="bad"), memory.reporting_exhaustion():
        raise ctmc.InputError("bad")
