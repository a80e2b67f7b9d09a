"""Draw docs/figures/second-order.png: the coefficient c of the conjecture against the load."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ctmc
from ctmc.models import Observer
from ctmc.models.observer.second_order import observations_to_stop, remainders

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)

loads = np.r_[np.linspace(0.005, 0.95, 190), 1 - np.geomspace(0.05, 1e-5, 50), 1, 2]
left.plot(loads, [observations_to_stop(rho) / 4 for rho in loads], label="predicted, h/4")
solved = [0.05, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.97, 1.0, 1.25, 1.5, 1.75, 2.0]
found = [ctmc.conjecture(rho).second_order["p_stopped"].found for rho in solved]
left.plot(solved, found, "o", label="measured")
left.set(xlabel="load ρ", ylabel="c μ", title="P(S = 0) = ½ − c ν log(1/ν) + O(ν)")
left.legend()

rates = np.geomspace(1e-3, 1e-15, 25)
shortfalls = [remainders(ctmc.stationary(Observer(1.0, 1.0, nu)).law)[0] for nu in rates]
middles, logs = np.sqrt(rates[1:] * rates[:-1]), -np.log(rates)
slopes, term = (np.diff(v) / np.diff(logs) for v in (shortfalls, np.sqrt(rates) * logs**2 / 4))
right.loglog(middles, -term, label="from the term ¼ ν√ν log²(1/ν)")
right.loglog(middles, 0.5 - slopes, "o", ms=4, label="measured")
right.set(xlabel="ν", ylabel="½ − local slope", title="The slow approach at ρ = 1")
right.invert_xaxis()
right.legend()
figure.savefig(Path(__file__).parents[1] / "figures/second-order.png", dpi=110)
