"""The one place where data comes in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymfb._base import matrix as _matrix
from pymfb._base.errors import DataError, OptionError
from pymfb._base.matrix import MAX_COLUMNS, Floats, Mask
from pymfb._base.options import Reading
from pymfb._base.words import Words
from pymfb._formula.columns import Levels, categories, clean, find, is_missing
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import (
    Expression,
    Formula,
    check_any_unbalanced,
    check_apart,
    covariates_of,
    factors_of,
)
from pymfb._formula.text import numbers_rows, warn_of_respellings
from pymfb._study import missing
from pymfb._study.basis import Role, build_basis, with_missing_level
from pymfb._study.flexible import Expansion
from pymfb._study.own_outcomes import mind_own_outcomes
from pymfb._study.sampling import read_weights
from pymfb._study.study import Study
from pymfb._study.target import gives_means, read_target_rows, target_of_means, target_of_rows
from pymfb._study.treatment import Treatment, check_arms, code_treatment

_MOST_SUBGROUPS = 100


def read_study(formula: Formula, evaluate: Evaluator, options: Reading) -> Study:
    """Evaluate the expressions, settle the rows, and only then fit the transforms."""
    grouping = [*options.fine, *options.exact, *([options.by] if options.by else [])]
    if formula.learned and not isinstance(options.target, str | None):
        raise OptionError(
            "learned() does not work with an outside target=, whose rows have no scores. Use "
            "flexible() instead."
        )
    terms, frame = formula.all_terms, evaluate.frame
    named = grouping + [name for name in options.with_calipers if name in frame.columns]
    covariates = list(dict.fromkeys(covariates_of(factors_of(terms)) + named))
    check_apart([formula.treatment], named, "treatment")
    check_any_unbalanced(formula.outcomes, [*named, *(term.name for term in terms)])
    _refuse_row_numbers(formula.implied, frame)

    weights_name, weights = None, np.ones(len(frame))
    if options.sampling_weights is not None:
        weights_name, weights = read_weights(options.sampling_weights, frame)
        options = replace(options, sampling_weights=weights_name)
    kept, notes = _rows_used(formula, evaluate, options, named, weights)
    treatment = code_treatment(formula.treatment, evaluate, kept, options.treated, options.control)
    check_arms(treatment)
    treated = np.flatnonzero(kept)[treatment.codes != treatment.control]
    lagged = mind_own_outcomes(formula, evaluate, treated)
    variables = [name for name in covariates if name in named or name not in lagged]
    study = study_of(formula, evaluate, options, kept, treatment, variables)
    if weights_name:
        study = replace(study, unit_weights=weights[kept], weights_name=weights_name)
    return replace(study, notes=notes)


def study_of(
    formula: Formula,
    evaluate: Evaluator,
    options: Reading,
    kept: Mask,
    treatment: Treatment,
    variables: list[str],
) -> Study:
    """Fit the transforms to the rows that are `kept`, and give their study, as yet unweighted."""
    grouping = [*options.fine, *options.exact, *([options.by] if options.by else [])]
    terms, frame = formula.all_terms, evaluate.frame if kept.all() else evaluate.frame[kept]
    basis = build_basis(terms, evaluate, kept)
    written = set(basis.columns_of(formula.terms))
    if formula.bundles:
        roles: list[Role] = ["term" if name in written else "covariate" for name in basis.names]
        basis = replace(basis, roles=roles)
    flexible = [bundle for bundle in formula.bundles if bundle.kind == "flexible"]
    expansions = [
        Expansion.fit(bundle, basis, treatment.members(arm))
        for bundle in flexible
        for arm in treatment.all_arms[:-1]
    ]
    for expansion in expansions:
        basis = expansion.apply(basis)

    target = None
    if gives_means(options.target) or isinstance(options.target, str | None):
        if options.target_weights is not None:
            raise OptionError("target_weights= weights a target's rows. Pass them as target=.")
        if gives_means(options.target):
            target = target_of_means(options.target, basis)
    else:
        rows = read_target_rows(options.target, options.target_weights, options.sampling_weights)
        target = target_of_rows(rows, basis, terms, expansions, evaluate, kept)
    groups = {name: _grouping(name, frame) for name in grouping}
    strata = Levels.crossed([groups[n] for n in options.exact], ", ") if options.exact else None
    fine = {name: groups[name] for name in options.fine}
    n_levels = sum(len(factor.labels) for factor in [*fine.values(), strata] if factor)
    if n_levels + len(basis.names) > MAX_COLUMNS:
        raise DataError(
            f"The fine and exact columns have {n_levels:,} levels, which with the basis pass the "
            f"limit of {MAX_COLUMNS:,} columns. Group their values."
        )
    return Study(
        data=frame,
        used=kept,
        treatment=treatment,
        basis=basis,
        fine=fine,
        deviations={name: most for name, most in options.fine.items() if most},
        exact=list(options.exact),
        strata=strata,
        target=target,
        variables=variables,
        engine=options.engine,
        missing=options.missing,
        notes=[],
        unit_weights=_ones(int(kept.sum())),
        weights_name=None,
        by=options.by,
        subgroups=subgroups_of(options.by, groups[options.by], frame) if options.by else None,
    )


def _rows_used(
    formula: Formula, evaluate: Evaluator, options: Reading, grouping: list[str], weights: Floats
) -> tuple[Mask, list[Words]]:
    """Leave out the rows of no weight, and those that the policy on missing values drops."""
    n, eligible = len(weights), weights > 0
    missing.report_weightless(int(np.count_nonzero(weights == 0)), n)
    essential = missing.find_gaps([*formula.outcomes, formula.treatment], evaluate)
    others = [*factors_of(formula.all_terms), *map(Expression.of_column, grouping)]
    gaps = essential | missing.find_gaps(others, evaluate)
    if not gaps:
        return eligible, []
    known = eligible & ~missing.any_gap(evaluate.gaps(formula.treatment).values(), n)
    early = code_treatment(formula.treatment, evaluate, known, options.treated, options.control)
    codes = np.full(n, -1)
    codes[known] = early.codes
    arms = {name: codes == arm for arm, name in enumerate(early.arm_words)}
    return missing.settle_rows(evaluate.frame, gaps, essential, arms, eligible, options.missing)


def _ones(n: int) -> Floats:
    """Give equal weights, which in a very large study share one number's memory."""
    return np.ones(n) if n < _matrix.VERY_LARGE else np.broadcast_to(1.0, n)


def subgroups_of(by: str, factor: Levels, frame: pd.DataFrame) -> Levels:
    if len(factor.labels) > _MOST_SUBGROUPS:
        raise DataError(
            f"by={by!r} has {len(factor.labels):,} values, and the limit is {_MOST_SUBGROUPS} "
            "subgroups. Group them first, with pandas.cut for example."
        )
    labels = [label[len(by) + 1 : -1] for label in factor.labels]
    if pd.api.types.infer_dtype(find(frame, by)) == "boolean":
        labels = [{"0": "False", "1": "True"}.get(label, label) for label in labels]
    return Levels(factor.codes, labels)


def with_term_names(study: Study, term_of: Mapping[str, str]) -> Study:
    """Restore the terms of a basis that came as a ready-made matrix."""
    terms = [term_of.get(term, term) for term in study.basis.terms]
    return replace(study, basis=replace(study.basis, terms=terms))


def _refuse_row_numbers(names: Sequence[str], frame: pd.DataFrame) -> None:
    for name in names:
        if numbers_rows(clean(find(frame, name), name), name):
            raise DataError(
                f"'.' brings in {name!r}, which numbers the rows: an id, not a covariate. Write "
                f"'. - `{name}`' to leave it out, or name it in the formula to balance it."
            )


def _grouping(name: str, frame: pd.DataFrame) -> Levels:
    column = categories(find(frame, name).rename(name))
    factor = with_missing_level(column, is_missing(column))
    warn_of_respellings(factor.labels, name)
    return Levels(factor.codes, [f"{name}[{level}]" for level in factor.labels])
