"""The one check that every match passes.

It reads the study, the counts, the tolerances and the method's promise. It uses no program, no
pool, and no mean or scale that was computed for the solver.
"""

from dataclasses import replace

import numpy as np

from pymfb._base.errors import DataError, SolverError
from pymfb._base.matrix import Floats, Ints
from pymfb._match.methods.base import Promise
from pymfb._match.problem.match import Match
from pymfb._match.problem.scales import variance_divisors
from pymfb._study.study import Study

RELATIVE_SLACK = 1e-9


def verified(match: Match) -> Match:
    if reason := fault(match):
        raise SolverError(
            f"The solver's match failed verification: {reason}. Nothing is returned rather than a "
            "wrong match. Try a slightly different tol or another solver."
        )
    return match


def adopted(match: Match, counts: Ints) -> Match:
    """Put counts that were found elsewhere in the place of a match's, if they are valid."""
    size = match.method.promise(counts).size
    problem = replace(match.problem, plan=replace(match.problem.plan, distance=None))
    bound = match.bound if match.method.maximises else size
    other = Match(problem, counts, match.method.ratio_at(size), size, bound, match.cautions)
    if reason := fault(other):
        raise DataError(f"The counts are no valid match: {reason}.")
    return other


def fault(match: Match) -> str | None:
    """Describe the first way in which the match breaks its method's promise, if any."""
    promise = match.method.promise(match.counts)
    for check in (
        _use_fault,
        _set_fault,
        _near_fine_fault,
        _share_fault,
        _balance_fault,
        _pairing_fault,
    ):
        if reason := check(match, promise):
            return reason
    if match.objective > match.bound:
        return f"its size passes the bound, {match.bound:,}"
    return None


def _use_fault(match: Match, promise: Promise) -> str | None:
    counts, strata = match.counts, match.study.strata
    if not all(side is None or side.any() for pair in promise.balanced for side in pair):
        return "it uses no unit of one arm"
    promised = np.any([chosen != 0 for chosen, _ in promise.balanced], axis=0)
    most = np.ones(len(counts))
    if not promise.sets and np.any(promise.reusable):
        most *= (len(counts) - 1) * promise.reusable
    for matches, focal in promise.sets:
        promised |= (focal != 0) & (not match.method.keeps_every_focal_unit)
        reused = promise.reusable & (matches > 0)
        if reused.any():
            served = np.bincount(strata.codes, focal)[strata.codes] if strata else focal.sum()
            most = np.where(reused, served, most)
    if (counts < 0).any() or (counts > most * promised).any():
        return "it uses a unit more often than the design allows"
    if match.objective != promise.size:
        return f"its size is {promise.size:,}, not {match.objective:,}"
    return None


def _set_fault(match: Match, promise: Promise) -> str | None:
    study = match.study
    levels = {name: f.codes for name, f in study.fine.items() if name not in study.deviations}
    if study.strata:
        levels[f"the strata of {' and '.join(study.exact)}"] = study.strata.codes
    for matches, focal in promise.sets:
        surplus = matches - (match.ratio or 0) * focal
        if surplus.sum():
            return f"the matches are not {match.ratio} to 1 in the arms"
        for name, codes in levels.items():
            if np.bincount(codes, surplus).any():
                return f"the matches are not {match.ratio} to 1 in {name}"
    return None


def _near_fine_fault(match: Match, promise: Promise) -> str | None:
    study, ratio = match.study, match.ratio or 1
    for name, most in study.deviations.items():
        # Times the ratio the weights are whole, so their sums have no round-off.
        weights = np.rint(ratio * match.method.weights(match.counts, match.ratio))
        arms = [study.treatment.codes == arm for arm in study.treatment.all_arms]
        totals = [np.bincount(study.fine[name].codes, weights * arm) for arm in arms]
        gap = np.ptp(totals, axis=0).max()
        if gap > ratio * most:
            return (
                f"two arms' counts differ by {gap / ratio:.6g} in a level of {name}, and fine= "
                f"allows {most:,}"
            )
    return None


def _share_fault(match: Match, promise: Promise) -> str | None:
    study = match.study
    if study.is_weighted and study.strata:
        shares = [np.bincount(study.strata.codes, arm) for arm in match.arm_weights]
        if not np.ptp(shares, axis=0).max() <= RELATIVE_SLACK:
            return f"the arms' weighted shares of the strata of {' and '.join(study.exact)} differ"
    return None


def _balance_fault(match: Match, promise: Promise) -> str | None:
    study, tol = match.study, match.problem.tol
    everyone = np.ones(len(match.counts), dtype=bool)
    arms = _arms_of_scale(study, match.problem.plan.scale)
    for_scale = [everyone, *(study.treatment.codes == arm for arm in arms)]
    compared = [side for pair in promise.balanced for side in pair if side is not None]
    weights = np.empty((len(for_scale) + len(compared), len(everyone)))
    for row, counts in zip(weights, [*for_scale, *compared], strict=True):
        np.multiply(counts, study.unit_weights, out=row)
        row /= row.sum()
    means, spreads = study.basis.matrix.moments(weights)

    sizes = np.array([[group.sum()] for group in for_scale])
    if study.is_weighted:
        variances = spreads[: len(sizes)] / variance_divisors(weights[: len(sizes)])
    else:
        variances = spreads[: len(sizes)] * sizes / (sizes - 1)
    variances[variances <= np.square(1e-14 * means[: len(sizes)])] = 0
    scale = _scale(variances, match.problem.plan.scale)

    pending, gap = iter(means[len(sizes) :]), np.zeros(len(tol))
    for _, reference in promise.balanced:
        chosen = next(pending)
        goal = study.target.means if reference is None and study.target else next(pending)
        gap = np.maximum(gap, np.abs(chosen - goal))
    sd = np.sqrt(variances[0])
    round_off = 1e-12 * sd + np.where(sd > 0, 2e-15, 1e-13) * np.abs(means[0])
    within = gap <= tol * scale * (1 + RELATIVE_SLACK) + round_off
    if within.all():
        return None
    k = int(np.argmin(within))
    return (
        f"{study.basis.names[k]} is out of balance by {gap[k] / scale[k]:.4g}, and its tolerance "
        f"is {tol[k]:.4g}"
    )


def _arms_of_scale(study: Study, scale: str) -> list[int]:
    last = len(study.treatment.levels) - 1
    arms = {"pooled": range(last + 1), "treated": [study.treatment.treated or 0], "control": [last]}
    return list(arms.get(scale, []))


def _scale(variances: Floats, scale: str) -> Floats:
    """Take the arms' mean variance, else the whole sample's, which is in the first row, else 1."""
    if scale == "raw":
        return np.ones(variances.shape[1])
    chosen = variances[1:].mean(axis=0) if len(variances) > 1 else variances[0]
    return np.sqrt(np.select([chosen > 0, variances[0] > 0], [chosen, variances[0]], 1))


def _pairing_fault(match: Match, promise: Promise) -> str | None:
    pairs, strata, n = match.pairing, match.study.strata, len(match.counts)
    if pairs is None:
        return None if match.problem.plan.caliper is None else "it has no pairs for its caliper"
    for caliper in pairs.calipers:
        own, other = caliper.values[pairs.focal], caliper.values[pairs.match]
        if (np.abs(own - other) > caliper.width + 2e-12 * (np.abs(own) + caliper.width)).any():
            return f"a pair is further apart in {caliper.name} than its caliper, {caliper.width:g}"
    valid = len(np.unique(pairs.focal * n + pairs.match)) == len(pairs.focal)
    if strata:
        valid &= np.array_equal(strata.codes[pairs.focal], strata.codes[pairs.match])
    used = np.sum([matches for matches, _ in promise.sets], axis=0)
    valid &= np.array_equal(np.bincount(pairs.match, minlength=n), used)
    for matches, focal in promise.sets:
        served = np.bincount(pairs.focal[matches[pairs.match] > 0], minlength=n)
        valid &= np.array_equal(served, focal * (match.ratio or 0))
    return None if valid else "its pairs do not agree with its counts"
