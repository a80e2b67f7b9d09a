"""The `ctmc` command: its table of subcommands, and how errors become exit codes."""

import gc
import os
import sys
from importlib import import_module
from typing import NoReturn

import click

from ctmc import __version__
from ctmc.cli.output import is_one_of_several, tolerate_any_encoding
from ctmc.errors import InputError, SolveError
from ctmc.runtime.cache import keep_compiled_code

# A command's module is named after it, and is loaded only when the command runs.
_COMMANDS = {
    "solve": "Solve a model or a file, and print its measures.",
    "transient": "Follow a model or a file in time, and print its measures.",
    "passage": "Find the law of the time to reach a target, or of a sojourn.",
    "models": "List the models, with their parameters and measures.",
    "fit": "Fit geometric or exponential terms, and compare with the paper.",
    "optimize": "Find the parameters that minimise a measure.",
    "policy": "Find the best action in each state of your own lattice.",
    "sweep": "Solve a model over a grid of parameters.",
    "limit": "Find how measures behave as a parameter goes to a limit.",
    "truncation": "Show how the answer converges as the truncation grows.",
    "conjecture": "Test the observer model's limits as nu goes to 0 or infinity.",
    "export": "Write a chain as .tra, .drn, .mtx or .npz.",
}
_EXAMPLES = """\b
Examples:
  ctmc solve observer --lam 1 --mu 1 --nu 0.01
  ctmc solve observer --lam 1 --mu 1 --nu 1 --measure 'pmf[140]' --json
  ctmc solve mine.py:breakdowns --lam 0.9 --measure 'mean[Q]'
  ctmc solve chain.tra --measure 'prob[full]'

\b
Exit codes: 0 done; 1 a check disagrees; 2 bad input;
3 no answer at this accuracy, or not within memory."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"ctmc.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


@click.group(
    "ctmc",
    cls=_Commands,
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, message="ctmc %(version)s")
def cli() -> None:
    """Stationary distributions of large Markov chains: right, or an error."""


def run(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    tolerate_any_encoding()
    try:
        code = cli.main(arguments, "ctmc", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return 2
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return 130
    except InputError as error:
        return _fail(str(error), 2)
    except SolveError as error:
        return _fail(str(error), 3)
    except OSError as error:
        return _fail(f"{error.strerror or error}: {error.filename or 'while writing'}.", 2)
    except (MemoryError, RuntimeError, ValueError) as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            return _fail("Out of memory. Use a smaller truncation or a looser tol.", 3)
        if is_one_of_several():
            return _fail(f"Another process of this run ended, or cannot be reached: {error}", 3)
        raise
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return code if isinstance(code, int) else 0


def main() -> NoReturn:
    """The installed entry point."""
    keep_compiled_code()
    # Collecting garbage while JAX loads, and again at exit, is much of a short run.
    gc.set_threshold(200_000)
    code = run()
    gc.freeze()
    # A normal exit would wait for the kernel that is still running, or for the other processes.
    if code == 130 or (code > 1 and is_one_of_several()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _fail(message: str, code: int) -> int:
    click.echo(f"Error: {message}", err=True)
    return code
