"""The unit in which a learner measures each column."""

import numpy as np

from pymfb._base.matrix import Floats


def unit_of(columns: Floats) -> Floats:
    """Give each column's SD, or infinity for a constant one, which dividing then makes zero.

    A constant such as 2.7 has an SD of round-off and not of zero, so it is known by its range.
    """
    sd = columns.std(axis=0)
    return np.where((np.ptp(columns, axis=0) > 0) & (sd > 0), sd, np.inf)
