"""Draw the observer model's approach to its limit."""

from typing import Any

import numpy as np

from ctmc.plots.canvas import Canvas

_LABELS = {
    "zero": {
        "distance": "gap to the conjectured transform",
        "p_stopped": "P(S = 0)",
        "mass_q": "mass along each axis",
        "scaled_mean_q": "ν E[Q]",
        "kolmogorov_q": "Kolmogorov distance, Q axis",
        "kolmogorov_s": "Kolmogorov distance, S axis",
    },
    "infinity": {
        "distance": "total variation",
        "pgf_gap": "gap to exp(ρ(xy − 1))",
        "scaled_mismatch": "ν P(Q ≠ S)",
        "scaled_excess": "ν (E[Q] − ρ)",
    },
}


def draw_conjecture(canvas: Canvas, found: Any) -> None:
    """The scaled law, each figure's distance to its limit, and that over the plain rate."""
    from matplotlib import colormaps

    zero = found.limit == "zero"
    nu = np.array([point.nu for point in found.points])
    rates = f"λ = {found.lam:g}, μ = {found.mu:g}, ν → {'0' if zero else '∞'}"
    canvas.title = canvas.title or f"{rates}: {found.verdict} (numerical evidence)"
    law, errors, rate = canvas.whole(13, 4.3).subplots(1, 3)
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(nu)))
    for point, colour in zip(found.points, colours, strict=True):
        law.plot(*point.profile, color=colour, label=f"ν = {point.nu:g}")
    if zero:
        law.axhline(0.5, color="k", linestyle="--", linewidth=1, label="conjecture")
        law.set(xlabel="t", ylabel="eᵗ P(νQ > λt)", title="Half an exponential law")
    else:
        law.set(xlabel="k", ylabel="ν (P(Q = k) − Poisson)", title="The first-order term")
    law.legend(fontsize=8, ncols=2)

    for name, label in _LABELS[found.limit].items():
        figures = [point.figures[name] for point in found.points]
        gaps = np.array([abs(figure.value - figure.claimed) for figure in figures])
        errors.loglog(nu, gaps, "o-", ms=4, label=label)
        rate.semilogx(nu, gaps / nu if zero else gaps * nu, "o-", ms=4)
    errors.set(xlabel="ν", ylabel="distance to the limit", title="Each figure")
    errors.legend(fontsize=8)
    title = "Flat for ν, sloped for ν log(1/ν)" if zero else "Flat for 1/ν"
    rate.set(xlabel="ν", ylabel="distance / ν" if zero else "distance × ν", title=title)
    rate.set_ylim(0, 1.1 * rate.get_ylim()[1])
    if zero:
        errors.invert_xaxis()
        rate.invert_xaxis()
