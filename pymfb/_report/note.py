"""The note under a paper's table of effects: the methods paragraph in short."""

from collections import defaultdict

from pymfb._base.parts import across_copies
from pymfb._base.words import Words, figure, joined, merged, say
from pymfb._estimate.fits import Fit, StudyFit
from pymfb._match.balance.remarks import paper_notes, split_notes
from pymfb._report import methods
from pymfb._report.cells import alike
from pymfb._report.facts import caliper_words, estimand_words
from pymfb._report.labels import Labels, label_of, level_label, listed, worded
from pymfb._report.summaries import is_of_risks, labels_for

_MOST_OUTCOMES = 3  # whose means are given


def table_note(fit: Fit, digits: int, labels: Labels) -> str:
    labels = labels_for(fit, labels)
    said = across_copies(fit.studies.map(lambda study: _study_sentences(study, labels)))
    sentences = [worded(each, labels) for each in said]
    sentences += methods.estimate_sentences(fit, labels, is_brief=True)
    return " ".join(sentences + _mean_sentences(fit, digits, labels))


def _study_sentences(fit: StudyFit, labels: Labels) -> list[Words]:
    split, study, first = fit.split, fit.split.study, fit.split.first
    acronym = f" ({first.problem.plan.estimand})" if first.problem.plan.estimand else ""
    kept = map(sum, zip(*(match.size.kept for match in split.matches.values()), strict=True))
    sentences: list[Words | str] = [
        f"The table gives the effect {methods.effect_words(fit, labels)}. It is the "
        f"{estimand_words(first, study.by)}{acronym}, estimated by {first.method.title.lower()}.",
        say(
            "Of {units} units, the match used {kept}.",
            units=study.treatment.tally(study.treatment.sizes, " and "),
            kept=joined((figure(f"{n:,}") for n in kept), last=" and "),
        ),
        *methods.setting_sentences(fit, labels),
        *methods.restriction_sentences(first, labels),
    ]
    if first.pairing and first.pairing.calipers:
        within = joined(caliper_words(first.pairing, labels), last=" and ")
        sentences.append("Every pair was within " + within + ".")
    if study.learning:
        sentences.append("The design used the outcome, through cross-fitted predictions.")
    achieved = defaultdict(list)
    for match in () if study.basis.is_empty else split.matches.values():
        words = methods.achieved_words(match, with_sizes=False)
        achieved[words.form].append(words)
    start = "Within subgroups, the" if study.by else "The"
    sentences += [f"{start} " + merged(each) + "." for each in achieved.values()]
    return [*map(Words.of, sentences), *split_notes(split, paper_notes)]


def _mean_sentences(fit: Fit, digits: int, labels: Labels) -> list[str]:
    """Give each arm's mean, against which a reader can judge the size of the effect."""
    estimate, study = fit.estimate.overall, fit.studies.first
    if len(estimate.outcomes) > _MOST_OUTCOMES:
        return []
    treatment, sentences = study.split.study.treatment, []
    arms = [f"in the {arm} arm" for arm in treatment.arms]
    if len(treatment.levels) > 2:
        arms = [f"under {level_label(treatment.name, x, labels)}" for x in treatment.levels]
    for k, name in enumerate(estimate.outcomes):
        what = f"{'probability' if is_of_risks(estimate.of_outcome(k)) else 'mean'} of "
        what += label_of(name, labels)
        if [name] == list(study.outcomes.followups):
            what = "mean survival time"
        means = alike(estimate.means[0, :, k].tolist(), digits)
        each = [f"{mean} {arm}" for mean, arm in zip(means, arms, strict=True)]
        overall = "overall " if fit.estimate.by else ""
        sentences.append(f"After matching, the {overall}{what} is {listed(None, each)}.")
    return sentences
