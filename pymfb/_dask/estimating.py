"""The estimate of `Estimator`, in two passes: each arm's regression, and then the scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats
from pymfb._base.options import Inference
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.reading import Reader, UsedRows
from pymfb._dask.tables import Weigher
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.checks.listed import cluster_cautions, outcome_cautions, unit_cautions
from pymfb._estimate.estimator import LEVERAGE_POWER
from pymfb._estimate.events import added_variance
from pymfb._estimate.fits import Analysis, StudyFit, Variance
from pymfb._formula.columns import categories, find, is_missing, label
from pymfb._formula.parse import Expression
from pymfb._learning.regression import HIGH_LEVERAGE, whitening
from pymfb._match.balance.remarks import match_cautions
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes, outcome_column, require_known

_MOST_CLUSTER_CELLS = 20_000_000


@dataclass(frozen=True)
class _Job:
    """The basis is summed less its `origin`, for precision."""

    reader: Reader
    weigher: Weigher
    outcomes: list[Expression]
    groups: list[str]
    origin: Floats

    def values(self, part: UsedRows) -> tuple[Floats, Floats]:
        """Give each row's weight, and its outcomes, which are 0 where it has no weight."""
        weights = self.weigher(part.block)[1]
        y = np.column_stack([outcome_column(e, part.evaluate, part.all) for e in self.outcomes])
        require_known(Outcomes([each.name for each in self.outcomes], y), weights > 0, part.arm)
        return weights, np.where(weights[:, None] > 0, y, 0)

    def clusters(self, part: UsedRows) -> tuple[np.ndarray, pd.Index]:
        """Give each row's cluster, as its place among hashes of the clusters' labels."""
        keys = np.zeros(part.n, dtype=np.uint64)
        for name in self.groups:
            column = categories(find(part.evaluate.frame, name).rename(name))
            if is_missing(column).any():
                raise DataError(
                    f"The cluster column {name!r} is missing in some of the rows used. Give each "
                    "a cluster, or drop those rows before matching."
                )
            labels = np.array([label(each) for each in column.categories], dtype=object)
            keys = pd.util.hash_array(keys + pd.util.hash_array(labels)[column.codes])
        codes, distinct = pd.factorize(keys)
        return codes, pd.Index(distinct)


@dataclass(frozen=True)
class _Arm:
    """One arm's total weight, means and fit. An arm that is the population has no `whiten`."""

    mass: float
    means: Floats
    outcomes: Floats
    slopes: Floats
    whiten: Floats | None
    n_parameters: int


@dataclass(frozen=True)
class _Scoring:
    """`population` has each arm's share of it for a unit of weight, and `goal` its means."""

    arms: list[_Arm]
    population: Floats
    goal: Floats
    adjust: bool
    power: float
    inflation: Floats
    jackknife: bool


def estimated(
    passes: FramePasses,
    reader: Reader,
    weigher: Weigher,
    match: Match,
    outcomes: list[Expression],
    inference: Inference,
    groups: list[str],
) -> StudyFit:
    problem, names, k = match.problem, [each.name for each in outcomes], len(reader.names)
    job = _Job(reader, weigher, outcomes, groups, problem.moments.mean)
    found = passes.total("fitting the outcomes", partial(_products, job))
    arms = [_fitted(match, arm, found, k) for arm in (0, 1)]
    inside = np.isin([0, 1], match.study.treatment.group_of(match.method.estimand))
    goal = problem.moments.mean_of(tuple(np.flatnonzero(inside))) - problem.moments.mean
    kept, parameters = np.array(match.size.kept), np.array([arm.n_parameters for arm in arms])
    n_clusters = len(found["clusters"]) if groups else 0
    scoring = _Scoring(
        arms,
        inside / (inside @ problem.moments.masses),
        goal,
        inference.adjust,
        LEVERAGE_POWER.get(inference.cov_type, 0.0),
        np.maximum(1 - parameters / kept, 1e-12) ** (-0.5 * (inference.cov_type == "HC1")),
        jackknife=0 < n_clusters * parameters.max() ** 2 <= _MOST_CLUSTER_CELLS,
    )
    sums = passes.total("estimating the effect", partial(_scores, job, scoring))
    covariance = _clustered(scoring, sums) if groups else _unclustered(sums)
    by_arm = (found["clusters"] > 0).sum().to_numpy() if groups else np.full(2, 2)
    lacking = np.repeat((kept <= parameters) | (by_arm < 2), len(names))
    covariance[lacking], covariance[:, lacking] = np.nan, np.nan

    plain = np.array([arm.outcomes for arm in arms])
    bias = np.array([(arm.means - goal) @ arm.slopes for arm in arms])
    means = plain - bias * inference.adjust
    sizes = _sizes(match, means, covariance, bool(groups), is_risk=found["other"] == 0)
    used = int((found["clusters"] > 0).any(axis=1).sum()) if groups else None
    treatment = match.study.treatment
    estimate = ArmMeans(
        outcomes=names,
        treatment=treatment.name,
        estimand=match.method.estimand,
        arms=treatment.arms,
        means=means[None],
        covariance=covariance + np.diag(added_variance(means, sizes).ravel()),
        df=np.array([max(1.0, used - 1.0) if used else np.inf]),
        bias=bias[None],
        sizes=sizes[None],
        cautions=[*match.study.cautions, *match_cautions(match)],
    )
    variance = Variance(
        inference.adjust, inference.cov_type, inference.groups, None, False, counted=used
    )
    analysis = Analysis(match, Outcomes(names, np.empty((0, len(names)))), variance, estimate, {})
    cautions = [
        *estimate.cautions,
        *unit_cautions(match, [None if arm.whiten is None else arm.n_parameters for arm in arms]),
        *(cluster_cautions(match, used, by_arm) if used else []),
        *(each for j in range(len(names)) for each in outcome_cautions(analysis, j)),
    ]
    return StudyFit.of(replace(analysis, estimate=replace(estimate, cautions=cautions)))


def _products(job: _Job, chunk: Chunk) -> dict[str, Any] | None:
    part = job.reader(chunk)
    if not part.n:
        return None
    block = part.block
    weights, y = job.values(part)
    arms = [np.vstack([block.design(job.origin, own).T, y[own].T]) for own in block.members]
    arms = [rows * np.sqrt(weights[own]) for rows, own in zip(arms, block.members, strict=True)]
    found = {"grams": np.array([own @ own.T for own in arms])}
    found["other"] = np.count_nonzero(np.abs(y * (1 - y)) > 1e-12, axis=0)
    if job.groups:
        codes, keys = job.clusters(part)
        masses = [np.bincount(codes, weights * (block.arm == arm)) for arm in (0, 1)]
        found["clusters"] = pd.DataFrame(np.transpose(masses), keys)
    return found


def _fitted(match: Match, arm: int, found: dict[str, Any], k: int) -> _Arm:
    gram, problem = found["grams"][arm], match.problem
    means = gram[0, 1:] / gram[0, 0]
    covariance = gram[1:, 1:] / gram[0, 0] - np.outer(means, means)
    if all(pool.arm != arm for pool in match.method.pools):
        return _Arm(gram[0, 0], means[:k], means[k:], np.zeros((k, len(means) - k)), None, 1)
    ridge = problem.penalty / match.effective_sizes[arm]
    whiten, n_parameters = whitening(covariance[:k, :k], problem.moments.sd, ridge)
    slopes = whiten @ (whiten.T @ covariance[:k, k:])
    return _Arm(gram[0, 0], means[:k], means[k:], slopes, whiten, n_parameters)


def _scores(job: _Job, scoring: _Scoring, chunk: Chunk) -> Any:
    part = job.reader(chunk)
    if not part.n:
        return None
    block = part.block
    weights, y = job.values(part)
    share = block.weights * scoring.population[block.arm]
    own, spread = np.zeros((2, block.n, 2, y.shape[1]))
    codes, keys = job.clusters(part) if job.groups else (None, None)
    extras: list[Any] = []
    for a, arm in enumerate(scoring.arms):
        units = np.flatnonzero((block.arm == a) & (weights > 0))
        w, design = weights[units] / arm.mass, block.design(job.origin + arm.means, units)
        centred = design[:, 1:]
        residuals = y[units] - arm.outcomes - centred @ arm.slopes
        if arm.whiten is None:
            spread[units, a] = w[:, None] * residuals
            extras.append(None)
            continue
        spread[:, a] = share[:, None] * (
            block.basis @ arm.slopes - (job.origin + scoring.goal) @ arm.slopes
        )
        design = np.vstack([design[:, 0], arm.whiten.T @ centred.T]).T
        pull = np.append(1, scoring.adjust * (scoring.goal - arm.means) @ arm.whiten)
        influence = scoring.inflation[a] * w * (design @ pull)
        if codes is not None:
            own[units, a] = influence[:, None] * residuals
            parts = design * w[:, None], np.hstack([design, residuals]), influence[:, None] * design
            extras.append(_by_cluster(codes[units], keys, *parts) if scoring.jackknife else None)
            continue
        leverage = w * np.einsum("ij,ij->i", design, design)
        sound = (leverage < HIGH_LEVERAGE) | (not scoring.power)
        inflated = residuals[sound] / (1 - leverage[sound, None]) ** scoring.power
        own[units[sound], a] = influence[sound, None] * inflated
        extras.append((np.square(influence[~sound]).sum(), np.square(inflated).sum(0), sound.sum()))
    if codes is None:
        scores = (own + spread).reshape(block.n, -1)
        return scores.T @ scores, tuple(extras)
    flat = np.column_stack([share, own.reshape(block.n, -1), spread.reshape(block.n, -1)])
    return pd.DataFrame(flat).groupby(codes).sum().set_axis(keys), tuple(extras)


def _by_cluster(
    codes: np.ndarray, keys: pd.Index, left: Floats, right: Floats, last: Floats
) -> pd.DataFrame:
    """Sum in each cluster the products of `left` with `right`, and then `last`."""
    used, codes = np.unique(codes, return_inverse=True)
    rows = np.arange(len(codes))
    blocks = [
        sparse.csr_array((column, (codes, rows)), (len(used), len(rows))) @ right
        for column in left.T
    ]
    blocks.append(
        sparse.csr_array((np.ones(len(rows)), (codes, rows)), (len(used), len(rows))) @ last
    )
    return pd.DataFrame(np.hstack(blocks), keys[used])


def _unclustered(sums: tuple[Floats, tuple[Any, ...]]) -> Floats:
    """Give a unit that its arm's fit passes through the others' mean squared residual."""
    covariance, extras = sums
    m = len(covariance) // 2
    added = [np.zeros(m) if own is None else own[0] * own[1] / max(own[2], 1) for own in extras]
    return covariance + np.diag(np.concatenate(added))


def _clustered(scoring: _Scoring, sums: tuple[pd.DataFrame, tuple[Any, ...]]) -> Floats:
    table, extras = sums
    share, (own, spread) = table[0].to_numpy(), np.hsplit(table.to_numpy()[:, 1:], 2)
    scores = (own + spread / np.maximum(1 - share, 1e-12)[:, None]).reshape(len(table), 2, -1)
    for a, (arm, extra) in enumerate(zip(scoring.arms, extras, strict=True)):
        if extra is None or arm.whiten is None:
            continue
        # Leaving a cluster out of the fit moves its residuals along its own hat matrix's axes.
        r, values = 1 + arm.whiten.shape[1], extra.to_numpy()
        gram, pulls = np.split(values[:, :-r].reshape(len(values), r, -1), [r], axis=2)
        hat, axes = np.linalg.eigh(gram)
        gain = np.where(hat < HIGH_LEVERAGE, 1 / (1 - np.minimum(hat, HIGH_LEVERAGE)), 0)
        along = np.einsum("gi,gij->gj", values[:, -r:], axes) * gain
        scores[table.index.get_indexer(extra.index), a] += np.einsum(
            "gj,gij,gim->gm", along, axes, pulls
        )
    scores = scores.reshape(len(table), -1)
    return scores.T @ scores


def _sizes(
    match: Match, means: Floats, covariance: Floats, clustered: bool, is_risk: Any
) -> Floats:
    inverse = np.broadcast_to(1 / match.effective_sizes[:, None], means.shape)
    if clustered:
        binomial = (inverse * means * (1 - means)).sum(axis=0)
        variance = np.diag(covariance).reshape(means.shape).sum(axis=0)
        inverse = inverse * np.fmax(1, variance / np.maximum(binomial, 1e-20))
    return np.where(is_risk, 1 / inverse, np.nan)
