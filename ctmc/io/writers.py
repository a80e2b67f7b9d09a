"""Write a chain as text. Every number has the digits that bring the same double back."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctmc.chains.space import StateSpace
from ctmc.chains.sparse import Chain
from ctmc.errors import InputError

_ROWS = 1 << 15  # formatted at a time


def kind_of(chain: Chain) -> str:
    return "dtmc" if chain.discrete else "ctmc"


def full_matrix(chain: Chain) -> Any:
    """The generator, or in discrete time the transition matrix."""
    totals = chain.exit_rates()
    return _with_diagonal(chain, np.maximum(1 - totals, 0) if chain.discrete else -totals)


def tra_files(chain: Chain, dialect: str) -> dict[str, Iterable[str]]:
    """The text of a .tra file and of those beside it, by the ending of each file's name."""
    space, matrix = chain.space, _listed_matrix(chain)
    if dialect == "prism":
        head = f"# Transitions ({kind_of(chain).upper()})\n{chain.size} {matrix.nnz}\n"
    else:
        head = f"{kind_of(chain)}\n"
    files = {".tra": _entries(head, matrix, 0), ".lab": _label_file(space, dialect)}
    if variables := _whole_variables(space):
        files[".sta"] = _state_file(variables)
    for number, name in enumerate(space.rewards, 1):
        ending = f"{number}.srew" if len(space.rewards) > 1 else ".srew"
        files[ending] = _reward_file(name, space.rewards[name], dialect)
    if space.rewards and dialect == "storm":
        files[".rewards"] = iter(f"{name}\n" for name in _words(space.rewards))
    return dict(files)


def matrix_market(chain: Chain) -> Iterator[str]:
    """The generator or the transition matrix, in coordinates."""
    matrix = full_matrix(chain)
    head = (
        "%%MatrixMarket matrix coordinate real general\n"
        f"% A {kind_of(chain).upper()}. Rows are source states.\n"
        f"{chain.size} {chain.size} {matrix.nnz}\n"
    )
    return _entries(head, matrix, 1)


def drn(chain: Chain) -> Iterator[str]:
    """Storm's direct encoding, with labels, rewards and variables."""
    space, matrix, size = chain.space, _listed_matrix(chain), chain.size
    yield (
        f"// Exported by ctmc\n@type: {kind_of(chain).upper()}\n@parameters\n\n"
        f"@reward_models\n{' '.join(_words(space.rewards))}\n"
        f"@nr_states\n{size}\n@nr_choices\n{size}\n@model\n"
    )
    labels, variables = _labels(space), _whole_variables(space)
    exits = matrix.sum(axis=1)
    for rows in _blocks(size):
        block = matrix[rows]
        moves = list(map("\t\t{} : {!r}\n".format, block.indices.tolist(), block.data.tolist()))
        bounds = block.indptr.tolist()
        parts = [[f"state {state}" for state in range(rows.start, rows.stop)]]
        if not chain.discrete:
            parts.append([f" !{rate!r}" for rate in exits[rows].tolist()])
        if space.rewards:
            values = zip(*(reward[rows].tolist() for reward in space.rewards.values()), strict=True)
            parts.append([f" {list(earned)}" for earned in values])
        parts += [np.where(mask[rows], f" {name}", "").tolist() for name, mask in labels.items()]
        if variables:
            terms = zip(*(_terms(name, v[rows]) for name, v in variables.items()), strict=True)
            parts.append([f"\n//[{' & '.join(state)}]" for state in terms])
        yield "".join(
            f"{''.join(state)}\n\taction 0\n{''.join(moves[start:end])}"
            for *state, start, end in zip(*parts, bounds, bounds[1:], strict=False)
        )


def _with_diagonal(chain: Chain, diagonal: NDArray[np.float64]) -> Any:
    from scipy.sparse import diags_array

    return chain.pattern.matrix(np.asarray(chain.rates)) + diags_array(diagonal, format="csr")


def _listed_matrix(chain: Chain) -> Any:
    """The transitions as model checkers list them, where an absorbing state has a self-loop."""
    if chain.discrete:
        return full_matrix(chain)
    return _with_diagonal(chain, (chain.exit_rates() == 0).astype(np.float64))


def _blocks(size: int) -> Iterator[slice]:
    return (slice(first, min(first + _ROWS, size)) for first in range(0, size, _ROWS))


def _lines(line: Callable[..., str], *columns: NDArray[Any]) -> Iterator[str]:
    for rows in _blocks(len(columns[0])):
        yield "".join(map(line, *(column[rows].tolist() for column in columns)))


def _entries(head: str, matrix: Any, first: int) -> Iterator[str]:
    yield head
    entries = matrix.tocoo(copy=False)
    yield from _lines("{} {} {!r}\n".format, entries.row + first, entries.col + first, entries.data)


def _words(names: Iterable[str]) -> list[str]:
    """Names as identifiers, which is what PRISM and Storm accept."""
    words = [re.sub(r"\W|^(?=\d)|^$", "_", name) for name in names]
    if len(set(words)) < len(words):
        raise InputError(f"The names {list(names)} differ only in what this format cannot hold.")
    return words


def _labels(space: StateSpace) -> dict[str, NDArray[np.bool_]]:
    """The labels, with `init` on the first state unless it is elsewhere: both tools need one."""
    labels = {"init": np.arange(space.size) == 0} | dict(space.labels)
    return dict(zip(_words(labels), labels.values(), strict=True))


def _whole_variables(space: StateSpace) -> dict[str, NDArray[Any]]:
    kept = {name: v for name, v in space.variables.items() if v.dtype.kind in "biu"}
    return dict(zip(_words(kept), kept.values(), strict=True))


def _terms(name: str, values: NDArray[Any]) -> list[str]:
    if values.dtype == bool:
        return np.where(values, name, f"!{name}").tolist()
    return [f"{name}={value}" for value in values.tolist()]


def _label_file(space: StateSpace, dialect: str) -> Iterator[str]:
    labels = _labels(space)
    if dialect == "prism":
        keys, colon = list(map(str, range(len(labels)))), ":"
        yield " ".join(map('{}="{}"'.format, keys, labels)) + "\n"
    else:
        keys, colon = list(labels), ""
        yield f"#DECLARATION\n{' '.join(labels)}\n#END\n"

    def line(state: int, *marks: bool) -> str:
        held = (key for key, mark in zip(keys, marks, strict=True) if mark)
        return f"{state}{colon} {' '.join(held)}\n"

    marked = np.flatnonzero(np.any(list(labels.values()), axis=0))
    yield from _lines(line, marked, *(mask[marked] for mask in labels.values()))


def _state_file(variables: dict[str, NDArray[Any]]) -> Iterator[str]:
    yield f"({','.join(variables)})\n"
    line = f"{{}}:({','.join(['{}'] * len(variables))})\n".format
    states = np.arange(len(next(iter(variables.values()))))
    yield from map(str.lower, _lines(line, states, *variables.values()))


def _reward_file(name: str, values: NDArray[np.float64], dialect: str) -> Iterator[str]:
    earning = np.flatnonzero(values)
    if dialect == "prism":
        yield f'# Reward structure "{_words([name])[0]}"\n# State rewards\n'
        yield f"{len(values)} {len(earning)}\n"
    elif not len(earning):
        yield "0 0.0\n"  # Storm reads only bare entries, and no empty file
    yield from _lines("{} {!r}\n".format, earning, values[earning])
