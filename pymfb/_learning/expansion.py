"""A rich set of terms in some covariates, chosen without any outcome."""

import numpy as np

from pymfb._base.matrix import Floats, Mask
from pymfb._base.threads import one_thread
from pymfb._learning.pieces import Piece, Product, bends
from pymfb._learning.selection import MOST_ROWS, select
from pymfb._learning.spread import unit_of

_MOST_KNOTS = 7  # for each covariate, since each adds columns to balance (found by trial)
_ROWS_PER_KNOT = 60  # so that a small study gets no bends that rest on a few rows
_MOST_BENDS = 600  # The solver's work grows with the square of the number of columns.
_MOST_PAIRS = 150  # squares and products, whose number would grow as the covariates' square
_ROWS_PER_PAIR = 10  # so that a small study gets far fewer of them than it has rows


@one_thread()
def expand(covariates: Floats, treated: Mask) -> list[Product]:
    """List hinges and steps of each covariate, and the products that could confound most.

    An interaction biases the effect only if the arms differ in it. So where not all can be
    afforded, the treatment chooses: the pairs of covariates in which the arms differ most, and the
    terms that forward selection finds to predict the treatment.
    """
    n = len(covariates)
    # Sorting makes the subsample, and the order of every sum, independent of the rows' order.
    rows = np.lexsort((treated, *covariates.T))[:: 1 + n // MOST_ROWS]
    covariates, arm = np.asfortranarray(covariates[rows]), treated[rows].astype(np.float64)
    for n_knots in range(int(np.clip(n // _ROWS_PER_KNOT, 1, _MOST_KNOTS)), 0, -1):
        pieces = [p for k in range(covariates.shape[1]) for p in bends(covariates, k, n_knots)]
        if len(pieces) <= _MOST_BENDS:
            break
    terms: list[Product] = [(piece,) for piece in pieces]
    terms += _pairs(covariates, arm, min(_MOST_PAIRS, n // _ROWS_PER_PAIR))
    for term in select(covariates, arm):
        is_covariate = len(term) == 1 and len(np.unique(covariates[:, term[0].column])) == 2
        if not is_covariate and not (len(term) == 1 and term[0].shape == "linear"):
            terms.append(term)
    return list(dict.fromkeys(terms))


def _pairs(covariates: Floats, arm: Floats, most: int) -> list[Product]:
    """Rank squares and products of two covariates by what they add to a linear fit of the arm."""
    mean, sd = covariates.mean(axis=0), unit_of(covariates)
    z = (covariates - mean) / sd
    gram = z.T @ z / len(z)
    residual = arm - arm.mean() - z @ np.linalg.lstsq(gram, z.T @ arm / len(z), rcond=1e-10)[0]
    variance = np.square(z).T @ np.square(z) / len(z) - gram**2
    strength = np.abs((z * residual[:, None]).T @ z) / np.sqrt(np.maximum(variance, 1e-12))

    # The second level of a two-level factor mirrors the first, and a 0/1 column is its own square.
    usable = np.isfinite(sd) & ~np.tril(np.abs(gram) > 1 - 1e-9, -1).any(axis=1)
    two_valued = np.array([len(np.unique(column)) <= 2 for column in covariates.T])
    nonzero = (covariates != 0).astype(np.float64)
    allowed = np.outer(usable, usable) & ~np.diag(two_valued) & (nonzero.T @ nonzero > 0)
    first, second = np.nonzero(np.triu(allowed))
    best = np.sort(np.argsort(-strength[first, second].round(6), kind="stable")[:most])
    centred = [Piece(k, "linear", float(mean[k])) for k in range(len(mean))]
    return [(centred[first[k]], centred[second[k]]) for k in best]
