"""Multigrid over four CPU devices, two in each of two processes on this machine."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from loopback import free_port

SHAPE = 141, 30  # the long axis divides among neither two devices nor four
SCRIPT = f"""
import json, re, time
import jax, numpy as np
import ctmc
from ctmc import Step
from ctmc.runtime.devices import join_processes
from ctmc.runtime.tracing import gathered
from ctmc.solvers.multigrid import iteration

join_processes()
advance, programs = iteration.advance, []

def recording(*given):
    programs[:] = programs or [advance.lower(*given).compile().as_text()]
    return advance(*given)

iteration.advance = recording
rules = [Step(0.9, A=+1), Step(1.0, A=-1), Step(0.5, B=+1), Step(lambda B: B, B=-1)]
lattice = ctmc.Lattice(dict(zip("AB", {SHAPE})), rules)
result = ctmc.stationary(lattice, method="multigrid", devices="all")
matrix = ctmc.Chain.from_generator(ctmc.Lattice({{"A": 4, "B": 30}}, rules).chain().generator())
swept = ctmc.stationary(matrix, devices="all")
later = ctmc.transient(matrix, 0, time=3.0, devices="all")
crossing = re.findall(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)[-a-z]*\\(", programs[0]
)
shapes = [shape for text in crossing for shape in re.findall(r"\\[([\\d,]*)\\]", text)]
print("record", json.dumps({{
    "where": [result.method, result.device],
    "swept": [swept.method, swept.device, np.asarray(swept.pi).tolist()],
    "later": [later.device, float(later.pi @ (np.arange(matrix.size) % 30))],
    "mean": float(result.mean("B")),
    "pi": gathered(result.values).tolist(),
    "parts": [part.data.shape for part in result.values.addressable_shards],
    "crossing": [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes],
}}), flush=True)
time.sleep(100)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """What two tasks of a mock SLURM step report, and how they end on SIGTERM."""
    step = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_COORDINATOR_PORT": str(free_port()),
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "localhost",
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_STEP_TASKS_PER_NODE": "2",
    }
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT],
            env=step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
            cwd=tmp_path_factory.mktemp("task"),
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        lines = [next(line for line in task.stdout if line.startswith("record")) for task in tasks]
        for task in tasks[::-1]:
            task.terminate()
        return [json.loads(line[6:]) for line in lines], [task.wait(30) for task in tasks]
    finally:
        for task in tasks:
            task.kill()
            task.communicate()


@pytest.mark.slow
def test_the_answer_is_the_product_form(run):
    exact = np.outer(0.9 ** np.arange(141), np.cumprod(np.r_[1, 0.5 / np.arange(1, 30)]))
    for record in run[0]:
        assert record["where"] == ["multigrid", "4 × cpu"]
        assert record["mean"] == pytest.approx(0.5, rel=1e-9)
        assert np.abs(np.array(record["pi"])[:141] - exact / exact.sum()).sum() < 1e-10


@pytest.mark.slow
def test_processes_share_a_bare_matrix_too(run):
    exact = np.outer(0.9 ** np.arange(4), np.cumprod(np.r_[1, 0.5 / np.arange(1, 30)])).ravel()
    for record in run[0]:
        method, device, pi = record["swept"]
        assert (method, device) == ("bicgstab", "4 × cpu")
        assert np.abs(pi - exact / exact.sum()).sum() < 1e-10
        assert record["later"] == ["4 × cpu", pytest.approx(0.5 * (1 - np.exp(-3)), abs=1e-9)]


@pytest.mark.slow
def test_each_device_holds_a_slab_and_only_faces_and_small_grids_cross(run):
    assert run[0][0]["parts"] == [[36, 30]] * 2
    assert 0 < max(run[0][0]["crossing"]) < 36 * 30


@pytest.mark.slow
def test_sigterm_ends_every_task(run):
    assert run[1] == [-signal.SIGTERM] * 2
