"""The estimator of a weighted sample that is the average of several, each on its own basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.estimator import Estimator, Scored, extremes_of
from pymfb._estimate.sample import Blocks, Sample
from pymfb._estimate.scores import Scores


@dataclass(frozen=True)
class AveragedEstimator(Estimator):
    """The means are the sample's own. A unit's score is the mean of its scores in the `splits`."""

    splits: Sequence[Sample] = ()

    def over(self, blocks: Blocks) -> Scored:
        sample, fitted = self.sample, self.fit(blocks)
        each = [estimator(blocks.at_hand()[1]) for estimator in self._of_splits]
        adjusted = np.mean([own.fitted.plain - own.bias for own in each], axis=0)
        held = [own.estimate.scores.blocks[0] for own in each]
        labels = sample.index if sample.clusters is None else sample.cluster_names
        laid_out = np.zeros((len(each), adjusted.size, len(labels)))
        for own, block in zip(laid_out, held, strict=True):
            own[:, block.units] = block.values
        scores, of_seed = mean_scores(list(laid_out))
        extremes = extremes_of(scores, len(adjusted), labels)
        scores[np.any([own.estimate.scores.lacking for own in each], axis=0)] = np.nan
        means = adjusted if self.adjust else fitted.plain
        clusters = None
        if sample.clusters is not None:
            clusters = np.unique(np.concatenate([block.units for block in held]))
            scores = scores[:, clusters]
        estimate = Estimate.of(means.ravel(), Scores.of(scores, clusters))
        # All splits learn from the same rows, so averaging hides the error by which their scores
        # differ, but does not remove it. With this the variance is at least the mean of theirs.
        estimate = estimate.allowing("seed", of_seed)
        estimate = estimate.allowing("learners", (len(each) - 1) * of_seed)
        return Scored(estimate, fitted.plain - adjusted, fitted, extremes)

    @cached_property
    def _of_splits(self) -> list[Estimator]:
        each = []
        for split in self.splits:
            # A unit that rounding has left out of the average may have no outcome.
            weights = split.weights * (self.sample.weights > 0)
            weights /= weights.sum(axis=1, keepdims=True)
            sample = replace(split, weights=weights)
            each.append(Estimator(sample, self.cov_type, self.adjust, self.conditional))
        return each


def mean_scores(splits: list[Floats]) -> tuple[Floats, Floats]:
    """Average the scores of several splits, and give the covariance that their seed leaves.

    It comes from how each unit's score moves between splits, which even two of them show well.
    """
    mean, n = np.mean(splits, axis=0), len(splits)
    gaps = np.nan_to_num(np.hstack([own - mean for own in splits]))
    return mean, gaps @ gaps.T / (n * (n - 1))
