"""What the summary of a design, of a result and of the balance each say."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pymfb._analysis.effects import Effects
from pymfb._analysis.record import Analysis, Variance
from pymfb._matching.balance import largest_differences
from pymfb._matching.geometry import PROPENSITY
from pymfb._matching.holes import widest_hole
from pymfb._matching.match import Match, Pairing
from pymfb._matching.soft import overlap_warning
from pymfb._matrix import Mask
from pymfb._report.cells import Table, alike, brief, fixed, p_value
from pymfb._report.compact import with_compact
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, relabel
from pymfb._study.learned import Learning
from pymfb._study.study import Study

ESTIMANDS = {
    "ATE": "average effect in the whole sample",
    "ATT": "average effect on the treated",
    "ATC": "average effect on the controls",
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


def design_summary(match: Match, digits: int, labels: Labels) -> Summary:
    facts = Table(None, _overlap_facts(match) + design_facts(match, digits, labels))
    return Summary(match.method.title, [facts], design_notes(match))


def results_summary(analysis: Analysis, alpha: float, digits: int, labels: Labels) -> Summary:
    match = analysis.match
    facts = [*_overlap_facts(match), outcome_fact(analysis, labels)]
    facts += design_facts(match, digits, labels)
    facts += [error_fact(analysis.variance, analysis.df), _bias_fact(analysis, digits, labels)]
    notes = [f"Warning: {caution}" for caution in analysis.cautions] + design_notes(match)
    tables = [Table(None, facts), effects_grid(analysis.effects, alpha, digits, labels)]
    return with_compact(match.method.title, tables, notes, alpha)


def effects_grid(effects: Effects, alpha: float, digits: int, labels: Labels) -> Table:
    letter = "t" if np.isfinite(effects.df).any() else "z"
    header = ["", "effect", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows: list[list[str]] = []
    columns = effects.columns(alpha).values()
    names = labelled(effects, labels).names
    for name, effect, error, low, high, ratio, p in zip(names, *columns, strict=True):
        numbers = alike([effect, error, low, high], digits, finest=error)
        tests = [fixed(ratio, max(digits - 2, 1)), p_value(p, max(digits - 1, 2))]
        rows.append([name, *numbers[:2], *tests, *numbers[2:]])
    return Table(header, rows)


def labelled(effects: Effects, labels: Labels) -> Effects:
    outcomes, terms = relabel(effects.outcomes, labels), relabel(effects.terms, labels)
    return replace(effects, outcomes=outcomes, terms=terms)


def outcome_fact(analysis: Analysis, labels: Labels) -> list[str]:
    outcomes = relabel(analysis.outcomes.names, labels)
    return ["Outcomes" if len(outcomes) > 1 else "Outcome", ", ".join(outcomes)]


def error_fact(variance: Variance, df: float) -> list[str]:
    kind = variance.cov_type
    if variance.groups:
        kind = f"clustered by {variance.groups} ({df + 1:,.0f} clusters, jackknife)"
    if variance.conditional:
        kind += ", conditional: for the effect in these very units"
    return ["Standard error", kind]


def _bias_fact(analysis: Analysis, digits: int, labels: Labels) -> list[str]:
    effects, biases = labelled(analysis.effects, labels), []
    names = effects.outcomes if len(effects.terms) == 1 else effects.names
    for name, bias, error in zip(names, analysis.estimate.bias, effects.errors, strict=True):
        text = brief(0.0 if abs(bias) < 1e-9 * error else bias, max(digits - 1, 1))
        if error > 0:
            text += f" ({abs(bias) / error:.2f} standard errors)"
        biases.append(f"{name}: {text}" if len(names) > 1 else text)
    fate = "from the remaining imbalance"
    if analysis.variance.adjust:
        fate = "removed by regression adjustment"
    return ["Estimated bias", f"{'; '.join(biases)}, {fate}"]


def tolerance_words(match: Match, columns: Mask) -> str:
    tol = match.problem.tol[columns]
    low, high = brief(tol.min()), brief(tol.max())
    span = low if low == high else f"{low} to {high}"
    return f"{span} {SCALES[match.problem.plan.scale]}"


def expansion_words(match: Match) -> str | None:
    roles = match.study.basis.roles
    counts = {"hinges and steps": roles.count("bend"), "products": roles.count("product")}
    return " and ".join(f"{n:,} {what}" for what, n in counts.items() if n) or None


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


def design_facts(match: Match, digits: int, labels: Labels) -> list[list[str]]:
    problem = match.problem
    study, plan, treatment = problem.study, problem.plan, problem.study.treatment
    name = relabel([treatment.name], labels)[0]
    estimand = f"the {ESTIMANDS[match.method.estimand]}"
    if plan.estimand == "ATT" and len(treatment.levels) > 2:
        estimand += f" ({treatment.levels[treatment.group_of('ATT')[0]]})"
    if plan.estimand:
        estimand = f"{plan.estimand}, {estimand}"
    before, after = largest_differences(match)
    worst = np.array(study.basis.names)[study.basis.shown][before.argmax()].item()
    # A polynomial's first column is its variable, in other units.
    worst = relabel([re.sub(r"^poly\((\w+), \d+\)\[1\]$", r"\1", worst)], labels)[0]
    precision = max(digits - 1, 1)

    def largest(values: np.ndarray) -> str:
        return brief(float(values.max()) if values.max() > 1e-12 * before.max() else 0, precision)

    imbalance = f"{largest(before)} before ({worst}), {largest(after)} after"
    if problem.target_means is not None:
        imbalance += f", {largest(match.imbalances[:, study.basis.shown])} from the target"
    facts = [
        [
            "Treatment",
            f"{name} = {', '.join(treatment.levels[:-1])} (control: {treatment.levels[-1]})",
        ],
        ["Estimand", estimand],
        ["Units", treatment.tally(treatment.sizes)],
        ["Units matched", treatment.tally(match.size.kept)],
        ["Effective sizes", treatment.tally(match.effective_sizes, style=",.1f")],
        *match.method.facts(match.size, _proof(match)),
        ["Tolerance", _tolerance_fact(match)],
        ["Largest imbalance", imbalance],
        ["Largest KS", _hole_fact(match, labels)],
    ]
    if study.weights_name:
        facts.insert(2, ["Sampling weights", relabel([study.weights_name], labels)[0]])
    if added := expansion_words(match):
        facts.append(["Expansion", f"{added}, balanced softly; no outcome was read for them"])
    if study.learning:
        facts += _learning_facts(study.learning, labels)
    if plan.target:
        facts.append(["Target", "the whole sample" if plan.target == "sample" else "outside means"])
    if study.fine:
        facts.append(["Fine balance", ", ".join(_fine_words(study, labels))])
    if study.exact:
        facts.append(["Exact strata", ", ".join(relabel(study.exact, labels))])
    if match.pairing:
        facts += _pairing_facts(match.pairing, precision, labels)
    elif match.ratio:
        facts.append(["Pairs", "arbitrary: the groups are balanced, the pairs are not close"])
    return facts


def _hole_fact(match: Match, labels: Labels) -> str:
    hole = match.hole or widest_hole(match)
    name = relabel([hole.name], labels)[0]
    return f"{hole.distance:.3f} after ({name}), between whole distributions"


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
    parts = []
    for columns, manner, what in (
        (firm, how, "basis columns"),
        (~firm & basis.shown, " (soft)", "basis columns"),
        (~firm & basis.has_role("score"), " (soft)", "scores"),
    ):
        if columns.any():
            parts.append(f"{tolerance_words(match, columns)}{manner}, on {columns.sum():,} {what}")
    return "; ".join(parts)


def _learning_facts(learning: Learning, labels: Labels) -> list[list[str]]:
    outcomes = ", ".join(relabel(learning.outcomes, labels))
    how = f"cross-fitted in {learning.folds.max() + 1} folds, with the propensity score"
    return [
        ["Learned scores", f"the design read the outcome ({outcomes}); {how}"],
        ["Out-of-fold R2", "; ".join(fit_words(learning, labels))],
    ]


def _overlap_facts(match: Match) -> list[list[str]]:
    warning = overlap_warning(match)
    return [["WARNING", warning]] if warning else []


def _proof(match: Match) -> str:
    gap = match.bound - match.objective
    if not gap:
        return "proved optimal"
    share = brief(100 * gap / match.bound, 2)
    return f"feasible, not proved optimal: bound {match.bound:,}, gap {gap:,} ({share}%)"


def design_notes(match: Match) -> list[str]:
    problem = match.problem
    notes = problem.study.notes + match.notes + match.method.footnotes(match.size)
    if match.status != "optimal" and problem.plan.caliper is None:
        notes.append("A longer time_limit buys more search and proof.")
    k, n = (
        int(((problem.moments.sd > 0) & (problem.penalty == 0)).sum()),
        len(match.counts),
    )
    if k * k > n:
        notes.append(
            f"The basis has K = {k:,} columns, more than sqrt(n) = {n**0.5:.1f}. The large-sample "
            "theory needs K well below that."
        )
    return [f"Note: {note}" for note in notes]
