"""Run R's did on the panel of an event study."""

import numpy as np
import pandas as pd

from pymfb import Design, EventStudy, OptionError
from r_bridge import _session
from r_bridge._peers import Floats
from r_bridge._setup import RError


def compare_did(
    result: EventStudy, *, outcome: str | None = None, time_limit: float = 600
) -> pd.DataFrame:
    """Estimate the same effects with R's did, and put them beside an event study's.

    Parameters
    ----------
    result : pymfb.EventStudy
    outcome : str, optional
        Which outcome, if there are several.
    time_limit : float
        Seconds after which R is stopped.

    Returns
    -------
    pandas.DataFrame
        The overall effect and then each event time, with ``estimate``, ``std_error``,
        ``did_estimate`` and ``did_std_error``. ``attrs["notes"]`` has whatever did said.

    Notes
    -----
    Without terms, in a balanced panel, the estimates are equal, and so are the errors under
    ``cov_type="HC0"``. With terms, did uses its own doubly robust estimator, on the columns that
    every cohort balanced, and only the periods after adoption are shown. It treats an unbalanced
    panel as repeated cross-sections, and it bootstraps errors that are clustered above the unit.

    Examples
    --------
    >>> from pymfb import datasets, event_study
    >>> from r_bridge import compare_did
    >>> res = event_study("y ~ treated | 1", datasets.simulate_panel(300), unit="unit", time="year")
    >>> both = compare_did(res)
    >>> bool((both["estimate"] - both["did_estimate"]).abs().max() < 1e-8)
    True
    """
    if not isinstance(result, EventStudy):
        raise OptionError("compare_did() takes the result of pymfb.event_study().")
    if hasattr(result, "subgroups"):
        raise RError("did has no by=. Compare one subgroup, as in res.subgroups[level].")
    outcomes = result.tidy()["outcome"].tolist()
    if (outcome or outcomes[0]) not in outcomes or (outcome is None and len(outcomes) > 1):
        raise OptionError(f"Pass outcome= as one of {outcomes}.")
    place = outcomes.index(outcome or outcomes[0])
    arguments = _arguments(result, place - len(outcomes))
    _session.require(["did"])
    said = _session.call("did_event_study", "did", time_limit, **arguments)
    if said is None or said["failure"][0]:
        why = said["failure"][0] if said else f"it ran past time_limit={time_limit}"
        raise RError(f"did gave no answer: {why}")
    events, *figures = np.reshape(said["figures"], (3, -1))
    theirs = pd.DataFrame(np.transpose(figures), ["overall", *events[1:].astype(int).tolist()])
    theirs.columns = ["did_estimate", "did_std_error"]

    ours = result.effects()[["estimate", "std_error"]]
    ours = ours.loc[outcomes[place]] if len(outcomes) > 1 else ours
    ours = ours.loc[0:] if arguments["x"] is not None else ours[ours["std_error"] != 0]
    overall = result.tidy().loc[[place], ours.columns].set_axis(["overall"])
    table = pd.concat([overall, ours]).join(theirs).rename_axis("event")
    table.attrs["notes"] = said["said"][0].splitlines()
    return table


def _arguments(result: EventStudy, column: int) -> dict[str, object]:
    """Give the panel as numbers, with periods counted from 1. The outcome is in this `column`."""
    panel, designs = result.panel, result.designs
    units, periods = (codes.astype(np.int64) for codes in panel.index.codes)
    timing, n_periods = panel.attrs, len(panel.index.levels[1])
    bases = panel.index.levels[1].get_indexer(list(designs)) - 1 - timing["anticipation"]
    # A row takes its terms and weight from the design with the nearest base at or after it.
    nearest = np.minimum(np.searchsorted(bases, periods), len(bases) - 1)
    values = _by_unit(list(designs.values()), panel.index.levels[0])[nearest, units]
    first, last = timing["window"] or (-n_periods, n_periods)
    is_used = ~np.isnan(values[:, 0])
    arrays = {
        "y": panel.iloc[:, column].to_numpy(),
        "unit": units + 1,
        "period": periods + 1,
        "cohort": np.nan_to_num(periods + 1 - panel.iloc[:, 1].to_numpy(dtype=float)),
        "weight": values[:, 0],
        "x": values[:, 1:] if values.shape[1] > 1 else None,
        "cluster": panel["cluster"].factorize()[0] if timing["groups"] else None,
    }
    options = {"never": timing["comparison"] == "never", "anticipation": timing["anticipation"]}
    used = {name: None if own is None else own[is_used] for name, own in arrays.items()}
    return used | options | {"window": [first, last]}


def _by_unit(designs: list[Design], units: pd.Index) -> Floats:
    """Give each design's weight and common columns for each unit, or else another design's."""
    varying = [design.basis.loc[:, design.basis.nunique() > 1] for design in designs]
    common = [name for name in varying[0] if all(name in own for own in varying)]
    tables = []
    for design, own in zip(designs, varying, strict=True):
        weights = design.sampling_weights
        weights = pd.Series(1.0, own.index) if weights is None else weights
        tables.append(pd.concat([weights, own[common]], axis=1).reindex(units).to_numpy(float))
    stacked = pd.DataFrame(np.reshape(tables, (len(designs), -1)))
    return stacked.ffill().bfill().to_numpy().reshape(len(designs), len(units), -1)
