"""The solvers of SciPy and PyAMG, each at its best."""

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


def gauss_seidel(generator: sparse.csr_array, exact: Any, tol: float, most: int) -> Any:
    """Plain sweeps in the given order. They are told the answer, and stop within `tol` of it."""
    from pyamg.relaxation.relaxation import gauss_seidel as sweep

    system, pi = sparse.csr_matrix(generator.T), np.ones(len(exact))
    for _ in range(most // 10):
        sweep(system, pi, np.zeros(len(pi)), iterations=10)
        pi /= pi.sum()
        if np.abs(pi - exact).sum() <= tol:
            break
    return pi
