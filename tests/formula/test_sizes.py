"""An argument that sets a size meets a limit before the memory or the time is taken."""

import pytest

from pymfb import PymfbError, datasets, mfb

DATA = datasets.simulate(300)


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x1, 10**12)",
        "pd.qcut(x1, q=10**12)",
        "cut(x1, range(10**12))",
        "cut(x1, np.arange(0, 100, 1e-10))",
        "cut(x1, np.arange(0, stop=100, step=1e-10))",
        "ns(x1, knots=np.linspace(-1, 1, 10**12))",
        "C(x2 > 0, levels=range(10**12))",
    ],
)
def test_a_long_sequence_is_refused_before_it_is_made(term):
    with pytest.raises(PymfbError, match="make 1,000,000,000,000 values, and the limit"):
        mfb(f"y ~ treat | {term}", DATA)


def test_a_splines_degree_is_limited():
    with pytest.raises(PymfbError, match="degree may be at most 200"):
        mfb("y ~ treat | bs(x1, degree=3000)", DATA)


def test_short_sequences_give_what_their_values_give():
    def effect(knots):
        return mfb(f"y ~ treat | ns(x1, knots={knots})", DATA, ratio="efficient").params.iloc[0]

    for knots in ("range(-1, 2)", "np.arange(-1, 2, 1)", "np.linspace(-1, 1, 3)"):
        assert effect(knots) == pytest.approx(effect("[-1, 0, 1]"))
