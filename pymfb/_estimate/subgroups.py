"""The subgroups' means side by side, and weighted by their shares of the population."""

from dataclasses import replace

import numpy as np

from pymfb._base.matrix import sums_by
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate, stack
from pymfb._estimate.events import added_variance
from pymfb._estimate.fits import Analysis
from pymfb._estimate.scores import Scores
from pymfb._match.balance.remarks import split_cautions
from pymfb._match.problem.split import Split


def side_by_side(split: Split, analyses: dict[str, Analysis]) -> ArmMeans:
    each, parts = [analysis.estimate for analysis in analyses.values()], []
    for share, (level, analysis) in zip(split.shares, analyses.items(), strict=True):
        part = stack([analysis.estimate.joint, _share(analysis, share)])
        if analysis.variance.clusters is None:  # Clusters have the whole study's numbers already.
            part = part.renumbered(np.flatnonzero(split.rows(level)))
        parts.append(part)
    whole = stack(parts)
    places = np.arange(len(whole.values)).reshape(len(parts), -1)
    cautions = {level: analysis.estimate.cautions for level, analysis in analyses.items()}
    joined = replace(
        each[0],
        joint=whole.take(places[:, :-1].ravel()),
        bias=np.concatenate([own.bias for own in each]),
        sizes=np.concatenate([own.sizes for own in each]),
        cautions=split_cautions(split, cautions),
    )
    together = _together(joined, whole)
    return replace(joined, by=split.study.by, subgroups=list(analyses), together=together)


def _share(analysis: Analysis, share: float) -> Estimate:
    """Estimate a subgroup's share of the population, up to a factor that all subgroups have."""
    match, variance = analysis.match, analysis.variance
    mass = match.study.unit_weights * np.asarray(match.method.population(match.counts))
    scores = mass * (0.0 if variance.conditional else share / mass.sum())
    if match.method.estimand == "ATO":  # Its population is itself fitted.
        scores = scores + match.study.propensity.refitted(scores)
    if variance.clusters is None:
        return Estimate.of(np.array([share]), Scores.of(scores[None]))
    held, clusters = np.unique(variance.clusters, return_inverse=True)
    has_mass = sums_by(clusters, mass + match.weights) > 0
    scores = sums_by(clusters, scores)[None, has_mass]
    return Estimate.of(np.array([share]), Scores.of(scores, held[has_mass]))


def _together(joined: ArmMeans, whole: Estimate) -> ArmMeans:
    """Take `whole`, in which each subgroup's means are followed by its share."""
    places = np.arange(len(whole.values)).reshape(len(joined.bias), -1)
    *of_means, of_shares = places.T.tolist()
    shares = whole.values[of_shares]
    with np.errstate(divide="ignore"):
        sizes = 1 / np.tensordot(shares**2, 1 / joined.sizes, axes=1)
    # Events that are few in each subgroup may be many in all.
    joint = whole.without("events").averages([(rows, of_shares) for rows in of_means])
    return replace(
        joined,
        joint=joint.allowing("events", np.diag(added_variance(joint.values, sizes.ravel()))),
        bias=np.tensordot(shares, joined.bias, axes=1)[None],
        sizes=sizes[None],
    )
