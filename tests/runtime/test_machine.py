"""Full disks, damaged caches, forks, and a card that will not start."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import ctmc
from ctmc.runtime import cluster

posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs fork and resource limits")

FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


def python(code, **environment):
    words, env = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(words, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


@posix
@pytest.mark.slow
def test_a_kernel_runs_whatever_happens_to_its_cache(tmp_path):
    (tmp_path / "double.py").write_text(
        "from ctmc.solvers.cpu.kernels import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    )
    code = f"""
import importlib, pathlib, double
def works():
    assert importlib.reload(double).twice(2) == 4
    return sum(double.twice.stats.cache_hits.values())
def cut(ending):
    (path,) = pathlib.Path({str(tmp_path)!r}).rglob(ending)
    path.write_bytes(path.read_bytes()[:60])
hits = [works(), works()]
for ending in "*.nbc", "*.nbi":
    cut(ending)
    hits += [works(), works()]
cut("*.nbi")
{FULL_DISK}
print(*hits, works(), works())
"""
    hits = python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert hits.split() == list("01010100")


@posix
@pytest.mark.slow
def test_a_failed_write_names_its_cause_and_a_forked_child_is_refused_at_once(tmp_path):
    code = f"""
import multiprocessing, ctmc
def solve():
    return ctmc.stationary(ctmc.Lattice({{"Q": 99}}, [ctmc.Step(1.0, Q=1), ctmc.Step(2.0, Q=-1)]))
def mean():
    return float(solve().mean("Q"))
def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(mean).get(60)
print(round(in_child(), 9))
result = solve()
try:
    in_child()
except ctmc.InputError as error:
    print(error)
{FULL_DISK}
for name in "pi.npy", "pi.npz", "pi.csv":
    try:
        ctmc.save({str(tmp_path)!r} + "/" + name, result)
    except ctmc.InputError as error:
        print(error)
"""
    before, after, *writes = python(code).splitlines()
    assert before == "1.0" and 'get_context("spawn")' in after
    assert [message.endswith("File too large.") for message in writes] == [True] * 3
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "shown"), [("", "2 True"), ("--device gpu", "2 True"), ("--device cpu", "0 False")]
)
def test_a_card_that_fails_gives_its_message_and_the_cpu_still_works(flags, shown):
    code = f"""
import contextlib, io, ctmc, jax.extend.backend
def start():
    raise RuntimeError("the card is busy")
jax.extend.backend.register_backend_factory("mock", start, priority=400, fail_quietly=False)
from ctmc.cli.main import run
with contextlib.redirect_stderr(io.StringIO()) as message:
    code = run("solve observer --lam 1 --mu 1 --nu 1 --truncation 8 {flags}".split())
print(code, "the card is busy" in message.getvalue())
"""
    assert python(code, JAX_PLATFORMS="").splitlines()[-1] == shown


def test_a_coordinator_whose_name_is_a_loopback_address_is_noticed(monkeypatch):
    names = SimpleNamespace(gethostname=lambda: "node1.site", gethostbyname=lambda _: "127.0.1.1")
    monkeypatch.setattr(cluster, "socket", names)
    run = cluster.Membership("node1:6000", 2, 0, None, 20)
    with pytest.warns(RuntimeWarning, match="JAX_COORDINATOR_BIND_ADDRESS"):
        cluster.require_reachable(run)
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "2")
    with pytest.raises(ctmc.InputError, match=r"127\.0\.1\.1"):
        cluster.require_reachable(run)
    cluster.require_reachable(run._replace(coordinator="127.0.0.1:6000"))
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:6000")
    cluster.require_reachable(run)
