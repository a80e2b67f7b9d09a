"""The CPU kernels against the same methods in JAX, and how a backend is chosen."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ctmc
from ctmc import Chain, InputError, Lattice, Step

PLANE = Lattice({"A": 14, "B": 13}, [Step(1, A=1), Step(1, A=-1, B=1), Step(1, B=-1)]).chain()


def random_plane(seed, decades):
    sources, targets, rates = sparse.find(PLANE.generator() > 0)
    rates = 10 ** np.random.default_rng(seed).uniform(-decades, decades, len(rates))
    return Chain.from_rates(sources, targets, rates)


def both(function, *arguments, **keywords):
    return [function(*arguments, backend=backend, **keywords) for backend in ("numba", "jax")]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gth", "levels", "dissection"])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_eliminations_agree_in_every_entry(method, seed):
    kernel, twin = both(ctmc.stationary, random_plane(seed, 6), method=method)
    assert (kernel.backend, twin.backend) == ("numba", "jax")
    np.testing.assert_allclose(kernel.pi, twin.pi, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gauss-seidel", "bicgstab"])
def test_iterations_agree_within_their_errors(method):
    kernel, twin = both(ctmc.stationary, random_plane(0, 0.3), method=method)
    assert (kernel.backend, twin.backend) == ("numba", "jax")
    assert kernel.method == twin.method == method and max(kernel.error, twin.error) <= 1e-10
    assert np.abs(kernel.pi - twin.pi).sum() <= kernel.error + twin.error


@pytest.mark.slow
def test_hitting_times_agree():
    np.testing.assert_allclose(*both(ctmc.hitting_times, random_plane(1, 3), 0), rtol=1e-12)
    # The times do not say how they were found, but this shows that both choices are heeded.
    with pytest.raises(InputError, match="'gmres' has no backend 'numba'"):
        ctmc.hitting_times(random_plane(1, 3), 0, method="gmres", backend="numba")


def test_a_trace_is_served_by_jax():
    def empty(rate, backend):
        queue = Lattice({"Q": 2}, [Step(rate, Q=1), Step(3.0, Q=-1)])
        return ctmc.stationary(queue, backend=backend).pi[0]

    with pytest.raises(InputError, match="Leave the backend on 'auto'"):
        jax.jit(empty, static_argnums=1)(1.0, "numba")
    assert float(jax.jit(empty, static_argnums=1)(1.0, "auto")) == pytest.approx(0.75)


@pytest.mark.slow
def test_the_advice_on_a_method_or_a_tolerance_works():
    chain = random_plane(0, 0.3)
    with pytest.raises(InputError, match="Leave either on 'auto'"):
        ctmc.stationary(chain, method="gmres", backend="numba")
    assert ctmc.stationary(chain, method="gmres").converged
    with pytest.raises(ctmc.SolveError, match="looser tol, such as") as refusal:
        ctmc.stationary(chain, method="bicgstab", tol=1e-15)
    tol = float(str(refusal.value).split()[-1].rstrip("."))
    assert ctmc.stationary(chain, method="bicgstab", tol=tol).error <= tol


def test_a_looser_tol_is_not_advised_where_it_cannot_help():
    k = np.arange(300)
    up = np.where(k < 150, 0.1, 10.0)  # two wells
    chain = Chain.from_rates(np.r_[k, k + 1], np.r_[k + 1, k], np.r_[up, np.ones(300)])
    with pytest.raises(ctmc.SolveError, match="Try the method 'auto'") as refusal:
        ctmc.stationary(chain, method="gauss-seidel")
    assert "looser" not in str(refusal.value)
    assert ctmc.stationary(chain).pmf(0) == pytest.approx(0.45)


def run(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_a_tiny_chain_waits_for_neither_compiler():
    script = (
        "import sys, ctmc\n"
        "print(ctmc.stationary(ctmc.Chain.from_generator([[-1, 1], [3, -3]])).pmf(0))\n"
        "assert 'numba' not in sys.modules"
    )
    done = run(script, JAX_LOG_COMPILES="1")
    assert float(done.stdout) == pytest.approx(0.75) and "Compiling" not in done.stderr


@pytest.mark.slow
def test_the_kernels_announce_their_compilation_and_need_nowhere_to_write(tmp_path):
    # A file in the way of each folder stops even root from writing a cache.
    package = shutil.copytree(
        Path(ctmc.__file__).parent, tmp_path / "ctmc", ignore=shutil.ignore_patterns("__pycache__")
    )
    (blocked := package / "solvers/cpu/kernels/__pycache__").touch()
    script = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "import ctmc; from ctmc import Lattice, Step\n"
        "print(ctmc.stationary(Lattice({'Q': 90000}, [Step(1, Q=1), Step(2, Q=-1)])).pmf(0))"
    )
    done = run(script, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=str(blocked))
    assert float(done.stdout) == pytest.approx(0.5)
    assert "ompiling" in done.stderr
