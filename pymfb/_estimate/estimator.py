"""The arms' means and their scores, in two passes over the blocks of a sample.

The first pass fits each arm's outcomes to the basis. The second gives each unit its score, which
has two parts: its weighted residual, and the spread of the fitted values over the population. An
arm that is itself the population needs no fit.

A conditional variance leaves out the spread. If one arm is the population, its outcomes are known,
and the noise of its unseen ones is added to the other arm's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask, sums_by
from pymfb._base.monitor import Monitor
from pymfb._estimate import clusters as clustering
from pymfb._estimate.clusters import ByCluster, SplitClusters
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.sample import Blocks, InMemory, Sample
from pymfb._estimate.scores import Scores
from pymfb._estimate.unseen import clustered_growth
from pymfb._learning.regression import ArmFit, Plane, Products

_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}

type Extreme = tuple[Any, Floats]  # a unit's label or a cluster's name, and its scores


@dataclass(frozen=True)
class Fitted:
    """What the first pass finds, for A arms, m outcomes and K columns.

    Attributes
    ----------
    arms : list of Products
        Under the weights of each arm's fit.
    plain, gaps, squares : arrays, shapes (A, m), (A, K) and (A,)
        Each arm's weighted outcomes, its basis means less the goal, and its sum of squared weights.
    planes : list of Plane or None
        None for an arm that needs no fit.
    slopes : array, shape (A, m, K)
    is_binary : array, shape (m,)
    population_squares : float
        The sum of the squares of the units' shares of the population.
    clusters : ByCluster or None
        See `_cluster_sums`.
    """

    arms: list[Products]
    plain: Floats
    gaps: Floats
    squares: Floats
    planes: list[Plane | None]
    slopes: Floats
    is_binary: Mask
    population_squares: float
    clusters: ByCluster | None

    @cached_property
    def bias(self) -> Floats:
        """The plain means less the regression-adjusted ones."""
        return np.einsum("amk,ak->am", self.slopes, self.gaps)

    @property
    def cluster_weights(self) -> Floats:
        """Each arm's weight in each cluster."""
        assert self.clusters
        return self.clusters.sums[: len(self.arms)]

    @property
    def effective_sizes(self) -> Floats:
        """Each arm's effective number of clusters, or without any, of units."""
        if self.clusters:
            return 1 / np.square(self.cluster_weights).sum(axis=1)
        return 1 / self.squares

    @cached_property
    def split_names(self) -> list[Any]:
        """The clusters whose rows lie in several blocks."""
        assert self.clusters
        return [self.clusters.names[k] for k in np.flatnonzero(self.clusters.sums[-1] > 1).tolist()]

    @property
    def can_gather(self) -> bool:
        """Whether the split clusters are few enough to be left out whole."""
        assert self.clusters
        sums, n_arms = self.clusters.sums, len(self.arms)
        sizes = sums[n_arms : 2 * n_arms, sums[-1] > 1]
        widths = [plane.n_parameters if plane else 0 for plane in self.planes]
        cells = [np.minimum(own, k).sum() * k for own, k in zip(sizes, widths, strict=True)]
        return max(cells) <= clustering.MOST_GATHERED

    @cached_property
    def lacking(self) -> Mask:
        """Mark the arms that have too few units or clusters for a standard error."""
        needed = [plane.n_parameters if plane else 1 for plane in self.planes]
        too_few = np.array([arm.n for arm in self.arms]) <= needed
        if self.clusters:
            too_few |= np.count_nonzero(self.cluster_weights, axis=1) < 2
        return too_few


@dataclass(frozen=True)
class Scored:
    """The `estimate` has a row for each arm and, within that, each outcome.

    `extremes` hold, for each effect, the unit or cluster that supplies most of its variance.
    """

    estimate: Estimate
    bias: Floats
    fitted: Fitted
    extremes: list[Extreme]

    @property
    def means(self) -> Floats:
        return self.estimate.values.reshape(self.bias.shape)


@dataclass(frozen=True)
class Estimator:
    """How to estimate from a `sample`, which need have no rows if they come in blocks."""

    sample: Sample
    cov_type: str
    adjust: bool = False
    conditional: bool = False

    def __call__(self, outcomes: Floats) -> Scored:
        """Estimate for outcomes of shape (n, m). Those of units without weight are never read."""
        return self.over(InMemory(self.sample, outcomes))

    def over(self, blocks: Blocks) -> Scored:
        fitted = self.fit(blocks)
        scoring = _Scoring(self, fitted)
        sums = blocks.total("estimating the effect", scoring)
        if "residuals" in sums and (sums["residuals"][2] > 0).any():
            squares, n_sound, _ = sums["residuals"]
            typical = np.sqrt(squares / np.where(n_sound > 0, n_sound, np.nan))
            sums = blocks.total("estimating the effect", replace(scoring, typical=typical))
        scores, extremes = scoring.gathered(sums)
        estimate = Estimate.of((fitted.plain - self.adjust * fitted.bias).ravel(), scores)
        if self.sample.covariance is not None and not self.conditional:
            slopes = np.vstack(list(fitted.slopes))
            estimate = estimate.allowing("target", slopes @ self.sample.covariance @ slopes.T)
        return Scored(estimate, fitted.bias, fitted, extremes)

    def fit(self, blocks: Blocks) -> Fitted:
        sample, sums = self.sample, blocks.total("fitting the outcomes", _first_sums)
        arms: list[Products] = list(sums["arms"])
        for arm in np.flatnonzero(sample.is_fitted).tolist():
            if arm not in self._planes:
                self._planes[arm] = Plane.of(arms[arm], sample.sd, sample.penalty)
        slopes = np.zeros((len(arms), len(sums["others"]), len(sample.sd)))
        plain, gaps = (
            np.array([arm.outcomes for arm in arms]),
            np.zeros((len(arms), len(sample.sd))),
        )
        for arm, plane in self._planes.items():
            slopes[arm] = plane.slopes(arms[arm]).T
            gaps[arm] = plane.means - sample.goal
        if sample.as_matches is not None:
            plain, gaps = sums["plain"], sums["means"] - sample.goal
        planes = [self._planes.get(arm) for arm in range(len(arms))]
        return Fitted(
            arms,
            plain,
            gaps,
            sums["squares"],
            planes,
            slopes,
            is_binary=sums["others"] == 0,
            population_squares=sums["population"],
            clusters=sums["clusters"],
        )

    @cached_property
    def _planes(self) -> dict[int, Plane]:
        """The fits' parts that are the same for every outcome."""
        return {}

    @property
    def adds_unseen(self) -> bool:
        return self.conditional and not all(self.sample.is_fitted)

    def sizes(self, risks: Scored) -> Floats:
        """Give the number of equal, independent units that each of some risks is worth.

        An arm with few events cannot show how they cluster, so the arms share one design effect.
        """
        fitted, means = risks.fitted, risks.means
        inverse = fitted.squares[:, None]
        if self.adds_unseen:
            inverse = (inverse + fitted.population_squares) * np.c_[list(self.sample.is_fitted)]
        with np.errstate(divide="ignore", invalid="ignore"):
            if fitted.clusters:
                binomial = (inverse * means * (1 - means)).sum(axis=0)
                clustered = np.diag(risks.estimate.of_scores).reshape(means.shape).sum(axis=0)
                inverse = inverse * np.fmax(1, clustered / np.maximum(binomial, 1e-20))
            return np.broadcast_to(1 / inverse, means.shape)


def extremes_of(scores: Floats, n_arms: int, labels: Sequence[Any]) -> list[Extreme]:
    """Find for each effect the column of `scores` that has most of its variance."""
    by_arm = scores.reshape(n_arms, -1, scores.shape[1])
    places = {
        int(np.abs(own - control).argmax())
        for arm in by_arm[:-1]
        for own, control in zip(arm, by_arm[-1], strict=True)
    }
    return [(labels[place], scores[:, place].copy()) for place in sorted(places)]


def _each(block: Sample, job: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Run jobs side by side, unless the block is one of many, which have the cores already."""
    return Monitor().map_lean(job, items, len(block.arms) if block.is_whole else 0)


def _first_sums(block: Sample, y: Floats) -> dict[str, Any]:
    def of_arm(arm: int) -> Products | None:
        return block.centred(arm).products(y) if block.weights[arm].any() else None

    is_other = (y != 0) & (y != 1) & block.is_matched[:, None]
    sums: dict[str, Any] = {}
    if block.as_matches is not None:
        sums["plain"] = block.weights @ np.where(block.is_matched[:, None], y, 0)
        sums["means"] = np.array([block.basis.total(weights) for weights in block.weights])
    return sums | {
        "squares": np.einsum("ai,ai->a", block.weights, block.weights),
        "arms": tuple(_each(block, of_arm, range(len(block.weights)))),
        "others": np.count_nonzero(is_other, axis=0),
        "population": float(block.shares @ block.shares),
        "clusters": None if block.clusters is None else _cluster_sums(block, block.clusters),
    }


def _cluster_sums(block: Sample, clusters: Ints) -> ByCluster:
    """Sum each arm's weights, then each one's units, the population, and last the blocks."""
    rows = [*block.weights, *(block.weights > 0), block.shares]
    sums = [sums_by(clusters, row, len(block.cluster_names)) for row in rows]
    return ByCluster(block.cluster_names, np.array([*sums, np.ones(len(sums[0]))]))


@dataclass(frozen=True)
class _Scoring:
    """The second pass. `typical` has each arm's and outcome's residual for a unit that has none."""

    estimator: Estimator
    fitted: Fitted
    typical: Floats | None = None

    def __call__(self, block: Sample, y: Floats) -> dict[str, Any]:
        fits = [
            ArmFit(block.centred(arm), plane) if plane and block.weights[arm].any() else None
            for arm, plane in enumerate(self.fitted.planes)
        ]
        if block.clusters is None:
            return self._of_units(block, y, fits)
        return self._of_clusters(block, y, fits, block.clusters)

    def gathered(self, sums: dict[str, Any]) -> tuple[Scores, list[Extreme]]:
        fitted, n_arms = self.fitted, len(self.fitted.arms)
        lacking = np.repeat(fitted.lacking, fitted.bias.shape[1])
        if fitted.clusters is None:
            if "scores" in sums:
                sums["scores"][lacking] = np.nan
                return Scores.of(sums["scores"]), sums["extremes"]
            sums["products"][lacking], sums["products"][:, lacking] = np.nan, np.nan
            return Scores.summed(sums["products"]), sums["extremes"]
        names, population = fitted.clusters.names, fitted.clusters.sums[-2]
        own, spread = np.split(sums["parts"].at(names), 2)
        for arm, split in sums["split"].items():
            np.split(own, n_arms)[arm][:] += split.corrections(fitted.bias.shape[1]).at(names)
        if self._leaves_out:
            spread = spread / np.maximum(1 - population, 1e-12)
        held = np.flatnonzero(fitted.cluster_weights.any(axis=0) | (population > 0))
        scores = (own + spread)[:, held]
        extremes = extremes_of(scores, n_arms, [names[k] for k in held.tolist()])
        scores[lacking] = np.nan
        return Scores.of(scores, held), extremes

    @property
    def _leaves_out(self) -> bool:
        return self.estimator.cov_type == "cluster"

    def _of_units(self, block: Sample, y: Floats, fits: list[ArmFit | None]) -> dict[str, Any]:
        power = _LEVERAGE_POWER.get(self.estimator.cov_type, 0.0)
        scores = np.zeros((*self.fitted.bias.shape, len(y)))
        tallies = np.zeros((3, *self.fitted.bias.shape))
        if power:  # Computed here, while the arms are on separate threads.
            _each(block, lambda fit: fit and fit.leverage, fits)

        def inflated(arm: int, k: int, fit: ArmFit, residuals: Floats) -> Floats:
            if self.estimator.cov_type == "HC1":
                kept = 1 - fit.n_parameters / self.fitted.arms[arm].n
                return residuals / np.sqrt(max(kept, 1e-12))
            typical = None if self.typical is None else self.typical[arm, k]
            residuals = fit.inflate(residuals, power, typical)
            if power and not block.is_whole:
                sound = fit.is_sound
                tallies[:, arm, k] = (
                    residuals[sound] @ residuals[sound],
                    sound.sum(),
                    (~sound).sum(),
                )
            return residuals

        def fill(place: tuple[int, int]) -> None:
            arm, k = place
            own = scores[arm, k]
            own += self._spread(block, y, arm, k, fits[arm], partial(inflated, arm, k), own)

        _each(block, fill, list(np.ndindex(self.fitted.bias.shape)))
        scores = scores.reshape(-1, len(y))
        extremes = extremes_of(scores, len(fits), block.index)
        if block.is_whole:
            return {"scores": scores, "extremes": extremes}
        return {"products": scores @ scores.T, "extremes": extremes, "residuals": tallies}

    def _of_clusters(
        self, block: Sample, y: Floats, fits: list[ArmFit | None], clusters: Ints
    ) -> dict[str, Any]:
        names, fitted = block.cluster_names, self.fitted
        parts = np.zeros((2, *fitted.bias.shape, len(names)))
        is_split = np.zeros(len(names), dtype=bool)
        if self._leaves_out and fitted.split_names and fitted.can_gather:
            marks = ByCluster(fitted.split_names, np.ones((1, len(fitted.split_names))))
            is_split = marks.at(names)[0] > 0

        def left_out(fit: ArmFit, residuals: Floats) -> Floats:
            if not self._leaves_out:
                return residuals
            own = clusters[fit.units]
            return fit.leave_cluster_out(residuals, own, np.flatnonzero(~is_split[own]))

        def fill(place: tuple[int, int]) -> None:
            (arm, k), own = place, np.zeros(len(y))
            spread = self._spread(block, y, arm, k, fits[arm], left_out, own)
            parts[:, arm, k] = [sums_by(clusters, each, len(names)) for each in (own, spread)]

        _each(block, fill, list(np.ndindex(fitted.bias.shape)))
        split = {}
        for arm, fit in enumerate(fits):
            if fit and len(among := np.flatnonzero(is_split[clusters[fit.units]])):
                residuals = [self._residuals(y, arm, k, fit)[among] for k in range(y.shape[1])]
                root, influence = np.sqrt(fit.weights[among]), self._influence(block, arm, fit)
                rows = np.c_[
                    fit.design(among), influence[among] / root, np.transpose(residuals * root)
                ]
                split[arm] = SplitClusters(names, clusters[fit.units[among]], rows).shortened()
        return {"parts": ByCluster(names, parts.reshape(-1, len(names))), "split": split}

    def _spread(
        self,
        block: Sample,
        y: Floats,
        arm: int,
        k: int,
        fit: ArmFit | None,
        corrected: Callable[[ArmFit, Floats], Floats],
        own: Floats,
    ) -> Floats:
        """Write the units' weighted, `corrected` residuals into `own`, and give the spread."""
        estimator, slopes = self.estimator, self.fitted.slopes[arm, k]
        if fit:
            residuals = self._residuals(y, arm, k, fit)
            influence = self._influence(block, arm, fit)
            if estimator.adds_unseen:
                influence = self._with_unseen(block, fit, influence, residuals)
            residuals = corrected(fit, residuals)
            own[fit.units] = np.multiply(residuals, influence, out=residuals)
            del residuals
        if estimator.conditional:
            return np.zeros(len(y))
        if block.is_fitted[arm]:
            spread = block.basis.dot(slopes)
            # The fitted values, less the adjusted mean.
            own_fit, fitted = self.fitted.arms[arm], self.fitted
            spread -= block.goal @ slopes
            if block.as_matches is not None:
                spread += own_fit.outcomes[k] + (block.goal - own_fit.means) @ slopes
                spread -= fitted.plain[arm, k] - fitted.bias[arm, k]
            spread *= block.shares
        else:
            weights = block.weights[arm]
            spread = weights * np.where(weights > 0, y[:, k] - self.fitted.arms[arm].outcomes[k], 0)
        if block.refitted:
            spread += block.refitted(own + spread)
        return spread

    def _residuals(self, y: Floats, arm: int, k: int, fit: ArmFit) -> Floats:
        mean = self.fitted.arms[arm].outcomes[k]
        return fit.residuals(y[:, k][fit.units], mean, self.fitted.slopes[arm, k])

    def _influence(self, block: Sample, arm: int, fit: ArmFit) -> Floats:
        """Give the weights by which an arm's mean is linear in its units' outcomes."""
        weights = fit.weights if block.as_matches is None else block.weights[arm, fit.units]
        if not self.estimator.adjust:
            return weights
        return weights - fit.weights + fit.weights_at(fit.means - self.fitted.gaps[arm])

    def _with_unseen(
        self, block: Sample, fit: ArmFit, influence: Floats, residuals: Floats
    ) -> Floats:
        if block.clusters is None:
            return np.sqrt(influence**2 + fit.weights * self.fitted.population_squares)
        assert block.is_whole
        noise, weights = np.zeros((2, len(block.arms)))
        noise[fit.units], weights[fit.units] = residuals, fit.weights
        return influence * clustered_growth(noise, weights, block.shares, block.clusters)
