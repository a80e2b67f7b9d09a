"""The two kinds of rule on a lattice: a step by a fixed offset, and a jump to new values."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from ctmc.errors import InputError
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar

Rate: TypeAlias = Scalar | Callable[..., Any]
_Module = TypeVar("_Module", bound=eqx.Module)


class _Rule(eqx.Module):
    rate: Rate
    name: str | None = eqx.field(static=True)

    def named(self, name: str) -> Self:
        """The same rule with a name, for the measures `rate[NAME]` and `lost[NAME]`.

        Several rules may share a name. `Result.seen_by` gives the law just before their moves.

        >>> rules = [ctmc.Step(1.0, Q=+1).named("arrive"), ctmc.Step(2.0, Q=-1)]
        >>> print(round(7 * ctmc.stationary(ctmc.Lattice({"Q": 3}, rules)).lost("arrive"), 12))
        1.0
        """
        if not (isinstance(name, str) and name and name == name.strip()):
            raise InputError(f'A rule\'s name must be text such as "arrive", but is {name!r}.')
        return with_fields(self, name=name)


class Step(_Rule):
    """A rule that adds fixed amounts to some variables: Q(x, x + changes) = rate(x).

    Arguments:
        rate: A number, or a function whose arguments are named after variables. It is called on
            whole NumPy arrays, so write `np.minimum(Q, c)` or `mu * (Q > 0)`, not `if`.
        **changes: For each variable that changes, a whole number.

    Raises:
        InputError: A change is not a whole number, or nothing changes.

    >>> rules = [ctmc.Step(3.0, Q=+1), ctmc.Step(lambda Q: 1.0 * Q, Q=-1)]
    >>> print(round(ctmc.stationary(ctmc.Lattice({"Q": None}, rules)).mean("Q"), 9))
    3.0
    """

    changes: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __init__(self, rate: Rate, /, **changes: int) -> None:
        for name, change in changes.items():
            if not isinstance(change, int | np.integer):
                raise InputError(
                    f"A step changes {name} by a whole number, not by {change!r}. "
                    "For a change that depends on the state, use a Jump."
                )
        if not any(changes.values()):
            raise InputError("A step must change a variable, as in Step(rate, Q=+1).")
        self.rate, self.name = checks.plain_number(rate), None
        self.changes = tuple((name, int(change)) for name, change in changes.items())


class Jump(_Rule):
    """A rule that sets some variables to new values: Q(x, values(x)) = rate(x).

    Arguments:
        rate: A number or a function of the state, as for a `Step`.
        **values: For each variable that is set, a number or a function of the state before the
            jump, as in `Jump(nu, S=lambda Q: Q)`.

    Raises:
        InputError: No variable is set.

    >>> catastrophes = ctmc.Lattice({"Q": None}, [ctmc.Step(3.0, Q=+1), ctmc.Jump(1.0, Q=0)])
    >>> print(round(ctmc.stationary(catastrophes).pmf(0), 9))
    0.25
    """

    values: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(self, rate: Rate, /, **values: int | Callable[..., Any]) -> None:
        if not values:
            raise InputError("A jump must set a variable, as in Jump(rate, Q=0).")
        self.rate, self.name = checks.plain_number(rate), None
        self.values = tuple(values.items())


def with_fields(module: _Module, **fields: Any) -> _Module:
    """A copy of a rule or a lattice with other fields. `tree_at` cannot reach the static ones."""
    changed = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(changed, name, value)
    return changed


def wrong_rate(rule: int, rate: Any, state: str) -> InputError:
    """The error for a rate that is negative, infinite or NaN. Rules count from 1."""
    hint = " It may overflow float64." * bool(rate == np.inf)
    return InputError(
        f"Rule {rule} has rate {rate:g} in state {state}, but a rate must be finite and at least "
        f"0.{hint}"
    )
