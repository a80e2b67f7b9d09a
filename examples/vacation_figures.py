"""Figures 3 to 8 of Sakuma, Boxma and Phung-Duc: the best level at which to switch a server on.

Usage: python examples/vacation_figures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ctmc
from ctmc.models import VacationMPH1

ALPHAS = np.arange(1, 31) / 10


def best_level(r1: float, alpha: float):
    """The optimum over the levels 0, 0.1, ..., 40 for the speed r1·x^alpha + 1, if it is stable."""
    try:
        model = VacationMPH1(lam=1, work="erlang(k=2,mean=2)", r1=r1, alpha=alpha)
    except ctmc.InputError:
        return None
    return ctmc.optimize(model, "cost", {"activation": (0, 40, 0.1)}, progress=False)


def cost_curves(alphas=(0.5, 1, 2), factors=(0.1, 1, 10, 100)) -> Figure:
    figure = Figure((13, 4), layout="constrained")
    for number, (axes, alpha) in enumerate(zip(figure.subplots(1, 3), alphas, strict=False), 3):
        for colour, r1 in enumerate(factors):
            if found := best_level(r1, alpha):
                curve = [(point.parameters["activation"], point.value) for point in found.points]
                level = found.best["activation"]
                axes.semilogy(
                    *np.array(curve).T, f"C{colour}", label=f"r1 = {r1}: best {level:.1f}"
                )
                axes.plot(level, found.value, f"C{colour}o")
        axes.set(title=f"Figure {number}: alpha = {alpha}", xlabel="activation", ylabel="cost")
        axes.legend(fontsize=8)
    return figure


def best_exponents(alphas=ALPHAS, factors=(0.1, 1, 10)) -> Figure:
    figure = Figure((13, 4), layout="constrained")
    for number, (axes, r1) in enumerate(zip(figure.subplots(1, 3), factors, strict=False), 6):
        optima = ((alpha, best_level(r1, alpha)) for alpha in alphas)
        rows = [(alpha, found.value, found.best["activation"]) for alpha, found in optima if found]
        alpha, cost, level = np.array(rows).T
        title = f"Figure {number}: r1 = {r1}, best alpha {alpha[cost.argmin()]:.1f}"
        print(f"{title}, cost {cost.min():.6f}")
        axes.plot(alpha, cost, "C0.-")
        axes.set(title=title, xlabel="alpha")
        axes.set_ylabel("least cost", color="C0")
        twin = axes.twinx()
        twin.plot(alpha, level, "C1.--")
        twin.set_ylabel("best activation", color="C1")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    cost_curves().savefig(folder / "vacation-cost.png", dpi=90)
    best_exponents().savefig(folder / "vacation-alpha.png", dpi=90)
