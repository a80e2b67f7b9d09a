"""The lattice that users write: its rules, and what they know of it beyond any truncation."""

from ctmc.chains.lattice import LatticeRules


class Lattice(LatticeRules):
    """A chain whose states are integer vectors, given by its rules.

    `variables` maps each name to its number of values (0, 1, ..., n − 1), or to `None` for a
    variable without bound, which `stationary` truncates. A move does not happen if it would leave
    the lattice, or the states where `valid` is true. Moves across the truncation are blocked too,
    unless `edge` is a state to redirect them to. With `discrete`, rates are probabilities per
    step, and the rest stays put. `labels` and `rewards` map names to functions of the state.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> print(round(ctmc.stationary(queue).mean("Q"), 9))
    1.0
    """
