"""A model's parameters as flags: what kind of value each takes, and how it is read from text."""

import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ctmc.errors import InputError

# The type of a "value" is inferred from its text, since nothing declares it.
Kind = Literal["number", "whole", "list", "text", "bool", "value"]

REQUIRED = dataclasses.MISSING
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_LISTS = ("tuple", "list", "sequence", "ndarray", "arraylike")


class Parameter(NamedTuple):
    """One parameter of a model, or of a user's function. `annotation` is its type as text."""

    name: str
    annotation: str
    help: str = ""
    default: Any = REQUIRED

    @property
    def kind(self) -> Kind:
        """How it is read, judged by the first type in its annotation."""
        first = re.split(r"[ |\[]", self.annotation)[0].rpartition(".")[2]
        if first.lower() in _LISTS:
            return "list"
        if first in ("str", "Path") or "Distribution" in self.annotation:
            return "text"
        kinds: dict[str, Kind] = {"int": "whole", "bool": "bool", "": "value", "Any": "value"}
        if first == "Literal":
            return "text" if re.search("['\"]", self.annotation) else "value"
        return "value" if re.match(r"int \| float", self.annotation) else kinds.get(first, "number")

    @property
    def description(self) -> str:
        """Its help, with its default."""
        if self.default is REQUIRED:
            return f"{self.help}  [required]".lstrip()
        shown = self.default is not None and str(self.default) != "()"
        return f"{self.help}  [default: {self.default}]".lstrip() if shown else self.help

    def read(self, text: str) -> Any:
        """Its value from text. The model itself judges whether that is allowed."""
        if text == "None" and (self.default is None or "None" in self.annotation):
            return None
        match self.kind:
            case "text":
                return text
            case "list":
                return self._list(text.strip().removeprefix("[").removesuffix("]"))
            case "bool":
                if (truth := (_TRUTH | {"1": True, "0": False}).get(text.lower())) is None:
                    raise InputError(f"{flag(self.name)} takes true or false, but got {text!r}.")
                return truth
            case "value":
                return infer_value(text)
            case "whole":
                return whole_if_possible(self._number(text))
            case "number":
                return self._number(text)

    def _list(self, text: str) -> Any:
        inner = re.search(r"\[(int|str)\b", self.annotation)
        entry = Parameter(self.name, inner[1] if inner else "float")
        values = tuple(entry.read(word.strip()) for word in text.split(",") if text.strip())
        if "array" in self.annotation.lower().partition("[")[0]:
            import numpy as np

            return np.array(values)
        return list(values) if self.annotation.lower().startswith("list") else values

    def _number(self, word: str) -> float:
        try:
            return float(word)
        except ValueError:
            raise InputError(f"{flag(self.name)} takes numbers, but got {word!r}.") from None


def flag(name: str) -> str:
    """The flag of a parameter: `--nu-slope` for `nu_slope`."""
    return "--" + name.replace("_", "-")


def whole_if_possible(value: float) -> float:
    """2.0 as the integer 2, and 2.5 as it is."""
    return int(value) if value.is_integer() else value


def infer_value(text: str) -> Any:
    """An integer, a number, a truth value, a list of those, or else the text itself."""
    for read in int, float:
        try:
            return read(text)
        except ValueError:
            continue
    if "," in text:
        values = tuple(infer_value(word.strip()) for word in text.strip("[]").split(","))
        return text if any(isinstance(value, str) for value in values) else values
    return _TRUTH.get(text.lower(), text)


def model_parameters(model: Any) -> dict[str, Parameter]:
    """The parameters that a model's class declares."""
    fields = (field for field in dataclasses.fields(model) if "help" in field.metadata)
    return {f.name: Parameter(f.name, _text(f.type), f.metadata["help"], f.default) for f in fields}


def function_parameters(function: Callable[..., Any]) -> dict[str, Parameter]:
    """A function's parameters. Without an annotation, the default shows the type."""
    documentation = inspect.getdoc(function) or ""
    found = {}
    for name, given in inspect.signature(function).parameters.items():
        if given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            continue
        default = REQUIRED if given.default is given.empty else given.default
        if given.annotation is not given.empty:
            annotation = _text(given.annotation)
        else:  # a default such as mu=2 does not make the parameter a whole number
            is_array = getattr(default, "shape", ()) != ()
            typed = is_array or isinstance(default, bool | float | str | tuple | list)
            annotation = type(default).__name__ if typed else ""
            if isinstance(default, tuple | list) and {*map(type, default)} in ({int}, {str}):
                annotation += f"[{type(default[0]).__name__}]"
        found[name] = Parameter(name, annotation, _help(name, documentation), default)
    return found


def _text(annotation: Any) -> str:
    """An annotation as it would be written today, such as `int | None`."""
    text = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    text = re.sub(r"^Annotated\[(.*?), ['\"].*\]$", r"\1", text.replace("typing.", ""))
    text = re.sub(r"^Union\[(.*)\]$", lambda match: match[1].replace(", ", " | "), text)
    return re.sub(r"^Optional\[(.*)\]$", r"\1 | None", text)


def _help(name: str, documentation: str) -> str:
    """What a docstring says of a parameter, in NumPy's style, or in Google's or Sphinx's."""
    numpy = rf"^( *){name} : .*\n\1 +(\S.*)"
    others = rf"^( *)(?::param |[-*] )?`?{name}`?(?: \(.*?\))?: +(.*(?:\n\1 +\S.*)*)"
    match = re.search(numpy, documentation, re.M) or re.search(others, documentation, re.M)
    return " ".join(match[2].split()) if match else ""
