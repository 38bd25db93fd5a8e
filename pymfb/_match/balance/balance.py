"""Balance statistics before and after matching. Each arm is compared with the control."""

from functools import partial

import numpy as np
import pandas as pd

from pymfb._base.cautions import warn
from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._base.numerals import short_numerals, shortened
from pymfb._base.parts import by_arm
from pymfb._match.finding.weighting import sides_in_weight, sides_of
from pymfb._match.problem.match import Match
from pymfb._match.problem.scales import Moments
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._study.basis import Basis
from pymfb._study.distributions import ks_distances

# They serve to pool variances over matches, and are no part of the table that users get.
SD_COLUMNS = [f"sd_{arm}_{when}" for when in ("before", "after") for arm in ("treated", "control")]


def largest_differences(match: Match) -> tuple[Floats, Floats]:
    """Give each of the user's columns its widest standardised difference, before and after."""
    problem, shown = match.problem, match.study.basis.shown
    after = match.arm_means
    gaps = [
        np.abs(means[:-1] - means[-1]).max(axis=0) for means in (problem.moments.arm_means, after)
    ]
    return (gaps[0] / problem.scale)[shown], (gaps[1] / problem.scale)[shown]


def balance_table(match: Match, extra: Basis | None) -> pd.DataFrame:
    """Give a row for each column. With several arms, the index has the arm as well."""
    treatment = match.study.treatment
    tables = [_one_arm(match, arm, extra) for arm in treatment.all_arms[:-1]]
    return by_arm(tables, treatment.levels)


def _one_arm(match: Match, arm: int, extra: Basis | None) -> pd.DataFrame:
    problem, shown = match.problem, match.study.basis.shown
    basis = match.study.basis.only(shown)
    if match.totals:
        table = match.totals.balance.copy()
    else:
        table = _statistics(match, arm, basis, problem.scale[shown])
    table["tol"] = problem.tol[shown]
    if problem.target_means is not None:
        table["mean_target"] = problem.target_means[shown]
    if problem.method.estimand == "ATO":
        table["mean_sample"] = problem.moments.mean[shown]
    if extra is None:
        return table
    moments = Moments.of(extra.matrix, match.study)
    show = partial(shortened, numerals=short_numerals(extra.names))
    if not arm and (borrowed := moments.borrowed_scale(problem.plan.scale, extra.names, show)):
        warn(borrowed)
    more = _statistics(match, arm, extra, moments.unit(problem.plan.scale))
    return pd.concat([table, more[~more.index.isin(basis.names)]])


def _statistics(match: Match, arm: int, basis: Basis, scale: Floats) -> pd.DataFrame:
    study, both = match.study, [arm, match.study.treatment.control]
    weights = np.vstack([study.by_arm(study.unit_weights, both), match.arm_weights[both]])
    mean, spread = basis.matrix.moments(weights)
    ks = ks_distances(basis.matrix, weights[0::2] - weights[1::2])
    effective = 1 / np.square(weights).sum(axis=1, keepdims=True)
    table = statistics_of(mean, spread, effective, ks, scale)
    with np.errstate(divide="ignore", invalid="ignore"):
        table[SD_COLUMNS] = np.sqrt(spread / (1 - 1 / effective)).T
    return table.set_axis(pd.Index(basis.names, name="column"))


def statistics_of(
    mean: Floats, spread: Floats, effective: Floats, ks: Floats, scale: Floats
) -> pd.DataFrame:
    """Tabulate figures that have a row for the treated and the controls, before and then after."""
    columns: dict[str, Floats] = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = spread / (1 - 1 / effective)
        for i, when in enumerate(("before", "after")):
            treated, control = 2 * i, 2 * i + 1
            columns |= {
                f"mean_treated_{when}": mean[treated],
                f"mean_control_{when}": mean[control],
                f"std_diff_{when}": (mean[treated] - mean[control]) / scale,
                f"var_ratio_{when}": variance[treated] / variance[control],
                f"ks_{when}": ks[i],
            }
    return pd.DataFrame(columns)


def shadow_prices(match: Match) -> pd.DataFrame:
    """Differentiate the relaxed objective with respect to each column's tolerance."""
    problem, monitor = match.problem, Monitor()
    if not problem.method.maximises:
        what = "the ATO" if problem.method.estimand == "ATO" else "a formula without terms"
        raise OptionError(f"shadow_prices() does not apply to {what}: no size is maximised.")
    if problem.plan.caliper is not None:
        raise OptionError(
            "shadow_prices() does not work with caliper=, which limits the size as well. Use "
            "tolerance_path() to see how the size depends on the tolerance."
        )
    sides = (sides_in_weight if problem.method.maximises_weight else sides_of)(problem, monitor)
    relaxed = [(Relaxation(side.program, monitor), side) for side in sides]
    if problem.method.solved == "shared":  # The size is the least of the pools' limits.
        relaxed = [min(relaxed, key=lambda pair: pair[0].bound)]
    prices = np.zeros(len(problem.tol))
    for relaxation, side in relaxed:
        cut, balance = relaxation.cut, side.source >= 0
        slope = relaxation.bound * np.abs(cut.prices) * side.per_tol / cut.demand(side.program)
        slope[slope < 1e-5 * relaxation.bound] = 0
        np.add.at(prices, side.source[balance], slope[balance])
    basis = problem.study.basis
    table = pd.DataFrame(
        {
            "term": basis.terms,
            "tol": problem.tol,
            "imbalance": match.imbalances.max(axis=0),
            "price": prices,
        },
        index=pd.Index(basis.names, name="column"),
    )
    return table.sort_values("price", ascending=False, kind="stable")
