"""Whatever is done to a field of a saved file, it gives a consistent result or a DataError.

PYMFB_EDITS=all tries every edit with every use. PYMFB_EDITS=500,10 tries 500 edits of each file,
and 10 uses of each that loads.
"""

import os
import random
import time
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pytest

from pymfb import DataError, PymfbError, Results, load
from pymfb._formula.evaluate import Evaluator
from tests.editing import MAKERS, Saved, edits_of, uses_of
from tests.studies import FIXTURES

EFFORT = os.environ.get("PYMFB_EDITS", "12,4").replace("all", f"{10**9},{10**9}")
N_EDITS, N_USES = map(int, EFFORT.split(","))
MOST_SECONDS, MOST_BYTES = 10, 50e6


@pytest.fixture(autouse=True)
def no_stored_code(monkeypatch):
    def run(self, expression, *rest):
        assert "from the file" not in expression.code
        return original(self, expression, *rest)

    original = Evaluator._run
    monkeypatch.setattr(Evaluator, "_run", run)


def assert_consistent(res):
    """The plain effect of two arms is the difference of the weighted means."""
    is_plain = type(res) is Results and not {"subgroups", "imputations"} & set(dir(res))
    is_plain = is_plain and "without its rows" not in str(res)
    is_plain = is_plain and not any(name.startswith("Surv") for name in res.outcomes)
    if is_plain and not res.adjust and res.design.treatment.dtype == bool:
        w, y = res.design.weights.to_numpy(), np.nan_to_num(res.outcomes.to_numpy())
        treated = res.design.treatment.to_numpy()
        means = [np.average(y, axis=0, weights=w * arm) for arm in (treated, ~treated)]
        assert res.params.to_numpy() == pytest.approx(means[0] - means[1])


def faults_of(path, rng):
    steps = []
    with suppress(DataError):
        tracemalloc.start()
        try:
            loaded = load(path)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < MOST_BYTES
        uses = list(uses_of(loaded, path.parent).items())
        steps = [("check", lambda: assert_consistent(loaded))]
        steps += rng.sample(uses, min(N_USES, len(uses)))
    for name, use in steps:
        start = time.process_time()
        try:
            with suppress(PymfbError):
                use()
            assert time.process_time() - start < MOST_SECONDS
        except Exception as error:
            yield f"{name}: {error!r:.150}"


@pytest.mark.parametrize("kind", ["subgroups", "pooled"])
def test_every_use_is_found_and_can_be_called(kind, tmp_path):
    MAKERS[kind]().save(tmp_path / "sound.mfb")
    worked = set()
    for name, use in uses_of(load(tmp_path / "sound.mfb"), tmp_path).items():
        with suppress(PymfbError):
            use()
            worked.add(name.rpartition(".")[2])
    assert worked >= {"summary", "check_basis", "tolerance_path", "with_counts", "t_test", "save"}


@pytest.mark.parametrize("kind", [*MAKERS, "version1", "version2"])
def test_an_edited_file_is_consistent_or_refused(kind, tmp_path):
    path, rng = FIXTURES / f"{kind}.mfb", random.Random(kind)
    if kind == "columns":
        pytest.importorskip("pyarrow")
    if kind in MAKERS:
        MAKERS[kind]().save(path := tmp_path / "sound.mfb")
    saved, faults = Saved(path), []
    assert_consistent(load(path))
    edits = [(keys, *edit) for keys, old in saved.fields() for edit in edits_of(old).items()]
    for keys, name, value in rng.sample(edits, min(N_EDITS, len(edits))):
        edited = saved.write(tmp_path / "edited.mfb", {keys: value})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Absurd numbers in the data may overflow.
            faults += [f"{keys} {name}, {fault}" for fault in faults_of(edited, rng)]
    assert not faults, "\n".join(faults)
