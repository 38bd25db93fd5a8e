"""The match of the overlap population: its weights, tilted until they balance, and made whole.

With two arms and written terms, overlap weights already balance exactly. With more arms, a ridge
penalty or learned scores they do so only roughly.

The propensity score depends on what the formula has.

- Written terms: An unpenalised logit on those terms, under any sampling weights.
- ``flexible()``: The same, with a ridge penalty on the expansion.
- ``learned()``: A logit on the log odds of the learned propensity score, any written terms, and
  with a ridge penalty the covariates.

A treated unit starts with the weight 1 - e and a control with e. With several arms the logit is
multinomial, and a unit's weight is the reciprocal of its own arm's probability over the sum of all
arms' reciprocals. Every arm is then balanced to the means of all units under those weights. With
two arms and written terms they already are. Otherwise each arm's weights are multiplied by a linear
function of the basis that takes them there. Last, they are made whole counts, and verified like any
match.

The standard error is the usual one, with a further term for each unit's pull on the logit, which
moves every weight. For two arms it is the sandwich estimator of overlap weighting. For
``learned()`` that term covers the last logit, and not the learner behind it.
"""

from dataclasses import replace

import numpy as np

from pymfb._base.errors import InfeasibleError, SolverError, listing
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._learning.regression import ArmFit
from pymfb._match.finding.find import widening_cautions
from pymfb._match.finding.soft import rounded_shares
from pymfb._match.methods.base import WIDEST_AUTOMATIC
from pymfb._match.problem.match import Match, Problem
from pymfb._study.study import Study

_LEAST_MASS = 0.25  # A unit on the wrong side of a separating line has an overlap weight over 0.5.
# The most steps of the tilting, which may never settle, and the share of a weight that one step
# must leave, so that none turns negative.
_STEPS, _MOST_SHRINKAGE = 60, 0.1
_NEAR_ENOUGH = 0.05  # of the tolerance. The rest is left for rounding.
_MOST_SUSPECTS = 10  # columns of widest gap that are read in full, to name what separates the arms
IF_SEPARATED = (
    "Leave out any term that is a copy or a consequence of the treatment. If there is none, no "
    "treated row has a like untreated one, and the effect needs another design."
)
_FREE = 1e9  # the penalty of a column that need not be balanced


def is_separated(study: Study) -> bool:
    masses = np.bincount(study.treatment.codes, study.propensity.overlap_weights)
    return bool((masses < _LEAST_MASS).any())


def _separation(problem: Problem) -> InfeasibleError:
    """Name the terms that each separate the arms alone, or else all of them."""
    study, moments = problem.study, problem.moments
    basis = study.basis
    codes = study.treatment.codes
    alone = []
    gaps = np.ptp(moments.arm_means, axis=0) / moments.unit("sample") * basis.shown
    for k in np.argsort(-gaps)[:_MOST_SUSPECTS]:
        column = basis.matrix.column(k)
        arms = [column[codes == arm] for arm in study.treatment.all_arms]
        if basis.shown[k] and min(map(np.max, arms)) < max(map(np.min, arms)):
            alone.append(basis.terms[k])
    terms = list(dict.fromkeys(alone or np.array(basis.terms)[basis.shown].tolist()))
    return InfeasibleError(
        f"The arms are wholly separated: {listing(terms)} can tell them apart without error, so no "
        f"unit has its like in every arm and there is no overlap population.\n"
        f"What to try: {IF_SEPARATED}",
        terms=terms,
    )


def find_overlap(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    """Find the match. With `widen`, the firm tolerances may grow to what whole counts can reach."""
    monitor.stage = "fitting the propensity score"
    study = problem.study
    weights = study.propensity.overlap_weights
    if is_separated(study):
        raise _separation(problem)
    shares = tilted(problem, weights, problem.penalty, monitor)
    first = problem
    widest = WIDEST_AUTOMATIC * problem.one_sd
    while not (match := rounded_shares(problem, shares, monitor)):
        wider = np.where(problem.penalty > 0, problem.tol, np.minimum(2 * problem.tol, widest))
        if not widen or (wider <= problem.tol).all():
            raise SolverError(
                "The overlap weights could not be made whole within the tolerance. Try a larger "
                "tol, or tol='soft'."
            )
        problem = replace(problem, tol=wider)
    return replace(match, cautions=widening_cautions(first, problem))


def firmly_tilted(problem: Problem, start: Floats, monitor: Monitor) -> Floats:
    """Tilt weights for the firm columns alone."""
    return tilted(problem, start, np.where(problem.penalty > 0, _FREE, 0), monitor)


def tilted(problem: Problem, start: Floats, penalty: Floats, monitor: Monitor) -> Floats:
    """Multiply each arm's weights by a linear function that takes its means to the goal."""
    study = problem.study
    goal = problem.target_means
    firm = penalty == 0
    assert goal is not None
    basis = study.basis.matrix
    penalty = np.where(np.isinf(problem.tol), _FREE, penalty)
    room = _NEAR_ENOUGH * problem.tol * problem.scale + 1e-10 * problem.moments.sd
    room += 1e-14 * np.abs(goal)
    shares = study.by_arm(start * (study.propensity.overlap_weights > 0) * study.unit_weights)
    for name, weights in zip(study.treatment.arm_words, shares, strict=True):
        is_settled = not penalty.any()
        for _ in range(_STEPS):
            monitor.check()
            gaps = np.abs(basis.means(weights[None])[0] - goal)
            if is_settled and (gaps <= room)[firm].all():
                break
            fit = ArmFit.of(basis, problem.moments.sd, weights, penalty)
            wanted = fit.weights_at(goal)
            weights[fit.units] = np.maximum(wanted, _MOST_SHRINKAGE * fit.weights)
            weights /= weights.sum()
            is_settled = is_settled or weights[fit.units] @ (wanted < 0) < 0.01
        else:
            _require_within(problem, np.where(firm, gaps, 0) / problem.scale, name)
    counts = shares.sum(axis=0) / study.unit_weights
    return counts / np.bincount(study.treatment.codes, counts)[study.treatment.codes]


def _require_within(problem: Problem, gaps: Floats, arm: str) -> None:
    terms = list(dict.fromkeys(np.array(problem.study.basis.terms)[gaps > problem.tol].tolist()))
    if terms:
        raise InfeasibleError(
            f"The {arm} units could not be weighted to the overlap population's means of "
            f"{listing(terms)}. Use tol='soft', or compare two arms at a time.",
            float("nan"),
            terms,
            pool=arm,
        )
