"""A caliper on a float32 column allows the pairs that it would on the same numbers in float64."""

import numpy as np
import pytest

from pymfb import match
from tests.editing import study


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]"])
@pytest.mark.parametrize(
    ("first", "per_unit", "key", "width"),
    [
        (20, 10, "v", 0.1),
        (-200_005, 10, "v", 0.1),
        (20, 10, "I(10 * v)", 1),
        (102_400, 1024, "v", 1 / 1024),
        (15_000_000, 1 / 8, "v", 8),
    ],
)
def test_a_gap_of_one_step_is_within_and_of_two_is_not(dtype, first, per_unit, key, width):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    data, steps = study(), np.random.default_rng(0).integers(0, 12, 90)
    data = data.assign(v=(first + steps) / per_unit).astype({"v": dtype})
    design = match("~ treat | x1", data, method="cardinality", tol=1.0, caliper={key: width})
    treated = data["treat"].to_numpy() == 1
    allowed = np.abs(steps[treated, None] - steps[~treated]) <= 1
    assert np.array_equal(np.isfinite(design.distance_matrix().to_numpy()), allowed)
    assert design.data["v"].dtype == data["v"].dtype
