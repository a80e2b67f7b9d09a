"""One lattice spread over several CPU devices, and over two processes on this machine."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from loopback import free_port

import ctmc
from ctmc.models import Observer

SIZE = 301  # divides among neither two devices nor four
MODEL = Observer(lam=1.0, mu=1.0, nu=0.1)
COMMAND = f"solve observer --lam 1 --mu 1 --nu 0.1 --truncation {SIZE} --devices all --json"

ON_FOUR_DEVICES = f"""
import json, re
import jax, numpy as np
import ctmc
from ctmc.models import Observer
from ctmc.solvers.lines import solver as lines
from ctmc.solvers.lines.structure import line_rates

model = Observer(lam=1.0, mu=1.0, nu=0.1)
result = ctmc.stationary(model, truncation={SIZE}, devices=4)
chain = model.chain({SIZE})
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("lines",))
given = lines.Lines.plan(chain), mesh, line_rates(chain, 0)
responses = lines._respond(*given, 1e-10, False)[:2]
programs = [lines._respond.lower(*given, 1e-10, False)]
programs.append(lines._assemble_in_place.lower(*given, *responses))
crossing = re.findall(
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute)[-a-z]*\\(",
    "".join(program.compile().as_text() for program in programs),
)
shapes = [shape for text in crossing for shape in re.findall(r"\\[([\\d,]*)\\]", text)]
capped = Observer(lam=1.0, mu=1.0, nu=1.0, max_speed=5)

from ctmc import Chain, Lattice, Step
from ctmc.solvers.iterative.layout import lay_out
from ctmc.solvers.ordering.wavefronts import wavefronts

rules = [Step(0.3, A=1), Step(1.0, A=-1, B=1), Step(1.0, B=-1, C=1), Step(0.6, C=-1)]
series = ctmc.stationary(Lattice(dict.fromkeys("ABC"), rules), devices=4)
cube = Lattice(dict.fromkeys("ABC", 30), rules).chain().sparse()
layout = lay_out(cube.pattern, wavefronts(cube), tuple(jax.devices())).matrix.filled(cube.rates)
k = np.arange(300)
up = np.where(k < 150, 0.1, 10)
wells = Chain.from_rates(np.r_[k, k + 1], np.r_[k + 1, k], np.r_[up, np.ones(300)])
weighed = ctmc.stationary(wells, devices=4)

def empty(rate):
    return ctmc.stationary(Lattice({{"Q": 2}}, [Step(rate, Q=1), Step(3.0, Q=-1)]), devices=4).pi[0]

print(json.dumps({{
    "series": [series.device, float(series.mean("C")), series.truncation_bound],
    "held": [a.addressable_data(0).size / a.size for a in jax.tree.leaves(layout)],
    "ghosts": layout.exported.size / cube.size,
    "wells": [weighed.device, float(weighed.pmf(0)), " ".join(weighed.notes)],
    "slope": float(jax.jit(jax.grad(empty))(1.0)),
    "device": result.device,
    "pi": np.asarray(result.pi).tolist(),
    "measures": {{name: float(value) for name, value in result.measures.items()}},
    "parts": [part.data.shape for part in result.values.addressable_shards],
    "crossing": [int(np.prod([int(n) for n in shape.split(",") if n])) for shape in shapes],
    "capped": [float(ctmc.stationary(capped, devices=count).mean) for count in (1, 4)],
}}))
"""


@pytest.fixture(scope="module")
def alone():
    return ctmc.stationary(MODEL, truncation=SIZE, method="lines")


@pytest.fixture(scope="module")
def spread(tmp_path_factory):
    run = subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        cwd=tmp_path_factory.mktemp("devices"),
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(run.stdout)


@pytest.mark.slow
def test_four_devices_give_the_answer_of_one(alone, spread):
    assert spread["device"] == "4 × cpu"
    assert np.abs(np.array(spread["pi"]) - alone.pi).sum() < 1e-12
    assert spread["measures"] == pytest.approx(alone.measures, rel=1e-12)
    assert spread["capped"][1] == pytest.approx(spread["capped"][0], rel=1e-12)


@pytest.mark.slow
def test_each_device_holds_its_share_and_only_lines_cross(spread):
    assert spread["parts"] == [[SIZE, 76]] * 4
    assert 0 < max(spread["crossing"]) <= 4 * 76


@pytest.mark.slow
def test_a_truncation_that_is_found_is_sharded_and_bounded(spread):
    device, mean, bound = spread["series"]
    assert device == "4 × cpu" and mean == pytest.approx(1, rel=1e-9) and bound < 1e-10


@pytest.mark.slow
def test_no_device_holds_more_than_its_share_of_a_matrix(spread):
    assert set(spread["held"]) == {0.25} and spread["ghosts"] < 0.4


@pytest.mark.slow
def test_one_device_takes_over_from_a_stalled_iteration_and_says_so(spread):
    device, empty, notes = spread["wells"]
    assert device == "cpu" and empty == pytest.approx(0.45)
    assert "bicgstab stalled" in notes and "one device took over" in notes


@pytest.mark.slow
def test_a_sharded_solve_differentiates(spread):
    assert spread["slope"] == pytest.approx(-3 / 16, rel=1e-9)


def start_two(folder, script, arguments):
    address = f"127.0.0.1:{free_port()}"
    shared = os.environ | {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    return [
        subprocess.Popen(
            [sys.executable, "-c", f"{script}\nfrom ctmc.cli.main import main\nmain()", *arguments],
            env=shared | {"JAX_PROCESS_ID": str(rank)},
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]


def finish(processes):
    try:
        return [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one_and_the_first_prints(alone, tmp_path):
    processes = start_two(tmp_path, "", [*COMMAND.split(), "--output", "law.npy"])
    (first, errors), (second, _) = finish(processes)
    assert [process.returncode for process in processes] == [0, 0], errors
    assert second == ""
    assert json.loads(first)["measures"] == pytest.approx(alone.measures, rel=1e-12)
    assert np.abs(np.load(tmp_path / "law.npy") - alone.pi).sum() < 1e-12


@pytest.mark.slow
def test_a_process_that_dies_ends_the_other_with_an_error(tmp_path):
    dies = (
        "import os, ctmc.solve\n"
        "from ctmc.runtime import cluster, devices\n"
        "devices.membership = lambda: cluster.membership()._replace(heartbeat_seconds=4)\n"
        "if os.environ['JAX_PROCESS_ID'] == '1':\n"
        "    ctmc.solve.solve = lambda *_, **__: os._exit(9)"
    )
    processes = start_two(tmp_path, dies, COMMAND.split())
    (out, errors), _ = finish(processes)
    assert processes[0].returncode != 0 and out == ""
    assert "process" in errors
