"""Options that several commands share, each a click decorator."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ctmc.cli.output import is_one_of_several, reserve_standard_output
from ctmc.io.atomic import check_writable

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _writable(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        check_writable(path)
    return path


def _drawable(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None:
        from ctmc.plots.canvas import check_drawable

        check_drawable(path)
    return path


def _start_devices(ctx: click.Context, option: click.Parameter, text: str | None) -> Any:
    """Prepare JAX before its first use: split the CPU if needed, and join other processes."""
    if text is None:
        return None
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise click.BadParameter(f"give a count or 'all', not {text!r}.")
    import jax

    from ctmc.runtime.devices import join_processes

    if not is_one_of_several():  # for a user's model, this runs twice
        join_processes()
        if is_one_of_several():
            reserve_standard_output()
    alone = not is_one_of_several()
    if text != "all" and alone and "JAX_NUM_CPU_DEVICES" not in os.environ:
        try:
            jax.config.update("jax_num_cpu_devices", min(int(text), 256))
        except RuntimeError:  # JAX is already running, with the devices that it has
            return int(text)
    return text if text == "all" else int(text)


def read_box(ctx: click.Context, option: click.Parameter, text: str | None) -> Any:
    """One bound for all variables, or `H=25,L=1400` as a dictionary."""
    if text is None:
        return None
    try:
        if "=" not in text:
            return int(text)
        pairs = [item.split("=") for item in text.split(",")]
        bounds = {name.strip(): int(bound) for name, bound in pairs}
    except ValueError:
        raise click.BadParameter(
            f"give a whole number, or one for each variable as in H=25,L=1400, not {text!r}."
        ) from None
    if len(bounds) < len(pairs):
        raise click.BadParameter(f"{text!r} names a variable twice.")
    return bounds


def output(help: str, required: bool = False) -> Callable[[_Command], _Command]:
    """`--output PATH`, checked before the work starts."""
    path = click.Path(path_type=Path)
    return click.option("--output", type=path, callback=_writable, help=help, required=required)


def solver(command: _Command) -> _Command:
    """`--tol`, `--method` and `--backend`."""
    return tol(_method(backend(command)))


def goal(command: _Command) -> _Command:
    """`--minimize` and `--maximize`."""
    least = click.option("--minimize", metavar="MEASURE", help="The measure to make small.")
    most = click.option("--maximize", metavar="MEASURE", help="Or the measure to make large.")
    return least(most(command))


measure = click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME",
    help="A measure to report, such as mean or 'pmf[3]'. Repeat it for more.",
)
truncation = click.option(
    "--truncation",
    metavar="N",
    callback=read_box,
    help="Fix the truncation: one number or, on a lattice, one for each variable, as in "
    "H=25,L=1400.  [default: grows to meet tol]",
)
tol = click.option(
    "--tol", type=float, metavar="T", help="The error allowed, in L1.  [default: 1e-10]"
)
relative_tol = click.option(
    "--tol", default=1e-10, metavar="T", show_default=True, help="The relative error allowed."
)
_method = click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="auto, gth, levels, dissection, hessenberg, lines, lines-direct, gauss-seidel, "
    "bicgstab, gmres, multilevel, multigrid, power or control-instants.  [default: auto]",
)
backend = click.option(
    "--backend",
    type=click.Choice(["auto", "jax", "numba"]),
    default="auto",
    help="Whose kernels run the method. Numba's serve one CPU only.  [default: auto]",
)
initial = click.option(
    "--initial",
    metavar="STATE",
    help="The state or label to start from, such as S=99,I=1. It matters if there are several "
    "closed classes, as with a conserved sum.",
)
exact = click.option("--exact", is_flag=True, help="Evaluate the closed form instead of the chain.")
device = click.option("--device", metavar="NAME", help="cpu, gpu or gpu:1.  [default: the best]")
devices = click.option(
    "--devices",
    metavar="COUNT",
    callback=_start_devices,
    is_eager=True,
    help="Spread the work over this many devices, or 'all' (of every process of the run).",
)
json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, nothing else.")
plot = click.option(
    "--plot",
    type=click.Path(path_type=Path),
    callback=_drawable,
    help="Draw a picture: .png, .svg or .pdf.",
)
