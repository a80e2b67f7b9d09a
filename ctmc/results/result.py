"""A solved law, with how it was found and how far it can be trusted."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import isfunction, signature
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ctmc.chains.naming import is_labelled
from ctmc.errors import InputError
from ctmc.results.frame import law_frame
from ctmc.results.law import Law, Measure
from ctmc.results.resolution import relative_error
from ctmc.results.state_law import ANNOTATED, DiscreteLaw, StateLaw, annotation
from ctmc.runtime import checks
from ctmc.runtime.tracing import Scalar, is_traced

_UNTRUSTED = 0.01  # a value that may be off by this share of itself gets a warning


class AccuracyWarning(RuntimeWarning):
    """A value that was not asked for is too small for the error of its law."""


class Result(eqx.Module):
    """What `stationary` returns. The attributes of its `law`, such as `pi`, are its own too.

    Arguments:
        law: The probabilities, with their measures.
        method: The solver that gave the answer. `backend`, `device`, `states`, `iterations`,
            `seconds` and `notes` say more of what was done.
        residual: ‖πQ‖₁ as a share of the total flow, recomputed from the chain.
        error: An estimate of the solver's L1 error.
        truncation_error: The L1 error of cutting an infinite model down to the chain: an estimate,
            unless the truncation was accepted on its bound. `grid_error` is the estimate for a
            continuous model.
        truncation_bound: A bound on that error plus the solver's `error`, or None if there is only
            the estimate. With it come `intervals` that hold the true values of the measures. On a
            lattice both rest on a drift condition that is checked at many states, not at every one.
        entrywise: Whether small entries have small relative error too.
        converged: False only under `jit` or `vmap`, where the law is then NaN.

    Raises:
        InputError: A measure, state, label or reward that is asked for does not exist.

    >>> result = ctmc.stationary(ctmc.models.Observer(lam=1.0, mu=1.0, nu=1.0))
    >>> print(round(result.mean, 6), round(result.measure("pmf[0,0]"), 6))
    1.344638 0.165276
    """

    law: Law
    method: str = eqx.field(static=True)
    states: int = eqx.field(static=True)
    residual: Scalar
    error: Scalar
    iterations: Any = 0
    entrywise: Any = False
    converged: Any = True
    truncation: int | None = eqx.field(static=True, default=None)
    truncation_error: Scalar = 0.0
    grid_error: Scalar = 0.0
    device: str = eqx.field(static=True, default="cpu")
    seconds: float = 0.0
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    model: str | None = eqx.field(static=True, default=None)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())
    asked: tuple[str, ...] = eqx.field(static=True, default=())
    backend: str = eqx.field(static=True, default="jax")
    truncation_bound: float | None = None
    intervals: dict[str, tuple[float, float]] = eqx.field(default_factory=dict)
    known: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "law":
            raise AttributeError(name)
        member = getattr(type(self.law), name, None)
        if name in (*ANNOTATED, "quantile") and self._is_one_state_law:
            return self._warning_if_small(name)
        if np.ndim(self.residual) == 0 or not (isinstance(member, property) or isfunction(member)):
            return getattr(self.law, name)
        if isinstance(member, property):
            return self._of_each(lambda law: getattr(law, name))
        return lambda *args, **more: self._of_each(lambda law: getattr(law, name)(*args, **more))

    @property
    def _is_one_state_law(self) -> bool:
        return isinstance(self.law, StateLaw) and not (is_traced(self) or np.ndim(self.residual))

    def _warning_if_small(self, name: str) -> Callable[..., Scalar]:
        @wraps(method := getattr(self.law, name))
        def read(*args: Any, **keywords: Any) -> Scalar:
            value = method(*args, **keywords)
            arguments = signature(method).bind(*args, **keywords).args
            self._warn_if_small(
                Measure(name, arguments, f"{name}[{','.join(map(str, arguments))}]")
            )
            return value

        return read

    def _warn_if_small(self, measure: Measure) -> None:
        law, error = self.law, float(self.truncation_error + (0 if self.entrywise else self.error))
        assert isinstance(law, StateLaw)
        if not error or "".join(measure.text.split()) in {"".join(n.split()) for n in self.asked}:
            return
        # What is 0 on all the states that were kept may be positive beyond them.
        is_open = self.truncation_error and measure.name in ("prob", "reward", "rate")
        is_unseen = is_open and not np.any(annotation(law.space, measure))
        if is_unseen or relative_error(law, measure, error) > _UNTRUSTED:
            free = ", and leave the truncation free" * bool(law.space.cut_axes)
            warnings.warn(
                f"{measure.text} depends on probabilities that are too small to be trusted, since "
                f"the law has an error of {error:.0e}. Name it in `measures` when solving{free}.",
                AccuracyWarning,
                stacklevel=3,
            )

    def _of_each(self, read: Callable[[Law], Any]) -> Any:
        """Read each law of a batch that `vmap` has returned."""
        for _ in range(np.ndim(self.residual)):
            read = jax.vmap(read)
        return read(self.law)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.law)})

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, as plain numbers and text."""
        return dict(self.settings)

    @property
    def extents(self) -> dict[str, int]:
        """On a lattice, the bound that each variable stays below. It serves as a `truncation`."""
        return self.law.extents

    @property
    def measures(self) -> dict[str, Scalar]:
        """The measures that were asked for, by their names as given."""
        return {name: self.measure(name) for name in self.asked}

    def measure(self, name: str | Measure) -> Scalar:
        """The value of a measure, named as on the command line: `result.measure("pmf[3]")`."""
        text = name.text if isinstance(name, Measure) else name
        for known, value in self.known:  # found on the way to a transient law
            if known == text:
                return value
        found = self.__getattr__("measure")(name)
        if isinstance(name, str) and self._is_one_state_law:
            self._warn_if_small(self.law.parse(name))
        return found

    def seen_by(self, name: str) -> "Result":
        """The law just before the moves of the rules of this name, such as what arrivals see.

        It is π(x) r(x) / Σ π r, where r(x) is the rate of those moves. Blocked ones do not count.
        If the moves are rare, name `rate[NAME]` in `measures` when solving.

        Raises:
            InputError: No rule has this name, or its moves never happen.

        >>> rules = [ctmc.Step(1.0, Q=+1), ctmc.Step(2.0, Q=-1).named("leave")]
        >>> result = ctmc.stationary(ctmc.Lattice({"Q": None}, rules))
        >>> print(round(result.seen_by("leave").mean("Q"), 8))
        2.0
        """
        if not hasattr(self.law, "seen_by") or np.ndim(self.residual):
            raise InputError("seen_by needs one result of a lattice whose rules are named.")
        law, rate = self.law.seen_by(name), Measure("rate", (name,), f"rate[{name}]")
        known = is_traced(self) or rate.text in self.asked
        gain = 1.0 if known else max(1.0, relative_error(self.law, rate, 1.0))
        return replace(
            self,
            law=law,
            error=self.error * (1.0 if known or self.entrywise else gain),
            truncation_error=self.truncation_error * gain,
            truncation_bound=None,
            intervals={},
            asked=tuple(n for n in self.asked if not n.startswith(("rate", "lost", "accumulated"))),
            known=(),
            notes=(f"The law just before the moves named {name}.", *self.notes),
        )

    def expectation(self, function: Any) -> Scalar:
        """E[f] = Σ π(x) f(x).

        Arguments:
            function: A function of the variables, an array over the states, or a dict or Series
                that is labelled by state. States that a dict leaves out count as 0.

        Raises:
            InputError: The values do not fit the states, or their labels do not match.

        >>> machine = ctmc.Chain.from_generator({"up": {"down": 1}, "down": {"up": 3}})
        >>> print(round(ctmc.stationary(machine).expectation({"down": -2, "up": 10}), 12))
        7.0
        """
        if is_labelled(function):
            if not isinstance(self.law, DiscreteLaw):
                raise InputError("This law does not list its states, so give a function of them.")
            function = self.law.space.arrange(function, "The function")
        elif not (callable(function) or isinstance(function, jax.Array)):
            function = checks.reals("The function", function)
        return self.__getattr__("expectation")(function)

    def to_frame(self) -> Any:
        """The law as a pandas frame, with a row for each state and the column `probability`.

        The index holds the states' names, or else their variables, or else their numbers. The law
        of a workload has a row for each of some points `x`, with its `cdf` and `density`.

        Raises:
            InputError: pandas is not installed, or the result is traced or a batch.

        >>> machine = ctmc.Chain.from_generator({"up": {"down": 1}, "down": {"up": 3}})
        >>> print(ctmc.stationary(machine).to_frame()["probability"].round(12).to_dict())
        {'up': 0.75, 'down': 0.25}
        """
        if is_traced(self) or np.ndim(self.residual):
            raise InputError("Only one result makes a frame, and this is traced or a batch.")
        return law_frame(self.law)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.residual):
            return f"Result(method={self.method!r}, states={self.states}, traced or batched)"
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join(["Result", *(f"  {key:<{width}}  {text}" for key, text in rows.items())])

    def _repr_html_(self) -> str | None:
        from html import escape

        if is_traced(self) or np.ndim(self.residual):
            return None
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (cell("th", escape(k)) + cell("td", escape(v)) for k, v in self._rows().items())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _rows(self) -> dict[str, str]:
        values = {name: f"{float(value):.10g}" for name, value in self.measures.items()}
        for name, (low, high) in visible_intervals(self).items():
            values[name] = f"{values.get(name, '')} in [{low:.10g}, {high:.10g}]"
        shows_pi = not values and isinstance(self.law, DiscreteLaw) and len(self.extents) < 2
        if shows_pi and np.ndim(self.pi) == 1:
            values = {"pi": np.array2string(np.asarray(self.pi), 200, 6, threshold=8)}
        notes = {"notes": " ".join(self.notes)} if self.notes else {}
        return values | describe(self) | notes


def visible_intervals(result: Result) -> dict[str, tuple[float, float]]:
    """The intervals that are wide enough to matter in the ten digits that are printed."""
    pairs = result.intervals.items()
    return {name: ends for name, ends in pairs if not math.isclose(*ends, rel_tol=1e-9)}


def describe_error(estimate: float, bound: float | None) -> str:
    """A truncation error, and whether it is a bound."""
    return f"{estimate:.1e}, an estimate" if bound is None else f"{bound:.1e}, a bound"


def describe(result: Result) -> dict[str, str]:
    """The diagnostics of a result, in words."""
    cut = "" if result.truncation is None else f" (truncation {result.truncation:,})"
    steps = f", {int(result.iterations):,} iterations" if int(result.iterations) > 1 else ""
    accuracy = "entry by entry" if result.entrywise else "in norm"
    rows = {
        "states": f"{result.states:,}{cut}",
        "method": f"{result.method} on {result.device}, in {result.backend}{steps}",
        "residual": f"{float(result.residual):.1e}",
        "solver error": f"{float(result.error):.1e}, accurate {accuracy}",
    }
    error, bound = float(result.truncation_error), result.truncation_bound
    if bound is None and result.truncation is not None:
        rows["truncation error"] = describe_error(error, None)
    elif bound is not None:
        # A bound includes the solver's error and rounding, which do not make it a second figure.
        same = math.isclose(bound, error + float(result.error), rel_tol=0.1, abs_tol=1e-13)
        estimate = "" if same else f" (the estimate is {error:.1e})"
        rows["truncation error"] = describe_error(error, bound) + estimate
    if result.grid_error:
        rows["grid error"] = f"{float(result.grid_error):.1e}"
    return rows | {"seconds": f"{float(result.seconds):.3g}"}
