"""The estimator of a weighted sample that is the average of several, each on its own basis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymfb._base.matrix import Floats, Ints
from pymfb._estimate.estimator import Estimator, Sample, Scored


class AveragedEstimator(Estimator):
    """The means are the sample's own. A unit's score is the mean of its scores in the `splits`."""

    def __init__(
        self,
        sample: Sample,
        splits: list[Sample],
        cov_type: str,
        clusters: Ints | None,
        adjust: bool,
        conditional: bool,
    ) -> None:
        options = cov_type, clusters, adjust, conditional
        super().__init__(sample, *options)
        self._each = []
        for split in splits:
            # A unit that rounding has left out of the average may have no outcome.
            weights = split.weights * (sample.weights > 0)
            weights /= weights.sum(axis=1, keepdims=True)
            self._each.append(Estimator(replace(split, weights=weights), *options))

    def __call__(self, outcomes: Floats) -> Scored:
        each = [estimator(outcomes) for estimator in self._each]
        plain = self.sample.weights @ np.nan_to_num(outcomes)
        adjusted = np.mean([own.means - (0 if self.adjust else own.bias) for own in each], axis=0)
        scores, of_seed = mean_scores([own.scores for own in each])
        means = adjusted if self.adjust else plain
        # All splits learn from the same rows, so averaging hides the error by which their scores
        # differ, but does not remove it. With this the variance is at least the mean of theirs.
        allowances = {"seed": of_seed, "learners": (len(each) - 1) * of_seed}
        return Scored(means, plain - adjusted, scores @ scores.T, scores, allowances)


def mean_scores(splits: list[Floats]) -> tuple[Floats, Floats]:
    """Average the scores of several splits, and give the covariance that their seed leaves.

    It comes from how each unit's score moves between splits, which even two of them show well.
    """
    mean, n = np.mean(splits, axis=0), len(splits)
    gaps = np.nan_to_num(np.hstack([own - mean for own in splits]))
    return mean, gaps @ gaps.T / (n * (n - 1))
