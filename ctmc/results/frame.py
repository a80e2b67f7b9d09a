"""Laws and tables as pandas frames. pandas is optional, and is imported only here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.results.law import ContinuousLaw, EnumerableLaw, Law
from ctmc.results.state_law import DiscreteLaw


def law_frame(law: Law) -> Any:
    """A row for each state that was solved or, for a workload, for each of some points."""
    pandas = _pandas()
    if isinstance(law, ContinuousLaw):
        return pandas.DataFrame({n: np.asarray(v) for n, v in law.columns().items()}).set_index("x")
    if not isinstance(law, EnumerableLaw):
        raise InputError("This law has no table of states. Ask for its measures by name.")
    columns, probabilities = law.kept()
    space = law.space if isinstance(law, DiscreteLaw) else None
    if space is not None and not space.variables:
        columns = {}  # it holds only the numbers of the states
    frame = pandas.DataFrame(columns, pandas.RangeIndex(len(probabilities), name="state"))
    frame.insert(len(columns), "probability", probabilities, allow_duplicates=True)
    if space is not None and space.names is not None:
        labels = list(space.state_labels())
        return frame.set_axis(pandas.Index(labels, name="state", tupleize_cols=False))
    if columns and "probability" not in columns and not frame.duplicated(list(columns)).any():
        frame = frame.set_index(list(columns))
        return frame.sort_index() if isinstance(space, LatticeSubset) else frame
    return frame


def records_frame(records: Sequence[Mapping[str, Any]], index: Sequence[str]) -> Any:
    """A row for each record, labelled by the columns `index`."""
    rows = [{**row, **{name: _label(row[name]) for name in index}} for row in records]
    return _pandas().DataFrame(rows).set_index(list(index))


def _label(value: Any) -> Any:
    """A label must be hashable, so a list becomes a tuple."""
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas. Install it: pip install pandas.") from None
    return pandas
