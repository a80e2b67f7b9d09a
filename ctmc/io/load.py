"""Load a chain, or a saved result, from a file in any of the formats."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctmc.chains.sparse import Chain
from ctmc.errors import InputError
from ctmc.io import archive, arrays
from ctmc.io.attribute_list import LINE, attribute_rows
from ctmc.io.beside import read_annotations, read_reward_vector, split_name
from ctmc.io.contents import Contents
from ctmc.io.drn import read_drn
from ctmc.io.inference import to_chain
from ctmc.io.languages import LANGUAGES, PRISM, read_model
from ctmc.io.layout import LAYOUTS
from ctmc.io.matrix_market import BANNER, read_matrix_market
from ctmc.io.sheet import Sheet, read_sheet
from ctmc.io.table import read_table
from ctmc.io.text import Text, open_text
from ctmc.io.tra import PRISM_HEADER, STORM_HEADER, read_tra
from ctmc.io.umb import read_umb
from ctmc.io.workbook import WORKBOOKS, read_workbook
from ctmc.results.result import Result
from ctmc.runtime import checks

_MAGIC = {b"PK\x03\x04": ".npz", b"PK\x05\x06": ".npz", b"\x93NUMPY": ".npy", b"MATLAB ": ".mat"}
# MATLAB's -ascii option writes text.
_TABLES = (".csv", ".tsv", ".tab", ".dat", ".mat", ".edgelist", ".edges")
_FORMATS = (
    ".prism, .sm, .pm, .jani, .umb, .tra, .pexp, .drn, .mtx, .npz, .npy, .mat, .xlsx, .csv and .tsv"
)


class _Hints(NamedTuple):
    """What the user says of a file, beyond its name."""

    kind: str | None
    layout: str | None
    sheet: str | None
    constants: Mapping[str, Any]
    formulas: Mapping[str, str]
    max_states: int | None


def load(
    path: str | os.PathLike[str],
    *,
    kind: str | None = None,
    transpose: bool = False,
    constants: Mapping[str, Any] | None = None,
    layout: str | None = None,
    sheet: str | None = None,
    labels: Mapping[str, str] | None = None,
    max_states: int | None = None,
) -> Chain | Result:
    """Read a chain from a file, or a result that `save` wrote as .npz.

    The formats are models in PRISM's language and JANI (which take the extra `storm`), PRISM's .tra
    and .pexp, Storm's .tra, .drn and .umb, Matrix Market, SciPy's .npz, NumPy's .npy, MATLAB's
    .mat, and CSV, TSV or .xlsx (which takes the extra `excel`) as a list of edges or a square
    table. Text may be compressed. The .sta, .lab, .srew and .trew files beside a .tra give
    variables, labels and rewards, and the label `init` is the start. What was inferred is in the
    chain's `notes`.

    Arguments:
        path: The file.
        kind: `"ctmc"` for rates, `"dtmc"` for probabilities, or `"counts"` for the numbers of
            observed transitions, if the file leaves that open.
        transpose: Whether the columns are the source states.
        constants: The values of the constants that a PRISM or JANI model leaves open.
        layout: `"matrix"`, `"edges"` or `"headed-edges"`, for a table that can be read in two ways.
        sheet: The sheet of a workbook, if several hold tables.
        labels: More labels for a model in PRISM's language, each a formula that may name the
            model's constants, formulas and labels, such as `{"good": "s=4 & z/N<0.1"}`.
        max_states: The most states that a PRISM or JANI model may have. By default that is what
            memory holds, or a million if a variable without bounds seems to grow for ever.

    Raises:
        InputError: The file is faulty or ambiguous, a constant is missing or unknown, or a model
            has more states than the limit.
        InsufficientMemoryError: The chain would not fit in memory.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "machine.csv")
    ...     _ = path.write_text("from,to,rate\\nup,down,1\\ndown,up,3\\n")
    ...     print(round(ctmc.stationary(ctmc.load(path)).pmf("up"), 12))
    0.75
    """
    file = Path(path)
    if kind is not None:
        kind = kind.lower() if isinstance(kind, str) else kind
        checks.one_of("kind", kind, ("ctmc", "dtmc", "counts"))
    if layout is not None:
        checks.one_of("layout", layout, LAYOUTS)
    if constants is not None and not hasattr(constants, "items"):
        raise InputError(f"constants must map names to values, as {{'N': 4}}, not {constants!r}.")
    given = {} if constants is None else dict(constants.items())
    is_model = split_name(file)[1] in LANGUAGES
    if given and not is_model:
        raise InputError(f"{file} is no PRISM or JANI model, so it takes no constants.")
    if max_states is not None:
        max_states = checks.whole_number("max_states", max_states, 1)
        if not is_model:
            raise InputError(f"{file} is no PRISM or JANI model, so it takes no limit on states.")
    if is_model and (kind or transpose):
        raise InputError(f"{file} is a model that says what it is: give no kind or transpose.")
    if labels and split_name(file)[1] not in PRISM:
        raise InputError(
            f"{file} is not in PRISM's language, so it takes no labels. Give a condition such as "
            "'x > 3' in place of a label's name."
        )
    if sheet is not None and split_name(file)[1] not in WORKBOOKS:
        raise InputError(f"{file} is no workbook, so it takes no sheet.")
    # Numbers that overflow on the way are refused by the checks that follow.
    with np.errstate(all="ignore"):
        try:
            found = _read(file, _Hints(kind, layout, sheet, given, labels or {}, max_states))
        except OSError as error:
            raise InputError(f"Cannot read {error.filename or file}: {error.strerror}.") from None
        if isinstance(found, Result):
            if kind or transpose:
                raise InputError(f"{file} is a saved result, so it takes no kind or transpose.")
            return found
        if layout and not found.is_table:
            found.notes.append("Only a table has a layout, so --layout had no effect.")
        try:
            return to_chain(found, kind, transpose)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None


def _read(path: Path, hints: _Hints) -> Contents | Result:
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot read {path}: it is a folder or a pipe. Name a file.")
    with open(path, "rb") as file:
        start = file.read(20)
    extension = split_name(path)[1]
    if extension in LANGUAGES:
        with open_text(path) as text:
            jani = extension == ".jani"
            return read_model(text, jani, hints.constants, hints.formulas, hints.max_states)
    if extension in WORKBOOKS:
        return read_workbook(path, hints.kind, hints.layout, hints.sheet)
    if extension in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that is not read. Save it as .xlsx or as CSV.")
    if extension == ".umb":
        return read_umb(path)
    binary = next((form for magic, form in _MAGIC.items() if start.startswith(magic)), None)
    if binary == ".mat" and b"MAT-file" not in start:  # a title that mentions MATLAB
        binary = None
    if extension in (".npz", ".npy") or (extension == ".mat" and b"\0\0" in start):
        binary = binary or extension
    if binary is None:
        with open_text(path) as text:
            return _read_text(text, extension, hints)
    if binary == ".mat":
        return arrays.read_mat(path)
    if binary == ".npy":
        contents = arrays.from_matrix(path, arrays.read_npy(path))
    elif archive.VERSION_KEY in (stored := arrays.read_npz(path)):
        return archive.restore(path, stored)
    else:
        contents = arrays.from_archive(path, stored)
    read_reward_vector(path, contents)
    return contents


def _read_text(text: Text, extension: str, hints: _Hints) -> Contents:
    first = text.peek()
    if not first:
        raise InputError(f"{text.path}, line 1: the file is empty.")
    if first.lower().startswith(BANNER) or extension in (".mtx", ".mm"):
        contents = read_matrix_market(text)
    elif extension == ".drn" or first.startswith(("@type", "// Exported by")):
        contents = read_drn(text)
    elif extension in _TABLES:
        contents = _read_table(text, hints)
    elif extension in (".tra", ".pexp") or PRISM_HEADER.match(first) or STORM_HEADER.match(first):
        contents = read_tra(text)
        if extension != ".pexp":
            read_annotations(text.path, contents)
    elif extension == ".txt":
        contents = _read_table(text, hints)
    else:
        raise InputError(f"{text.path} is in no known format. The formats are {_FORMATS}.")
    contents.notes += text.notes
    if text.ends_mid_line:
        contents.notes.append("The last line has no line end: check that it is not cut off.")
    return contents


def _read_table(text: Text, hints: _Hints) -> Contents:
    first = next((line.strip() for line in text.block() if line.strip()[:1] not in "#"), "")
    sheet = Sheet(text, attribute_rows(text)) if LINE.fullmatch(first[:999]) else read_sheet(text)
    return read_table(sheet, hints.kind, hints.layout)
