"""The lattice that users write: its rules, and what they know of it beyond any truncation."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx

from ctmc.chains.lattice import Jump, LatticeRules, Step
from ctmc.errors import InputError
from ctmc.runtime import checks

if TYPE_CHECKING:
    from ctmc.truncation.matrix_geometric_law import MatrixGeometricLaw


class Lattice(LatticeRules):
    """A chain whose states are integer vectors, given by its rules.

    The rate Q(x, y) is the sum of the rates of the rules that take the state x to y. A move does
    not happen if it would leave the lattice, or the states where `valid` is true.

    Arguments:
        variables: For each name, its number of values (0, 1, ..., n − 1), or `None` for a variable
            without bound, which `stationary` truncates.
        rules: The `Step`s and `Jump`s.
        valid: A function that is true at the states of the chain. By default all points are.
        discrete: Whether rates are probabilities per step. The rest of the probability stays put.
        edge: `"block"` for moves across the truncation, or a state to redirect them to.
        labels: Sets of states by name, each a function of the state, for the measure `prob`.
        rewards: Functions of the state by name, for the measure `reward`.
        repeats_from: The level from which the rules no longer depend on the one unbounded
            variable. It makes `exact` and `ctmc.fit` available.
        lyapunov: A function g ≥ 0 of the state, whose drift Σ Q(x, y) (g(y) − g(x)) is negative
            outside a finite set. It makes `stationary(..., bound=True)` available.

    Raises:
        InputError: A size, rule or keyword is not valid, or a rule names an unknown variable.

    >>> queue = ctmc.Lattice({"Q": None}, [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1)])
    >>> print(round(ctmc.stationary(queue).mean("Q"), 9))
    1.0
    """

    repeats_from: int | None = eqx.field(static=True)
    lyapunov: Callable[..., Any] | None = eqx.field(static=True)

    def __init__(
        self,
        variables: Mapping[str, int | None],
        rules: Sequence[Step | Jump],
        *,
        valid: Callable[..., Any] | None = None,
        discrete: bool = False,
        edge: Any = "block",
        labels: Mapping[str, Callable[..., Any]] | None = None,
        rewards: Mapping[str, Callable[..., Any]] | None = None,
        repeats_from: int | None = None,
        lyapunov: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(
            variables,
            rules,
            valid=valid,
            discrete=discrete,
            edge=edge,
            labels=labels,
            rewards=rewards,
        )
        if repeats_from is not None:
            repeats_from = checks.whole_number("repeats_from", repeats_from)
            self._require_levels("repeats_from")
        if lyapunov is not None and not callable(lyapunov):
            raise InputError("lyapunov must be a function of the variables, such as lambda Q: Q.")
        self.repeats_from = repeats_from
        self.lyapunov = lyapunov

    def exact(self) -> "MatrixGeometricLaw":
        """The stationary law with no truncation, for a lattice with `repeats_from`.

        Above the boundary, the probabilities of successive levels satisfy π(k + 1) = π(k) R
        (Neuts). The matrix R comes from logarithmic reduction (Latouche and Ramaswami).

        Returns:
            A law with the measures of a result, and with `roots`, the non-zero eigenvalues of R.

        Raises:
            InputError: `repeats_from` is missing, the rules do not repeat from there, the chain is
                unstable, or it has several closed classes.
            SolveError: The chain is too near instability for float64.

        >>> rules = [ctmc.Step(3.0, Q=+1), ctmc.Step(lambda Q: 2.0 * np.minimum(Q, 2), Q=-1)]
        >>> law = ctmc.Lattice({"Q": None}, rules, repeats_from=2).exact()
        >>> print(round(7 * law.mean("Q"), 9), law.roots)
        24.0 [0.75]
        """
        from ctmc.truncation.matrix_geometric import solve_repeating

        self._require_levels("An exact law")
        if self.repeats_from is None:
            raise InputError(
                "This lattice has no closed form unless its levels repeat. If its rules no longer "
                f"depend on {self.unbounded[0]} from a level K on, give it repeats_from=K."
            )
        return solve_repeating(self, self.repeats_from)

    def _require_levels(self, what: str) -> None:
        if len(self.unbounded) != 1:
            raise InputError(
                f"{what} needs exactly one variable without bound, but this lattice has "
                f"{' and '.join(self.unbounded) or 'none'}. Solve it with ctmc.stationary."
            )
