"""Pick a method by comparing the solvers' estimates of their cost.

The choice depends only on the chain, the options, and the places with their free memory. It never
depends on what the process has already compiled or solved.
"""

import heapq
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError, SolveError, Unsuitable
from ctmc.runtime import checks
from ctmc.runtime.memory import require_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solvers import cpu
from ctmc.solvers.abstract import Cost, Solver
from ctmc.solvers.convergence import LAST_RESORT
from ctmc.solvers.cpu.abstract import HostElimination, same_pattern
from ctmc.solvers.direct.dissection import Dissection
from ctmc.solvers.direct.gth import GTH
from ctmc.solvers.direct.hessenberg import Hessenberg
from ctmc.solvers.direct.levels import Levels
from ctmc.solvers.embedded import ControlInstants, EmbeddedChain
from ctmc.solvers.iterative.presets import GMRES, BiCGStab, GaussSeidel, Multilevel, Power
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
    ControlInstants,
)
METHODS = ("auto", *dict.fromkeys(kind.name for kind in SOLVERS))
BACKENDS = ("auto", "jax", "numba")

# An elimination that would take longer than this is not started unasked.
_LONGEST_SECONDS = 900.0
# Where every entry counts, or no second try is possible, a direct method may take this many times
# as long as an iteration. It is a preference, not a measurement.
_WORTH_OF_CERTAINTY = 30
# Otherwise methods are ranked by the product of their time and the memory of the whole process,
# which with JAX and Numba loaded is this much before a solve.
_PROCESS_BYTES = 5e8


class PlanCache:
    """The last analysis by each elimination on the host, which serves any rates on its pattern.

    The methods are compared as they would be without it, so it changes only the time taken.
    """

    def __init__(self) -> None:
        self._last: dict[type[Solver], HostElimination] = {}

    def with_known_pattern(self, chain: AbstractChain) -> AbstractChain:
        """The chain on an equal pattern that was analysed, and so knows its own separators."""
        for solver in self._last.values():
            if isinstance(chain, Chain) and same_pattern(solver.sparse, chain):
                return replace(chain, pattern=solver.sparse.pattern)
        return chain

    def plan(self, kind: type[Solver], chain: AbstractChain) -> Solver:
        """What `kind.plan(chain)` gives."""
        if not (issubclass(kind, HostElimination) and isinstance(chain, Chain)):
            return kind.plan(chain)
        self._last = {k: s for k, s in self._last.items() if same_pattern(s.sparse, chain)}
        solver = self._last[kind].with_rates(chain) if kind in self._last else kind.plan(chain)
        self._last[kind] = solver
        return solver


def candidates(
    chain: AbstractChain,
    options: Options,
    free: Mapping[Place, float] | None = None,
    plans: PlanCache | None = None,
) -> Iterator[Plan]:
    """The solvers to try, quickest first, each planned only when its turn comes.

    `free` holds the places to choose from, each with its free bytes. By default they are measured.
    """
    free = free or {place: place.free_memory() for place in places(chain, options)}
    kinds, plans = _available(chain, options, free), plans or PlanCache()
    if options.method == "auto":
        return _by_cost(kinds, chain, options, free, plans)
    return iter([_requested(kinds, chain, options, free, plans)])


def pick_embedded(
    build: Callable[[], EmbeddedChain | None], options: Options
) -> EmbeddedChain | None:
    """The embedded chain to solve in place of a full one, if it is asked for or is quicker."""
    for kind in (k for k in SOLVERS if k.embedded and options.method in ("auto", k.name)):
        try:
            if (chain := build()) is not None and options.method == "auto":
                kind.estimate_cost(chain, options)
            return chain
        except Unsuitable as obstacle:
            if options.method != "auto":
                raise InputError(
                    f"The method {kind.name!r} cannot go with {obstacle}. Leave it on 'auto'."
                ) from None
    return None


def _available(
    chain: AbstractChain, options: Options, free: Mapping[Place, float]
) -> list[type[Solver]]:
    """The solvers that have the name and the backend asked for, and can run here."""
    checks.one_of("method", options.method, METHODS)
    checks.one_of("backend", options.backend, BACKENDS)
    kinds = [kind for kind in SOLVERS if options.method in ("auto", kind.name)]
    if options.method == "auto":
        kinds = [kind for kind in kinds if kind.embedded == isinstance(chain, EmbeddedChain)]
    elif options.devices and not (kinds := [kind for kind in kinds if _shards(kind, chain)]):
        raise InputError(
            f"The method {options.method!r} cannot spread this chain over devices. Leave the "
            "method on 'auto'."
        )
    on_one_cpu = any(not (place.is_gpu or place.devices) for place in free)
    concrete = not (options.differentiable or is_traced(chain, options.start))
    if options.backend == "numba" and (options.devices or not (on_one_cpu and concrete)):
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


def _by_cost(
    kinds: list[type[Solver]],
    chain: AbstractChain,
    options: Options,
    free: Mapping[Place, float],
    plans: PlanCache,
) -> Iterator[Plan]:
    """An estimate is rough, so an elimination waits its turn again once its plan gives its cost.

    An iteration that gives up early also waits again, at the cost of a run as the last resort.
    The devices that were asked for get their first turn before any single one.
    """
    prefer_direct = options.entrywise or is_traced(chain)

    def rank(kind: type[Solver], cost: Cost, place: Place) -> float:
        seconds = place.seconds(cost)
        if prefer_direct:
            return cost.compile + seconds * (1 if kind.accurate_entrywise else _WORTH_OF_CERTAINTY)
        return (cost.compile + seconds) * (1 + cost.bytes / _PROCESS_BYTES)

    choices = [(kind, place) for kind in kinds for place in _usable(kind, chain, free)]
    queue: list[tuple[bool, float, int, Cost, Solver | None]] = []
    known, in_numba = plans.with_known_pattern(chain), set[str]()
    for number, (kind, place) in enumerate(choices):
        # The kernels need no compiling for a new shape, so on a CPU their twins in JAX are slower.
        if kind.backend == "jax" and kind.name in in_numba and not (place.is_gpu or place.devices):
            continue
        with suppress(Unsuitable), place.entered():
            cost = kind.estimate_cost(known, options)
            heapq.heappush(queue, (not place.devices, rank(kind, cost, place), number, cost, None))
            in_numba |= {kind.name} if kind.backend == "numba" else set()
    tried, declined = dict[str, int](), []
    while queue:
        _, least, number, cost, solver = heapq.heappop(queue)
        kind, place = choices[number]
        if tried.get(kind.name, number) != number:  # it has failed in another place or backend
            continue
        seconds = place.seconds(cost)
        if cost.bytes > free[place] or (kind.eliminates and seconds > _LONGEST_SECONDS):
            declined.append((max(0.0, cost.bytes - free[place]), seconds, number, cost.bytes))
        elif solver is None:
            with suppress(Unsuitable), place.entered():
                solver = plans.plan(kind, chain)
                cost = solver.cost() if kind.eliminates else cost
                heapq.heappush(
                    queue, (not place.devices, rank(kind, cost, place), number, cost, solver)
                )
        else:
            is_last = kind.name in tried or all(other[1] > LAST_RESORT * least for other in queue)
            tried[kind.name] = number
            yield Plan(solver, place, is_last)
            if not (is_last or kind.eliminates):
                heapq.heappush(queue, (True, LAST_RESORT * least, number, cost, solver))
    if tried:
        return
    if not declined:
        raise InputError(
            f"No method of the backend {options.backend!r} suits this chain. Leave it on 'auto'."
        )
    _, seconds, number, needed = min(declined)  # the one that lacks least memory, then the quickest
    kind, place = choices[number]
    require_memory(needed, kind.task(chain), free=free[place])
    raise SolveError(
        f"Solving {chain.size:,} states would take about {seconds / 60:,.0f} minutes. Use a "
        f"smaller chain, or ask for the method {kind.name!r} to wait."
    )


def _requested(
    kinds: list[type[Solver]],
    chain: AbstractChain,
    options: Options,
    free: Mapping[Place, float],
    plans: PlanCache,
) -> Plan:
    reasons = []
    for kind in kinds:
        try:
            solver = plans.plan(kind, chain)
        except Unsuitable as reason:
            reasons.append(f"The method {kind.name!r} does not suit this chain: {reason}.")
            continue
        cost, usable = solver.cost(), _usable(kind, chain, free)
        place = min(usable, key=lambda place: (not place.devices, place.seconds(cost)))
        require_memory(cost.bytes, kind.task(chain), free=free[place])
        return Plan(solver, place)
    raise InputError(f"{' '.join(dict.fromkeys(reasons))} Leave the method on 'auto'.")


def _usable(kind: type[Solver], chain: AbstractChain, free: Mapping[Place, float]) -> list[Place]:
    return [
        place
        for place in free
        if (_shards(kind, chain) if place.devices else kind.backend == "jax" or not place.is_gpu)
    ]


def _shards(kind: type[Solver], chain: AbstractChain) -> bool:
    return kind.can_shard and not isinstance(chain, ProductChain)
