"""A law as a pandas frame. pandas is optional, and is imported only here."""

from typing import Any

import numpy as np

from ctmc.errors import InputError


def law_frame(law: Any) -> Any:
    """A row for each state that was solved or, for a workload, for each of some points."""
    try:
        import pandas
    except ImportError:
        raise InputError("to_frame needs pandas. Install it: pip install pandas.") from None
    if hasattr(law, "columns"):
        return pandas.DataFrame({n: np.asarray(v) for n, v in law.columns().items()}).set_index("x")
    if not hasattr(law, "kept"):
        if not hasattr(type(law), "pi"):
            raise InputError("This law has no table of states. Ask for its measures by name.")
        pi = np.asarray(law.pi)  # a law that is not stored state by state
        names = [*law.extents] or [None] * pi.ndim
        index = pandas.MultiIndex.from_product(list(map(range, pi.shape)), names=names)
        return pandas.DataFrame({"probability": pi.reshape(-1)}, index)
    columns, probabilities = law.kept()
    space = law.space
    frame = pandas.DataFrame(columns if space.variables else {}, range(len(probabilities)))
    frame.index.name = "state"
    variables = list(frame.columns)
    frame.insert(len(variables), "probability", probabilities, allow_duplicates=True)
    if space.names is not None:
        labels = list(space.state_labels())
        return frame.set_axis(pandas.Index(labels, name="state", tupleize_cols=False))
    if variables and "probability" not in variables and not frame.duplicated(variables).any():
        return frame.set_index(variables)
    return frame
