"""Solve a case, and compare the answer with the truth."""

import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.generated.cases import Case
from benchmarks.generated.laws import rounding
from ctmc import InputError, SolveError, stationary

SLOW = 15.0  # seconds of CPU time
FAULTS = ("wrong", "crashed", "refused")
OUTCOMES = ("bounded", "estimated", "called unstable", "refused without a verdict", "slow", *FAULTS)


class Verdict(NamedTuple):
    """One of the `OUTCOMES`, with the CPU time of the solve."""

    seed: int
    family: str
    outcome: str
    seconds: float
    message: str = ""

    def __str__(self) -> str:
        message = " ".join(self.message.split())
        return f"{self.seed} {self.family}: {self.outcome}, {self.seconds:.1f} s. {message}".strip()


def judge(case: Case, **options: Any) -> Verdict:
    """The verdict on `stationary`, which also gets the `options`. A fault outranks slowness."""
    began = time.process_time()
    try:
        result = stationary(
            case.lattice, tol=case.tol, measures=list(case.measures), **case.keywords, **options
        )
        seconds = time.process_time() - began
        outcome, message = _of_answer(case, result)
    except Exception as error:
        seconds = time.process_time() - began
        outcome, message = _of_error(case, error), f"{type(error).__name__}: {error}"
    if seconds > SLOW and outcome not in FAULTS:
        outcome, message = "slow", f"({outcome}) {message}"
    return Verdict(case.seed, case.family, outcome, seconds, message)


def _of_error(case: Case, error: Exception) -> str:
    if not isinstance(error, (SolveError, InputError)):
        return "crashed"
    if "unstable" in str(error).lower():
        return "wrong" if case.stable else "called unstable"
    return "refused" if case.stable else "refused without a verdict"


def _of_answer(case: Case, result: Any) -> tuple[str, str]:
    if not case.stable:
        return "wrong", f"An unstable chain is answered, on {result.states:,} states."
    states, found = result.kept()
    true = case.law(states)
    miss = np.abs(np.asarray(found) - true).sum() + abs(1 - true.sum())
    slack = rounding(sum(int(np.max(column)) for column in states.values()))
    allowed, bound = case.tol + float(result.error) + slack, result.truncation_bound
    faults = []
    if not miss <= allowed:
        faults.append(f"The L1 error is {miss:.1e}, and {allowed:.1e} is allowed.")
    if bound is not None and not miss <= bound + slack:
        faults.append(f"The bound {bound:.1e} is below the L1 error {miss:.1e}.")
    for name, value in case.measures.items():
        measured = float(result.measure(name))
        if not abs(measured / value - 1) <= allowed:
            faults.append(f"{name} is {measured:.13g}, not {value:.13g}.")
        low, high = result.intervals.get(name, (value, value))
        if not (low <= value * (1 + slack) and value * (1 - slack) <= high):
            faults.append(f"{name} = {value:.15g} is outside ({low:.15g}, {high:.15g}).")
    if faults:
        return "wrong", " ".join([*faults, f"({result.states:,} states)"])
    return "estimated" if bound is None else "bounded", f"{result.states:,} states"
