"""What must not change a result."""

import numpy as np
import pytest

from pymfb import mfb
from tests.checks import same
from tests.studies import FORMULAS, study

CHANGES = {
    "shuffle": lambda d: d.sample(frac=1, random_state=0),
    "shuffle and relabel": lambda d: d.sample(frac=1, random_state=0).reset_index(drop=True),
    "rescale": lambda d: d.assign(x1=-1e6 * d["x1"] + 7, married=3.5 * d["married"]),
    "rename levels": lambda d: d.replace({"region": {"north": "z", "south": "m", "west": "a"}}),
    "shift outcome": lambda d: d.assign(y=d["y"] + 1e6),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATT"}, {"tol": 0.1}, {"method": "cardinality"}, {"method": "profile"}],
    ids=str,
)
def test_a_change_of_form_leaves_the_result(data, options, change):
    formula = "y ~ treat | poly(x1, 2) + x2 + region + married"
    same(mfb(formula, CHANGES[change](data), **options), mfb(formula, data, **options), within=0.02)


@pytest.mark.parametrize("name", ["germancities", "lalonde", "nhefs"])
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_shuffling_a_real_study(name, estimand):
    shuffled = study(name).sample(frac=1, random_state=2).reset_index(drop=True)
    fits = [mfb(FORMULAS[name], d, estimand=estimand, tol=0.01) for d in (shuffled, study(name))]
    same(*fits, within=0.02)


@pytest.mark.parametrize("method", ["balance", "cardinality", "profile"])
def test_the_same_call_gives_the_same_bits(data, method):
    first, second = (mfb("y ~ treat | x1 + x2 + region", data, method=method) for _ in range(2))
    assert first.design.counts.equals(second.design.counts)
    assert np.array_equal([first.params, first.bse], [second.params, second.bse])
