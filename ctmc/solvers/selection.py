"""Pick a method by comparing what the solvers offer. Nothing here knows a kind of chain."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError, SolveError, Unsuitable
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solvers import cpu
from ctmc.solvers.abstract import Cost, Solver
from ctmc.solvers.direct.dissection import Dissection
from ctmc.solvers.direct.gth import GTH
from ctmc.solvers.direct.hessenberg import Hessenberg
from ctmc.solvers.direct.levels import Levels
from ctmc.solvers.iterative.bicgstab import BiCGStab
from ctmc.solvers.iterative.gauss_seidel import GaussSeidel
from ctmc.solvers.iterative.gmres import GMRES
from ctmc.solvers.iterative.multilevel import Multilevel
from ctmc.solvers.iterative.power import Power
from ctmc.solvers.lines.solver import DirectLines, Lines
from ctmc.solvers.multigrid.solver import Multigrid
from ctmc.solvers.options import Options
from ctmc.solvers.placement import Place, Plan, places

# Where a method has both backends and is asked for by name, the first that can run serves.
SOLVERS: tuple[type[Solver], ...] = (
    *cpu.SOLVERS,
    GTH,
    Levels,
    Dissection,
    Hessenberg,
    Lines,
    DirectLines,
    Multigrid,
    GaussSeidel,
    BiCGStab,
    GMRES,
    Multilevel,
    Power,
)
METHODS = ("auto", *dict.fromkeys(kind.name for kind in SOLVERS))
BACKENDS = ("auto", "jax", "numba")

# An elimination that would take longer than this is not started unasked.
_PATIENCE_SECONDS = 900.0
# Where every entry counts, or no second try is possible, a sure method may take this many times
# as long as an iteration. It is a preference, not a measurement.
_WORTH_OF_CERTAINTY = 30


class _Declined(NamedTuple):
    """An offer that takes too long, or for which some bytes are `lacking`."""

    lacking: float
    seconds: float
    name: str
    bytes: float
    place: Place


def solver_type(method: str, backend: str = "jax") -> type[Solver]:
    """The solver that has this name and backend."""
    checks.one_of("method", method, METHODS[1:])
    return next(kind for kind in SOLVERS if (kind.name, kind.backend) == (method, backend))


def candidates(chain: AbstractChain, options: Options) -> Iterator[Plan]:
    """The solvers to try, quickest first, each planned only when its turn comes."""
    kinds = _available(chain, options)
    if options.method == "auto" and not options.devices:
        return _by_offer(kinds, chain, options)
    return iter([_requested(kinds, chain, options)])


def _available(chain: AbstractChain, options: Options) -> list[type[Solver]]:
    """The solvers that have the name and the backend asked for, and can run here."""
    checks.one_of("method", options.method, METHODS)
    checks.one_of("backend", options.backend, BACKENDS)
    kinds = [kind for kind in SOLVERS if options.method in ("auto", kind.name)]
    if options.devices:
        kinds = [kind for kind in kinds if kind.can_shard]
        if not kinds:
            names = " and ".join(repr(kind.name) for kind in SOLVERS if kind.can_shard)
            raise InputError(f"Only {names} can spread over devices, not {options.method!r}.")
    on_one_cpu = any(not place.is_gpu for place in places(chain, options)) and not options.devices
    concrete = not (options.differentiable or is_traced(chain, options.start))
    if options.backend == "numba" and not (on_one_cpu and concrete):
        raise InputError(
            "The backend 'numba' works on one CPU, outside jit, vmap and grad. Leave the backend "
            "on 'auto'."
        )
    backend = options.backend if on_one_cpu and concrete else "jax"
    if not (kinds := [kind for kind in kinds if backend in ("auto", kind.backend)]):
        raise InputError(
            f"The method {options.method!r} has no backend {backend!r}. Leave either on 'auto'."
        )
    return kinds


def _by_offer(kinds: list[type[Solver]], chain: AbstractChain, options: Options) -> Iterator[Plan]:
    """An offer is rough, so an elimination waits its turn again once its plan gives its cost."""
    patient = options.entrywise or is_traced(chain)

    def rank(kind: type[Solver], cost: Cost, place: Place) -> float:
        doubtful = patient and not kind.accurate_entrywise
        return cost.compile + place.seconds(cost) * (_WORTH_OF_CERTAINTY if doubtful else 1)

    # The kernels need no compiling for a new shape, so on a CPU a twin in JAX is never quicker.
    twinned = {kind.name for kind in kinds if kind.backend == "numba"}
    choices = [
        (kind, place)
        for kind, place in _choices(kinds, chain, options)
        if place.is_gpu or kind.backend != "jax" or kind.name not in twinned
    ]
    queue: list[tuple[float, int, Cost, Solver | None]] = []
    for number, (kind, place) in enumerate(choices):
        with suppress(Unsuitable), place.entered():
            cost = kind.estimate_cost(chain, options)
            heapq.heappush(queue, (rank(kind, cost, place), number, cost, None))
    free, tried = {place: place.free_memory() for place in places(chain, options)}, set()
    declined: list[_Declined] = []
    while queue:
        _, number, cost, solver = heapq.heappop(queue)
        kind, place = choices[number]
        if kind.name in tried:
            continue
        seconds = place.seconds(cost)
        if cost.bytes > free[place] or (kind.eliminates and seconds > _PATIENCE_SECONDS):
            lack = max(0.0, cost.bytes - free[place])
            declined.append(_Declined(lack, seconds, kind.name, cost.bytes, place))
        elif solver is None:
            with suppress(Unsuitable), place.entered():
                solver = kind.plan(chain)
                cost = solver.cost() if kind.eliminates else cost
                heapq.heappush(queue, (rank(kind, cost, place), number, cost, solver))
        else:
            tried.add(kind.name)
            yield Plan(solver, place)
    if not tried:
        _refuse(chain, options, declined)


def _choices(
    kinds: list[type[Solver]], chain: AbstractChain, options: Options
) -> list[tuple[type[Solver], Place]]:
    """Each solver with each place where it can run."""
    found = places(chain, options)
    return [(k, place) for k in kinds for place in found if k.backend == "jax" or not place.is_gpu]


def _refuse(chain: AbstractChain, options: Options, declined: list[_Declined]) -> None:
    if not declined:
        raise InputError(
            f"No method of the backend {options.backend!r} suits this chain. Leave it on 'auto'."
        )
    _, seconds, name, needed, place = min(declined, key=lambda estimate_cost: estimate_cost[:2])
    with place.entered():
        require_memory(needed, f"Solving {chain.size:,} states by {name}", host=False)
    raise SolveError(
        f"Solving {chain.size:,} states would take about {seconds / 60:,.0f} minutes. Use a "
        f"smaller chain, or ask for the method {name!r} to wait."
    )


def _requested(kinds: list[type[Solver]], chain: AbstractChain, options: Options) -> Plan:
    reasons = []
    for kind in kinds:
        try:
            solver = kind.plan(chain)
        except Unsuitable as reason:
            reasons.append(f"The method {kind.name!r} does not suit this chain: {reason}.")
            continue
        # CPU devices of one process share its memory; any other device has its own.
        owners = {d.process_index if d.platform == "cpu" else d for d in options.devices}
        place = min(
            (place for _, place in _choices([kind], chain, options)),
            key=lambda place: place.seconds(solver.cost()),
        )
        with place.entered():
            needed = solver.cost().bytes / max(1, len(owners))
            require_memory(needed, f"Solving {chain.size:,} states by {solver.name}", host=False)
        return Plan(solver, place)
    remedy = "Solve it on one device" if options.devices else "Leave the method on 'auto'"
    raise InputError(f"{' '.join(dict.fromkeys(reasons))} {remedy}.")
