"""The entry points. Only this module knows every stage."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pymfb._api.curves import Curve, DoseResponse
from pymfb._api.design import Design
from pymfb._api.event_study import EventStudy
from pymfb._api.results import Results
from pymfb._base import options as _options
from pymfb._base.cautions import Caution, listening, warn
from pymfb._base.errors import FormulaError, InfeasibleError, OptionError
from pymfb._base.keywords import (
    OPTIONS,
    DesignKeywords,
    InferenceKeywords,
    Keywords,
    LearningKeywords,
    check_names,
    taking,
)
from pymfb._base.matrix import Mask
from pymfb._base.monitor import Monitor
from pymfb._base.threads import one_thread
from pymfb._curve.curves import CurveFit
from pymfb._dask.study import is_dask_frame, match_frame
from pymfb._estimate.analyse import analyse
from pymfb._estimate.fits import Variance
from pymfb._estimate.learned.repeats import find_learned
from pymfb._estimate.linearised import restricted_means
from pymfb._formula.columns import to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import (
    Formula,
    check_any_unbalanced,
    covariates_of,
    factors_of,
    parse_formula,
)
from pymfb._formula.syntax import has_dot
from pymfb._learning.learners import default_learners, own_learners, propensity_learner
from pymfb._match.balance.panels import panel_caution
from pymfb._match.balance.remarks import match_cautions
from pymfb._match.choose import find_design
from pymfb._match.methods import method_of, read_plan
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split, match_each
from pymfb._panel.events import EventFit
from pymfb._report import overlap
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.learned import Lesson
from pymfb._study.matrices import from_matrices
from pymfb._study.outcomes import Outcomes, evaluate_outcomes, group_columns, mind_clusters
from pymfb._study.reading import read_study, with_term_names
from pymfb._study.study import Study

_DESIGN_NAMES = [name for name in OPTIONS if name not in InferenceKeywords.__annotations__]
_READING_NAMES = list(_options.Reading.__dataclass_fields__)
_MOST_ROWS_KEPT = 0.8  # With a smaller share, missing values are a likely reason for a refusal.
_LEARNED_READS = (
    "learned() reads the outcome, and match() never does. To design before you look, write "
    "flexible() in its place. Otherwise call mfb() or fit()."
)


@taking(Keywords)
def mfb(formula: str, data: Any, **options: Unpack[Keywords]) -> Results[Design]:
    """Find the largest balanced match, and estimate the treatment effect.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment | terms"``, such as ``"y ~ treat | poly(x1, 3) + x2"``. If you
        do not know the terms, ``learned(x1, x2)`` or ``learned(.)`` learns them from the outcome,
        and ``flexible(.)`` expands the covariates without reading it. A formula is Python code: do
        not take one from a stranger.
    data : pandas, polars, pyarrow or Dask table, or dict of columns
    **options

    Returns
    -------
    Results

    Raises
    ------
    InfeasibleError
        If no match exists. It gives the smallest tolerance that could work.
    FormulaError, DataError, OptionError, SolverError

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500)  # The true average effect is 2.
    >>> res = mfb("y ~ treat | poly(x1, 2) + x2", data, ratio="efficient")
    >>> res.tidy()[["estimate", "conf_low", "conf_high"]].round(2)
       estimate  conf_low  conf_high
    0      2.12      1.92       2.32
    """
    if not is_dask_frame(data):
        return MatchingForBalance.from_formula(formula, data, **options).fit()
    found, parsed = match_frame(formula, data, options, needs_outcome=True)
    fit = found.rows.estimate(found, parsed.outcomes, _options.read_inference(options))
    warn(*(each for each in fit.estimate.cautions if each not in found.study.cautions))
    return Results(fit, Design)


@taking(DesignKeywords, "Pass it to mfb() or design.estimate().")
def match(formula: str, data: Any, **options: Unpack[DesignKeywords]) -> Design:
    """Find the largest balanced match, without reading any outcome.

    The options of the estimate go to `Design.estimate`.

    Parameters
    ----------
    formula : str
        ``"~ treatment | terms"``.
    data : pandas, polars, pyarrow or Dask table, or dict of columns
    **options

    Returns
    -------
    Design

    Examples
    --------
    >>> from pymfb import datasets, match
    >>> design = match("~ treat | x1 + x2", datasets.simulate(500), ratio="efficient")
    >>> design.estimate("y").params.round(2).to_dict()
    {'treat': 2.05}
    """
    if isinstance(formula, str) and re.match(r"\s*[^~\s][^~]*~[^|]*\|", formula):
        raise FormulaError(
            "match() never reads an outcome. Start the formula with '~' and call "
            "design.estimate(outcome) afterwards, or use mfb()."
            + (f" {_LEARNED_READS}" if "learned(" in formula else "")
        )
    if not is_dask_frame(data):
        return MatchingForBalance.from_formula(formula, data, **options).match()
    found, _ = match_frame(formula, data, options, needs_outcome=False)
    warn(*match_cautions(found))
    return Design(Split.whole(found))


def load(path: PathLike) -> Results[Design] | Design | EventStudy | Curve:
    """Open a file written by a result's or a design's ``save``. No code in it is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results, Design or EventStudy
        Whichever was saved. The match is verified again.

    Notes
    -----
    A file opens with or without pyarrow, whichever version of pandas saved it. Without pyarrow,
    an Arrow column comes back in the nearest type that pandas has: nullable numbers and text,
    categories, dates, durations, or Python objects. A sparse column comes back dense, and a time
    zone with neither a name nor a fixed offset as UTC.

    Examples
    --------
    >>> from pymfb import datasets, load, mfb
    >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
    >>> res.save("study.mfb")
    >>> load("study.mfb").params.round(2).to_dict()
    {'treat': 2.12}
    """
    record = records.load(path)
    if isinstance(record, CurveFit):
        return Curve(record) if record.units.treatment else DoseResponse(record)
    if isinstance(record, EventFit):
        return EventStudy(record)
    return Design(record) if isinstance(record, Split) else Results(record, Design)


def _mentioned(formula: object, options: Mapping[str, Any]) -> str | None:
    """Give text that holds the name of every column that a fit can need, or None if any may be."""
    if not isinstance(formula, str) or has_dot(formula) or formula.lstrip().startswith("~"):
        return None  # A design's outcomes are named later.
    words = [formula]
    for value in options.values():
        listed = value if isinstance(value, list | tuple | Mapping) else [value]
        words += [each for each in listed if isinstance(each, str)]
    return " ".join(words)


class MatchingForBalance:
    """The model, in the manner of statsmodels: construct it, then call `fit`.

    Parameters
    ----------
    endog : array-like of shape (n,) or (n, m), or None
        The outcomes.
    treatment : array-like of shape (n,)
    basis : array-like of shape (n, K)
        An array, a frame, or a patsy or formulaic matrix, whose term names are kept and whose
        intercept is left out. A frame may also hold the `fine` and `exact` columns. A
        `caliper` names its columns.
    **options
        As for `mfb`.
    """

    _study: Study

    def __init__(self, endog: Any, treatment: Any, basis: Any, **options: Unpack[Keywords]) -> None:
        reading = self._take(options)
        formula, frame, term_of = from_matrices(
            endog, treatment, basis, [*reading.fine, *reading.exact, *reading.reserved]
        )
        with listening() as heard:
            self._read(formula, frame, reading)
        self._study = dataclasses.replace(with_term_names(self._study, term_of), cautions=heard)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, **options: Unpack[Keywords]
    ) -> MatchingForBalance:
        """Construct the model from the arguments of `mfb`.

        Examples
        --------
        >>> from pymfb import MatchingForBalance, datasets
        >>> model = MatchingForBalance.from_formula("y ~ treat | x1 + x2", datasets.simulate(500))
        >>> model.fit().params.round(2).to_dict()
        {'treat': 1.98}
        """
        model = cls.__new__(cls)
        reading, frame = model._take(options), to_frame(data, needed=_mentioned(formula, options))
        groups = group_columns(_options.read_inference(options).groups, frame)
        with listening() as heard:
            parsed = parse_formula(formula, frame, reading.engine, reading.reserved, groups)
            model._read(parsed, frame, reading)
            notes = model._study.notes + mind_clusters(parsed, groups, model._study)
        model._study = dataclasses.replace(model._study, cautions=heard, notes=notes)
        return model

    def fit(self, **options: Unpack[Keywords]) -> Results[Design]:
        """Match, and estimate the effect.

        Parameters
        ----------
        **options
            Any of `mfb`'s that do not concern reading the data. They override the constructor's.

        Returns
        -------
        Results

        Examples
        --------
        >>> from pymfb import MatchingForBalance, datasets
        >>> model = MatchingForBalance.from_formula("y ~ treat | x1 + x2", datasets.simulate(500))
        >>> model.fit(estimand="ATT").params.round(2).to_dict()
        {'treat': 2.33}
        """
        given = self._override(options, OPTIONS)
        if not self._outcomes.names:
            raise FormulaError("There is no outcome. Write it before '~', or use match().")
        plan = read_plan(given, bool(self._formula.bundles))
        if isinstance(plan.caliper, dict):
            gauged = covariates_of(factors_of(self._study.extra_terms(list(plan.caliper))))
            check_any_unbalanced(self._formula.outcomes, gauged)
        inference = _options.read_inference(given)
        variance = Variance.of(inference, self._study)
        planned = self._outcomes.planned(self._study, inference)
        with Monitor(plan.time_limit, plan.progress, self._seconds) as monitor:

            def find(outcomes: Outcomes, study: Study, rows: Mask | slice) -> Match:
                if self._formula.learned is None:
                    return find_design(study, plan, monitor)
                lesson = self._lesson(study, outcomes.only(rows), plan, given, variance.only(rows))
                return find_learned(study, plan, lesson, monitor)

            everyone = np.ones(len(self._study.data), dtype=bool)
            split = self._match_each(partial(find, planned.with_horizons(self._study, everyone)))
            # A subgroup without a match has no say in a horizon, nor so in what is learned.
            outcomes = planned.with_horizons(self._study, split.in_matched_subgroups)
            if split.unmatched and outcomes.followups and self._formula.learned:
                split = self._match_each(partial(find, outcomes))
            monitor.prefix, monitor.stage = "", "estimating the effect"
            fit = analyse(split, outcomes, variance)
        self._warn(fit.estimate.cautions)
        return Results(fit, Design)

    def match(self, **options: Unpack[DesignKeywords]) -> Design:
        """Match without estimating. The options are as for `fit`.

        Examples
        --------
        >>> from pymfb import MatchingForBalance, datasets
        >>> model = MatchingForBalance.from_formula("y ~ treat | x1 + x2", datasets.simulate(500))
        >>> model.match(method="cardinality").objective
        193
        """
        given = self._override(options, _DESIGN_NAMES)
        if self._formula.learned:
            raise FormulaError(_LEARNED_READS)
        check_names(given, _DESIGN_NAMES, "Pass it to design.estimate().")
        plan = read_plan(given, bool(self._formula.bundles))
        with Monitor(plan.time_limit, plan.progress, self._seconds) as monitor:
            design = Design(self._match_each(lambda part, _: find_design(part, plan, monitor)))
            cautions = design.cautions
        self._warn(cautions)
        return design

    def _match_each(self, find: Callable[[Study, Mask | slice], Match]) -> Split:
        try:
            return match_each(self._study, find)
        except InfeasibleError as error:
            error._draw = partial(overlap.of_study, self._study)
            lost = [each for each in self._study.cautions if each.code == "dropped_rows"]
            if lost and self._study.used.mean() < _MOST_ROWS_KEPT:
                cause = f"The rows that were dropped may be the cause. {lost[0].finding}"
                error.args = (f"{error}\n{cause} {lost[0].advice}",)
            if panel := self._study.panel:
                error.args = (f"{error}\n{panel_caution(self._study, panel)}",)
            raise

    def _warn(self, cautions: list[Caution]) -> None:
        """Warn of all but the data's own cautions, which were given as it was read."""
        warn(*(caution for caution in cautions if caution not in self._study.cautions))

    def _take(self, options: Mapping[str, Any]) -> _options.Reading:
        check_names(options, OPTIONS)
        self._options = dict(options)
        self._progress = read_plan(options).progress
        _options.read_inference(options)
        return _options.read_reading(options)

    def _read(self, formula: Formula, frame: pd.DataFrame, reading: _options.Reading) -> None:
        with one_thread(), Monitor(progress=self._progress) as monitor:
            self._formula, evaluate = formula, Evaluator(reading.engine, frame)
            self._study = read_study(formula, evaluate, reading)
            self._outcomes = evaluate_outcomes(formula.outcomes, evaluate, self._study.used)
        self._seconds = monitor.elapsed

    def _override(self, options: Mapping[str, Any], valid: Collection[str]) -> dict[str, Any]:
        check_names(options, valid, "Pass it to fit().")
        for name in _READING_NAMES:
            if name in options:
                raise OptionError(f"{name}= decides how the data is read. Give it to the model.")
        given = self._options | dict(options)
        for name, twin in (("groups", "cov_kwds"), ("cov_kwds", "groups")):
            if name in options and twin not in options:
                given.pop(twin, None)
        _options.repeats(given)
        for name in () if self._formula.learned else LearningKeywords.__annotations__:
            if given.get(name) is not None and str(given[name]) != OPTIONS[name].default:
                raise OptionError(
                    f"{name}= applies to a learned() term, and the formula has none. Add one, as "
                    "in 'y ~ treat | learned(.)'."
                )
        return given

    def _lesson(
        self,
        study: Study,
        outcomes: Outcomes,
        plan: _options.Plan,
        given: Mapping[str, Any],
        variance: Variance,
    ) -> Lesson:
        """Say what to learn. A censored outcome gives its influence values before matching."""
        assert self._formula.learned
        learners, weights = default_learners(plan.seed, len(study.treatment.arms)), None
        if given.get("learner") is not None:
            learners = own_learners(given["learner"], plan.seed)
        if study.is_weighted:
            weights = study.unit_weights / study.unit_weights.mean()
        return Lesson(
            self._formula.learned,
            outcomes.names,
            restricted_means(outcomes, study.by_arm(study.unit_weights)).outcomes.values,
            arms=[pool.arm for pool in method_of(study, plan).pools],
            learners=learners,
            propensity=propensity_learner(given.get("propensity_learner"), plan.seed),
            repeats=_options.repeats(given),
            clusters=variance.clusters,
            weights=weights,
            lottery=study.lottery(np.arange(len(study.data)), plan.seed),
            seed=plan.seed,
        )
