"""The one place where data comes in."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._errors import DataError, OptionError, warn
from pymfb._matrix import Ints, Mask
from pymfb._options import Reading
from pymfb._study import missing
from pymfb._study.basis import MAX_COLUMNS, Basis, build_basis, with_missing_level
from pymfb._study.columns import (
    Column,
    clean,
    find,
    refuse_disguised_numbers,
    warn_of_respellings,
)
from pymfb._study.evaluate import Evaluator, Levels
from pymfb._study.flexible import Expansion
from pymfb._study.formula import (
    Expression,
    Formula,
    Term,
    check_apart,
    factors_of,
    parse_terms,
    variables_of,
)
from pymfb._study.learned import Learning
from pymfb._study.target import Target, gives_means, target_of_means, target_of_rows
from pymfb._study.treatment import Treatment, check_arms, code_treatment


@dataclass(frozen=True)
class Study:
    """The rows used, and all that matching needs to know of them.

    `used` marks them among the rows given. `strata` crosses the `exact` columns. `notes` say what
    was done to the data. No outcome has been read, unless there is a `learning`.
    """

    data: pd.DataFrame
    used: Mask
    treatment: Treatment
    basis: Basis
    fine: dict[str, Levels]
    exact: list[str]
    strata: Levels | None
    target: Target | None
    variables: list[str]
    engine: str
    missing: str
    notes: list[str]
    learning: Learning | None = None

    def lottery(self, units: Ints, seed: int) -> NDArray[np.uint64]:
        """Draw a number for each unit from its label and the seed, not from its row."""
        index = self.data.index
        draw = pd.util.hash_pandas_object(index[units], index=False).to_numpy()
        if not index.is_unique:
            draw = draw ^ pd.util.hash_array(units + len(index))
        return pd.util.hash_array(draw + np.uint64(seed % 2**64))

    def extra_basis(self, text: str | Sequence[str]) -> Basis:
        """Evaluate further terms on the rows used."""
        others = [str(name) for name in self.data.columns if name != self.treatment.name]
        terms = parse_terms(text, self.data, self.engine, others)
        columns = _read_columns(self.data, variables_of(factors_of(terms)))
        gaps = missing.find_gaps(columns)
        if gaps and self.missing != "indicator":
            name, gap = next(iter(gaps.items()))
            raise DataError(
                f"Column {name!r} is missing in {gap.sum():,} of the rows used. Fill it in, or "
                "match with missing='indicator'."
            )
        _check_text(self.data, terms, columns)
        columns |= {name: missing.fill(columns[name], gap) for name, gap in gaps.items()}
        return build_basis(terms, columns, Evaluator(self.engine, self.data), gaps)


def read_study(formula: Formula, frame: pd.DataFrame, options: Reading) -> Study:
    """Clean the columns, settle the rows, and only then fit the transforms."""
    grouping = [*options.fine, *options.exact]
    if formula.learned and not isinstance(options.target, str | None):
        raise OptionError(
            "learned() does not work with an outside target=, whose rows have no scores. Use "
            "flexible() instead."
        )
    terms = formula.all_terms
    essential = variables_of([*formula.outcomes, formula.treatment])
    covariates = list(dict.fromkeys(variables_of(factors_of(terms)) + grouping))
    check_apart([formula.treatment], grouping, "treatment")
    check_apart(formula.outcomes, grouping, "outcome")
    columns = _read_columns(frame, essential + covariates)
    _check_text(frame, terms, columns)
    _refuse_row_numbers(formula.implied, columns)
    evaluate = Evaluator(options.engine, frame)

    def treatment_of(columns: Mapping[str, Column]) -> Treatment:
        expression = formula.treatment
        truth = expression.is_column and find(frame, expression.variables[0]).dtype.kind == "b"
        value = evaluate(expression, columns)
        evaluate.forget()
        return code_treatment(expression.name, value, options.treated, truth)

    gaps = missing.find_gaps(columns)
    notes: list[str] = []
    kept = np.ones(len(frame), dtype=bool)
    if gaps:
        n = len(frame)
        known = ~missing.any_gap(gaps, formula.treatment.variables, n)
        treated = np.zeros(n, dtype=bool)
        treated[known] = treatment_of(_take(columns, known)).is_treated
        arms = {"treated": treated, "control": known & ~treated, "of unknown arm": ~known}
        kept, notes = _settle_rows(frame, gaps, essential, arms, options.missing)
        frame, columns = frame[kept], _take(columns, kept)
        gaps = {name: gap[kept] for name, gap in gaps.items() if gap[kept].any()}
        columns |= {name: missing.fill(columns[name], gap) for name, gap in gaps.items()}
    treatment = treatment_of(columns)
    check_arms(treatment)
    basis = build_basis(terms, columns, evaluate, gaps)
    written = set(basis.columns_of(formula.terms))
    basis = replace(basis, roles=["term" if n in written else "covariate" for n in basis.names])
    flexible = [bundle for bundle in formula.bundles if bundle.kind == "flexible"]
    expansions = [Expansion.fit(bundle, basis, treatment.is_treated) for bundle in flexible]
    for expansion in expansions:
        basis = expansion.apply(basis)

    target = None
    if gives_means(options.target):
        target = target_of_means(options.target, basis)
    elif not isinstance(options.target, str | None):
        target = target_of_rows(options.target, basis, terms, expansions, columns, evaluate, gaps)
    groups = {name: _grouping(name, columns[name], gaps) for name in grouping}
    strata = Levels.crossed([groups[n] for n in options.exact], ", ") if options.exact else None
    fine = {name: groups[name] for name in options.fine}
    n_levels = sum(len(factor.labels) for factor in [*fine.values(), strata] if factor)
    if n_levels + len(basis.names) > MAX_COLUMNS:
        raise DataError(
            f"The fine and exact columns have {n_levels:,} levels, which with the basis pass the "
            f"limit of {MAX_COLUMNS:,} columns. Group their values."
        )
    return Study(
        frame,
        kept,
        treatment,
        basis,
        fine,
        list(options.exact),
        strata,
        target,
        covariates,
        options.engine,
        options.missing,
        notes,
    )


def with_term_names(study: Study, term_of: Mapping[str, str]) -> Study:
    """Restore the terms of a basis that came as a ready-made matrix."""
    terms = [term_of.get(term, term) for term in study.basis.terms]
    return replace(study, basis=replace(study.basis, terms=terms))


def _read_columns(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, Column]:
    return {name: clean(find(frame, name), name) for name in dict.fromkeys(names)}


def _take(columns: Mapping[str, Column], rows: Mask) -> dict[str, Column]:
    return {name: column[rows] for name, column in columns.items()}


def _check_text(frame: pd.DataFrame, terms: Sequence[Term], columns: Mapping[str, Column]) -> None:
    """Check the text columns that would become factors without being declared so."""
    bare: list[Expression] = [factor for factor in factors_of(terms) if factor.is_column]
    for name in variables_of(bare):
        if isinstance(values := columns[name], pd.Categorical):
            declared = isinstance(find(frame, name).dtype, pd.CategoricalDtype)
            if not declared or len(values.categories) > max(len(values) / 5, 20):
                refuse_disguised_numbers(values, name)


def _refuse_row_numbers(names: Sequence[str], columns: Mapping[str, Column]) -> None:
    for name in names:
        values = columns[name]
        if isinstance(values, pd.Categorical) or len(values) < 30:
            continue
        compact = np.nanmax(values) - np.nanmin(values) < 3 * len(values)
        compact |= np.ptp(np.diff(values)) == 0 or bool(re.search(r"(?i)(^|[_. ])id$", name))
        if compact and not (values % 1 > 0).any() and pd.Index(values).dropna().is_unique:
            raise DataError(
                f"'.' brings in {name!r}, which numbers the rows: an id, not a covariate. Write "
                f"'. - `{name}`' to leave it out, or name it in the formula to balance it."
            )


def _settle_rows(
    frame: pd.DataFrame,
    gaps: Mapping[str, Mask],
    essential: list[str],
    arms: Mapping[str, Mask],
    policy: str,
) -> tuple[Mask, list[str]]:
    """Apply the policy on missing values, and say what it did."""
    n, notes = len(frame), []
    empty = missing.empty_rows(frame, arms["of unknown arm"])
    if empty.any():
        notes.append(f"Skipped {empty.sum():,} wholly empty rows.")
    lost = missing.any_gap(gaps, essential if policy == "indicator" else list(gaps), n) & ~empty
    if lost.any():
        by_arm = [int((lost & arms[arm]).sum()) for arm in ("treated", "control")]
        detail = missing.describe(gaps, lost, arms)
        what = f"{lost.sum():,} of {n - empty.sum():,} rows"
        if policy == "raise":
            raise DataError(
                f"There are missing values in {what}: {detail}. Fill them in, or pass "
                "missing='drop' or missing='indicator'."
            )
        emptied = [arm for arm in ("treated", "control") if not (arms[arm] & ~lost).any()]
        if emptied:
            raise DataError(
                f"Every {emptied[0]} unit has a missing value: {detail}. Leave out the column at "
                "fault, or pass missing='indicator' if it is a covariate."
            )
        notes.append(
            f"Dropped {what} ({by_arm[0]:,} treated, {by_arm[1]:,} control) for missing values. "
            f"Missing in {detail}."
        )
        warn(notes[-1] + " missing='indicator' keeps rows that lack only covariates.")
    kept = ~(lost | empty)
    if filled := missing.describe(gaps, kept, arms):
        notes.append(f"Kept rows with missing covariates, and balanced the missingness: {filled}.")
    return kept, notes


def _grouping(name: str, column: Column, gaps: Mapping[str, Mask]) -> Levels:
    factor = with_missing_level(Levels.of(column), [gaps[name]] if name in gaps else [])
    warn_of_respellings(factor.labels, name)
    return Levels(factor.codes, [f"{name}[{level}]" for level in factor.labels])
