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
    "Jump": "lattices.rules",
    "Lattice": "lattices.lattice",
    "Result": "results.result",
    "SolveError": "errors",
    "Step": "lattices.rules",
    "conjecture": "models.observer.conjecture",
    "fit": "fitting.fit",
    "fit_mixture": "fitting.mixture",
    "hitting_probabilities": "dynamics.hitting",
    "hitting_times": "dynamics.hitting",
    "limit": "studies.limit",
    "load": "io.load",
    "optimize": "studies.optimize",
    "plot": "plots.plot",
    "save": "io.save",
    "stationary": "solve",
    "stationary_by_class": "solve",
    "sweep": "studies.sweep",
    "transient": "dynamics.transient",
    "truncation_study": "studies.truncation_study",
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
    "limit",
    "load",
    "models",
    "optimize",
    "plot",
    "save",
    "stationary",
    "stationary_by_class",
    "sweep",
    "transient",
    "truncation_study",
]

if TYPE_CHECKING:
    from ctmc import models
    from ctmc.chains.sparse import Chain
    from ctmc.dynamics.hitting import hitting_probabilities, hitting_times
    from ctmc.dynamics.transient import transient
    from ctmc.errors import InputError, InsufficientMemoryError, SolveError
    from ctmc.fitting.fit import fit
    from ctmc.fitting.mixture import fit_mixture
    from ctmc.io.load import load
    from ctmc.io.save import save
    from ctmc.lattices.lattice import Lattice
    from ctmc.lattices.rules import Jump, Step
    from ctmc.models.observer.conjecture import conjecture
    from ctmc.plots.plot import plot
    from ctmc.results.result import Result
    from ctmc.solve import stationary, stationary_by_class
    from ctmc.studies.limit import limit
    from ctmc.studies.optimize import optimize
    from ctmc.studies.sweep import sweep
    from ctmc.studies.truncation_study import truncation_study
else:

    def __getattr__(name: str) -> Any:
        if name == "models":
            return import_module("ctmc.models")
        if name not in _HOMES:
            raise AttributeError(f"module 'ctmc' has no attribute {name!r}")
        return getattr(import_module(f"ctmc.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
