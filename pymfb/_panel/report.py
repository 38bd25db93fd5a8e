"""An event study's summary and methods paragraph."""

from collections.abc import Sequence
from functools import partial
from importlib import metadata
from itertools import compress
from typing import Any

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._estimate.estimate import WaldTest
from pymfb._match.balance.balance import largest_differences
from pymfb._match.methods.balance import OBJECTIVES
from pymfb._panel.cells import BORROWED, cohort_size
from pymfb._panel.checks import study_cautions
from pymfb._panel.events import EventFit
from pymfb._panel.tables import averaged_by, effects_table
from pymfb._panel.trends import lacks_errors, pretrend_tests
from pymfb._report.bands import curve_grid
from pymfb._report.cells import Table, brief, fixed, p_value, significant
from pymfb._report.columns import ResultColumn, design_rows
from pymfb._report.facts import SCALES
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, label_of, level_label, listed, product_words, shown, worded
from pymfb._report.methods import references_of
from pymfb._report.summaries import answer_first, compact_summary, effects_grid, equality_words

TITLE = "Event study"
_DID = (
    "Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time "
    "periods. Journal of Econometrics 225, 200-230."
)


def event_summary(
    fit: EventFit, cautions: list[Caution], alpha: float, digits: int, labels: Labels
) -> Summary:
    layout, estimate = fit.layout, fit.estimate
    outcomes = ", ".join(label_of(name, labels) for name in layout.outcomes)
    question = [
        ["Outcomes" if len(layout.outcomes) > 1 else "Outcome", outcomes],
        ["Treatment", label_of(layout.treatment, labels)],
        ["Estimand", "ATT, the average effect over the treated units' periods after adoption"],
    ]
    facts = [
        ["Panel", _panel_words(fit, labels)],
        ["Comparison", f"units {comparison_words(fit)}"],
        ["Base period", _base_words(fit)],
        ["Balanced", _terms_words(fit, labels) or "nothing: the formula has no terms"],
        ["Pre-trend test", _pretrend_words(fit, labels)],
        *([["Equal effects", equality_words(estimate)]] if fit.by else []),
        *([["Estimator", "regression-adjusted"]] if fit.variance.adjust else []),
        ["Standard error", errors_words(fit, labels)],
    ]
    effects = effects_grid(estimate, alpha, digits, labels)
    tables = [
        *answer_first(question, effects, cautions, labels),
        _events_grid(fit, alpha, digits, labels),
        Table(None, facts),
        _cohorts_grid(fit, digits, labels),
    ]
    notes = [
        "A band holds all the rows of its table at once. The last table describes each cohort's "
        "match in its first period, with its largest standardised difference."
    ]
    note = partial(_note, fit, cautions, dict(labels) if labels else None)
    return Summary(TITLE, tables, notes, partial(compact_summary, TITLE, effects, alpha, note))


def _events_grid(fit: EventFit, alpha: float, digits: int, labels: Labels) -> Table:
    names = []
    keys: Sequence[Any] = averaged_by(fit, "event").keys
    for subgroup, outcome, event in keys:
        role = fit.role(event)
        start = [level_label(fit.by, subgroup, labels)] if fit.by else []
        start += [label_of(outcome, labels)] if len(fit.layout.outcomes) > 1 else []
        name = f"{event}" + ("" if role in ("effect", "evidence") else f" ({role})")
        names.append(", ".join([*start, name]))
    table = effects_table(fit, "event", alpha)
    return curve_grid(table, ("Event time", "Effect"), names, alpha, digits)


def _cohorts_grid(fit: EventFit, digits: int, labels: Labels) -> Table:
    header = ["Cohort", "Units", "Comparison\nunits", "Effective\ncomparison"]
    header += ["Diff\nbefore", "Diff\nafter"]
    rows: list[list[str]] = []
    for own in fit.main_matches:
        match, name = own.match, fit.layout.period_name(own.cohort)
        name += f", {level_label(fit.by, own.subgroup, labels)}" if fit.by else ""
        sizes = [*match.study.treatment.sizes, match.effective_sizes[-1]]
        gaps = [np.round(each.max(), 10) for each in largest_differences(match)]
        rows.append(
            [
                name,
                *(fixed(n, 0) for n in sizes),
                *(significant(x, max(digits - 2, 1)) for x in gaps),
            ]
        )
    has_terms = bool(_terms_words(fit, labels))
    return Table(header, rows, unprinted=() if has_terms else (4, 5))


def _panel_words(fit: EventFit, labels: Labels) -> str:
    layout, periods = fit.layout, np.flatnonzero(fit.is_used.any(axis=0))
    cohorts = len({own.cohort for own in fit.main_matches})
    first, last = (layout.period_name(int(periods[end])) for end in (0, -1))
    span = periods[-1] - periods[0] + 1
    used = f"{len(periods)} of the {span}" if len(periods) < span else f"{span}"
    return (
        f"{fit.is_used.any(axis=1).sum():,} units ({label_of(layout.unit, labels)}) over "
        f"{used} periods ({label_of(layout.time, labels)}), from "
        f"{first} to {last}, of which "
        f"{n_treated(fit):,} adopted in {cohorts} cohort{'s' * (cohorts > 1)}"
    )


def n_treated(fit: EventFit) -> int:
    members = [own.units[own.match.study.treatment.members(0)] for own in fit.matches]
    after = [max(own.periods) >= own.cohort for own in fit.matches]
    return len(np.unique(np.concatenate([*compress(members, after)])))


def comparison_words(fit: EventFit) -> str:
    return "never treated" if fit.timing.comparison == "never" else "not yet treated"


def _base_words(fit: EventFit) -> str:
    if not (n := fit.timing.anticipation):
        return "the last before adoption"
    return f"the last before adoption and {n} period{'s' * (n > 1)} of anticipation"


def _terms_words(fit: EventFit, labels: Labels) -> str:
    """List what was balanced, or give nothing if nothing was."""
    own = min(fit.main_matches, key=lambda each: each.history)
    study, most = own.match.study, max(each.history for each in fit.main_matches)
    written = list(dict.fromkeys(compress(study.basis.terms, study.basis.shown)))
    written = [x for x in written if x != "1" and not x.startswith("change in ")]
    terms = [product_words(term, study.variables, labels) for term in written]
    terms += [label_of(name, labels) for name in [*study.fine, *study.exact]]
    if not study.basis.has_role("term").all():
        terms.append("splines and products of the covariates")
    if most:
        changes = "last change" if most == 1 else f"last {most} changes"
        terms.append(
            f"the outcome's {changes}" + (", or as many as there were" * (own.history < most))
        )
    return listed(None, terms) if terms else ""


def _pretrend_words(fit: EventFit, labels: Labels) -> str:
    words, tests = [], pretrend_tests(fit)
    for (subgroup, outcome), test in tests.items():
        where = [level_label(fit.by, subgroup, labels)] if fit.by else []
        where += [label_of(outcome, labels)] if len(fit.layout.outcomes) > 1 else []
        words.append(f"{', '.join(where)}: " * bool(where) + _test_words(fit, test))
    return "; ".join(words)


def _test_words(fit: EventFit, test: WaldTest) -> str:
    if not test.df and lacks_errors(fit):
        return "none, for want of standard errors"
    if not test.df:
        return "none, for want of an earlier period that was not balanced or anticipated"
    p = f"p = {p_value(test.p_value, 3)}".replace("= <", "< ")
    return f"{p}, over {test.df} period{'s' * (test.df > 1)}"


def errors_words(fit: EventFit, labels: Labels) -> str:
    layout = fit.layout
    words = f"clustered by {label_of(layout.groups or layout.unit, labels)}"
    if fit.variance.cov_type == "HC0":
        return f"{words}, without corrections for small samples (HC0)"
    if any(cohort_size(layout, own) < 9 * BORROWED for own in fit.matches):  # over a tenth of it
        words += "; small cohorts are taken to be about as noisy as their comparison units"
    return words


def _design_sentences(fit: EventFit, labels: Labels) -> list[str]:
    match, timing = fit.main_matches[0].match, fit.timing
    plan, terms = match.problem.plan, _terms_words(fit, labels)
    sentences = [
        f"Each adoption cohort was compared with the units {comparison_words(fit)}, in the change "
        f"since its base period, {_base_words(fit)}."
    ]
    if terms:
        how = (
            f"weights of {OBJECTIVES[str(plan.ratio)]}" if plan.ratio in OBJECTIVES else "matching"
        )
        before, after = np.max(
            [[x.max() for x in largest_differences(m)] for m in fit.parts.items.values()], axis=0
        )
        soft = ", as closely as was worth the variance" * (plan.tol == "soft")
        sentences += [
            f"They were balanced to the cohort by {how} on {terms}, as of that period{soft}.",
            f"The largest difference in any cohort went from {brief(before, 2)} to "
            f"{brief(after, 2)} {SCALES[plan.scale]}.",
        ]
    if match.study.weights_name:
        weights = label_of(match.study.weights_name, labels)
        sentences.append(f"Units were weighted by {weights} in the base period.")
    if fit.by:
        sentences.append(f"Each level of {label_of(fit.by, labels)} was matched separately.")
    span = f", up to event time {timing.window[1]}" if timing.window else ""
    adjusted = "regression-adjusted " * fit.variance.adjust
    return [
        *sentences,
        f"The {adjusted}estimate averages over the treated units' periods after adoption{span}.",
    ]


def _note(fit: EventFit, cautions: list[Caution], labels: Labels) -> str:
    sentences = [
        *_design_sentences(fit, labels),
        f"Standard errors are {errors_words(fit, labels)}.",
    ]
    return " ".join(sentences + [worded(caution, labels) for caution in cautions])


def event_methods(fit: EventFit, cautions: list[Caution], labels: Labels) -> str:
    layout = fit.layout
    references = {"Callaway and Sant'Anna 2021": _DID}
    references |= references_of(own.match for own in fit.matches)
    alike = ", among units alike in those terms," if _terms_words(fit, labels) else ""
    sentences = [
        f"We studied the effect of {label_of(layout.treatment, labels)} on "
        f"{listed(labels, layout.outcomes)} by an event study ({'; '.join(references)}), as "
        f"implemented in pymfb {metadata.version('pymfb')}.",
        f"The estimates use {_panel_words(fit, labels)}.",
        *_design_sentences(fit, labels),
        f"It assumes that{alike} the untreated outcome would have followed parallel trends.",
        f"Standard errors come from the influence function, and are {errors_words(fit, labels)}.",
        "Bands hold for all event times at once.",
    ]
    if any(test.df for test in pretrend_tests(fit).values()):
        is_partial = fit.timing.history or fit.timing.anticipation
        which = " that were neither balanced nor anticipated" if is_partial else ""
        sentences.append(
            f"A Wald test of no effect in the earlier periods{which} gave "
            f"{_pretrend_words(fit, labels)}."
        )
    sentences += [worded(caution, labels) for caution in cautions]
    return "\n\n".join([" ".join(sentences), *references.values()])


def event_column(fit: EventFit, labels: Labels) -> ResultColumn:
    """Describe an event study among other results."""
    sizes = {
        "Units": fit.is_used.any(axis=1).sum(),
        "Periods": fit.is_used.any(axis=0).sum(),
        f"Matched, {shown('treated', labels)}": n_treated(fit),
    }
    design = {"Comparison": comparison_words(fit), "History": str(fit.timing.history or "")}
    return ResultColumn(
        design=design_rows("ATT", "event study") | design,
        sizes={name: fixed(n, 0) for name, n in sizes.items()},
        matches=[own.match for own in fit.main_matches],
        variance=fit.variance,
        flags={"Widened for few events": False},
        cautions=study_cautions(fit),
        notes=[],
        n_copies={},
        nobs=int(fit.is_used.sum()),
    )
