"""Out-of-fold predictions. A row's are made by fits that saw no outcome of its fold."""

import itertools
import multiprocessing
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.monitor import Monitor
from pymfb._base.threads import one_thread
from pymfb._learning.folds import N_FOLDS
from pymfb._learning.global_random import with_global_seed
from pymfb._learning.learners import Learner
from pymfb._learning.own import CovariateNames, OwnEstimator
from pymfb._learning.processes import is_forked, is_inside_r


@dataclass(frozen=True)
class Training:
    """Covariates of shape (n, p), with each row's arm and fold. The rows are in random order.

    Sampling `weights` have a mean of one.
    """

    covariates: Floats
    arm: Ints
    folds: Ints
    columns: CovariateNames
    clusters: Ints | None
    weights: Floats | None


@dataclass(frozen=True)
class _Job:
    """Predict `y` in one fold, in each of `arms`, or if None regardless."""

    learner: Learner
    inputs: Floats
    y: Floats
    rows: Training
    held: Mask
    arms: Sequence[int] | None

    def __call__(self) -> tuple[Floats, bool]:
        """Also say if the predictions are repeatable, whatever other threads were doing."""
        import sklearn.ensemble  # noqa: F401  Its threads can be limited only once it is loaded.

        with one_thread(openmp=True):
            if isinstance(self.learner.estimator, OwnEstimator):
                return with_global_seed(self._predict, self.learner.estimator.seed)
            return self._predict(), True

    def _predict(self) -> Floats:
        train = ~self.held
        test = self.inputs[self.held]
        codes = self.rows.arm
        if self.arms is None:
            return self._fit_predict(self.inputs, train, test)[:, None]
        if not self.learner.pooled:
            (arm,) = self.arms
            return self._fit_predict(self.inputs, train & (codes == arm), test)[:, None]
        indicator = np.eye(codes.max() + 1)[:, :-1]
        inputs = np.column_stack([self.inputs, indicator[codes]])
        tests = [np.column_stack([test, indicator[np.full(len(test), arm)]]) for arm in self.arms]
        return self._fit_predict(inputs, train, np.vstack(tests)).reshape(len(self.arms), -1).T

    def _fit_predict(self, inputs: Floats, train: Mask, test: Floats) -> Floats:
        from sklearn.base import clone

        estimator = self.learner.estimator
        name = self.learner.name
        y = self.y[train]
        if np.ptp(y) == 0:
            return np.full(len(test), y[0])
        weights = None if self.rows.weights is None else self.rows.weights[train]
        if isinstance(estimator, OwnEstimator):
            clusters = None if self.rows.clusters is None else self.rows.clusters[train]
            extras = {"groups": clusters, "sample_weight": weights}
            predicted = estimator.fit_predict(inputs[train], y, test, self.rows.columns, extras)
        else:
            try:
                model = clone(estimator, safe=False).fit(inputs[train], y, weights)
                predicted = model.predict(test)
            except (ValueError, ArithmeticError, Warning) as error:
                raise OptionError(
                    f"The learner {name} failed: {str(error).rstrip('.')}. Look for extreme values "
                    "among the covariates and outcomes, or write the terms yourself."
                ) from error
        if not np.isfinite(predicted).all():
            raise OptionError(
                f"The learner {name} predicted infinite or undefined values. Check its settings, "
                "or give learner= another."
            )
        return predicted


def propensity_score(rows: Training, learner: Learner, monitor: Monitor) -> Floats:
    """Predict the probability of each arm but the last, as one column each."""
    tasks = [(learner, rows.covariates, 1.0 * (rows.arm == arm)) for arm in range(rows.arm.max())]
    return _run(rows, tasks, None, "the treatment", monitor)[:, :, 0].T


def outcome_scores(
    rows: Training,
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
    rows: Training,
    tasks: Sequence[tuple[Learner, Floats, Floats]],
    arms: Sequence[int] | None,
    what: str,
    monitor: Monitor,
) -> Floats:
    """Cross-fit each learner to its inputs and y."""
    held = [rows.folds == fold for fold in np.unique(rows.folds)]
    jobs, places = [], []
    out = np.empty((len(tasks), len(rows.folds), len(arms) if arms else 1))
    for scores, (learner, inputs, y) in zip(out, tasks, strict=True):
        together = arms is None or learner.pooled
        for fold in held:
            for k, some in enumerate([arms] if together else [[arm] for arm in arms or ()]):
                jobs.append(_Job(learner, inputs, y, rows, fold, some))
                places.append(scores if together else scores[:, k : k + 1])
    again = []
    for k, (predicted, repeatable) in enumerate(_results(jobs, f"learning {what}", monitor)):
        places[k][jobs[k].held] = predicted
        again += [] if repeatable else [k]
    for k in again:  # These shared NumPy's global random state with other threads.
        places[k][jobs[k].held] = jobs[k]()[0]
        monitor.check()
    return out


def _results(jobs: list[_Job], stage: str, monitor: Monitor) -> list[tuple[Floats, bool]]:
    """Run the jobs in the backend that the user has set, or else on the machine's cores."""
    import joblib

    done = itertools.count(1)
    monitor.stage = f"{stage}, 0 of {len(jobs)} fits"

    def counted(result: tuple[Floats, bool]) -> tuple[Floats, bool]:
        monitor.check()  # A learner may have swallowed the interrupt, as MLPRegressor does.
        monitor.stage = f"{stage}, {next(done)} of {len(jobs)} fits"
        return result

    backend, n_jobs = joblib.parallel.get_active_backend()
    is_nested = backend.nesting_level or multiprocessing.parent_process()
    is_pool = type(backend).__name__ == "LokyBackend"
    if n_jobs is None and is_pool and not is_nested:
        # A user's estimator may not survive being sent to another process.
        has_own = any(isinstance(job.learner.estimator, OwnEstimator) for job in jobs)
        if has_own or is_inside_r() or is_forked():
            return monitor.map(lambda job: counted(job()), jobs, n_rows=None)
        n_jobs = min(joblib.cpu_count(), N_FOLDS)
    elif is_pool and is_forked():
        n_jobs = 1
    one_by_one = getattr(backend, "supports_return_generator", False)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if one_by_one else "list")
    return [counted(each) for each in parallel(joblib.delayed(_Job.__call__)(job) for job in jobs)]
