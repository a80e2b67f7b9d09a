"""Models in PRISM's language and in JANI. Storm builds their states, and hands over a .umb file.

That file is the only way to take a matrix from stormpy in bulk.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ctmc.chains.matrix import CANCELLATION
from ctmc.errors import InputError, InsufficientMemoryError, did_you_mean
from ctmc.io import jani_source, prism_source
from ctmc.io.contents import NOT_A_CHAIN, Contents
from ctmc.io.exploration import SAMPLE, explore
from ctmc.io.model_checks import check_commands, check_integers
from ctmc.io.program import jani_program, prism_program
from ctmc.io.text import Text
from ctmc.io.umb import read_umb

PRISM = (".prism", ".sm", ".pm", ".nm")
LANGUAGES = (*PRISM, ".jani")

_OUT_OF_BOUNDS = "out_of_bounds"
_OUT_OF_BOUNDS_BIT = "_OutOfBoundsBit"
_IDLING = "\nmodule ctmc_idle [ctmc_idle] true -> 1 : true; endmodule\n"
_EMPTY_LAST_ROW = re.compile(r"Expected not more than \d+ columns|Number of rows")


def read_model(
    text: Text,
    jani: bool,
    constants: Mapping[str, Any],
    formulas: Mapping[str, str],
    max_states: int | None,
) -> Contents:
    """Build the reachable states, with their variables, labels and rewards."""
    source = "\n".join(text) + "\n"
    source += "".join(prism_source.label_declaration(source, *each) for each in formulas.items())
    quiet = _quiet_storm(text.path, "" if jani else source)
    with quiet as storm, tempfile.TemporaryDirectory(prefix="ctmc-") as folder:
        builder = _Builder(storm, text.path, Path(folder), jani, constants, source)
        program = (jani_program if jani else prism_program)(builder.model)
        check_integers(text.path, program)
        contents = explore(text.path, program, builder.build, max_states)
        check_commands(text.path, program, contents)
        builder.mend_deadlocks(contents)
    contents.notes += builder.notes
    return contents


class _Builder:
    """Storm and a model, with a folder for the files that pass to it and from it."""

    def __init__(
        self,
        storm: Any,
        path: Path,
        folder: Path,
        jani: bool,
        constants: Mapping[str, Any],
        source: str,
    ) -> None:
        self.storm, self.path, self.folder = storm, path, folder
        self.jani, self.constants = jani, constants
        self.notes: list[str] = []
        if jani:
            self.source = jani_source.for_storm(path, source)
        else:
            self.source, self.notes = prism_source.with_named_rewards(source)
            if self.source != source:
                self._parse(source)  # so that a syntax error quotes the user's own line
        self.model = self._instantiate(self.source)

    def build(self, limit: int) -> Contents | None:
        """The states, as `explore` asks for them."""
        try:
            return self._contents(self.source, limit)
        except RuntimeError as error:
            if not _EMPTY_LAST_ROW.search(str(error)):
                raise
        # Storm fails if all rates of its last state are 0, so give that state a transition.
        if contents := self._contents(self._idling(), limit):
            _remove_idling(contents)
        return contents

    def mend_deadlocks(self, contents: Contents) -> None:
        """Count a state whose rates are all 0 as a deadlock, and give deadlocks their rewards."""
        stuck = contents.labels["deadlock"]
        if stuck.any() and contents.rewards:
            # Storm gives a deadlock no state reward, though the chain stays there for ever.
            idling = self._contents(self._idling(), contents.size)
            assert idling is not None
            for name, values in idling.rewards.items():
                contents.rewards[name][stuck] = values[stuck]
        contents.labels["deadlock"] = stuck | (contents.matrix @ np.ones(contents.size) == 0)

    def _idling(self) -> str:
        """The model with a self-loop everywhere: the same states in order, and no deadlock."""
        return jani_source.with_idling(self.source) if self.jani else self.source + _IDLING

    def _instantiate(self, source: str) -> Any:
        model = self._parse(source)
        try:
            kind = model.model_type.name
        except ValueError:  # stormpy has no name for these
            kind = "a timed automaton or a game"
        if kind not in ("CTMC", "DTMC"):
            raise InputError(f"{self.path}: the model's type is {kind}, {NOT_A_CHAIN}")
        definitions = _definitions(self.path, model.constants, self.constants)
        return self.storm.instantiate_constants(model, definitions)[0]

    def _parse(self, source: str) -> Any:
        if self.jani:
            return self.storm.parse_jani_model_from_string(source)[0]
        file = self.folder / "model.prism"
        file.write_text(prism_source.with_type_first(source), encoding="utf-8")
        # Simplifying would turn a variable that never changes into a constant, and hide it.
        return self.storm.parse_prism_program(file, prism_compatibility=True, simplify=False)

    def _contents(self, source: str, limit: int) -> Contents | None:
        model = self._instantiate(source)  # afresh, since a build adds variables to it
        # Unchecked, a variable that leaves its range wraps round. But the checks also want
        # probabilities to sum to exactly 1, so a DTMC gets them only to explain such a fault.
        discrete = model.model_type.name == "DTMC"
        if not (file := self._explore(model, limit, checked=not discrete)):
            return None
        contents = read_umb(file)
        if discrete and contents.labels.pop(_OUT_OF_BOUNDS, np.False_).any():
            try:
                self._explore(model, limit, checked=True)
            except RuntimeError as error:
                if "out-of-bounds" in str(error):
                    raise
            raise InputError(f"{self.path}: an update takes a variable out of its range.")
        contents.variables = _own_variables(contents, model.expression_manager)
        if self.jani:  # its labels and rewards are transient variables, and no part of the state
            for name in (*contents.labels, *contents.rewards):
                contents.variables.pop(name, None)
                if name.startswith(jani_source.CONSTANT):
                    del contents.rewards[name]
        return contents

    def _explore(self, model: Any, limit: int, checked: bool) -> Path | None:
        """Write the chain to a file, so that Storm's copy is freed before ours is made."""
        options, developer = self.storm.BuilderOptions(), self.storm.developer
        options.set_build_all_labels()
        options.set_build_all_reward_models()
        options.set_build_state_valuations()
        options.set_exploration_checks(checked)
        options.set_add_out_of_bounds_state(not checked)
        search = developer.ExplicitModelBuilderOptions[float]()
        search.exploration_state_limit = limit + 1
        chain = developer.make_explicit_model_builder[float](model, options, None, search).build()
        if chain.nr_states > limit > SAMPLE:
            return None
        plain, file = self.storm.io.UmbExportOptions(), self.folder / "model.umb"
        plain.compression = self.storm.io.CompressionMode.NO_COMPRESSION
        self.storm.io.export_to_umb(chain, file, options=plain)
        return file


def _remove_idling(contents: Contents) -> None:
    """Take the added self-loops out of a CTMC. A DTMC with an empty row is refused anyway."""
    loops = contents.matrix.diagonal() - 1
    contents.matrix.setdiag(np.where(loops > CANCELLATION, loops, 0))


@contextmanager
def _quiet_storm(path: Path, prism: str) -> Iterator[Any]:
    """stormpy, with its log turned off and its exceptions turned into ours, by the `prism` text."""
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
        raise InputError(prism_source.explained(path, prism, message)) from None
    finally:
        stormpy.developer.set_log_level(level)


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
