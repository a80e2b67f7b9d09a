"""Models in PRISM's language and in JANI. Storm builds their states, and hands over a .umb file.

That file is the only way to take a matrix from stormpy in bulk.
"""

import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ctmc.errors import InputError, InsufficientMemoryError, did_you_mean
from ctmc.io.contents import NOT_A_CHAIN, Contents
from ctmc.io.text import Text
from ctmc.io.umb import read_umb

PRISM = (".prism", ".sm", ".pm", ".nm")
LANGUAGES = (*PRISM, ".jani")

_OUT_OF_BOUNDS = "out_of_bounds"
_OUT_OF_BOUNDS_BIT = "_OutOfBoundsBit"
_IDLING = "\nmodule ctmc_idle [ctmc_idle] true -> 1 : true; endmodule\n"


def read_model(
    text: Text, jani: bool, constants: Mapping[str, Any], formulas: Mapping[str, str]
) -> Contents:
    """Build the reachable states, with their variables, labels and rewards."""
    source = "\n".join(text) + "\n"
    source += "".join(_label(source, name, formula) for name, formula in formulas.items())
    with _quiet_storm(text.path) as storm, tempfile.TemporaryDirectory(prefix="ctmc-") as folder:
        builder = _Builder(storm, text.path, Path(folder), jani, constants)
        contents = builder.build(source)
        stuck = contents.labels["deadlock"]
        if stuck.any() and contents.rewards:
            # Storm gives a deadlock no state reward, though the chain stays there for ever. With
            # a self-loop everywhere, it finds the same states in the same order, and no deadlock.
            idling = builder.build(_idling_jani(source) if jani else source + _IDLING)
            for name, values in idling.rewards.items():
                contents.rewards[name][stuck] = values[stuck]
    return contents


class _Builder:
    """Storm, with a folder for the files that pass to it and from it."""

    def __init__(
        self, storm: Any, path: Path, folder: Path, jani: bool, constants: Mapping[str, Any]
    ) -> None:
        self.storm, self.path, self.folder = storm, path, folder
        self.jani, self.constants = jani, constants

    def build(self, source: str) -> Contents:
        model = self._parse(source)
        kind = model.model_type.name
        if kind not in ("CTMC", "DTMC"):
            raise InputError(f"{self.path}: the model's type is {kind}, {NOT_A_CHAIN}")
        definitions = _definitions(self.path, model.constants, self.constants)
        model, _ = self.storm.instantiate_constants(model, definitions)
        # Unchecked, a variable that leaves its range wraps round. But the checks also want
        # probabilities to sum to exactly 1, so a DTMC gets them only to explain such a fault.
        contents = read_umb(self._explore(model, checked=kind == "CTMC"))
        if kind == "DTMC" and contents.labels.pop(_OUT_OF_BOUNDS, np.False_).any():
            try:
                self._explore(model, checked=True)
            except RuntimeError as error:
                if "out-of-bounds" in str(error):
                    raise
            raise InputError(f"{self.path}: an update takes a variable out of its range.")
        contents.variables = _own_variables(contents, model.expression_manager)
        if self.jani:  # its labels and rewards are transient variables, and no part of the state
            for name in (*contents.labels, *contents.rewards):
                contents.variables.pop(name, None)
        return contents

    def _parse(self, source: str) -> Any:
        if self.jani:
            return self.storm.parse_jani_model_from_string(_without_properties(self.path, source))[
                0
            ]
        file = self.folder / "model.prism"
        file.write_text(source, encoding="utf-8")
        # Simplifying would turn a variable that never changes into a constant, and hide it.
        return self.storm.parse_prism_program(file, prism_compatibility=True, simplify=False)

    def _explore(self, model: Any, checked: bool) -> Path:
        """Write the chain to a file, so that Storm's copy is freed before ours is made."""
        options = self.storm.BuilderOptions()
        options.set_build_all_labels()
        options.set_build_all_reward_models()
        options.set_build_state_valuations()
        options.set_exploration_checks(checked)
        options.set_add_out_of_bounds_state(not checked)
        plain, file = self.storm.io.UmbExportOptions(), self.folder / "model.umb"
        plain.compression = self.storm.io.CompressionMode.NO_COMPRESSION
        self.storm.io.export_to_umb(
            self.storm.build_model(model, options=options), file, options=plain
        )
        return file


@contextmanager
def _quiet_storm(path: Path) -> Iterator[Any]:
    """stormpy, with its log turned off and its exceptions turned into ours."""
    try:
        import stormpy
    except ImportError:
        raise InputError(
            f"Reading {path} takes Storm, which builds its states: pip install 'ctmc-jax[storm]'"
        ) from None
    if not hasattr(stormpy, "instantiate_constants"):
        raise InputError(f"Reading {path} takes stormpy 2: pip install --upgrade 'stormpy>=2'")
    level = stormpy.developer.get_log_level()
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)  # it writes to standard output
    try:
        yield stormpy
    except MemoryError:
        raise InsufficientMemoryError(
            f"Storm ran out of memory as it built the states of {path}. Choose smaller constants, "
            "and check that every variable is bounded."
        ) from None
    except (RuntimeError, stormpy.exceptions.StormError) as error:
        if isinstance(error, InsufficientMemoryError):
            raise
        message = re.sub(r"^\w+Exception: ", "", str(error)).rstrip()
        if place := re.match(r"Parsing error at (\d+):(\d+):\s*", message):
            where = f"{path}, line {place[1]}, column {place[2]}"
            raise InputError(f"{where}: {message[place.end() :]}") from None
        raise InputError(f"{path}: {message}") from None
    finally:
        stormpy.developer.set_log_level(level)


def _label(source: str, name: str, formula: str) -> str:
    """A label's declaration. PRISM's labels cannot name each other, so those are written out."""
    if not (isinstance(formula, str) and str(name).isidentifier()) or re.search(
        "[;\n]|//", formula
    ):
        raise InputError(f"A label needs a plain name and one formula, not {name!r}: {formula!r}.")
    declared = re.findall(r'\blabel\s*"(\w+)"\s*=([^;]*);', re.sub("//.*", "", source))
    words = {f'"{label}"': f"({' '.join(meaning.split())})" for label, meaning in declared}
    words |= {"and": "&", "or": "|", "not": "!", "==": "="}
    formula = f'"{formula}"' if f'"{formula}"' in words else formula
    written = re.sub(r'"\w+"|\w+|==', lambda word: words.get(word[0], word[0]), formula)
    return f'label "{name}" = {written};\n'


def _definitions(path: Path, declared: Any, given: Mapping[str, Any]) -> str:
    """The values of the constants that the model leaves open, as Storm reads them."""
    undefined = {constant.name: constant.type for constant in declared if not constant.defined}
    for name in given:
        if name in undefined:
            continue
        if any(constant.name == name for constant in declared):
            raise InputError(
                f"{path} gives {name} a value itself. To set it from outside, remove that value "
                "from its declaration."
            )
        hint = did_you_mean(name, undefined)
        listed = ", ".join(undefined) or "none"
        raise InputError(f"{path} has no constant {name!r}.{hint} Its open constants: {listed}.")
    if missing := [name for name in undefined if name not in given]:
        flags = " ".join(f"--const {name}=VALUE" for name in missing)
        raise InputError(
            f"{path} needs a value for {', '.join(missing)}. Give {flags} or, in Python, "
            f"constants={{{missing[0]!r}: VALUE}}."
        )
    return ",".join(f"{name}={_literal(name, given[name], undefined[name])}" for name in undefined)


def _literal(name: str, value: Any, form: Any) -> str:
    """A value as exact text. The digits of a float count, so 0.1 is one tenth."""
    word = str(value).strip().lower()
    if form.is_boolean:
        if word not in ("true", "false", "1", "0", "1.0", "0.0"):
            raise InputError(f"The constant {name} must be true or false, but is {value!r}.")
        return "true" if word[0] in "t1" else "false"
    try:
        number = Fraction(word if "/" in word else repr(float(word)))
        number = Fraction(word) if word.lstrip("-").isdecimal() else number
    except (ValueError, ZeroDivisionError):
        raise InputError(f"The constant {name} must be a finite number, not {value!r}.") from None
    if form.is_integer and (number.denominator != 1 or abs(number) >= 2**63):
        raise InputError(f"The constant {name} must be a whole number, but is {value}.")
    return str(number)


def _own_variables(contents: Contents, manager: Any) -> dict[str, Any]:
    """The variables less Storm's own, in the order it met them rather than that of their bits."""
    own = {
        name: values
        for name, values in contents.variables.items()
        if manager.has_variable(name) and name != _OUT_OF_BOUNDS_BIT
        if not (name.startswith("_loc_") and not values.any())  # an automaton of one location
    }
    return dict(sorted(own.items(), key=lambda item: manager.get_variable(item[0]).index))


def _without_properties(path: Path, source: str) -> str:
    """A JANI model without its properties, which we do not use and Storm may not know."""
    try:
        return json.dumps({**json.loads(source), "properties": []})
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON. {error.msg}.") from None
    except (TypeError, RecursionError):
        raise InputError(f"{path}: a JANI model is one JSON object.") from None


def _idling_jani(source: str) -> str:
    """The model with one more automaton, which can always take a step that changes nothing."""
    model = json.loads(source)
    edge: dict[str, Any] = {"location": "l", "destinations": [{"location": "l"}]}
    if model["type"] == "ctmc":
        edge["rate"] = {"exp": 1}
    places = {"locations": [{"name": "l"}], "initial-locations": ["l"]}
    model["automata"].append({"name": "ctmc_idle", "edges": [edge], **places})
    model["system"]["elements"].append({"automaton": "ctmc_idle"})
    for vector in model["system"].get("syncs", ()):
        vector["synchronise"].append(None)
    return json.dumps(model)
