"""Choose the basis columns that need a constraint, and put them on a common footing."""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask, Matrix, blocks
from pymfb._match.problem.match import Problem

# A column of integers keeps its own unit, so that its limits can be rounded inward. One with a
# wider SD gains little by that and would be badly scaled, so it is standardised.
_WIDEST_WHOLE_SD = 50


@dataclass(frozen=True)
class Constrained:
    """Basis `columns`, to be used as ``(value - shift) / unit``, which is an integer if `whole`.

    `stand_in` gives, for every basis column, the twin that is constrained in its place, or itself.
    """

    columns: Ints
    shift: Floats
    unit: Floats
    whole: Mask
    stand_in: Ints


def constrained_columns(problem: Problem) -> Constrained:
    basis, moments = problem.study.basis.matrix, problem.moments
    columns, stand_in = _without_twins(problem)
    mean, sd = moments.mean[columns], moments.sd[columns]
    shift = mean.copy()
    unit = sd.copy()
    whole = np.zeros(len(columns), dtype=bool)

    dense = np.flatnonzero(columns < basis.n_dense)
    head = basis.dense[:50, columns[dense]]
    suspects = dense[_is_integer(head) | _is_two_valued(head, head.min(0), head.max(0))]
    if len(suspects):
        low, high, integer, two_valued = _inspect(basis.dense, columns[suspects])
        integer &= ~two_valued & (sd[suspects] < _WIDEST_WHOLE_SD)
        commoner = np.where(2 * mean[suspects] < low + high, low, high)
        for kind, origin, step in (
            (two_valued, commoner, high - low),
            (integer, np.rint(mean[suspects]), np.ones(len(suspects))),
        ):
            chosen = suspects[kind]
            shift[chosen], unit[chosen], whole[chosen] = origin[kind], step[kind], True
    if basis.sparse is not None:
        tail = slice(len(dense), None)
        other = np.bincount(basis.sparse.indices[basis.sparse.data != 1], minlength=basis.n_columns)
        shift[tail] = 0
        unit[tail] = 1
        whole[tail] = other[columns[tail] - basis.n_dense] == 0
    return Constrained(columns, shift, unit, whole, stand_in)


def _is_integer(values: Floats) -> Mask:
    return np.asarray((values == np.rint(values)).all(axis=0))


def _is_two_valued(values: Floats, low: Floats, high: Floats) -> Mask:
    return np.asarray(((values == low) | (values == high)).all(axis=0))


def _inspect(dense: Floats, columns: Ints) -> tuple[Floats, Floats, Mask, Mask]:
    """Find each column's range, and whether it holds only integers or only two values."""
    lows, highs, integers, pairs = [], [], [], []
    for rows in blocks(len(dense), len(columns)):
        values = np.asfortranarray(dense[rows, columns])
        lows.append(values.min(axis=0))
        highs.append(values.max(axis=0))
        integers.append(_is_integer(values))
        pairs.append(_is_two_valued(values, lows[-1], highs[-1]))
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    two_valued = np.all(pairs, axis=0) & _is_two_valued(np.array(lows + highs), low, high)
    return low, high, np.all(integers, axis=0), two_valued


def _without_twins(problem: Problem) -> tuple[Ints, Ints]:
    """Leave out constants, and of columns equal up to sign and scale keep only the tightest."""
    basis, moments = problem.study.basis.matrix, problem.moments
    mean, sd = moments.mean, problem.moments.unit("sample")
    candidates = np.flatnonzero((moments.sd > 0) & np.isfinite(problem.tol))
    probe = np.random.default_rng(0).random(len(basis))
    signature = basis.total(probe - probe.mean()) / sd / np.sqrt(len(basis))
    target = problem.study.target
    offset = (target.means - mean) / sd if target else np.zeros(len(sd))
    slack = problem.tol * problem.scale / sd

    kept: list[int] = []
    stand_in = np.arange(len(sd))
    for k in candidates[np.argsort(slack[candidates].round(12), kind="stable")]:
        alike = np.array(kept, dtype=int)
        alike = alike[np.abs(np.abs(signature[alike]) - abs(signature[k])) < 1e-8]
        for twin in alike:
            sign = np.sign(signature[k] * signature[twin])
            difference = _standard(basis, k, mean, sd) - sign * _standard(basis, twin, mean, sd)
            if np.abs(difference).max() < 1e-13 and abs(offset[k] - sign * offset[twin]) < 1e-13:
                stand_in[k] = twin
                break
        else:
            kept.append(k)
    return np.array(sorted(kept), dtype=np.int64), stand_in


def _standard(basis: Matrix, k: int, mean: Floats, sd: Floats) -> Floats:
    return (basis.column(k) - mean[k]) / sd[k]
