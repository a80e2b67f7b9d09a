"""Pick a method by comparing what the solvers offer. Nothing here knows a kind of chain."""

import heapq
from collections.abc import Iterator
from contextlib import suppress

from ctmc.chains.abstract import AbstractChain
from ctmc.errors import InputError, SolveError, Unsuitable
from ctmc.runtime import checks
from ctmc.runtime.devices import find_device
from ctmc.runtime.memory import free_memory, require_memory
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
from ctmc.solvers.request import Request

# Where a method has both backends and is asked for by name, the first that can run serves.
SOLVERS: tuple[type[Solver], ...] = (
    *cpu.SOLVERS,
    GTH,
    Levels,
    Dissection,
    Hessenberg,
    Lines,
    DirectLines,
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


def solver_type(method: str, backend: str = "jax") -> type[Solver]:
    """The solver that has this name and backend."""
    checks.one_of("method", method, METHODS[1:])
    return next(kind for kind in SOLVERS if (kind.name, kind.backend) == (method, backend))


def candidates(chain: AbstractChain, request: Request) -> Iterator[Solver]:
    """The solvers to try, quickest first, each planned only when its turn comes."""
    kinds = _available(chain, request)
    if request.method == "auto" and not request.devices:
        return _by_offer(kinds, chain, request)
    return iter([_requested(kinds, chain, request)])


def _available(chain: AbstractChain, request: Request) -> list[type[Solver]]:
    """The solvers that have the name and the backend asked for, and can run here."""
    checks.one_of("method", request.method, METHODS)
    checks.one_of("backend", request.backend, BACKENDS)
    kinds = [kind for kind in SOLVERS if request.method in ("auto", kind.name)]
    if request.devices:
        kinds = [kind for kind in kinds if kind.spreads]
        if not kinds:
            names = " and ".join(repr(kind.name) for kind in SOLVERS if kind.spreads)
            raise InputError(f"Only {names} can spread over devices, not {request.method!r}.")
    on_one_cpu = find_device(None).platform == "cpu" and not request.devices
    concrete = not is_traced(chain, request.start, request.initial)
    if request.backend == "numba" and not (on_one_cpu and concrete):
        raise InputError(
            "The backend 'numba' works on one CPU, outside jit, vmap and grad. Leave the backend "
            "on 'auto'."
        )
    backend = request.backend if on_one_cpu and concrete else "jax"
    if not (kinds := [kind for kind in kinds if backend in ("auto", kind.backend)]):
        raise InputError(
            f"The method {request.method!r} has no backend {backend!r}. Leave either on 'auto'."
        )
    return kinds


def _by_offer(
    kinds: list[type[Solver]], chain: AbstractChain, request: Request
) -> Iterator[Solver]:
    """An offer is rough, so an elimination waits its turn again once its plan gives its cost."""
    patient = request.entrywise or is_traced(chain)

    def rank(kind: type[Solver], cost: Cost) -> float:
        doubtful = patient and not kind.accurate_entrywise
        return cost.compile + cost.seconds * (_WORTH_OF_CERTAINTY if doubtful else 1)

    queue: list[tuple[float, int, Cost, Solver | None]] = []
    for number, kind in enumerate(kinds):
        with suppress(Unsuitable):
            cost = kind.offer(chain, request)
            heapq.heappush(queue, (rank(kind, cost), number, cost, None))
    free, tried = free_memory(), set()
    declined: list[tuple[str, Cost]] = []
    while queue:
        _, number, cost, solver = heapq.heappop(queue)
        kind = kinds[number]
        if kind.name in tried:
            continue
        if cost.bytes > free or (kind.eliminates and cost.seconds > _PATIENCE_SECONDS):
            declined.append((kind.name, cost))
        elif solver is None:
            with suppress(Unsuitable):
                solver = kind.plan(chain)
                cost = solver.cost() if kind.eliminates else cost
                heapq.heappush(queue, (rank(kind, cost), number, cost, solver))
        else:
            tried.add(kind.name)
            yield solver
    if not tried:
        _refuse(chain, request, declined, free)


def _refuse(
    chain: AbstractChain, request: Request, declined: list[tuple[str, Cost]], free: float
) -> None:
    if not declined:
        raise InputError(
            f"No method of the backend {request.backend!r} suits this chain. Leave it on 'auto'."
        )
    name, cost = min(declined, key=lambda offer: (max(offer[1].bytes, free), offer[1].seconds))
    require_memory(cost.bytes, f"Solving {chain.size:,} states by {name}", host=False)
    raise SolveError(
        f"Solving {chain.size:,} states would take about {cost.seconds / 60:,.0f} minutes. Use a "
        f"smaller chain, or ask for the method {name!r} to wait."
    )


def _requested(kinds: list[type[Solver]], chain: AbstractChain, request: Request) -> Solver:
    reasons = []
    for kind in kinds:
        try:
            solver = kind.plan(chain)
        except Unsuitable as reason:
            reasons.append(f"The method {kind.name!r} does not suit this chain: {reason}.")
            continue
        # CPU devices of one process share its memory; any other device has its own.
        owners = {d.process_index if d.platform == "cpu" else d for d in request.devices}
        needed = solver.cost().bytes / max(1, len(owners))
        require_memory(needed, f"Solving {chain.size:,} states by {solver.name}", host=False)
        return solver
    remedy = "Solve it on one device" if request.devices else "Leave the method on 'auto'"
    raise InputError(f"{' '.join(dict.fromkeys(reasons))} {remedy}.")
