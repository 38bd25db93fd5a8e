"""The learners' own error, from how far each one's answer lies from that of all together.

A learner's answer is a regression on its scores alone, beside the rest of the basis, under weights
from the propensity score. Those that predict about as well as the best count most.
"""

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._estimate.sample import Sample
from pymfb._learning.regression import ArmFit
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes

_LEAST_PROPENSITY = 0.1  # The weights only place the regression, and must not make it noisy.
_SHARED_ERROR = 2.0  # The learners are taken to miss alike as much again as they differ by.
_LEFT_OUT = 1e9  # a ridge penalty


def learners_covariance(match: Match, outcomes: Outcomes, sample: Sample) -> Floats | None:
    """Give what the covariance of the arms' means must allow, if several learners were used."""
    study, learning = match.study, match.study.learning
    if learning is None or learning.merits is None or len(learning.learners) < 2:
        return None
    assert sample.population is not None
    is_score, arms = study.basis.has_role("score"), study.treatment.all_arms
    owner = np.full(len(is_score), -1)
    owner[is_score] = learning.owners(len(arms))
    chances = study.basis.scores[:, : len(arms) - 1]
    chances = np.clip(np.column_stack([chances, 1 - chances.sum(axis=1)]), _LEAST_PROPENSITY, 1)
    inside = np.bincount(study.treatment.codes, sample.population, len(arms)) > 0
    own_chance = chances[np.arange(len(chances)), study.treatment.codes]
    weights = study.by_arm(study.unit_weights * (chances @ inside) / own_chance)
    if sample.refitted:  # The overlap population's units have such weights already.
        weights = study.by_arm(sample.population)
    read = learning.reads(outcomes.values, outcomes.censored)

    def answers(arm: int, penalty: Floats) -> Floats:
        fit = ArmFit.of(sample.basis, sample.sd, weights[arm], penalty)
        return fit.weights_at(sample.goal) @ learning.values[fit.units][:, list(read.values())]

    shape = len(learning.learners), len(arms), len(outcomes.names)
    gaps, merits = np.zeros(shape), np.zeros(shape)
    usual = np.where(is_score, sample.penalty[is_score].min(), sample.penalty)
    for arm in (arm for arm in arms if read and sample.is_fitted[arm]):
        joint = answers(arm, usual)
        for j in range(len(gaps)):
            alone = answers(arm, np.where((owner >= 0) & (owner != j), _LEFT_OUT, usual))
            gaps[j, arm, list(read)] = alone - joint
            merits[j, arm, list(read)] = [
                learning.merits[k, j] / learning.merits[k].sum() for k in read.values()
            ]
    weighted = (gaps * np.sqrt(merits)).reshape(len(gaps), -1)
    return _SHARED_ERROR * weighted.T @ weighted
