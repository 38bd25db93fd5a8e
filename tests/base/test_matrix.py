"""Each product of a `Matrix` equals NumPy's, whether or not two threads share it."""

import numpy as np
import pytest

from pymfb._base import threads as _threads
from pymfb._base.matrix import Matrix, indicators


@pytest.mark.parametrize("cells", [10, 10**9], ids=["in halves", "whole"])
@pytest.mark.parametrize("n_dense", [0, 70])
def test_products(cells, n_dense, monkeypatch):
    monkeypatch.setattr(_threads, "_PARALLEL_CELLS", cells)
    rng, n = np.random.default_rng(0), 2501
    tail = indicators(rng.integers(5, size=n), 5, rng.random(n))
    matrix = Matrix(100 + rng.standard_normal((n, n_dense)), tail)
    a, weights = matrix.to_array(), rng.dirichlet(np.ones(n), 2)
    w, x, rows = weights[0], rng.random(n_dense + 5), rng.integers(n, size=777)
    form, means = np.outer(x, x), weights @ a
    pairs = [
        (matrix.take(rows).to_array(), a[rows]),
        (matrix.dot(x), a @ x),
        (matrix.total(w), w @ a),
        (matrix.total_of_squares(w), w @ a**2),
        (matrix.gram(w), (a.T * w) @ a),
        (matrix.quadratic(form), (a @ x) ** 2),
        (matrix.means(weights), means),
        (matrix.moments(weights)[0], means),
        (matrix.moments(weights)[1][0], w @ (a - means[0]) ** 2),
    ]
    for ours, numpys in pairs:
        np.testing.assert_allclose(ours, numpys, rtol=1e-11)


@pytest.mark.parametrize("failing", [0, 50])
def test_an_error_in_either_half_is_raised(failing):
    def job(part):
        if part.start == failing:
            raise MemoryError

    with pytest.raises(MemoryError):
        _threads.in_halves(job, 100, 10**9)
