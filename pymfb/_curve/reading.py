"""The units of a dose's curve from a formula, and those of an effect's curve from a result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base import options as _options
from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, FormulaError, OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.options import Plan
from pymfb._base.words import say, variable
from pymfb._curve.units import CurveUnits
from pymfb._estimate.fits import Fit, StudyFit, Variance
from pymfb._formula.columns import find, to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import (
    Expression,
    Formula,
    check_any_unbalanced,
    check_apart,
    covariates_of,
    factors_of,
    parse_formula,
)
from pymfb._match.finding.soft import penalties
from pymfb._match.methods import read_plan
from pymfb._match.problem.scales import tolerances_by_name
from pymfb._study import missing
from pymfb._study.outcomes import Outcomes, evaluate_outcomes, group_columns
from pymfb._study.reading import study_of
from pymfb._study.sampling import read_weights
from pymfb._study.study import Study
from pymfb._study.treatment import Treatment

_MOST_POINTS = 500
_MOST_TIDIED = 200  # distinct values. Among more, round-off does no harm.


def read_points(at: Any, bandwidth: Any) -> tuple[list[float] | None, float | None]:
    if bandwidth is not None and not (
        isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf
    ):
        raise OptionError(f"bandwidth must be a positive number, not {bandwidth!r}.")
    width = None if bandwidth is None else float(bandwidth)
    if at is None:
        return None, width
    points = np.atleast_1d(at) if isinstance(at, np.ndarray) else at
    points = list(islice(points, _MOST_POINTS + 1)) if isinstance(points, Iterable) else [at]
    is_valid = all(isinstance(point, Real) and np.isfinite(float(point)) for point in points)
    if not is_valid or not 0 < len(points) <= _MOST_POINTS:
        raise OptionError(f"at must be from 1 to {_MOST_POINTS} finite numbers, not {at!r}.")
    return sorted({float(point) + 0.0 for point in points}), width


def units_of_dose(text: str, data: Any, given: Mapping[str, Any]) -> CurveUnits:
    given = {name: value for name, value in given.items() if value is not None}
    reading, inference = _options.read_reading(given), _options.read_inference(given)
    frame = to_frame(data)
    reserved = [*reading.reserved, *group_columns(inference.groups, frame)]
    formula = parse_formula(text, frame, reading.engine, reserved, [])
    _check_formula(formula)
    evaluate, weights_name, weights = Evaluator(reading.engine, frame), None, np.ones(len(frame))
    if reading.sampling_weights is not None:
        weights_name, weights = read_weights(reading.sampling_weights, frame)
    kept = _rows_used(formula, evaluate, weights, reading.missing)
    doses = _amounts(formula.treatment, evaluate, kept, "dose")
    # flexible() looks for the products that tell two arms apart. Here they are high and low doses.
    is_high = doses > min(np.median(doses), np.unique(doses)[-2])
    halves = Treatment(formula.treatment.name, 1 - is_high.astype(np.int64), ["high", "low"], 0)
    variables = covariates_of(factors_of(formula.all_terms))
    study = study_of(formula, evaluate, reading, kept, halves, variables)
    study = replace(study, unit_weights=weights[kept], weights_name=weights_name)
    outcomes = evaluate_outcomes(formula.outcomes, evaluate, kept)
    plan = read_plan({"tol": given.get("tol", "auto")}, bool(formula.bundles))
    variance = Variance.of(inference, study)
    return _units(formula.treatment.name, doses, study, outcomes, variance, plan)


def _check_formula(formula: Formula) -> None:
    if not formula.outcomes:
        raise FormulaError("There is no outcome. Write it before '~'.")
    if formula.learned:
        raise FormulaError(
            "learned() predicts each arm's outcome, and a dose has no arms. Use flexible()."
        )
    if any(outcome.parts for outcome in formula.outcomes):
        raise FormulaError(
            "Surv() needs a survival curve in each arm. Cut the dose into arms and use mfb(), or "
            "take survival to a date that everyone reached as a 0/1 outcome."
        )
    covariates = covariates_of(factors_of(formula.all_terms))
    check_apart([formula.treatment], covariates, "dose")
    check_any_unbalanced(formula.outcomes, [term.name for term in formula.all_terms])


def _rows_used(formula: Formula, evaluate: Evaluator, weights: Floats, policy: str) -> Mask:
    missing.report_weightless(int(np.count_nonzero(weights == 0)), len(weights))
    essential = missing.find_gaps([*formula.outcomes, formula.treatment], evaluate)
    gaps = essential | missing.find_gaps(factors_of(formula.all_terms), evaluate)
    if not gaps:
        return weights > 0
    dosed = {"dosed": ~missing.any_gap(evaluate.gaps(formula.treatment).values(), len(weights))}
    kept, notes = missing.settle_rows(evaluate.frame, gaps, essential, dosed, weights > 0, policy)
    if policy == "indicator":
        warn(
            *(Caution("filled_rows", note, "Check if they differ from the rest.") for note in notes)
        )
    return kept


def _amounts(expression: Expression, evaluate: Evaluator, rows: Mask, role: str) -> Floats:
    """Read a dose or a covariate, which must be a number with more than two values."""
    value, name = evaluate(expression, rows), expression.name
    if len(value.suffixes) > 1:
        raise FormulaError(f"The {role} {name} gives several columns. It must give one.")
    is_text = isinstance(value.column, pd.Categorical)
    amounts = np.asarray(value.column).ravel()
    amounts = amounts if is_text else _tidied(amounts.astype(np.float64))
    distinct = pd.unique(amounts)
    if len(distinct) < 2:
        raise DataError(f"The {role} {name!r} does not vary, so it has no curve. Check any filter.")
    if is_text or len(distinct) == 2:
        call = f"mfb('y ~ {name} | terms', data{', control=...' * (len(distinct) > 2)})"
        raise DataError(
            f"The {role} {name!r} must be a number with at least three values, and has "
            f"{listing(distinct)}. For groups use {call if role == 'dose' else f'by={name!r}'}"
            f"{', or if they are amounts, pandas.to_numeric' * is_text}."
        )
    return amounts


def _tidied(amounts: Floats) -> Floats:
    """Undo round-off in a few values, so that 3 * 0.1, 0.3 and a float32's 0.3 are one point."""
    values, codes = np.unique(amounts, return_inverse=True)
    if len(values) > _MOST_TIDIED or (values == np.rint(values)).all():
        return amounts
    with np.errstate(over="ignore"):
        if (values.astype(np.float32) == values).all():
            values = values.astype(np.float32).astype(str).astype(np.float64)
    decimals = 13 - int(np.ceil(np.log10(np.abs(values).max())))
    return np.array([round(value, decimals) + 0.0 for value in values.tolist()])[codes]


def _units(
    along: str, places: Floats, study: Study, outcomes: Outcomes, variance: Variance, plan: Plan
) -> CurveUnits:
    if plan.tol == "tune":
        raise OptionError("tol='tune' chooses among matches of two arms. Use 'auto' or 'soft'.")
    if variance.clusters is not None and not np.ptp(variance.clusters):
        raise DataError(
            f"{variance.groups!r} has one cluster, which gives no standard error. Drop groups=."
        )
    tol = np.nan_to_num(tolerances_by_name(plan, study.basis), posinf=1e6)
    return CurveUnits(
        along=along,
        places=places,
        basis=study.basis,
        tol=tol + (min(plan.tol, 1e6) if isinstance(plan.tol, float) else 0),
        penalty=penalties(plan, study),
        outcomes=outcomes.names,
        values=outcomes.values,
        weights=np.array(study.unit_weights),
        weights_name=study.weights_name,
        groups=variance.groups,
        clusters=_renumbered(variance.clusters),
    )


def _renumbered(clusters: Ints | None) -> Ints | None:
    return None if clusters is None else np.unique(clusters, return_inverse=True)[1]


def units_of_effect(fit: Fit, column: str, tol: Any) -> CurveUnits:
    """Take a result's rows, terms and clusters. Its factors of fine=, exact= and by= are terms."""
    fit = _checked(fit, column)
    study, outcomes = fit.split.study, fit.outcomes
    expression, evaluate = Expression.of_column(column), Evaluator(study.engine, study.data)
    known = ~missing.any_gap(missing.find_gaps([expression], evaluate).values(), len(study.data))
    known &= ~np.isnan(outcomes.values).any(axis=1)
    for arm, words in zip(study.treatment.all_arms, study.treatment.arm_words, strict=True):
        if not known[study.treatment.members(arm)].any():
            raise DataError(
                f"All the {words} units lack {column!r} or an outcome. Name a column that was "
                "measured in every arm."
            )
    if not known.all():
        finding = say(
            "We dropped {n:,} rows that lack {name} or an outcome.",
            n=(~known).sum(),
            name=variable(column),
        )
        warn(Caution("dropped_rows", finding, "Check if they differ from the rest."))
    places, basis = _amounts(expression, evaluate, known, "covariate"), study.basis
    for name in dict.fromkeys([*study.fine, *study.exact, *([study.by] if study.by else [])]):
        codes, levels = pd.factorize(find(study.data, name), use_na_sentinel=False)
        if name != column:
            names = [f"{name}[{level}]" for level in levels]
            basis = basis.extended(np.eye(len(levels))[codes], names, name, ["term"] * len(names))
    study = replace(study, basis=basis).only(known)
    was_soft = fit.parts.first.match.problem.plan.tol == "soft"
    plan = read_plan(
        {"tol": tol if tol is not None else "soft" if was_soft else "auto"},
        not basis.has_role("term").all(),
    )
    outcomes = replace(outcomes, values=outcomes.values[known])
    units = _units(column, places, study, outcomes, fit.variance.only(known), plan)
    return replace(units, treatment=study.treatment, estimand=fit.estimate.estimand)


def _checked(fit: Fit, column: object) -> StudyFit:
    if not isinstance(fit, StudyFit):
        raise OptionError(
            "Each imputation has its own units near a value. Call effect_along() on each of "
            "res.imputations, with the same at=."
        )
    if fit.estimate.estimand not in ("ATE", "ATT", "ATC"):
        raise OptionError(
            "effect_along() matches anew near each value, which would give this estimand another "
            "population at each. Fit the ATE, the ATT or the ATC."
        )
    if fit.outcomes.followups:
        raise OptionError("Surv() needs a survival curve in each arm. Cut the column, and use by=.")
    if not isinstance(column, str):
        raise OptionError(f"effect_along() takes the name of a column, not {column!r}.")
    if column in (*fit.outcomes.names, fit.split.study.treatment.name):
        raise OptionError(f"{column!r} is no covariate. Name a column that precedes the treatment.")
    return fit
