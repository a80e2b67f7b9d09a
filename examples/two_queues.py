"""Two queues in a row, with feedback from the second to the first: a Jackson network."""

import numpy as np

import ctmc
from ctmc import Lattice, Step

lam, mu1, mu2, back = 1.0, 2.0, 2.5, 0.25

network = Lattice(
    {"A": None, "B": None},
    [
        Step(lam, A=+1),
        Step(mu1, A=-1, B=+1),
        Step(mu2 * back, B=-1, A=+1),
        Step(mu2 * (1 - back), B=-1),
    ],
    labels={"crowded": lambda A, B: A + B > 10},
)
result = ctmc.stationary(network, measures=["mean[A]", "mean[B]", "prob[crowded]"])
print(result)

k = np.arange(result.truncation)
first, second = ((1 - rho) * rho**k for rho in lam / (1 - back) / np.array([mu1, mu2]))
assert np.abs(result.pi - np.outer(first, second)).sum() < 1e-10
