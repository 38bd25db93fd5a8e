"""A methods paragraph for a paper, written from the fit."""

import re
from collections.abc import Iterable
from importlib import metadata
from itertools import compress

import numpy as np

from pymfb._base.parts import across_copies
from pymfb._base.words import Words, figure, joined, say
from pymfb._estimate.fits import Combined, Fit, StudyFit
from pymfb._match.balance.balance import largest_differences
from pymfb._match.balance.remarks import tie_notes
from pymfb._match.problem.match import Match
from pymfb._report.cells import brief, rounded_up
from pymfb._report.facts import (
    SCALES,
    caliper_words,
    closeness_words,
    estimand_words,
    expansion_words,
    fit_words,
    span_words,
    split_words,
    uncounted_words,
)
from pymfb._report.labels import (
    Labels,
    label_of,
    level_label,
    listed,
    product_words,
    relabel,
    term_words,
    worded,
)
from pymfb._report.summaries import (
    PIECEMEAL,
    allowance_words,
    equality_words,
    event_words,
    has_few_events,
    is_of_risks,
    labelled,
    labels_for,
    unmatched_words,
)

type Sentences = list[
    Words | str
]  # Plain text serves where no figure can differ between imputations.

_MOST_REPEATED = 3


def references_of(matches: Iterable[Match]) -> dict[str, str]:
    """Give each source that bears on any of the matches, once."""
    return {key: text for match in matches for key, text in match.references.items()}


def methods_paragraph(fit: Fit, labels: Labels) -> str:
    labels = labels_for(fit, labels)
    references = references_of(part.match for part in fit.parts.items.values())
    cited = f" ({'; '.join(references)})" if references else ""
    said = across_copies(fit.studies.map(lambda study: _study_sentences(study, cited, labels)))
    sentences = [worded(each, labels) for each in said] + estimate_sentences(fit, labels)
    return "\n\n".join([" ".join(sentences), *references.values()])


def _study_sentences(fit: StudyFit, cited: str, labels: Labels) -> list[Words]:
    split, study, method = fit.split, fit.split.study, fit.split.first.method
    sentences: Sentences = [
        f"We studied the effect {effect_words(fit, labels)}. We estimated the "
        f"{estimand_words(split.first, study.by)} by {method.title.lower()}{cited}, as "
        f"implemented in pymfb {metadata.version('pymfb')}, from "
        + study.treatment.tally(study.treatment.sizes, " and ")
        + " units.",
        *setting_sentences(fit, labels),
    ]
    for level, match in split.matches.items():
        own: Sentences = [
            *_learning_sentences(match, labels),
            *_balance_sentences(match, labels, is_repeated=match is not split.first),
            *_closeness_sentences(match, labels),
            *restriction_sentences(match, labels),
            match.method.sentence(match.size),
        ]
        if not study.basis.is_empty:
            own.append("The " + achieved_words(match) + ".")
        if study.by:
            subgroup = f"{label_of(study.by, labels)} = {level_label(study.by, str(level), labels)}"
            own = [joined([f"For {subgroup}:", *own], " ")]
        sentences += own
    if split.first.problem.plan.replace and (split.first.ratio or 0) > 1:
        sentences.append("A unit's weight grows with the number of times that it was used.")
    return [*map(Words.of, sentences), *tie_notes(split.first)]


def effect_words(fit: StudyFit, labels: Labels) -> str:
    """Finish the words "the effect" with the treatment, its arms and the outcomes."""
    treatment = fit.split.study.treatment
    *others, control = (level_label(treatment.name, level, labels) for level in treatment.levels)
    arms = f" ({', '.join(others)} against {control})"
    if arms in (" (1 against 0)", " (True against False)"):  # That goes without saying.
        arms = ""
    outcomes = listed(None, _outcome_words(fit, labels))
    return f"of {term_words(treatment.name, labels)}{arms} on {outcomes}"


def setting_sentences(fit: StudyFit, labels: Labels) -> Sentences:
    """Describe the sample's gaps, sampling weights, subgroups and follow-up."""
    split, study = fit.split, fit.split.study
    sentences: Sentences = [*study.notes]
    if study.weights_name:
        sentences.append(
            "Means, balance and the estimate use the product of the sampling weights "
            f"({listed(labels, [study.weights_name])}) and the matching weights, and the standard "
            "error treats the former as probability weights."
        )
    if study.target and (name := study.target.weights_name):
        sentences.append(f"The target's rows were weighted by {listed(labels, [name])}.")
    if study.by:
        sentences.append(f"Each level of {label_of(study.by, labels)} was matched separately.")
    if split.unmatched:
        sentences.append("Of those levels, " + unmatched_words(split) + ".")
    if fit.outcomes.in_days:
        sentences.append("Durations are in days.")
    for name in fit.outcomes.followups:
        sentences += _followup_sentences(fit, name, labels)
    return sentences


def _outcome_words(fit: StudyFit, labels: Labels) -> list[str]:
    """Call the one censored outcome survival, unless it has a label of its own."""
    names, censored = fit.outcomes.names, list(fit.outcomes.followups)
    return [
        "survival" if [name] == censored and words.startswith("Surv(") else words
        for name, words in zip(names, relabel(names, labels), strict=True)
    ]


def _followup_sentences(fit: StudyFit, name: str, labels: Labels) -> Sentences:
    followup = fit.outcomes.followups[name]
    chosen = ", the last time at which every arm was well observed" * followup.is_chosen
    censoring = "We assumed that censoring is independent of survival within each arm."
    if followup.censoring:
        censoring = (
            "We assumed that censoring is independent of survival given the arm and "
            f"{listed(labels, followup.censoring)}, and weighted by the inverse probability of "
            "remaining uncensored, from a Cox model in each arm."
        )
    subject = "We" if len(fit.outcomes.names) == 1 else f"For {label_of(name, labels)} we"
    time = re.match(r"Surv\((\w+),", name)
    unit = f" (as measured by {label_of(time[1], labels)})" if time else ""
    return [
        f"{subject} compared the restricted mean survival time{unit} up to "
        f"{fit.outcomes.time_words(name, followup.horizon)}{chosen}, as the area under each arm's "
        "weighted Kaplan-Meier curve.",
        "The events numbered " + event_words(fit, name) + ".",
        censoring,
    ]


def _learning_sentences(match: Match, labels: Labels) -> Sentences:
    learning = match.study.learning
    if not learning:
        return []
    return [
        say(
            "The design used the outcome. By cross-fitting, so that no unit's outcome entered its "
            "own score, we predicted it from the covariates by {learners}, and "
            "estimated the propensity score by {propensity}. With the seed "
            "{seed} we made {splits}. "
            "The out-of-fold R-squared was, for {fits}.",
            learners=listed(None, learning.learners),
            propensity=learning.propensity,
            seed=match.problem.plan.seed,
            splits=split_words(match, learning),
            fits=joined(fit_words(learning, labels), "; for "),
        )
    ]


def _closeness_sentences(match: Match, labels: Labels) -> Sentences:
    pairing = match.pairing
    if not pairing or pairing.bound is None:
        return []
    within = joined(caliper_words(pairing, labels), last=" and ")
    return [
        say(
            "Among such matches of the size below{within}, we sought that of {aim}; its total was "
            "{total}.",
            within=" with every pair within " + within if within else "",
            aim=pairing.note,
            total=closeness_words(pairing, 4),
        )
    ]


def restriction_sentences(match: Match, labels: Labels) -> Sentences:
    """Describe fine balance and exact strata."""
    study = match.study
    sentences: Sentences = []
    if fine := [name for name in study.fine if name not in study.deviations]:
        sentences.append(f"The distribution of {listed(labels, fine)} was balanced exactly.")
    for name, most in study.deviations.items():
        sentences.append(
            f"In each level of {listed(labels, [name])}, the arms' weighted counts were within "
            f"{most:,}."
        )
    if study.exact:
        sentences.append(f"Units were matched only within strata of {listed(labels, study.exact)}.")
    if match.method.rescales_strata:
        sentences.append(
            "In each stratum the matches were reweighted to their focal units' weight."
        )
    return sentences


def achieved_words(match: Match, with_sizes: bool = True) -> Words:
    """Give the balance and the effective sizes, as a sentence that lacks its first "the"."""
    study, plan = match.study, match.problem.plan
    before, after = (figure(brief(gaps.max(), 2)) for gaps in largest_differences(match))
    sizes = study.treatment.tally(match.effective_sizes, " and ", ",.0f")
    sizes += "s" if study.treatment.arm_words[-1] == "control" else ""
    kind = "raw difference" if plan.scale == "raw" else "standardised difference"
    kind += " from the control arm" if len(study.treatment.levels) > 2 else ""
    # Table 1 lists variables, so unless those are the terms, its largest difference is another.
    terms = set(compress(study.basis.terms, study.basis.shown))
    if study.fine or study.exact or terms != set(study.variables):
        kind += " in the balanced terms"
    if uncounted := uncounted_words(match):
        kind += f", not counting {uncounted},"
    unit = "" if plan.scale == "raw" else f" {SCALES[plan.scale]}"
    words = say(
        "largest absolute {kind} went from {before} to {after}{unit}",
        kind=kind,
        before=before,
        after=after,
        unit=unit,
    )
    more = say(", and the effective sample sizes were {sizes}", sizes=sizes)
    return words + more if with_sizes else words


def _balance_sentences(match: Match, labels: Labels, is_repeated: bool) -> Sentences:
    """Name what was balanced. A later subgroup does not list many terms again."""
    problem, basis = match.problem, match.study.basis
    sentences: Sentences = []
    if basis.is_empty:
        return sentences
    is_score, firm = basis.has_role("score"), problem.penalty == 0
    tuned = ", a tolerance chosen by bootstrap balance" if problem.plan.tol == "tune" else ""
    softly = ", the closest that was worth its cost in variance"
    for columns, manner in ((firm, tuned), (~firm & (basis.shown | is_score), softly)):
        columns = columns & np.isfinite(problem.tol)
        own = dict.fromkeys(compress(basis.terms, columns & ~is_score))
        # Plain variables come first, since "a quadratic in age and income" could mean both.
        in_order = sorted(own, key=_is_compound)
        terms = [product_words(term, match.study.variables, labels) for term in in_order]
        if is_repeated and len(terms) > _MOST_REPEATED and columns[basis.shown].all():
            terms = ["the same terms"]
        if (columns & is_score).any():
            terms.insert(0, f"the {'averaged ' * bool(match.repeats)}learned scores")
        if terms:
            low, high = (rounded_up(end(problem.tol[columns])) for end in (min, max))
            sentences.append(
                say(
                    "The means of {terms} were balanced {goal} within {span} {unit}{manner}.",
                    terms=listed(None, terms),
                    goal=_goal_words(match),
                    span=span_words(low, high),
                    unit=SCALES[problem.plan.scale],
                    manner=manner,
                )
            )
    if free := list(compress(basis.names, np.isinf(problem.tol))):
        sentences.append(f"No limit was set on the imbalance of {listed(labels, free)}.")
    if added := expansion_words(match):
        sentences.append(
            say(
                "We also balanced {added} of the covariates, chosen without any outcome, as "
                "closely as was worth the cost in variance.",
                added=added,
            )
        )
    return sentences


def _is_compound(term: str) -> bool:
    return "(" in term or ":" in term


def _goal_words(match: Match) -> str:
    """Say which means are near which. Two arms that are each near a third may be further apart."""
    arms, pool = match.study.treatment.arm_words, match.method.pools[-1]
    if pool.goal == "overlap":
        return "to the overlap population's"
    if match.problem.target_means is not None:
        return "to the target's"
    if len(arms) == 2:
        return "between the arms"
    anchor = pool.focal or pool.goal
    if isinstance(anchor, tuple) and len(anchor) == 1:
        return f"in each other arm to the {arms[anchor[0]]} arm's"
    return "in each arm to the whole sample's"


def estimate_sentences(fit: Fit, labels: Labels, is_brief: bool = False) -> list[str]:
    """Describe the estimator and its standard error, and end with every caution's finding."""
    variance, estimator = fit.studies.first.variance, "difference in weighted means"
    if is_of_risks(fit.estimate):
        estimator += " (the risk difference)"
    if variance.adjust:
        estimator = f"regression-adjusted {estimator}"
    errors = variance.cov_type
    if variance.groups:
        errors = f"clustered by {label_of(variance.groups, labels)}, "
        errors += PIECEMEAL if variance.is_piecemeal else "by the jackknife"
    sentences = [
        *(fit.sentences() if isinstance(fit, Combined) else []),
        f"The estimate is the {estimator}, with an influence-function standard error ({errors}).",
    ]
    if is_brief:
        kind = f"The estimate is the {estimator}. " * (variance.adjust or is_of_risks(fit.estimate))
        sentences[-1] = f"{kind}Standard errors are {errors}."
    elif variance.groups:
        sentences.append(
            "Its degrees of freedom reflect how evenly the clusters supply the variance."
        )
    if allowed := allowance_words(fit):
        sentences.append(f"That error allows for {allowed}.")
    if has_few_events(fit.estimate):
        sentences.append(
            "Where an arm had fewer than 40 effective events or non-events, its variance was "
            "raised by that of up to three more of each, and the limits of risks and their ratios "
            "came from beta distributions."
        )
    if variance.conditional:
        sentences.append(
            "Inference is conditional on the covariates: it concerns the effect in these units, "
            "not in a population from which they were drawn."
        )
    if fit.estimate.by:
        sentences += [
            "The overall effect weights the matched subgroups by their shares of the estimand's "
            "population."
        ] * (not is_brief)
        test = equality_words(labelled(fit.estimate, labels))
        sentences.append(f"A Wald test of equal effects gave {test}.")
    return sentences + [worded(caution, labels) for caution in fit.estimate.cautions]
