"""A model with some of its parameters left open, for a study to fill in."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ctmc import checks
from ctmc.chains.abstract import AbstractChain
from ctmc.chains.lattice import Lattice
from ctmc.errors import InputError
from ctmc.model import Model

Problem: TypeAlias = Model | Lattice | AbstractChain
Subject: TypeAlias = Model | Callable[..., Problem]


class Family:
    """Builds the problem at each value of the parameters `names`.

    The subject is a model, whose other parameters stay as they are, or a function that takes the
    names as keywords. A name such as `speeds[1]` stands for one entry of a model's list.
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
            if entry is not None:
                value = (*keywords[field][:entry], value, *keywords[field][entry + 1 :])
            keywords[field] = value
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
        build = self._build
        if isinstance(build, type) and issubclass(build, Model):
            keyword = inspect.Parameter.KEYWORD_ONLY
            fields = dataclasses.fields(build)
            return {f.name: inspect.Parameter(f.name, keyword, annotation=f.type) for f in fields}
        return inspect.signature(build).parameters

    def _check(self, name: str) -> None:
        field, entry = split_name(name)
        if all(given.kind != given.VAR_KEYWORD for given in self._signature.values()):
            checks.one_of("parameter", field, self._signature)
        if entry is not None:
            entries = self._fixed.get(field)
            if np.ndim(entries) != 1:  # type: ignore[arg-type]
                raise InputError(f"To vary {name}, give the list {field} that it is an entry of.")
            if entry >= len(self._fixed[field]):
                raise InputError(f"There is no {name}: {field} is {entries}, counted from 0.")


def split_name(name: str) -> tuple[str, int | None]:
    """`speeds[1]` as the field `speeds` and the entry 1."""
    match = re.fullmatch(r"(\w+)\[(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def kind(annotation: Any) -> str:
    """The first type that an annotation names, such as `int` for `int | None`."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return re.split(r"[ |\[]", text)[0].rpartition(".")[2]
