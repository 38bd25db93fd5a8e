"""Of the largest balanced matches within the calipers, the one whose pairs are closest."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.errors import InfeasibleError, OptionError, SolverError
from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._base.words import say
from pymfb._match.finding.overlap import find_overlap
from pymfb._match.finding.programs import Builder, Side
from pymfb._match.finding.spreading import find_any
from pymfb._match.methods.base import Pool
from pymfb._match.methods.weighted import Unadjusted
from pymfb._match.pairs.geometry import DISTANCES, PROPENSITY, points_of
from pymfb._match.problem.match import Caliper, Match, Pairing, Problem
from pymfb._match.problem.split import Split
from pymfb._match.problem.verify import verified
from pymfb._solve.pairs.closest import Closest, Paired
from pymfb._solve.pairs.neighbours import Space, Units
from pymfb._solve.pairs.pairwise import Pairwise

# Every round of pricing measures them all, so this bounds time.
MOST_POSSIBLE_PAIRS = 2_500_000_000
MOST_PAIRS = 50_000  # to choose. The linear program has a constraint for each of their units.
MOST_CELLS = 25_000_000  # of the matrix of distances, which then takes 200 MB


def find_closest(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    """Find the largest size, and then any pairs that are asked for.

    With `widen`, the firm tolerances may grow to what whole units can reach.
    """
    if problem.plan.distance is None:
        return _largest(problem, monitor, widen)
    study = problem.study
    method = problem.method
    distance = str(problem.plan.distance)
    pools = [pool for pool in method.pools if pool.focal]
    _check_work(problem, pools)
    points, calipers = points_of(study, distance), problem.calipers
    monitor.start_solve()
    cautions = _check_partners(problem, pools, points, calipers, monitor)
    with monitor.portion(0.5):  # The rest of any time limit is for the pairs.
        start = _largest(replace(problem, plan=replace(problem.plan, caliper=None)), monitor, widen)
    start = replace(start, problem=replace(start.problem, plan=problem.plan))
    monitor.stage = "choosing close pairs"
    monitor.best = None
    monitor.bound = None
    sides = Builder(start.problem, monitor).sides()
    counts = np.zeros(len(points), dtype=np.int64)
    found = []
    ends = []
    for done, (pool, side) in enumerate(zip(pools, sides, strict=True)):
        focal, members = _units_of(problem, pool, side)
        space = _space(problem, points, calipers, focal, members, monitor)
        with monitor.portion(1 / (len(pools) - done)):
            paired = _pair(start, side, space, has_calipers=bool(calipers))
        assert paired.edges is not None
        found.append(paired)
        ends.append((focal[paired.edges.focal], members[paired.edges.pool], paired.edges.distance))
        counts += np.bincount(ends[-1][1], minlength=len(counts))
        if not method.keeps_every_focal_unit:
            counts[ends[-1][0]] = 1
    focal, matched, lengths = (np.concatenate(part) for part in zip(*ends, strict=True))
    order = np.lexsort((lengths, focal))
    pairing = Pairing(
        focal[order],
        matched[order],
        lengths[order],
        note=f"least total {DISTANCES[distance]} distance",
        bound=min(sum(paired.distance_bound for paired in found), float(lengths[order].sum())),
        calipers=calipers,
    )
    size = found[0].size
    bound = found[0].size_bound if calipers else start.bound
    if any(paired.is_cut_short for paired in found):
        finding = "The search for close pairs was stopped before its end, so closer ones may exist."
        cautions.append(Caution("out_of_time", finding, "Give a longer time_limit."))
    match = replace(start, counts=counts, objective=size, bound=bound, pairing=pairing)
    return verified(replace(match, cautions=start.cautions + cautions))


def _largest(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    if isinstance(problem.method, Unadjusted):
        counts = problem.study.treatment.members(*(pool.arm for pool in problem.method.pools))
        size = int(counts.sum())
        return verified(Match(problem, counts.astype(np.int64), None, size, size, []))
    if not problem.method.maximises:
        return find_overlap(problem, monitor, widen)
    return find_any(problem, monitor, widen)


def distance_matrix(split: Split) -> pd.DataFrame:
    """Give every treated unit's distance from every control, infinite if they may not be paired."""
    distance, index = split.first.problem.plan.distance, split.study.data.index
    if distance is None:
        raise OptionError("This design has no distance. Match with distance= or caliper=.")
    treated, controls = (split.study.treatment.members(arm) for arm in (0, 1))
    if (cells := int(treated.sum()) * int(controls.sum())) > MOST_CELLS:
        raise OptionError(
            f"The matrix would have {cells:,} cells, and the limit is {MOST_CELLS:,}. Use pairs() "
            "for the distances of the pairs chosen."
        )
    matrix = np.full((treated.sum(), controls.sum()), np.inf)
    for level, match in split.matches.items():
        problem, arms = match.problem, match.study.treatment
        own, other = (np.flatnonzero(arms.members(arm)) for arm in (0, 1))
        points = points_of(match.study, distance)
        space = _space(problem, points, problem.calipers, own, other, Monitor())
        down, across = (np.flatnonzero(split.rows(level)[arm]) for arm in (treated, controls))
        for rows, columns in space.all_blocks():
            i, j = np.nonzero(space.allowed(rows, columns))
            matrix[down[rows[i]], across[columns[j]]] = space.edges(rows[i], columns[j]).distance
    return pd.DataFrame(matrix, index[treated], index[controls])


def _pair(start: Match, side: Side, space: Space, has_calipers: bool) -> Paired:
    merged, method = side.merged, start.method
    program = side.program.take(np.repeat(np.arange(len(merged.copies)), merged.copies))
    program = replace(program, copies=np.ones(len(merged.units), dtype=np.int64))
    search = Closest(Pairwise(program, space, start.ratio or 1, start.problem.plan.seed))
    if has_calipers:
        paired = search.largest(start.bound, method.fixed_size or 1, known=None)
    else:
        paired = search.largest(start.objective, start.objective, start.counts[merged.units])
    if paired.edges is not None:
        return paired
    remedy = "Use a wider caliper or a larger tol"
    if method.keeps_every_focal_unit:
        remedy += ", or method='cardinality', which leaves out the units that cannot be matched"
    if paired.size_bound:
        raise SolverError(f"No pairs were found that balance, though none are ruled out. {remedy}.")
    raise InfeasibleError(
        f"A balanced match exists, but none whose pairs are all within the caliper. {remedy}.",
        np.nan,
    )


def _units_of(problem: Problem, pool: Pool, side: Side) -> tuple[Ints, Ints]:
    """List the focal units and the pool's, in the program's order."""
    treatment, units = problem.study.treatment, side.merged.units
    in_pool = treatment.codes[units] == pool.arm
    if not in_pool.all():
        return units[~in_pool], units[in_pool]
    focal = np.flatnonzero(treatment.members(*pool.focal))
    return focal[np.argsort(problem.lottery(focal))], units


def _space(
    problem: Problem,
    points: Floats,
    calipers: list[Caliper],
    focal: Ints,
    pool: Ints,
    monitor: Monitor,
) -> Space:
    gauges = np.array([caliper.values for caliper in calipers]).reshape(-1, len(points)).T
    strata = problem.study.stratum_codes
    own, other = (Units(points[rows], strata[rows], gauges[rows]) for rows in (focal, pool))
    return Space(own, other, np.array([caliper.width for caliper in calipers]), monitor)


def _check_work(problem: Problem, pools: list[Pool]) -> None:
    study, codes = problem.study, problem.study.stratum_codes
    treated, controls = (np.bincount(codes, study.treatment.members(arm)) for arm in (0, 1))
    ratio = problem.method.ratio_at(problem.method.fixed_size or 1) or 1
    n_pairs = ratio * sum(study.treatment.sizes[pool.focal[0]] for pool in pools)
    for what, n, most in (
        ("possible pairs", int(treated @ controls), MOST_POSSIBLE_PAIRS),
        ("pairs to choose", n_pairs, MOST_PAIRS),
    ):
        if n > most:
            raise OptionError(
                f"With distance= or caliper= there would be {n:,} {what}, and the limit is "
                f"{most:,}. Split the study with by=, or match without them and call rematch()."
            )


def _check_partners(
    problem: Problem, pools: list[Pool], points: Floats, calipers: list[Caliper], monitor: Monitor
) -> list[Caution]:
    """Count the units that have too few partners. To leave out focal ones may be an error."""
    treatment = problem.study.treatment
    method = problem.method
    cautions = []
    needed = method.ratio_at(method.fixed_size or 1) or 1
    if not calipers:
        return []
    sides = [[np.flatnonzero(treatment.members(a)) for a in (*p.focal, p.arm)] for p in pools]
    spaces = [_space(problem, points, calipers, own, other, monitor) for own, other in sides]
    for pool, (focal, members), space in zip(pools, sides, spaces, strict=True):
        partners, wanted = np.zeros(len(focal)), np.zeros(len(members), dtype=bool)
        for rows, columns in space.all_blocks():
            allowed = space.allowed(rows, columns)
            partners[rows] = allowed.sum(axis=1)
            wanted[columns] |= allowed.any(axis=0)
        lacking = int((partners < needed).sum())
        arm = treatment.arm_words[pool.focal[0]]
        few = "no partner" if needed == 1 else say("fewer than {n} partners", n=needed)
        if lacking == len(focal) or (lacking and method.keeps_every_focal_unit):
            words = f"{lacking:,} of {len(focal):,} {arm} units have {few} within the caliper"
            wider = _widened(spaces, calipers, needed, method.keeps_every_focal_unit)
            if method.keeps_every_focal_unit:
                words += ", and leaving them out would change the estimand"
                wider += " Or use method='cardinality', which leaves them out."
            raise InfeasibleError(
                f"{words}. {wider}",
                terms=[caliper.name for caliper in calipers],
                pool=treatment.arms[pool.arm],
            )
        if not method.keeps_every_focal_unit and (lacking or not wanted.all()):
            finding = say(
                "The caliper left out {lacking:,} {arm} and {unwanted:,} "
                "{pool} units, which had {few}.",
                lacking=lacking,
                arm=arm,
                unwanted=(~wanted).sum(),
                pool=treatment.arm_words[pool.arm],
                few=few,
            )
            cautions.append(Caution("units_left_out", finding, "A wider caliper keeps more."))
    return cautions


def _widened(spaces: list[Space], calipers: list[Caliper], needed: int, for_all: bool) -> str:
    """Name the least multiple of the calipers that gives all focal units partners, or one."""
    widths = np.ones(1) if len(calipers) == 1 else np.maximum(spaces[0].calipers, 1e-300)
    factor = max(_least_multiple(space, widths, needed, for_all) for space in spaces)
    if factor == np.inf:
        return "No caliper could work, since a stratum has too few units."
    if factor > 1e50:
        return "No multiple of it could work, since a caliper of zero is at fault."
    wider = {c.name: _rounded_up(factor * w) for c, w in zip(calipers, widths, strict=True)}
    return f"The smallest that could work is caliper={wider.get(PROPENSITY, wider)!r}."


def _least_multiple(space: Space, widths: Floats, needed: int, for_all: bool) -> float:
    factors = np.full(len(space.focal.strata), np.inf)
    for rows, columns in space.all_blocks():
        if len(columns) >= needed:
            gaps = np.zeros((len(rows), len(columns)))
            for k, width in enumerate(widths):
                apart = np.abs(space.focal.gauges[rows, k, None] - space.pool.gauges[columns, k])
                gaps = np.maximum(gaps, np.minimum(apart, 1e100 * width) / width)
            factors[rows] = np.partition(gaps, needed - 1)[:, needed - 1]
    return float(factors.max() if for_all else factors.min())


def _rounded_up(value: float) -> float:
    if value < 1e-200:
        return 0.0
    digits = 3 - int(np.floor(np.log10(value)))
    return round(float(np.ceil(value * 10.0**digits * (1 - 1e-13))) / 10.0**digits, digits)
