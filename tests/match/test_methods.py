"""A method is one class, and the verifier does not lean on what the solver was given."""

from dataclasses import replace

import numpy as np
import pytest

from pymfb import SolverError, load, match, mfb
from pymfb._match.methods import METHODS
from pymfb._match.methods.balance import Balance
from pymfb._match.methods.base import Pool, Promise
from pymfb._match.methods.profile import Profile
from pymfb._match.problem.scales import Moments
from pymfb._study.study import Study


class LikeTheControls(Profile):
    """The treated units that resemble the controls, written as a newcomer would add it."""

    name, title = "like-controls", "Matching to the controls"

    @classmethod
    def settle(cls, given):
        return replace(given, estimand="ATC", replace=False)

    @property
    def pools(self):
        return [Pool(arm=0, goal=(1,))]

    def promise(self, counts):
        return Promise(counts.sum(), [(counts, self.treatment.codes == 1)])


def test_a_new_class_is_a_whole_method(data, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, LikeTheControls.name, LikeTheControls)
    res = mfb("y ~ treat | x1 + x2", data, method="like-controls")
    assert res.params.equals(
        mfb("y ~ treat | x1 + x2", data, method="profile", estimand="ATC").params
    )
    res.save(tmp_path / "r")
    assert "Matching to the controls" in str(load(tmp_path / "r"))


@pytest.mark.parametrize("field", ["arm_means", "sd"])
def test_wrong_moments_do_not_get_past_the_verifier(data, monkeypatch, field):
    right = Moments.of

    def wrong(*arguments):
        moments = right(*arguments)
        return replace(moments, **{field: 1.5 * getattr(moments, field)})

    monkeypatch.setattr(Moments, "of", wrong)
    with pytest.raises(SolverError, match="failed verification: x. is out of balance"):
        match("~ treat | x1 + x2", data, tol=0.02)


def test_wrong_pools_or_groupings_do_not_get_past_it(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Balance, "_reuses", lambda *_: True)
        with pytest.raises(SolverError, match="more often than"):
            match("~ treat | x1", data, estimand="ATT", replace=False)
    monkeypatch.setattr(Study, "groupings", {})
    with pytest.raises(SolverError, match="to 1 in region"):
        match("~ treat | x1", data, fine="region")


def test_counts_outside_the_pools_are_refused(data):
    design = match("~ treat | x1", data, estimand="ATT")
    with pytest.raises(ValueError, match="more often than"):
        design.with_counts(np.where(design.treatment, 1, design.counts))
