"""Stationary distributions of large Markov chains: right, or an error.

Importing `ctmc` turns on float64 in JAX. The names below load on first use, so that the command
line can answer `--help` without waiting for JAX.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctmc.runtime import forks as _forks  # noqa: F401  (it must see every fork)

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
    "hitting_probabilities": "questions.hitting",
    "hitting_times": "questions.hitting",
    "limit": "studies.limit",
    "load": "io.load",
    "optimal_policy": "questions.policy",
    "optimize": "studies.optimize",
    "passage_time": "questions.passage",
    "plot": "plots.plot",
    "poisson_equation": "questions.poisson",
    "save": "io.save",
    "sojourn_time": "questions.sojourn",
    "stationary": "solve",
    "stationary_by_class": "solve",
    "sweep": "studies.sweep",
    "transient": "questions.transient",
    "truncation_study": "studies.truncation_study",
}

if TYPE_CHECKING:
    from ctmc import models as models
    from ctmc.chains.sparse import Chain as Chain
    from ctmc.errors import InputError as InputError
    from ctmc.errors import InsufficientMemoryError as InsufficientMemoryError
    from ctmc.errors import SolveError as SolveError
    from ctmc.fitting.fit import fit as fit
    from ctmc.fitting.mixture import fit_mixture as fit_mixture
    from ctmc.io.load import load as load
    from ctmc.io.save import save as save
    from ctmc.lattices.lattice import Lattice as Lattice
    from ctmc.lattices.rules import Jump as Jump
    from ctmc.lattices.rules import Step as Step
    from ctmc.models.observer.conjecture import conjecture as conjecture
    from ctmc.plots.plot import plot as plot
    from ctmc.questions.hitting import hitting_probabilities as hitting_probabilities
    from ctmc.questions.hitting import hitting_times as hitting_times
    from ctmc.questions.passage import passage_time as passage_time
    from ctmc.questions.poisson import poisson_equation as poisson_equation
    from ctmc.questions.policy import optimal_policy as optimal_policy
    from ctmc.questions.sojourn import sojourn_time as sojourn_time
    from ctmc.questions.transient import transient as transient
    from ctmc.results.result import Result as Result
    from ctmc.solve import stationary as stationary
    from ctmc.solve import stationary_by_class as stationary_by_class
    from ctmc.studies.limit import limit as limit
    from ctmc.studies.optimize import optimize as optimize
    from ctmc.studies.sweep import sweep as sweep
    from ctmc.studies.truncation_study import truncation_study as truncation_study
else:
    __all__ = sorted([*_HOMES, "models"])

    def __getattr__(name: str) -> Any:
        if name == "models":
            return import_module("ctmc.models")
        if name not in _HOMES:
            raise AttributeError(f"module 'ctmc' has no attribute {name!r}")
        return getattr(import_module(f"ctmc.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
