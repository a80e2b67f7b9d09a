"""What `ctmc transient` and `ctmc passage` share: a model or a file, with its times."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ctmc
from ctmc.cli import solve_file
from ctmc.cli.model_command import ModelFlags, model_command
from ctmc.cli.output import title
from ctmc.cli.ranges import read_numbers
from ctmc.errors import InputError

_SETS = ("target", "avoid")


def _read_list(ctx: click.Context, option: click.Parameter, text: str | None) -> Any:
    return None if text is None else read_numbers(option.opts[0], text)


def number_list(flag: str, name: str, help: str) -> Callable[[Any], Any]:
    """An option that takes numbers as a list or a range."""
    return click.option(flag, name, metavar="LIST", callback=_read_list, help=help)


initial = click.option(
    "--initial",
    metavar="STATE",
    default="init",
    help="The state, label or condition to start from.  [default: the label init]",
)


def model_or_file(name: str, epilog: str) -> Callable[[Callable[..., None]], click.Group]:
    """Make a command from a function of a problem, its heading, its JSON keys and the options."""

    def make(function: Callable[..., None]) -> click.Group:
        def on_model(flags: ModelFlags, **settings: Any) -> None:
            problem = flags.build()
            named = {"model": flags.type.name, "parameters": flags.shown(problem)}
            function(problem, title(flags.type.name, flags.shown(problem)), named, **settings)

        def file_command(path: str) -> click.Command:
            def on_file(**settings: Any) -> None:
                hints = {hint: settings.pop(hint) for hint in solve_file.HINTS}
                formulas = _formulas(path, settings)
                chain = solve_file.load_file(path, **hints, labels=formulas)
                if isinstance(chain, ctmc.Result):
                    raise InputError(f"{path} is a saved result, which holds no chain.")
                settings |= {key: f"ctmc_{key}" for key in _SETS if f"ctmc_{key}" in formulas}
                function(chain, path, {}, **settings)

            return click.command(path, help=function.__doc__)(
                solve_file.reading_options(like(on_file))
            )

        def like(other: Any) -> Any:
            other.__doc__ = function.__doc__
            other.__click_params__ = list(vars(function)["__click_params__"])
            return other

        return model_command(name, epilog=epilog, files=file_command)(like(on_model))

    return make


def _formulas(path: str, settings: dict[str, Any]) -> dict[str, str]:
    """The sets that Storm should read, since they may name the model's constants and formulas."""
    from ctmc.chains.conditions import is_condition
    from ctmc.io.beside import split_name
    from ctmc.io.languages import PRISM

    if split_name(Path(path))[1] not in PRISM:
        return {}
    given = {f"ctmc_{key}": text for key in _SETS if (text := settings.get(key))}
    formulas = {
        name: text for name, text in given.items() if is_condition(text) or text.isidentifier()
    }
    # Storm adds these two labels only after it has built the states.
    return {
        name: text for name, text in formulas.items() if not re.search(r"\b(init|deadlock)\b", text)
    }
