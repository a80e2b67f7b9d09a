"""Checks of parameters. Traced values cannot be inspected, and pass."""

import math
from collections.abc import Collection, Hashable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from ctmc.errors import InputError, did_you_mean
from ctmc.runtime.forks import require_own_jax
from ctmc.runtime.tracing import is_traced


def real(name: str, value: Any) -> Any:
    """Any real number as a float, be it a Fraction, a Decimal or SymPy's. A tracer stays."""
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        if isinstance(value, str | bytes | np.complexfloating):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, but is {value!r}.") from None
    except OverflowError:
        raise InputError(f"{name} is too large for float64.") from None
    if number == 0 and value:
        raise InputError(f"{name} is too small for float64, which would make it 0.")
    return number


def plain_number(value: Any) -> Any:
    """A Fraction, a Decimal or a SymPy number as a float. Anything else stays as it is."""
    exact = isinstance(value, Fraction | Decimal) or getattr(value, "is_number", None) is True
    return real("A parameter", value) if exact else value


def reals(name: str, values: Any) -> Any:
    """An array of real numbers. Objects become floats, and other types stay as they are."""
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype == object:
        floats = (real(f"{name}, at entry {at},", entry) for at, entry in enumerate(array.flat))
        return np.fromiter(floats, np.float64, array.size).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        held = "text" if array.dtype.kind in "US" else array.dtype
        raise InputError(f"{name} must hold real numbers, but holds {held}.")
    return array


def positive(name: str, value: Any) -> Any:
    """Require a finite number above 0, and return it as a float."""
    if not is_traced(value) and not 0 < real(name, value) < math.inf:
        raise InputError(f"{name} must be positive and finite, but is {value}.")
    return value if is_traced(value) else float(value)


def non_negative(name: str, value: Any) -> Any:
    """Require a finite number of at least 0, and return it as a float."""
    if not is_traced(value) and not 0 <= real(name, value) < math.inf:
        raise InputError(f"{name} must be finite and at least 0, but is {value}.")
    return value if is_traced(value) else float(value)


def level(name: str, value: Any) -> float:
    """Require the probability of a quantile, which is strictly between 0 and 1."""
    if not 0 < (number := float(real(name, value))) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.99, but is {value}.")
    return number


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Require an integer of at least `minimum`, and return it as an `int`."""
    if is_traced(value):
        raise InputError(f"{name} sets the shape of the chain, so it cannot be a traced value.")
    number = real(name, value)
    if not (number.is_integer() and number >= minimum):
        raise InputError(f"{name} must be a whole number of at least {minimum}, but is {value}.")
    return int(number)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of the `choices`, and suggest the nearest."""
    if not isinstance(value, Hashable) or value not in choices:
        hint = did_you_mean(value, choices)
        listed = ", ".join(choices) or "none"
        raise InputError(f"Unknown {name} {value!r}.{hint} The choices are: {listed}.")


def usable_jax() -> None:
    """Refuse to work after a fork, or once float64 has been turned off."""
    require_own_jax()
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("ctmc needs float64, but jax_enable_x64 was turned off. Leave it on.")


def tolerance(tol: float) -> float:
    """Require a tolerance that double precision can meet."""
    tol = positive("tol", tol)
    if not 1e-15 <= tol < 1:
        raise InputError(f"tol must be below 1 and, in float64, at least 1e-15, but is {tol}.")
    return tol
