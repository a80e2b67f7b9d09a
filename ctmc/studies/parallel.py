"""Share independent jobs among devices, and among the processes of `jax.distributed`."""

import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue
from typing import Any, TypeAlias

import jax
import numpy as np

from ctmc.errors import InputError, SolveError
from ctmc.runtime.devices import Device

Work: TypeAlias = Callable[[int, Device], Any]


def parallel_map(work: Work, jobs: Sequence[int], devices: Sequence[Device]) -> Iterator[list[Any]]:
    """The answers of `work(job, device)`, in batches as they finish, the same in every process.

    Several processes work in rounds of one job a device, and exchange their answers as JSON.
    """
    local = [device for device in devices if _is_local(device)]
    if jax.process_count() == 1:
        yield from ([answer] for answer in _run(work, jobs, local))
        return
    for first in range(0, len(jobs), len(devices)):
        assigned = zip(jobs[first : first + len(devices)], devices, strict=False)
        mine = [job for job, device in assigned if _is_local(device)]
        yield [answer for answers in _gather(list(_run(work, mine, local))) for answer in answers]


def in_first_process(action: Callable[[], Any]) -> Any:
    """Act in one process only. All get its value or raise its error, so none is left waiting."""
    if jax.process_count() == 1:
        return action()
    outcome: dict[str, Any] = {}
    if jax.process_index() == 0:
        try:
            outcome = {"value": action()}
        except (InputError, SolveError) as error:
            outcome = {"error": str(error), "input": isinstance(error, InputError)}
    outcome = _gather(outcome)[0]
    if "error" in outcome:
        raise (InputError if outcome["input"] else SolveError)(outcome["error"])
    return outcome["value"]


def _is_local(device: Device) -> bool:
    return device is None or device.process_index == jax.process_index()


def _run(work: Work, jobs: Sequence[int], devices: Sequence[Device]) -> Iterator[Any]:
    """A thread for each device, since a solve waits for its own results."""
    if len(devices) == 1:
        yield from (work(job, devices[0]) for job in jobs)
        return
    idle: SimpleQueue[Device] = SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_idle_device(job: int) -> Any:
        device = idle.get()
        try:
            return work(job, device)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices))
    try:
        for future in as_completed([pool.submit(on_idle_device, job) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _gather(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    text = json.dumps(value).encode()
    longest = int(np.max(process_allgather(np.int64(len(text)))))
    padded = text.ljust(max(4096, 1 << longest.bit_length()))  # few sizes, so few compilations
    return [json.loads(row.tobytes()) for row in process_allgather(np.frombuffer(padded, np.uint8))]
