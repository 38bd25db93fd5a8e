"""A private copy of the user's table, so that no result changes when their arrays do."""

import sys

import numpy as np
import pandas as pd

_ALWAYS_COPIED = 2_000_000  # cells. A copy of more would be a large part of a fit's memory.


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame so that neither copy sees later changes to the other.

    pandas copies a column before it writes to it. That guards a shallow copy from all but writes
    to a NumPy array that the frame was built on, as by ``DataFrame(arrays, copy=False)``. So a
    large frame is spared a copy of the columns whose memory it alone can reach.
    """
    if frame.size > _ALWAYS_COPIED:
        shared = [k for k in range(frame.shape[1]) if not _is_private(frame, k)]
        own = pd.DataFrame(frame).copy(deep=False)
        for k in shared:
            own.isetitem(k, own.iloc[:, k].copy())
    else:
        own = pd.DataFrame(frame).copy()
    own.index = own.index.copy(deep=True)
    return own


def _is_private(frame: pd.DataFrame, k: int) -> bool:
    """Say if nothing refers to a column's memory but what refers to that of a fresh frame."""
    if not isinstance(frame.dtypes.iloc[k], np.dtype):
        return False
    return _references(frame, k) == _references(pd.DataFrame({"fresh": np.zeros(2)}), 0)


def _references(frame: pd.DataFrame, k: int) -> int | None:
    """Count the references to the array that owns a column's memory, if an array does."""
    owner = frame.iloc[:, k].to_numpy()
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return sys.getrefcount(owner) if owner.flags.owndata else None
