"""A model with some of its parameters left open, for a study to fill in."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from ctmc.errors import InputError
from ctmc.modelling.model import Model
from ctmc.runtime import checks
from ctmc.solve import Problem
from ctmc.studies.parts import part, path_of, replaced

Subject: TypeAlias = Model | Callable[..., Problem]


class Family:
    """Builds the problem at each value of the parameters `names`.

    The subject is a model, whose other parameters stay as they are, or a function that takes the
    names as keywords. A name such as `speeds[1]` stands for one entry of a list, and `work.mean`
    for a parameter of a distribution. `fixed` holds the parameters that the subject came with.
    """

    def __init__(self, subject: Subject, names: Iterable[str]) -> None:
        self.names = tuple(names)
        self._build, self.fixed = split_subject(subject)
        if not self.names:
            raise InputError("Name at least one parameter to vary.")
        self._paths = [path_of(name) for name in self.names]
        any_name = any(given.kind == given.VAR_KEYWORD for given in self._signature.values())
        for field, *inner in self._paths:
            if not any_name:
                checks.one_of("parameter", field, self._signature)
            if inner:
                self.fixed[str(field)] = self._held(str(field))
                part(self.fixed, (field, *inner))

    def __call__(self, values: Iterable[Any]) -> Problem:
        return self._build(**self.keywords(values))

    def keywords(self, values: Iterable[Any]) -> dict[str, Any]:
        """All the parameters, open and fixed."""
        keywords = replaced(self.fixed, dict(zip(self._paths, values, strict=True)))
        for field, declared in self._fields.items():
            mode, needed = declared.metadata.get("only_with") or ("", None)
            if mode in self.names and keywords[mode] != needed:
                keywords[field] = None
        return keywords

    def current(self, name: str) -> Any:
        """The value that the subject gives a parameter, perhaps by default; or None."""
        field, *inner = path_of(name)
        return part({str(field): self._held(str(field))}, (field, *inner))

    def annotation(self, name: str) -> str:
        """The type that a parameter is declared to have, such as `int`; empty if none."""
        parameter = self._signature.get(name)
        declared = parameter is not None and parameter.annotation is not parameter.empty
        return _first_type(parameter.annotation) if parameter and declared else ""

    def is_whole(self, name: str) -> bool:
        """Whether a parameter is annotated as an integer."""
        return self.annotation(name) == "int"

    def is_field(self, name: str) -> bool:
        """Whether a parameter is the model's field of that name, and affects no other."""
        return isinstance(self._build, type) and name in self._signature

    @property
    def is_built_in(self) -> bool:
        """Whether the parameters go straight to a model's class, through no function."""
        return bool(self._fields)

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

    def _held(self, field: str) -> Any:
        """A parameter as the model would hold it: a distribution, say, in place of its text."""
        declared = self._signature.get(field)
        default = None if not declared or declared.default is declared.empty else declared.default
        value = self.fixed.get(field, default)
        converter = self._fields[field].metadata.get("converter") if self._fields else None
        return value if converter is None or value is None else converter(value)


def split_subject(subject: Subject) -> tuple[Callable[..., Problem], dict[str, Any]]:
    """What builds a subject's problems, and the keywords that it has been given."""
    if isinstance(subject, Model):
        fields = (field.name for field in dataclasses.fields(subject) if field.init)
        return type(subject), {name: getattr(subject, name) for name in fields}
    if isinstance(subject, functools.partial) and not subject.args:
        return subject.func, dict(subject.keywords)
    if callable(subject):
        return subject, {}
    raise InputError(
        f"A {type(subject).__name__} has no parameters to vary. Pass a model, or a function from "
        "the parameters to a model, a Lattice or a Chain."
    )


def _first_type(annotation: Any) -> str:
    """The first type that an annotation names, such as `int` for `int | None`."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    text = re.sub(r"^(\w+\.)?(Optional|Annotated)\[", "", text)
    return re.split(r"[ |\[\],]", text)[0].rpartition(".")[2]
