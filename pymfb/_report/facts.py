"""The facts of one match, in the words that summaries and methods paragraphs share."""

import re

import numpy as np

from pymfb._base.matrix import Mask
from pymfb._base.words import Words, figure, joined, say
from pymfb._match.balance.balance import largest_differences
from pymfb._match.pairs.geometry import PROPENSITY
from pymfb._match.problem.match import Match, Pairing
from pymfb._report.cells import brief, fixed
from pymfb._report.labels import Labels, level_label, readable, relabel, shown
from pymfb._study.learned import Learning
from pymfb._study.study import Study

type Fact = tuple[str, Words | str]  # a row of a summary: its name, and what it says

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
        words += f" ({treatment.shown_levels[treatment.group_of('ATT')[0]]})"
    return f"{words.removesuffix(' in the whole sample')} in each subgroup" if by else words


def _tolerance_words(match: Match, columns: Mask) -> Words:
    tol = match.problem.tol[columns]
    low, high = brief(tol.min()), brief(tol.max())
    return span_words(low, high) + f" {SCALES[match.problem.plan.scale]}"


def span_words(low: str, high: str) -> Words:
    return figure(low) if low == high else figure(low) + " to " + figure(high)


def expansion_words(match: Match) -> Words:
    roles = match.study.basis.roles
    counts = {"spline terms": roles.count("bend"), "products": roles.count("product")}
    return joined((say("{n:,} {what}", n=n, what=what) for what, n in counts.items() if n), " and ")


def uncounted_words(match: Match) -> str:
    """Name the balanced columns that no table shows, and so no largest difference includes."""
    added = ["the added splines and products"] if expansion_words(match) else []
    return " or ".join(added + ["the learned scores"] * bool(match.study.learning))


def fit_words(learning: Learning, labels: Labels) -> list[Words]:
    """Give the learners' out-of-fold R-squared, in one phrase for each outcome and arm."""
    phrases = []
    for outcome, by_learner in zip(
        relabel(learning.outcomes, labels), learning.r_squared, strict=True
    ):
        for arm, values in zip(learning.arms, by_learner.T, strict=True):
            pairs = zip(learning.learners, values, strict=True)
            fits = (f"{name} " + (figure(fixed(r2, 2)) or "undefined") for name, r2 in pairs)
            phrases.append(f"{outcome} in the {shown(arm, labels)} arm: " + joined(fits))
    return phrases


def design_facts(match: Match, by: str | None, digits: int, labels: Labels) -> list[Fact]:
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
    worst = readable(worst, 1, labels) if labels else shown(worst, labels)
    precision = max(digits - 1, 1)

    def largest(values: np.ndarray) -> Words:
        most = float(values.max())
        return figure(brief(most if most > 1e-12 * before.max() else 0, precision))

    imbalance = largest(before) + f" before ({worst}), " + largest(after) + " after"
    if problem.target_means is not None:
        imbalance += ", " + largest(match.imbalances[:, study.basis.shown]) + " from the target"
    facts: list[Fact] = [
        ("Treatment", f"{name} = {', '.join(others)} (control: {control})"),
        ("Estimand", estimand),
        ("Units", treatment.tally(treatment.sizes)),
        ("Units matched", treatment.tally(match.size.kept)),
        ("Effective sizes", treatment.tally(match.effective_sizes, style=",.1f")),
        *match.method.facts(match.size, _proof(match)),
        ("Tolerance", _tolerance_fact(match)),
        ("Largest imbalance", imbalance),
        ("Largest KS", _ks_fact(match, labels)),
    ]
    if study.basis.is_empty:
        facts = facts[:-3]  # Nothing was balanced.
    if study.weights_name:
        facts.insert(2, ("Sampling weights", relabel([study.weights_name], labels)[0]))
    if added := expansion_words(match):
        facts.append(("Expansion", added + ", balanced softly; no outcome was read for them"))
    if study.learning:
        facts += _learning_facts(match, study.learning, labels)
    if plan.target:
        target = "the whole sample" if plan.target == "sample" else "outside means"
        if study.target and study.target.weights_name:
            target += f", weighted by {relabel([study.target.weights_name], labels)[0]}"
        facts.append(("Target", target))
    if study.fine:
        facts.append(("Fine balance", ", ".join(_fine_words(study, labels))))
    if study.exact:
        facts.append(("Exact strata", ", ".join(relabel(study.exact, labels))))
    if settings := _settings(match):
        facts.append(("Computed with", joined(settings)))
    if match.totals:
        facts.append(
            (
                "Rows",
                say("left on the Dask frame, and matched in {n} passes", n=match.totals.passes),
            )
        )
    if match.pairing:
        facts += _pairing_facts(match.pairing, precision, labels)
    elif match.ratio:
        facts.append(("Pairs", "arbitrary: the groups are balanced, the pairs are not close"))
    return facts


def _settings(match: Match) -> list[Words]:
    """Name what else one would need to repeat the match, where it is not the default."""
    plan, engine = match.problem.plan, match.study.engine
    solver = plan.solver if isinstance(plan.solver, str) else type(plan.solver).__name__
    settings = {
        say("seed {seed}", seed=plan.seed): plan.seed,
        say("the solver {name}", name=solver): solver != "auto",
        say("a time limit of {limit:g} s", limit=plan.time_limit or 0): plan.time_limit,
        say("{engine}'s transforms", engine=engine): engine != "formulaic",
    }
    return [words for words, is_set in settings.items() if is_set]


def _ks_fact(match: Match, labels: Labels) -> Words:
    ks = match.largest_ks
    name = relabel([ks.name], labels)[0]
    return say(
        "{distance:.3f} after ({name}), between whole distributions",
        distance=ks.distance,
        name=name,
    )


def _fine_words(study: Study, labels: Labels) -> list[str]:
    within = {name: f" (counts within {most:,})" for name, most in study.deviations.items()}
    return [relabel([name], labels)[0] + within.get(name, "") for name in study.fine]


def _pairing_facts(pairing: Pairing, precision: int, labels: Labels) -> list[Fact]:
    mean = figure(brief(float(pairing.distance.mean()), precision))
    facts: list[Fact] = [("Pairs", f"{pairing.note} (mean " + mean + ")")]
    if pairing.bound is not None:
        total = figure(brief(float(pairing.distance.sum()), precision + 2))
        facts.append(("Total distance", total + ", " + closeness_words(pairing, precision + 2)))
    if pairing.calipers:
        facts.append(("Calipers", joined(caliper_words(pairing, labels))))
    return facts


def closeness_words(pairing: Pairing, precision: int) -> Words:
    total, bound = float(pairing.distance.sum()), pairing.bound or 0
    if total <= bound * (1 + 1e-6) + 1e-9:
        return say("proved least")
    return say(
        "proved within {share}% of the least (bound {bound})",
        share=figure(brief(100 * (1 - bound / total), 2)),
        bound=figure(brief(bound, precision)),
    )


def caliper_words(pairing: Pairing, labels: Labels) -> list[Words]:
    return [
        figure(f"{c.width:g}")
        + (
            f" SDs of {PROPENSITY}"
            if c.name == PROPENSITY
            else f" in {relabel([c.name], labels)[0]}"
        )
        for c in pairing.calipers
    ]


def _tolerance_fact(match: Match) -> Words:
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
            counted = say(", on {n:,} {what}", n=n, what=what)
            parts.append(_tolerance_words(match, columns) + manner + counted)
    return joined(parts, "; ")


def split_words(match: Match, learning: Learning) -> Words:
    folds, n = say("{n} folds", n=learning.folds.max() + 1), learning.n_splits
    if n == 1:
        return "one split into " + folds
    what = "matches" if match.repeats else "scores"
    return say("{n} splits into {folds}, whose {what} were averaged", n=n, folds=folds, what=what)


def _learning_facts(match: Match, learning: Learning, labels: Labels) -> list[Fact]:
    outcomes = ", ".join(relabel(learning.outcomes, labels))
    how = split_words(match, learning) + f"; propensity score by {learning.propensity}"
    return [
        ("Learned scores", f"the design read the outcome ({outcomes}); " + how),
        ("Out-of-fold R2", joined(fit_words(learning, labels), "; ")),
    ]


def _proof(match: Match) -> Words:
    gap = match.bound - match.objective
    if not gap:
        return say("proved optimal")
    share = brief(100 * gap / match.bound, 2)
    return say(
        "feasible, not proved optimal: bound {bound:,}, gap {gap:,} ({share}%)",
        bound=match.bound,
        gap=gap,
        share=figure(share),
    )
