"""Forward selection of pieces and their products, in the manner of Friedman's (1991) MARS.

A term enters when it lowers ``n log(residual sum of squares)`` by more than twice the logarithm of
the number of candidates. The best of that many useless terms rarely does so: it is the risk
inflation criterion of Foster and George (1994). Nothing needs tuning.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymfb._base.matrix import Floats
from pymfb._learning.pieces import FEWEST_ROWS, Piece, Product, bends, evaluate

type Singles = NDArray[np.float32]

MOST_ROWS = 20_000  # More would cost much memory, and change the choice little.
# The search's budgets were found by trial. They trade time against the terms that may be missed.
_KNOTS = 23  # for each covariate. Every piece is held as a column, so they cost memory.
_MOST_TERMS = 100  # ends the search where an outcome has so little noise that terms keep entering
_MOST_PIECES = 3  # in one product. Longer ones of hinges would rest on very few rows.
_TERMS_PER_ROUND = 10  # from one shortlist, which goes stale as the residual changes
_SHORTLIST = 50  # products that a round scores exactly, with half as many single pieces
_FIRST_PARENTS = 10  # covariates that products may start from, before any term is chosen
_SUSPECTS = 8  # further parents in each round, along which the residuals spread out
# The share of its variance that a term must have outside the chosen ones. With less, its gain would
# be mostly single precision's error.
_INDEPENDENT = 1e-4
_TIED = 2e-3  # a share of the evidence, well above single precision's error in it


def select(
    covariates: Floats,
    y: Floats,
    given: Floats | None = None,
    plain_first: bool = False,
    rounds: int = 10,
) -> list[Product]:
    """Choose the terms that predict `y`, beyond an intercept and the columns `given`.

    With `plain_first`, the covariates and then their squares are tried before anything else, which
    makes the choice easier to read. Each of the `rounds` adds up to ten terms.
    """
    covariates = np.asfortranarray(covariates)
    pieces = _candidates(covariates)
    if not pieces or np.ptp(y) == 0:
        return []
    search = _Search(covariates, (y - y.mean()) / y.std(), pieces, given)
    if plain_first:
        search.grow([(piece,) for piece in _plainest(pieces)])
        search.grow([(piece,) for piece in pieces if piece.shape == "square"])
    for _ in range(rounds):
        if not search.grow(search.shortlist()):
            break
    return search.pruned()


def _plainest(pieces: list[Piece]) -> list[Piece]:
    """Give each covariate's first piece, which is the covariate itself up to a shift."""
    return list({piece.column: piece for piece in reversed(pieces)}.values())[::-1]


def _candidates(covariates: Floats) -> list[Piece]:
    pieces: list[Piece] = []
    for column, values in enumerate(covariates.T):
        low, high = float(values.min()), float(values.max())
        if low == high:
            continue
        if curved := bends(covariates, column, _KNOTS):
            middle = float(np.quantile(values, 0.5, method="lower"))
            pieces += [Piece(column, "linear", middle), Piece(column, "square", middle), *curved]
        elif ((values == low) | (values == high)).all():
            pieces.append(Piece(column, "above", low))
        else:
            pieces.append(Piece(column, "linear", low))
    return pieces


class _Search:
    """The terms chosen so far, an orthonormal basis of them, and the residual.

    Single precision halves the time, and serves for choosing. The caller fits the terms anew.
    """

    def __init__(
        self, covariates: Floats, y: Floats, pieces: list[Piece], given: Floats | None
    ) -> None:
        self.covariates, self.y, self.pieces = covariates, y, pieces
        columns = [piece.column for piece in pieces]
        _, self.starts, self.covariate_of = np.unique(
            columns, return_index=True, return_inverse=True
        )
        self._known: dict[Piece, Singles] = {}
        self.singles = _unit_columns(self._values([(piece,) for piece in pieces]))
        self.squares = self.singles**2
        self.fixed = _orthonormal(np.empty((len(y), 0)) if given is None else given)
        self.axes = self.fixed.astype(np.float32)
        self.residual = y - self.fixed @ (self.fixed.T @ y)
        self.floor = 1e-10 * float(np.square(y - y.mean()).sum())
        self.unexplained = 1 - np.square(_dots(self.axes, self.singles)).sum(axis=0)
        self.most = min(_MOST_TERMS, (len(y) - self.fixed.shape[1]) // 5)
        self.chosen: list[Product] = []
        self.parents: list[Product] = []
        self.multipliers = np.empty((len(y), 0), dtype=np.float32)
        self.lengths = np.empty((0, len(pieces)), dtype=np.float32)
        # Two covariates may matter only together, so some are parents before any is chosen.
        plain: list[Product] = [(piece,) for piece in _plainest(pieces)]
        relevance = np.abs((y - y.mean()) @ _unit_columns(self._values(plain)))
        self._offer([plain[k] for k in _largest(relevance, _FIRST_PARENTS)])

    def threshold(self, term: Product) -> float:
        rivals = len(self.pieces) * (1 if len(term) == 1 else len(self.parents))
        return 2 * math.log(max(rivals, 10))

    def grow(self, terms: list[Product]) -> bool:
        """Score these terms exactly, and add the best few of them. Say if any was added."""
        if not terms:
            return False
        raw = self._values(terms)
        supported = np.count_nonzero(raw, axis=0) >= np.array(
            [FEWEST_ROWS * len(term) for term in terms]
        )
        columns = _unit_columns(raw)
        along = self.axes.T @ columns
        gram = (columns.T @ columns - along.T @ along).astype(np.float64)
        pull = (self.residual.astype(np.float32) @ columns).astype(np.float64)
        thresholds = np.array([self.threshold(term) for term in terms])
        rss = float(self.residual @ self.residual)
        freedom = len(self.y) - self.axes.shape[1]
        added: list[int] = []
        while len(added) < min(_TERMS_PER_ROUND, self.most - len(self.chosen)) and rss > self.floor:
            left = np.diag(gram)
            gain = pull**2 / np.where(supported & (left > _INDEPENDENT), left, np.inf)
            evidence = -(freedom - len(added)) * np.log(np.maximum(1 - gain / rss, 1e-12))
            # Equal gains are common. Round-off, which differs between processors, must not choose.
            surplus = evidence - thresholds
            best = int((surplus >= surplus.max() - _TIED * evidence[surplus.argmax()]).argmax())
            if evidence[best] <= thresholds[best]:
                break
            added.append(best)
            rss -= gain[best]
            slopes = gram[best] / gram[best, best]
            pull, gram = pull - slopes * pull[best], gram - np.outer(slopes, gram[best])
        if added:
            self._adopt([terms[k] for k in added], columns[:, added])
        return bool(added)

    def pruned(self) -> list[Product]:
        """Drop, one at a time, the terms that later ones have made needless."""
        terms = list(self.chosen)
        columns = _unit_columns(evaluate(terms, self.covariates))
        columns -= self.fixed @ (self.fixed.T @ columns)
        y = self.y - self.fixed @ (self.fixed.T @ self.y)
        gram, pull = columns.T @ columns, y @ columns
        kept = list(range(len(terms)))
        while kept:
            inverse = np.linalg.inv(gram[np.ix_(kept, kept)] + 1e-10 * np.eye(len(kept)))
            slopes = inverse @ pull[kept]
            rss = max(float(y @ y - slopes @ pull[kept]), self.floor)
            freedom = len(y) - self.fixed.shape[1] - len(kept)
            evidence = freedom * np.log1p(slopes**2 / np.diag(inverse) / rss)
            spare = evidence - [self.threshold(terms[k]) / 2 for k in kept]
            if spare.min() > 0:
                break
            kept.pop(int(spare.argmin()))
        return [terms[k] for k in kept]

    def shortlist(self) -> list[Product]:
        """List the single pieces that would gain most, and the products that seem to."""
        residual = self.residual.astype(np.float32)
        left = np.where(self.unexplained > _INDEPENDENT, self.unexplained, np.inf)
        gain = (residual @ self.singles) ** 2 / left
        terms: list[Product] = [(self.pieces[k],) for k in self._best(gain, _SHORTLIST // 2)]
        # An interaction that is missing makes the residuals spread out along its covariates.
        spread = self._best(np.abs(np.abs(residual) @ self.singles), _SUSPECTS)
        self._offer([(side,) for k in spread for side in _both_sides(self.pieces[k])])
        gain = _dots(self.multipliers * residual[:, None], self.singles) ** 2 / self.lengths
        for place in self._best(gain, _SHORTLIST):
            parent, k = divmod(place, len(self.pieces))
            terms += [(*self.parents[parent], side) for side in _both_sides(self.pieces[k])]
            terms.append((self.pieces[k],))
        return list(dict.fromkeys(terms))

    def _best(self, gain: Singles, count: int) -> list[int]:
        """Find the places of the largest gains, with one piece of each covariate in each row."""
        peaks = np.maximum.reduceat(gain, self.starts, axis=-1)[..., self.covariate_of]
        places = np.flatnonzero(gain == peaks)
        return places[_largest(gain.ravel()[places], count)].tolist()

    def _values(self, terms: list[Product]) -> Singles:
        """Evaluate terms up to a factor. Each piece is scaled to at most one, and computed once."""
        out = np.ones((len(self.y), len(terms)), dtype=np.float32, order="F")
        for column, term in zip(out.T, terms, strict=True):
            for piece in term:
                if (values := self._known.get(piece)) is None:
                    exact = piece(self.covariates)
                    values = (exact / (np.abs(exact).max() or 1)).astype(np.float32)
                    self._known[piece] = values
                column *= values
        return out

    def _adopt(self, terms: list[Product], columns: Singles) -> None:
        for _ in range(2):  # Once is not enough to make them orthogonal in single precision.
            columns = columns - self.axes @ (self.axes.T @ columns)
        axes = np.linalg.qr(columns)[0]
        self.axes = np.hstack([self.axes, axes])
        self.residual = self.residual - axes @ (axes.T @ self.residual)
        self.unexplained -= np.square(_dots(axes, self.singles)).sum(axis=0)
        self.chosen += terms
        offered = [term for term in terms if len(term) < _MOST_PIECES]
        offered += [(each,) for term in terms for piece in term for each in _both_sides(piece)]
        self._offer(offered)

    def _offer(self, parents: list[Product]) -> None:
        """Let later products be built on these terms."""
        known = set(self.parents)
        parents = [term for term in dict.fromkeys(parents) if term not in known]
        values = self._values(parents)
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-30)
        # The squared length of each product, less its part along the parent.
        lengths = _dots(values**2, self.squares) - _dots(values**2, self.singles) ** 2
        self.parents += parents
        self.multipliers = np.hstack([self.multipliers, values])
        self.lengths = np.vstack([self.lengths, np.maximum(lengths, 1e-3 / len(values))])


def _dots(few: Singles, many: Singles) -> Singles:
    """Give ``few.T @ many``. With the wide matrix on the left, BLAS is a third quicker."""
    return (many.T @ few).T


def _both_sides(piece: Piece) -> list[Piece]:
    if piece.shape in ("above", "below"):
        return [replace(piece, shape="above"), replace(piece, shape="below")]
    return [piece]


def _largest(values: NDArray[Any], count: int) -> list[int]:
    if len(values) <= count:
        return list(range(len(values)))
    return np.sort(np.argpartition(-values, count)[:count]).tolist()


def _unit_columns(values: NDArray[Any]) -> NDArray[Any]:
    """Centre the columns and give them length one, in place."""
    values -= values.mean(axis=0)
    values /= np.maximum(np.sqrt(np.einsum("ij,ij->j", values, values)), 1e-30)
    return values


def _orthonormal(given: Floats) -> Floats:
    """Give orthonormal columns that span an intercept and the given ones."""
    n = len(given)
    centred = given - given.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    kept = variances > 1e-10
    return np.column_stack(
        [np.full(n, n**-0.5), centred @ (axes[:, kept] / variances[kept] ** 0.5)]
    )
