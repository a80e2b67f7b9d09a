"""Distributions of work and of interarrival times."""

from ctmc.models.distributions.base import Distribution as Distribution
from ctmc.models.distributions.densities import Gamma as Gamma
from ctmc.models.distributions.densities import Lognormal as Lognormal
from ctmc.models.distributions.densities import Pareto as Pareto
from ctmc.models.distributions.densities import Uniform as Uniform
from ctmc.models.distributions.deterministic import Deterministic as Deterministic
from ctmc.models.distributions.phase_type import Erlang as Erlang
from ctmc.models.distributions.phase_type import Exponential as Exponential
from ctmc.models.distributions.phase_type import Hyperexponential as Hyperexponential
from ctmc.models.distributions.phase_type import PhaseType as PhaseType
from ctmc.models.distributions.text import as_distribution as as_distribution
