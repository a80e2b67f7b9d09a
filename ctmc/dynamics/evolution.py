"""What the methods for a transient law have in common."""

from dataclasses import replace
from typing import Any, NamedTuple

from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import with_sink
from ctmc.errors import InputError
from ctmc.runtime.tracing import Numbers, Scalar, namespace
from ctmc.solvers.abstract import Cost
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Place, places

ROUNDOFF = 2.0**-53
TAIL = 1e-18
"""The Poisson mass that is left out on either side."""
_SELF_LOOP_NOISE = 4 * ROUNDOFF
"""A self-loop probability below this times √(number of moves) is the rounding of 1 − Σp."""
_MARGIN = 1.02  # q over the largest exit rate: every state has a self-loop, so P is aperiodic


class Evolution(NamedTuple):
    """A law after some time, with its L1 `error`. Its last entry is the mass that was killed."""

    law: Any
    error: Scalar
    products: int
    methods: tuple[str, ...]
    backend: str
    device: str = "cpu"

    def then(self, later: "Evolution") -> "Evolution":
        """Compose two intervals. Stochastic matrices contract in L1, so the errors only add up."""
        return Evolution(
            later.law,
            self.error + later.error,
            self.products + later.products,
            tuple(dict.fromkeys((*self.methods, *later.methods))),
            later.backend if self.backend == "numpy" else self.backend,
            later.device if self.device == "cpu" else self.device,
        )


def uniformise(chain: Chain, killing: Numbers) -> tuple[Chain, Any]:
    """P = I + Q/q with a sink for the killed mass, and q. In discrete time q is 1."""
    walk = with_sink(chain, killing)
    if chain.discrete:  # a move that was redirected counts twice, so a row may exceed 1
        totals = walk.exit_rates()
        excess = namespace(totals).where(totals > 1 + 1e-12, totals, 1.0)
        return replace(walk, rates=walk.rates / excess[walk.pattern.sources]), 1
    fastest = walk.exit_rates().max()
    rate = _MARGIN * namespace(fastest).where(fastest > 0, fastest, 1.0)
    return walk.uniformised(rate), rate


def self_loops(walk: Chain) -> Any:
    """The diagonal of P. A self-loop that is mere rounding would destroy a chain's period."""
    stay, moves = 1 - walk.exit_rates(), walk.pattern.indptr[1:] - walk.pattern.indptr[:-1]
    return namespace(stay).where(stay > _SELF_LOOP_NOISE * moves**0.5, stay, 0.0)


def quickest_place(chain: Chain, cost: Cost, options: Options) -> Place:
    """The devices asked for, or else the device or the host where this work should be quickest."""
    found = places(chain, options)
    if options.backend == "numba":
        found = [place for place in found if works_on_host(place, options)]
    if not found:
        raise InputError("The backend 'numba' works on one CPU. Leave the backend on 'auto'.")
    fitting = (
        [place for place in found if cost.bytes <= place.free_memory()] if found[1:] else found
    )

    def rank(place: Place) -> tuple[bool, float]:
        on_host = works_on_host(place, options)
        return not place.devices, cost.seconds if on_host else cost.compile + place.seconds(cost)

    return min(fitting or found, key=rank)


def works_on_host(place: Place, options: Options) -> bool:
    """Whether products are left to NumPy and SciPy, which need no compiling."""
    return options.backend != "jax" and not (place.is_gpu or place.devices)
