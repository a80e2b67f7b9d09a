"""Hold a solved model against the structure that its theory predicts."""

from dataclasses import dataclass
from typing import Any

from ctmc.errors import InputError, SolveError
from ctmc.fitting.region_fit import RegionFit, fit_region
from ctmc.results.result import Result
from ctmc.solve import stationary
from ctmc.truncation.model import Model

_MOST_CUT = 1e-6


@dataclass(frozen=True, repr=False)
class Fit:
    """The comparison in each region, and the `result` of the solve that was compared."""

    regions: tuple[RegionFit, ...]
    result: Result

    @property
    def agrees(self) -> bool:
        """Whether no region contradicts its predicted terms or its closed form."""
        return all(region.verdict != "disagrees" for region in self.regions)

    def __repr__(self) -> str:
        lines = (f"  {region.region.name}: {region.verdict}" for region in self.regions)
        return "\n".join([f"Fit(agrees={self.agrees})", *lines])


def fit(model: Model, **options: Any) -> Fit:
    """Solve a model's chain, and test in each region that it is the mixture that theory predicts.

    The model lists its `Region`s in `regions(result)`. The `options` are those of `stationary`; a
    model may preset some in `fit_settings()`.

    >>> found = ctmc.fit(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0))
    >>> found.agrees
    True
    """
    predict = getattr(model, "regions", None)
    if predict is None:
        name = getattr(model, "name", type(model).__name__)
        raise InputError(f"{name} predicts no mixture. Fit its values with ctmc.fit_mixture.")
    given = {name: value for name, value in options.items() if value is not None}
    result = stationary(model, **getattr(model, "fit_settings", dict)() | given)
    if result.truncation_error > _MOST_CUT:
        raise SolveError(
            f"At truncation {result.truncation:,} the error is {result.truncation_error:.1e}, too "
            "much to test the theory. Raise it, or leave it free."
        )
    regions = tuple(map(fit_region, predict(result)))
    if not regions:
        raise InputError(f"With these parameters, {model.name} predicts no mixture to test.")
    return Fit(regions, result)
