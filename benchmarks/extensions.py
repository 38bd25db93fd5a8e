"""Coverage with sampling weights, several arms, subgroups and imputations, by simulation."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import PymfbError, datasets, mfb, pool
from vignettes import draws

FORMULA = "y ~ treat | poly(x1, 2) + x2"
DESIGNS: dict[str, dict[str, Any]] = {
    "ATE": {},
    "ATT": {"estimand": "ATT"},
    "efficient": {"ratio": "efficient"},
    "profile": {"method": "profile"},
    "profile ATT": {"method": "profile", "estimand": "ATT"},
    "cardinality": {"method": "cardinality", "target": "sample"},
}
Checks = Iterator[tuple[str, bool]]


def covers(res: Any, truth: Any) -> np.ndarray:
    """Say for each effect if its interval holds the truth."""
    low, high = res.conf_int().to_numpy().T
    return (low <= truth) & (truth <= high)


def on_the_outcome(seed: int) -> Checks:
    """Sample about 1,000 units: treated ones if their outcome is high, controls if it is low."""
    data = datasets.simulate(2200, seed=seed)
    lean = np.where(data["treat"], data["y"] - 2.5, 0.5 - data["y"])
    chance = 0.2 + 0.5 * special.expit(lean)
    sample = data.assign(w=1 / chance)[np.random.default_rng([5, seed]).random(2200) < chance]
    yield "ATE, ignoring the weights", covers(mfb(FORMULA, sample), 2)[0]
    for name, options in DESIGNS.items():
        with suppress(PymfbError):
            res = mfb(FORMULA, sample, sampling_weights="w", **options)
            yield name, covers(res, data.attrs[options.get("estimand", "ATE")])[0]


def clustered_survey(seed: int) -> Checks:
    """Sample about 60 of 150 clusters of 16, favouring those where the treatment does most."""
    rng = np.random.default_rng([6, seed])
    data = datasets.simulate(2400, seed=seed).assign(psu=np.arange(2400) // 16)
    level, gain = 0.5 * rng.standard_normal((2, 150))[:, data["psu"]]
    chance = 0.2 + 0.4 * special.expit(3 * gain)
    data = data.assign(y=data["y"] + level + data["treat"] * gain, w=1 / chance)
    sample = data[rng.random(150)[data["psu"]] < chance]
    res = mfb(FORMULA, sample, sampling_weights="w", cov_type="cluster", groups="psu")
    yield "ATE", covers(res, 2)[0]


def several_arms(n_arms: int, seed: int) -> Checks:
    """Give 300 units an arm, on average. Arm k adds k to the outcome's mean."""
    rng = np.random.default_rng([7, n_arms, seed])
    data, angles = datasets.simulate(300 * n_arms, seed=seed), np.linspace(0, 5, n_arms)
    lure = 0.4 * (np.outer(data["x1"], np.cos(angles)) + np.outer(data["x2"], np.sin(angles)))
    arm = (lure + rng.gumbel(size=lure.shape)).argmax(axis=1)
    null = data.eval("x1 + 0.5 * x1**2 - x2") + 0.2 * arm * data["x1"] + rng.normal(size=len(arm))
    data = data.assign(treat=arm, y=null + arm)
    res = mfb(FORMULA, data, control=0)
    unit = np.eye(n_arms)[:, 1:]
    for a, b in zip(*np.triu_indices(n_arms, 1), strict=True):
        low, high = res.t_test(unit[b] - unit[a]).conf_int()[0]
        yield f"{b} against {a}", low <= b - a <= high
    joint = res.design.estimate(null.to_numpy()).wald_test(unit[1:], scalar=True)
    yield "joint test accepts the null", joint.pvalue > 0.05


def subgroups(seed: int) -> Checks:
    """Split 1,200 units into a half, a third and a sixth, whose effects are 2, 3 and 4."""
    rng = np.random.default_rng([8, seed])
    data = datasets.simulate(1200, seed=seed).assign(g=rng.choice(3, 1200, p=[1 / 2, 1 / 3, 1 / 6]))
    res = mfb(FORMULA, data.assign(same=data["y"], y=data.eval("y + treat * g")), by="g")
    yield from zip(
        res.params.index, covers(res, 2 + np.array(list(map(int, res.subgroups)))), strict=True
    )
    overall = res.overall().iloc[0]
    yield "overall", overall["conf_low"] <= 2 + 2 / 3 <= overall["conf_high"]
    yield (
        "equality test accepts the null",
        res.design.estimate("same").equality_test()["p_value"].iloc[0] > 0.05,
    )


def imputations(seed: int) -> Checks:
    """Lose about 30% of x2 at random given the rest, and impute it five times by regression."""
    rng = np.random.default_rng([9, seed])
    data = datasets.simulate(600, seed=seed)
    gap = rng.random(600) < special.expit(-1.2 + 0.5 * data["x1"] + 0.5 * data["treat"])
    x = data.eval("one = 1\nsquare = x1**2\nboth = x1 * treat")
    x = x[["one", "y", "treat", "x1", "square", "both"]].to_numpy(dtype=float)
    slopes, (rss,), *_ = np.linalg.lstsq(x[~gap], data["x2"][~gap])
    root = np.linalg.cholesky(np.linalg.inv(x[~gap].T @ x[~gap]))
    results = []
    for _ in range(5):
        sd = np.sqrt(rss / rng.chisquare((~gap).sum() - 6))
        drawn = x @ (slopes + sd * root @ rng.standard_normal(6)) + sd * rng.standard_normal(600)
        results.append(mfb(FORMULA, data.assign(x2=data["x2"].mask(gap, drawn))))
    yield "ATE", covers(pool(results), 2)[0]


def unequal_clusters(seed: int) -> Checks:
    """Give 40 clusters their own levels and effects, and three of them 85% of the rows."""
    rng, cluster = np.random.default_rng([10, seed]), np.repeat(range(40), [340] * 3 + [5] * 37)
    level, gain = 0.5 * rng.standard_normal((2, 40))[:, cluster]
    data = datasets.simulate(len(cluster), seed=seed).assign(cluster=cluster)
    data["y"] += level + data["treat"] * gain
    res = mfb(FORMULA, data, ratio="efficient", cov_type="cluster", groups="cluster")
    yield "ATE", covers(res, 2)[0]
    yield "with 39 degrees of freedom", abs(res.params.iloc[0] - 2) < 2.023 * res.bse.iloc[0]


def six_outcomes(seed: int) -> Checks:
    """Give 500 units six outcomes whose noise has a correlation of 0.6."""
    rng, data = np.random.default_rng([11, seed]), datasets.simulate(500, seed=seed)
    noise = 0.6**0.5 * rng.standard_normal((500, 1)) + 0.4**0.5 * rng.standard_normal((500, 6))
    null = data[["x1"]].to_numpy() + noise
    design = mfb(FORMULA, data, ratio="efficient").design
    tests = design.estimate(null).multiple_tests()
    yield "bands", ((tests["band_low"] < 0) & (tests["band_high"] > 0)).all()
    yield "p_stepdown rejects some true null", (tests["p_stepdown"] < 0.05).any()
    yield "p_holm rejects some true null", (tests["p_holm"] < 0.05).any()
    tests = design.estimate(null + 0.25 * data[["treat"]].to_numpy()).multiple_tests()
    for column in ("p_stepdown", "p_holm"):
        yield from ((f"{column} finds an effect of 0.25", p < 0.05) for p in tests[column])


STUDIES: dict[str, Callable[[int], Checks]] = {
    "sampling": on_the_outcome,
    "survey": clustered_survey,
    "three-arms": partial(several_arms, 3),
    "five-arms": partial(several_arms, 5),
    "subgroups": subgroups,
    "imputations": imputations,
    "unequal-clusters": unequal_clusters,
    "six-outcomes": six_outcomes,
}


def draw(study: str, seed: int) -> list[dict[str, Any]]:
    """Run one draw of one study."""
    return [{"case": case, "holds": bool(holds)} for case, holds in STUDIES[study](seed)]


def main() -> None:
    """Print how often each interval covers, and each test accepts a true null."""
    options = draws.parser(__doc__)
    options.add_argument("parts", nargs="*", default=list(STUDIES))
    given = options.parse_args()
    with draws.backend(given.dask):
        for study in given.parts:
            rows = draws.run(partial(draw, study), given.draws, given.n_jobs, study)
            groups = rows.groupby("case", sort=False)["holds"]
            table = pd.DataFrame({"fits": groups.size(), "per cent": 100 * groups.mean()})
            print(f"\n{study}\n{table.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    main()
