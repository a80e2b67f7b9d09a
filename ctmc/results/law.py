"""A probability law, and the one way to name its measures."""

import inspect
import math
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar, get_args

import equinox as eqx
import numpy as np

from ctmc.errors import InputError
from ctmc.results.tail import visible
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar

_Method = TypeVar("_Method", bound=Callable[..., Any])
_MEASURE = re.compile(r"\s*(\w+)\s*(?:\[(.*)\])?\s*", re.DOTALL)


class Level(float):
    """The annotation of a quantile's probability."""


def measure(method: _Method) -> _Method:
    """Mark a method as a measure: `pmf[3,1]` calls `law.pmf(3, 1)`. It may be under `@property`.

    The annotations say how arguments are read: `int` is a whole number from 0, `str` is text, a
    `Level` lies between 0 and 1, and anything else is a finite number.
    """
    method.__dict__["is_measure"] = True
    return method


class Measure(NamedTuple):
    """A measure's name, read: `pmf[3,1]` has the name `pmf` and the arguments `(3, 1)`."""

    name: str
    arguments: tuple[Any, ...]
    text: str


class Law(eqx.Module):
    """A stationary law, solved or in closed form. Its `@measure` methods are what users ask for."""

    @classmethod
    def parse(cls, text: str) -> Measure:
        """Read a measure's name, so that a wrong one is refused before anything is solved."""
        match = _MEASURE.fullmatch(text) if isinstance(text, str) else None
        if match is None:
            raise InputError(f"Cannot read the measure {text!r}. Write NAME or NAME[ARGUMENTS].")
        name, inside = match.groups()
        methods = cls._measure_methods()
        if name == "accumulated" and name not in methods:
            raise InputError(f"{text} is a total up to a time, so only `transient` gives it.")
        checks.one_of("measure", name, methods)
        parameters = _parameters(methods[name])
        words = [] if inside is None else inside.split(",")
        if len(parameters) == 1 and _annotation(parameters[0]).startswith("str") and inside:
            words = [inside]  # a label or a state's name may hold commas
        required = sum(parameter.default is parameter.empty for parameter in parameters)
        if not required <= len(words) <= len(parameters):
            raise InputError(f"The measure {text!r} must be written {cls.usage()[name][0]}.")
        arguments = (
            _read(parameter, word.strip(), text)
            for parameter, word in zip(parameters, words, strict=False)
        )
        return Measure(name, tuple(arguments), str(text))

    @classmethod
    def usage(cls) -> dict[str, tuple[str, str]]:
        """For each measure, how it is written and the first line of its documentation."""
        usage = {}
        for name, method in cls._measure_methods().items():
            parameters = _parameters(method)
            names = [parameter.name for parameter in parameters]
            required = sum(parameter.default is parameter.empty for parameter in parameters)
            forms = (
                f"{name}[{','.join(names[:count])}]" if count else name
                for count in range(required, len(names) + 1)
            )
            usage[name] = " or ".join(forms), (inspect.getdoc(method) or "").split("\n")[0]
        return usage

    def measure(self, name: str | Measure) -> Scalar:
        """The value of a measure, named as on the command line: `law.measure("pmf[3]")`."""
        asked = self.parse(name) if isinstance(name, str) else name
        if isinstance(inspect.getattr_static(type(self), asked.name), property):
            return getattr(self, asked.name)
        return getattr(self, asked.name)(*asked.arguments)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(form for form, _ in self.usage().values())})"

    @property
    def extents(self) -> dict[str, int]:
        """On a lattice, the bound that each variable stays below."""
        return {}

    def tail_error(self) -> Scalar:
        """The L1 error due to truncation, estimated from how the law decays toward the edge."""
        return 0.0

    def edge_mass(self) -> Scalar:
        """The probability of the states on the truncation's edge."""
        return 0.0

    def least_truncation(self, measures: Sequence[Measure], tol: float) -> float:
        """The truncation below which the model is known to miss `tol`, however its law decays.

        It is infinite if that is out of reach.
        """
        return 0

    def distance(self, other: Any) -> float:
        """The L1 distance to the same model's law at another truncation."""
        raise NotImplementedError(f"{type(self).__name__} is not the law of a truncated chain.")

    @classmethod
    def _measure_methods(cls) -> dict[str, Callable[..., Any]]:
        methods = {}
        for base in reversed(cls.__mro__):
            for name, member in vars(base).items():
                function = member.fget if isinstance(member, property) else member
                function = inspect.unwrap(function) if callable(function) else function
                if callable(function) and hasattr(function, "is_measure"):
                    methods[name] = function
        return methods


class EnumerableLaw(Law):
    """A law on finitely many states, which it can list."""

    @abstractmethod
    def kept(self) -> tuple[dict[str, Any], Any]:
        """The states, as a column for each variable, and their probabilities."""


class JointLaw(EnumerableLaw):
    """The law of a queue length Q and a speed S, which need not be stored as one array."""

    @abstractmethod
    def marginal(self, variable: str) -> Any:
        """The law of Q or of S."""

    def marginal_at(self, variable: str, points: Any) -> Any:
        """The law of Q or of S at some of its values."""
        return self.marginal(variable)[points]

    def bulk(self, variable: str, cut: float) -> range:
        """The values of Q or of S that hold all but about `cut` of the mass."""
        return visible(np.asarray(self.marginal(variable)), cut)

    @abstractmethod
    def joint_sample(self, lengths: Any, speeds: Any) -> Any:
        """P(Q = i, S = j) for each i in `lengths` and j in `speeds`."""


class CompactLaw(Law):
    """A model's law that is saved as a few arrays, since π itself may be far too large."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """The arrays that determine it."""

    @classmethod
    @abstractmethod
    def restored(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `stored`, or raise `ValueError`."""


class ContinuousLaw(Law):
    """A law on [0, ∞) with an atom at 0, whose measures include `density`, `cdf` and `quantile`."""

    @abstractmethod
    def columns(self) -> dict[str, Any]:
        """A table of the law, with the columns `x`, `cdf` and `density` at least."""


def _parameters(method: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = list(inspect.signature(method).parameters.values())[1:]
    return [parameter for parameter in parameters if parameter.kind is not parameter.VAR_POSITIONAL]


def _annotation(parameter: inspect.Parameter) -> str:
    kinds = get_args(parameter.annotation) or [parameter.annotation]
    return " | ".join(kind.__name__ if isinstance(kind, type) else str(kind) for kind in kinds)


def _read(parameter: inspect.Parameter, word: str, text: str) -> Any:
    kinds = _annotation(parameter).split(" | ")
    if kinds[0] == "str":
        return word
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"In {text}, {parameter.name} must be a finite number, but is {word!r}.")
    if "Level" in kinds:
        return checks.level(f"In {text}, {parameter.name}", number)
    if "int" in kinds and "float" not in kinds:
        return checks.whole_number(f"In {text}, {parameter.name}", number)
    return number
