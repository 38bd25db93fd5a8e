"""The limit on compiled libraries' threads holds wherever it is asked for, and is always lifted."""

import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info, threadpool_limits

from pymfb import mfb
from pymfb._base.threads import one_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    """Start from two threads on any machine, with no thread in control of OpenBLAS."""
    before = threadpool_limits(2, "blas")
    with threadpool_limits(None):
        pass
    yield
    with before:
        pass


def threads_within_the_limit():
    with one_thread():
        return blas_threads()


def test_it_holds_on_another_thread_after_this_one_has_used_it():
    assert threads_within_the_limit() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_within_the_limit).result() == {1}
        assert threads_within_the_limit() == {1}
    assert blas_threads() == {2}


def test_it_lasts_until_the_last_of_two_overlapping_threads_is_done():
    entered, first_is_done = threading.Event(), threading.Event()

    def second():
        with one_thread():
            entered.set()
            first_is_done.wait()
            return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            seen = pool.submit(second)
            entered.wait()
        first_is_done.set()
        assert seen.result() == {1}
        assert blas_threads() == {2}
        assert threads_within_the_limit() == {1}


def test_learners_on_joblibs_threads_are_limited(data):
    seen = set()

    class Watching(LinearRegression):
        def fit(self, x, y):
            seen.update(blas_threads())
            return super().fit(x, y)

    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading", n_jobs=2):
        res = mfb("y ~ treat | learned(x1, x2)", data, learner=Watching())
        assert blas_threads() == {2}
    assert seen == {1} and np.isfinite(res.params.iloc[0])
