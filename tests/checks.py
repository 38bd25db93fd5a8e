"""The invariants of a match, checked through the public interface alone."""

import numpy as np
import pytest


def check(design):
    """Assert that a design's counts, weights and pairs meet its own constraints."""
    basis, treated = design.basis.to_numpy(dtype=float), design.treatment.to_numpy()
    counts, weights = design.counts.to_numpy(), design.weights.to_numpy()
    allowed = (design.tol * design.scale).to_numpy() * (1 + 1e-9) + 1e-11 * np.abs(basis).max(
        axis=0
    )
    assert counts.dtype.kind == "i"
    assert counts.min() >= 0
    assert 0 < design.objective <= design.bound
    assert (design.status == "optimal") == (design.objective == design.bound)

    def mean(w):
        return w @ basis / w.sum()

    pools = {"ATT": [~treated], "ATC": [treated]}.get(design.estimand, [treated, ~treated])
    for pool in pools:
        if design.target is not None:
            goal = design.target.to_numpy()
        else:
            goal = mean(~pool * (counts if design.method == "cardinality" else 1))
        assert (np.abs(mean(counts * pool) - goal) <= allowed).all()
        if design.method == "balance":
            assert counts[pool].sum() == design.ratio * (~pool).sum()
            assert counts[pool].max() <= (~pool).sum()
    if design.method == "cardinality":
        assert counts[~treated].sum() == design.ratio * counts[treated].sum()
    if not design.replace:
        once = counts if design.method != "balance" or len(pools) == 1 else None
        larger = treated if treated.mean() > 0.5 else ~treated
        assert (counts[larger] if once is None else once).max() == 1
    for (role, _), levels in design.groupings.items():
        if role == "near-fine":
            continue
        shares = levels.str.get_dummies().to_numpy().T @ (weights * np.array([treated, ~treated])).T
        assert shares[:, 0] == pytest.approx(shares[:, 1])
    return design


def same(result, expected, within=1e-6):
    """Assert that two results have one size and, to a share of a standard error, one effect."""
    check(result.design)
    error = expected.bse.iloc[0]
    assert result.design.objective == expected.design.objective
    assert result.params.iloc[0] == pytest.approx(expected.params.iloc[0], abs=within * error)
    assert result.bse.iloc[0] == pytest.approx(error, rel=within)
