"""Where a solver runs. Beside a GPU is the host, which is quicker at long runs of small steps."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple, cast

import jax

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.runtime.devices import Device, find_device
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Cost, Solution, Solver
from ctmc.solvers.options import Options


class Place(NamedTuple):
    """A device to solve on. None is the default device."""

    is_gpu: bool
    device: Device | None = None

    def seconds(self, cost: Cost) -> float:
        """The warm time of a solve here."""
        return cost.gpu_seconds if self.is_gpu else cost.seconds

    def entered(self) -> AbstractContextManager[Any]:
        """A context in which this is the default device."""
        return nullcontext() if self.device is None else jax.default_device(self.device)

    def free_memory(self) -> float:
        """The bytes that can still be allocated here."""
        with self.entered():
            return free_memory()

    def hold(self, solver: Solver) -> Solver:
        """The solver, made to do its work here."""
        return solver if self.device is None else cast(Solver, _Moved(solver, self))


def places(chain: AbstractChain, options: Options) -> list[Place]:
    """The default device and, if that is a GPU which nobody insisted on, the host as well."""
    found = [Place(is_gpu=find_device(None).platform != "cpu")]
    fixed = options.device or options.devices or is_traced(chain, options.start)
    if found[0].is_gpu and not fixed:
        with suppress(InputError):  # JAX_PLATFORMS may leave the host out
            found.append(Place(is_gpu=False, device=find_device("cpu")))
    return found


class _Moved:
    """Stands in for a solver, and calls each of its methods on another device."""

    def __init__(self, solver: Solver, place: Place) -> None:
        self._solver, self._place = solver, place

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Callers ask `isinstance` which kind of solver they have."""
        return type(self._solver)

    def __getattr__(self, name: str) -> Any:
        return self._moved(getattr(self._solver, name))

    def _moved(self, member: Any) -> Any:
        if isinstance(member, Solution):
            return member._replace(device=self._place.device)
        if not callable(member):
            return member

        def call(*arguments: Any, **keywords: Any) -> Any:
            with self._place.entered():
                return self._moved(member(*jax.tree.map(self._put, arguments), **keywords))

        return call

    def _put(self, leaf: Any) -> Any:
        on_device = isinstance(leaf, jax.Array) and not is_traced(leaf)
        return jax.device_put(leaf, self._place.device) if on_device else leaf
