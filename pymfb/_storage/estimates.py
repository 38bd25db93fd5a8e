"""The estimate of a loaded result, which is worked out again and held against the saved one."""

from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.cautions import warn
from pymfb._base.matrix import Floats
from pymfb._estimate.analyse import analyse
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.fits import Analysis, StudyFit, Variance
from pymfb._match.problem.split import Split
from pymfb._storage.kinds import require
from pymfb._study.outcomes import Outcomes

_LARGEST = 1e150  # Its square is still finite.


@dataclass(frozen=True)
class Stored:
    """One match's means by arm and outcome, their covariance, and the bias of each effect."""

    means: Floats
    covariance: Floats
    bias: Floats

    @classmethod
    def of(cls, fit: Analysis | StudyFit) -> Stored:
        estimate = fit.estimate
        return cls(
            estimate.means[0], estimate.joint.covariance, estimate.differences(estimate.bias)
        )


def restored(
    split: Split, stored: list[Stored], outcomes: Outcomes, variance: Variance
) -> StudyFit:
    """Estimate again. The saved means are kept, since another computer may round them otherwise."""
    parts = {variance.cov_type != "cluster", variance.groups is None, variance.clusters is None}
    require(len(parts) == 1, "the clusters do not fit cov_type")
    if (names := variance.names) is not None:
        is_named = variance.clusters is not None and variance.clusters.max() < len(names)
        require(is_named, "the clusters do not fit their names")
    require(
        outcomes.names and not (np.abs(outcomes.values) > _LARGEST).any(), "the outcomes are off"
    )
    fit, analyses, has_changed = analyse(split, outcomes, variance), {}, False
    means: list[Floats] = []
    slack = 1e-7 * np.nanmax(np.abs(outcomes.values), axis=0)
    for (level, analysis), saved in zip(fit.analyses.items(), stored, strict=True):
        fresh = Stored.of(analysis)
        shapes = [(own.means.shape, own.covariance.shape, own.bias.shape) for own in (saved, fresh)]
        require(shapes[0] == shapes[1], "the estimate does not fit the arms and outcomes")
        is_near = np.abs(saved.means - fresh.means) <= slack + 1e-7 * np.abs(fresh.means)
        # Before version 4, an outcome that is zero by construction had each arm's own mean.
        is_zero = np.ptp(fresh.means, axis=0) == 0
        require((is_near | is_zero).all(), "the means are not those of the outcomes")
        means.append(np.where(is_zero, fresh.means, saved.means))
        errors = [np.sqrt(np.diag(own.covariance)).reshape(is_near.shape) for own in (saved, fresh)]
        has_changed |= not np.isclose(errors[0], errors[1], 1e-6, slack, equal_nan=True).all()
        estimate = _with_means(analysis.estimate, means[-1])
        analyses[level] = replace(analysis, estimate=estimate)
    if has_changed:
        warn(
            "The standard errors in this file differ from those that its data gives today, and "
            "today's are used. Since 0.2.0 they are wider for few events, and corrected for "
            "conditional=True with clusters. Check any table that you made from the old ones."
        )
    return replace(fit, analyses=analyses, estimate=_with_means(fit.estimate, np.array(means)))


def _with_means(estimate: ArmMeans, means: Floats) -> ArmMeans:
    return replace(estimate, joint=replace(estimate.joint, values=means.ravel()))
