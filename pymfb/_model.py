"""The entry points. Only this module knows every stage."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pymfb import _options
from pymfb._analysis.pooling import Pooled
from pymfb._analysis.record import Analysis, Variance, analyse
from pymfb._analysis.subgroups import Subgroups, analyse_subgroups
from pymfb._design import Design
from pymfb._errors import FormulaError, OptionError
from pymfb._formula.columns import to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Formula, check_apart, factors_of, parse_formula, variables_of
from pymfb._learning.learners import default_learners, own_learners
from pymfb._matching.choose import find_design
from pymfb._matching.match import Match
from pymfb._matching.split import Split, match_each
from pymfb._matrix import Mask
from pymfb._methods import METHODS, read_plan
from pymfb._monitor import Monitor
from pymfb._options import DESIGN_NAMES, INFERENCE_NAMES, DesignKeywords, Keywords
from pymfb._pooled import PooledResults
from pymfb._results import Results
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.learned import Lesson, add_scores
from pymfb._study.matrices import from_matrices
from pymfb._study.outcomes import evaluate_outcomes, group_columns
from pymfb._study.reading import read_study, with_term_names
from pymfb._study.study import Study
from pymfb._subgroups import SubgroupDesign, SubgroupResults
from pymfb._threads import one_thread

_READING_NAMES = list(_options.Reading.__dataclass_fields__)
_LEARNED_READS = (
    "learned() reads the outcome, and match() never does. To design before you look, write "
    "flexible() in its place. Otherwise call mfb() or fit()."
)


@_options.checking_names()
def mfb(
    formula: str,
    data: Any,
    *,
    method: str = "balance",
    estimand: str | None = None,
    tol: float | Mapping[str, float] | str = "auto",
    scale: str = "sample",
    ratio: int | str | None = None,
    replace: bool | None = None,
    fine: str | Sequence[str] | Mapping[str, int] | None = None,
    exact: str | Sequence[str] | None = None,
    distance: str | None = None,
    caliper: float | Mapping[str, float] | None = None,
    target: Any = None,
    treated: Any = None,
    control: Any = None,
    sampling_weights: Any = None,
    by: str | None = None,
    missing: str = "drop",
    engine: str = "formulaic",
    solver: Any = "auto",
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    learner: Any = None,
    adjust: bool = False,
    cov_type: str = "HC3",
    groups: Any = None,
    cov_kwds: Mapping[str, Any] | None = None,
    conditional: bool = False,
) -> Results[Design]:
    """Find the largest balanced match, and estimate the treatment effect.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment | terms"``, such as ``"y ~ treat | poly(x1, 3) + x2"``. If you
        do not know the terms, ``learned(x1, x2)`` or ``learned(.)`` learns them from the outcome,
        and ``flexible(.)`` expands the covariates without reading it. A formula is Python code: do
        not take one from a stranger.
    data : pandas, polars or pyarrow table, or dict of columns
    estimand : {"ATE", "ATT", "ATC"}
        By default "ATE". Cardinality matching takes none.
    method : {"balance", "cardinality", "profile"}
    tol : "auto", "soft", "tune", float, or dict from term or column to float
        The largest imbalance allowed. "auto" shrinks with the sample, so that intervals cover.
        "soft" balances each column as closely as the data allows at a fair price in variance.
        Terms that a dict leaves out get "auto".
    scale : {"sample", "pooled", "treated", "control", "raw"}
        The standard deviation in which `tol` and the balance table are measured.
    ratio : "max", "efficient" or int
        Matches for each focal unit. By default "max", or "efficient" where balance is soft. For
        cardinality matching an int, 1 by default.
    replace : bool
        Whether a unit may be matched more than once. True by default, for ``method="balance"``.
    fine : str, list of str, or dict from column to int
        Columns whose distributions must be equal in the matched arms. With ``{"column": 2}``, each
        level's counts may differ by 2, where a match counts for one over the ratio.
    exact : str or list of str
        Columns on which matched units must agree.
    distance : {"mahalanobis", "rank", "propensity"}
        Of the largest balanced matches, take the one whose pairs have the least total distance.
        It needs cardinality matching, or a whole-number `ratio`.
    caliper : dict from variable to float, or float
        The largest gap within a pair: in a variable's own units, or for a single number in SDs of
        the propensity score's logit. The distance is then "mahalanobis" by default.
    target : "sample", data frame, or dict from basis column to mean
        What both arms are balanced to, in cardinality or profile matching.
    learner : scikit-learn regressor, or list of them
        Takes the place of the default learners of ``learned()``.
    treated : object
        Which of the treatment's two values is the treated one, where that is not plain. With
        several arms, the one whose units the ATT is for.
    control : object
        The reference level. Giving it allows three or more arms, each compared with it.
    sampling_weights : str or array-like
        Probability weights, so that the effect is that in the population surveyed.
    by : str
        A column whose groups each get a match and an effect.
    missing : {"drop", "raise", "indicator"}
        "indicator" keeps rows that lack covariates, and balances the missingness.
    engine : {"formulaic", "patsy"}
    solver : "auto", "highs", "cbc" or a PuLP solver
    time_limit : float
        Seconds to spend closing any gap to the bound. By default the effort is a fixed number of
        steps, so that the result does not depend on the machine's speed.
    seed : int
        Settles ties; 0 by default.
    progress : bool
        By default, shown in a terminal or notebook after two seconds.
    adjust : bool
        Remove the remaining imbalance by regression. False by default.
    cov_type : {"HC3", "HC0", "HC1", "HC2", "cluster"}
    groups : str or array-like
        The clusters, for ``cov_type="cluster"``. ``"stratum:psu"`` crosses two columns.
    cov_kwds : dict
        statsmodels' spelling of the same: ``{"groups": ...}``.
    conditional : bool
        Make the interval one for the effect in these very units, and not in the population that
        they came from. False by default.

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
    >>> res = mfb("y ~ treat | poly(x1, 3) + x2", datasets.simulate(500))
    >>> res.design.status
    'optimal'
    """
    return MatchingForBalance.from_formula(**locals()).fit()


@_options.checking_names("Pass it to mfb() or design.estimate().")
def match(
    formula: str,
    data: Any,
    *,
    method: str = "balance",
    estimand: str | None = None,
    tol: float | Mapping[str, float] | str = "auto",
    scale: str = "sample",
    ratio: int | str | None = None,
    replace: bool | None = None,
    fine: str | Sequence[str] | Mapping[str, int] | None = None,
    exact: str | Sequence[str] | None = None,
    distance: str | None = None,
    caliper: float | Mapping[str, float] | None = None,
    target: Any = None,
    treated: Any = None,
    control: Any = None,
    sampling_weights: Any = None,
    by: str | None = None,
    missing: str = "drop",
    engine: str = "formulaic",
    solver: Any = "auto",
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Find the largest balanced match, without reading any outcome.

    The options are those of `mfb`, except those of the estimate, which go to `Design.estimate`.

    Parameters
    ----------
    formula : str
        ``"~ treatment | terms"``.
    data : pandas, polars or pyarrow table, or dict of columns

    Returns
    -------
    Design
    """
    if isinstance(formula, str) and re.match(r"\s*[^~\s][^~]*~[^|]*\|", formula):
        raise FormulaError(
            "match() never reads an outcome. Start the formula with '~' and call "
            "design.estimate(outcome) afterwards, or use mfb()."
            + (f" {_LEARNED_READS}" if "learned(" in formula else "")
        )
    return MatchingForBalance.from_formula(**locals()).match()


def load(path: PathLike) -> Results[Design] | Design:
    """Open a file written by `Results.save` or `Design.save`. No code in it is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results or Design
        Whichever was saved. The match is verified again.
    """
    record = records.load(path)
    if isinstance(record, Pooled):
        return PooledResults(record)
    if isinstance(record, Subgroups):
        return SubgroupResults(SubgroupDesign(record.split), record)
    if isinstance(record, Analysis):
        return Results(Design(record.match), record)
    return SubgroupDesign(record) if isinstance(record, Split) else Design(record)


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
        self._read(formula, frame, reading)
        self._study = with_term_names(self._study, term_of)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, **options: Unpack[Keywords]
    ) -> MatchingForBalance:
        """Construct the model from the arguments of `mfb`."""
        model = cls.__new__(cls)
        reading, frame = model._take(options), to_frame(data)
        groups = group_columns(_options.read_inference(options).groups, frame)
        model._read(
            parse_formula(formula, frame, reading.engine, reading.reserved, groups), frame, reading
        )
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
        """
        given = self._override(options, DESIGN_NAMES + INFERENCE_NAMES)
        if not self._outcomes.names:
            raise FormulaError("There is no outcome. Write it before '~', or use match().")
        plan = read_plan(given, bool(self._formula.bundles))
        if isinstance(plan.caliper, dict):
            gauged = variables_of(factors_of(self._study.extra_terms(list(plan.caliper))))
            check_apart(self._formula.outcomes, gauged, "outcome")
        variance = Variance.of(_options.read_inference(given), self._study)
        with Monitor(plan.time_limit, plan.progress, self._seconds) as monitor:

            def find(study: Study, rows: Mask | slice) -> Match:
                study = self._learn(study, rows, plan, given.get("learner"), variance, monitor)
                return find_design(study, plan, monitor)

            if self._study.by:
                split = match_each(self._study, find)
                monitor.stage = "estimating the effects"
                subgroups = analyse_subgroups(split, self._outcomes, variance)
                return SubgroupResults(SubgroupDesign(split), subgroups)
            found = find(self._study, slice(None))
            monitor.stage = "estimating the effect"
            return Results(Design(found), analyse(found, self._outcomes, variance))

    def match(self, **options: Unpack[DesignKeywords]) -> Design:
        """Match without estimating. The options are as for `fit`."""
        given = self._override(options, DESIGN_NAMES)
        if self._formula.learned:
            raise FormulaError(_LEARNED_READS)
        _options.check_names(given, DESIGN_NAMES, "Pass it to design.estimate().")
        plan = read_plan(given, bool(self._formula.bundles))
        with Monitor(plan.time_limit, plan.progress, self._seconds) as monitor:
            if self._study.by:
                split = match_each(self._study, lambda part, _: find_design(part, plan, monitor))
                return SubgroupDesign(split)
            return Design(find_design(self._study, plan, monitor))

    def _take(self, options: Mapping[str, Any]) -> _options.Reading:
        _options.check_names(options, DESIGN_NAMES + INFERENCE_NAMES)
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

    def _override(self, options: Mapping[str, Any], valid: list[str]) -> dict[str, Any]:
        _options.check_names(options, valid, "Pass it to fit().")
        for name in _READING_NAMES:
            if name in options:
                raise OptionError(f"{name}= decides how the data is read. Give it to the model.")
        given = self._options | dict(options)
        for name, twin in (("groups", "cov_kwds"), ("cov_kwds", "groups")):
            if name in options and twin not in options:
                given.pop(twin, None)
        if given.get("learner") is not None and not self._formula.learned:
            raise OptionError(
                "learner= applies to a learned() term, and the formula has none. Add one, as in "
                "'y ~ treat | learned(.)'."
            )
        return given

    def _learn(
        self,
        study: Study,
        rows: Mask | slice,
        plan: _options.Plan,
        learner: Any,
        variance: Variance,
        monitor: Monitor,
    ) -> Study:
        """Give the study of these `rows` its learned scores, if the formula asks for them."""
        bundle = self._formula.learned
        if bundle is None:
            return study
        lesson = Lesson(
            self._outcomes.names,
            self._outcomes.values[rows],
            arms=[pool.arm for pool in METHODS[plan.method](study, plan).pools],
            learners=(
                default_learners(plan.seed) if learner is None else own_learners(learner, plan.seed)
            ),
            clusters=None if variance.clusters is None else variance.clusters[rows],
            lottery=study.lottery(np.arange(len(study.data)), plan.seed),
            seed=plan.seed,
        )
        basis, learning = add_scores(study.basis, bundle, study.treatment, lesson, monitor)
        return dataclasses.replace(study, basis=basis, learning=learning)
