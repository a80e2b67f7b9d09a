"""The settings of a sweep as plain values, which its file records."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from ctmc.modelling.model import Model
from ctmc.modelling.request import Request
from ctmc.solve import Problem
from ctmc.studies.family import Family
from ctmc.studies.sweep_file import Row


def sweep_settings(
    family: Family,
    example: Problem,
    over: Row,
    measures: Sequence[str],
    tol: float | None,
    request: Request,
) -> Row:
    """What was asked for, and the fixed parameters. The points' checksums cover the rest."""
    if isinstance(example, Model):
        name, parameters = example.name, example.parameters()
    else:  # other values may print differently in each run
        name = "chain"
        parameters = {k: v for k, v in family.fixed.items() if isinstance(v, int | float | str)}
    settings = {"model": name} | {k: v for k, v in parameters.items() if k not in (*over, "model")}
    settings |= {"over": _summary(over), "measures": " ".join(measures), "tol": tol}
    settings |= {"truncation": request.truncation, "method": request.options.method}
    if request.initial is not None:
        settings["initial"] = request.initial
    return {name: plain(value) for name, value in settings.items()}


def _summary(over: Row) -> str:
    """The grid in a few words; a long list is told from another by its digest."""
    words = []
    for name, values in over.items():
        text = json.dumps(values, separators=(",", ":"))
        if len(text) > 60:
            text = f"{len(values)}#{hashlib.sha256(text.encode()).hexdigest()[:12]}"
        words.append(f"{name}={text}")
    return " ".join(words)


def plain(value: Any) -> Any:
    """A value that strict JSON can hold, and that is the same in every run."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return ",".join(f"{name}={plain(entry)}" for name, entry in value.items())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if hasattr(value, "dist"):  # a frozen distribution of SciPy prints only its address
        return f"{value.dist.name}{value.args}{value.kwds or ''}"
    return getattr(value, "__name__", None) or str(value)
