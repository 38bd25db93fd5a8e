"""A verified match, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb import _options as options
from pymfb._analysis.record import Variance, analyse
from pymfb._errors import DataError, OptionError, warn
from pymfb._formula.columns import snapshot
from pymfb._matching import balance, closeness, geometry, pairs, rematch
from pymfb._matching.match import Match, Problem
from pymfb._matching.verify import fault
from pymfb._monitor import Monitor
from pymfb._report import summaries
from pymfb._report.formats import Summary
from pymfb._results import Results
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.outcomes import Outcomes, aligned, read_outcomes
from pymfb._views import BalanceViews

MAX_LISTED_PAIRS = 10_000_000


class Design(BalanceViews):
    """A verified match. Get one from `match`, or as ``results.design``.

    A design is immutable, and every table that it gives is a copy. Series are on the data's own
    index, for the rows used.
    """

    __slots__ = ("_match",)

    def __init__(self, match: Match) -> None:
        self._match = match

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def method(self) -> str:
        """One of "balance", "cardinality" and "profile"."""
        return self._typical.method.name

    @property
    def estimand(self) -> str:
        """One of "ATE", "ATT", "ATC", "matched sample" and "target population"."""
        return self._typical.method.estimand

    @property
    def replace(self) -> bool:
        """Whether the match is with replacement."""
        return self._typical.problem.plan.replace

    @property
    def ratio(self) -> int | None:
        """M, the number of matches of each focal unit. None for profile matching."""
        return self._each(lambda match: match.ratio)

    @property
    def objective(self) -> int:
        """M; the treated units kept, for cardinality; or the pool units kept, for profile.

        Under sampling weights, the last is their weight over their pool's mean weight.
        """
        return self._each(lambda match: match.objective)

    @property
    def bound(self) -> int:
        """A proved upper bound on `objective`. With a fixed or efficient ratio, that ratio."""
        return self._each(lambda match: match.bound)

    @property
    def status(self) -> str:
        """Either "optimal", when `objective` equals `bound`, or "feasible"."""
        return self._match.status

    @property
    def total_distance(self) -> float | None:
        """The sum of the pairs' distances. None while the pairs are arbitrary."""
        return self._each(lambda match: match.pairing and float(match.pairing.distance.sum()))

    @property
    def distance_bound(self) -> float | None:
        """With ``distance=``, a proved lower bound on `total_distance` at this size."""
        return self._each(lambda match: match.pairing and match.pairing.bound)

    @property
    def seconds(self) -> float | None:
        """How long the match took to find. None for counts found elsewhere."""
        return self._match.seconds

    @property
    def counts(self) -> pd.Series:
        """How often each unit serves as a match. In cardinality matching, 1 for every unit kept."""
        return self._by_row(self._of_rows(lambda match: match.counts), "counts")

    @property
    def weights(self) -> pd.Series:
        """Each unit's weight: 1 if it is in the estimand's group, plus its count over M.

        With sampling weights, it is the product of the two.
        """
        return self._by_row(self._of_rows(lambda match: match.weights), "weights")

    @property
    def treatment(self) -> pd.Series:
        """True for the treated units. With several arms, each unit's arm."""
        treatment = self._study.treatment
        if len(treatment.levels) == 2:
            return self._by_row(treatment.members(0), treatment.name)
        arms = pd.Categorical.from_codes(treatment.codes, treatment.levels)
        return self._by_row(arms, treatment.name)

    @property
    def sampling_weights(self) -> pd.Series | None:
        """The sampling weights of the rows used, or None if there are none."""
        name = self._study.weights_name
        return None if name is None else self._by_row(self._study.unit_weights, name)

    @property
    def data(self) -> pd.DataFrame:
        """The rows used, with all their columns."""
        return snapshot(self._study.data)

    @property
    def basis(self) -> pd.DataFrame:
        """The columns that were balanced. Those of a factor with many levels are sparse."""
        study = self._study
        return study.basis.to_frame(study.data.index)

    @property
    def tol(self) -> pd.Series:
        """Each basis column's tolerance, in units of `scale`."""
        return self._by_column(lambda problem: problem.tol, "tol")

    @property
    def scale(self) -> pd.Series:
        """Each basis column's unit of imbalance, so that ``tol * scale`` is in raw units."""
        return self._by_column(lambda problem: problem.scale, "scale")

    @property
    def target(self) -> pd.Series | None:
        """The means to which both arms were balanced, or None if one was balanced to the other."""
        if self._typical.problem.target_means is None:
            return None
        return self._by_column(lambda problem: problem.target_means, "target")

    @property
    def groupings(self) -> pd.DataFrame:
        """Each row's level of the "fine" and "near-fine" columns, and its "exact" stratum."""
        study = self._study
        factors = {
            ("near-fine" if name in study.deviations else "fine", name): factor
            for name, factor in study.fine.items()
        }
        if study.strata:
            factors["exact", ", ".join(study.exact)] = study.strata
        columns = [np.array(f.labels, dtype=object)[f.codes] for f in factors.values()]
        frame = pd.DataFrame(dict(enumerate(columns)), study.data.index)
        return frame.set_axis(
            pd.MultiIndex.from_tuples(list(factors), names=["role", "name"]), axis=1
        )

    @property
    def tuning(self) -> pd.DataFrame | None:
        """With ``tol="tune"``, the bootstrap imbalance at each tolerance tried."""
        return self._each(lambda match: None if match.tuning is None else match.tuning.copy())

    @options.checking_names("It shapes the match, so pass it to match().")
    def estimate(
        self,
        outcome: Any,
        *,
        adjust: bool = False,
        cov_type: str = "HC3",
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        conditional: bool = False,
    ) -> Results[Design]:
        """Estimate the effect on one or more outcomes.

        Parameters
        ----------
        outcome : str, list of str, or array-like
            Such as ``"y"``, ``"log(y)"`` or ``"y1 + y2"``; or the values. It must be known for
            every matched unit.
        adjust, cov_type, groups, cov_kwds, conditional
            As for `mfb`.

        Returns
        -------
        Results
        """
        inference: dict[str, Any] = {
            "adjust": adjust,
            "cov_type": cov_type,
            "conditional": conditional,
        }
        inference |= {"groups": groups, "cov_kwds": cov_kwds}
        variance = Variance.of(options.read_inference(inference), self._study)
        outcomes = read_outcomes(outcome, self._study)
        return self._results_of(outcomes, variance)

    def summary(self, *, digits: int = 4, labels: Mapping[str, str] | None = None) -> Summary:
        """Summarise the match. `digits` and `labels` are as for `Results.summary`."""
        digits = options.read_digits(digits)
        return summaries.design_summary(self._match, digits, labels)

    def shadow_prices(self) -> pd.DataFrame:
        """Show which constraints cost the most matches.

        Returns
        -------
        pandas.DataFrame
            For each basis column, dearest first, its ``price``: the rate at which the largest
            possible objective grows with its tolerance. A price of 300 means about 3 more for a
            further 0.01. Of twin columns, such as a two-level factor's, one carries the price.
        """
        return self._each(balance.shadow_prices)

    def pairs(self, unit: Hashable | None = None, *, limit: int = MAX_LISTED_PAIRS) -> pd.DataFrame:
        """List matched pairs by the data's index labels.

        Without ``distance=``, ``caliper=`` or `rematch` the pairs are valid, but not close.

        Parameters
        ----------
        unit : label, optional
            List only this unit's matches; for a unit that is not focal, the pairs that use it.
        limit : int
            Refuse to list all pairs if there are more than this.

        Returns
        -------
        pandas.DataFrame
            ``focal`` and ``match``; for close pairs, also ``distance``.
        """
        return pairs.pairs_frame(self._match, unit, options.whole_number("limit", limit, 1))

    def distance_matrix(self) -> pd.DataFrame:
        """Return every treated unit's distance from every control, for other software.

        A pair that a caliper or a stratum forbids is infinite. The match itself never holds this
        matrix, and one of more than 25 million cells is refused.
        """
        return closeness.distance_matrix(self._match)

    def matched_data(self, *, weights: str = "weights", sets: str = "matched_set") -> pd.DataFrame:
        """Return the rows of positive weight.

        Parameters
        ----------
        weights : str
            The name of the added column of weights.
        sets : str
            The name of the added column of set numbers, where the matched sets are disjoint.
        """
        everyone = self.weights.to_numpy()
        kept, data = everyone > 0, self._study.data
        added: dict[str, Any] = {weights: everyone[kept]}
        if self._typical.method.has_disjoint_sets:
            numbers = self._of_rows(pairs.set_numbers)[kept]
            if subgroups := self._study.subgroups:  # Each has numbered its own sets from 1.
                numbers = (
                    1
                    + np.unique(subgroups.codes[kept] * len(kept) + numbers, return_inverse=True)[1]
                )
            added[sets] = numbers
        for argument, name in zip(("weights", "sets"), added, strict=False):
            if name in data.columns or weights == sets:
                raise DataError(
                    f"There is already a column {name!r}. Choose another name with {argument}=."
                )
        return data[kept].assign(**added)

    def rematch(
        self, on: str | Sequence[str] | None = None, *, distance: str = "mahalanobis"
    ) -> Design:
        """Choose close pairs, keeping the counts and so the balance and the estimate.

        Parameters
        ----------
        on : str or list of str, optional
            The terms on which to be close. By default, the basis.
        distance : {"mahalanobis", "rank", "propensity"}
            The rank-based Mahalanobis distance is less swayed by outliers and rare levels.

        Returns
        -------
        Design
            With the pairs of least total distance, within exact strata. A large match uses
            nearest candidates only, and warns of it.
        """
        problem = self._match.problem
        distance = options.choice("distance", distance, list(geometry.DISTANCES))
        basis = problem.study.basis
        covariates = basis.only(basis.shown) if on is None else problem.study.extra_basis(on)
        with Monitor(progress=problem.plan.progress) as monitor:
            match, exact = rematch.rematch(self._match, covariates, distance, monitor)
        if not exact:
            warn(
                "The match is too large to weigh every possible pair, so only nearest candidates "
                "were. The total distance may be a little above the least."
            )
        return Design(match)

    def with_counts(self, counts: Any) -> Design:
        """Verify counts found elsewhere against this design's constraints, and adopt them.

        Parameters
        ----------
        counts : array-like
            A whole number for each row used, as in `counts`.

        Returns
        -------
        Design

        Raises
        ------
        DataError
            If they break a constraint. The message says which.
        """
        match = self._match
        if match.problem.plan.caliper is not None:
            raise OptionError("with_counts() does not work with caliper=, which needs the pairs.")
        values = aligned(counts, match.study, "counts", "counts").to_numpy()
        if values.shape[1] != 1 or values.dtype.kind not in "biuf" or (values % 1 != 0).any():
            raise DataError("The counts must be one column of whole numbers.")
        counts = values[:, 0].astype(np.int64)
        size = match.method.promise(counts).size
        problem = replace(match.problem, plan=replace(match.problem.plan, distance=None))
        other = Match(problem, counts, match.method.ratio_at(size), size, match.bound, match.notes)
        if reason := fault(other):
            raise DataError(f"The counts are no valid match: {reason}.")
        return Design(other)

    def save(self, path: PathLike) -> None:
        """Write the design and the rows used to a file that `pymfb.load` opens."""
        records.save(self._match, path)

    def _by_row(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._study.data.index.copy(), name=name, copy=True)

    def _by_column(self, get: Callable[[Problem], Any], name: str) -> pd.Series:
        return self._each(
            lambda match: pd.Series(
                get(match.problem), match.study.basis.names, name=name, copy=True
            )
        )

    def _of_rows(self, get: Callable[[Match], np.ndarray]) -> np.ndarray:
        return get(self._match)

    def _results_of(self, outcomes: Outcomes, variance: Variance) -> Results[Design]:
        return Results(self, analyse(self._match, outcomes, variance))
