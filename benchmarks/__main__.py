"""Run benchmarks by topic, print their tables, and save them as JSON."""

import dataclasses
import json
import os
import pkgutil
import platform
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import click

import ctmc
from benchmarks.harness import Options
from ctmc.cli.output import print_table
from ctmc.io.atomic import atomic_write

_FOLDER = Path(__file__).parent
_TOPICS = [
    module.name
    for module in pkgutil.iter_modules([str(_FOLDER)])
    if not module.ispkg and "\ndef run(" in (_FOLDER / f"{module.name}.py").read_text()
]


@click.command()
@click.argument("topics", nargs=-1, type=click.Choice(_TOPICS))
@click.option("--quick", is_flag=True, help="Small sizes, to check that everything runs.")
@click.option("--chains", type=click.Path(exists=True, path_type=Path), help="Published chains.")
@click.option("--json", "path", type=click.Path(path_type=Path), help="Save the tables here.")
def main(topics: tuple[str, ...], quick: bool, chains: Path | None, path: Path | None) -> None:
    """Run the benchmarks named, or all. The peers come with: pip install '.[bench]'."""
    versions = {name: metadata.version(name) for name in ("jax", "numpy", "scipy")}
    record: dict[str, Any] = {
        "machine": {"cores": os.cpu_count(), "processor": platform.machine()},
        "versions": {"python": platform.python_version(), "ctmc": ctmc.__version__} | versions,
        "topics": {},
    }
    for topic in topics or _TOPICS:
        tables = record["topics"][topic] = []
        for table in import_module(f"benchmarks.{topic}").run(Options(quick, chains)):
            tables.append(dataclasses.asdict(table))
            headers = list(dict.fromkeys(key for row in table.rows for key in row))
            rows = [[_short(row.get(key)) for key in headers] for row in table.rows]
            print_table(headers, rows, table.title)
            click.echo(table.note + "\n")
        if path:
            with atomic_write(path) as file:
                file.write(json.dumps(record, indent=1, default=float).encode())


def _short(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else value


if __name__ == "__main__":
    main()
