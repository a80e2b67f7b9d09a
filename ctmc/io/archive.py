"""Our own .npz files: a result or a chain, as plain arrays and JSON text."""

import json
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ctmc.chains.space import StateSpace
from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.io.arrays import Arrays, damaged, from_archive
from ctmc.io.contents import Contents
from ctmc.io.subset_files import ANNOTATIONS, has_modest_box, in_box, restore_subset
from ctmc.results.law import CompactLaw, Law, Measure
from ctmc.results.result import Result
from ctmc.results.state_law import DiscreteLaw
from ctmc.results.subset_law import law_on
from ctmc.runtime.tracing import Scalar

VERSION_KEY = "format_version"
# Version 2 lists the kept states of a lattice. It is written only where version 1 would be huge.
# Version 3 holds a `CompactLaw` in place of π.
VERSION, LISTED_VERSION, COMPACT_VERSION = 1, 2, 3
# Each such law's module, which lies above this layer and is imported only to read a file.
_COMPACT_LAWS = {"GradedLaw": "ctmc.models.observer.graded_law"}

_DIAGNOSTICS = (
    "model",
    "method",
    "device",
    "states",
    "truncation",
    "residual",
    "error",
    "truncation_error",
    "grid_error",
    "iterations",
    "entrywise",
    "seconds",
    "notes",
)
# These came later. Older files lack them and older releases pass over them, so the version stays.
_OPTIONAL = ("backend", "truncation_bound", "intervals", "known")


class SavedLaw(DiscreteLaw):
    """A model's law as it was saved: π, and the measures that had been asked for."""

    saved: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def measure(self, name: str | Measure) -> Scalar:
        text = name if isinstance(name, str) else name.text
        for saved, value in self.saved:
            if saved.replace(" ", "") == text.replace(" ", ""):
                return value
        listed = ", ".join(saved for saved, _ in self.saved) or "no measures"
        raise InputError(f"The saved result holds {listed}. For {text}, solve the model again.")

    def __getattr__(self, name: str) -> float:
        if name == "saved" or name not in dict(self.saved):
            raise AttributeError(f"A saved result has π and the measures asked for, not {name!r}.")
        return dict(self.saved)[name]


def write_result(file: IO[bytes], result: Result, pi: NDArray[Any], space: StateSpace) -> None:
    """Write a result. NumPy streams each array into the archive, a few megabytes at a time."""
    version = VERSION
    lattice: dict[str, Any] = {}
    if isinstance(space, LatticeSubset):
        lattice["sizes"] = np.array([size or 0 for size in space.sizes])
        if space.bounds:
            lattice["bounds"] = np.array(space.bounds)
        if has_modest_box(space):
            pi, space = in_box(pi, space)
        else:
            version = LISTED_VERSION
    np.savez(
        file,
        format_version=version,
        pi=pi,
        truncated_axes=np.array(space.truncated, int),
        **_described(result),
        **lattice,
        **_space_arrays(space),
    )


def write_compact(file: IO[bytes], result: Result, law: CompactLaw) -> None:
    """Write a result whose law has its own arrays."""
    arrays = {f"law/{name}": array for name, array in law.stored().items()}
    kind = type(law).__name__
    np.savez(file, format_version=COMPACT_VERSION, law=kind, **_described(result), **arrays)


def _described(result: Result) -> dict[str, Any]:
    diagnostics = {name: getattr(result, name) for name in _DIAGNOSTICS + _OPTIONAL}
    parts = {
        "parameters": result.parameters,
        "measures": result.measures,
        "diagnostics": diagnostics,
    }
    return {name: _json(part) for name, part in parts.items()}


def write_chain(file: IO[bytes], matrix: Any, kind: str, space: StateSpace) -> None:
    """Write a matrix that `scipy.sparse.load_npz` reads, with its annotations beside it."""
    np.savez_compressed(
        file,
        format_version=VERSION,
        format=b"csr",
        shape=matrix.shape,
        data=matrix.data,
        indices=matrix.indices,
        indptr=matrix.indptr,
        _is_array=True,
        kind=kind,
        **_space_arrays(space),
    )


def restore(path: Path, arrays: Arrays) -> Contents | Result:
    """What `write_result` or `write_chain` wrote."""
    with damaged(path, "ctmc archive"):
        if int(arrays[VERSION_KEY]) not in (VERSION, LISTED_VERSION, COMPACT_VERSION):
            raise InputError(
                f"{path} has format version {arrays[VERSION_KEY]}, but this ctmc reads versions "
                f"up to {COMPACT_VERSION}. Upgrade ctmc."
            )
        if "pi" in arrays or "law" in arrays:
            return _restore_result(arrays)
        contents = from_archive(path, arrays)
        space = _restore_space(arrays, (contents.size,))
        return replace(
            contents,
            kind={"ctmc": "ctmc", "dtmc": "dtmc"}[str(arrays["kind"])],
            names=None if space.names is None else space.names.tolist(),
            variables=dict(space.variables),
            labels=dict(space.labels),
            rewards=dict(space.rewards),
        )


def _restore_result(arrays: Arrays) -> Result:
    parameters, measures, diagnostics = (
        json.loads(str(arrays[key])) for key in ("parameters", "measures", "diagnostics")
    )
    known = {name: _tuples(diagnostics[name]) for name in _DIAGNOSTICS}
    known |= {name: _tuples(diagnostics[name]) for name in _OPTIONAL if name in diagnostics}
    return Result(
        _restore_compact(arrays) if "law" in arrays else _restore_law(arrays, known, measures),
        settings=tuple((name, _tuples(value)) for name, value in parameters.items()),
        asked=tuple(measures),
        **known,
    )


def _restore_compact(arrays: Arrays) -> Law:
    kind = getattr(import_module(_COMPACT_LAWS[name := str(arrays["law"])]), name)
    return kind.restored({key[4:]: arrays[key] for key in arrays if key.startswith("law/")})


def _restore_law(arrays: Arrays, known: Mapping[str, Any], measures: Mapping[str, float]) -> Law:
    pi = arrays["pi"]
    if pi.dtype != np.float64 or not (pi.min() >= 0 and abs(pi.sum() - 1) < 1e-6):
        raise ValueError("pi does not hold probabilities that sum to 1")
    space = replace(
        _restore_space(arrays, pi.shape), truncated=tuple(arrays["truncated_axes"].tolist())
    )
    if "sizes" in arrays:
        law = restore_subset(pi, space, arrays["sizes"].tolist(), int(known["truncation"] or 2))
        if "bounds" in arrays:
            law = replace(law, space=replace(law.space, bounds=tuple(arrays["bounds"].tolist())))
        return law
    return SavedLaw(pi, space, tuple(measures.items())) if known["model"] else law_on(pi, space)


def _space_arrays(space: StateSpace) -> dict[str, Any]:
    arrays = {"names": space.names, "cells": space.cells}
    for group in ANNOTATIONS:
        arrays |= {f"{group}/{name}": value for name, value in getattr(space, group).items()}
    plain = {key: np.asarray(value) for key, value in arrays.items() if value is not None}
    return {key: v.astype(str) if v.dtype.hasobject else v for key, v in plain.items()}


def _restore_space(arrays: Arrays, shape: tuple[int, ...]) -> StateSpace:
    groups: dict[str, Any] = {group: {} for group in ANNOTATIONS}
    for key, values in arrays.items():
        group, _, name = key.partition("/")
        if group in groups:
            np.broadcast_to(values, shape)  # raises unless it fits
            groups[group][name] = values.astype(bool) if group == "labels" else values
    space = StateSpace(shape, names=arrays.get("names"), cells=arrays.get("cells"), **groups)
    if space.cells is not None:
        np.unravel_index(space.cells, shape)  # raises unless all lie inside
    if space.names is not None and space.names.shape != (space.size,):
        raise ValueError("there is not one name for each state")
    return space


def _json(values: Mapping[str, Any]) -> str:
    return json.dumps(values, default=lambda value: value.tolist())


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
