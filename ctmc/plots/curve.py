"""Draw measures against time, and the law of a passage time."""

import numpy as np

from ctmc.plots.canvas import Canvas, literal
from ctmc.plots.scales import scale_of, whole_ticks
from ctmc.questions.curve import Curve
from ctmc.questions.passage_law import PassageLaw

_POINTS = 200
_DEEPEST = 1e-10  # a rare measure rises from 0, and a longer axis would flatten the rest
_SHOWN = {"linear": 0.98, "log": 0.9999}  # of the chance that the target is reached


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
        axes.set(xlabel=name, ylabel=literal(measure), yscale=canvas.scale or scale_of(later))
        axes.set_xscale(scale_of(times) if is_uneven else "linear")
        whole_ticks(axes, "x", given)
        if axes.get_yscale() == "log" and curve[measure].min() < (floor := _DEEPEST * later.max()):
            axes.set_ylim(floor, 2 * curve[measure].max())


def draw_passage(canvas: Canvas, law: PassageLaw) -> None:
    """The density on a linear axis, and beside it the tail on a logarithmic one."""
    scales, name = canvas.law_scales(), "steps n" if law.discrete else "time t"
    for axes, scale in zip(canvas.panels(len(scales), "scale"), scales, strict=True):
        times = np.linspace(0, law.quantile(_SHOWN[scale] * law.probability) or 1.0, _POINTS)
        times = np.unique(times.round().astype(int)) if law.discrete else times[1:]
        style = ".-" if len(times) < 60 else "-"
        if scale == "log":
            axes.plot(times, law.sf(times), style)
            axes.set(
                ylabel=f"P(T > {name[-1]})", yscale="log" if law.probability > 0.99 else "linear"
            )
        else:
            axes.plot(times, law.pdf(times), style)
            axes.set(ylabel="P(T = n)" if law.discrete else "density", ylim=(0, None))
        axes.set_xlabel(name)
        whole_ticks(axes, "x", times)
