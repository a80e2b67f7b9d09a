"""A model with known answers, for the tests of studies: M/M/c with a price on speed."""

from typing import ClassVar

import equinox as eqx
import numpy as np

import ctmc
from ctmc.fitting.regions import Region
from ctmc.modelling.model import Model, parameter
from ctmc.results.law import measure
from ctmc.results.state_law import DiscreteLaw
from ctmc.runtime.tracing import is_traced


class QueueLaw(DiscreteLaw):
    price: float = eqx.field(default=0.0)

    @property
    @measure
    def mean(self):
        """The mean number in the system."""
        return self.expectation(lambda Q: Q)

    @property
    @measure
    def cost(self):
        """The mean, and the price of the servers."""
        return self.mean + self.price

    @measure
    def pmf(self, k: int):
        """The probability of k customers."""
        if k >= len(self.values):
            raise ctmc.InputError(f"The truncation does not reach {k}.")
        return np.asarray(self.values)[k]


class Queue(Model):
    """Poisson arrivals to identical servers."""

    name: ClassVar[str] = "queue"
    law_type: ClassVar = QueueLaw
    default_measures: ClassVar = ("mean",)

    lam: float = parameter("The arrival rate.")
    mu: float = parameter("The rate of a server.")
    servers: int = parameter("Their number.", default=1, static=True)
    prices: tuple[float, ...] = parameter("Of a unit of speed, and a server.", default=(1.0, 0.0))

    def __check_init__(self):
        if not is_traced(self.lam, self.mu) and self.lam >= self.mu * self.servers:
            raise ctmc.InputError(f"Unstable: lam = {self.lam} is too high, so the queue grows.")

    def chain(self, truncation):
        service = ctmc.Step(lambda Q: self.mu * np.minimum(Q, self.servers), Q=-1)
        return ctmc.Lattice({"Q": None}, [ctmc.Step(self.lam, Q=+1), service]).chain(truncation)

    def law(self, chain, pi):
        return QueueLaw(pi, chain.space, (self.prices[0] * self.mu + self.prices[1]) * self.servers)

    def first_truncation(self, tol, measures):
        return 64

    def regions(self, result):
        k = np.arange(self.servers, 30)
        rho = self.lam / self.mu / self.servers
        return [Region("all busy", k, np.asarray(result.pi)[k], roots=[rho])]


def register(monkeypatch, model=Queue):
    """Make a model known to the command line."""
    monkeypatch.setitem(ctmc.models.REGISTRY, "queue", "Queue")
    monkeypatch.setitem(vars(ctmc.models), "Queue", model)
