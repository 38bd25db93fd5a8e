"""Summaries and methods paragraphs of several matches: subgroups, or imputations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from pymfb._analysis.pooling import Pooled
from pymfb._analysis.subgroups import Subgroups
from pymfb._matching.balance import largest_differences
from pymfb._matching.holes import widest_hole
from pymfb._matching.match import Match
from pymfb._matching.soft import overlap_warning
from pymfb._matching.split import Split
from pymfb._report import methods, summaries
from pymfb._report.cells import Table, brief, fixed, p_value, significant
from pymfb._report.compact import with_compact
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, relabel


def split_summary(split: Split, digits: int, labels: Labels) -> Summary:
    matches = _named(split, labels)
    tables = [Table(None, _split_facts(split, labels)), _matches_grid(matches, digits)]
    return Summary(split.first.method.title, tables, _split_notes(split, matches, labels))


def subgroups_summary(found: Subgroups, alpha: float, digits: int, labels: Labels) -> Summary:
    split, matches = found.split, _named(found.split, labels)
    facts = [summaries.outcome_fact(found.first, labels), *_split_facts(split, labels)]
    facts += [summaries.error_fact(found.variance, found.df), ["Equal effects", _equality(found)]]
    overall = summaries.labelled(found.overall_effects, labels)
    overall = overall.renamed([f"{term}, overall" for term in overall.terms])
    effects = summaries.effects_grid(found.effects, alpha, digits, labels)
    rows = effects.rows + summaries.effects_grid(overall, alpha, digits, None).rows
    notes = [
        f"Warning: In {name}: {caution}"
        for name, part in zip(matches, found.parts.values(), strict=True)
        for caution in part.cautions
    ]
    tables = [Table(None, facts), _matches_grid(matches, digits), Table(effects.header, rows)]
    notes += _split_notes(split, matches, labels)
    return with_compact(split.first.method.title, tables, notes, alpha)


def pooled_summary(pooled: Pooled, alpha: float, digits: int, labels: Labels) -> Summary:
    first, effects = pooled.parts[0], summaries.labelled(pooled.effects, labels)
    matches = {f"Imputation {k}": part.match for k, part in enumerate(pooled.parts, 1)}
    lacking = [
        f"{share:.0%} ({brief(df)} degrees of freedom)"
        + (f" for {name}" if len(effects.df) > 1 else "")
        for name, share, df in zip(
            effects.names, pooled.missing_information, effects.df, strict=True
        )
    ]
    facts = [summaries.outcome_fact(first, labels), *_common_facts(matches.values(), labels)]
    facts += [
        ["Imputations", f"{len(matches)}, each matched apart, and pooled by Rubin's rules"],
        ["Missing information", "; ".join(lacking)],
        summaries.error_fact(first.variance, first.df),
    ]
    said = [
        [*(f"Warning: {caution}" for caution in part.cautions), *_notes(part.match)]
        for part in pooled.parts
    ]
    notes = [
        f"{note} (In {sum(note in each for each in said)} of {len(said)} imputations.)"
        for note in dict.fromkeys(note for each in said for note in each)
    ]
    tables = [Table(None, facts), _matches_grid(matches, digits)]
    tables.append(summaries.effects_grid(pooled.effects, alpha, digits, labels))
    return with_compact(first.match.method.title, tables, notes, alpha)


def subgroups_paragraph(found: Subgroups, labels: Labels) -> str:
    split = found.split
    sentences = methods.opening(found.first, split.study, labels)
    sentences.append(f"Each level of {relabel([split.by], labels)[0]} was matched separately.")
    for name, match in _named(split, labels).items():
        sentences += [f"In {name}:", *methods.design_sentences(match, labels)]
    sentences += [f"{split.name(level)} could not be matched." for level in split.unmatched]
    sentences += methods.estimate_sentences(found.variance)
    sentences.append(
        "The overall effect weights the matched subgroups by their shares of the estimand's "
        f"population. A Wald test of equal effects gave {_equality(found)}."
    )
    return methods.with_citation(sentences, split.first)


def pooled_paragraph(pooled: Pooled, labels: Labels) -> str:
    first = pooled.parts[0]
    sentences = methods.opening(first, first.match.study, labels)
    worst = max(largest_differences(part.match)[1].max() for part in pooled.parts)
    sentences += [
        f"Each of {len(pooled.parts)} imputed data sets was matched separately. In the first:",
        *methods.design_sentences(first.match, labels),
        f"In no imputation did a difference above {brief(worst, 2)} remain.",
        *methods.estimate_sentences(first.variance),
        "Estimates were pooled by Rubin's rules, with Barnard and Rubin's (1999) degrees of "
        f"freedom. At most {pooled.missing_information.max():.0%} of the information was missing.",
    ]
    return methods.with_citation(sentences, first.match)


def _named(split: Split, labels: Labels) -> dict[str, Match]:
    names = relabel(map(split.name, split.matches), labels)
    return dict(zip(names, split.matches.values(), strict=True))


def _common_facts(matches: Iterable[Match], labels: Labels) -> list[list[str]]:
    """Keep those facts of the designs that concern the plan, and so are the same in all."""
    shared = ("Treatment", "Estimand", "Sampling weights", "Matching", "Target", "Fine balance")
    facts = summaries.design_facts(next(iter(matches)), 4, labels)
    return [
        fact for fact in facts if fact[0] in (*shared, "Exact strata", "Calipers", "Learned scores")
    ]


def _split_facts(split: Split, labels: Labels) -> list[list[str]]:
    count = f"{len(split.matches)} matched apart"
    if split.unmatched:
        count += f"; {len(split.unmatched)} with no match, which the overall effect leaves out"
    facts = _common_facts(split.matches.values(), labels)
    return [*facts, ["Subgroups", f"by {relabel([split.by], labels)[0]}: {count}"]]


def _matches_grid(matches: Mapping[str, Match], digits: int) -> Table:
    first = next(iter(matches.values()))
    header = ["", "Units", f"Size\n{first.method.size_symbol}", "Bound", "Least\neffective"]
    header += ["Tol", "Diff\nbefore", "Diff\nafter", "KS\nafter"]
    rows: list[list[str]] = []
    for name, match in matches.items():
        counts = [len(match.counts), match.objective, match.bound, match.effective_sizes.min()]
        gaps = [match.problem.tol[match.study.basis.shown], *largest_differences(match)]
        small = [significant(np.round(gap.max(), 10), max(digits - 2, 1)) for gap in gaps]
        hole = fixed((match.hole or widest_hole(match)).distance, 3)
        rows.append([name, *(fixed(count, 0) for count in counts), *small, hole])
    return Table(header, rows)


def _notes(match: Match) -> list[str]:
    overlap = overlap_warning(match)
    return [*([f"Warning: {overlap}"] if overlap else []), *summaries.design_notes(match)]


def _split_notes(split: Split, matches: Mapping[str, Match], labels: Labels) -> list[str]:
    notes = [
        f"Warning: {relabel([split.name(level)], labels)[0]} has no match. {why}"
        for level, why in split.unmatched.items()
    ]
    notes += [f"Note: {note}" for note in split.study.notes]
    for name, match in matches.items():
        notes += [note.replace(": ", f": In {name}: ", 1) for note in _notes(match)]
    return notes


def _equality(found: Subgroups) -> str:
    tests, words = found.equality_test(), []
    for outcome, (statistic, df, p) in tests.iterrows():
        text = f"chi2({df:.0f}) = {statistic:.2f}"
        if np.isfinite(found.df):
            text = f"F({df:.0f}, {found.df:.0f}) = {statistic / (df or 1):.2f}"
        text += f", p = {p_value(p, 3)}".replace("= <", "< ")
        text = text if df else "no test, for want of two subgroups with standard errors"
        words.append(f"{outcome}: {text}" if len(tests) > 1 else text)
    return "; ".join(words)
