"""Keep the counts, and choose the pairs of least total distance."""

from dataclasses import replace

import numpy as np

from pymfb._base.errors import OptionError
from pymfb._base.monitor import Monitor
from pymfb._match.pairs.geometry import DISTANCES, points_of
from pymfb._match.pairs.pairs import count_pairs, deals
from pymfb._match.problem.match import Match, Pairing
from pymfb._match.problem.verify import verified
from pymfb._solve.pairs.transport import closest_pairs
from pymfb._study.basis import Basis

MAX_PAIRS = 2_000_000  # Every pair is listed, and a large ratio could make enough to fill memory.


def rematch(
    match: Match, covariates: Basis | None, distance: str, monitor: Monitor
) -> tuple[Match, bool]:
    """Pair the match anew. Also say whether every possible pair was considered."""
    if match.problem.plan.distance:
        raise OptionError(
            "rematch() does not apply to a match with distance= or caliper=, whose pairs are "
            "already the closest. Match again with another distance."
        )
    if match.ratio and count_pairs(match) > MAX_PAIRS:
        raise OptionError(
            f"This match has {count_pairs(match):,} pairs, and re-matching handles at most "
            f"{MAX_PAIRS:,}. Match with a small ratio, such as ratio=3, to get close pairs."
        )
    monitor.stage = "choosing close pairs"
    points = points_of(match.study, distance, covariates)
    parts, exact = [], True
    for deal in deals(match):
        i, j, optimal = closest_pairs(
            points[deal.focal], points[deal.pool], deal.all_pairs(), monitor
        )
        parts.append(np.array([deal.focal[i], deal.pool[j]]))
        exact &= optimal
    focal, matched = np.concatenate(parts, axis=1)
    runs = np.array_split(np.arange(len(focal)), 1 + len(focal) // 20_000)
    lengths = np.concatenate(
        [np.linalg.norm(points[focal[run]] - points[matched[run]], axis=1) for run in runs]
    )
    order = np.lexsort((lengths, focal))
    note = f"least total {DISTANCES[distance]} distance"
    if not exact:
        note += " among nearest candidates"
    pairing = Pairing(focal[order], matched[order], lengths[order], note)
    return verified(replace(match, pairing=pairing)), exact
