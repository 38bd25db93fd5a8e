"""Several results in a column each: with every fact, or as a journal prints them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.cautions import words_of
from pymfb._base.words import Words, merged
from pymfb._estimate.arm_means import ArmMeans
from pymfb._report.cells import (
    Advised,
    Indented,
    Interval,
    Marked,
    Number,
    Table,
    Wrapped,
    alike,
    confidence_level,
    fixed,
    printed_as,
)
from pymfb._report.columns import Facts, ResultColumn
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, label_of, relabel, worded
from pymfb._report.regressions import OtherResult
from pymfb._report.summaries import effect_names, effects_grid

_HEADING_WIDTH, _JOURNAL_HEADING_WIDTH = 16, 10
# The groups of facts, in order, and whether a journal's table shows them where columns differ.
_GROUPS = {"design": True, "Units": False, "Periods": False, "Matched": False}
_GROUPS |= {"Effective size": False, "imbalance": False, "errors": True, "options": True}
_GROUPS |= {"copies": True, "cautions": False}
_SHORT = {"matched sample": "matched", "target population": "target"}
_SHORT |= {"not yet treated": "not yet", "never treated": "never"}
_SHORT_NAMES = {"Regression-adjusted": "Adjusted"}

type Source = tuple[ArmMeans, ResultColumn] | OtherResult


@dataclass(frozen=True)
class _Effect:
    estimate: str
    error: str
    interval: str
    p_value: float


@dataclass(frozen=True)
class _Entry:
    """One column. Its `control_means` are by outcome, and its `remarks` each have their advice."""

    outcomes: list[str]
    effects: dict[str, _Effect]
    control_means: list[float]
    nobs: int
    facts: Facts
    remarks: list[tuple[Words, str]]


def side_by_side(
    sources: dict[str, Source],
    is_journal: bool,
    stars: Sequence[float],
    alpha: float,
    digits: int,
    labels: Labels,
) -> Summary:
    ours = {name: own[0] for name, own in sources.items() if isinstance(own, tuple)}
    with_outcome = any(len(means.outcomes) > 1 for means in ours.values())
    divided = [name for name, means in ours.items() if means.by]
    is_mixed = 0 < len(divided) < len(sources)
    entries = {
        name: _of_ours(*own, alpha, digits, labels, with_outcome, is_mixed)
        if isinstance(own, tuple)
        else _of_regression(own, digits, labels, with_outcome)
        for name, own in sources.items()
    }
    each = list(entries.values())
    outcomes = [relabel(entry.outcomes, labels) for entry in each]
    share_one = len({name for entry in each for name in entry.outcomes}) == 1
    rows: list[list[str]] = []
    if not (with_outcome or share_one):
        rows.append(["Outcome", *(own[0] for own in outcomes)])
    if is_journal:
        rows += _journal_rows(each, stars, digits, labels, with_outcome)
    else:
        rows += _usual_rows(each, stars, alpha)
    width = _JOURNAL_HEADING_WIDTH if is_journal else _HEADING_WIDTH
    table = Table(["", *(Wrapped.of(name, width) for name in entries)], rows, is_centred=is_journal)
    key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(stars, 1))
    note = [_journal_note(each)] * is_journal + [f"Stars: {key}."] * bool(stars)
    notes = [" ".join(note)] if note else []
    notes += [
        f"{'; '.join(divided)}: An effect that names no subgroup is the overall one."
    ] * is_mixed
    title = f"Effects on {outcomes[0][0]}" if share_one else "Effects"
    return Summary(title, [table], notes + _remarks(entries, is_journal, labels))


def _of_ours(
    means: ArmMeans,
    column: ResultColumn,
    alpha: float,
    digits: int,
    labels: Labels,
    with_outcome: bool,
    is_mixed: bool,
) -> _Entry:
    """Among results with and without subgroups, an overall effect is named as a plain one."""
    names = effect_names(means, labels, with_outcome)
    if is_mixed and means.together:
        names[len(means.names) :] = effect_names(means.together, labels, with_outcome)
    rows = effects_grid(means, alpha, digits, labels).rows
    p_values = np.concatenate([own.effects.p_values for own in (means, means.together) if own])
    effects = {
        name: _Effect(effect, error, Interval.of(low, high), p)
        for name, (_, effect, error, _, _, low, high), p in zip(names, rows, p_values, strict=True)
    }
    remarks = [(words_of(caution), caution.advice) for caution in column.cautions]
    remarks += [(Words.of(note), "") for note in column.notes]
    controls = means.overall.means[0, -1].tolist()
    return _Entry(means.outcomes, effects, controls, column.nobs, column.facts(digits), remarks)


def _of_regression(own: OtherResult, digits: int, labels: Labels, with_outcome: bool) -> _Entry:
    start = (label_of(own.outcome, labels) + (": " if labels else ":")) * with_outcome
    effects = {}
    for name, (*figures, p) in own.coefficients.iterrows():
        effect, error, low, high = alike(figures, digits, finest=figures[1])
        row = start + label_of(str(name), labels)
        effects[row] = _Effect(effect, error, Interval.of(low, high), p)
    facts: Facts = {
        "design": {"Method": own.method},
        "Units": {"Observations": fixed(own.nobs, 0)},
        "errors": {"Standard errors": own.cov_type},
    }
    remarks = [(Words.of(note), "") for note in own.notes]
    return _Entry([own.outcome], effects, [own.control_mean], own.nobs, facts, remarks)


def _starred(effect: _Effect, stars: Sequence[float]) -> str:
    n = sum(effect.p_value < level for level in stars)
    return Marked.of(effect.estimate, after="*" * n) if n else effect.estimate


def _by_name(entries: list[_Entry]) -> dict[str, list[_Effect]]:
    blank = _Effect(Number(""), Number(""), Number(""), np.nan)
    names = dict.fromkeys(name for entry in entries for name in entry.effects)
    return {name: [entry.effects.get(name, blank) for entry in entries] for name in names}


def _fact_rows(entries: list[_Entry], group: str) -> list[list[str]]:
    each = [entry.facts.get(group, {}) for entry in entries]
    ours_first = sorted(entries, key=lambda entry: "imbalance" not in entry.facts)
    names = dict.fromkeys(name for entry in ours_first for name in entry.facts.get(group, {}))
    rows = [[name, *(own.get(name, "") for own in each)] for name in names]
    return [row for row in rows if any(row[1:])]


def _usual_rows(entries: list[_Entry], stars: Sequence[float], alpha: float) -> list[list[str]]:
    rows = []
    for name, effects in _by_name(entries).items():
        rows.append([name, *(_starred(own, stars) for own in effects)])
        rows.append([Indented("Std error"), *(own.error for own in effects)])
        rows.append([Indented(f"{confidence_level(alpha)} CI"), *(own.interval for own in effects)])
    return rows + [row for group in _GROUPS for row in _fact_rows(entries, group)]


def _journal_rows(
    entries: list[_Entry], stars: Sequence[float], digits: int, labels: Labels, with_outcome: bool
) -> list[list[str]]:
    rows = []
    for name, effects in _by_name(entries).items():
        rows.append([name, *(_starred(own, stars) for own in _alike(effects, digits))])
        errors = (Marked.of(own.error, "(", ")") for own in _alike(effects, digits))
        rows.append([printed_as(Indented("Std error"), ""), *errors])
    means: dict[str, list[str]] = {}
    for k, entry in enumerate(entries):
        for outcome, mean in zip(entry.outcomes, entry.control_means, strict=True):
            name = "Control mean" + f", {label_of(outcome, labels)}" * with_outcome
            means.setdefault(name, [Number("")] * len(entries))[k] = Number("", mean)
    rows += [[name, *own] for name, cells in means.items() if any(own := _numbers(cells, digits))]
    rows.append(["Observations", *(fixed(entry.nobs, 0) for entry in entries)])
    for group in (name for name, is_shown in _GROUPS.items() if is_shown):
        differing = (row for row in _fact_rows(entries, group) if len(set(row[1:])) > 1)
        for name, *cells in differing:
            short = printed_as(name, _SHORT_NAMES.get(name, name))
            rows.append([short, *(_SHORT.get(cell, cell) for cell in cells)])
    matches = [entry for entry in entries if "details" in entry.facts]
    for row in _fact_rows(entries, "details"):  # They tell matches apart that are otherwise alike.
        is_differing = len({entry.facts["details"][row[0]] for entry in matches} - {""}) > 1
        rows += [row] * is_differing
    return rows


def _numbers(cells: Sequence[str], digits: int, finest: float = 0.0) -> list[Number]:
    """Give the numbers of one row the same decimals."""
    return alike([getattr(cell, "value", np.nan) for cell in cells], max(digits - 1, 1), finest)


def _alike(effects: list[_Effect], digits: int) -> list[_Effect]:
    errors = [own.error for own in effects]
    finest = min((x.value for x in errors if isinstance(x, Number) and x.value > 0), default=0)
    cells = _numbers([*(own.estimate for own in effects), *errors], digits, finest)
    pairs = zip(effects, cells, cells[len(effects) :], strict=False)
    return [replace(own, estimate=estimate, error=error) for own, estimate, error in pairs]


def _journal_note(entries: list[_Entry]) -> str:
    """Say once what all the columns share."""
    shared = {
        row[0]: row[1]
        for group in ("design", "errors")
        for row in _fact_rows(entries, group)
        if len(set(row[1:])) == 1
    }
    kind = f" ({shared['Standard errors']})" if "Standard errors" in shared else ""
    sentences = [f"The estimand is the {shared['Estimand']}."] if "Estimand" in shared else []
    sentences.append(f"Standard errors{kind} are in parentheses.")
    if any("imbalance" in entry.facts for entry in entries):
        sentences.append("A match's control mean is its estimate of the mean without treatment.")
    return " ".join(sentences)


def _remarks(entries: dict[str, _Entry], is_journal: bool, labels: Labels) -> list[str]:
    """Give each caution or note once, after the names of the results that have it.

    A journal's table also joins those that differ only in their figures, and gives the range.
    """
    alike: dict[tuple[Hashable, str], list[tuple[str, Words]]] = {}
    for name, entry in entries.items():
        for words, advice in entry.remarks:
            key = words.form if is_journal else worded(words, labels)
            alike.setdefault((key, advice), []).append((name, words))
    remarks: list[str] = []
    for (_, advice), group in alike.items():
        names, each = zip(*group, strict=True)
        finding = worded(merged(each) if is_journal else each[0], labels)
        remarks.append(Advised(f"{'; '.join(dict.fromkeys(names))}: {finding}", advice))
    return remarks
