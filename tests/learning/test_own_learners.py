"""learner=: a user's estimator gets the columns, seeds and settings that it would get by hand."""

import contextlib
import signal
import time

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from pymfb import OptionError, mfb

CLUSTERED = {"cov_type": "cluster", "groups": "age"}


def scores(data, learner, terms="learned(x1, x2, region)", outcome="y", **options):
    res = mfb(f"{outcome} ~ treat | {terms}", data, learner=learner, repeats=1, **options)
    return res.design.basis.filter(like=f"learned[{outcome}").to_numpy()


def picking(columns, last=None, step="passthrough"):
    return make_pipeline(make_column_transformer((step, columns)), last or Ridge())


def applying(function, last=None):
    return make_pipeline(FunctionTransformer(function), last or Ridge())


def search(cv):
    return GridSearchCV(DecisionTreeRegressor(), {"max_depth": [1, 2, 3]}, cv=cv)


class Echo:
    """Predicts one of its columns."""

    def __init__(self, place):
        self.place = place

    def fit(self, x, y):
        pass

    def predict(self, x):
        return x[:, self.place]


class Noisy(Echo):
    def predict(self, x):
        time.sleep(0.01)  # Threads then overlap.
        return x[:, self.place] + np.random.normal(size=len(x))  # noqa: NPY002


@pytest.mark.parametrize(
    ("terms", "place", "column"),
    [
        ("learned(x1, x2) + x2", 0, "x1"),
        ("x2 + learned(x3, x1, x2)", 2, "x2"),
        ("learned(site, x1)", 30, "x1"),
        ("learned(gappy, site, x1)", 31, "x1"),
        ("learned(x1:x2, x3)", 1, "x3"),
    ],
)
def test_columns_come_in_the_order_written(data, terms, place, column):
    data["site"] = [f"s{k % 30}" for k in range(300)]
    data["gappy"] = data["x2"].where(data.index % 9 > 0)
    echoed = scores(data, Echo(place), terms, missing="indicator")
    assert np.array_equal(echoed[:, 0], data[column])


def test_names_select_what_positions_do(data):
    def trees(**settings):
        return HistGradientBoostingRegressor(max_iter=3, min_samples_leaf=5, **settings)

    dummies = OneHotEncoder(sparse_output=False)
    for named, placed in (
        (picking(["x2", "region[south]"]), picking([1, 3])),
        (picking(["region_south"]), picking([3])),
        (picking(make_column_selector("^x")), picking([0, 1])),
        (picking(["region"], step=dummies), picking([2, 3, 4])),
        (
            picking(make_column_selector(dtype_include="category"), step=dummies),
            picking([2, 3, 4]),
        ),
        (applying(lambda x: x[["x2"]]), applying(lambda x: x[:, [1]])),
        (trees(monotonic_cst={"x1": -1}), trees(monotonic_cst=[-1, 0, 0, 0, 0])),
    ):
        both = scores(data, [named, placed])
        assert both[:, :2] == pytest.approx(both[:, 2:])
    data["code"] = data["region"].astype("category").cat.codes
    pair = [trees(categorical_features=each) for each in (["code"], [1])]
    both = scores(data, pair, "learned(x1, code)")
    assert both[:, :2] == pytest.approx(both[:, 2:])
    factor = scores(data, trees(categorical_features=["region"]), "learned(x1, region)")
    assert factor == pytest.approx(both[:, :2])


def test_a_steps_name_is_not_a_request_for_a_column(data):
    step = ColumnTransformer([("region", "passthrough", [2, 3])])
    assert np.array_equal(scores(data, make_pipeline(step, Ridge())), scores(data, picking([2, 3])))


def test_a_learner_may_overwrite_its_inputs(data):
    both = scores(data, [make_pipeline(StandardScaler(copy=c), Ridge()) for c in (True, False)])
    assert both[:, :2] == pytest.approx(both[:, 2:])


def test_stacks_predict_means_and_probabilities(data):
    data = data.assign(exact=3 * data["x1"], high=data["x3"] > 0)
    stack = StackingRegressor([("line", LinearRegression())], cv=2)
    assert scores(data, stack, outcome="exact")[:, 0] == pytest.approx(data["exact"], abs=0.01)
    stack = StackingClassifier([("logit", LogisticRegression())], cv=2)
    chance = scores(data, stack, "learned(x3)", "high", estimand="ATT")[:, 0]
    assert ((chance > 0) & (chance < 1)).all()
    assert np.mean((chance > 0.5) == data["high"]) > 0.9


@pytest.mark.filterwarnings("error:.*feature.names")
def test_lightgbm_gets_names_that_it_accepts(data):
    trees = pytest.importorskip("lightgbm").LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1)
    columns = make_column_transformer(("passthrough", ["x1"]), remainder="passthrough")
    with sklearn.config_context(transform_output="pandas"):
        both = scores(data, [trees, make_pipeline(columns, trees)])
        with pytest.raises(OptionError, match="JSON characters.* as 'region_west'"):
            scores(data, picking(["region[west]"], trees))
    assert both[:, :2] == pytest.approx(both[:, 2:])


def test_the_seed_decides_and_the_global_state_is_left_alone(data):
    splitter = KFold(2, shuffle=True)
    learners, found = [make_pipeline(StandardScaler(), search(splitter)), Noisy(0)], []
    for k, n_jobs in enumerate((1, 1, 2)):
        np.random.seed(k)  # noqa: NPY002
        with joblib.parallel_config(backend="threading", n_jobs=n_jobs):
            found.append(scores(data, learners, estimand="ATT"))
        assert np.random.random() == np.random.RandomState(k).random()  # noqa: NPY002
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    assert splitter.random_state is None


def test_a_splitter_of_groups_gets_the_clusters(data):
    inner = search(GroupKFold(2))
    options = {"estimand": "ATT", **CLUSTERED}
    plain = scores(data, inner, **options)
    assert np.array_equal(scores(data, make_pipeline(inner), **options), plain)
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.array_equal(scores(data, make_pipeline(inner), **options), plain)
    with pytest.raises(OptionError, match="needs clusters"):
        scores(data, inner)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_scikit_learns_settings_reach_the_workers(data, backend):
    learner = make_pipeline(StandardScaler(), picking(make_column_selector("x2")))
    expected = scores(data, picking([1], step=StandardScaler()))
    with (
        sklearn.config_context(transform_output="pandas"),
        joblib.parallel_config(backend=backend, n_jobs=2),
    ):
        assert scores(data, learner) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("learner", "outcome", "cause"),
    [
        (applying(lambda x: x[:, :1], PoissonRegressor()), "y", "out of the valid range"),
        (applying(lambda x: x[["x1"]], PoissonRegressor()), "y", "out of the valid range"),
        (GridSearchCV(PoissonRegressor(), {"alpha": [1]}), "y", "out of the valid range"),
        (applying(lambda x: x[["x9"]]), "y", r"x9.*Its columns are 'x1', 'x2', 'region\[north"),
        (LogisticRegression(), "y", "0/1 outcome"),
        (LinearSVC(), "I(y > 1)", "CalibratedClassifierCV"),
    ],
)
def test_a_failure_gives_its_cause(data, learner, outcome, cause):
    with pytest.raises(OptionError, match=cause) as caught:
        scores(data, learner, outcome=outcome)
    assert not any(word in str(caught.value) for word in ("array", "Traceback"))


def test_an_interrupt_that_a_learner_swallows_ends_the_fits(data):
    fits = []

    class Deaf(Echo):
        def fit(self, x, y):
            fits.append(len(x))
            with contextlib.suppress(KeyboardInterrupt):
                if len(fits) == 1:
                    signal.raise_signal(signal.SIGINT)
                time.sleep(0.3)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            scores(data, Deaf(0))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(fits) <= 4  # Of ten, on two threads.
