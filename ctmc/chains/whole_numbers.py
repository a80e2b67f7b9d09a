"""Arrays of whole numbers that turn into floats where NumPy's would silently overflow.

A user's function gets these for its variables. They still index a table and take `&`, as floats
would not, and `Q**10` is still right at Q = 100.
"""

from typing import Any

import numpy as np

from ctmc.errors import InputError

# What each operation that can overflow gives in floats.
_IN_FLOATS: dict[Any, Any] = {
    np.add: np.add,
    np.subtract: np.subtract,
    np.multiply: np.multiply,
    np.power: np.power,
    np.square: np.square,
    np.left_shift: lambda a, b: a * 2.0**b,
}
_NEED_EVERY_DIGIT = {
    np.remainder,
    np.fmod,
    np.divmod,
    np.bitwise_and,
    np.bitwise_or,
    np.bitwise_xor,
}


class _Guarded(np.ndarray):  # type: ignore[type-arg]
    """Whole numbers, or floats that stand for whole numbers beyond 64 bits."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        overflowed = any(map(_has_overflowed, inputs))
        if overflowed and ufunc in _NEED_EVERY_DIGIT:
            raise InputError(
                f"A function of the state takes {ufunc.__name__} of whole numbers that overflow 64 "
                "bits. Reduce them sooner, as in (a % m) * (b % m) % m."
            )
        plain = [unguarded(value) for value in inputs]
        if "out" in keywords:  # `x *= Q` gets a new array, which may need another type
            outputs = keywords.pop("out")
            if outputs[0] is not inputs[0] or outputs[0].dtype.kind not in "iu":
                keywords["out"] = tuple(map(unguarded, outputs))
        whole = all(np.asarray(value).dtype.kind in "biu" for value in plain if _is_plain(value))
        if whole and ufunc in _IN_FLOATS and method == "__call__" and all(map(_is_plain, plain)):
            largest = [
                np.abs([np.min(x, initial=0), np.max(x, initial=0)], dtype=float).max()
                for x in plain
            ]
            with np.errstate(over="ignore"):
                bound = (np.add if ufunc is np.subtract else _IN_FLOATS[ufunc])(*largest)
                if bound >= 2.0**63:
                    value = _IN_FLOATS[ufunc](*(np.asarray(x, float) for x in plain))
                    if not np.abs(value).max(initial=0) < 2.0**63:
                        return np.asarray(value).view(_Guarded)
        value = getattr(ufunc, method)(*plain, **keywords)
        if overflowed and ufunc in _IN_FLOATS and isinstance(value, np.ndarray):
            return value.view(_Guarded)
        return guarded(value)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return guarded(super().__array_function__(function, types, arguments, keywords))


def guarded(values: Any) -> Any:
    """An array of whole numbers as one that cannot overflow. Anything else is left as it is."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return np.asarray(values, np.int64).view(_Guarded)
    return values


def unguarded(values: Any) -> Any:
    """The plain array again."""
    return values.view(np.ndarray) if isinstance(values, _Guarded) else values


def _is_plain(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | int | float)


def _has_overflowed(value: Any) -> bool:
    return (
        isinstance(value, _Guarded)
        and value.dtype.kind == "f"
        and not np.abs(unguarded(value)).max(initial=0) < 2.0**63
    )
