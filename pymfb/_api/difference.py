"""The difference between two results' effects, allowing for the units that they share."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymfb._api.event_study import EventStudy, event_fit_of
from pymfb._api.results import Results, fit_of
from pymfb._base.errors import OptionError, listing
from pymfb._base.matrix import Ints
from pymfb._base.options import fraction
from pymfb._estimate.estimate import FOUR_COLUMNS, Estimate, by_rubins_rules
from pymfb._estimate.sharing import Source, difference_of


def difference(
    a: Results[Any] | EventStudy, b: Results[Any] | EventStudy, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Test whether two results differ, as two specifications or two samples may.

    Parameters
    ----------
    a, b : Results or EventStudy
        With the same effects, although one outcome or treatment may stand for another.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        Each effect of `a` less that of `b`: ``estimate``, ``std_error``, ``conf_low``,
        ``conf_high`` and ``p_value``.

    Raises
    ------
    OptionError
        If equal index labels hold different values, if the clusterings differ, or if a result was
        made on a Dask frame.

    Notes
    -----
    Two rows are the same unit if they have the same index label, or in a panel the same id. The
    standard error allows for the units and the clusters that both results use. Results of `pool`
    are compared imputation by imputation, and the differences are then pooled.

    Examples
    --------
    >>> from pymfb import datasets, difference, mfb
    >>> data = datasets.simulate(500)
    >>> short, long = mfb("y ~ treat | x2", data), mfb("y ~ treat | x1 + x2", data)
    >>> difference(short, long)[["estimate", "std_error"]].round(2)
           estimate  std_error
    treat      0.77       0.13
    """
    alpha, (first, second) = fraction("alpha", alpha), (_sources(a, "a"), _sources(b, "b"))
    if len(first) != len(second) and min(len(first), len(second)) > 1:
        raise OptionError(
            f"The results pool {len(first)} and {len(second)} imputations. Fit both to the same "
            "imputed data sets, in the same order."
        )
    order = _in_order(
        first[0].effects, second[0].effects, list(b.params.index), list(a.params.index)
    )
    each = [
        difference_of(first[k % len(first)], second[k % len(second)], order)
        for k in range(max(len(first), len(second)))
    ]
    table = (by_rubins_rules(each) if len(each) > 1 else each[0]).table(alpha)
    return table[[*FOUR_COLUMNS, "p_value"]].set_axis(a.params.index)


def _sources(result: object, name: str) -> list[Source]:
    """Give a result's effects with their units: once, or for each imputation."""
    if isinstance(result, EventStudy):
        return [event_fit_of(result).source]
    if not isinstance(result, Results):
        raise OptionError(
            f"difference() takes two results of mfb() or event_study(), and {name} is a "
            f"{type(result).__name__}. For a design, call its estimate() first."
        )
    return [Source.of(study) for study in fit_of(result).studies.items.values()]


def _in_order(first: Estimate, second: Estimate, theirs: list[str], ours: list[str]) -> Ints:
    """Find each of the first's effects among the second's, by the parts of their keys that vary."""
    keys = [np.array(own.keys, dtype=object).reshape(len(own.keys), -1) for own in (first, second)]
    varies = np.any([(own != own[0]).any(axis=0) for own in keys], axis=0)
    wanted, held = ([tuple(key) for key in own[:, varies]] for own in keys)
    if set(wanted) != set(held):
        raise OptionError(
            f"The results have different effects: {listing(ours)} against {listing(theirs)}. Fit "
            "both with the same outcomes, arms and subgroups, or compare one effect at a time."
        )
    places: dict[Hashable, int] = {key: place for place, key in enumerate(held)}
    return np.array([places[key] for key in wanted])
