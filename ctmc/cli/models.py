"""`ctmc models`: what can be solved, and what can be asked of it."""

from typing import Any

import click

from ctmc.cli import options
from ctmc.cli.model_command import model_type, summary
from ctmc.cli.output import print_json, print_table, print_text
from ctmc.cli.parameters import flag, model_parameters
from ctmc.models import REGISTRY


@click.command("models")
@click.argument("name", required=False, type=click.Choice(list(REGISTRY)), metavar="[MODEL]")
@options.json
def command(name: str | None, as_json: bool) -> None:
    """List the models, or the parameters and measures of one."""
    records = {each: _record(each) for each in ([name] if name else REGISTRY)}
    if as_json:
        print_json({"models": records})
    elif name is None:
        rows = [
            (each, r["summary"], " ".join(map(flag, r["parameters"])))
            for each, r in records.items()
        ]
        print_table(["model", "what it is", "parameters"], rows)
        print_text("\nFor the details of one: ctmc models MODEL")
    else:
        record = records[name]
        print_text(f"{record['summary']}\n")
        print_table(
            ["parameter", "meaning"],
            [(flag(n), about) for n, about in record["parameters"].items()],
        )
        print_text()
        print_table(["measure", "meaning"], record["measures"].items())
        print_text(f"\nExample: {record['example']}")


def _record(name: str) -> dict[str, Any]:
    model = model_type(name)
    return {
        "summary": summary(model),
        "parameters": {key: p.description for key, p in model_parameters(model).items()},
        "measures": dict(model.law_type.usage().values()),
        "example": f"ctmc solve {name} {model.example}",
    }
