"""Every iteration serves new rates from one plan, and solves from both sides for a signed b."""

import numpy as np
import pytest
from solver_types import solver_type

from ctmc import Lattice, Step
from ctmc.solvers.options import Options

METHODS = [
    *((name, "numba") for name in ("bicgstab", "gauss-seidel")),
    *((name, "jax") for name in ("bicgstab", "gauss-seidel", "gmres", "power")),
    *((name, "jax") for name in ("multilevel", "multigrid")),
]
OPTIONS = Options(last_resort=True)


def series(arrival, second):
    rules = [Step(arrival, A=+1), Step(1.0, A=-1, B=+1), Step(second, B=-1)]
    return Lattice({"A": 11, "B": 10}, rules).chain()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "backend"), METHODS)
def test_a_plan_serves_new_rates(method, backend):
    solver, chain = solver_type(method, backend).plan(series(0.3, 2.0)), series(1.2, 0.7)
    generator = chain.generator().toarray()
    solution = solver.solve(chain, OPTIONS)
    assert solution.converged
    exact = np.linalg.solve((generator + 1).T, np.ones(chain.size))
    assert np.abs(np.reshape(solution.pi, -1) - exact).sum() < 1e-10

    random = np.random.default_rng(0)
    killing = 1.0 * (random.random(chain.size) < 0.05)
    matrix, factors = np.diag(killing) - generator, solver.factorize(chain, killing, OPTIONS)
    for b in random.normal(size=chain.size), -np.ones(chain.size), np.zeros(chain.size):
        for solve, dense in (factors.left, matrix.T), (factors.right, matrix):
            x = np.linalg.solve(dense, b)
            np.testing.assert_allclose(solve(b), x, rtol=0, atol=1e-10 * np.abs(x).max())
            np.testing.assert_allclose(solve(b, 1e-6), x, rtol=0, atol=1e-5 * np.abs(x).max())
