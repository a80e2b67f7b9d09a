"""Judge a range of generated cases, or show one."""

import json
from collections import Counter
from pathlib import Path

import click

from benchmarks.generated.cases import case
from benchmarks.generated.families import FAMILIES
from benchmarks.generated.judge import FAULTS, OUTCOMES, Verdict, judge
from benchmarks.generated.workers import verdicts

_NOTABLE = 5.0  # seconds


@click.command()
@click.argument("first", type=click.IntRange(0))
@click.argument("last", type=click.IntRange(0), required=False)
@click.option("--processes", type=click.IntRange(1), default=2, help="Workers, of one thread each.")
@click.option("--json", "path", type=click.Path(path_type=Path), help="Save every verdict here.")
def main(first: int, last: int | None, processes: int, path: Path | None) -> None:
    """Judge the seeds from FIRST up to but not including LAST, or show the case FIRST."""
    if last is None:
        _show(first)
        return
    reached = []
    try:
        for verdict in verdicts(range(first, last), processes):
            reached.append(verdict)
            if verdict.outcome in (*FAULTS, "slow") or verdict.seconds > _NOTABLE:
                print(verdict, flush=True)
    finally:
        _tabulate(reached)
        if path:
            path.write_text(json.dumps([v._asdict() for v in sorted(reached)], indent=1) + "\n")


def _show(seed: int) -> None:
    shown = case(seed)
    facts = {"family": shown.family, "stable": shown.stable, "tol": shown.tol}
    for key, value in (facts | shown.parameters | shown.keywords | shown.measures).items():
        print(f"{key}: {value}", flush=True)
    print(judge(shown, progress=True))


def _tabulate(reached: list[Verdict]) -> None:
    groups = {name: [v for v in reached if v.family == name] for name in FAMILIES}
    rows = [["family", "cases", *OUTCOMES, "seconds"]]
    for name, group in (groups | {"all": reached}).items():
        if group:
            counts, seconds = Counter(v.outcome for v in group), sum(v.seconds for v in group)
            cells = (str(counts[outcome] or ".") for outcome in OUTCOMES)
            rows.append([name, str(len(group)), *cells, f"{seconds:.1f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *numbers in rows:
        print(name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), sep="  ")


if __name__ == "__main__":
    main()
