"""A model with some of its parameters left open, for a study to fill in."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.solve import Problem
from ctmc.truncation.model import Model

Subject: TypeAlias = Model | Callable[..., Problem]


class Family:
    """Builds the problem at each value of the parameters `names`.

    The subject is a model, whose other parameters stay as they are, or a function that takes the
    names as keywords. A name such as `speeds[1]` stands for one entry of a model's list, and
    `work.mean` for a parameter of its distribution.
    """

    def __init__(self, subject: Subject, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self._build: Callable[..., Problem]
        if isinstance(subject, Model):
            self._build = type(subject)
            fields = (field.name for field in dataclasses.fields(subject) if field.init)
            self._fixed = {name: getattr(subject, name) for name in fields}
        elif isinstance(subject, functools.partial) and not subject.args:
            self._build, self._fixed = subject.func, subject.keywords
        elif callable(subject):
            self._build, self._fixed = subject, {}
        else:
            raise InputError(
                f"A {type(subject).__name__} has no parameters to vary. Pass a model, or a "
                "function from the parameters to a model, a Lattice or a Chain."
            )
        if not self.names:
            raise InputError("Name at least one parameter to vary.")
        for name in self.names:
            self._check(name)

    def __call__(self, values: Iterable[Any]) -> Problem:
        return self._build(**self.keywords(values))

    def keywords(self, values: Iterable[Any]) -> dict[str, Any]:
        """All the parameters, open and fixed."""
        keywords = dict(self._fixed)
        for name, value in zip(self.names, values, strict=True):
            field, entry = split_name(name)
            if isinstance(entry, int):
                value = (*keywords[field][:entry], value, *keywords[field][entry + 1 :])
            elif entry is not None:
                value = dataclasses.replace(
                    self._converted(field, keywords[field]), **{entry: value}
                )
            keywords[field] = value
        for field, declared in self._fields.items():
            mode, needed = declared.metadata.get("only_with") or ("", None)
            if mode in self.names and keywords[mode] != needed:
                keywords[field] = None
        return keywords

    def is_whole(self, name: str) -> bool:
        """Whether a parameter is annotated as an integer."""
        parameter = self._signature.get(name)
        return parameter is not None and kind(parameter.annotation) == "int"

    def is_field(self, name: str) -> bool:
        """Whether a parameter is the model's field of that name, and affects no other."""
        return isinstance(self._build, type) and name in self._signature

    @functools.cached_property
    def _signature(self) -> Mapping[str, inspect.Parameter]:
        if not self._fields:
            return inspect.signature(self._build).parameters
        keyword = inspect.Parameter.KEYWORD_ONLY
        return {
            n: inspect.Parameter(n, keyword, annotation=f.type) for n, f in self._fields.items()
        }

    @functools.cached_property
    def _fields(self) -> Mapping[str, dataclasses.Field[Any]]:
        if isinstance(self._build, type) and issubclass(self._build, Model):
            return {field.name: field for field in dataclasses.fields(self._build)}
        return {}

    def _converted(self, field: str, value: Any) -> Any:
        """A value as the model would hold it: a distribution, say, in place of its text."""
        converter = self._fields[field].metadata.get("converter") if self._fields else None
        return value if converter is None or value is None else converter(value)

    def _check(self, name: str) -> None:
        field, entry = split_name(name)
        if all(given.kind != given.VAR_KEYWORD for given in self._signature.values()):
            checks.one_of("parameter", field, self._signature)
        if isinstance(entry, str):
            whole = self._converted(field, self._fixed.get(field))
            if not dataclasses.is_dataclass(whole):
                raise InputError(f"To vary {name}, give the distribution {field}.")
            checks.one_of(
                f"parameter of {field}", entry, [f.name for f in dataclasses.fields(whole)]
            )
        elif entry is not None:
            entries = self._fixed.get(field)
            if np.ndim(entries) != 1:  # type: ignore[arg-type]
                raise InputError(f"To vary {name}, give the list {field} that it is an entry of.")
            if entry >= len(self._fixed[field]):
                raise InputError(f"There is no {name}: {field} is {entries}, counted from 0.")


def split_name(name: str) -> tuple[str, int | str | None]:
    """`speeds[1]` as the field `speeds` and its entry 1, and `work.mean` likewise."""
    match = re.fullmatch(r"(\w+)(?:\[(\d+)\]|\.(\w+))", name)
    return (match[1], match[3] or int(match[2])) if match else (name, None)


def kind(annotation: Any) -> str:
    """The first type that an annotation names, such as `int` for `int | None`."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return re.split(r"[ |\[]", text)[0].rpartition(".")[2]
