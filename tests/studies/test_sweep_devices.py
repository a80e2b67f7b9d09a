import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from loopback import free_port

TESTS = Path(__file__).parents[1]
SPEEDS = [0.5, 2, 3, 4, 5, 6, 7]  # one is unstable, and their number divides by no device count
MEANS = [None, *(pytest.approx(1 / (mu - 1), rel=1e-12) for mu in SPEEDS[1:])]

# The command line, with a model that tells where each point was solved.
PROGRAM = """
import os, sys, time
import pytest
from small_queue import Queue, register
from ctmc.cli.main import run

class Telling(Queue):
    def law(self, chain, pi):
        os.write(2, f"solved on {pi.device.id}\\n".encode())
        if self.mu == float(os.environ.get("STALL_AT", "nan")):
            os.write(2, b"stalled\\n")
            time.sleep(100)
        return super().law(chain, pi)

register(pytest.MonkeyPatch(), Telling)
sys.exit(run(sys.argv[1:]))
"""


def start(output, devices, **environment):
    flags = f"sweep queue --lam 1 --truncation 64 --json --over mu={','.join(map(str, SPEEDS))}"
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM, *flags.split(), "--devices", devices, "--output", output],
        cwd=TESTS,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def start_pair(output, **shared):
    address = f"127.0.0.1:{free_port()}"
    shared |= {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    return [start(output, "all", JAX_PROCESS_ID=rank, **shared) for rank in "01"]


def means(text):
    return [point["measures"]["mean"] for point in json.loads(text)["points"]]


def solved_on(errors):
    return [line for line in errors.splitlines() if line.startswith("solved on")]


@pytest.mark.slow
def test_four_devices_share_the_points(tmp_path):
    ((printed, errors, code),) = finish(start(tmp_path / "sweep.json", "4"))
    assert code == 3, errors
    assert means(printed) == means((tmp_path / "sweep.json").read_text()) == MEANS
    assert (len(solved_on(errors)), len(set(solved_on(errors)))) == (6, 4)


@pytest.mark.slow
def test_two_processes_share_the_points_and_one_prints_and_saves(tmp_path):
    first, second = finish(*start_pair(tmp_path / "sweep.json"))
    assert (first[2], second[2]) == (3, 3), first[1] + second[1]
    assert means(first[0]) == means((tmp_path / "sweep.json").read_text()) == MEANS
    assert second[0] == ""
    assert len(solved_on(first[1])) == len(solved_on(second[1])) == 3


@pytest.mark.slow
def test_sigterm_ends_the_run_and_keeps_the_finished_points(tmp_path):
    pair = start_pair(tmp_path / "sweep.json", STALL_AT="5")
    try:
        assert "stalled\n" in pair[0].stderr
    finally:
        for process in pair[::-1]:
            process.terminate()
    assert [code for *_, code in finish(*pair)] == [-signal.SIGTERM] * 2
    assert means((tmp_path / "sweep.json").read_text()) == MEANS[:4]


@pytest.mark.slow
def test_a_file_that_the_first_process_refuses_ends_both(tmp_path):
    (tmp_path / "sweep.json").write_text("notes")
    for _, errors, code in finish(*start_pair(tmp_path / "sweep.json")):
        assert (code, "not the file of a sweep" in errors) == (2, True), errors
