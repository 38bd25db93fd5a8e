"""A verified match, as users see it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pymfb._api.results import Results
from pymfb._api.views import BalanceViews
from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, OptionError
from pymfb._base.keywords import InferenceKeywords, taking
from pymfb._base.monitor import Monitor
from pymfb._base.options import choice, read_digits, read_inference, whole_number
from pymfb._base.parts import Parts
from pymfb._estimate.analyse import analyse
from pymfb._estimate.fits import Variance
from pymfb._formula.ownership import snapshot
from pymfb._match.balance import balance
from pymfb._match.balance.remarks import design_cautions
from pymfb._match.pairs import closeness, geometry, pairs, rematch
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.split import Split
from pymfb._match.problem.totals import needing_rows
from pymfb._match.problem.verify import adopted
from pymfb._report import summaries
from pymfb._report.formats import Summary
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.outcomes import aligned, read_outcomes
from pymfb._study.study import Study

MAX_LISTED_PAIRS = 10_000_000


@needing_rows(
    *"treatment sampling_weights data basis groupings shadow_prices pairs distance_matrix".split(),
    *"rematch with_counts propensity".split(),
)
class Design(BalanceViews):
    """A verified match. Get one from `match`, or as ``results.design``.

    A design is immutable, and every table that it gives is a copy. Series are on the data's own
    index, for the rows used. With ``by=``, sizes, tolerances and tables are indexed by subgroup.
    """

    __slots__ = ("_split",)

    def __init__(self, split: Split) -> None:
        self._split = split

    def __dir__(self) -> list[str]:
        return sorted(set(dir(Design)) - (set() if self._study.by else {"subgroups", "unmatched"}))

    @property
    def cautions(self) -> list[Caution]:
        """What to look at before publishing: each has a ``code``, a ``finding`` and ``advice``."""
        return design_cautions(self._split)

    @property
    def subgroups(self) -> dict[str, Design]:
        """With ``by=``, the design of each subgroup that was matched."""
        return {level: Design(Split.whole(m)) for level, m in self._by_subgroup().matches.items()}

    @property
    def unmatched(self) -> dict[str, str]:
        """With ``by=``, the reason why each other subgroup has no match."""
        return dict(self._by_subgroup().unmatched)

    @property
    def method(self) -> str:
        """One of "balance", "cardinality" and "profile"."""
        return self._split.first.method.name

    @property
    def replace(self) -> bool:
        """Whether the match is with replacement."""
        return self._split.first.problem.plan.replace

    @property
    def ratio(self) -> int | None:
        """M, the number of matches of each focal unit. None for profile matching and the ATO."""
        return self._matches.stack(lambda match: match.ratio)

    @property
    def objective(self) -> int:
        """M; the treated units kept, for cardinality; or the pool units kept, for profile.

        Under sampling weights, the last is their weight over their pool's mean weight. For the ATO
        it is each arm's total count.
        """
        return self._matches.stack(lambda match: match.objective)

    @property
    def bound(self) -> int:
        """A proved upper bound on `objective`. With a fixed or efficient ratio, that ratio."""
        return self._matches.stack(lambda match: match.bound)

    @property
    def status(self) -> str:
        """Either "optimal", when every `objective` equals its `bound`, or "feasible"."""
        return min(match.status for match in self._split.matches.values())

    @property
    def total_distance(self) -> float | None:
        """The sum of the pairs' distances. None while the pairs are arbitrary."""
        return self._matches.stack(
            lambda match: match.pairing and float(match.pairing.distance.sum())
        )

    @property
    def distance_bound(self) -> float | None:
        """With ``distance=``, a proved lower bound on `total_distance` at this size."""
        return self._matches.stack(lambda match: match.pairing and match.pairing.bound)

    @property
    def seconds(self) -> float | None:
        """How long the match took to find. None for counts found elsewhere."""
        each = [match.seconds for match in self._split.matches.values()]
        return None if None in each else sum(seconds or 0 for seconds in each)

    @property
    def counts(self) -> pd.Series:
        """How often each unit serves as a match. In cardinality matching, 1 for every unit kept."""
        if rows := self._elsewhere():
            return rows.column("counts")
        return self._by_row(self._split.gathered(lambda match: match.counts), "counts")

    @property
    def weights(self) -> pd.Series:
        """Each unit's weight: 1 if it is in the estimand's group, plus its count over M.

        With sampling weights, it is the product of the two.
        """
        if rows := self._elsewhere():
            return rows.column("weights")
        return self._by_row(self._split.gathered(lambda match: match.weights), "weights")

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
    def propensity(self) -> pd.Series:
        """The propensity score that `plot_overlap` draws, from a logit on the basis.

        With several arms it is the chance of any but the control. With ``by=`` each subgroup has
        its own logit, and one that has no match has no scores.
        """
        scores = self._split.gathered(lambda match: match.study.propensity.score)
        return self._by_row(
            np.where(self._split.in_matched_subgroups, scores, np.nan), "propensity"
        )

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
        if self._split.first.problem.target_means is None:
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
        return self._matches.stack(
            lambda match: None if match.tuning is None else match.tuning.copy()
        )

    @taking(InferenceKeywords, "It shapes the match, so pass it to match().")
    def estimate(self, outcome: Any, **options: Unpack[InferenceKeywords]) -> Results[Design]:
        """Estimate the effect on one or more outcomes.

        Parameters
        ----------
        outcome : str, list of str, or array-like
            Such as ``"y"``, ``"log(y)"``, ``"y1 + y2"`` or ``"Surv(time, event)"``; or the values.
            It must be known for every matched unit.
        **options

        Returns
        -------
        Results

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.estimate("y").tidy()[["estimate", "conf_low", "conf_high"]].round(2)
           estimate  conf_low  conf_high
        0      1.98      1.76        2.2
        """
        inference, said = read_inference(options), self.cautions
        if rows := self._elsewhere():
            fit = rows.estimate(self._split.first, outcome, inference)
        else:
            outcomes = read_outcomes(outcome, self._study).planned(self._study, inference)
            outcomes = outcomes.with_horizons(self._study, self._split.in_matched_subgroups)
            fit = analyse(self._split, outcomes, Variance.of(inference, self._study))
        warn(*(caution for caution in fit.estimate.cautions if caution not in said))
        return Results(fit, Design, self)

    def summary(self, *, digits: int = 4, labels: Mapping[str, str] | None = None) -> Summary:
        """Summarise the match. `digits` and `labels` are as for `Results.summary`.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> "proved optimal" in design.summary().as_text()
        True
        """
        digits = read_digits(digits)
        return summaries.design_summary(self._split, digits, labels)

    def shadow_prices(self) -> pd.DataFrame:
        """Show which constraints cost the most matches.

        Returns
        -------
        pandas.DataFrame
            For each basis column, dearest first, its ``price``: the rate at which the largest
            possible objective grows with its tolerance. A price of 300 means about 3 more for a
            further 0.01. Of twin columns, such as a two-level factor's, one carries the price.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.shadow_prices()["price"].round().to_dict()
        {'x1': 108.0, 'x2': 66.0}
        """
        return self._matches.stack(balance.shadow_prices)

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

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500), method="cardinality")
        >>> pairs = design.pairs()
        >>> len(pairs), list(pairs)
        (193, ['focal', 'match'])
        """
        limit, matches = whole_number("limit", limit, 1), self._split.matches.values()
        if unit is None:
            return self._matches.stack(lambda match: pairs.pairs_frame(match, None, limit))
        holders = (
            match for match in matches if match.study.data.index.to_flat_index().isin([unit]).any()
        )
        return pairs.pairs_frame(next(holders, self._split.first), unit, limit)

    def distance_matrix(self) -> pd.DataFrame:
        """Return every treated unit's distance from every control, for other software.

        A pair that a caliper, a stratum or a subgroup forbids is infinite. The match itself never
        holds this matrix, and one of more than 25 million cells is refused.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> data = datasets.simulate(100)
        >>> design = match("~ treat | x1", data, method="cardinality", distance="mahalanobis")
        >>> design.distance_matrix().shape
        (35, 65)
        """
        return closeness.distance_matrix(self._split)

    def matched_data(self, *, weights: str = "weights", sets: str = "matched_set") -> pd.DataFrame:
        """Return the rows of positive weight.

        Parameters
        ----------
        weights : str
            The name of the added column of weights.
        sets : str
            The name of the added column of set numbers, where the matched sets are disjoint.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500), method="cardinality")
        >>> design.matched_data().groupby("treat")["weights"].sum().to_dict()
        {0: 193.0, 1: 193.0}
        """
        if rows := self._elsewhere():
            return rows.matched_data(weights)
        everyone = self.weights.to_numpy()
        kept, data = everyone > 0, self._study.data
        added: dict[str, Any] = {weights: everyone[kept]}
        if self._split.first.method.has_disjoint_sets:
            numbers = self._split.gathered(pairs.set_numbers)[kept]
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

        Notes
        -----
        Where M = 1 or no unit is reused, SciPy's assignment is exact up to 5,000 pairs in a
        stratum, and beyond that within neighbourhoods of 2,000. Otherwise a min-cost flow in HiGHS
        is exact up to 500,000 possible pairs, and beyond that uses each unit's nearest candidates.
        More than 2,000,000 pairs are refused.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500), method="cardinality")
        >>> close = design.rematch("x1 + x2")
        >>> round(float(close.pairs()["distance"].mean()), 1)
        0.3
        """
        distance, matches = choice("distance", distance, list(geometry.DISTANCES)), {}
        for level, match in self._split.matches.items():
            covariates = None if on is None else match.study.extra_basis(on)
            with Monitor(progress=match.problem.plan.progress) as monitor:
                matches[level], exact = rematch.rematch(match, covariates, distance, monitor)
            if not exact:
                warn(
                    "The match is too large to weigh every possible pair, so only nearest "
                    "candidates were. The total distance may be a little above the least."
                )
        return Design(replace(self._split, matches=matches))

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

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.with_counts(design.counts).ratio
        109
        """
        split = self._split
        if split.first.problem.plan.caliper is not None:
            raise OptionError("with_counts() does not work with caliper=, which needs the pairs.")
        values = aligned(counts, split.study, "counts", "counts").to_numpy()
        if values.shape[1] != 1 or values.dtype.kind not in "biuf" or (values % 1 != 0).any():
            raise DataError("The counts must be one column of whole numbers.")
        counts = values[:, 0].astype(np.int64)
        if any(counts[split.rows(level)].any() for level in split.unmatched):
            raise DataError("The counts use a subgroup that has no match. Set them to 0 there.")
        matches = {k: adopted(match, counts[split.rows(k)]) for k, match in split.matches.items()}
        return Design(replace(split, matches=matches))

    def save(self, path: PathLike) -> None:
        """Write the design and the rows used to a file that `pymfb.load` opens.

        Examples
        --------
        >>> from pymfb import datasets, load, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.save("design.mfb")
        >>> load("design.mfb").estimate("y").params.round(2).to_dict()
        {'treat': 1.98}
        """
        records.save(self._split, path)

    def _elsewhere(self) -> Any:
        """Give the way to a Dask frame's rows, or None if the rows are here."""
        match = self._split.first
        if match.totals and match.rows is None:
            raise OptionError(
                "This match was made on a Dask frame, and was saved without its rows. Match the "
                "frame again for them."
            )
        return match.rows

    def _by_row(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._study.data.index.copy(), name=name, copy=True)

    def _by_column(self, get: Callable[[Problem], Any], name: str) -> pd.Series:
        return self._matches.stack(
            lambda match: pd.Series(
                get(match.problem), match.study.basis.names, name=name, copy=True
            )
        )

    @property
    def _study(self) -> Study:
        return self._split.study

    @property
    def _matches(self) -> Parts[Match]:
        return self._split.parts

    @property
    def _splits(self) -> list[Split]:
        return [self._split]

    def _by_subgroup(self) -> Split:
        if not self._study.by:
            raise AttributeError("Only a design with by= has subgroups.")
        return self._split
