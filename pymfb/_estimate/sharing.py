"""What two estimates that were made apart have in common: units, clusters and allowances."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._estimate.estimate import Estimate, stack
from pymfb._estimate.fits import StudyFit, Variance
from pymfb._formula.columns import find

_ROUND_OFF = 1e-4  # of a standard error: more than float32 data moves an estimate


@dataclass(frozen=True)
class Source:
    """Some `effects`, and the units that their scores number: the rows of `data`, or its clusters.

    `columns` are those that the fit read. `target` has the basis means of an outside target.
    `meaning` holds what, beside their keys, decides which effects they are. `unseen` labels the
    units whose unseen outcomes a conditional interval allows for. After those units the scores may
    number whole `copies` of them, each under a key, as a small cohort's borrowed ones do.
    """

    effects: Estimate
    data: pd.DataFrame
    columns: set[str]
    variance: Variance
    target: dict[str, float] = field(default_factory=dict)
    meaning: dict[str, object] = field(default_factory=dict)
    unseen: pd.Index | None = None
    copies: Sequence[Hashable] = ()

    @property
    def n_numbered(self) -> int:
        """How many units or clusters one copy has."""
        if self.variance.clusters is None:
            return len(self.data)
        return len(self.variance.names or ()) or int(self.variance.clusters.max()) + 1

    @classmethod
    def of(cls, fit: StudyFit) -> Source:
        study = fit.split.study
        if fit.split.first.totals:
            raise OptionError(
                "difference() needs each unit's share of the error, and a result that was made on "
                "a Dask frame has no rows. Fit both in memory, or put both outcomes in one formula "
                "and use t_test()."
            )
        texts = [study.treatment.name, *fit.outcomes.names, fit.variance.groups or ""]
        read = {*study.variables, *study.fine, *study.exact, study.by, study.weights_name}
        target = dict(
            zip(study.basis.names, study.target.means if study.target else (), strict=False)
        )
        held = {*map(str, study.data.columns), *study.data.index.names}
        columns = named_in(study.data, texts) | {name for name in read & held if name}
        meaning: dict[str, object] = {"kind": "a cross-section", "subgroups' column": study.by}
        if len(study.treatment.arms) > 2:
            meaning["control"] = study.treatment.arms[-1]
        if horizons := [own.horizon for own in fit.outcomes.followups.values()]:
            meaning["horizon"] = sorted(horizons)
        unseen = None
        if fit.variance.conditional and fit.estimate.estimand in ("ATT", "ATC", "matched sample"):
            unseen = study.data.index[fit.split.population > 0]
        return cls(fit.estimate.effects, study.data, columns, fit.variance, target, meaning, unseen)


def named_in(data: pd.DataFrame, texts: list[str]) -> set[str]:
    """Find the columns that some expressions mention."""
    joined = "\n".join(texts)
    names = [name for name in map(str, data.columns) if name in joined]
    return {name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", joined)}


def difference_of(first: Source, second: Source, order: Ints) -> Estimate:
    """Take from each of the first's effects the second's that stands at its place in `order`."""
    if first.variance.conditional != second.variance.conditional:
        raise OptionError(
            "One interval is conditional on the sample and the other is not, so they concern "
            "different effects. Give both the same conditional=."
        )
    for what in first.meaning.keys() & second.meaning.keys():
        if first.meaning[what] != second.meaning[what]:
            raise OptionError(
                f"The results differ in their {what}, {first.meaning[what]!r} and "
                f"{second.meaning[what]!r}, so their effects do not correspond. Give both the same."
            )
    places = _places(first, second)
    _check_values(first, second, places)
    is_clustered = first.variance.clusters is not None or second.variance.clusters is not None
    numbers = _cluster_numbers(first.variance, second, places) if is_clustered else places
    numbers = _in_every_copy(first, second, numbers)
    if (places >= 0).any() or first.variance.clusters is not None:
        _check_unseen(first.unseen, second.unseen)
    own, other = first.effects, second.effects.take(order).renumbered(numbers)
    both, unit = stack([own, other]), np.eye(len(order))
    gaps = both.linear(np.hstack([unit, -unit]), own.keys)

    # Allowances have no scores. Those of one source are taken to be as alike as the scores are.
    shared = _correlations(both, int((places >= 0).sum()) == len(first.data))
    allowances = dict(gaps.allowances)
    for source in own.allowances.keys() & other.allowances.keys():
        if source != "target" or _have_one_target(first, second):
            ours, theirs = (np.sqrt(np.diag(each.allowances[source])) for each in (own, other))
            allowances[source] = np.diag((ours - theirs) ** 2 + 2 * (1 - shared) * ours * theirs)
    gaps = replace(gaps, allowances=allowances)
    # What round-off leaves of two equal estimates has no error, and must not seem significant.
    is_noise = (gaps.errors == 0) & (np.abs(gaps.values) <= _ROUND_OFF * own.errors)
    return replace(gaps, values=np.where(is_noise, 0, gaps.values))


def _check_unseen(ours: pd.Index | None, theirs: pd.Index | None) -> None:
    """Refuse conditional intervals whose scores stand for the noise of different units."""
    if ours is None and theirs is None:
        return
    if ours is None or theirs is None or set(ours) != set(theirs):
        raise OptionError(
            "These conditional intervals are for different units, whose unseen outcomes cannot be "
            "told apart in the scores. Estimate both without conditional=True."
        )


def _correlations(both: Estimate, has_same_units: bool) -> Floats:
    """Give the correlation of the scores of each effect and its counterpart."""
    ours, theirs = np.split(np.diag(both.of_scores), 2)
    products, scale = np.diag(both.of_scores, len(ours)), np.sqrt(ours) * np.sqrt(theirs)
    # Where no unit has an event, there are no scores to go by.
    without = np.full(len(ours), 1.0 * has_same_units) * (ours == theirs)
    found = np.divide(products, scale, out=without, where=scale > 0)
    return np.where(found > 1 - 1e-12, 1, found)


def _have_one_target(first: Source, second: Source) -> bool:
    ours, theirs = first.target, second.target
    common = ours.keys() & theirs.keys()
    return bool(common) and all(np.isclose(ours[name], theirs[name], 1e-9) for name in common)


def _places(first: Source, second: Source) -> Ints:
    """Give the place of each of the second's rows among the first's, or -1."""
    ours, theirs = first.data.index, second.data.index
    if ours.equals(theirs):
        return np.arange(len(ours))
    if ours.nlevels > 1 and len({*ours.names}) == ours.nlevels and {*ours.names} == {*theirs.names}:
        theirs = theirs.reorder_levels(ours.names)
    ours, theirs = (own.to_flat_index() for own in (ours, theirs))
    if isinstance(ours, pd.IntervalIndex) or isinstance(theirs, pd.IntervalIndex):
        ours, theirs = ours.astype(object), theirs.astype(object)
    is_shared, has_partner = ours.isin(theirs), theirs.isin(ours)
    for index in (ours[is_shared], theirs[has_partner]):
        if not index.is_unique:
            raise OptionError(
                f"The index label {listing(index[index.duplicated()][:1])} is repeated, so it "
                "cannot tell which rows the results share. Call reset_index() on the whole data "
                "before you select rows and fit."
            )
    places = np.full(len(theirs), -1)
    places[has_partner] = np.flatnonzero(is_shared)[
        ours[is_shared].get_indexer(theirs[has_partner])
    ]
    return places


def _check_values(first: Source, second: Source, places: Ints) -> None:
    rows = np.flatnonzero(places >= 0)
    for name in sorted(first.columns & second.columns):
        ours, theirs = find(first.data, name).iloc[places[rows]], find(second.data, name).iloc[rows]
        if (differs := _differ(ours, theirs)).any():
            label = listing([second.data.index[rows[differs.argmax()]]])
            raise OptionError(
                f"Rows with the same index label are taken to be the same unit, but {name!r} "
                f"differs between the results in {differs.sum():,} such rows, first at {label}. If "
                "these are different units, give them different labels. If you changed the column, "
                "give the changed one a name of its own."
            )


def _differ(ours: pd.Series, theirs: pd.Series) -> Mask:
    """Compare values, whatever their types. One that is missing contradicts none."""
    is_known = ours.notna().to_numpy() & theirs.notna().to_numpy()
    is_number = ours.dtype.kind in "biuf" and theirs.dtype.kind in "biuf"
    left, right = (own[is_known].to_numpy(float if is_number else object) for own in (ours, theirs))
    differs = np.zeros(len(is_known), dtype=bool)
    # A file of text, or float32, keeps only so many digits.
    differs[is_known] = ~np.isclose(left, right, 1e-7, 0) if is_number else left != right
    return differs


def _in_every_copy(first: Source, second: Source, places: Ints) -> Ints:
    """Give the second's units, and their copies, the first's numbers or else new ones."""
    starts = {key: k * first.n_numbered for k, key in enumerate([None, *first.copies])}
    numbers = np.concatenate(
        [
            np.where((places >= 0) & (key in starts), places + starts.get(key, 0), -1)
            for key in [None, *second.copies]
        ]
    )
    return np.where(numbers >= 0, numbers, len(starts) * first.n_numbered + np.arange(len(numbers)))


def _cluster_numbers(first: Variance, other: Source, places: Ints) -> Ints:
    """Find the other's clusters among the first's, by shared rows or else by name, or give -1."""
    second = other.variance
    if first.clusters is None or second.clusters is None:
        raise _different_clusterings("only one result has clusters")
    ours, theirs = first.clusters[places[places >= 0]], second.clusters[places >= 0]
    numbers = np.full(other.n_numbered, -1)
    numbers[theirs] = ours
    if (numbers[theirs] != ours).any() or len(np.unique(ours)) != len(np.unique(theirs)):
        raise _different_clusterings(f"{first.groups!r} and {second.groups!r} group rows otherwise")
    if np.isin(first.clusters, ours).all() or np.isin(second.clusters, theirs).all():
        return numbers
    if first.names is None or second.names is None:
        raise OptionError(
            "A file of release 0.3.0 or earlier does not name its clusters. Estimate again, with "
            "res.design.estimate(outcome, groups=...)."
        )
    by_name = {name: number for number, name in enumerate(first.names)}
    named = np.array([by_name.get(name, -1) for name in second.names])
    is_alike = (named[theirs] == ours).all() if len(ours) else first.groups == second.groups
    if not is_alike:
        raise _different_clusterings(f"{first.groups!r} and {second.groups!r} name them otherwise")
    return named


def _different_clusterings(why: str) -> OptionError:
    return OptionError(
        f"The clusterings differ: {why}. Estimate both with the same groups=, choosing the coarser."
    )
