"""An M/M/1 retrial queue: a customer who finds the server busy joins an orbit and tries again."""

import ctmc
from ctmc import Lattice, Step

lam, mu, theta = 0.8, 1.0, 0.5  # arrivals, service, and retries of each customer in orbit

queue = Lattice(
    {"orbit": None, "busy": 2},
    [
        Step(lam, busy=+1),  # a move off the lattice does not happen, so only when idle
        Step(lambda busy: lam * busy, orbit=+1),
        Step(mu, busy=-1),
        Step(lambda orbit: theta * orbit, orbit=-1, busy=+1),
    ],
)
result = ctmc.stationary(queue, measures=["mean[orbit]", "mean[busy]"])
print(result)

rho = lam / mu
known = rho / (1 - rho) * (rho + lam / theta)
assert abs(result.mean("orbit") / known - 1) < 1e-9
