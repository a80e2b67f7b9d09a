"""Where a solver runs. Beside a GPU is the host, which is quicker at long runs of small steps."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.runtime.devices import Device, device_name, find_device, working_on
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import Numbers, default_device, is_traced
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
from ctmc.solvers.options import Options


class Place(NamedTuple):
    """A device to solve on, where None is the default one; or `devices` to shard the work over."""

    is_gpu: bool
    device: Device | None = None
    devices: tuple[Device, ...] = ()

    def seconds(self, cost: Cost) -> float:
        """The warm time of a solve here."""
        return cost.host_seconds + (cost.gpu_seconds if self.is_gpu else cost.seconds)

    def entered(self) -> AbstractContextManager[Any]:
        """A context in which this is the default device."""
        return working_on(self.device)

    def free_memory(self) -> float:
        """The bytes that can still be allocated here."""
        # CPU devices of one process share its memory; any other device has its own.
        owners = {d.process_index if d.platform == "cpu" else d for d in self.devices}
        with self.entered():
            return free_memory() * max(1, len(owners))

    def name(self) -> str:
        """What a result calls it."""
        return device_name(self.device or default_device(), self.devices)


class Plan(NamedTuple):
    """A solver that has analysed a pattern, and the place where it will run."""

    solver: Solver
    place: Place
    last_resort: bool = False
    """Whether any other method would take far longer, so that this one should not give up soon."""

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        """The stationary vector, as `Solver.solve` gives it."""
        with self.place.entered():
            return self.solver.solve(self._put(chain), self._told(options, chain))

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        """The factors of diag(killing) − Q, as `Solver.factorize` gives them."""

        def placed(solve: Callable[..., Any], b: Numbers, rtol: float = 0.0) -> Any:
            with self.place.entered():
                return solve(self._put(b), rtol)

        options = self._told(options, chain, killing)
        with self.place.entered():
            factors = self.solver.factorize(self._put(chain), self._put(killing), options)
        return Factors(*(partial(placed, solve) for solve in factors))

    def _put(self, tree: Any) -> Any:
        def put(leaf: Any) -> Any:
            on_device = isinstance(leaf, jax.Array) and not is_traced(leaf)
            return jax.device_put(leaf, self.place.device) if on_device else leaf

        return tree if self.place.device is None else jax.tree.map(put, tree)

    def _told(self, options: Options, *inputs: Any) -> Options:
        """No method can follow one that was asked for by name, or that runs under a trace."""
        alone = self.last_resort or options.method != "auto" or is_traced(inputs, options.start)
        return replace(
            options, last_resort=options.last_resort or alone, devices=self.place.devices
        )


def places(chain: AbstractChain, options: Options) -> list[Place]:
    """The devices asked for and the default one; beside a GPU that nobody named, the host too."""
    is_gpu = find_device(None).platform != "cpu"
    found = [Place(is_gpu, devices=options.devices)] * bool(options.devices) + [Place(is_gpu)]
    if is_gpu and not (options.device or options.differentiable or is_traced(chain, options.start)):
        with suppress(InputError):  # JAX_PLATFORMS may leave the host out
            found.append(Place(is_gpu=False, device=find_device("cpu")))
    return found
