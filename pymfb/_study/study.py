"""The one place where data comes in."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._errors import DataError, OptionError
from pymfb._formula.columns import Levels, categories, clean, find, is_missing
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import (
    Expression,
    Formula,
    check_apart,
    factors_of,
    parse_terms,
    variables_of,
)
from pymfb._formula.text import warn_of_respellings
from pymfb._matrix import Floats, Ints, Mask
from pymfb._options import Reading
from pymfb._study import missing
from pymfb._study.basis import MAX_COLUMNS, Basis, build_basis, with_missing_level
from pymfb._study.flexible import Expansion
from pymfb._study.learned import Learning
from pymfb._study.target import Target, gives_means, target_of_means, target_of_rows
from pymfb._study.treatment import Treatment, check_arms, code_treatment


@dataclass(frozen=True)
class Study:
    """The rows used, and all that matching needs to know of them.

    `used` marks them among the rows given. `strata` crosses the `exact` columns. `notes` say what
    was done to the data. `unit_weights` say how much each unit counts in every mean. No outcome
    has been read, unless there is a `learning`.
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
    unit_weights: Floats
    learning: Learning | None = None

    @property
    def groupings(self) -> dict[str, Levels]:
        """The factors whose levels must be equally frequent in the matched arms."""
        return self.fine | ({" and ".join(self.exact): self.strata} if self.strata else {})

    @property
    def stratum_codes(self) -> Ints:
        return self.strata.codes if self.strata else np.zeros(len(self.data), dtype=np.int64)

    def by_arm(self, weights: Floats, arms: Sequence[int] | None = None) -> Floats:
        """Split weights into one row for each arm, or each of `arms`, that sums to one."""
        chosen = self.treatment.all_arms if arms is None else arms
        rows = np.array([weights * (self.treatment.codes == arm) for arm in chosen])
        return rows / rows.sum(axis=1, keepdims=True)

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
        evaluate = Evaluator(self.engine, self.data)
        gaps = missing.find_gaps(factors_of(terms), evaluate)
        if gaps and self.missing != "indicator":
            name, gap = next(iter(gaps.items()))
            raise DataError(
                f"Column {name!r} is missing in {gap.sum():,} of the rows used. Fill it in, or "
                "match with missing='indicator'."
            )
        return build_basis(terms, evaluate, np.ones(len(self.data), dtype=bool))


def read_study(formula: Formula, evaluate: Evaluator, options: Reading) -> Study:
    """Evaluate the expressions, settle the rows, and only then fit the transforms."""
    grouping = [*options.fine, *options.exact]
    if formula.learned and not isinstance(options.target, str | None):
        raise OptionError(
            "learned() does not work with an outside target=, whose rows have no scores. Use "
            "flexible() instead."
        )
    terms, frame = formula.all_terms, evaluate.frame
    covariates = list(dict.fromkeys(variables_of(factors_of(terms)) + grouping))
    check_apart([formula.treatment], grouping, "treatment")
    check_apart(formula.outcomes, grouping, "outcome")
    _refuse_row_numbers(formula.implied, frame)

    essential = missing.find_gaps([*formula.outcomes, formula.treatment], evaluate)
    others = [*factors_of(terms), *map(Expression.of_column, grouping)]
    gaps = essential | missing.find_gaps(others, evaluate)
    notes: list[str] = []
    kept = np.ones(len(frame), dtype=bool)
    if gaps:
        known = ~missing.any_gap(evaluate.gaps(formula.treatment).values(), len(frame))
        early = code_treatment(formula.treatment, evaluate, known, options.treated)
        codes = np.full(len(frame), -1)
        codes[known] = early.codes
        arms = {name: codes == arm for arm, name in enumerate(early.arms)}
        kept, notes = missing.settle_rows(frame, gaps, essential, arms, options.missing)
        frame = frame[kept]
    treatment = code_treatment(formula.treatment, evaluate, kept, options.treated)
    check_arms(treatment)
    basis = build_basis(terms, evaluate, kept)
    written = set(basis.columns_of(formula.terms))
    basis = replace(basis, roles=["term" if n in written else "covariate" for n in basis.names])
    flexible = [bundle for bundle in formula.bundles if bundle.kind == "flexible"]
    expansions = [Expansion.fit(bundle, basis, treatment.members(0)) for bundle in flexible]
    for expansion in expansions:
        basis = expansion.apply(basis)

    target = None
    if gives_means(options.target):
        target = target_of_means(options.target, basis)
    elif not isinstance(options.target, str | None):
        target = target_of_rows(options.target, basis, terms, expansions, evaluate, kept)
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
        np.ones(len(frame)),
    )


def with_term_names(study: Study, term_of: Mapping[str, str]) -> Study:
    """Restore the terms of a basis that came as a ready-made matrix."""
    terms = [term_of.get(term, term) for term in study.basis.terms]
    return replace(study, basis=replace(study.basis, terms=terms))


def _refuse_row_numbers(names: Sequence[str], frame: pd.DataFrame) -> None:
    for name in names:
        values = clean(find(frame, name), name)
        if isinstance(values, pd.Categorical) or np.count_nonzero(~np.isnan(values)) < 30:
            continue
        compact = np.nanmax(values) - np.nanmin(values) < 3 * len(values)
        compact |= np.ptp(np.diff(values)) == 0 or bool(re.search(r"(?i)(^|[_. ])id$", name))
        if compact and not (values % 1 > 0).any() and pd.Index(values).dropna().is_unique:
            raise DataError(
                f"'.' brings in {name!r}, which numbers the rows: an id, not a covariate. Write "
                f"'. - `{name}`' to leave it out, or name it in the formula to balance it."
            )


def _grouping(name: str, frame: pd.DataFrame) -> Levels:
    column = categories(find(frame, name).rename(name))
    factor = with_missing_level(column, is_missing(column))
    warn_of_respellings(factor.labels, name)
    return Levels(factor.codes, [f"{name}[{level}]" for level in factor.labels])
