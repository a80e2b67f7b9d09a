"""What the methods for a transient law have in common."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ctmc.chains.sparse import Chain
from ctmc.chains.submatrix import with_sink
from ctmc.dynamics.readings import Piece
from ctmc.errors import InputError, SolveError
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
    pieces: tuple[Piece, ...] = ()
    """The readings on the way, if any were asked for."""

    def then(self, later: "Evolution") -> "Evolution":
        """Compose two intervals. Stochastic matrices contract in L1, so the errors only add up."""
        return Evolution(
            later.law,
            self.error + later.error,
            self.products + later.products,
            tuple(dict.fromkeys((*self.methods, *later.methods))),
            later.backend if self.backend == "numpy" else self.backend,
            later.device if self.device == "cpu" else self.device,
            self.pieces + later.pieces,
        )

    def losing(self, loss: float) -> "Evolution":
        """The same, with this much mass dropped at its end."""
        last = (piece._replace(misplaced=piece.misplaced + loss) for piece in self.pieces[-1:])
        return self._replace(pieces=(*self.pieces[:-1], *last))


class TooManySteps(SolveError):
    """Uniformisation would need so many `steps`. A `tol` that allows them is given, if any does."""

    def __init__(self, steps: int, tol: float | None) -> None:
        self.steps, self.tol = steps, tol
        super().__init__(
            f"The time takes about {steps:.1e} steps, which is too many for this tol, and the law "
            f"does not settle. Try {_remedy(tol or math.inf)}."
        )


def require_accurate(error: Any, tol: float) -> None:
    """Refuse an error above `tol`."""
    if not error <= tol:
        raise SolveError(f"Rounding leaves an error of up to {error:.1e}. Try {_remedy(error)}.")


def _remedy(error: float) -> str:
    if not error < 1e-2:
        return "a shorter time"
    return f"a looser tol, such as {10.0 ** math.ceil(math.log10(error) + 0.5):g}"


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
