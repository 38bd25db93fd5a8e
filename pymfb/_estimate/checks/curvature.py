"""Bias from bends in an outcome's fit on the basis.

If the basis is right for an outcome's mean, its risks and other statistics are curved functions of
one index. So a broken line in the fitted values is fitted to all of an arm that has a value, and
its mean under the match is compared with its mean in the population.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Mask, Matrix
from pymfb._base.words import quoted, say
from pymfb._estimate.checks.evidence import Evidence
from pymfb._estimate.sample import ROWS_AT_HAND, Sample
from pymfb._learning.regression import ArmFit, Centred, Plane

_KNOTS = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)
_SURE = 2.0  # an estimated bias, over its own standard error
# The least bias to report, in the effect's standard errors. A mean's bends also differ between the
# arms by chance, which its standard error counts already.
_LEAST_BIAS, _LEAST_BIAS_OF_A_MEAN = 0.5, 2.0
_PLAIN_BEND = 9.2  # A chi-square of two degrees passes this once in a hundred.


def of_curvature(evidence: Evidence) -> Iterator[Caution]:
    biased = {}
    for k, name in evidence.outcomes.items():
        estimate = evidence.analysis.estimate.of_outcome(k)
        if not (estimate.effects.errors > 0).all():
            continue
        is_named = name in evidence.linearised.checked
        is_mean = not is_named and bool(np.isnan(estimate.sizes).any())
        is_dear = is_mean or (not is_named and evidence.match.n_units > ROWS_AT_HAND)
        if is_dear and not _shows_bends(evidence, k):
            continue
        bias, variance = _biases(evidence, k)
        bias -= evidence.found.fitted.bias[:, k]  # That of the basis itself has its own caution.
        gaps, noise = np.abs(bias[:-1] - bias[-1]), np.sqrt(variance[:-1] + variance[-1])
        in_errors = gaps / estimate.effects.errors
        least = _LEAST_BIAS_OF_A_MEAN if is_mean else _LEAST_BIAS
        if (sure := (in_errors > least) & (gaps > _SURE * noise)).any():
            biased[name] = in_errors[sure].max()
    if biased:
        advice = "Balance the covariates' whole distributions, by putting them inside flexible()."
        if evidence.match.totals:
            advice = "Add squares or splines of the covariates, such as poly(x, 2) or bs(x, 5)."
        finding = say(
            "The basis does not capture how {names} depends on the covariates, which "
            "may bias the effect by up to {most:.1f} standard errors.",
            names=quoted(biased, 4),
            most=max(biased.values()),
        )
        yield Caution("curvature", finding, advice, tuple(biased))


def _shows_bends(evidence: Evidence, k: int) -> bool:
    """Take a quick look: say if a cubic in some arm's fitted values beats a line."""
    sample, y = evidence.first_look
    for arm in np.flatnonzero(sample.is_fitted).tolist():
        known = np.flatnonzero(_is_known(sample, y[:, k], arm))
        index = sample.basis.dot(evidence.found.fitted.slopes[arm, k])[known]
        if len(known) < 10 or not (sd := index.std()) > 0:
            continue
        index, own = (index - index.mean()) / sd, y[known, k] - y[known, k].mean()
        squares = index * index
        powers = np.array([np.ones(len(known)), index, squares, squares * index])
        cross = powers @ own
        explained = cross @ np.linalg.lstsq(powers @ powers.T, cross, 1e-12)[0]
        gain = explained - cross[1] ** 2 / len(known)
        if gain * (len(known) - 4) > _PLAIN_BEND * max(own @ own - explained, 1e-12 * (own @ own)):
            return True
    return False


@dataclass(frozen=True)
class _BrokenLine:
    """Columns that bend at `knots` of an arm's fitted values of outcome `k`."""

    arm: int
    k: int
    slopes: Floats
    ends: Floats
    knots: Floats
    sd: float

    def columns(self, block: Sample) -> Matrix:
        index = np.clip(block.basis.dot(self.slopes), *self.ends)
        return Matrix(np.column_stack([index, *(np.maximum(index - k, 0) for k in self.knots)]))

    def weights(self, block: Sample, y: Floats) -> Floats:
        return block.unit_weights * _is_known(block, y[:, self.k], self.arm)


def _biases(evidence: Evidence, k: int) -> tuple[Floats, Floats]:
    """Give the bias in each arm's mean of one outcome, and the variance of that."""
    sample, y = evidence.blocks.at_hand()
    bias, variance = np.zeros((2, len(sample.weights)))
    lines = [
        _broken_line(sample, y, arm, k, evidence.found.fitted.slopes[arm, k])
        for arm in np.flatnonzero(sample.is_fitted).tolist()
        if _is_known(sample, y[:, k], arm).any()
    ]
    sums = evidence.blocks.total("checking the basis", partial(_line_sums, lines))
    fits = []
    for line, (products, gap) in zip(lines, sums, strict=True):
        plane = Plane.of(products, np.full(len(gap), line.sd), np.zeros(len(gap)))
        slopes = plane.slopes(products)[:, 0]
        bias[line.arm] = gap @ slopes
        fits.append((line, plane, products, slopes, gap))
    noise = evidence.blocks.total("checking the basis", partial(_noise_sums, fits))
    variance[[line.arm for line in lines]] = noise
    return bias, variance


def _broken_line(sample: Sample, y: Floats, arm: int, k: int, slopes: Floats) -> _BrokenLine:
    index, is_known = sample.basis.dot(slopes), _is_known(sample, y[:, k], arm)
    ends = np.array([index[is_known].min(), index[is_known].max()])
    index, step = np.clip(index, *ends), 1 + len(index) // ROWS_AT_HAND
    # Knots that follow both the arm and the population reach the tails of each.
    known, population = sample.unit_weights * is_known, _population(sample)
    rows = step * np.argsort(index[::step])
    mass = np.cumsum((population / (population.sum() or 1) + known / known.sum())[rows])
    knots = index[rows[np.searchsorted(mass, np.array(_KNOTS) * mass[-1])]]
    return _BrokenLine(arm, k, slopes, ends, knots, float(index.std()))


def _line_sums(lines: list[_BrokenLine], block: Sample, y: Floats) -> tuple[Any, ...]:
    """Sum what each line's fit needs, and its columns under the match less in the population."""
    sums = []
    for line in lines:
        columns, weights = line.columns(block), line.weights(block, y)
        products = Centred(columns, weights).products(y[:, [line.k]]) if weights.any() else None
        sums.append((products, columns.total(block.weights[line.arm] - _population(block))))
    return tuple(sums)


def _noise_sums(fits: list[Any], block: Sample, y: Floats) -> Floats:
    sums = np.zeros(len(fits))
    for place, (line, plane, products, slopes, gap) in enumerate(fits):
        if (weights := line.weights(block, y)).any():
            fit = ArmFit(Centred(line.columns(block), weights / products.mass), plane)
            moves = fit.weights_at(plane.means + gap) - fit.weights
            residuals = fit.residuals(y[fit.units, line.k], products.outcomes[0], slopes)
            sums[place] = np.square(moves * residuals).sum()
    return sums


def _is_known(sample: Sample, y: Floats, arm: int) -> Mask:
    return (sample.arms == arm) & ~np.isnan(y)


def _population(sample: Sample) -> Floats:
    """Give the population's weights. The matched arms stand in for an outside target."""
    return sample.weights.mean(axis=0) if sample.population is None else sample.population
