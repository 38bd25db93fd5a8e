"""Each variable in each arm, before and after matching: the numbers of a paper's first table."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats, Mask
from pymfb._base.parts import by_arm
from pymfb._formula.columns import Levels
from pymfb._formula.syntax import spelling
from pymfb._match.problem.match import Match
from pymfb._match.problem.scales import Moments, variance_divisors
from pymfb._study.basis import MISSING_LEVEL
from pymfb._study.distributions import widest_gaps
from pymfb._study.variables import Variable

WHEN = ("before", "after")
_QUARTILES = {"lower": 0.25, "median": 0.5, "upper": 0.75}


def describe(
    match: Match, variables: Iterable[Variable], scale: str, median: Collection[str] = ()
) -> pd.DataFrame:
    """Give a row for each number, 0/1 variable and level, after those of the sizes.

    `kind` is "size", "number" or "share". With several arms, the index has the arm as well. The
    numbers that `median` names get their quartiles too.
    """
    study, treatment = match.study, match.study.treatment
    everyone = study.unit_weights / study.unit_weights.sum()
    weights = np.vstack([everyone, study.by_arm(study.unit_weights), match.arm_weights])
    rows: dict[int, dict[str, dict[str, Any]]] = {arm: {} for arm in treatment.all_arms[:-1]}
    for arm, table in rows.items():
        own = weights[1:].reshape(2, -1, len(everyone))[:, [arm, -1]]
        table |= size_rows((own > 0).sum(axis=2, dtype=float), 1 / (own**2).sum(axis=2))
    groups = _Groups.of(weights, study.is_weighted)
    ranked = set(map(spelling, median))
    targets: dict[str, float] = {}
    if study.target:
        targets = dict(zip(study.basis.names, study.target.means.tolist(), strict=True))
        targets |= study.target.variables
    for variable in variables:
        for key, facts, column in _columns(variable, groups):
            if spelling(key) in ranked and column.values is not None:
                own = column.groups.weights  # The last row is all of the matched arms together.
                own = np.vstack([own, own[-len(treatment.arms) :].mean(axis=0)])
                column = replace(column, quartiles=_quartiles(column.values, own))
            for arm, table in rows.items():
                row = _compare(column, arm, scale, treatment.treated, targets.get(key))
                table.setdefault(key, facts | row)
    tables = [pd.DataFrame.from_dict(table, orient="index") for table in rows.values()]
    return by_arm([*map(with_all_columns, tables)], treatment.levels)


def with_all_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table that has only sizes, for want of terms, the columns of any other."""
    if "sd" in table:
        return table
    names = ("sd_treated", "sd_control", "std_diff", "var_ratio", "ks")
    blank = ["sd", "mean_sample", "mean_matched", *(f"{x}_{when}" for x in names for when in WHEN)]
    return table.assign(**dict.fromkeys(blank, np.nan), power=1, in_formula=True)


def borrowed_rows(match: Match, table: pd.DataFrame, scale: str) -> pd.DataFrame:
    """Give the rows that vary, but not on this scale, so that their unit is the sample's SD."""
    treated = match.study.treatment.levels[match.study.treatment.treated or 0]
    sides = {"treated": ["treated"], "control": ["control"], "pooled": ["treated", "control"]}
    if scale == "treated" and "arm" in table.index.names[:-1]:
        table = table[table.index.get_level_values("arm") == treated]
    is_flat = (table["sd"] > 0) & (scale in sides)
    for side in sides.get(scale, []):
        means = table[f"mean_{side}_before"]
        spread = (means * (1 - means)).where(table["kind"] == "share", table[f"sd_{side}_before"])
        is_flat &= spread <= 1e-12 * table["sd"]
    return table[is_flat]


def size_rows(units: Floats, effective: Floats) -> dict[str, dict[str, Any]]:
    sizes = {"Units": units, "Effective size": effective}
    keys = [f"mean_{arm}_{when}" for when in WHEN for arm in ("treated", "control")]
    return {
        f"({name})": {"name": name, "kind": "size", **dict(zip(keys, size.ravel(), strict=True))}
        for name, size in sizes.items()
    }


@dataclass(frozen=True)
class _Groups:
    """Weights that sum to one: the sample's, each arm's before matching, and each arm's after.

    Under sampling weights, `divisors` turn their spreads into variances.
    """

    weights: Floats
    units: Floats
    effective: Floats
    divisors: Floats | None

    @classmethod
    def of(cls, weights: Floats, is_weighted: bool) -> _Groups:
        with np.errstate(divide="ignore", invalid="ignore"):  # An arm may have no known value.
            weights = weights / weights.sum(axis=1, keepdims=True)
            units, effective = 1.0 * (weights > 0).sum(axis=1), 1 / (weights**2).sum(axis=1)
        divisors = variance_divisors(weights)[:, 0] if is_weighted else None
        return cls(weights, units, effective, divisors)

    def only(self, rows: Mask) -> _Groups:
        return _Groups.of(self.weights[:, rows], self.divisors is not None)


@dataclass(frozen=True)
class _Column:
    """A column's mean and spread in each group. A share needs no `values`."""

    groups: _Groups
    means: Floats
    spreads: Floats
    values: Floats | None = None
    quartiles: Floats | None = None

    @classmethod
    def of_share(cls, groups: _Groups, means: Floats) -> _Column:
        return cls(groups, means, np.maximum(means * (1 - means), 0))


def _columns(variable: Variable, groups: _Groups) -> Iterator[tuple[str, dict[str, Any], _Column]]:
    name, values = variable.name, variable.values
    key = name if variable.power == 1 else f"{name}^{variable.power}"
    facts = {"name": name, "power": variable.power, "in_formula": variable.in_formula}
    share = facts | {"kind": "share"}
    if isinstance(values, Levels):
        means = np.array([np.bincount(values.codes, w, len(values.labels)) for w in groups.weights])
        for level, mean in zip(values.labels, means.T, strict=True):
            yield f"{key}[{level}]", share | {"level": level}, _Column.of_share(groups, mean)
        return
    gap = np.isnan(values)
    known, values = groups.only(~gap) if gap.any() else groups, values[~gap]
    means = known.weights @ values
    if len(values) and not np.ptp(values):  # Round-off would give a constant a spread.
        means = np.where(np.isnan(means), np.nan, values[0])
    if gap.all():
        yield key, facts | {"kind": "number"}, _Column.of_share(groups, means * np.nan)
    elif variable.is_binary:
        yield key, share, _Column.of_share(known, means)
    else:
        spreads = [w @ (values - mean) ** 2 for w, mean in zip(known.weights, means, strict=True)]
        yield key, facts | {"kind": "number"}, _Column(known, means, np.array(spreads), values)
    if gap.any():
        column = _Column.of_share(groups, groups.weights @ gap)
        yield f"{key}[{MISSING_LEVEL}]", share | {"level": MISSING_LEVEL}, column


def _quartiles(values: Floats, weights: Floats) -> Floats:
    """Give a row for each group. Where a share is reached exactly, go halfway to the next value."""
    order, shares = np.argsort(values), np.array([*_QUARTILES.values()])
    quartiles = np.full((len(weights), len(shares)), np.nan)
    for k in np.flatnonzero(~np.isnan(weights).any(axis=1)):
        places = np.searchsorted(np.cumsum(weights[k, order]), [shares - 1e-10, shares + 1e-10])
        quartiles[k] = values[order[places]].mean(axis=0)
    return quartiles


def row_of_sums(
    means: Floats, spreads: Floats | None, effective: Floats, ks: Floats, scale: str
) -> dict[str, float]:
    """Compare two arms from the figures of the five groups. A share has no `spreads`."""
    groups = _Groups(np.ones((5, 1)), effective, effective, 1 - 1 / effective)
    column = _Column.of_share(groups, means)
    if spreads is not None:
        column = _Column(groups, means, spreads, values=np.zeros(1))
    return _compare(column, 0, scale, treated=0) | {"ks_before": ks[0], "ks_after": ks[1]}


@np.errstate(divide="ignore", invalid="ignore")
def _compare(
    column: _Column, arm: int, scale: str, treated: int | None, target: float | None = None
) -> dict[str, float]:
    groups, means, is_number = column.groups, column.means, column.values is not None
    n_arms = len(means) // 2
    if groups.divisors is None:
        sd = np.sqrt(column.spreads * groups.units / (groups.units - 1))
    else:
        sd = np.sqrt(column.spreads / groups.divisors)
    sd[sd <= (1e-14 * np.abs(means) if is_number else 1e-7)] = 0
    arms = slice(1, 1 + n_arms)
    before = Moments(
        means[:1], sd[:1], means[arms, None], sd[arms, None], groups.units[arms], treated
    )
    variances = column.spreads / (1 - 1 / groups.effective) if is_number else means * np.nan
    row = {"sd": sd[0], "mean_sample": means[0], "mean_matched": means[-n_arms:].mean()}
    if column.quartiles is not None:
        for name, each in zip(_QUARTILES, column.quartiles.T, strict=True):
            row |= {f"{name}_sample": each[0], f"{name}_matched": each[-1]}
    for when, first in zip(WHEN, (1, 1 + n_arms), strict=True):
        own, other = first + arm, first + n_arms - 1
        for side, k in (("treated", own), ("control", other)):
            row |= {f"mean_{side}_{when}": means[k], f"sd_{side}_{when}": np.sqrt(variances[k])}
            if column.quartiles is not None:
                names = (f"{name}_{side}_{when}" for name in _QUARTILES)
                row |= dict(zip(names, column.quartiles[k], strict=True))
        row[f"std_diff_{when}"] = (means[own] - means[other]) / before.unit(scale)[0]
        if target is not None:
            row["mean_target"] = target
            gap = np.abs(means[[own, other]] - target).max()
            row[f"from_target_{when}"] = gap / before.unit(scale)[0]
        row[f"var_ratio_{when}"] = variances[own] / variances[other]
        row[f"ks_{when}"] = abs(means[own] - means[other])
        if column.values is not None:
            steps = groups.weights[[own]] - groups.weights[[other]]
            row[f"ks_{when}"] = widest_gaps(column.values, steps)[0]
    return row
