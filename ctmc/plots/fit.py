"""Draw each region's values, its terms, and what is left over."""

import numpy as np

from ctmc.fitting.exponentials import Samples, subsample
from ctmc.fitting.fit import Fit
from ctmc.fitting.region_fit import RegionFit
from ctmc.plots.canvas import Axes, Canvas, literal

_MOST_REGIONS = 12


def draw_fit(canvas: Canvas, found: Fit) -> None:
    """A pair of panels for each region. Of many, those that disagree come first."""
    filled = [region for region in found.regions if region.region.values.any()]
    regions = sorted(filled, key=lambda region: region.verdict != "disagrees")[:_MOST_REGIONS]
    columns = min(max(len(regions), 1), 2 if len(regions) == 4 else 3)
    rows = max(-(-len(regions) // columns), 1)
    figure = canvas.whole(max(4.4 * columns, 7), 4.2 * rows + 0.4)
    part = f" ({len(regions)} of {len(filled)} regions)" if len(regions) < len(filled) else ""
    canvas.title = ((canvas.title or "") + part).strip()
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[5, 2] * rows)
    for number, region in enumerate(regions):
        row, column = divmod(number, columns)
        above = figure.add_subplot(grid[2 * row, column])
        _draw(above, figure.add_subplot(grid[2 * row + 1, column], sharex=above), region)


def _draw(above: Axes, below: Axes, found: RegionFit) -> None:
    region = found.region
    samples = Samples(region.values, region.rtol, region.atol)
    k, shown = samples.k, subsample(len(samples.k), 40)
    points = region.points[k]
    above.set_title(literal(f"{region.name}: {found.verdict}"))
    above.plot(points[shown], np.abs(samples.values[shown]), "ko", ms=3.5, label="solved")
    above.set_yscale("log", nonpositive="mask")
    above.set_ylabel("probability" if region.geometric else "density")
    above.tick_params(labelbottom=False)
    low, high = above.get_ylim()

    gaps = {}
    if found.mixture is not None:
        for term, values in zip(found.terms, found.mixture.terms(k).T, strict=False):
            if term.predicted is None or term.predicted.imag < 0:
                continue  # a complex pair is drawn once, as its envelope
            root = term.predicted
            name = f"{root.real:.4g}" + (f" ± {root.imag:.4g}i" if root.imag else "")
            name = ("root " if region.geometric else "exponent ") + name
            name += f", power {term.power}" if term.power else ""
            negative = not root.imag and term.weight is not None and term.weight.real < 0
            size = np.abs(values) * (2 if root.imag else 1)
            above.plot(
                points, size, "--" if negative else "-", label=name + " (negative)" * negative
            )
            high = max(high, min(1.5 * size.max(), 1e3 * high))
        gaps["predicted terms"] = samples.values - found.mixture(k)
    if region.exact is not None:
        gaps["closed form"] = samples.values - region.exact[k]
    above.set_ylim(low / 10, high)
    above.legend(fontsize=8)

    for (name, gap), style in zip(gaps.items(), ("C0.", "C1x"), strict=False):
        relative = np.abs(gap / samples.scale).clip(1e-17)
        below.semilogy(points[shown], relative[shown], style, ms=4, label=name)
    below.axhline(found.tolerance, color="C3", linewidth=1, label="allowed")
    below.set(yscale="log", xlabel="k" if region.geometric else "x", ylabel="relative misfit")
    below.set_ylim(top=below.get_ylim()[1] * 1e3)
    below.xaxis.get_major_locator().set_params(integer=region.geometric)  # type: ignore[call-arg]
    below.legend(fontsize=7, ncols=3, loc="upper center", columnspacing=0.8, handletextpad=0.3)
