"""Terms that name the outcome's column. Their values tell a lag from the outcome itself."""

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import PymfbError
from pymfb._base.matrix import Ints
from pymfb._base.words import say, variable
from pymfb._formula.columns import find
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression, Formula, factors_of

_TRIED_ROWS = 4  # Each costs two more evaluations of the term.


def mind_own_outcomes(formula: Formula, evaluate: Evaluator, treated: Ints) -> set[str]:
    """Warn of each term that changes with a treated row's own outcome.

    Give the outcomes' columns that the terms read only in other rows, as a lag does.
    """
    factors, lagged = factors_of(formula.all_terms), set()
    rows = treated[np.linspace(0, len(treated) - 1, _TRIED_ROWS).astype(int)]
    for outcome in formula.outcomes:
        if len(outcome.covariates) != 1 or len(outcome.variables) != 1:
            continue  # It may be a change, of which one end is known beforehand.
        (name,) = outcome.variables
        naming = [each for each in factors if name in each.variables]
        own = [each for each in naming if each.is_column or _moves(each, name, evaluate, rows)]
        terms = [term.name for term in formula.all_terms if any(f in own for f in term.factors)]
        if naming and not own:
            lagged.add(name)
        elif own and name not in terms:  # As a term of its own, it is zero by construction.
            finding = say(
                "The term {term} is computed from each unit's own {name}, so balancing it "
                "removes part or all of the effect on {outcome}.",
                term=variable(terms[0]),
                name=variable(name),
                outcome=variable(outcome.name),
            )
            advice = "Unless this is a placebo test, balance only what was known before treatment."
            warn(Caution("outcome_balanced", finding, advice, (outcome.name, terms[0], name)))
    return lagged


def _moves(term: Expression, name: str, evaluate: Evaluator, rows: Ints) -> bool:
    """Say if a term changes in one of these rows when that row's value of a column does."""
    column, everyone = find(evaluate.frame, name), np.ones(len(evaluate.frame), dtype=bool)
    others = column.dropna().sort_values().iloc[[0, -1]]

    def values_with(changed: pd.Series) -> pd.DataFrame:
        frame = evaluate.frame.assign(**{name: changed})
        return pd.DataFrame(np.asarray(evaluate.frozen_on(frame)(term, everyone).column))

    try:
        before = values_with(column)
        for row in rows:
            for value in others:
                changed = column.copy()
                changed.iloc[row] = value
                if not values_with(changed).iloc[row].equals(before.iloc[row]):
                    return True
    except PymfbError:  # It cannot be tried, so its names must decide.
        return name in term.covariates
    return False
