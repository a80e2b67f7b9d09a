"""Storm as a peer. Its settings are global to a process, so each gets a process of its own."""

import json
import resource
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.harness import command, timed

SETTINGS = {
    "gmm++ BiCGStab, ILU": "--eqsolver gmm++ --gmm++:method bicgstab",
    "gmm++ GMRES, ILU": "--eqsolver gmm++ --gmm++:method gmres",
    "Eigen GMRES, ILU": "--eqsolver eigen --eigen:method gmres",
    "Eigen LU": "--eqsolver eigen --eigen:method sparselu",
    "Gauss-Seidel": "--eqsolver native --native:method gaussseidel",
}
_MOST_BYTES = 12 * 10**9
_PRECISIONS = ("1e-12", "1e-14")


class Run(NamedTuple):
    setting: str
    seconds: float
    error: float


def runs(generator: sparse.csr_array, exact: Any, tol: float, patience: float) -> list[Run]:
    """Each setting's time and L1 error, at the loosest precision that meets `tol`.

    A run is stopped after `patience` seconds, or once it cannot beat an accurate one.
    """
    found = []
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(Path(folder, "generator.npz"), generator, compressed=False)
        np.save(Path(folder, "exact.npy"), exact)
        for setting in SETTINGS:
            for precision in _PRECISIONS:
                best = min([patience, *(run.seconds for run in found if run.error <= tol)])
                words = command(solve, folder, setting, precision, best)
                done = subprocess.run(words, capture_output=True, text=True)
                if done.returncode < 0 or "MemoryError" in done.stderr:  # out of time or memory
                    break
                if done.returncode:
                    raise RuntimeError(done.stderr)
                record = json.loads(done.stdout[done.stdout.rindex("{") :])
                found.append(Run(setting, record["seconds"], record["error"]))
                if not tol < record["error"] < 1e-3 or setting == "Eigen LU":
                    break
    return found


def best(found: list[Run], tol: float) -> Run | None:
    """The fastest run within `tol` or, failing that, the most accurate."""
    return min(found, key=lambda run: (max(run.error, tol), run.seconds), default=None)


def solve(folder: str, setting: str, precision: str, patience: float) -> dict[str, float]:
    """Only the solve is timed, not the copy into Storm's own matrix."""
    from stormpy import developer

    developer.set_log_level(developer.LogLevel.OFF)
    developer.set_from_exploded_string(["--precision", precision, *SETTINGS[setting].split()])
    environment = developer.EnvironmentBuilder.build_environment()
    environment.modelchecker().steady_state_distribution_algorithm = (
        developer.SteadyStateDistributionAlgorithm.EQUATION_SYSTEM
    )
    model = _model(sparse.load_npz(Path(folder, "generator.npz")))
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, patience)
    began = time.perf_counter()
    result = developer.compute_steady_state_distribution_with_sparse_engine(environment, model)
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    pi = np.array(result.get_value_vector())
    error = np.abs(pi - np.load(Path(folder, "exact.npy"))).sum()
    return {"seconds": seconds, "error": float(np.nan_to_num(error, nan=2.0))}


def check(path: str, constants: dict[str, Any], formula: str, value: float) -> dict[str, Any]:
    """The quickest setting whose largest value over the initial states is within 1e-8 of ours."""
    import stormpy
    from stormpy import developer

    (model, checked), found = _built(path, constants, formula), []
    for solver in "TOPOLOGICAL", "GMMXX", "NATIVE":
        environment = stormpy.environments.Environment()
        kind = getattr(developer.EquationSolverType, solver)
        environment.solver().set_linear_equation_solver_type(kind)
        environment.solver().native().precision = stormpy.Rational(1e-10)
        run = timed(
            lambda e=environment: [stormpy.model_checking(model, checked, environment=e)], 1
        )
        theirs = max(run.value[0].get_value(state) for state in model.initial_states)
        found.append(Run(solver.lower(), run.seconds, abs(theirs / value - 1)))
    return best(found, 1e-8)._asdict()


def check_once(
    path: str, constants: dict[str, Any], formula: str, precision: float = 1e-10
) -> dict[str, Any]:
    """A property by Storm's default method, as for one that is time-bounded."""
    import stormpy

    model, checked = _built(path, constants, formula, precision)
    run = timed(lambda: [stormpy.model_checking(model, checked)], 0)
    return {"seconds": run.seconds, "value": run.value[0].get_value(model.initial_states[0])}


def _built(
    path: str, constants: dict[str, Any], formula: str, precision: float = 1e-10
) -> tuple[Any, Any]:
    """Storm's model, with only the states that the formula needs, and the formula."""
    import stormpy
    from stormpy import developer

    developer.set_log_level(developer.LogLevel.OFF)
    developer.set_from_exploded_string(["--precision", f"{precision:g}"])
    if path.endswith(".jani"):
        program = stormpy.parse_jani_model(path)[0]
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
    definitions = ",".join(f"{name}={number}" for name, number in constants.items())
    program, _ = stormpy.instantiate_constants(program, definitions)
    (checked,) = stormpy.parse_properties(formula, program)
    return stormpy.build_model(program, [checked]), checked


def _model(generator: sparse.csr_array) -> Any:
    from stormpy import datastructures, models

    size = generator.shape[0]
    rates = sparse.csr_array(generator - sparse.diags_array(generator.diagonal())).tocoo()
    rates.eliminate_zeros()
    builder = datastructures.SparseMatrixBuilder(size, size, rates.nnz)
    builder.add_next_values(rates.row.tolist(), rates.col.tolist(), rates.data.tolist())
    labels = models.StateLabeling(size)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    components = models.SparseModelComponents(builder.build(), labels, rate_transitions=True)
    return models.SparseCtmc(components)
