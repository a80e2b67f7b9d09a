"""The built-in models. Each loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# A model's name on the command line, and its class. Its file is named after it.
REGISTRY = {
    "observer": "Observer",
    "threshold-queue": "ThresholdQueue",
    "departure-mg1": "DepartureMG1",
    "modified-gim1": "ModifiedGIM1",
    "threshold-workload": "ThresholdWorkload",
    "adaptive-mg1": "AdaptiveMG1",
    "vacation-mph1": "VacationMPH1",
}

_HOMES = {model: name.replace("-", "_") for name, model in REGISTRY.items()}
__all__ = [
    "AdaptiveMG1",
    "DepartureMG1",
    "Deterministic",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "ModifiedGIM1",
    "Observer",
    "Pareto",
    "PhaseType",
    "ThresholdQueue",
    "ThresholdWorkload",
    "Uniform",
    "VacationMPH1",
]

if TYPE_CHECKING:
    from ctmc.models.adaptive_mg1 import AdaptiveMG1
    from ctmc.models.departure_mg1 import DepartureMG1
    from ctmc.models.distributions import (
        Deterministic,
        Erlang,
        Exponential,
        Gamma,
        Hyperexponential,
        Lognormal,
        Pareto,
        PhaseType,
        Uniform,
    )
    from ctmc.models.modified_gim1 import ModifiedGIM1
    from ctmc.models.observer import Observer
    from ctmc.models.threshold_queue import ThresholdQueue
    from ctmc.models.threshold_workload import ThresholdWorkload
    from ctmc.models.vacation_mph1 import VacationMPH1
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'ctmc.models' has no attribute {name!r}")
        return getattr(import_module(f"ctmc.models.{_HOMES.get(name, 'distributions')}"), name)
