"""Out-of-fold predictions. A row's are made by fits that saw no outcome of its fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymfb._errors import OptionError
from pymfb._learning.learners import Learner, Propensity
from pymfb._matrix import Floats, Ints, Mask
from pymfb._monitor import Monitor
from pymfb._threads import one_thread


@dataclass(frozen=True)
class Rows:
    """Covariates of shape (n, p), with each row's arm and fold. The rows are in random order."""

    covariates: Floats
    arm: Ints
    folds: Ints


@dataclass(frozen=True)
class _Job:
    """Predict `y` in one fold, in each of `arms`, or if None regardless."""

    learner: Learner
    inputs: Floats
    y: Floats
    arm: Ints
    held: Mask
    arms: Sequence[int] | None

    def __call__(self) -> Floats:
        import sklearn.ensemble  # noqa: F401  Its threads can be limited only once it is loaded.

        train, test = ~self.held, self.inputs[self.held]
        with one_thread(openmp=True):
            if self.arms is None:
                return self._fit_predict(self.inputs[train], self.y[train], test)[:, None]
            if self.learner.pooled:
                indicator = np.eye(self.arm.max() + 1)[:, :-1]
                inputs = np.column_stack([self.inputs, indicator[self.arm]])[train]
                tests = [np.column_stack([test, indicator[[arm] * len(test)]]) for arm in self.arms]
                stacked = self._fit_predict(inputs, self.y[train], np.vstack(tests))
                return stacked.reshape(len(self.arms), -1).T
            own = [train & (self.arm == arm) for arm in self.arms]
            return np.column_stack(
                [self._fit_predict(self.inputs[r], self.y[r], test) for r in own]
            )

    def _fit_predict(self, inputs: Floats, y: Floats, test: Floats) -> Floats:
        from sklearn.base import clone

        if np.ptp(y) == 0:
            return np.full(len(test), y[0])
        model, name = clone(self.learner.estimator, safe=False), self.learner.name
        try:
            model.fit(inputs, y)
            if hasattr(model, "classes_"):
                if not np.isin(y, (0, 1)).all():
                    raise ValueError("a classifier needs a 0/1 outcome")
                predicted = model.predict_proba(test)[:, 1]
            else:
                predicted = model.predict(test)
            predicted = np.asarray(predicted, dtype=np.float64).reshape(len(test))
        except MemoryError:
            raise
        except Exception as error:
            reason = str(error).strip().split("\n")[0].rstrip(".")
            raise OptionError(
                f"The learner {name} failed: {reason}. Each learner gets the covariates as a NumPy "
                "array of numbers. Give learner= a regressor that takes one."
            ) from error
        if not np.isfinite(predicted).all():
            raise OptionError(
                f"The learner {name} predicted infinite or undefined values. Check its settings, "
                "or give learner= another."
            )
        return predicted


def propensity_score(rows: Rows, monitor: Monitor) -> Floats:
    """Predict the probability of each arm but the last, as one column each."""
    learner = Learner("of the propensity score", Propensity())
    tasks = [(learner, rows.covariates, 1.0 * (rows.arm == arm)) for arm in range(rows.arm.max())]
    return _run(rows, tasks, None, "the treatment", monitor)[:, :, 0].T


def outcome_scores(
    rows: Rows,
    outcomes: Floats,
    propensity: Floats,
    learners: Sequence[Learner],
    arms: Sequence[int],
    monitor: Monitor,
) -> Floats:
    """Predict outcomes of shape (n, m). The result has shape (m, learners, n, arms)."""
    with_propensity = np.column_stack([rows.covariates, propensity])
    tasks = [
        (learner, with_propensity if learner.reads_propensity else rows.covariates, y)
        for y in outcomes.T
        for learner in learners
    ]
    scores = _run(rows, tasks, arms, "the outcome", monitor)
    return scores.reshape(outcomes.shape[1], len(learners), *scores.shape[1:])


@one_thread()
def _run(
    rows: Rows,
    tasks: Sequence[tuple[Learner, Floats, Floats]],
    arms: Sequence[int] | None,
    what: str,
    monitor: Monitor,
) -> Floats:
    """Cross-fit each learner to its inputs and y, in whichever backend joblib is set to."""
    import joblib

    held = [rows.folds == fold for fold in np.unique(rows.folds)]
    jobs = [_Job(*task, rows.arm, fold, arms) for task in tasks for fold in held]
    one_by_one = getattr(
        joblib.parallel.get_active_backend()[0], "supports_return_generator", False
    )
    parallel = joblib.Parallel(return_as="generator" if one_by_one else "list")
    out = np.empty((len(tasks), len(rows.folds), len(arms) if arms else 1))
    monitor.stage = f"learning {what}, 0 of {len(jobs)} fits"
    for k, predicted in enumerate(parallel(joblib.delayed(_Job.__call__)(job) for job in jobs)):
        out[k // len(held), jobs[k].held] = predicted
        monitor.stage = f"learning {what}, {k + 1} of {len(jobs)} fits"
    return out
