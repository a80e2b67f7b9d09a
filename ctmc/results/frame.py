"""A law as a pandas frame. pandas is optional, and is imported only here."""

from typing import Any

import numpy as np

from ctmc.chains.subset import LatticeSubset
from ctmc.errors import InputError
from ctmc.results.law import ContinuousLaw, EnumerableLaw, Law
from ctmc.results.state_law import DiscreteLaw


def law_frame(law: Law) -> Any:
    """A row for each state that was solved or, for a workload, for each of some points."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas. Install it: pip install pandas.") from None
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
