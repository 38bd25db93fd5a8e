"""The effects of one cohort's match, with errors that hold however small the cohort is.

A cohort's own residuals show little of its noise if it has few clusters, and nothing if it has one.
So its variance is shrunk toward that of its comparison units' residuals, as if by five more
clusters. The borrowed part has scores too, on a copy of the comparison clusters that belongs to
that cohort alone. Its cells then covary as they should, and other cohorts' do not.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, sums_by
from pymfb._estimate.analyse import analyse_match, estimator_of
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.fits import Variance
from pymfb._estimate.linearised import Linearised
from pymfb._estimate.sample import InMemory
from pymfb._estimate.scores import Scores
from pymfb._panel.cohorts import CohortMatch
from pymfb._panel.layout import Layout
from pymfb._study.outcomes import Outcomes

BORROWED = 5  # clusters
_AMPLE = 100  # effective clusters. A cohort of so many would borrow under 5% of its variance.
# The cautions of one match that still hold when it is a cohort's. The others concern the cohort's
# size, or one unit's influence, and are judged for the whole study.
_KEPT = ("overlap", "wider_tolerance", "unused_option", "bias", "curvature", "distribution", "seed")


@dataclass(frozen=True)
class Cells:
    """The `estimate` has a row for each period and outcome, and last one for the cohort's weight.

    `observed` has the cohort's mean outcomes, and `bias` what imbalance leaves, in the same order.
    """

    estimate: Estimate
    observed: Floats
    bias: Floats
    cautions: list[Caution]


def cohort_size(layout: Layout, own: CohortMatch) -> float:
    """Count a cohort's effective clusters."""
    weights = sums_by(layout.cluster_codes[own.units], own.match.arm_weights[0])
    return float(1 / (weights @ weights))


def borrows(layout: Layout, own: CohortMatch, variance: Variance) -> bool:
    return variance.cov_type != "HC0" and cohort_size(layout, own) < _AMPLE


def cells_of(layout: Layout, own: CohortMatch, base: int, variance: Variance, copy: int) -> Cells:
    """Estimate a match's cells. A cohort that borrows does so on this `copy` of the clusters."""
    match, n = own.match, len(own.units)
    values, arms = layout.values[own.units], match.study.treatment.codes
    changes = values[:, own.periods] - values[:, [base]]
    after = np.array(own.periods) >= own.cohort
    # The checks look only at each outcome's mean change after adoption.
    checked = changes[:, after].mean(axis=1) if after.any() else np.zeros((n, 0))
    aids = [f"\0{k}" for k in range(changes[0].size)]
    names = [*aids, *layout.outcomes[: checked.shape[1]]]
    outcomes = Outcomes(names, np.hstack([changes.reshape(n, -1), checked]))

    # A cluster's members of the cohort are kept apart from its comparison units.
    parts, part_of = np.unique(2 * layout.cluster_codes[own.units] + arms, return_inverse=True)
    if layout.clusters:
        variance = replace(variance, clusters=part_of, names=None)
    elif variance.cov_type != "HC0":
        variance = replace(variance, cov_type="HC3")  # It is the jackknife of single units.
    estimator = estimator_of(match, variance)
    linearised = Linearised(outcomes, risks=(), aids=tuple(aids))
    blocks = InMemory(estimator.sample, outcomes.values)
    found = analyse_match(match, linearised, variance, estimator, blocks, []).estimate

    effects = found.effects.take(range(len(aids)))
    (block,) = effects.scores.blocks
    scores = np.zeros((len(aids), len(parts)))
    scores[:, block.units if layout.clusters else part_of] = effects.slopes @ block.values
    shares = np.array([sums_by(part_of, weights, len(parts)) for weights in match.arm_weights])
    if variance.cov_type == "cluster":
        scores *= 1 - shares[0]  # This undoes the jackknife's allowance for the cohort's size.
    mass = sums_by(part_of, match.study.unit_weights * (arms == 0), len(parts))
    clusters = parts // 2
    if variance.cov_type != "HC0":
        squares = np.array([sums_by(part_of, w**2, len(parts)) for w in match.arm_weights])
        scores, borrowed = _shrunk(scores, shares, squares, borrowing=copy > 0)
        if copy:
            scores, mass = np.hstack([scores, borrowed]), np.append(mass, 0 * mass)
            clusters = np.append(clusters, copy * layout.n_clusters + clusters)
    held, places = np.unique(clusters, return_inverse=True)
    summed = np.array([sums_by(places, row) for row in [*scores, mass]])
    cautions = [each for each in found.cautions if each.code in _KEPT]
    if effects.scores.lacking[len(names) :].any():  # The comparison is too small for its fit.
        summed[:-1] = np.nan
        cautions += [each for each in found.cautions if each.code == "few_units"][-1:]
    used = summed.any(axis=0)
    estimate = Estimate.of(
        np.append(effects.values, mass.sum()), Scores.of(summed[:, used], held[used])
    )
    if variance.cov_type == "HC0":
        estimate = replace(estimate, scores=replace(estimate.scores, n_clusters=None))
    observed = np.tensordot(match.arm_weights[0], values[:, own.periods], axes=1).ravel()
    return Cells(estimate, observed, found.differences(found.bias)[: len(observed)], cautions)


def _shrunk(
    scores: Floats, shares: Floats, squares: Floats, borrowing: bool
) -> tuple[Floats, Floats]:
    """Give the scores with the cohort's own shrunk, and the scores that it borrows.

    `shares` and `squares` are each arm's sums of weights and of squared weights, by cluster.
    """
    cohort, others = shares
    own_df = max(1 / (cohort @ cohort) - 1, 0.0)  # One cluster's shares sum to one only nearly.
    kept = own_df / (own_df + BORROWED) if borrowing else 1.0
    factors = np.where(cohort > 0, np.sqrt(kept / np.maximum(1 - cohort, 1e-12)), 1)
    # A comparison cluster's score is its weight times its mean residual.
    is_other = others > 0
    borrowed = scores * is_other / np.sqrt(np.where(is_other, others, 1))
    rho = _correlation(scores[:, is_other], others[is_other], squares[1, is_other])
    wanted = rho * (cohort @ cohort) + (1 - rho) * squares[0].sum()
    offered = rho + (1 - rho) * (squares[1, is_other] / others[is_other]).sum()
    return scores * factors, borrowed * np.sqrt((1 - kept) * wanted / offered)


def _correlation(scores: Floats, shares: Floats, squares: Floats) -> float:
    """Judge how alike a cluster's units are, from how its mean residual shrinks with its size."""
    inverse_sizes = squares / shares**2
    if np.ptp(inverse_sizes) < 1e-6:
        return 1.0
    residuals = np.square(scores / shares)
    typical = residuals.mean(axis=1, keepdims=True)
    relative = (residuals / np.where(typical > 0, typical, np.inf)).mean(axis=0)
    own, common = np.maximum(np.polyfit(inverse_sizes, relative, 1), 0)
    return float(common / (own + common)) if own + common > 0 else 1.0
