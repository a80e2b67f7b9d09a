"""Compare a solved model with the structure that its theory predicts."""

from dataclasses import dataclass
from typing import Any

from ctmc.errors import InputError, SolveError
from ctmc.fitting.region_fit import RegionFit, fit_region
from ctmc.lattices.lattice import Lattice
from ctmc.modelling.model import Model
from ctmc.modelling.protocols import PredictsMixture
from ctmc.results.result import Result
from ctmc.solve import stationary

# With a larger truncation error, a disagreement could be due to the edge rather than the theory.
_MOST_CUT = 1e-6


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns: a solved law beside the mixtures that theory predicts.

    Attributes:
        regions: The comparison in each region, with its `verdict`, `terms` and `misfit`.
        result: The solve that was compared.

    >>> rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)]
    >>> (tail,) = ctmc.fit(ctmc.Lattice({"Q": None}, rules, repeats_from=0)).regions
    >>> print(tail.verdict, round(tail.terms[0].fitted.real, 9))
    agrees 0.5
    """

    regions: tuple[RegionFit, ...]
    result: Result

    @property
    def agrees(self) -> bool:
        """Whether no region contradicts its predicted terms or its closed form."""
        return all(region.verdict != "disagrees" for region in self.regions)

    def __repr__(self) -> str:
        lines = (f"  {region.region.name}: {region.verdict}" for region in self.regions)
        return "\n".join([f"Fit(agrees={self.agrees})", *lines])


def fit(model: Model | Lattice, **options: Any) -> Fit:
    """Solve a chain, and test in each region that its law is the mixture that theory predicts.

    In a region the probabilities should be Σ c·kᵖ·xᵏ, or the densities Σ c·yᵖ·exp(s·y). The roots x
    or exponents s are found from the solved values alone, and set beside the predicted ones. For a
    built-in model those come from its paper. For a lattice with `repeats_from` they are the `roots`
    of its exact law.

    Arguments:
        model: A built-in model, or a `Lattice` with `repeats_from`.
        **options: Keywords of `stationary`. By default the truncation lies far from the regions.

    Raises:
        InputError: The model predicts no mixture, or an option is not valid.
        SolveError: The solve failed, or the truncation given is too small to test the theory.

    >>> found = ctmc.fit(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0))
    >>> found.agrees
    True
    """
    theory = _theory(model)
    given = {name: value for name, value in options.items() if value is not None}
    result = stationary(model, **theory.fit_settings() | given)
    if result.truncation_error > _MOST_CUT:
        raise SolveError(
            f"At truncation {result.truncation:,} the error is {result.truncation_error:.1e}, too "
            "much to test the theory. Raise it, or leave it free."
        )
    regions = tuple(map(fit_region, theory.regions(result)))
    if not regions:
        raise InputError(f"With these parameters, {_name(model)} predicts no mixture to test.")
    return Fit(regions, result)


def _theory(model: object) -> PredictsMixture:
    if isinstance(model, Lattice) and model.repeats_from is not None:
        from ctmc.fitting.repeating_tail import RepeatingTail

        return RepeatingTail(model)
    if not (isinstance(model, Model) and isinstance(model, PredictsMixture)):
        unless = ", unless it is given repeats_from" * isinstance(model, Lattice)
        raise InputError(
            f"{_name(model)} predicts no mixture{unless}. Fit its values with ctmc.fit_mixture."
        )
    return model


def _name(model: object) -> str:
    return model.name if isinstance(model, Model) else type(model).__name__
