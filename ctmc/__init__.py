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
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "models":
            return import_module("ctmc.models")
        if name not in _HOMES:
            raise AttributeError(f"module 'ctmc' has no attribute {name!r}")
        return getattr(import_module(f"ctmc.{_HOMES[name]}"), name)
