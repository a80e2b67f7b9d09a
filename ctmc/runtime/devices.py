"""Choose the devices to solve on, and join other processes."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import jax

from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.cluster import membership, require_reachable
from ctmc.runtime.tracing import default_device, local_devices

Device: TypeAlias = Any  # jax.Device, which JAX leaves untyped

_INSTALL = {
    "gpu": "Install JAX for CUDA: pip install 'ctmc-jax[cuda12]' (or cuda13).",
    "cuda": "Install JAX for CUDA: pip install 'ctmc-jax[cuda12]' (or cuda13).",
    "cpu": "Add cpu to JAX_PLATFORMS.",
}


def find_device(device: str | Device | None) -> Device:
    """The device named `cpu`, `gpu` or `gpu:1`. By default, the best that is present."""
    if device is None or device == "auto":
        return default_device()
    if not isinstance(device, str):
        return device
    platform, _, number = device.partition(":")
    checks.one_of("device", platform, _INSTALL)
    try:
        present = local_devices(platform)
    except RuntimeError:
        raise InputError(f"No {platform} device is present. {_INSTALL[platform]}") from None
    if not (number or "0").isdecimal() or int(number or 0) >= len(present):
        raise InputError(f"There is no {device}: the numbers run from 0 to {len(present) - 1}.")
    return present[int(number or 0)]


def find_devices(devices: int | str | Sequence[Device] | None, first: Device) -> tuple[Device, ...]:
    """The devices to shard work over, on the platform of `first`: none, if one is asked for."""
    if devices is None:
        return ()
    present = jax.devices(first.platform)
    if isinstance(devices, Sequence) and not isinstance(devices, str):
        chosen: list[Device] = list(devices)
    elif devices == "all":
        chosen = present
    else:
        count = checks.whole_number("devices", devices, 1)
        if count > len(present):
            raise InputError(
                f"{count} devices were asked for, but {len(present)} {first.platform} device(s) "
                "are present. To split a CPU, set JAX_NUM_CPU_DEVICES before starting Python."
            )
        chosen = present[:count]
    if len({device.process_index for device in chosen}) < jax.process_count():
        raise InputError("Every process must hold one of the devices. Use devices='all'.")
    return tuple(chosen) if len(chosen) > 1 else ()


def asked_devices(
    device: str | Device | None, devices: int | str | Sequence[Device] | None
) -> tuple[Device | None, tuple[Device, ...]]:
    """The device that all work must stay on, if a user named one, and those to shard over."""
    chosen = find_device(device)
    return None if device in (None, "auto") else chosen, find_devices(devices, chosen)


def working_on(device: Device | None) -> AbstractContextManager[Any]:
    """A context with this default device. None leaves it alone, as it is a key of compiled code."""
    return nullcontext() if device is None else jax.default_device(device)


def device_name(device: Device, devices: Sequence[Device] = ()) -> str:
    """What a result calls its device: `cpu`, `gpu:1` or `4 × gpu`."""
    if devices:
        return f"{len(devices)} × {devices[0].platform}"
    return device.platform + (f":{device.id}" if device.id else "")


def join_processes() -> None:
    """Join the other processes of a run, if the environment says that there are any.

    By hand, each sets `JAX_COORDINATOR_ADDRESS`, `JAX_NUM_PROCESSES` and `JAX_PROCESS_ID`. Under
    SLURM, the step's own variables serve. Processes on one host share out its cards. If one process
    dies, the others miss its heartbeat and end. Call this before anything else uses JAX.
    """
    if jax.distributed.is_initialized() or (run := membership()) is None:
        return
    require_reachable(run)
    # That service catches SIGTERM, and leaves it to the program to notice.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator_address=run.coordinator,
        num_processes=run.processes,
        process_id=run.rank,
        local_device_ids=run.cards,
        # Without an address to bind, the coordinator listens on every interface.
        coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", run.coordinator),
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=run.heartbeat_seconds,
    )
