"""Commands of the form `ctmc COMMAND MODEL --PARAM VALUE`, whose flags follow from the model."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal

import click

from ctmc import models
from ctmc.errors import InputError

if TYPE_CHECKING:
    from ctmc.truncation.model import Model

Kind = Literal["number", "whole", "list", "text"]


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    """A model's type, and the parameters that were typed for it."""

    type: type[Model]
    given: dict[str, Any]

    def build(self, **more: Any) -> Model:
        """The model. `more` sets parameters that come from elsewhere, such as a range."""
        values = self.given | more
        fields = parameter_fields(self.type).values()
        missing = [flag(f.name) for f in fields if is_required(f) and f.name not in values]
        if missing:
            raise InputError(
                f"The model {self.type.name} needs {', '.join(missing)}. "
                f"For example: {self.type.example}"
            )
        return self.type(**values)


def model_type(name: str) -> type[Model]:
    """The class of a built-in model."""
    return getattr(models, models.REGISTRY[name])


def parameter_fields(model: type[Model]) -> dict[str, dataclasses.Field[Any]]:
    """The model's parameters by name."""
    return {field.name: field for field in dataclasses.fields(model) if "help" in field.metadata}


def is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def kind(field: dataclasses.Field[Any]) -> Kind:
    """How a parameter is read from text, judged by its annotation."""
    annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
    if annotation.startswith(("tuple", "Sequence", "collections.abc.Sequence")):
        return "list"
    if annotation.startswith("str") or "Literal" in annotation or "Distribution" in annotation:
        return "text"
    return "whole" if annotation.split(" | ")[0] == "int" else "number"


def read_value(field: dataclasses.Field[Any], text: str) -> Any:
    """A parameter's value from its text. The model itself judges whether it is allowed."""

    def number(word: str) -> float:
        try:
            return float(word)
        except ValueError:
            raise InputError(f"{flag(field.name)} takes numbers, but got {word!r}.") from None

    match kind(field):
        case "text":
            return text
        case "list":
            inside = text.strip().removeprefix("[").removesuffix("]")
            return tuple(map(number, inside.split(","))) if inside.strip() else ()
        case "whole":
            return int(value) if (value := number(text)).is_integer() else value
        case "number":
            return number(text)


def model_command(
    name: str, *, epilog: str | None = None, files: Callable[[str], click.Command] | None = None
) -> Callable[[Callable[..., Any]], click.Group]:
    """Make a command from a function with click options, whose first argument is `ModelFlags`.

    `files(path)` gives the command to run when a path is typed in place of a model.
    """
    return lambda function: _ModelGroup(name, function, epilog, files)


class _ModelGroup(click.Group):
    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        epilog: str | None,
        files: Callable[[str], click.Command] | None,
    ) -> None:
        target = "MODEL|FILE" if files else "MODEL"
        super().__init__(
            name,
            help=inspect.getdoc(function),
            epilog=epilog,
            options_metavar="",
            subcommand_metavar=f"{target} [--PARAMETER VALUE ...] [OPTIONS]",
        )
        self.function = function
        self.files = files
        self.options: list[click.Parameter] = getattr(function, "__click_params__", [])[::-1]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith("-") and args[0] not in ctx.help_option_names:
            raise click.UsageError(f"Name the model or file first, and {args[0]} after it.", ctx)
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(models.REGISTRY)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = (option.get_help_record(ctx) for option in self.options)
        with formatter.section("Options"):
            formatter.write_dl([record for record in records if record])
        with formatter.section("Models"):
            formatter.write_text(", ".join(models.REGISTRY))
            formatter.write_text(f"For its parameters: ctmc {self.name} MODEL --help")

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name in models.REGISTRY:
            return self._command(model_type(cmd_name))
        if self.files and any(mark in cmd_name for mark in "./\\"):
            return self.files(cmd_name)
        nearest = get_close_matches(cmd_name, models.REGISTRY, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"Unknown model {cmd_name!r}.{hint} The models are: {', '.join(models.REGISTRY)}."
        )

    def _command(self, model: type[Model]) -> click.Command:
        fields = parameter_fields(model)

        def run(**options: Any) -> Any:
            typed = {name: options.pop(f"parameter_{n}") for n, name in enumerate(fields)}
            given = {
                name: read_value(fields[name], text)
                for name, text in typed.items()
                if text is not None
            }
            return self.function(ModelFlags(model, given), **options)

        flags = [
            click.Option([flag(name), f"parameter_{n}"], metavar=kind(f).upper(), help=describe(f))
            for n, (name, f) in enumerate(fields.items())
        ]
        measures = ", ".join(usage for usage, _ in model.law_type.usage().values())
        example = f"\n\n\b\nExample:\n  ctmc solve {model.name} {model.example}"
        return click.Command(
            model.name,
            callback=run,
            params=[*flags, *self.options],
            help=summary(model),
            epilog=f"Measures: {measures}.{example if self.name == 'solve' else ''}",
        )


def summary(model: type[Model]) -> str:
    """The first line of the model's documentation."""
    return (inspect.getdoc(model) or "").split("\n")[0]


def describe(field: dataclasses.Field[Any]) -> str:
    """A parameter's help, with its default."""
    if is_required(field):
        return f"{field.metadata['help']}  [required]"
    default = "" if field.default in (None, ()) else f"  [default: {field.default}]"
    return field.metadata["help"] + default
