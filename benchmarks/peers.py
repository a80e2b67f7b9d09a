"""The solvers of SciPy and PyAMG, each at its best."""

import time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.harness import Timing, timed

_ORDERINGS = {
    "COLAMD": {},
    "MMD_AT_PLUS_A": {"options": {"SymmetricMode": True}},
    "NATURAL": {"options": {"SymmetricMode": True}},
}


def superlu(generator: sparse.csr_array, ordering: str) -> Any:
    """Factor Q and solve transposed, which fills in far less than factoring Qᵀ. No pivoting."""
    reduced = generator[1:, 1:].tocsc()
    factors = linalg.splu(reduced, ordering, diag_pivot_thresh=0.0, **_ORDERINGS[ordering])
    pi = np.r_[1.0, factors.solve(-generator[[0], 1:].toarray()[0], trans="T")]
    return pi / pi.sum()


def best_superlu(generator: sparse.csr_array, *orderings: str, repeats: int = 0) -> Timing:
    """The quickest of some orderings."""
    timings = (timed(lambda o=ordering: superlu(generator, o), repeats) for ordering in orderings)
    return min(timings, key=lambda timing: timing.seconds)


def gauss_seidel_seconds(
    generator: sparse.csr_array, exact: Any, tol: float, patience: float
) -> float:
    """The time that plain sweeps take to come within `tol` of the answer, or else `patience`.

    They go forward or backward, whichever is quicker. Looking at the answer costs them nothing.
    """
    from pyamg.relaxation.relaxation import gauss_seidel

    system, turned = (turning := timed(lambda: generator.T.tocsr(), 0)).value, turning.seconds
    zeros = np.zeros(len(exact))
    runs = {direction: np.ones(len(exact)) for direction in ("forward", "backward")}
    spent = dict.fromkeys(runs, turned)
    errors = dict.fromkeys(runs, 2.0)
    while min(spent.values()) < patience:
        # A direction that is a hundred times further off after the same time is given up.
        direction = min(
            spent, key=lambda d: spent[d] + patience * (errors[d] > 100 * min(errors.values()))
        )
        if spent[direction] >= patience:
            break
        pi, began = runs[direction], time.perf_counter()
        gauss_seidel(system, pi, zeros, iterations=5, sweep=direction)
        spent[direction] += time.perf_counter() - began
        errors[direction] = np.abs(pi / pi.sum() - exact).sum()
        if errors[direction] <= tol:
            return spent[direction]
    return patience


def bicgstab(generator: sparse.csr_array, rtol: float) -> Any:
    """With diagonal scaling, for a correction on the singular system, which beats pinning a state.

    It starts at the first state, since it diverges from a flat law.
    """
    inflows = generator.T.tocsr()
    start = np.eye(1, inflows.shape[0])[0]
    scaling = sparse.diags_array(1 / inflows.diagonal())
    pi = start + linalg.bicgstab(inflows, -(inflows @ start), M=scaling, rtol=rtol, maxiter=3000)[0]
    return pi / pi.sum()
