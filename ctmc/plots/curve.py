"""Draw measures against time, and the law of a passage time."""

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import scale_of
from ctmc.questions.curve import Curve
from ctmc.questions.passage_law import PassageLaw

_POINTS = 200
_SHOWN = 0.9999  # of the chance that the target is reached


def draw_curve(canvas: Canvas, curve: Curve) -> None:
    """A panel for each measure."""
    ((name, given),) = curve.over.items()
    times = np.array(given, float)
    order = np.argsort(times)
    for axes, measure in zip(
        canvas.panels(len(curve.measures), "measure"), curve.measures, strict=True
    ):
        axes.plot(times[order], curve[measure][order], ".-" if len(times) <= 30 else "-")
        # A curve often starts near 0, which does not make its bulk small.
        later = curve[measure][order][len(times) // 4 :]
        is_uneven = len(times) > 2 and np.ptp(np.diff(times[order])) > 0.1 * np.ptp(times)
        axes.set(xlabel=name, ylabel=literal(measure), yscale=scale_of(later))
        axes.set_xscale(scale_of(times) if is_uneven else "linear")


def draw_passage(canvas: Canvas, law: PassageLaw) -> None:
    """The density on a linear axis, and beside it the tail on a logarithmic one."""
    end = law.quantile(_SHOWN * law.probability)
    bulk = law.quantile(0.98 * law.probability)
    name = "steps n" if law.discrete else "time t"
    panels = [canvas.ax] if canvas.ax else canvas.whole(9, 4).subplots(1, 2)
    for axes, top, is_tail in zip(panels, (bulk, end), (False, True), strict=False):
        times = np.linspace(0, top or 1.0, _POINTS)
        times = np.unique(times.round()) if law.discrete else times[1:]
        axes.plot(
            times, law.sf(times) if is_tail else law.pdf(times), ".-" if len(times) < 60 else "-"
        )
        label = "P(T = n)" if law.discrete else "density"
        axes.set(xlabel=name, ylabel=f"P(T > {name[-1]})" if is_tail else label)
        axes.set(yscale="log") if is_tail and law.probability > 0.99 else axes.set_ylim(bottom=0)
