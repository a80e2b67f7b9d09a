"""Draw a run's ratios: python -m benchmarks.figure RUN.json docs/figures/benchmarks.png."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctmc.plots.canvas import drawing, save_figure


def ratios(topics: dict[str, Any]) -> Iterator[tuple[str, float]]:
    """Each comparison's name, and the peer's time over ours."""

    def rows(topic: str, table: int = 0) -> list[dict[str, Any]]:
        return topics[topic][table]["rows"] if topic in topics else []

    accurate = [row for row in rows("observer", -1)[1:] if row["L1 error"] <= 1e-10]
    best: dict[str, float] = {}
    for row in sorted(accurate, key=lambda row: -row["seconds"]):
        best[row["solver"].split(",")[0]] = row["× ctmc"]
    yield from ((f"observer: {peer}", ratio) for peer, ratio in best.items())
    for row in rows("embedded"):
        yield f"M/G/1, {row['work'].split('(')[0]}: LAPACK", row["× ctmc"]
    for row in rows("elimination"):
        yield f"{row['chain']}: {row['peer']}", row["× ctmc"]
    for row in rows("sparse"):
        stopped = ", stopped" if row["Storm error"] is None else ""
        yield f"{row['chain']}: Storm{stopped}, first solve", row["× ctmc"]
    for row in rows("sparse", 1):
        yield f"small {row['chain'].removesuffix('.prism')}: Storm, first solve", row["× ctmc"]
    for row in rows("millions"):
        yield f"{row['chain']}: PyAMG, first solve", row["× first"]
    for row in rows("everyday"):
        yield f"{row['chain']}: SciPy", row["× warm"]


def draw(topics: dict[str, Any], path: str) -> None:
    names, values = zip(*ratios(topics), strict=True)
    with drawing(None, None) as canvas:
        axes = canvas.whole(8, 1 + 0.25 * len(names)).subplots()
        colours = ["C0" if value >= 1 else "C3" for value in values]
        bars = axes.barh(names, [value - 1 for value in values], left=1, color=colours)
        labels = [f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in values]
        axes.bar_label(bars, labels, padding=3)
        axes.set(xscale="log", xlim=(min(1, *values) / 3, 2.5 * max(values)))
        axes.set(xlabel="the peer's time / ctmc's, warm unless marked", ylim=(len(names), -1))
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.grid(False, axis="y")
        axes.axvline(1, color="black", linewidth=0.8)
        save_figure(path, canvas.figure)


if __name__ == "__main__":
    draw(json.loads(Path(sys.argv[1]).read_text())["topics"], sys.argv[2])
