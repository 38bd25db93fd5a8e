"""One table of balance for all the cohorts."""

import numpy as np
import pandas as pd

from pymfb._match.balance.balance import SD_COLUMNS, largest_differences
from pymfb._match.balance.describe import WHEN
from pymfb._panel.events import EventFit


def note(fit: EventFit) -> str:
    """Give the worst cohort too, since differences of opposite signs cancel in an average."""
    gaps = {key[0]: 0.0 for key in fit.parts.items}
    for key, match in fit.parts.items.items():
        gaps[key[0]] = max(gaps[key[0]], round(largest_differences(match)[1].max(), 10))
    worst = max(gaps, key=gaps.__getitem__)
    if fit.parts.first.study.basis.is_empty:
        return "The treated's numbers are totals over the cohorts, and the others are averages."
    return (
        "Each cohort is described in its base period. Entries average the cohorts by their sizes, "
        "but the treated's numbers are totals. Variances are pooled within cohorts of two or more. "
        "After matching, the largest Std diff within a "
        f"cohort is {gaps[worst]:.3f}" + (f", in {worst}." if gaps[worst] >= 0.0005 else ".")
    )


def over_cohorts(fit: EventFit, stacked: pd.DataFrame) -> pd.DataFrame:
    """Average a table whose first level is the cohort. A factor's absent level has no share."""
    parts = fit.parts
    masses = {key: match.problem.moments.masses[0] for key, match in parts.items.items()}
    weights = np.array([masses[key[:-1]] for key in stacked.index])
    inner = [stacked.index.get_level_values(k) for k in range(1, stacked.index.nlevels)]
    table = parts.average(stacked)
    numbers = [name for name in stacked if str(name).endswith(("_before", "_after"))]
    values = stacked[numbers].replace([np.inf, -np.inf], np.nan)
    # Variances are pooled, and then divided. A mean of small cohorts' own ratios would be biased.
    for when in WHEN:
        sds = values[[f"sd_treated_{when}", f"sd_control_{when}"]]
        values[sds.columns] = np.square(sds).mask(sds.isna().any(axis=1), axis=0)
    totals = values.mul(weights, axis=0).groupby(inner, sort=False).sum(min_count=1)
    counted = values.notna().mul(weights, axis=0).groupby(inner, sort=False).sum()
    if "kind" in table:
        if "level" in table:
            whole = counted.xs("(Units)", level=-1) if fit.by else counted.loc[["(Units)"]]
            for key in table.index[table["level"].notna()]:
                counted.loc[key] = whole.loc[key[0] if fit.by else "(Units)"].max()
        of_treated = ["mean_treated_before", "mean_treated_after"]
        sums = values[of_treated].groupby(inner, sort=False).sum()
        is_size = (table["kind"] == "size").to_numpy()
        totals.loc[is_size, of_treated], counted.loc[is_size, of_treated] = sums[is_size], 1.0
    means = totals / counted.where(counted > 0)
    for when in WHEN:
        means[f"var_ratio_{when}"] = means[f"sd_treated_{when}"] / means[f"sd_control_{when}"]
    means[SD_COLUMNS] = np.sqrt(means[SD_COLUMNS])
    return table.assign(**dict(means.items()))
