"""Distributions of work and of interarrival times."""

from ctmc.models.distributions.base import Distribution
from ctmc.models.distributions.densities import Gamma, Lognormal, Pareto, Uniform
from ctmc.models.distributions.deterministic import Deterministic
from ctmc.models.distributions.phase_type import Erlang, Exponential, Hyperexponential, PhaseType
from ctmc.models.distributions.text import as_distribution

__all__ = [
    "Deterministic",
    "Distribution",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Pareto",
    "PhaseType",
    "Uniform",
    "as_distribution",
]
