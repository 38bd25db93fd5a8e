"""From a formula, a long table and some options to an event study."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base import options as _options
from pymfb._base.cautions import listening, warn
from pymfb._base.errors import DataError, FormulaError, OptionError
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._base.threads import one_thread
from pymfb._estimate.fits import Variance
from pymfb._formula.columns import Levels, find, to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Formula, parse_formula
from pymfb._match.methods import read_plan
from pymfb._panel.checks import left_out_cautions, level_cautions
from pymfb._panel.cohorts import Matcher, Timing
from pymfb._panel.events import EventFit
from pymfb._panel.layout import LongTable, read_table
from pymfb._study.outcomes import group_columns
from pymfb._study.reading import subgroups_of
from pymfb._study.sampling import lined_up, read_weights


@one_thread()
def fit_events(
    text: str, data: Any, unit: str, time: str, timing: Timing, given: Mapping[str, Any]
) -> EventFit:
    given = {name: value for name, value in given.items() if value is not None}
    reading, frame = _options.read_reading(given), to_frame(data)
    groups, variance = _read_variance(given)
    reserved = [*reading.reserved, str(unit), str(time), *group_columns(groups, frame)]
    with listening() as heard:
        formula = parse_formula(text, frame, reading.engine, reserved, [])
        _check_formula(formula, unit, time)
        plan = read_plan({"ratio": "entropy", **given, "estimand": "ATT"}, bool(formula.bundles))
        if plan.ratio in _options.SPREADING and not (reading.fine or reading.exact):
            plan = replace(plan, has_sets=False)
        table = read_table(formula, Evaluator(reading.engine, frame), unit, time, reading.missing)
        if groups is not None:
            table = _with_clusters(table, groups)
        weights = np.ones(len(frame))
        if reading.sampling_weights is not None:
            name, weights = _weights(reading.sampling_weights, frame)
            reading = replace(reading, sampling_weights=name)
        matcher = Matcher(table, formula, reading, timing, weights)
        with Monitor(plan.time_limit, plan.progress) as monitor:
            matches = matcher.matches(_subgroups(table, reading.by), plan, monitor)
        variance = replace(variance, groups=table.layout.groups)
        fit = EventFit(table.layout, timing, variance, reading.by, matches, matcher.left_out, [])
        warn(*left_out_cautions(fit.left_out, list(matcher.lacked), matcher.n_filled))
        warn(*level_cautions(formula, fit))
    return replace(fit, said=heard)


def read_timing(comparison: object, history: object, anticipation: object, window: Any) -> Timing:
    if window is not None:
        ends = list(window) if isinstance(window, list | tuple) else []
        is_whole = len(ends) == 2 and all(isinstance(end, Integral) for end in ends)
        if not is_whole or ends[0] > ends[1] or ends[1] < 0:
            raise OptionError(
                "window must be the first and the last event time, as in window=(-4, 3), and must "
                f"reach 0 or beyond. It is {window!r}."
            )
        window = int(ends[0]), int(ends[1])
    return Timing(
        _options.choice("comparison", comparison, ["not_yet", "never"]),
        _options.whole_number("history", history, 0, 10**6),
        _options.whole_number("anticipation", anticipation, 0, 10**6),
        window,
    )


def _read_variance(given: Mapping[str, Any]) -> tuple[Any, Variance]:
    cov_type = _options.pick(given, "cov_type") if "cov_type" in given else "cluster"
    if cov_type not in ("cluster", "HC0"):
        raise OptionError(
            f"cov_type={cov_type!r} takes rows to be independent, and a unit's are not. Leave it "
            "out, or pass 'HC0' for clustered errors without any correction for small cohorts."
        )
    inference = _options.read_inference({k: v for k, v in given.items() if k != "cov_type"})
    return inference.groups, Variance(inference.adjust, cov_type, None, None, conditional=False)


def _check_formula(formula: Formula, unit: str, time: str) -> None:
    if not formula.outcomes:
        raise FormulaError("There is no outcome. Write it before '~'.")
    if formula.learned:
        raise FormulaError(
            "learned() does not work in an event study, where every cohort and period has an "
            "outcome of its own and few treated units to learn it from. Use flexible()."
        )
    if any(outcome.parts for outcome in formula.outcomes):
        raise FormulaError(
            "An event study compares changes, which Surv() does not have. Use mfb()."
        )
    for term in formula.all_terms:
        if term.name in {f(key) for key in (unit, time) for f in (str, "C({})".format)}:
            raise FormulaError(
                f"An event study already removes the effects of {unit!r} and {time!r}. Take "
                f"{term.name} out of the terms, and if none is left write '| 1'."
            )


def _weights(given: Any, frame: pd.DataFrame) -> tuple[str, Floats]:
    """Read weights that may be missing in some rows, since only a base period needs them."""
    is_name = isinstance(given, str)
    column = find(frame, given) if is_name else lined_up(given, frame, "sampling_weights")
    is_known = column.notna().to_numpy()
    if is_known.all() or not is_known.any():
        return read_weights(given, frame)
    weights, known = np.full(len(frame), np.nan), column[is_known]
    name, weights[is_known] = read_weights(known, frame[is_known].set_axis(known.index))
    return name, weights


def _with_clusters(table: LongTable, groups: Any) -> LongTable:
    layout = table.layout
    columns = [find(table.frame, name) for name in group_columns(groups, table.frame)]
    if not columns:
        columns = [lined_up(groups, table.frame, "groups")]
    name = groups if isinstance(groups, str) else str(columns[0].name)
    clusters = Levels.crossed([table.of_units(each, "groups") for each in columns], ":")
    if len(clusters.labels) == len(layout.units):  # They are the units themselves.
        return table
    if len(clusters.labels) < 2:
        raise DataError(f"groups= has one cluster. Leave it out to cluster by {layout.unit!r}.")
    return replace(table, layout=replace(layout, groups=name, clusters=clusters))


def _subgroups(table: LongTable, by: str | None) -> Levels:
    if by is None:
        return Levels(np.zeros(len(table.rows), dtype=np.int64), [""])
    column: pd.Series = find(table.frame, by)
    levels = table.of_units(column, "by")
    return subgroups_of(
        by, Levels(levels.codes, [f"{by}[{x}]" for x in levels.labels]), table.frame
    )
