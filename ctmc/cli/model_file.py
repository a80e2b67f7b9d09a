"""A PRISM or JANI file as a model whose parameters are its open constants."""

from pathlib import Path
from typing import Any

import ctmc
from ctmc.cli.parameters import Parameter, whole_if_possible
from ctmc.errors import InputError


class ModelFile:
    """Calling it with constants builds the chain. Only Storm knows their names and types."""

    example = ""
    help = "A PRISM or JANI model. The study varies its open constants, and --const sets the rest."

    def __init__(self, path: str) -> None:
        from ctmc.io.beside import split_name
        from ctmc.io.languages import LANGUAGES

        if split_name(Path(path))[1] not in LANGUAGES:
            raise InputError(
                f"{path} has no parameters to vary. Name a built-in model, FILE.py:NAME, or a "
                f"model with constants: {', '.join(LANGUAGES)}."
            )
        self.name = path
        self.parameters: dict[str, Parameter] = {}
        self.max_states: int | None = None

    def __call__(self, /, **constants: Any) -> Any:
        # A range gives 2.0 where the constant may be an integer.
        plain = {
            k: whole_if_possible(v) if isinstance(v, float) else v for k, v in constants.items()
        }
        return ctmc.load(self.name, constants=plain, max_states=self.max_states)
