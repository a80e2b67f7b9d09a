"""Solve a lattice whose levels repeat, with no truncation (Neuts, Matrix-Geometric Solutions).

Above a boundary, the probabilities of each group of levels are those of the group below times a
matrix R. The chain censored to the boundary and the first group is finite: each excursion upward is
replaced by its return, at the rates FG, for the upward block F and the first-passage matrix G.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ctmc.chains.abstract import Indices
from ctmc.chains.classes import closed_classes
from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain, assemble
from ctmc.errors import InputError, SolveError
from ctmc.lattices.qbd.law import MatrixGeometricLaw
from ctmc.lattices.qbd.levels import LevelStructure, grouping
from ctmc.runtime.memory import require_memory
from ctmc.solvers.direct.logarithmic_reduction import (
    EPSILON,
    Blocks,
    Matrix,
    first_passage,
    gth_inverse,
    level_times,
)
from ctmc.solvers.options import Options
from ctmc.solvers.reducible import solve_chain

if TYPE_CHECKING:
    from ctmc.lattices.lattice import Lattice

# Near instability the rounding of the rates is amplified. An answer is refused once that may have
# cost this much, relatively, which is at a load of about 1 − 10⁻¹⁰.
_LARGEST_ERROR = 1e-5
_MATRICES = 16  # dense blocks held at once


class _Drift(NamedTuple):
    """A closed class of phases, their stationary law, and the mean rates up and down in it."""

    phases: Indices
    law: Matrix
    up: float
    down: float

    @property
    def stable(self) -> bool:
        return self.down - self.up > 8 * EPSILON * self.down


def solve_repeating(lattice: "Lattice", repeats_from: int) -> MatrixGeometricLaw:
    """The stationary law of a lattice whose rules repeat from a level on."""
    levels = LevelStructure(lattice)
    start, width = grouping(levels, repeats_from)
    head, size = start * levels.phases, width * levels.phases
    require_memory(8.0 * _MATRICES * size**2, f"The blocks of {size:,} phases")
    chain = levels.chain(start + 2 * width, start + 3 * width)
    rates = sparse.csr_array(chain.pattern.matrix(np.asarray(chain.rates)))
    boundary = rates[: head + size, : head + size]
    blocks = Blocks(*np.hsplit(rates[head + size : head + 2 * size, head:].toarray(), 3))

    live = levels.listed(np.arange(start + width)).valid
    if not live.any():
        raise InputError("No state of the lattice is valid.")
    drifts = [drift for drift in _drifts(blocks) if live[head + drift.phases[0]]]
    for drift in drifts:
        if not drift.stable:
            escaping = _leading_to(drift.phases, boundary, blocks)
            if escaping[live.argmax()]:
                raise _unstable(levels, start, drift, blocks, len(drifts) > 1)
            live &= ~escaping  # these are transient or null, such as "off, yet full"

    phases = np.flatnonzero(live[head:])
    blocks = Blocks(*(block[np.ix_(phases, phases)] for block in blocks))
    drifts = [d._replace(phases=phases.searchsorted(d.phases)) for d in drifts if d.stable]
    with np.errstate(all="ignore"):  # a failure shows as NaN below
        passage = first_passage(blocks)
        times = level_times(blocks, passage)
        ratio = blocks.up @ times
        powers, error = _sum_of_powers(ratio, passage, times, drifts)
    if not (error <= _LARGEST_ERROR and np.isfinite(powers).all()):
        raise SolveError(
            "The chain is so near instability that float64 does not determine its law: rounding "
            f"the rates alone may change the mean by {min(1.0, error):.0e}, relatively."
        )

    pi = np.zeros(head + size)
    pi[live] = _solve_boundary(levels, boundary, live, blocks.up @ passage)
    pi /= pi[:head].sum() + (pi[head + phases] @ powers).sum()
    return MatrixGeometricLaw(
        levels=levels,
        width=width,
        boundary=pi[:head].reshape(start, levels.phases),
        first=pi[head:],
        R=_embedded(ratio, phases, size),
        sum_of_powers=_embedded(powers, phases, size),
        error=error,
    )


def _drifts(blocks: Blocks) -> list[_Drift]:
    """Far from the boundary the phases are a chain of their own, with generator B + L + F."""
    rates = blocks.down + blocks.local + blocks.up
    found = []
    for phases in closed_classes(_as_chain(rates)).members():
        law = _stationary(rates[np.ix_(phases, phases)])
        up, down = (float(law @ block[phases].sum(1)) for block in (blocks.up, blocks.down))
        found.append(_Drift(phases, law, up, down))
    return found


def _leading_to(phases: Indices, boundary: Any, blocks: Blocks) -> NDArray[np.bool_]:
    """The states from which some phases of the repeating levels may be reached."""
    head = boundary.shape[0] - len(blocks.up)
    folded = sparse.block_diag([sparse.csr_array((head, head)), sum(blocks)])
    backward = sparse.csr_array((boundary + folded).T > 0, dtype=float)
    return np.isfinite(dijkstra(backward, indices=head + phases, unweighted=True, min_only=True))


def _unstable(
    levels: LevelStructure, start: int, drift: _Drift, blocks: Blocks, one_of_several: bool
) -> InputError:
    weights = np.bincount(drift.phases % levels.phases, drift.law, levels.phases)
    moves = levels.moves(start + len(blocks.up) // levels.phases)
    up, down = (
        sum(float(weights @ (rate * np.maximum(sign * change, 0))[0]) for rate, change, _ in moves)
        for sign in (1, -1)
    )
    net = 0.0 if abs(up - down) <= 8 * EPSILON * down else up - down
    where = f" from {levels.listed(start).name(weights > 0)} on" * one_of_several
    return InputError(
        f"The chain is unstable{where}: in the repeating levels {levels.name} rises at a mean rate "
        f"of {up:.10g} and falls at {down:.10g}, so its drift is {net:+.6g}. A stationary law "
        "needs a negative drift."
    )


def _sum_of_powers(
    ratio: Matrix, passage: Matrix, times: Matrix, drifts: list[_Drift]
) -> tuple[Matrix, float]:
    """(I − R)⁻¹, and its relative error.

    On a closed class of phases with law α, α(I − R) = (down − up) γN, where γ is the stationary law
    of G. That gives GTH its pivots, so that only the drift is ever found by subtraction.
    """
    total, error = np.zeros_like(ratio), EPSILON * len(ratio)
    transient = np.ones(len(ratio), bool)
    for phases, law, up, down in drifts:
        own = np.ix_(phases, phases)
        slack = (down - up) * _stationary(passage[own]) @ times[own]
        total[own] = _inverse_from_left(ratio[own], law, slack)
        error = max(error, EPSILON * (down + up) / (down - up))
        transient[phases] = False
    if transient.any():
        own, ones = np.ix_(transient, transient), np.ones(transient.sum())
        weights = np.linalg.solve(np.diag(ones) - ratio[own].T, ones)
        inverse = _inverse_from_left(ratio[own], weights, ones)
        total[transient] = inverse @ ratio[transient] @ total
        total[own] = inverse
        error = max(error, EPSILON * inverse.diagonal().max() if weights.min() > 0 else np.inf)
    return total, float(error)


def _inverse_from_left(ratio: Matrix, weights: Matrix, slack: Matrix) -> Matrix:
    """(I − R)⁻¹, given that weights (I − R) = slack."""
    if weights.min() < 1e-280:  # some phases are too rare for float64, so they cannot scale rows
        return np.maximum(np.linalg.inv(np.eye(len(ratio)) - ratio), 0.0)
    inverse = gth_inverse(ratio.T * weights / weights[:, None], slack / weights)
    return inverse.T * (weights / weights[:, None])


def _solve_boundary(levels: LevelStructure, boundary: Any, live: Any, returns: Matrix) -> Matrix:
    cells = np.flatnonzero(live)
    below = len(cells) - len(returns)
    rates = boundary[cells][:, cells] + sparse.block_diag(
        [sparse.csr_array((below, below)), sparse.csr_array(returns)]
    )
    count = len(live) // levels.phases
    box = StateSpace((count, levels.phases), levels.states(np.arange(count)), cells=cells)
    chain = _as_chain(rates)
    classes = closed_classes(chain)
    if classes.number > 1:
        raise InputError(
            f"The chain has {classes.number:,} closed classes, so its long-run law depends on the "
            f"start: {classes.describe(box)}. Keep one of them with `valid`, or give `initial` to "
            "ctmc.stationary."
        )
    return _stationary(rates)


def _stationary(rates: Any) -> Matrix:
    if rates.shape[0] == 1:
        return np.ones(1)
    return np.array(solve_chain(_as_chain(rates), Options(tol=1e-13, entrywise=True)).values)


def _as_chain(rates: Any) -> Chain:
    entries = sparse.coo_array(rates)
    return assemble(StateSpace(rates.shape[:1]), entries.row, entries.col, entries.data, False)


def _embedded(matrix: Matrix, phases: Indices, size: int) -> Matrix:
    whole = np.zeros((size, size))
    whole[np.ix_(phases, phases)] = matrix
    return whole
