"""Check that the parts of a loaded record agree. `records` has checked each part on its own."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from pymfb._base.matrix import MAX_COLUMNS, Floats
from pymfb._base.options import SPREADING
from pymfb._formula.columns import Levels
from pymfb._formula.syntax import spelling
from pymfb._match.methods import read_plan
from pymfb._match.pairs.geometry import PROPENSITY
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.scales import Moments
from pymfb._match.problem.split import Split
from pymfb._match.problem.verify import fault
from pymfb._storage.kinds import require
from pymfb._study.basis import Basis
from pymfb._study.followup import Followup
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study
from pymfb._study.treatment import Treatment

_MOST_ARMS = 20
_MOST_SCORES = 2_000


def levels(factor: Levels) -> None:
    sizes = np.bincount(factor.codes)
    require(len(sizes) == len(factor.labels) and sizes.all(), "the codes do not fit the labels")


def treatment(arms: Treatment) -> None:
    n = len(arms.levels)
    require(2 <= n <= _MOST_ARMS, f"there are {n:,} arms")
    require(arms.treated in range(n - 1) or (arms.treated is None and n > 2), "no arm is treated")
    require(min(arms.sizes) > 0, "an arm is empty")


def basis(columns: Basis) -> None:
    n = len(columns.names)
    require(0 < len(set(columns.names)) == n == columns.matrix.n_columns, "the names do not fit")
    require(columns.shown.any(), "no column is a covariate")


def study(whole: Study) -> None:
    data, weights, learning = whole.data, whole.unit_weights, whole.learning
    require(len(data) == len(weights) == whole.used.sum(), "the numbers of rows differ")
    require((weights > 0).all(), "a sampling weight is not positive")
    require(whole.weights_name is not None or (weights == 1).all(), "the weights have no name")
    wanted = {*whole.variables, *whole.fine, *whole.exact, *filter(None, [whole.by])}
    require(wanted <= {*map(str, data.columns), *data.index.names}, "a covariate is no column")
    require(whole.deviations.keys() <= whole.fine.keys(), "a near-fine column has no levels")
    require(bool(whole.exact) == bool(whole.strata), "the strata do not fit the exact columns")
    require((whole.by is None) == (whole.subgroups is None), "the subgroups have no column")
    # Later fits square this number. Scores come on top of the limit, but are few.
    n_scores = min(whole.basis.roles.count("score"), _MOST_SCORES)
    width = len(whole.basis.names) + sum(len(factor.labels) for factor in _factors(whole))
    require(width - n_scores <= MAX_COLUMNS, f"there are {width:,} columns and levels")
    require(bool(learning) == ("score" in whole.basis.roles), "the scores were not learned")
    if learning:
        is_whole = learning.r_squared.size and set(learning.arms) <= set(whole.treatment.arms)
        require(is_whole, "the scores do not fit the arms")
        n_scores = len(learning.owners(len(whole.treatment.arms)))
        counts = {whole.basis.scores.shape[1], whole.basis.roles.count("score")}
        require(counts == {n_scores}, "the scores do not fit the learners")
        require(learning.n_splits, "there are no splits")
        require(learning.merit_of_scores(2).max() <= 1, "a merit is above 1")


def _factors(whole: Study) -> list[Levels]:
    return [*whole.fine.values(), *filter(None, [whole.strata])]


def plan_of(posed: Problem) -> None:
    whole, plan, n = posed.study, posed.plan, sum(posed.study.treatment.sizes)
    options = {field.name: getattr(plan, field.name) for field in fields(plan)}
    options |= {"target": whole.target or plan.target, "fine": [*whole.fine], "exact": whole.exact}
    is_cohort = plan.estimand == "ATT" and plan.ratio in SPREADING and not _factors(whole)
    require(plan.has_sets or (is_cohort and len(whole.treatment.arms) == 2), "it must have sets")
    wanted = replace(read_plan(options), has_sets=plan.has_sets)
    require(repr(wanted) == repr(plan), "the options do not go together")
    require(whole.by is None, "one match has subgroups")
    require(not isinstance(plan.ratio, int) or plan.ratio < n, "ratio is too large")
    _check_tolerances(posed)


def problem(posed: Problem) -> None:
    plan_of(posed)
    whole = posed.study
    stored, own = posed.moments, Moments.of(whole.basis.matrix, whole)
    slack = 1e-9 * np.abs(own.mean) + 1e-6 * own.sd
    sds, weights = np.array([own.sd, *own.arm_sds]), whole.unit_weights
    # A match that 0.2.0 made under sampling weights keeps its SDs, whose divisor was n - 1.
    shares = [weights / weights.sum(), *(arm[arm > 0] for arm in whole.by_arm(weights))]
    older = sds * np.sqrt([[max(1 - w @ w, 0) / max(1 - 1 / len(w), 1e-9)] for w in shares])
    require(
        stored.treated == own.treated
        and _near(stored.masses, own.masses, 1e-9 * own.masses)
        and _near([stored.mean, *stored.arm_means], [own.mean, *own.arm_means], slack)
        # An SD near zero is the root of a difference, and has only half of the digits.
        and any(
            _near([stored.sd, *stored.arm_sds], sd, slack + 1e-4 * own.sd) for sd in (sds, older)
        ),
        "the moments are not those of the basis",
    )


def _check_tolerances(posed: Problem) -> None:
    asked, columns, is_firm = posed.plan.tol, posed.study.basis, posed.penalty == 0
    can_be_soft = ~columns.has_role("term") | (asked == "soft")
    require((is_firm | can_be_soft).all() and posed.penalty.max() < 1e9, "a penalty does not apply")
    if isinstance(asked, float):
        require((posed.tol[is_firm] == asked).all(), "the tolerances are not those asked for")
    elif isinstance(asked, dict):
        given = {spelling(key): tol for key, tol in asked.items()}
        names, terms = (list(map(spelling, part)) for part in (columns.names, columns.terms))
        held = zip(names, terms, posed.tol, strict=True)
        require(
            given.keys() <= {*names, *terms}
            and all(given.get(name, given.get(term, tol)) == tol for name, term, tol in held),
            "the tolerances are not those asked for",
        )


def match(found: Match) -> None:
    plan, pairing = found.problem.plan, found.pairing
    require(found.ratio == found.method.ratio_at(found.objective), "the ratio is not the match's")
    require(found.bound < 2**53, "the bound is too large")
    require(found.ratio or not pairing, "there are pairs without matched sets")
    bound = pairing.bound if pairing else None
    require((bound is None) == (plan.distance is None), "the pairs do not fit the distance")
    if pairing and bound is not None:
        require(-np.inf < bound <= pairing.distance.sum() * (1 + 1e-9), "the pairs pass the bound")
    asked = {PROPENSITY: plan.caliper} if isinstance(plan.caliper, float) else plan.caliper or {}
    held = [(caliper.name, caliper.width) for caliper in found.problem.calipers]
    require(held == list(asked.items()), "the calipers are not those asked for")
    if found.repeats:
        learning, scores = found.study.learning, found.study.basis.scores
        require(learning and learning.n_splits == len(found.repeats) > 1, "the splits are off")
        mean = np.mean([each.scores for each in found.repeats], axis=0)
        slack = 1e-9 * np.abs(scores).max(axis=0)
        require(_near(mean, scores, slack), "the scores are not the mean of the splits'")
        require(plan.ratio in SPREADING, "such matches cannot be averaged")
    for each in [found, *(found.splits if found.repeats else [])]:
        reason = fault(each)
        require(reason is None, f"the match is not valid: {reason}")


def split(divided: Split) -> None:
    whole = divided.study
    listed = sorted([*divided.matches, *divided.unmatched])
    require(
        divided.matches and whole.subgroups and listed == sorted({*whole.subgroups.labels}),
        "the subgroups are not those of the study",
    )
    for level, part in divided.matches.items():
        expected = whole.only(divided.rows(level))
        require(
            _same(_facts(part.study), _facts(expected))
            and part.study.data.index.equals(expected.data.index)
            and part.problem.plan == divided.first.problem.plan
            and part.study.basis.names == divided.first.study.basis.names,
            f"{divided.name(level)} does not agree with the whole study",
        )


def _facts(part: Study) -> list[Any]:
    """List what a subgroup has from the whole study. Its scores are its own."""
    columns, arms = part.basis.only(~part.basis.has_role("score")), part.treatment
    tail, factors = columns.matrix.sparse, _factors(part)
    numbers = [column for _, column in part.data.items() if isinstance(column.dtype, np.dtype)]
    return [
        *[part.used, part.unit_weights, arms.codes, columns.matrix.dense],
        *([] if tail is None else [tail.data, tail.indices, tail.indptr]),
        *(factor.codes for factor in factors),
        *(column.to_numpy() for column in numbers if column.dtype.kind in "biuf"),
        [repr(label) for label in part.data.columns],
        [columns.names, columns.terms, columns.roles, [factor.labels for factor in factors]],
        [arms.name, arms.levels, arms.treated, part.weights_name, part.variables],
        [list(part.fine), part.deviations, part.exact, part.engine, part.missing, part.target],
    ]


def _same(own: list[Any], other: list[Any]) -> bool:
    return len(own) == len(other) and all(
        np.array_equal(a, b, equal_nan=True) if isinstance(a, np.ndarray) else a == b
        for a, b in zip(own, other, strict=True)
    )


def _near(stored: Any, own: Any, slack: Any) -> bool:
    gaps = np.abs(np.subtract(stored, own))
    return np.shape(stored) == np.shape(own) and bool((np.isfinite(gaps) & (gaps <= slack)).all())


def followup(own: Followup) -> None:
    require((own.censoring is None) == (own.covariates is None), "the censoring terms do not fit")
    width = 1 if own.covariates is None else own.covariates.shape[1]
    require(0 < width <= MAX_COLUMNS and own.censoring != [], "the censoring terms do not fit")
    require(0 < own.horizon < 1e150, "the horizon is out of range")


def outcomes(own: Outcomes) -> None:
    require(own.followups.keys() <= set(own.names), "a follow-up belongs to no outcome")
    for k, name in own.censored.items():
        is_unknown = np.isnan(own.followups[name].time)
        require(np.isnan(own.values[is_unknown, k]).all(), "a time is missing")


def symmetric(covariance: Floats) -> None:
    """Check a covariance matrix, in which NaN stands for what could not be estimated."""
    require(covariance.shape == covariance.T.shape, "the covariance is not square")
    known = np.nan_to_num(covariance)
    # A variance that is zero may have come out a little below it.
    spread = np.sqrt(np.maximum(np.diag(known), 0) + 1e-12 * np.abs(known).max(initial=1e-3))
    most = np.outer(spread, spread)
    require(
        _near(known, known.T, 1e-6 * most) and (np.abs(known) <= 1.001 * most).all(),
        "the covariance is not symmetric, or implies a correlation above 1",
    )


def distinct(names: list[Any]) -> None:
    require(0 < len(set(names)) == len(names), "a name is repeated")


def figures(by_name: dict[str, Any]) -> None:
    is_number = [isinstance(each, float) and np.isfinite(each) for each in by_name.values()]
    require(all(is_number), "a figure is no number")
