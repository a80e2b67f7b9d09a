"""Commands of the form `ctmc COMMAND MODEL --PARAM VALUE`, whose flags follow from the model."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from ctmc import models
from ctmc.cli.model_file import ModelFile
from ctmc.cli.parameters import REQUIRED, Parameter, flag, infer_value, model_parameters
from ctmc.cli.user_model import UserModel, is_user_model, user_errors
from ctmc.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from ctmc.modelling.model import Model

Source: TypeAlias = "type[Model] | UserModel | ModelFile"
Decorator: TypeAlias = Callable[[Any], Any]

_OWN_MEASURES = (
    "pmf[STATE], prob[LABEL], prob[CONDITION], reward[NAME], rate[RULE], lost[RULE], "
    "mean[VARIABLE], var[VARIABLE], moment[VARIABLE,n], quantile[VARIABLE,p]"
)


@dataclasses.dataclass(frozen=True)
class ModelFlags:
    """What builds a model, and the parameters that were typed for it.

    `taken` holds the command's flags, which take precedence over a parameter of that name.
    """

    type: Source
    given: dict[str, Any]
    taken: frozenset[str] = frozenset()

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.type, type)

    @property
    def parameters(self) -> dict[str, Parameter]:
        if isinstance(self.type, UserModel | ModelFile):
            return self.type.parameters
        return model_parameters(self.type)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that were typed and, for a user's function, the defaults of the rest."""
        if not isinstance(self.type, UserModel):
            return self.given
        values = {name: self.given.get(name, p.default) for name, p in self.parameters.items()}
        return {name: value for name, value in values.items() if value is not REQUIRED}

    def flag(self, name: str) -> str:
        """The flag of a parameter, which is `--model-NAME` if the command has `--NAME` itself."""
        return flag(f"model_{name}" if flag(name) in self.taken else name)

    def open(self, names: Iterable[str] = ()) -> functools.partial[Any]:
        """The model with `names` left to a study. It is not built, since it may be unstable."""
        known = {*self.values, *names}
        needed = (n for n, parameter in self.parameters.items() if parameter.default is REQUIRED)
        if missing := [self.flag(name) for name in needed if name not in known]:
            example = f" For example: {self.type.example}" if self.type.example else ""
            raise InputError(f"The model {self.type.name} needs {', '.join(missing)}.{example}")
        return functools.partial(self.type, **self.values)

    def build(self) -> Any:
        """The built-in model, or the user's lattice or chain."""
        return self.open()()

    def shown(self, problem: Any = None, without: Iterable[str] = ()) -> dict[str, Any]:
        """The parameters for a heading or for JSON. A built-in `problem` knows its own."""
        from ctmc.modelling.model import plain_parameter

        values = problem.parameters() if self.is_built_in and problem else self.values
        return {
            n: plain_parameter(x) for n, x in values.items() if x is not None and n not in without
        }


def model_type(name: str) -> type[Model]:
    """The class of a built-in model."""
    return getattr(models, models.REGISTRY[name])


def summary(model: type[Model]) -> str:
    """The first line of the model's documentation."""
    return (inspect.getdoc(model) or "").split("\n")[0]


def model_command(
    name: str,
    *,
    epilog: str | None = None,
    files: Callable[[str], click.Command] | None = None,
    constants: bool = False,
    own: Sequence[Decorator] = (),
    built_in: bool = True,
) -> Callable[[Callable[..., Any]], click.Group]:
    """Make a command from a function with click options, whose first argument is `ModelFlags`.

    `files` gives the command to run when a path is typed in place of a model. With `constants`, a
    PRISM or JANI file may stand for the model. `own` are options of a user's model or file alone.
    Without `built_in`, the help offers only a user's own model.
    """
    return lambda function: _ModelGroup(name, function, epilog, files, constants, own, built_in)


class _ModelGroup(click.Group):
    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        epilog: str | None,
        files: Callable[[str], click.Command] | None,
        constants: bool,
        own: Sequence[Decorator],
        built_in: bool,
    ) -> None:
        target = "MODEL|FILE" if files or constants else "MODEL"
        super().__init__(
            name,
            help=inspect.getdoc(function),
            epilog=epilog,
            options_metavar="",
            subcommand_metavar=f"{target} [--PARAMETER VALUE ...] [OPTIONS]",
        )
        self.function, self.files, self.constants, self.own = function, files, constants, own
        self.built_in = built_in
        self.options: list[click.Parameter] = getattr(function, "__click_params__", [])[::-1]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith("-") and args[0] not in ctx.help_option_names:
            raise click.UsageError(f"Name the model or file first, and {args[0]} after it.", ctx)
        if args and is_user_model(args[0]):
            self._start_devices(ctx, args)
        return super().parse_args(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(models.REGISTRY)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = (option.get_help_record(ctx) for option in self.options)
        with formatter.section("Options"):
            formatter.write_dl([record for record in records if record])
        with formatter.section("Models"):
            if self.built_in:
                formatter.write_text(", ".join(models.REGISTRY))
            own = "Or your own" if self.built_in else "Your own"
            formatter.write_text(
                f"{own}, as FILE.py:NAME: a lattice, a chain, or a function that returns one."
            )
            if self.constants:
                formatter.write_text("Or a PRISM or JANI file, with its constants in --const.")
            formatter.write_text(f"For its parameters: ctmc {self.name} MODEL --help")

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name in models.REGISTRY:
            model = model_type(cmd_name)
            measures = ", ".join(usage for usage, _ in model.law_type.usage().values()) + "."
            if self.name == "solve":
                measures += f"\n\n\b\nExample:\n  ctmc solve {model.name} {model.example}"
            return self._command(model, summary(model), measures, ())
        if is_user_model(cmd_name):
            own = UserModel(cmd_name)
            verbatim = "\n\n".join(f"\b\n{part}" for part in own.help.split("\n\n") if part)
            return self._command(own, verbatim, f"{_OWN_MEASURES}.", self.own)
        if self.files and any(mark in cmd_name for mark in "./\\"):
            return self.files(cmd_name)
        if self.constants and any(mark in cmd_name for mark in "./\\"):
            from ctmc.cli.solve_file import const, max_states

            file = ModelFile(cmd_name)
            return self._command(
                file, file.help, f"{_OWN_MEASURES}.", (const, max_states, *self.own)
            )
        hint = did_you_mean(cmd_name, models.REGISTRY)
        raise InputError(
            f"Unknown model {cmd_name!r}.{hint} The models are: {', '.join(models.REGISTRY)}. "
            "Your own is named as FILE.py:NAME."
        )

    def _start_devices(self, ctx: click.Context, args: list[str]) -> None:
        """Read `--devices` before the user's file runs, which may start JAX with one device."""
        early = [option for option in self.options if option.is_eager]
        lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
        reader = click.Command(None, lenient, params=early, add_help_option=False)
        reader.make_context(ctx.info_name, list(args))

    def _command(
        self, source: Source, help: str, measures: str, more: Sequence[Decorator]
    ) -> click.Command:
        command = click.Command(source.name, help=help, epilog=f"Measures: {measures}")
        for add in more:
            add(command)
        options = [*command.params, *self.options]
        taken = frozenset({"--help", *(name for option in options for name in option.opts)})
        blank = ModelFlags(source, {}, taken)
        parameters = list(blank.parameters.values())

        def run(**settings: Any) -> Any:
            if isinstance(source, ModelFile):
                source.max_states = settings.pop("max_states")
            given = {
                name: infer_value(text) for name, text in settings.pop("constants", {}).items()
            }
            for number, parameter in enumerate(parameters):
                if (text := settings.pop(f"parameter_{number}")) is not None:
                    given[parameter.name] = parameter.read(text)
                if settings.pop(f"not_{number}", False):
                    given[parameter.name] = False
            with user_errors() if isinstance(source, UserModel) else nullcontext():
                return self.function(dataclasses.replace(blank, given=given), **settings)

        flags = (_flags(blank.flag(p.name), number, p) for number, p in enumerate(parameters))
        command.params, command.callback = [*(f for each in flags for f in each), *options], run
        return command


def _flags(name: str, number: int, parameter: Parameter) -> list[click.Option]:
    """A truth value is set by `--x` or `--x true`, and cleared by `--no-x` or `--x false`."""
    names, help = [name, f"parameter_{number}"], parameter.description
    if parameter.kind != "bool":
        return [click.Option(names, metavar=parameter.kind.upper(), help=help)]
    return [
        click.Option(names, is_flag=False, flag_value="true", metavar="[true|false]", help=help),
        click.Option([f"--no-{name[2:]}", f"not_{number}"], is_flag=True, hidden=True),
    ]
