"""What a match leaves out, changes or fails to balance: its cautions, and its plainer notes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import compress

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Mask
from pymfb._base.parts import across_subgroups
from pymfb._base.words import Words, quoted, say, variable
from pymfb._match.balance.counterparts import next_step, without_counterparts
from pymfb._match.balance.panels import panel_cautions
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split

_POOR_OVERLAP = 0.25  # the customary limit on a standardised difference (Rubin 2001)
_LARGE_DISTANCE = 0.1
_CHANCE = 0.01  # that any variable of two like samples is warned of


def design_cautions(split: Split) -> list[Caution]:
    own = {level: match_cautions(match) for level, match in split.matches.items()}
    return split_cautions(split, own)


def split_cautions(split: Split, own: Mapping[str, list[Caution]]) -> list[Caution]:
    """Gather the cautions of the data, of the subgroups without a match, and each one's `own`."""
    unmatched = [
        Caution(
            "no_match",
            split.title(level) + " has no match, so the estimates leave it out.",
            split.study.shown(why),
        )
        for level, why in split.unmatched.items()
    ]
    named = {split.title(level): cautions for level, cautions in own.items()}
    of_data = [*split.study.cautions, *panel_cautions(split.study)]
    return [*of_data, *unmatched, *across_subgroups(named)]


def match_cautions(match: Match, sizes: Floats | None = None) -> list[Caution]:
    """Look at a match. An estimate gives the arms' effective `sizes`, which may count clusters."""
    problem = match.problem
    overlap = _overlap_caution(match)
    found = [
        overlap,
        *match.cautions,
        problem.moments.borrowed_scale(
            problem.plan.scale, match.study.basis.names, match.study.shown
        ),
        *match.method.cautions(),
        *(match.method.size_cautions(match.size) if match.study.exact else []),
        None
        if overlap
        else _distribution_caution(match, match.effective_sizes if sizes is None else sizes),
    ]
    return [caution for caution in found if caution]


def split_notes(split: Split, notes: Callable[[Match], Iterable[Words]]) -> list[Words]:
    """Gather some notes of every subgroup's match."""
    return across_subgroups({split.title(k): [*notes(m)] for k, m in split.matches.items()})


def paper_notes(match: Match) -> list[Words]:
    """Give the notes that bear on what the estimate means, and so belong under a paper's table."""
    return [*match.method.footnotes(match.size), *tie_notes(match)]


def match_notes(match: Match) -> Iterator[Words]:
    """Give those notes, and the ones on our own workings, which only the full summary shows."""
    problem, n = match.problem, match.n_units
    varies = problem.moments.sd > 0
    if not varies.all() and not match.study.basis.is_empty:
        constant = quoted(compress(match.study.basis.names, ~varies), show=match.study.shown)
        yield say("Constant in the rows used: {names}.", names=constant)
    if match.totals and match.rows is None:
        yield say("This match was made on a Dask frame, and saved without its rows.")
    yield from paper_notes(match)
    k = _free_columns(match, varies & (problem.penalty == 0))
    if k * k > n:
        yield say(
            "The basis has K = {k:,} columns, more than sqrt(n) = {root:.1f}. The large-sample "
            "theory needs K well below that, or soft balance.",
            k=k,
            root=n**0.5,
        )


def tie_notes(match: Match) -> list[Words]:
    """Say that the seed picks a subset, unless reuse or a distance settles which units are in."""
    plan = match.problem.plan
    if plan.replace or (match.pairing and match.pairing.bound is not None):
        return []
    return [
        say(
            "Where several matches of this size are balanced, the seed ({seed}) chooses one, "
            "so another seed can move the estimate by much of a standard error.",
            seed=plan.seed,
        )
    ]


def _free_columns(match: Match, columns: Mask) -> int:
    """Count these columns, less one for each factor, whose shares add up to one."""
    terms = np.unique(np.array(match.study.basis.terms)[columns], return_inverse=True)[1]
    totals = np.bincount(terms, match.problem.moments.mean[columns])
    is_factor = (np.bincount(terms) > 1) & (np.abs(totals - 1) < 1e-9)
    return int(columns.sum() - is_factor.sum())


def _distribution_caution(match: Match, sizes: Floats) -> Caution | None:
    """Warn of a distance that is large, and beyond what two samples of these sizes would show."""
    ks, sizes, plan = match.largest_ks, np.sort(sizes), match.problem.plan
    n_tests = max(len(match.study.variables), 1) * (len(sizes) - 1)
    by_chance = np.sqrt(np.log(2 * n_tests / _CHANCE) / 2 * (1 / sizes[:2]).sum())
    if not ks.is_number or ks.distance <= max(_LARGE_DISTANCE, by_chance):
        return None
    name = ks.name if ks.name.isidentifier() else f"`{ks.name}`"
    remedy = f"Add quantiles({name}, 10) to the formula"
    if plan.ratio == "max" and plan.replace:
        remedy += ", or use ratio='efficient': the largest M can leave whole ranges unused"
    return Caution(
        "distribution",
        say(
            "The matched arms' distributions of {name} differ, with a Kolmogorov-Smirnov "
            "distance of {distance:.2f}.",
            name=variable(ks.name),
            distance=ks.distance,
        ),
        f"{remedy}.",
    )


def _overlap_caution(match: Match) -> Caution | None:
    """Say so if soft balance had to leave the arms far apart, where firm balance would refuse."""
    problem = match.problem
    basis = problem.study.basis
    watched = (problem.penalty > 0) & ~basis.has_role("bend", "product")
    if learning := problem.study.learning:
        merits = learning.merit_of_scores(len(problem.study.treatment.levels))
        watched[basis.has_role("score")] &= merits > 0.1  # The others are hardly held.
    if not watched.any():
        return None
    gaps = np.where(watched, np.mean([_gaps(each) for each in match.splits], axis=0), 0)
    if gaps.max() <= _POOR_OVERLAP:
        return None
    worst = np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps > _POOR_OVERLAP)]
    names = np.array(basis.names)[worst].tolist()
    finding = say(
        "The arms do not overlap enough for this estimand. Soft balance left {names} "
        "up to {gap:.2f} standard deviations from the goal, so the estimate extrapolates "
        "and its interval cannot be trusted.",
        names=quoted(names, 4, match.study.shown),
        gap=gaps.max(),
    )
    who, variables = (Words(), ()) if match.totals else without_counterparts(match.method)
    if who:
        finding += " " + who
    advice = next_step(match.method)
    if match.method.estimand == "ATO":
        advice = "Write those variables as terms of their own, which the ATO balances exactly."
    return Caution("overlap", finding, advice, tuple(dict.fromkeys([*names, *variables])))


def _gaps(match: Match) -> Floats:
    return match.imbalances.max(axis=0) * match.problem.scale / match.problem.moments.unit("sample")
