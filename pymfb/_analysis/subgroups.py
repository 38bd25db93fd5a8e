"""The subgroups' effects together: their covariance, their average, and whether they differ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from pymfb._analysis.effects import Effects
from pymfb._analysis.record import Analysis, Variance, analyse, estimator_of
from pymfb._errors import prefixing
from pymfb._lazy import lazy
from pymfb._matching.split import Split, gathered
from pymfb._matrix import Floats
from pymfb._study.outcomes import Outcomes


@dataclass(frozen=True)
class Subgroups:
    """An analysis of each subgroup that was matched.

    `covariance` is that of the subgroups' effects, one subgroup after another, and then of the
    `overall` ones.
    """

    split: Split
    outcomes: Outcomes
    variance: Variance
    parts: dict[str, Analysis]
    overall: Floats
    covariance: Floats

    @property
    def first(self) -> Analysis:
        return next(iter(self.parts.values()))

    @lazy
    def effects(self) -> Effects:
        each, parts = self.first.effects, self.parts.values()
        terms = [f"{t}:{self.split.name(level)}" for t in each.terms for level in self.parts]
        order = np.arange(len(parts) * len(each.values)).reshape(len(parts), -1).T.ravel()
        values = np.concatenate([part.effects.values for part in parts])[order]
        df = np.concatenate([part.effects.df for part in parts])[order]
        return Effects(each.outcomes, terms, values, self.covariance[np.ix_(order, order)], df)

    @property
    def overall_effects(self) -> Effects:
        k = len(self.overall)
        df = np.full(k, self.df)
        return replace(
            self.first.effects, values=self.overall, covariance=self.covariance[-k:, -k:], df=df
        )

    @property
    def df(self) -> float:
        if self.variance.clusters is None:
            return np.inf
        used = gathered(self.split, lambda match: match.weights > 0)
        return max(1, len(np.unique(self.variance.clusters[used])) - 1)

    def equality_test(self) -> pd.DataFrame:
        """Test, for each outcome, that the effects are the same in all subgroups with errors."""
        effects, rows = self.effects, []
        places = np.arange(len(effects.values)).reshape(len(effects.outcomes), -1, len(self.parts))
        for own in places:
            own = own[:, (effects.errors[own] > 0).all(axis=0)]
            unit = np.eye(len(effects.values))
            differences = (unit[own[:, 1:]] - unit[own[:, :1]]).reshape(-1, len(unit))
            gap, k = differences @ effects.values, len(differences)
            spread = differences @ np.nan_to_num(effects.covariance) @ differences.T
            statistic = float(gap @ np.linalg.pinv(spread) @ gap) if k else np.nan
            is_normal = np.isinf(self.df)
            p = (
                stats.chi2.sf(statistic, k)
                if is_normal
                else stats.f.sf(statistic / (k or 1), k, self.df)
            )
            rows.append((statistic, k, p))
        index = pd.Index(effects.outcomes, name="outcome")
        return pd.DataFrame(rows, index, ["statistic", "df", "p_value"])


def analyse_subgroups(split: Split, outcomes: Outcomes, variance: Variance) -> Subgroups:
    """Estimate in each subgroup. Scores are kept by cluster, since one may span subgroups."""
    n = len(split.study.data)
    clusters = np.arange(n) if variance.clusters is None else variance.clusters
    parts, scores, masses = {}, [], []
    for level, match in split.matches.items():
        rows = split.rows(level)
        own = replace(variance, clusters=None if variance.clusters is None else clusters[rows])
        with prefixing(f"In {split.name(level)}: "):
            parts[level] = analyse(match, Outcomes(outcomes.names, outcomes.values[rows]), own)
        found = estimator_of(match, own).effect_scores(outcomes.values[rows])
        scores.append(np.zeros((len(found), clusters.max() + 1)))
        scores[-1][:, clusters[rows] if own.clusters is None else np.arange(found.shape[1])] = found
        mass = match.study.unit_weights * np.asarray(match.method.population(match.counts))
        masses.append(np.bincount(clusters[rows], mass, clusters.max() + 1))

    shares = np.array(masses) / np.sum(masses)
    values = np.array([part.effects.values for part in parts.values()])
    overall = shares.sum(axis=1) @ values
    overall_scores = np.tensordot(shares.sum(axis=1), scores, axes=1)
    if not variance.conditional:  # The subgroups' shares of the population are estimates too.
        overall_scores += (values - overall).T @ shares
    stacked = np.vstack([*scores, overall_scores])
    lacking = np.isnan(stacked).any(axis=1)
    stacked[lacking] = 0
    covariance = stacked @ stacked.T
    covariance[lacking, lacking] = np.nan
    return Subgroups(split, outcomes, variance, parts, overall, covariance)
