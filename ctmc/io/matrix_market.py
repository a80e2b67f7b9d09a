"""Matrix Market files, as coordinates or as a dense array."""

import numpy as np

from ctmc.io.contents import Contents
from ctmc.io.entries import Entries, check_count, rate, read_entries
from ctmc.io.limits import check_size
from ctmc.io.text import Text, quoted

BANNER = "%%matrixmarket"


def read_matrix_market(text: Text) -> Contents:
    """Read a real matrix, general or symmetric."""
    dense, symmetric = _read_banner(text)
    text.skip_comments("%")
    line = text.take()
    sizes, size_line = [text.whole(word, "a size") for word in line.split()], text.line
    if len(sizes) != (2 if dense else 3):
        expected = "rows columns" if dense else "rows columns entries"
        raise text.fault(f"expected {expected!r}, but found {quoted(line)}.")
    size = sizes[0]
    if sizes[1] != size:
        raise text.fault(f"a chain's matrix is square, but this is {size} by {sizes[1]}.")
    check_size(f"{text.path}, line {size_line}", size, 0 if dense else sizes[2])
    if dense:
        entries = _read_columns(text, size, symmetric, size_line)
    else:
        entries = read_entries(text, size, first=1)
        check_count(text, len(entries), sizes[2], size_line, "entries")
    if symmetric:
        _mirror(text, entries)
    return Contents(entries.matrix(size), first=1)


def _read_banner(text: Text) -> tuple[bool, bool]:
    line = text.take()
    match line.lower().split():
        case [
            "%%matrixmarket",
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer",
            "general" | "symmetric" as symmetry,
        ]:
            return layout == "array", symmetry == "symmetric"
        case ["%%matrixmarket", "matrix", _, "pattern", _]:
            raise text.fault(
                "a 'pattern' file holds no values, only where the entries are, so it gives no rates"
                " or probabilities. Write the matrix with the field 'real'."
            )
    raise text.fault(
        "expected '%%MatrixMarket matrix', 'coordinate' or 'array', 'real' or 'integer', and"
        f" 'general' or 'symmetric', but found {quoted(line)}."
    )


def _read_columns(text: Text, size: int, symmetric: bool, size_line: int) -> Entries:
    promised = size * (size + 1) // 2 if symmetric else size * size
    check_size(f"{text.path}, line {size_line}", size, promised)
    entries, found, row, column = Entries(), 0, 0, 0
    for line in text:
        for word in line.partition("%")[0].split():
            if (value := rate(text, word, row, column)) and found < promised:
                entries.add(row, column, value)
            found, row = found + 1, row + 1
            if row == size:
                column += 1
                row = column if symmetric else 0
    check_count(text, found, promised, size_line, "entries")
    return entries


def _mirror(text: Text, entries: Entries) -> None:
    rows, columns = np.array(entries.sources), np.array(entries.targets)
    if (rows < columns).any() and (rows > columns).any():
        raise text.fault("a symmetric file lists one triangle, but this one has both.", 1)
    off = rows != columns
    entries.extend(columns[off], rows[off], np.array(entries.values)[off])
