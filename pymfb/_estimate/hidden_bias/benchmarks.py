"""How strong a missed confounder must be, beside a benchmark that the match did balance.

Names are only looked up here. No text is evaluated, since a match may have come from a file.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._base.errors import (
    DataError,
    InfeasibleError,
    OptionError,
    SolverError,
    listing,
    suggestion,
)
from pymfb._base.matrix import Floats, Mask, Matrix, indicators
from pymfb._base.monitor import Monitor
from pymfb._base.parts import Parts, by_arm
from pymfb._base.threads import one_thread
from pymfb._estimate.fits import Analysis
from pymfb._estimate.hidden_bias.partial_r2 import (
    Regression,
    bias,
    partial_r2,
    robustness_value,
    strengths,
)
from pymfb._formula.columns import Levels, categories, find, is_missing
from pymfb._formula.syntax import spelling
from pymfb._match.choose import problem_of
from pymfb._match.pairs.closeness import find_closest
from pymfb._match.pairs.geometry import calipers_of
from pymfb._match.problem.match import Match
from pymfb._study.basis import MISSING_LEVEL, Basis, with_missing_level
from pymfb._study.study import Study
from pymfb._study.target import Target

# In a term: a name in backticks or in patsy's Q(); then quoted text; then a bare name, unless it is
# that of a function or of its argument.
_MENTION = re.compile(
    r"""`([^`]*+)`|\bQ\(['"]([^'"]*+)['"]\)|'[^']*+'|"[^"]*+"|([^\W\d][\w.]*+)(\s*+(?:\(|=(?!=)))?"""
)
_NOTHING_LEFT = 1e-10  # of a variance


class Confounding(NamedTuple):
    """`effects` has a row for each, with its `estimate` and the `scale` of its bias."""

    value: Any
    limit: Any
    table: pd.DataFrame
    effects: pd.DataFrame
    has_scores: bool


@one_thread()
def confounding(
    parts: Parts[Analysis], benchmark: list[str], times: Sequence[float], alpha: float
) -> Confounding:
    """Judge each effect of analyses of one outcome. Without a benchmark the table has no rows."""
    if parts.first.outcomes.followups:
        raise OptionError(
            "robustness() does not apply to a censored outcome, since it rests on a regression of "
            "outcomes that are all seen. Use e_value(), which takes the hazard ratio."
        )
    multiples, arms = np.array(times if benchmark else []), parts.first.estimate.arms
    found = parts.map(lambda part: _of_match(part, benchmark, multiples, alpha))

    def stacked(key: str) -> Any:
        return found.stack(lambda part: by_arm([each[key] for each in part], arms))

    has_scores = parts.first.match.study.learning is not None
    value, limit, table, effects = map(stacked, ("value", "limit", "table", "effect"))
    return Confounding(value, limit, table, effects, has_scores)


def _of_match(
    analysis: Analysis, benchmark: list[str], times: Floats, alpha: float
) -> list[dict[str, Any]]:
    match, y = analysis.match, analysis.outcomes.values[:, 0]
    study, effects = match.study, analysis.estimate.effects.table(alpha)
    # Learned scores are made of every covariate, so beside them no benchmark would add anything.
    written = ~study.basis.has_role("score")
    kept = written & ~_columns_of(study, benchmark)
    without = _narrowed(study, kept, benchmark)
    controls, others = _controls(_narrowed(study, written, [])), _controls(without)
    unbalanced, found = None, []
    for arm, (effect, low, high) in enumerate(
        effects[["estimate", "conf_low", "conf_high"]].values
    ):
        # Each arm counts as its effective size, so that equal weights give the usual regression.
        both, treated = [arm, -1], study.treatment.members(arm).astype(np.float64)
        sizes = match.effective_sizes[both]
        weights = sizes @ match.arm_weights[both]
        full = Regression.of(controls, treated, y, weights)
        _check_fit(full, y[weights > 0], effects["std_error"][arm])
        r2_treatment = r2_outcome = times
        if benchmark:
            short = Regression.of(others, treated, y, weights)
            if short.n_parameters == full.n_parameters:
                raise DataError(
                    f"The benchmark {listing(benchmark)} is constant among the matched units, or "
                    "the other terms determine it. Choose another, or list those terms with it."
                )
            if unbalanced is None:
                unbalanced = _weights_without(match, without, kept, benchmark)
            fits = (
                Regression.of(each, treated, treated, sizes @ unbalanced[both]).treatment_left
                for each in (controls, others)
            )
            r2_treatment, r2_outcome = strengths(full, short, partial_r2(*fits), times)
        shift = np.copysign(bias(full.scale, r2_treatment, r2_outcome), effect)
        table = {"r2_treatment": r2_treatment, "r2_outcome": r2_outcome, "estimate": effect - shift}
        table |= {"conf_low": low - shift, "conf_high": high - shift}
        found.append(
            {
                "value": robustness_value(full.scale, abs(effect)),
                "limit": robustness_value(full.scale, max(low, -high, 0)),
                "table": pd.DataFrame(table, pd.Index(times, name="times")),
                "effect": effects.iloc[[arm]].assign(scale=full.scale),
            }
        )
    return found


def _check_fit(fit: Regression, y: Floats, error: float) -> None:
    if not error > 0:
        raise DataError(
            "The effect has no standard error, so its robustness cannot be judged. The result's "
            "cautions say why."
        )
    if fit.treatment_left <= _NOTHING_LEFT or fit.outcome_left <= _NOTHING_LEFT**2 * y.var():
        raise DataError(
            "Among the matched units the terms predict the treatment or the outcome exactly, so "
            "no confounder has anything to explain. Use fewer terms, or sensitivity()."
        )


def _columns_of(study: Study, benchmark: list[str]) -> Mask:
    """Mark the columns of each term named, and of every term that uses a covariate named."""
    basis = study.basis
    terms = [term for term, is_shown in zip(basis.terms, basis.shown, strict=True) if is_shown]
    choices = list(dict.fromkeys([*study.variables, *terms, *study.fine, *study.exact]))
    for name in benchmark:
        if spelling(name) not in map(spelling, choices):
            raise OptionError(
                f"benchmark names {name!r}, which is no covariate or term of the match. "
                f"{suggestion(name, choices)} For a group, give a list."
            )
    named = {term for term in set(terms) if _uses(term, benchmark)}
    chosen = np.array([term in named for term in basis.terms]) & basis.shown
    pieces = [f"({name} " for name, is_chosen in zip(basis.names, chosen, strict=True) if is_chosen]
    is_built = np.array([any(piece in name for piece in pieces) for name in basis.names])
    return chosen | (is_built & basis.has_role("bend", "product"))


def _uses(term: str, names: list[str]) -> bool:
    used = [term, term.removesuffix(f"[{MISSING_LEVEL}]"), *term.split(":")]
    for ticked, quoted, bare, call in _MENTION.findall(term):
        # What follows a variable's dot may be its method, as in age.clip(0, 90).
        used += [ticked, quoted, bare.partition(".")[0] if call and "." in bare else ""]
        used += [] if call else [bare]
    return not set(map(spelling, filter(None, used))).isdisjoint(map(spelling, names))


def _narrowed(study: Study, kept: Mask, dropped: list[str]) -> Study:
    """Keep some basis columns, or else a constant, and the groupings that are not dropped."""
    if kept.any():
        basis = study.basis.only(kept)
        target = study.target and Target(study.target.means[kept], None)
    else:
        basis = Basis(Matrix(np.zeros((len(study.data), 1))), ["0"], ["0"], ["term"])
        target = study.target and Target(np.zeros(1), None)
    gone = set(map(spelling, dropped))
    fine = {name: factor for name, factor in study.fine.items() if spelling(name) not in gone}
    exact, strata = [name for name in study.exact if spelling(name) not in gone], study.strata
    if exact != study.exact:
        columns = [categories(find(study.data, name).rename(name)) for name in exact]
        factors = [with_missing_level(column, is_missing(column)) for column in columns]
        strata = Levels.crossed(factors, ", ") if factors else None
    return replace(
        study,
        basis=basis,
        target=target,
        fine=fine,
        deviations={name: most for name, most in study.deviations.items() if name in fine},
        exact=exact,
        strata=strata,
        learning=None,
    )


def _controls(study: Study) -> Matrix:
    """Give all that a match holds equal: its basis, and the levels of its groupings."""
    matrix, factors = study.basis.matrix, [*study.fine.values(), study.strata]
    tails = [] if matrix.sparse is None else [matrix.sparse]
    tails += [indicators(factor.codes, len(factor.labels)) for factor in factors if factor]
    tail = sparse.csr_array(sparse.hstack(tails, format="csr")) if tails else None
    return Matrix(matrix.dense, tail)


def _weights_without(match: Match, study: Study, kept: Mask, benchmark: list[str]) -> Floats:
    """Match the narrowed study at the tolerances that its columns had, and give the weights."""
    old, plan = match.problem, match.problem.plan
    if isinstance(plan.caliper, dict):
        calipers = [caliper for caliper in old.calipers if not _uses(caliper.name, benchmark)]
        plan = replace(plan, caliper={each.name: each.width for each in calipers} or None)
    else:
        calipers = calipers_of(study, plan)  # On the propensity score, which has no text to run.
    if not (kept.any() or study.fine or study.strata or calipers):
        return study.by_arm(study.unit_weights)
    problem = problem_of(study, replace(plan, tol="soft", caliper=None))
    tol, is_soft = (old.tol[kept], old.penalty[kept] > 0) if kept.any() else (problem.tol, False)
    plan = replace(plan, tol="auto")
    problem = replace(
        problem, plan=plan, tol=tol, penalty=problem.penalty * is_soft, calipers=calipers
    )
    with Monitor(plan.time_limit, plan.progress) as monitor:
        try:
            return find_closest(problem, monitor, widen=old.plan.tol == "auto").arm_weights
        except (InfeasibleError, SolverError) as error:
            raise SolverError(
                f"No match was found without {listing(benchmark)}, so its strength cannot be "
                "measured. Choose another benchmark, or fit with a larger tol or time_limit."
            ) from error
