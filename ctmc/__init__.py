"""Stationary distributions of large Markov chains: right, or an error.

Importing `ctmc` turns on float64 in JAX. The names below load on first use, so that the command
line can answer `--help` without waiting for JAX.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "Chain": "chains.sparse",
    "InputError": "errors",
    "InsufficientMemoryError": "errors",
    "Jump": "chains.lattice",
    "Lattice": "chains.lattice",
    "Result": "result",
    "SolveError": "errors",
    "Step": "chains.lattice",
    "conjecture": "models.observer.conjecture",
    "fit": "analysis.fitting.fit",
    "fit_mixture": "analysis.fitting.mixture",
    "hitting_probabilities": "analysis.hitting",
    "hitting_times": "analysis.hitting",
    "load": "io.load",
    "optimize": "analysis.studies.optimize",
    "save": "io.save",
    "stationary": "stationary_law",
    "stationary_by_class": "stationary_law",
    "sweep": "analysis.studies.sweep",
    "transient": "analysis.transient",
    "truncation_study": "analysis.studies.truncation_study",
}
__all__ = [
    "Chain",
    "InputError",
    "InsufficientMemoryError",
    "Jump",
    "Lattice",
    "Result",
    "SolveError",
    "Step",
    "conjecture",
    "fit",
    "fit_mixture",
    "hitting_probabilities",
    "hitting_times",
    "load",
    "models",
    "optimize",
    "save",
    "stationary",
    "stationary_by_class",
    "sweep",
    "transient",
    "truncation_study",
]

if TYPE_CHECKING:
    from ctmc import models
    from ctmc.analysis.fitting.fit import fit
    from ctmc.analysis.fitting.mixture import fit_mixture
    from ctmc.analysis.hitting import hitting_probabilities, hitting_times
    from ctmc.analysis.studies.optimize import optimize
    from ctmc.analysis.studies.sweep import sweep
    from ctmc.analysis.studies.truncation_study import truncation_study
    from ctmc.analysis.transient import transient
    from ctmc.chains.lattice import Jump, Lattice, Step
    from ctmc.chains.sparse import Chain
    from ctmc.errors import InputError, InsufficientMemoryError, SolveError
    from ctmc.io.load import load
    from ctmc.io.save import save
    from ctmc.models.observer.conjecture import conjecture
    from ctmc.result import Result
    from ctmc.stationary_law import stationary, stationary_by_class
else:

    def __getattr__(name: str) -> Any:
        if name == "models":
            return import_module("ctmc.models")
        if name not in _HOMES:
            raise AttributeError(f"module 'ctmc' has no attribute {name!r}")
        return getattr(import_module(f"ctmc.{_HOMES[name]}"), name)
