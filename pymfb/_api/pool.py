"""One result from those of several imputed data sets, by Rubin's rules."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb._api.design import Design
from pymfb._api.results import Results, fit_of
from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import OptionError
from pymfb._base.words import quoted, say
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import by_rubins_rules
from pymfb._estimate.fits import Combined, Label, StudyFit
from pymfb._match.problem.match import Problem

_PLAN = ("method", "estimand", "target", "tol", "scale", "ratio", "replace", "distance", "caliper")
_ANOTHER_TARGET = 0.1  # in standard deviations: more than imputing moves a standardised mean


def pool(results: Iterable[Results[Design]]) -> Results[Design]:
    """Combine the results of one analysis on several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of Results
        At least two, from the same formula and options. Their rows may differ.

    Returns
    -------
    Results
        Its intervals use Barnard and Rubin's degrees of freedom. It also has
        ``missing_information`` and ``imputations``.

    Raises
    ------
    OptionError
        If the results have different specifications.

    Examples
    --------
    >>> from pymfb import datasets, mfb, pool
    >>> data = datasets.simulate(500)
    >>> data.loc[:49, "x2"] = None
    >>> known = data["x2"].dropna()  # A real imputation model would use the other columns.
    >>> draws = [known.sample(50, random_state=k).reset_index(drop=True) for k in range(3)]
    >>> fits = [mfb("y ~ treat | x1 + x2", data.fillna({"x2": draw})) for draw in draws]
    >>> pool(fits).tidy()[["estimate", "conf_low", "conf_high"]].round(2)
       estimate  conf_low  conf_high
    0      2.09      1.83       2.35
    """
    listed = list(results) if isinstance(results, Iterable) else []
    if len(listed) < 2 or not all(isinstance(result, Results) for result in listed):
        raise OptionError(
            "pool() takes a list of at least two results of mfb(), one for each imputation."
        )
    pooled = Imputations({k: fit_of(result) for k, result in enumerate(listed, 1)})
    warn(*(each for each in pooled.estimate.cautions if each.code == "different_targets"))
    return Results(pooled, Design)


class Imputations(Combined):
    """The fits of the imputed data sets, which have one specification."""

    level = "imputation"

    def combine(self, estimates: list[ArmMeans]) -> ArmMeans:
        fits = [member for member in self.members.values() if isinstance(member, StudyFit)]
        if len(fits) < max(len(self.members), 2):
            raise OptionError(
                "pool() takes no results that are already combined, since Rubin's rules need "
                "each imputation's own. Pool all the imputations at once."
            )
        _check_alike(fits)
        return replace(_pooled(estimates), cautions=self.cautions + _target_cautions(fits))

    def facts(self, label: Label) -> list[list[str]]:
        effects = self.estimate.effects
        lacking = [
            f"{share:.0%} ({df:,.{int(df < 100)}f} degrees of freedom)"
            + (f" for {label(name)}" if len(effects.df) > 1 else "")
            for name, share, df in zip(
                self.estimate.names, effects.missing_information, effects.df, strict=True
            )
        ]
        how = f"{len(self.members)}, each matched apart, and pooled by Rubin's rules"
        return [["Imputations", how], ["Missing information", "; ".join(lacking)]]

    def sentences(self) -> list[str]:
        most = self.estimate.effects.missing_information.max()
        return [
            f"Each of {len(self.members)} imputed data sets was matched separately, and a range "
            "above is over those.",
            "Estimates were pooled by Rubin's rules, with Barnard and Rubin's (1999) degrees of "
            f"freedom. At most {np.ceil(100 * most):.0f}% of the information was missing.",
        ]


def _pooled(estimates: list[ArmMeans]) -> ArmMeans:
    def mean(name: str) -> Any:
        return np.mean([getattr(estimate, name) for estimate in estimates], axis=0)

    together = [estimate.together for estimate in estimates if estimate.together]
    return replace(
        estimates[0],
        joint=by_rubins_rules([estimate.joint for estimate in estimates]),
        bias=mean("bias"),
        sizes=mean("sizes"),
        together=_pooled(together) if together else None,
    )


def _check_alike(fits: list[StudyFit]) -> None:
    first, *others = map(_specification, fits)
    for number, other in enumerate(others, 2):
        for what, value in first.items():
            if other[what] != value:
                raise OptionError(
                    f"Results 1 and {number} differ in their {what}: {value!r} and "
                    f"{other[what]!r}. pool() takes one analysis, repeated on each imputation."
                )


def _specification(fit: StudyFit) -> dict[str, Any]:
    study, match, variance = fit.split.study, fit.split.first, fit.variance
    treatment, learning = study.treatment, match.study.learning
    return {
        "outcomes": fit.outcomes.names,
        "horizon": [each.horizon for each in fit.outcomes.followups.values()],
        "censoring": [each.censoring for each in fit.outcomes.followups.values()],
        "treatment": (treatment.name, treatment.levels, treatment.treated),
        "terms": sorted({t for t in match.study.basis.terms if not t.endswith("[(missing)]")}),
        **{name: getattr(match.problem.plan, name) for name in _PLAN},
        "fine": (sorted(study.fine), study.deviations),
        "exact": sorted(study.exact),
        "sampling_weights": study.weights_name,
        "by": study.by,
        "matched subgroups": list(fit.split.matches),
        "learners": (learning.learners, learning.propensity) if learning else None,
        **{k: getattr(variance, k) for k in ("adjust", "cov_type", "groups", "conditional")},
    }


def _target_cautions(fits: list[StudyFit]) -> list[Caution]:
    """Look for outside targets that differ by more than the imputation itself explains.

    Transforms are fitted to each imputation, so one target's rows can give other basis means.
    """
    first, differing = fits[0].split.first.problem, set()
    for other in (fit.split.first.problem for fit in fits[1:]):
        if first.study.target is None or other.study.target is None:
            return []
        own, theirs = _target_table(first).align(_target_table(other), "inner", axis=0)
        has_moved = (own["arm"] != theirs["arm"]) & (first.study.target.covariance is not None)
        gaps = (own["target"] - theirs["target"]).abs() / own["sd"]
        differing |= set(gaps.index[gaps > np.where(has_moved, _ANOTHER_TARGET, 1e-9)])
    if not differing:
        return []
    finding = say(
        "The imputations were balanced to targets that differ in {names}, so "
        "the pooled effect is an average over different populations.",
        names=quoted(sorted(differing), show=first.study.shown),
    )
    advice = "Unless the target was itself imputed, give every fit the same target=."
    return [Caution("different_targets", finding, advice, tuple(sorted(differing)))]


def _target_table(problem: Problem) -> pd.DataFrame:
    moments = problem.moments
    columns = {"arm": moments.arm_means[0], "sd": moments.unit("sample")}
    return pd.DataFrame({"target": problem.target_means, **columns}, problem.study.basis.names)
