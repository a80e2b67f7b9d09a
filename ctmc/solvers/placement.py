"""Where a solver runs. Beside a GPU is the host, which is quicker at long runs of small steps."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError
from ctmc.runtime.devices import Device, find_device
from ctmc.runtime.memory import free_memory
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.abstract import Cost, Factors, Solution, Solver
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


class Plan(NamedTuple):
    """A solver that has analysed a pattern, and the place where it will run."""

    solver: Solver
    place: Place
    last_resort: bool = False
    """Whether any other method would take far longer, so that this one should not give up soon."""

    def solve(self, chain: AbstractChain, options: Options) -> Solution:
        """The stationary vector, as `Solver.solve` gives it."""
        with self.place.entered():
            solution = self.solver.solve(self._put(chain), _told(options, self.last_resort, chain))
        return solution._replace(device=self.place.device)

    def factorize(self, chain: AbstractChain, killing: Numbers, options: Options) -> Factors:
        """The factors of diag(killing) − Q, as `Solver.factorize` gives them."""

        def placed(solve: Callable[..., Any], b: Numbers, rtol: float = 0.0) -> Any:
            with self.place.entered():
                return solve(self._put(b), rtol)

        options = _told(options, self.last_resort, chain, killing)
        with self.place.entered():
            factors = self.solver.factorize(self._put(chain), self._put(killing), options)
        return Factors(*(partial(placed, solve) for solve in factors))

    def _put(self, tree: Any) -> Any:
        def put(leaf: Any) -> Any:
            on_device = isinstance(leaf, jax.Array) and not is_traced(leaf)
            return jax.device_put(leaf, self.place.device) if on_device else leaf

        return tree if self.place.device is None else jax.tree.map(put, tree)


def _told(options: Options, alone: bool, *inputs: Any) -> Options:
    """No method can follow one that was asked for by name, is sharded, or runs under a trace."""
    alone |= options.method != "auto" or bool(options.devices) or is_traced(inputs, options.start)
    return replace(options, last_resort=options.last_resort or alone)


def places(chain: AbstractChain, options: Options) -> list[Place]:
    """The default device and, if that is a GPU which nobody insisted on, the host as well."""
    found = [Place(is_gpu=find_device(None).platform != "cpu")]
    fixed = options.device or options.devices or is_traced(chain, options.start)
    if found[0].is_gpu and not fixed:
        with suppress(InputError):  # JAX_PLATFORMS may leave the host out
            found.append(Place(is_gpu=False, device=find_device("cpu")))
    return found
