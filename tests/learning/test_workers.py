"""learned() in a forked child, and inside R, where joblib's pool of processes cannot serve."""

import os
import subprocess
import sys

import pytest

from tests.r import need, rscript

FORKING = """
import os, signal, sys, joblib

def fit():
    import pymfb
    data = pymfb.datasets.simulate(100)
    return pymfb.mfb("y ~ treat | learned(x1)", data, repeats=1).params.iloc[0]

def fit_in_child(**settings):
    if not (child := os.fork()):
        signal.alarm(120)  # It would otherwise wait for ever.
        with joblib.parallel_config(**settings):
            print(fit(), flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
    joblib.Parallel(2)(joblib.delayed(abs)(k) for k in range(4))
if sys.platform == "linux":
    fit_in_child()
with joblib.parallel_config(n_jobs=1):
    print(fit(), flush=True)
fit_in_child()
fit_in_child(n_jobs=2)
"""


@pytest.fixture(autouse=True)
def every_core(monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_of_a_process_with_a_pool_gets_the_same_effect():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    effects = done.stdout.split()
    assert len(effects) >= 3 and len(set(effects)) == 1


def test_r_starts_no_workers_and_may_fork():
    need("reticulate")
    printed = rscript(
        """
        source(reticulate::import("r_bridge")$r_script())
        d <- data.frame(x = sin(1:100), treat = rep(0:1, 50), y = cos(7 * 1:100))
        effect <- function(...) coef(mfb(y ~ treat | learned(x), d, repeats = 1, seed = 4))
        own <- effect()
        workers <- reticulate::import("multiprocessing")$active_children()
        cat(length(workers), unlist(parallel::mclapply(1:2, effect, mc.cores = 2)) == own)
        """
    )
    assert printed == "0 TRUE TRUE"
