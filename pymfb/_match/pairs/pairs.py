"""Deal counts out into matched sets.

Write each pool unit as often as it is used, and deal the list round the focal units like cards. No
count exceeds the number of focal units, so nobody gets the same unit twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymfb._base.cautions import warn
from pymfb._base.errors import DataError, OptionError
from pymfb._base.matrix import Ints
from pymfb._match.methods.base import Pool
from pymfb._match.problem.match import Match


@dataclass(frozen=True)
class Deal:
    """One direction within one stratum: its focal units, and its pool units with their counts."""

    focal: Ints
    pool: Ints
    counts: Ints

    def all_pairs(self) -> tuple[Ints, Ints]:
        """List the pairs, as positions in `focal` and in `pool`."""
        cards = np.repeat(np.arange(len(self.pool)), self.counts).reshape(-1, len(self.focal))
        return np.repeat(np.arange(len(self.focal)), len(cards)), cards.T.ravel()

    def matches_of(self, place: int) -> Ints:
        ends = np.cumsum(self.counts)
        return self.pool[
            np.searchsorted(ends, np.arange(place, ends[-1], len(self.focal)), "right")
        ]

    def users_of(self, place: int) -> Ints:
        cards = self.counts[:place].sum() + np.arange(self.counts[place])
        return self.focal[cards % len(self.focal)]


def deals(match: Match) -> Iterator[Deal]:
    problem = match.problem
    if match.method.estimand != "ATO" and not match.method.maximises:
        raise OptionError(
            "An unadjusted comparison counts all units alike, and forms no pairs. Use "
            "matched_data(), or add terms to the formula."
        )
    if not match.method.maximises:
        raise OptionError(
            "The ATO has no focal units, and so forms no pairs. Use matched_data() for the "
            "weighted rows, or method='cardinality' for pairs of the units that overlap."
        )
    if match.ratio is None:
        raise OptionError(
            "This design keeps or weights units, and forms no pairs. Use matched_data(), or "
            "method='cardinality' with target= for pairs."
        )
    units = np.flatnonzero(match.weights)
    codes, treatment = match.study.stratum_codes, match.study.treatment
    units = units[np.lexsort((problem.lottery(units), codes[units]))]
    strata = np.split(units, np.flatnonzero(np.diff(codes[units])) + 1)
    for pool in reversed(_matched_pools(match)):
        is_focal = treatment.members(*pool.focal)
        is_used = treatment.members(pool.arm) & (match.counts > 0)
        for members in strata:
            used = members[is_used[members]]
            if len(used):
                yield Deal(members[is_focal[members]], used, match.counts[used])


def _matched_pools(match: Match) -> list[Pool]:
    return [pool for pool in match.method.pools if pool.focal]


def count_pairs(match: Match) -> int:
    return match.objective * sum(pool.per_size for pool in _matched_pools(match))


def all_pairs(match: Match) -> tuple[Ints, Ints]:
    """List every pair as row positions: focal units in the data's order, and their matches."""
    if match.pairing:
        return match.pairing.focal, match.pairing.match
    dealt = [(deal, *deal.all_pairs()) for deal in deals(match)]
    focal = np.concatenate([deal.focal[i] for deal, i, _ in dealt])
    order = np.argsort(focal, kind="stable")
    return focal[order], np.concatenate([deal.pool[j] for deal, _, j in dealt])[order]


def pairs_frame(match: Match, unit: object, limit: int) -> pd.DataFrame:
    index, pairing = match.study.data.index, match.pairing
    if unit is None:
        if match.ratio and count_pairs(match) > limit:
            raise OptionError(
                f"This match has {count_pairs(match):,} pairs, more than the limit of {limit:,}. "
                "Ask for one unit's with pairs(label), use counts or weights, or raise limit."
            )
        focal, matched = all_pairs(match)
        chosen: slice | Ints = slice(None)
    elif pairing:
        row = _position(index, unit)
        side = pairing.focal if row in pairing.focal else pairing.match
        chosen = np.flatnonzero(side == row)
        focal, matched = pairing.focal[chosen], pairing.match[chosen]
    else:
        focal, matched = _dealt_to(match, _position(index, unit))
    labels = index.to_flat_index()
    shared = labels.duplicated(keep=False)
    if shared[focal].any() or shared[matched].any():
        warn(
            "The data's index repeats its labels, so these pairs do not each name one row. Call "
            "reset_index() on the data, and match again."
        )
    frame = pd.DataFrame({"focal": labels[focal], "match": labels[matched]})
    if pairing:
        frame["distance"] = pairing.distance[chosen]
    frame.attrs["pairing"] = pairing.note if pairing else "arbitrary"
    return frame


def set_numbers(match: Match) -> Ints:
    """Assign each unit the number of its disjoint matched set, from 1, or 0 if it is unused."""
    focal, matched = all_pairs(match)
    numbers = np.zeros(len(match.counts), dtype=np.int64)
    numbers[focal] = numbers[matched] = np.unique(focal, return_inverse=True)[1] + 1
    return numbers


def _dealt_to(match: Match, row: int) -> tuple[Ints, Ints]:
    """List a focal unit's pairs; for a unit that is not focal, the pairs that use it."""
    matches: list[int] = []
    users: list[int] = []
    for deal in deals(match):
        if len(place := np.flatnonzero(deal.focal == row)):
            matches.extend(deal.matches_of(int(place[0])))
        if len(place := np.flatnonzero(deal.pool == row)):
            users.extend(deal.users_of(int(place[0])))
    if matches:
        return np.full(len(matches), row), np.array(matches)
    return np.array(users, dtype=np.int64), np.full(len(users), row)


def _position(index: pd.Index, unit: object) -> int:
    rows = np.flatnonzero(index.to_flat_index().isin([unit]))
    if not len(rows):
        raise DataError(f"No row used has the label {unit!r}. Give a label of the data's index.")
    if len(rows) > 1:
        raise DataError(
            f"{len(rows):,} rows have the label {unit!r}. Give the data a unique index, with "
            "reset_index() for example, and match again."
        )
    return int(rows[0])
