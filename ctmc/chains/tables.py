"""Matrices that carry labels: data frames, nested dicts and NetworkX graphs.

They are known by their attributes, so neither pandas nor NetworkX is imported.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.annotations import annotated_space
from ctmc.chains.headings import edge_columns, side_of, value_heading
from ctmc.chains.matrix import columns_are_sources
from ctmc.chains.naming import counts_from, is_labelled, is_pandas, labelled, listed, name_of
from ctmc.chains.sides import margins, match_sides, refuse_misspelt_row, related_sides
from ctmc.chains.space import StateSpace
from ctmc.errors import InputError
from ctmc.runtime import checks


class Table(NamedTuple):
    """A square matrix whose rows are the sources, and the label of each state."""

    matrix: Any
    labels: list[Any]
    rowless: NDArray[np.bool_]  # the states that were given no row
    notes: tuple[str, ...] = ()
    levels: tuple[Any, ...] = ()  # what the parts of a label are called


def is_table(matrix: Any) -> bool:
    """Whether a matrix carries labels."""
    if hasattr(matrix, "tocsr"):  # SciPy's DOK format is a dict too
        return False
    is_graph = hasattr(matrix, "is_directed")
    return is_labelled(matrix) or is_graph or _is_like_frame(matrix) or _lists_edges(matrix)


def read_table(matrix: Any, kind: str) -> Table:
    """The matrix of a frame, a dict or a graph, whose `kind` is "ctmc", "dtmc" or "counts"."""
    if hasattr(matrix, "is_directed"):
        return _from_graph(matrix, kind)
    if _lists_edges(matrix):
        return _from_edges(matrix, kind)
    is_stacked = is_pandas(matrix) and matrix.shape[1:] == (1,) and matrix.index.nlevels % 2 == 0
    if is_pandas(matrix) and matrix.ndim == 2 and not (is_stacked and len(matrix) > 1):
        return _from_frame(matrix, kind)
    if _is_like_frame(matrix):
        labels = list(matrix.index)
        return Table(np.asarray(matrix[labels]), labels, np.zeros(len(labels), bool))
    labels, values, levels = labelled(matrix)
    if is_pandas(matrix) and len(levels) > 2 and len(levels) % 2 == 0:
        half = len(levels) // 2  # a table with a MultiIndex on both sides, stacked
        cells = [(x[:half], x[half:], value) for x, value in zip(labels, values, strict=True)]
        return _from_cells(cells, kind)._replace(levels=tuple(levels[:half]))
    if all(map(is_labelled, values)):
        rows = zip(labels, map(labelled, values), strict=True)
        edges = [(a, b, x) for a, row in rows for b, x in zip(row.labels, row.values, strict=True)]
        if edges and all(isinstance(x, Mapping) for _, _, x in edges):  # a graph's adjacency
            edges = _weighed(edges, kind)
        return _from_edges(edges, kind, labels)
    if not all(isinstance(label, tuple) and len(label) == 2 for label in labels):
        raise InputError(
            "A dict or Series must map each state to a dict of its targets, as "
            "{'up': {'down': 1}}, or each pair of states to a number, as {('up', 'down'): 1}."
        )
    step = -1 if levels and _named_as_turned(*levels) else 1
    edges = [(*pair[::step], x) for pair, x in zip(labels, values, strict=True)]
    return _from_cells(edges, kind) if is_pandas(matrix) else _from_edges(edges, kind)


def annotate(table: Table, annotations: dict[str, Any]) -> tuple[Table, StateSpace]:
    """The table in the order of `names`, if they are among the annotations, and its states."""
    labels = table.labels
    if annotations.get("names") is not None:
        names = annotations["names"] = list(annotations["names"])
        named = annotated_space(len(names), names=names)
        states = named.positions(labels, "Beside `names`, the matrix", in_order=True)
        named.require_all(states, "Beside `names`, the matrix")
        order = np.argsort(states)
        labels = [labels[row] for row in order]
        table = table._replace(matrix=table.matrix[order][:, order], rowless=table.rowless[order])
    elif not (isinstance(labels[0], int) and counts_from(labels, 0)):
        annotations["names"] = labels
    parts_are_named = len(table.levels) > 1 and all(isinstance(x, str) for x in table.levels)
    if parts_are_named and annotations.get("variables") is None:
        annotations["variables"] = dict(zip(table.levels, zip(*labels, strict=True), strict=True))
    return table, annotated_space(len(labels), **annotations)


def number_ends(sources: Any, targets: Any, names: Any) -> tuple[tuple[Any, Any], list[Any]]:
    """The numbers of sources and targets that are given by name, and the names of all states."""
    ends = sources.tolist(), targets.tolist()
    position = _number_states(end for move in zip(*ends, strict=True) for end in move)
    names = list(position if names is None else names)
    states = annotated_space(len(names), names=names).positions(list(position), "A move")
    first, second = (states[[position[label] for label in end]] for end in ends)
    return (first, second), names


def _number_states(labels: Iterable[Any]) -> dict[Any, int]:
    """A position for each label: whole numbers in rising order, and others as they come."""
    distinct = list(dict.fromkeys(labels))
    if missing := [label for label in distinct if _is_missing(label)]:
        raise InputError(f"The label of a state is missing: it is {missing[0]!r}.")
    if all(isinstance(label, int | np.integer) for label in distinct):
        distinct.sort()
    return {label: position for position, label in enumerate(distinct)}


def _from_graph(graph: Any, kind: str) -> Table:
    moves = _weighed(list(graph.edges(data=True)), kind)
    if not graph.is_directed():
        moves += [(b, a, value) for a, b, value in moves if a != b]
    return _from_edges(moves, kind, graph.nodes)


def _weighed(edges: list[tuple[Any, Any, Any]], kind: str) -> list[tuple[Any, Any, Any]]:
    """Edges with the one of their attributes that is the rate, the probability or the count."""
    keys = list(dict.fromkeys(key for _, _, data in edges for key in data))
    if not keys and edges and kind != "counts":
        raise InputError(
            "The graph's edges carry no numbers. Give each a weight or, for the random walk that "
            "takes every edge alike, use Chain.from_counts."
        )
    if keys:
        try:
            place, found = value_heading(list(map(str, keys)), kind)
        except InputError as error:
            raise InputError(f"On the graph's edges, {error}") from None
        _refuse_counts_as_rates(found, kind)
        key = keys[place]
        if lacking := [(a, b) for a, b, data in edges if key not in data]:
            raise InputError(f"The graph has edges with no {key!r}: {listed(lacking)}.")
    return [(a, b, data[key] if keys else 1) for a, b, data in edges]


def _from_edges(edges: Sequence[tuple[Any, ...]], kind: str, states: Iterable[Any] = ()) -> Table:
    from scipy.sparse import csr_array, diags_array

    position = _number_states([*states, *(end for edge in edges for end in edge[:2])])
    size = len(position)
    if not size:
        raise InputError("The matrix must not be empty, but has no states.")
    sources, targets = (np.array([position[edge[end]] for edge in edges], int) for end in (0, 1))
    cells = np.fromiter((edge[2] for edge in edges), object, len(edges))
    values = _numbers(cells, lambda at: edges[at][:2])
    for edge in np.flatnonzero(np.isnan(values))[:1]:
        source, target, _ = edges[edge]
        raise InputError(f"The value from state {source!r} to state {target!r} is missing.")
    refuse_misspelt_row(list(position), sources, targets, values)
    matrix = csr_array((values, (sources, targets)), (size, size))
    rowless = np.bincount(sources, minlength=size) == 0
    if kind == "ctmc":  # a list of rates need not spell out its diagonal
        matrix = matrix - diags_array(np.where(matrix.diagonal() == 0, matrix.sum(axis=1), 0))
    return Table(matrix, list(position), rowless, _per_cent_note(cells))


def _from_cells(edges: Sequence[tuple[Any, ...]], kind: str) -> Table:
    """Edges from pandas. Since version 3, its `stack` keeps the empty cells of a table."""
    empty = [edge[:2] for edge in edges if _is_missing(edge[2])]
    ends = (end for edge in edges for end in edge[:2])
    table = _from_edges([edge for edge in edges if not _is_missing(edge[2])], kind, ends)
    notes = [f"Missing values, first at {listed(empty[:1])}, are 0."] if empty else []
    return table._replace(notes=(*table.notes, *notes))


def _from_frame(frame: Any, kind: str) -> Table:
    if 0 in frame.shape:
        raise InputError(f"The matrix must not be empty, but has shape {frame.shape}.")
    if frame.columns.tolist() == ["level_0", "level_1", 0]:  # as stack().reset_index() leaves it
        frame = frame.set_axis(["from", "to", "value"], axis=1)
    if related_sides(frame.index.tolist(), frame.columns.tolist()) is None:
        first, others = frame.iloc[:, 0].tolist(), frame.columns.tolist()[1:]
        if all(isinstance(cell, str) for cell in first) and related_sides(first, others):
            frame = frame.set_index(frame.columns[0])  # as read_csv leaves a table
        elif edges := _from_edge_frame(frame, kind):
            return edges
        elif _is_made_up(frame.index) and len(others) == len(first):
            frame = frame.set_index(frame.columns[0])
    levels = list(frame.index.names)
    if len(set(levels)) > 1 and set(levels) == set(frame.columns.names):
        frame = frame.reorder_levels(levels, axis=1)
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if any(map(_is_missing, (*rows, *columns))):
        raise InputError("The label of a row or a column is missing.")
    width, cells = len(columns), frame.to_numpy()
    notes = list(_per_cent_note(cells))
    values = _numbers(cells, lambda at: (rows[at // width], columns[at % width]))
    if (missing := np.isnan(values)).any():  # as pivot leaves the pairs that never occur
        row, column = divmod(int(missing.argmax()), width)
        notes.append(f"Missing values, first at {listed([(rows[row], columns[column])])}, are 0.")
        values = np.where(missing, 0, values)
    last_row, last_column = margins(rows, columns, values)
    if last_row or last_column:
        notes.append("The totals in the margin were left out.")
        rows, columns = rows[: len(rows) - last_row], columns[: width - last_column]
    sides = match_sides(rows, columns)
    size = len(sides.labels)
    if len(rows) == len(columns) < size and _is_made_up(frame.index) != _is_made_up(frame.columns):
        raise InputError(
            f"The rows are called {listed(rows)}, and the columns {listed(columns)}, but one side "
            "has only the numbers that pandas gave it. Label both."
        )
    matrix = values[: len(rows), : len(columns)]
    if size > len(rows) or sides.columns != list(range(size)):
        matrix, given = np.zeros((size, size), values.dtype), matrix
        matrix[: len(rows), sides.columns] = given
        sources, targets = np.nonzero(matrix)
        refuse_misspelt_row(sides.labels, sources, targets, matrix[sources, targets])
    rowless: Any = np.arange(size) >= len(rows)
    rowless[: len(rows)] = missing[: len(rows)].all(axis=1)
    if sides.by_columns or _named_as_turned(frame.index.name, frame.columns.name):
        turn, note = columns_are_sources(matrix)
        if turn:
            matrix, rowless = matrix.T, ~matrix.any(axis=0)
        notes.append(note)
    return Table(matrix, sides.labels, rowless, (*sides.notes, *notes), tuple(levels))


def _from_edge_frame(frame: Any, kind: str) -> Table | None:
    try:
        columns = edge_columns(list(map(name_of, frame.columns)), kind)
    except InputError as error:
        raise InputError(f"In the frame, {error}") from None
    if columns is None:
        return None
    _refuse_counts_as_rates(columns.kind, kind)
    parts = ([1] * len(frame) if c is None else frame.iloc[:, c].tolist() for c in columns[:3])
    table = _from_cells(list(zip(*parts, strict=True)), kind)
    return table._replace(notes=(*[columns.note] * bool(columns.note), *table.notes))


def _numbers(cells: NDArray[Any], ends: Callable[[int], Any]) -> NDArray[Any]:
    """The cells as floats, with NaN where one is missing. `ends(k)` gives the states of cell k."""
    if cells.dtype.kind in "biuf":
        return cells if cells.dtype.kind == "f" else cells.astype(np.float64)
    values = np.empty(cells.shape)
    for at, cell in enumerate(cells.flat):
        try:
            values.flat[at] = np.nan if _is_missing(cell) else _number(cell)
        except ValueError:
            source, target = ends(at)
            raise InputError(
                f"The value from state {source!r} to state {target!r} must be a real number within "
                f"float64, but is {cell!r:.60}."
            ) from None
    return values


def _number(cell: Any) -> float:
    """A cell of a column that pandas left as text may still be a number, or one in per cent."""
    if not isinstance(cell, str):
        return checks.real("A value", cell)
    text = cell.strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def _per_cent_note(cells: NDArray[Any]) -> tuple[str, ...]:
    texts = (cell for cell in cells.flat if isinstance(cell, str))
    signed = cells.dtype.kind not in "biuf" and any("%" in text for text in texts)
    return ("Values with the sign % were read as per cent.",) * signed


def _is_missing(value: Any) -> bool:
    nan = isinstance(value, float | np.floating) and np.isnan(value)
    return bool(nan) or value is None or type(value).__name__ in ("NAType", "NaTType")


def _lists_edges(matrix: Any) -> bool:
    """Whether it is a list such as [("up", "down", 1)], whose names no matrix could hold."""

    def is_edge(row: Any) -> bool:
        triple = isinstance(row, list | tuple) and len(row) == 3
        return triple and all(isinstance(end, str | tuple) for end in row[:2])

    listing = isinstance(matrix, list | tuple) and len(matrix) > 0 and all(map(is_edge, matrix))
    return listing and not isinstance(matrix[0][2], str | tuple)


def _is_like_frame(matrix: Any) -> bool:
    """Whether another library's frame has the same labels on its rows and its columns."""
    sides = [getattr(matrix, side, None) for side in ("index", "columns")]
    return all(map(np.iterable, sides)) and set(matrix.index) == set(matrix.columns)


def _is_made_up(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.name is None and index.start == 0


def _named_as_turned(rows: Any, columns: Any) -> bool:
    down, across = side_of(str(rows)), side_of(str(columns))
    return down != across and (down == "targets" or across == "sources")


def _refuse_counts_as_rates(found: str | None, kind: str) -> None:
    if found == "counts" != kind:
        raise InputError("The values are called counts, so use Chain.from_counts.")
