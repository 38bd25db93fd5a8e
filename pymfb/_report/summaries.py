"""The summary of a design and of a result, of one match or of many."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.parts import Parts, across_copies
from pymfb._base.words import Words, figure, merged, say
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.events import scarcity
from pymfb._estimate.fits import Combined, Fit, StudyFit
from pymfb._estimate.tables.together import wald_tests
from pymfb._match.balance.balance import largest_differences
from pymfb._match.balance.remarks import design_cautions, match_notes, split_notes
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._report.cells import (
    Advised,
    Interval,
    Table,
    alike,
    brief,
    confidence_level,
    fixed,
    p_value,
    printed_as,
    significant,
    tail_shares,
)
from pymfb._report.facts import design_facts
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, label_of, relabel, shortening, subgroup_label, worded

_QUESTION = (
    "Outcome",
    "Outcomes",
    "Effect on",
    "Unit of time",
    "Treatment",
    "Estimand",
    "Subgroups",
)
_IN_THE_GRID = ("Units", "Units matched", "Effective sizes", "Largest imbalance", "Largest KS")
_MOST_BIASES = 4
PIECEMEAL = "with residuals corrected for leverage only within each partition"
_ALLOWANCES = {"seed": "the spread over seeds", "learners": "the learners' own error"}


def design_summary(split: Split, digits: int, labels: Labels) -> Summary:
    labels = shortening(labels, split.study.numerals)
    alarms, warnings = _cautions(design_cautions(split), labels)
    facts = [*alarms, *_match_facts(split.parts, digits, labels), *_by_facts(split, labels)]
    tables = [Table(None, facts), *_matches_grid(split.parts, digits, labels)]
    return Summary(
        split.first.method.title,
        tables,
        [*warnings, *_notes(Parts({(): split}), labels), *_grid_notes(split.parts)],
    )


def results_summary(
    fit: Fit, alpha: float, digits: int, labels: Labels, note: Callable[[], str]
) -> Summary:
    """Make the whole summary, and the compact one, which has only the effects and this `note`."""
    labels = labels_for(fit, labels)
    estimate, splits = labelled(fit.estimate, labels), fit.studies.map(lambda study: study.split)
    matches = fit.parts.map(lambda part: part.match)
    facts = [
        ["Outcomes" if len(estimate.outcomes) > 1 else "Outcome", ", ".join(estimate.outcomes)],
        *([["Effect on", "the risk, as a difference"]] if is_of_risks(estimate) else []),
        *_followup_facts(fit, labels),
        *([["Unit of time", "days"]] if fit.studies.first.outcomes.in_days else []),
        *_match_facts(matches, digits, labels),
        *_by_facts(splits.first, labels),
        *(fit.facts(partial(label_of, labels=labels)) if isinstance(fit, Combined) else []),
        *_estimator_facts(fit, labels),
        _bias_fact(fit, digits, labels),
        *([["Equal effects", equality_words(estimate)]] if estimate.by else []),
    ]
    title, notes = matches.first.method.title, _notes(splits, labels)
    effects = effects_grid(fit.estimate, alpha, digits, labels)
    question = [row for row in facts if row[0] in _QUESTION]
    tables = [
        *answer_first(question, effects, estimate.cautions, labels),
        Table(None, [row for row in facts if row[0] not in _QUESTION]),
        *_matches_grid(matches, digits, labels),
    ]
    compact = partial(compact_summary, title, effects, alpha, note)
    return Summary(title, tables, notes + _grid_notes(matches), compact)


def answer_first(
    question: list[list[str]], effects: Table, cautions: list[Caution], labels: Labels
) -> list[Table]:
    """Open a summary with the question, the answer, and what threatens that."""
    alarms, warnings = _cautions(cautions, labels)
    threats = [
        ["Warning:", Advised(note.removeprefix("Warning: "), note.advice)] for note in warnings
    ]
    tables = [Table(None, alarms + question), replace(effects, is_main=True)]
    return [*tables, Table(None, threats)] if threats else tables


def compact_summary(title: str, effects: Table, alpha: float, note: Callable[[], str]) -> Summary:
    return Summary(title, [_for_a_paper(effects, alpha)], [note()])


def labels_for(fit: Fit, labels: Labels) -> Labels:
    """Add to the user's labels the short forms of a result's levels."""
    return shortening(labels, *(own.split.study.numerals for own in fit.studies.items.values()))


def labelled(estimate: ArmMeans, labels: Labels) -> ArmMeans:
    return replace(estimate, outcomes=relabel(estimate.outcomes, labels))


def effect_names(estimate: ArmMeans, labels: Labels, with_outcome: bool = False) -> list[str]:
    """Name the effects for a reader, and after them any overall ones."""
    names = []
    # Between labels, a bare colon would read as an interaction.
    colon = ": " if labels else ":"
    for each, end in ((estimate, ""), (estimate.together, ", overall")):
        for outcome in relabel(each.outcomes, labels) if each else []:
            start = outcome + colon if with_outcome or len(estimate.outcomes) > 1 else ""
            own = [start + term + end for term in relabel((each or estimate).terms, labels)]
            if each and each.by:
                own = list(map(printed_as, own, _subgroup_rows(each, start, labels), strict=True))
            names += own
    return names


def _subgroup_rows(estimate: ArmMeans, start: str, labels: Labels) -> list[str]:
    """Name each subgroup's effects as a paper would. The arm is named if there are several."""
    assert estimate.by and estimate.together
    arms = relabel(estimate.together.terms, labels)
    parts = product(arms, estimate.subgroups)
    return [
        ", ".join(
            [
                *filter(None, [start.rstrip(": "), arm * (len(arms) > 1)]),
                subgroup_label(estimate.by, level, labels),
            ]
        )
        for arm, level in parts
    ]


def effects_grid(estimate: ArmMeans, alpha: float, digits: int, labels: Labels) -> Table:
    letter = "t" if np.isfinite(estimate.effects.df).any() else "z"
    header = ["", "effect", "std err", letter, f"P>|{letter}|"]
    below, above = tail_shares(alpha)
    header += [f"[{below}", f"{above}]"]
    rows: list[list[str]] = []
    table = np.vstack(
        [each.effects.figures(alpha) for each in (estimate, estimate.together) if each]
    )
    # The effects on one outcome share their decimals.
    shared = table[:, :4].ravel().tolist() if len(estimate.outcomes) == 1 else []
    for name, row in zip(effect_names(estimate, labels), table, strict=True):
        *interval, ratio, p = row
        errors = [error for error in [interval[1], *shared[1::4]] if error > 0]
        numbers = alike([*interval, *shared], digits, finest=min(errors, default=0))[:4]
        tests = [fixed(ratio, max(digits - 2, 1)), p_value(p, max(digits - 1, 2))]
        rows.append([name, *numbers[:2], *tests, *numbers[2:]])
    return Table(header, rows)


def equality_words(estimate: ArmMeans) -> str:
    tests, words = wald_tests(estimate), []
    for outcome, (statistic, df, p, denominator) in tests.iterrows():
        text = f"chi2({df:.0f}) = {statistic:.2f}"
        if np.isfinite(denominator):
            text = f"F({df:.0f}, {denominator:.0f}) = {statistic / (df or 1):.2f}"
        text += f", p = {p_value(p, 3)}".replace("= <", "< ")
        text = text if df else "no test, for want of two subgroups with standard errors"
        words.append(f"{outcome}: {text}" if len(tests) > 1 else text)
    return "; ".join(words)


def allowance_words(fit: Fit) -> str:
    """Say what the standard error allows for learned scores, at most, as shares of itself."""
    words = []
    for source, what in _ALLOWANCES.items():
        parts = [
            part for part in fit.parts.items.values() if source in part.estimate.joint.allowances
        ]
        if shares := [share for part in parts for share in part.allowed_for(source)]:
            size = f"{'up to ' * (len(shares) > 1)}{max(shares):.2f} standard errors"
            words.append(f"{what} ({size})")
    return " and ".join(words)


def is_of_risks(estimate: ArmMeans) -> bool:
    return not np.isnan(estimate.sizes).any()


def has_few_events(estimate: ArmMeans) -> bool:
    return bool(scarcity(estimate.means, estimate.sizes).any())


def _cautions(cautions: list[Caution], labels: Labels) -> tuple[list[list[str]], list[Advised]]:
    """Give the rows with which a summary opens, which concern overlap, and the other cautions."""
    alarms: list[list[str]] = []
    notes: list[Advised] = []
    for caution in cautions:
        finding = worded(caution, labels)
        if caution.code == "overlap":
            alarms.append(["WARNING", Advised(finding, caution.advice)])
        else:
            notes.append(Advised(f"Warning: {finding}", caution.advice))
    return alarms, notes


def _notes(splits: Parts[Split], labels: Labels) -> list[str]:
    said = across_copies(splits.map(lambda own: own.study.notes + split_notes(own, match_notes)))
    notes = [f"Note: {worded(note, labels)}" for note in said]
    matches = [match for split in splits.items.values() for match in split.matches.values()]
    if any(match.status != "optimal" for match in matches):
        notes.append(Advised("", "Note: A longer time_limit buys more search and proof."))
    return notes


def _match_facts(matches: Parts[Match], digits: int, labels: Labels) -> list[list[str]]:
    """Give each fact once, with ranges for its figures, and names where its words differ."""
    said: dict[str, dict[str, Words]] = defaultdict(dict)
    for key, match in matches.items.items():
        where = matches.title(key, partial(label_of, labels=labels))
        for name, words in design_facts(match, matches.by, digits, labels):
            said[name][where] = Words.of(words)
    shown = [name for name in said if not (matches.levels and name in _IN_THE_GRID)]
    return [[name, _once(said[name])] for name in shown]


def _once(by_place: dict[str, Words]) -> str:
    places = defaultdict(list)
    for place, words in by_place.items():
        places[words.form].append(place)
    versions = {", ".join(own): merged([by_place[k] for k in own]) for own in places.values()}
    if len(versions) == 1:
        return str(*versions.values())
    return "; ".join(f"in {where}, {words}" for where, words in versions.items())


def _followup_facts(fit: Fit, labels: Labels) -> list[list[str]]:
    facts, studies = [], fit.studies.items.values()
    followups = fit.studies.first.outcomes.followups
    for name, followup in followups.items():
        of = f" of {label_of(name, labels)}" if len(fit.estimate.outcomes) > 1 else ""
        chosen = ", the last time at which every arm is well observed" * followup.is_chosen
        horizon = fit.studies.first.outcomes.time_words(name, followup.horizon)
        terms = ", ".join(relabel(followup.censoring or [], labels))
        censoring = f"may depend on {terms}; weighted for" if terms else "taken to be independent"
        facts += [
            ["Effect on", f"mean survival time{of} up to {horizon}{chosen}"],
            ["Events", str(merged([event_words(study, name) for study in studies]))],
            ["Censoring", censoring],
        ]
    return facts


def event_words(fit: StudyFit, name: str) -> Words:
    treatment, followup = fit.split.study.treatment, fit.outcomes.followups[name]
    matched = followup.event & (fit.split.gathered(lambda match: match.weights) > 0)
    whole, early = (
        treatment.tally(np.bincount(treatment.codes[rows], minlength=len(treatment.arms)))
        for rows in (followup.event, matched & (followup.time <= followup.horizon))
    )
    return whole + "; among the matched units and up to the horizon, " + early


def _by_facts(split: Split, labels: Labels) -> list[list[str]]:
    if not split.study.by:
        return []
    count = f"{len(split.matches)} matched separately"
    count += f"; {unmatched_words(split)}" if split.unmatched else ""
    return [["Subgroups", f"by {label_of(split.study.by, labels)}: {count}"]]


def unmatched_words(split: Split) -> Words:
    n, lost = len(split.study.data), sum(split.rows(level).sum() for level in split.unmatched)
    return say(
        "{levels} had no match, so the estimates leave out {lost:,} of the {n:,} units",
        levels=len(split.unmatched),
        lost=lost,
        n=n,
    )


def _matches_grid(matches: Parts[Match], digits: int, labels: Labels) -> list[Table]:
    if not matches.levels:
        return []
    header = ["", "Units", f"Size\n{matches.first.method.size_symbol}", "Bound", "Least\neffective"]
    header += ["Tol", "Diff\nbefore", "Diff\nafter", "KS\nafter"]
    rows: list[list[str]] = []
    for key, match in matches.items.items():
        name = matches.title(key, partial(label_of, labels=labels))
        name = name[0].upper() + name[1:] if matches.outer else name
        counts = [match.n_units, match.objective, match.bound, match.effective_sizes.min()]
        gaps = [match.problem.tol[match.study.basis.shown], *largest_differences(match)]
        small = [significant(np.round(gap.max(), 10), max(digits - 2, 1)) for gap in gaps]
        rows.append(
            [name, *(fixed(n, 0) for n in counts), *small, fixed(match.largest_ks.distance, 3)]
        )
    return [Table(header, rows)]


def _grid_notes(matches: Parts[Match]) -> list[str]:
    note = (
        "The last table gives each match's size, the proved bound on it, the least effective size "
        "of an arm, the tolerance, and the largest standardised difference and KS distance."
    )
    return [note] if matches.levels else []


def _estimator_facts(fit: Fit, labels: Labels) -> list[list[str]]:
    variance = fit.studies.first.variance
    kind = variance.cov_type
    if variance.groups:
        counts = [figure(f"{study.n_clusters:,}") for study in fit.studies.items.values()]
        kind = f"clustered by {label_of(variance.groups, labels)} "
        kind += f"({merged(counts)} clusters{'' if variance.is_piecemeal else ', jackknife'})"
        if variance.is_piecemeal:
            kind += f", {PIECEMEAL}"
        if not isinstance(fit, Combined):
            each = [figure(f"{df:,.{int(df < 10)}f}") for df in fit.estimate.effects.df]
            kind += f", with {merged(each)} degrees of freedom"
    if variance.conditional:
        kind += ", conditional: for the effect in these very units"
    if has_few_events(fit.estimate):
        kind += ", widened for few events"
    if allowed := allowance_words(fit):
        kind += f", allowing for {allowed}"
    adjusted = [["Estimator", "regression-adjusted difference in weighted means"]]
    facts = [*(adjusted if variance.adjust else []), ["Standard error", kind]]
    if unchecked := dict.fromkeys(x for part in fit.parts.items.values() for x in part.unchecked):
        facts.append(["Not checked", "; ".join(unchecked)])
    return facts


def _bias_fact(fit: Fit, digits: int, labels: Labels) -> list[str]:
    estimate, words = fit.estimate, []
    biases, errors = estimate.differences(estimate.bias), estimate.effects.errors
    names = effect_names(estimate, labels)
    if len(estimate.terms) == 1:
        names = relabel(estimate.outcomes, labels)
    for name, bias, error in zip(names, biases, errors, strict=False):
        text = brief(0.0 if abs(bias) < 1e-9 * error else bias, max(digits - 1, 1))
        if error > 0:
            text += f" ({abs(bias) / error:.2f} standard errors)"
        words.append(f"{name}: {text}" if len(biases) > 1 else text)
    if len(words) > _MOST_BIASES:
        worst = np.argmax(np.abs(biases) / np.where(errors > 0, errors, np.inf))
        words = [f"largest for {words[worst]}"]
    fate = "from the remaining imbalance"
    if fit.studies.first.variance.adjust:
        fate = "removed by regression adjustment"
    return ["Estimated bias", f"{'; '.join(words)}, {fate}"]


def _for_a_paper(effects: Table, alpha: float) -> Table:
    header = ["", "Estimate", "Std error", f"{confidence_level(alpha)} CI", "p"]
    rows: list[list[str]] = [
        [name, effect, error, Interval.of(low, high), p]
        for name, effect, error, _, p, low, high in effects.rows
    ]
    return Table(header, rows)
