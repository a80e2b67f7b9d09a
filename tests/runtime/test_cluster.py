"""What JAX is told in mock SLURM jobs and in runs started by hand. Nothing is connected to."""

import os
import socket

import jax
import pytest

import ctmc
from ctmc.runtime import cluster
from ctmc.runtime.devices import join_processes

FOUR_CARDS = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_GPUS_ON_NODE": 4}
BY_HAND = {"JAX_COORDINATOR_ADDRESS": "127.0.0.1:29617", "JAX_NUM_PROCESSES": 2}


@pytest.fixture
def join(monkeypatch, tmp_path):
    """Join on a host with four cards, and return the keywords that JAX got."""
    for name in ("nvidia0", "nvidia1", "nvidia2", "nvidia3", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    monkeypatch.setattr(cluster, "_DEVICE_FILES", tmp_path)

    def join(variables):
        told = {}
        monkeypatch.setattr(os, "environ", {name: str(v) for name, v in variables.items()})
        monkeypatch.setattr(jax.distributed, "initialize", lambda **keywords: told.update(keywords))
        join_processes()
        return told

    return join


def step(tasks, per_node, node, local, nodes="gpu[07-09,12]-ib,other2"):
    return {
        "SLURM_JOB_ID": 4097,
        "SLURM_STEP_NODELIST": nodes,
        "SLURM_STEP_NUM_TASKS": tasks,
        "SLURM_STEP_TASKS_PER_NODE": per_node,
        "SLURM_NODEID": node,
        "SLURM_LOCALID": local,
        "SLURM_PROCID": tasks - 1,
    }


@pytest.mark.parametrize(
    ("variables", "cards"),
    [
        (step(2, "1(x2)", 1, 0) | FOUR_CARDS, None),
        (step(8, "4(x2)", 1, 3) | FOUR_CARDS, [3]),
        (step(10, "4(x2),2", 2, 1) | FOUR_CARDS, [2, 3]),
        (step(8, "4(x2)", 1, 3) | {"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        (step(8, "4(x2)", 1, 3) | {"CUDA_VISIBLE_DEVICES": "3", "SLURM_GPUS_PER_TASK": 1}, None),
        (step(4, "2(x2)", 1, 1) | {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": 2}, None),
        (step(4, "2(x2)", 1, 1) | FOUR_CARDS | {"CUDA_VISIBLE_DEVICES": "2,3"}, None),
        (step(4, "2(x2)", 1, 1) | {"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, None),
        (BY_HAND | {"JAX_PROCESS_ID": 0}, [0, 1]),
        (BY_HAND | {"JAX_PROCESS_ID": 1}, [2, 3]),
        (BY_HAND | {"JAX_PROCESS_ID": 1, "CUDA_VISIBLE_DEVICES": "GPU-1a2b"}, [0]),
        (BY_HAND | {"JAX_PROCESS_ID": 1, "JAX_LOCAL_DEVICE_IDS": "3"}, None),
    ],
)
def test_each_process_gets_its_own_cards(join, variables, cards):
    told = join(variables)
    assert told["local_device_ids"] == cards
    assert told["cluster_detection_method"] == "deactivate"  # or JAX would choose one card


@pytest.mark.parametrize(
    ("variables", "address"),
    [
        (step(2, "1(x2)", 1, 0), "gpu07-ib:61441"),
        (step(2, "1(x2)", 1, 0, "a1,b[2-3]") | {"JAX_COORDINATOR_PORT": 5000}, "a1:5000"),
        (step(2, "2", 0, 1, "gpu07"), "127.0.0.1:61441"),
    ],
)
def test_the_coordinator_listens_on_one_address(join, variables, address):
    told = join(variables)
    assert told["coordinator_address"] == told["coordinator_bind_address"] == address
    assert (told["num_processes"], told["process_id"]) == (2, 1)


def test_a_lone_task_joins_nothing(join):
    assert join(step(1, "1", 0, 0)) == join({"SLURM_NTASKS": 8}) == {}


def test_processes_that_would_share_every_card_are_told_what_to_set(join, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "node1")
    variables = BY_HAND | {"JAX_COORDINATOR_ADDRESS": "node1:29617", "JAX_PROCESS_ID": 1}
    with pytest.raises(ctmc.InputError, match="JAX_LOCAL_DEVICE_IDS"):
        join(variables)
    assert join(variables | {"JAX_LOCAL_DEVICE_IDS": "2,3"})["process_id"] == 1


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({}, "JAX_PROCESS_ID is not set"),
        ({"JAX_PROCESS_ID": 2}, "must be below 2"),
        ({"JAX_PROCESS_ID": "first"}, "JAX_PROCESS_ID must be a"),
        ({"JAX_PROCESS_ID": 0, "JAX_COORDINATOR_ADDRESS": "127.0.0.1"}, "HOST:PORT"),
    ],
)
def test_a_bad_variable_is_named(join, variables, named):
    with pytest.raises(ctmc.InputError, match=named):
        join(BY_HAND | variables)
