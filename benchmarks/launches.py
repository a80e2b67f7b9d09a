"""Compile a function for an H100 with no card present, and count what it would launch.

This needs JAX's CUDA plugin, but no GPU. Nothing runs, so there is no time to report.
"""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

from ctmc.solvers.iterative import bicgstab, iteration

# The card as XLA describes it, from NVIDIA's figures for the SXM model.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352000000000 l2_cache_size: 52428800 device_memory_size: 85000000000
  clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
# Every other operation in a compiled program counts as one launch.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Footprint(NamedTuple):
    """The kernels that a program launches, and the bytes of all its buffers at their peak."""

    launches: int
    bytes: int


def on_h100(function: Callable[[Any], Any]) -> Footprint:
    """Compile a function of one number, and read its footprint from the compiled program."""
    compiled = jax.jit(function).lower(_argument(np.float64(1))).compile()
    memory = compiled.memory_analysis()
    buffers = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Footprint(count_launches(compiled.as_text()), buffers)


def of_a_solve(solve: Callable[[], Any]) -> int:
    """The launches of all the compiled parts of BiCGStab that a solve calls, as it runs here."""
    total, counts = 0, dict[str, int]()

    def counted(name: str, part: Any, *given: Any) -> Any:
        nonlocal total
        if name not in counts:
            shapes = jax.tree.map(lambda v: _argument(v) if hasattr(v, "shape") else v, given)
            counts[name] = count_launches(part.lower(*shapes).compile().as_text())
        total += counts[name] * (int(given[2]) if name == "_swept" else 1)
        return part(*given)

    with ExitStack() as patches:
        for module in bicgstab, iteration:
            for name, part in list(vars(module).items()):
                if hasattr(part, "lower") and callable(part):
                    patches.enter_context(patch.object(module, name, partial(counted, name, part)))
        solve()
    return total


def count_launches(program: str) -> int:
    """The launches in compiled HLO text.

    A loop counts as often as it runs, or once if it is open-ended. A branch counts its longer side.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{$(.*?)^\}", program, re.M | re.S))

    @cache
    def count(name: str) -> int:
        return sum(cost(line) for line in bodies[name].splitlines() if " = " in line)

    def cost(line: str) -> int:
        def called(role: str) -> list[int]:
            found = re.findall(role + r"=(\{.*?\}|%[\w.\-]+)", line)
            return [count(name) for name in re.findall(r"%([\w.\-]+)", " ".join(found))]

        operation = re.findall(r"[\]})] ([a-z\-]+)\(", line.split(" = ", 1)[1])[0]
        if operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return int(trips[1]) * called("body")[0] if trips else sum(called("(?:body|condition)"))
        if operation == "conditional":
            return max(called("_computations?"))
        if operation == "call":
            return called("to_apply")[0]
        return operation not in _FREE and not operation.endswith("-done")

    return count(re.findall(r"^ENTRY %(\S+)", program, re.M)[0])


def _argument(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=_on_the_card())


@cache
def _on_the_card() -> NamedSharding:
    card = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    return NamedSharding(topologies.make_mesh(card, (1,), ("card",)), PartitionSpec())
