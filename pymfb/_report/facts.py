"""The facts of one match, in the words that summaries and methods paragraphs share."""

from __future__ import annotations

import re

import numpy as np

from pymfb._base.matrix import Mask
from pymfb._match.balance.balance import largest_differences
from pymfb._match.pairs.geometry import PROPENSITY
from pymfb._match.problem.match import Match, Pairing
from pymfb._report.cells import brief, fixed
from pymfb._report.labels import Labels, level_label, readable, relabel
from pymfb._study.learned import Learning
from pymfb._study.study import Study

ESTIMANDS = {
    "ATE": "average effect in the whole sample",
    "ATT": "average effect on the treated",
    "ATC": "average effect on the controls",
    "ATO": "average effect in the overlap population",
    "matched sample": "average effect in the matched sample",
    "target population": "average effect in the target population",
}
SCALES = {
    "sample": "sample SDs",
    "pooled": "pooled SDs",
    "treated": "treated SDs",
    "control": "control SDs",
    "raw": "raw units",
}


def estimand_words(match: Match, by: str | None) -> str:
    treatment, words = match.study.treatment, ESTIMANDS[match.method.estimand]
    if match.method.estimand == "ATT" and len(treatment.levels) > 2:
        words += f" ({treatment.levels[treatment.group_of('ATT')[0]]})"
    return f"{words.removesuffix(' in the whole sample')} in each subgroup" if by else words


def _tolerance_words(match: Match, columns: Mask) -> str:
    tol = match.problem.tol[columns]
    low, high = brief(tol.min()), brief(tol.max())
    span = low if low == high else f"{low} to {high}"
    return f"{span} {SCALES[match.problem.plan.scale]}"


def expansion_words(match: Match) -> str | None:
    roles = match.study.basis.roles
    counts = {"spline terms": roles.count("bend"), "products": roles.count("product")}
    return " and ".join(f"{n:,} {what}" for what, n in counts.items() if n) or None


def uncounted_words(match: Match) -> str:
    """Name the balanced columns that no table shows, and so no largest difference includes."""
    added = ["the added splines and products"] if expansion_words(match) else []
    return " or ".join(added + ["the learned scores"] * bool(match.study.learning))


def fit_words(learning: Learning, labels: Labels) -> list[str]:
    """Give the learners' out-of-fold R-squared, in one phrase for each outcome and arm."""
    phrases = []
    for outcome, by_learner in zip(
        relabel(learning.outcomes, labels), learning.r_squared, strict=True
    ):
        for arm, values in zip(learning.arms, by_learner.T, strict=True):
            pairs = zip(learning.learners, values, strict=True)
            fits = ", ".join(f"{name} {fixed(value, 2) or 'undefined'}" for name, value in pairs)
            phrases.append(f"{outcome} in the {arm} arm: {fits}")
    return phrases


def design_facts(match: Match, by: str | None, digits: int, labels: Labels) -> list[list[str]]:
    problem = match.problem
    study, plan, treatment = problem.study, problem.plan, problem.study.treatment
    name = relabel([treatment.name], labels)[0]
    *others, control = (level_label(treatment.name, level, labels) for level in treatment.levels)
    estimand = f"the {estimand_words(match, by)}"
    if plan.estimand:
        estimand = f"{plan.estimand}, {estimand}"
    before, after = largest_differences(match)
    worst = np.array(study.basis.names)[study.basis.shown][before.argmax()].item()
    # A polynomial's first column is its variable, in other units.
    worst = re.sub(r"^poly\((\w+), \d+\)\[1\]$", r"\1", worst)
    worst = readable(worst, 1, labels) if labels else worst
    precision = max(digits - 1, 1)

    def largest(values: np.ndarray) -> str:
        return brief(float(values.max()) if values.max() > 1e-12 * before.max() else 0, precision)

    imbalance = f"{largest(before)} before ({worst}), {largest(after)} after"
    if problem.target_means is not None:
        imbalance += f", {largest(match.imbalances[:, study.basis.shown])} from the target"
    facts = [
        [
            "Treatment",
            f"{name} = {', '.join(others)} (control: {control})",
        ],
        ["Estimand", estimand],
        ["Units", treatment.tally(treatment.sizes)],
        ["Units matched", treatment.tally(match.size.kept)],
        ["Effective sizes", treatment.tally(match.effective_sizes, style=",.1f")],
        *match.method.facts(match.size, _proof(match)),
        ["Tolerance", _tolerance_fact(match)],
        ["Largest imbalance", imbalance],
        ["Largest KS", _ks_fact(match, labels)],
    ]
    if study.weights_name:
        facts.insert(2, ["Sampling weights", relabel([study.weights_name], labels)[0]])
    if added := expansion_words(match):
        facts.append(["Expansion", f"{added}, balanced softly; no outcome was read for them"])
    if study.learning:
        facts += _learning_facts(match, study.learning, labels)
    if plan.target:
        facts.append(["Target", "the whole sample" if plan.target == "sample" else "outside means"])
    if study.fine:
        facts.append(["Fine balance", ", ".join(_fine_words(study, labels))])
    if study.exact:
        facts.append(["Exact strata", ", ".join(relabel(study.exact, labels))])
    if settings := _settings(match):
        facts.append(["Computed with", ", ".join(settings)])
    if match.totals:
        facts.append(
            ["Rows", f"left on the Dask frame, and matched in {match.totals.passes} passes"]
        )
    if match.pairing:
        facts += _pairing_facts(match.pairing, precision, labels)
    elif match.ratio:
        facts.append(["Pairs", "arbitrary: the groups are balanced, the pairs are not close"])
    return facts


def _settings(match: Match) -> list[str]:
    """Name what else one would need to repeat the match, where it is not the default."""
    plan, engine = match.problem.plan, match.study.engine
    solver = plan.solver if isinstance(plan.solver, str) else type(plan.solver).__name__
    settings = {
        f"seed {plan.seed}": plan.seed,
        f"the solver {solver}": solver != "auto",
        f"a time limit of {plan.time_limit or 0:g} s": plan.time_limit,
        f"{engine}'s transforms": engine != "formulaic",
    }
    return [words for words, is_set in settings.items() if is_set]


def _ks_fact(match: Match, labels: Labels) -> str:
    ks = match.largest_ks
    name = relabel([ks.name], labels)[0]
    return f"{ks.distance:.3f} after ({name}), between whole distributions"


def _fine_words(study: Study, labels: Labels) -> list[str]:
    within = {name: f" (counts within {most:,})" for name, most in study.deviations.items()}
    return [relabel([name], labels)[0] + within.get(name, "") for name in study.fine]


def _pairing_facts(pairing: Pairing, precision: int, labels: Labels) -> list[list[str]]:
    facts = [["Pairs", f"{pairing.note} (mean {brief(float(pairing.distance.mean()), precision)})"]]
    if pairing.bound is not None:
        total = brief(float(pairing.distance.sum()), precision + 2)
        facts.append(["Total distance", f"{total}, {closeness_words(pairing, precision + 2)}"])
    if pairing.calipers:
        facts.append(["Calipers", ", ".join(caliper_words(pairing, labels))])
    return facts


def closeness_words(pairing: Pairing, precision: int) -> str:
    total, bound = float(pairing.distance.sum()), pairing.bound or 0
    if total <= bound * (1 + 1e-6) + 1e-9:
        return "proved least"
    share = brief(100 * (1 - bound / total), 2)
    return f"proved within {share}% of the least (bound {brief(bound, precision)})"


def caliper_words(pairing: Pairing, labels: Labels) -> list[str]:
    return [
        f"{c.width:g} {'SDs of' if c.name == PROPENSITY else 'in'} {relabel([c.name], labels)[0]}"
        for c in pairing.calipers
    ]


def _tolerance_fact(match: Match) -> str:
    problem = match.problem
    basis, firm = problem.study.basis, problem.penalty == 0
    how = {"auto": " (automatic)", "tune": " (tuned by the bootstrap)"}.get(
        str(problem.plan.tol), ""
    )
    parts, is_averaged = [], bool(match.repeats)
    for columns, manner, what in (
        (firm, how, "basis columns"),
        (~firm & basis.shown, " (soft)", "basis columns"),
        (~firm & basis.has_role("score"), " (soft)", "averaged " * is_averaged + "scores"),
    ):
        if n := columns.sum():
            what = what.removesuffix("s") if n == 1 else what
            parts.append(f"{_tolerance_words(match, columns)}{manner}, on {n:,} {what}")
    return "; ".join(parts)


def split_words(match: Match, learning: Learning) -> str:
    folds, n = f"{learning.folds.max() + 1} folds", learning.n_splits
    if n == 1:
        return f"one split into {folds}"
    return (
        f"{n} splits into {folds}, whose {'matches' if match.repeats else 'scores'} were averaged"
    )


def _learning_facts(match: Match, learning: Learning, labels: Labels) -> list[list[str]]:
    outcomes = ", ".join(relabel(learning.outcomes, labels))
    how = f"{split_words(match, learning)}; propensity score by {learning.propensity}"
    return [
        ["Learned scores", f"the design read the outcome ({outcomes}); {how}"],
        ["Out-of-fold R2", "; ".join(fit_words(learning, labels))],
    ]


def _proof(match: Match) -> str:
    gap = match.bound - match.objective
    if not gap:
        return "proved optimal"
    share = brief(100 * gap / match.bound, 2)
    return f"feasible, not proved optimal: bound {match.bound:,}, gap {gap:,} ({share}%)"
