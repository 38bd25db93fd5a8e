"""Match on learned scores, over enough splits into folds for the seed not to matter."""

from dataclasses import replace

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._base.options import Plan
from pymfb._base.threads import one_thread
from pymfb._estimate.estimator import Estimator
from pymfb._estimate.learned.averaged import mean_scores
from pymfb._estimate.sample import Sample
from pymfb._match.choose import find_design, problem_of
from pymfb._match.finding.averaging import average, can_average
from pymfb._match.problem.match import Match, Repeat
from pymfb._study.learned import Lesson, SplitScores, learn
from pymfb._study.study import Study

MOST_REPEATS = 20
_SEED_SHARE = 0.1  # of the standard error
_MOST_CELLS = 800_000  # rows times covariates, over all splits
_ROWS_FOR_ONE_SPLIT = 100_000


@one_thread()
def find_learned(study: Study, plan: Plan, lesson: Lesson, monitor: Monitor) -> Match:
    """Average the splits' matches. Where that cannot be done, match once on their mean scores."""
    splits: list[SplitScores] = []

    def taught(chosen: list[SplitScores]) -> Study:
        basis, learning = lesson.recorded(study.basis, study.treatment, chosen)
        return replace(study, basis=basis, learning=learning)

    def split_again() -> Study:
        splits.append(learn(study.basis, study.treatment, lesson, len(splits), monitor))
        return taught(splits[-1:])

    first = split_again()
    most = lesson.repeats or _most_repeats(study, lesson)
    if most == 1 or not can_average(problem_of(first, plan)):
        while len(splits) < (lesson.repeats or 1):
            split_again()
        return find_design(taught(splits), plan, monitor)

    matches = [find_design(first, plan, monitor)]
    influence = [_influence(matches[0], lesson)]
    while len(matches) < most and (lesson.repeats or not _is_steady(influence, lesson)):
        matches.append(find_design(split_again(), plan, monitor))
        influence.append(_influence(matches[-1], lesson))
    repeats = [Repeat(m.study.basis.scores, m.counts, m.objective, m.problem.tol) for m in matches]
    start = monitor.elapsed - sum(match.seconds or 0 for match in matches)
    averaged = average(problem_of(taught(splits), plan), repeats, monitor)
    if averaged is None:
        return find_design(taught(splits), plan, monitor)
    loosest = max(matches, key=lambda m: m.problem.tol[m.problem.penalty == 0].max(initial=0))
    return replace(averaged, cautions=loosest.cautions, seconds=monitor.elapsed - start)


def _most_repeats(study: Study, lesson: Lesson) -> int:
    n = len(study.data)
    cells = n * len(study.basis.columns_of(lesson.bundle.terms))
    return int(np.clip(_MOST_CELLS // cells, 2 if n < _ROWS_FOR_ONE_SPLIT else 1, MOST_REPEATS))


def _influence(match: Match, lesson: Lesson) -> Floats:
    """Give each unit's score for each effect, whatever the options of the estimate may be."""
    scores = Estimator(Sample.of(match), "HC3")(lesson.values).estimate.scores.blocks[0].values
    by_arm = scores.reshape(len(match.arm_weights), -1, scores.shape[1])
    return np.vstack(list(by_arm[:-1] - by_arm[-1]))


def _is_steady(influence: list[Floats], lesson: Lesson) -> bool:
    if len(influence) < 2:
        return False
    scores, of_seed = mean_scores(influence)
    round_off = np.square(1e-12 * np.abs(lesson.values).max())
    return not (np.diag(of_seed) > _SEED_SHARE**2 * np.square(scores).sum(axis=1) + round_off).any()
