"""Read from the environment which run this process belongs to, and which cards are its own."""

import os
import re
import socket
import warnings
from pathlib import Path
from typing import NamedTuple

from ctmc.errors import InputError
from ctmc.runtime import checks

_DEVICE_FILES = Path("/dev")
# SLURM's steps take their ports from the last 4,096, as in JAX.
_FIRST_PORT, _PORTS = 61440, 4096


class Membership(NamedTuple):
    """A process's place in a run. With `cards` None it takes all those that it can see."""

    coordinator: str
    processes: int
    rank: int
    cards: list[int] | None
    heartbeat_seconds: int


def membership() -> Membership | None:
    """This process's place in a run started by hand or by SLURM, or None if it is alone."""
    if os.environ.get("JAX_COORDINATOR_ADDRESS") and "JAX_NUM_PROCESSES" in os.environ:
        return _by_hand(os.environ["JAX_COORDINATOR_ADDRESS"])
    return _under_slurm() if _number("SLURM_STEP_NUM_TASKS", 1) > 1 else None


def require_reachable(run: Membership) -> None:
    """Speak up if the coordinator would listen on a loopback address under this node's name.

    Debian maps a node's own name to 127.0.1.1. Only SLURM tells whether other nodes take part, so a
    run that was started by hand gets a warning.
    """
    host, _, port = run.coordinator.rpartition(":")
    is_own = host != "localhost" and host.split(".")[0] == socket.gethostname().split(".")[0]
    if run.rank or not is_own or "JAX_COORDINATOR_BIND_ADDRESS" in os.environ:
        return
    try:
        address = socket.gethostbyname(host)
    except OSError:  # JAX then reports the name
        return
    if address.startswith("127."):
        message = (
            f"Here the name {host} stands for the loopback address {address}, so other nodes "
            "cannot reach the coordinator. Set JAX_COORDINATOR_BIND_ADDRESS to "
            f"ADDRESS:{port}, with this node's address on the cluster's network."
        )
        if _number("SLURM_STEP_NUM_NODES", 1) > 1:
            raise InputError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _by_hand(address: str) -> Membership:
    count, rank = _number("JAX_NUM_PROCESSES"), _number("JAX_PROCESS_ID")
    if rank >= count:
        raise InputError(f"JAX_PROCESS_ID is {rank}, but must be below {count}.")
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal():
        raise InputError(f"JAX_COORDINATOR_ADDRESS is {address!r}, but must be HOST:PORT.")
    if re.fullmatch(r"localhost|127(\.\d+){3}|\[::1\]", host):
        return Membership(address, count, rank, _share_of_cards(rank, count), 20)
    beside_first = rank > 0 and host.split(".")[0] == socket.gethostname().split(".")[0]
    chosen = {"JAX_LOCAL_DEVICE_IDS", "CUDA_VISIBLE_DEVICES"} & set(os.environ)
    if beside_first and _visible_cards() and not chosen:
        raise InputError(
            f"Process {rank} shares {host} with process 0, and both would take every card. Give "
            "each its own with JAX_LOCAL_DEVICE_IDS or, if all run here, use 127.0.0.1 as the host."
        )
    return Membership(address, count, rank, None, 20)


def _under_slurm() -> Membership:
    count = _number("SLURM_STEP_NUM_TASKS")
    nodes = os.environ.get("SLURM_STEP_NODELIST", "")
    tasks = _tasks_by_node(count)
    # The first name in a list such as gpu[07-09,12]-ib,other2.
    host = "127.0.0.1" if len(tasks) == 1 else re.sub(r"\[(\d+).*?\]", r"\1", nodes).split(",")[0]
    step = _number("SLURM_JOB_ID") + 101 * _number("SLURM_STEP_ID", 0)
    port = _number("JAX_COORDINATOR_PORT", _FIRST_PORT + step % _PORTS)
    address = os.environ.get("JAX_COORDINATOR_ADDRESS") or f"{host}:{port}"
    if address.startswith(":"):
        raise InputError("SLURM_STEP_NODELIST is not set. Start the tasks with srun.")
    # A task that SLURM has bound to cards sees only those, and numbers them from 0.
    bound = (
        "SLURM_GPUS_PER_TASK" in os.environ
        or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
        or _visible_cards() < _number("SLURM_GPUS_ON_NODE", 0)
    )
    here = tasks[min(_number("SLURM_NODEID", 0), len(tasks) - 1)]
    cards = None if bound else _share_of_cards(_number("SLURM_LOCALID"), here)
    return Membership(address, count, _number("SLURM_PROCID"), cards, 60)


def _tasks_by_node(count: int) -> list[int]:
    """The tasks on each node, from a list such as `2(x3),1`. Without it they are spread evenly."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if groups:
        return [int(tasks) for tasks, repeats in groups for _ in range(int(repeats or 1))]
    nodes = _number("SLURM_STEP_NUM_NODES")
    return [-(-count // nodes)] * nodes


def _share_of_cards(place: int, sharers: int) -> list[int] | None:
    """The cards of one of several processes that all see the same ones."""
    cards = _visible_cards()
    if not cards or sharers == 1 or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    first = place * cards // sharers
    return list(range(first, max(first + 1, (place + 1) * cards // sharers)))


def _visible_cards() -> int:
    """How many cards CUDA would show. Asking JAX would start it on all of them."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return len(list(_DEVICE_FILES.glob("nvidia[0-9]*")))
    return len(re.findall(r"(?:^|,)\s*(?:\d|GPU-|MIG-)", listed))


def _number(name: str, default: int | None = None) -> int:
    text = os.environ.get(name)
    if text is None and default is None:
        raise InputError(f"{name} is not set, but a run of several processes needs it.")
    value = default if text is None else int(text) if text.isdecimal() else text
    return checks.whole_number(name, value)
