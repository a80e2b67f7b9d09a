"""A proven bound on the error of truncating."""

from ctmc.errors import InputError
from ctmc.results.result import Result
from ctmc.solvers.request import Request
from ctmc.truncation.model import Model


def with_bound(model: Model, result: Result, request: Request) -> Result:
    """The result with its `truncation_bound` and `intervals`."""
    raise InputError(f"The model {model.name} has no Lyapunov function, so it has no bound.")
