"""The one place that picks a method, from a chain's structure and size."""

from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.hessenberg import HessenbergChain
from ctmc.chains.lattice_chain import LatticeChain
from ctmc.chains.product import ProductChain
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError, SolveError, Unsuitable
from ctmc.runtime import checks
from ctmc.runtime.memory import free_memory, require_memory
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.abstract import Solver
from ctmc.solvers.request import Request

# Loaded on demand: a solve should not wait for the imports of methods that it does not use.
_SOLVERS = {
    "gth": "direct.gth:GTH",
    "levels": "direct.levels:Levels",
    "dissection": "direct.dissection:Dissection",
    "hessenberg": "direct.hessenberg:Hessenberg",
    "lines": "lines.solver:Lines",
    "lines-direct": "lines.solver:DirectLines",
    "gauss-seidel": "iterative.gauss_seidel:GaussSeidel",
    "bicgstab": "iterative.bicgstab:BiCGStab",
    "gmres": "iterative.gmres:GMRES",
    "multilevel": "iterative.multilevel:Multilevel",
    "power": "iterative.power:Power",
}
METHODS = ("auto", *_SOLVERS)
ITERATIVE = ("gauss-seidel", "bicgstab", "gmres", "multilevel", "power")

# An elimination that would take longer than this is not started unasked.
_PATIENCE_SECONDS = 900.0
# Up to this many lines, eliminating their re-entry chain is as quick as iterating on it. Under a
# trace there is no second try, so the sure method serves for longer.
_DIRECT_LINES = 256
_DIRECT_LINES_TRACED = 2048
# With more states in a level than this, dissection saves more time than it takes to compile.
_BROAD_LEVELS = 400


def solver_type(method: str) -> type[Solver]:
    """The solver that has this name."""
    checks.one_of("method", method, _SOLVERS)
    module, name = _SOLVERS[method].split(":")
    return getattr(import_module(f"ctmc.solvers.{module}"), name)


def candidates(chain: AbstractChain, request: Request) -> Iterator[Solver]:
    """The solvers to try, in order, each planned only when its turn comes.

    Elimination goes first where it costs no more than an iteration would, since it cannot stall and
    is accurate in every entry. Otherwise it is the last resort.
    """
    if request.method != "auto" or request.devices:
        yield _requested(chain, request)
        return
    costly: list[Solver] = []
    patient = request.entrywise or is_traced(chain)
    budget = _iteration_seconds(chain) * (30 if patient else 1)
    postponed = ("levels", "dissection") if not patient and _is_broad(chain) else ()
    for method in _structured_methods(chain):
        if method in postponed:
            continue
        try:
            solver = solver_type(method).plan(chain)
        except Unsuitable:
            continue
        cost = solver.cost()
        if cost.seconds <= budget and cost.bytes <= free_memory():
            yield solver
        else:
            costly.append(solver)
    if not isinstance(chain, Chain):  # its own structure beats building a matrix
        for solver in sorted(costly, key=lambda solver: solver.cost().seconds):
            if solver.name == "hessenberg" and solver.cost().seconds > _PATIENCE_SECONDS:
                raise SolveError(
                    f"Solving {chain.size:,} states with jumps this long would take about "
                    f"{solver.cost().seconds / 60:,.0f} minutes. Use a looser tol or a smaller "
                    "truncation, or ask for the method 'hessenberg' to wait."
                )
            if solver.name in ("hessenberg", "lines"):
                yield _fitting(solver, chain)
                costly.remove(solver)

    for method in _iterative_methods(chain):
        try:
            yield _fitting(solver_type(method).plan(chain), chain)
        except Unsuitable:
            continue
    for method in postponed:
        with suppress(Unsuitable):
            costly.append(solver_type(method).plan(chain))
    for solver in sorted(costly, key=lambda solver: solver.cost().seconds):
        cost = solver.cost()
        if cost.seconds <= _PATIENCE_SECONDS and cost.bytes <= free_memory():
            yield solver


def _structured_methods(chain: AbstractChain) -> list[str]:
    # Dense elimination shares its compiled code, which a batch or a gradient cannot use anyway.
    methods = ["gth"] if chain.size <= 200 and not (is_traced(chain) and _is_thin(chain)) else []
    if isinstance(chain, LatticeChain) and min(chain.space.shape) > 8:
        direct = _DIRECT_LINES_TRACED if is_traced(chain) else _DIRECT_LINES
        methods = ["lines"] * (max(chain.space.shape) > direct) + ["lines-direct"] + methods
    elif isinstance(chain, HessenbergChain):  # merely planning another would build its matrix
        return ["hessenberg", *methods]
    elif isinstance(chain, Chain) and chain.pattern.breadth > _BROAD_LEVELS:
        methods = ["dissection"]
    return list(dict.fromkeys([*methods, "levels", "dissection", "gth"]))


def _is_broad(chain: AbstractChain) -> bool:
    """Whether it is so much broader than a plane that planning an elimination can wait."""
    return isinstance(chain, Chain) and chain.pattern.breadth > 300 + 3 * chain.size**0.5


def _is_thin(chain: AbstractChain) -> bool:
    """Whether a small chain has at least four levels."""
    from ctmc.solvers.direct.levels import Levels

    try:
        return 4 * Levels.plan(chain).layout.phases <= chain.size
    except Unsuitable:
        return False


def _iterative_methods(chain: AbstractChain) -> tuple[str, ...]:
    """The quickest first. Under a trace there is no second try, so one that cannot break down."""
    if isinstance(chain, ProductChain):
        return "gmres", "power"
    return ("gmres",) if is_traced(chain) else ("bicgstab", "multilevel", "gmres")


def _iteration_seconds(chain: AbstractChain) -> float:
    """About what an iterative method takes on a chain that is thin enough to eliminate.

    Mass has to diffuse across it, which takes more sweeps the larger it is.
    """
    transitions = len(chain.rates) if isinstance(chain, Chain) else 4 * chain.size
    return 0.05 + 1.5e-8 * transitions * max(130, 2 * chain.size**0.5)


def _requested(chain: AbstractChain, request: Request) -> Solver:
    method = request.method
    if request.devices:
        if method not in ("auto", "lines"):
            raise InputError(f"Only the method 'lines' spreads over devices, not {method!r}.")
        method = "lines"
    try:
        solver = solver_type(method).plan(chain)
    except Unsuitable as reason:
        remedy = "Solve it on one device" if request.devices else "Leave the method on 'auto'"
        raise InputError(
            f"The method {method!r} does not suit this chain: {str(reason).rstrip('.')}. {remedy}."
        ) from None
    return _fitting(solver, chain, request.devices)


def _fitting(solver: Solver, chain: AbstractChain, devices: tuple[object, ...] = ()) -> Solver:
    # CPU devices of one process share its memory; any other device has its own.
    owners = {
        device.process_index if device.platform == "cpu" else device  # type: ignore[attr-defined]
        for device in devices
    }
    needed = solver.cost().bytes / max(1, len(owners))
    require_memory(needed, f"Solving {chain.size:,} states by {solver.name}")
    return solver
