"""The protocol that a model meets: parameters, a chain at each truncation, and a law."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice_chain import with_edge
from ctmc.errors import InputError
from ctmc.lattices.lattice import Truncation
from ctmc.modelling.request import Request
from ctmc.results.law import Law, Measure
from ctmc.results.result import Result
from ctmc.runtime import checks
from ctmc.runtime.tracing import Numbers, is_traced
from ctmc.solvers.acceptance import solve_one_class
from ctmc.solvers.embedded import EmbeddedChain
from ctmc.solvers.reducible import solve_chain
from ctmc.solvers.selection import pick_embedded


def parameter(
    help: str,
    *,
    default: Any = dataclasses.MISSING,
    only_with: tuple[str, Any] | None = None,
    **field: Any,
) -> Any:
    """Declare a model's parameter. Its flag follows from the name, the annotation and `help`.

    Text is read by annotation: a tuple as a comma-separated list, `str` and `Distribution` as they
    are, and anything else as a number. `static=True` marks what shapes the chain and has no
    derivative. `only_with` is the parameter and the value that this one belongs to, so that a sweep
    can leave it out elsewhere. Other keywords, such as `converter`, go to `equinox.field`.
    """
    if not field.get("static"):
        field.setdefault("converter", checks.plain_number)
    return eqx.field(default=default, metadata={"help": help, "only_with": only_with}, **field)


class Model(eqx.Module):
    """An infinite chain with named parameters, which `stationary` truncates and solves.

    A model describes its chain and reads its law. It validates in `__check_init__`, and the first
    line of its docstring is its summary in `ctmc models`. Further abilities are in `protocols`.
    """

    name: ClassVar[str]
    """As typed on the command line."""
    law_type: ClassVar[type[Law]]
    """Holds the measures that can be asked for."""
    default_measures: ClassVar[tuple[str, ...]] = ()
    """Shown, and brought within `tol`, when none are asked for."""
    default_tol: ClassVar[float] = 1e-10
    measures_own_error: ClassVar[bool] = False
    """Whether one `solve` compares several chains itself, so that a second need not confirm it."""
    example: ClassVar[str] = ""
    """Flags for the help, such as `--lam 1 --mu 2`."""

    @abstractmethod
    def chain(self, truncation: int) -> AbstractChain:
        """The finite chain that stands for the model."""

    @abstractmethod
    def law(self, chain: AbstractChain, pi: Numbers) -> Law:
        """Read the chain's stationary vector, which has the shape of its space."""

    def first_truncation(self, tol: float, measures: Sequence[Measure]) -> int:
        """Where the search for a truncation starts. It must hold the states that are asked for.

        The search ends once two truncations agree, so a guess that just meets `tol` is best.
        """
        return 32

    def read_truncation(self, given: Truncation) -> Any:
        """A user's truncation, checked, as `chain` and `solve` take it."""
        if isinstance(given, Mapping):
            raise InputError(f"The truncation of the model {self.name} is one number.")
        return checks.whole_number("truncation", given, 2)

    def is_stable(self) -> Any:
        """Whether there is a stationary law. Traced parameters could not be checked before."""
        return True

    def notes(self) -> tuple[str, ...]:
        """What every result should say, such as that a parameter has no effect."""
        return ()

    def embedded_chain(self, truncation: Any, request: Request) -> EmbeddedChain | None:
        """A smaller chain from which `law` can read the same law, if the model has one.

        It raises `Unsuitable` with the name of a parameter or an option that rules it out.
        """
        return None

    def solve(self, truncation: int, request: Request) -> Result:
        """Solve at one truncation. A model that needs several chains overrides it."""
        chain = pick_embedded(lambda: self.embedded_chain(truncation, request), request.options)
        if chain is None:
            return self._solve_full_chain(truncation, request)
        result = solve_one_class(chain, request.with_options(backend="jax").options)
        note = (
            f"Solved through the chain at control instants, on {chain.levels:,} levels. "
            "Joint probabilities are computed on demand."
        )
        return dataclasses.replace(result, law=self.law(chain, result.values), notes=(note,))

    def _solve_full_chain(self, truncation: int, request: Request) -> Result:
        chain = with_edge(self.chain(truncation), request.edge)
        result = solve_chain(chain, request.options, request.initial)
        return dataclasses.replace(result, law=self.law(chain, result.values))

    def exact(self) -> Law:
        """The closed form of the law, with the same measures."""
        raise InputError(f"The model {self.name} has no closed form. Solve its chain instead.")

    def curve(
        self, parameter: str, values: NDArray[Any], measure: str, tol: float
    ) -> NDArray[Any] | None:
        """A measure at many values of one parameter from one solve, or None if it cannot be had."""
        return None

    def fit_settings(self) -> dict[str, Any]:
        """The keywords of `stationary` with which `fit` tests a model that `PredictsMixture`."""
        return {}

    def parameters(self) -> dict[str, Any]:
        """The parameters that are set, as plain numbers, tuples and text."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: plain_parameter(value) for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({listed})"


def plain_parameter(value: Any) -> Any:
    """A parameter as plain numbers, tuples and text."""
    if is_traced(value):
        return "traced"
    if isinstance(value, bool | int | float | str):
        return value.item() if isinstance(value, np.generic) else value
    if hasattr(value, "tolist"):
        return plain_parameter(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(plain_parameter, value))
    return getattr(value, "__name__", None) or str(value)
