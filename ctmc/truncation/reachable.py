"""A lattice of which the start reaches only a small, finite part, as in a closed network."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.points import Columns, Points
from ctmc.dynamics.explorer import RuleExplorer
from ctmc.lattices.box import rules_on_subset
from ctmc.lattices.lattice import Lattice, Truncation
from ctmc.lattices.start import Start, find_start
from ctmc.lattices.transitions import Traced
from ctmc.lattices.valid_states import LARGE_BOX, MOST_SCANNED, linked_states
from ctmc.modelling.request import Request
from ctmc.results.result import Result
from ctmc.runtime.tracing import is_traced
from ctmc.solvers.rare_measures import solve_for_measures
from ctmc.solvers.selection import SOLVERS
from ctmc.truncation.sets.invariants import implied_sizes, invariants

_FEW_STATES = 200_000  # of more, those that hold the mass are found sooner than all are solved


def solve_reachable(lattice: Lattice, request: Request) -> Result | None:
    """The law on all states that `initial` leads to, or None if another way serves better."""
    if not _may_help(lattice, request):
        return None
    start = find_start(lattice, request.initial)
    if None in implied_sizes(lattice, start):
        return None
    if (points := _reached(lattice, start.columns)) is None:
        return None
    space = lattice.subset(points)
    chain = rules_on_subset(lattice, space)
    result = solve_for_measures(chain, request.options, _law_on(points, start), request.measures)
    return replace(result, truncation=space.truncation if lattice.unbounded else None)


def truncated_chain(
    lattice: Lattice, truncation: Truncation, request: Request
) -> tuple[AbstractChain, Any]:
    """The chain at a truncation and its start; if `initial` leads to few states, on just those."""
    bounded, shape = lattice.bounded(truncation), lattice.shape(truncation)
    is_worthwhile = math.prod(shape) > MOST_SCANNED or len(invariants(lattice)) > 0
    if is_worthwhile and not lattice.redirects and _may_help(bounded, request):
        start = find_start(bounded, request.initial)
        if (points := _reached(bounded, start.columns)) is not None:
            return rules_on_subset(lattice, lattice.subset(points, shape)), _law_on(points, start)
    return lattice.chain(truncation), request.initial


def _law_on(points: Points, start: Start) -> Any:
    return np.bincount(points.find(start.columns), start.probabilities, len(points))


def _may_help(lattice: Lattice, request: Request) -> bool:
    options = request.options
    needs_box = any(s.needs_box and s.name == options.method for s in SOLVERS)
    if needs_box or options.start is not None or request.initial is None:
        return False
    is_large = math.prod(size or math.inf for _, size in lattice.variables) >= LARGE_BOX
    is_constrained = lattice.valid is not None or len(invariants(lattice)) > 0
    return is_large and is_constrained and not is_traced(request.initial)


def _reached(lattice: Lattice, start: Columns) -> Points | None:
    most = _FEW_STATES if lattice.unbounded else math.prod(lattice.shape(None)) // 4
    points, before = Points(start), 0
    try:
        while before < len(points) <= most:
            before, points = len(points), RuleExplorer(lattice).widened(points, 256, most)
    except Traced:  # any rate may then be positive
        if lattice.unbounded or not len(invariants(lattice)):
            return None
        points = linked_states(lattice, start)
    return points if len(points) <= most else None
