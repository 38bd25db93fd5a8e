"""How often curves cover, and how near they come, in studies with a known truth."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import dose_response, mfb
from tests.studies import FOLDER
from vignettes import draws

Rows = list[dict[str, Any]]
# Each truth and its derivative. One fit serves them all, as several outcomes.
SHAPES: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "flat": (lambda d: 0 * d, lambda d: 0 * d),
    "straight": (lambda d: d, lambda d: 1 + 0 * d),
    "bent": (lambda d: d**2 / 2 - d**3 / 10, lambda d: d - 0.3 * d**2),
    "wavy": (lambda d: np.sin(1.5 * d), lambda d: 1.5 * np.cos(1.5 * d)),
}
AT = [-1.64, -1.2, -0.6, 0, 0.6, 1.2, 1.64]  # the middle 90% of a standard normal
OUTCOMES = " + ".join(SHAPES)


def study(kind: str, n: int, seed: int) -> tuple[pd.DataFrame, dict[str, str]]:
    """Draw covariates, a dose and a treatment that depend on them, and the noise."""
    rng, school = np.random.default_rng(seed), np.arange(n) % 100
    x1, x2, luck, noise = columns = rng.standard_normal((4, n))
    if kind == "clusters":  # A fifth of every variance is the cluster's.
        columns[:] = 0.8**0.5 * columns + 0.2**0.5 * rng.standard_normal((4, 100))[:, school]
    data = pd.DataFrame({"x1": x1, "x2": x2, "school": school, "base": x1 + x2 / 2 + noise})
    data["dose"] = 0.4 * x1 - 0.3 * x2 + 0.75**0.5 * luck
    data["treat"] = rng.logistic(size=n) < 0.5 * x1 - 0.4 * x2
    data["w"] = rng.lognormal(0, 0.5, n)
    options = {"clusters": {"groups": "school"}, "weights": {"sampling_weights": "w"}}
    return data, options.get(kind, {})


def coverage(what: str, table: pd.DataFrame, derivative: int) -> Rows:
    """Say whether each interval covers, and each shape's band. A blank point is passed over."""
    rows, in_band = [], True
    for shape, truths in SHAPES.items():
        own = table.loc[shape].dropna()
        truth = truths[derivative](own.index.to_numpy())
        covers = (own["conf_low"] <= truth) & (truth <= own["conf_high"])
        rows += [{"what": f"{what}, {shape}", "row": x, "covers": c} for x, c in covers.items()]
        in_band &= bool(((own["band_low"] <= truth) & (truth <= own["band_high"])).all())
    return [*rows, {"what": f"{what}, band", "row": 0, "covers": in_band}]


def _accepts(res: Any) -> dict[str, Any]:
    accepts = res.flatness_test().loc["flat", "p_value"] > 0.05
    return {"what": "flatness test", "row": 0, "covers": accepts}


def of_dose(kind: str, seed: int) -> Rows:
    """Fit 1,000 rows, in which a unit's response is steeper if its x1 is high."""
    data, options = study(kind, 1000, seed)
    for shape, (truth, _) in SHAPES.items():
        data[shape] = data["base"] + truth(data["dose"]) + 0.3 * data["x1"] * data["dose"]
    res = dose_response(f"{OUTCOMES} ~ dose | x1 + x2", data, at=AT, **options)
    return [*coverage("curve", res.curve(), 0), *coverage("slope", res.slope(), 1), _accepts(res)]


def of_effect(kind: str, seed: int) -> Rows:
    """Fit 2,000 rows, in which the effect has each shape along x1, and varies with x2."""
    data, options = study(kind, 2000, seed)
    for shape, (truth, _) in SHAPES.items():
        data[shape] = data["base"] + data["treat"] * (truth(data["x1"]) + 0.5 * data["x2"])
    res = mfb(f"{OUTCOMES} ~ treat | x1 + x2", data, ratio="entropy", **options)
    along = res.effect_along("x1", at=AT)
    return [*coverage("curve", along.curve(), 0), _accepts(along)]


def of_colangelo_lee(seed: int) -> Rows:
    """Give the error at a dose of 0 in Colangelo and Lee's design, with 100 covariates."""
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((1000, 101))
    x = (steps[:, 1:] + steps[:, :-1]) / 2**0.5  # Neighbours have a correlation of a half.
    index = x @ np.arange(1.0, 101) ** -2
    dose = special.ndtr(3 * index) - 0.5 + 0.75 * rng.standard_normal(1000)
    y = 1.2 * dose + dose**2 + dose * x[:, 0] + 1.2 * index
    y += (0.5 + special.ndtr(x[:, 0])) * rng.standard_normal(1000)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, dose=dose)
    return [
        {
            "what": "terms",
            "row": 0,
            "error": dose_response("y ~ dose | .", data, at=0).params.iloc[0],
        }
    ]


def of_vegetabile(draw: int) -> Rows:
    """Give the errors at doses of 5 to 35, on one of 100 published draws."""
    data, at = _vegetabile()[draw % 100], np.arange(5, 36)
    terms = [f"Z{k}" for k in range(1, 6)]
    squares = " + ".join(f"poly({z}, 2)" if data[z].nunique() > 2 else z for z in terms)
    rows = []
    for what, written in {"squares": squares, "flexible": f"flexible({', '.join(terms)})"}.items():
        curve = dose_response(f"Y ~ A | {written}", data, at=at, tol="soft").params.to_numpy()
        errors = curve - (-0.15 * at**2 + 3.25 * at - 15) / 50
        rows += [{"what": what, "row": x, "error": own} for x, own in zip(at, errors, strict=True)]
    return rows


@cache
def _vegetabile() -> list[pd.DataFrame]:
    data = pd.read_csv(FOLDER / "doses" / "vegetabile_draws.csv.gz")
    return [own for _, own in data.groupby("draw")]


def main() -> None:
    """Print the least, mean and greatest coverage or RMSE over each curve's points."""
    kinds, fits = ("plain", "clusters", "weights"), {"dose": of_dose, "effect": of_effect}
    studies = {f"{name}-{kind}": partial(fit, kind) for name, fit in fits.items() for kind in kinds}
    studies |= {"colangelo-lee": partial(of_colangelo_lee), "vegetabile": partial(of_vegetabile)}
    parser = draws.parser(__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    given = parser.parse_args()
    with draws.backend(given.dask):
        for name in given.studies or studies:
            n = min(given.draws, 100) if name == "vegetabile" else given.draws
            rows = draws.run(studies[name], n, given.n_jobs, name)
            by_point = rows.groupby(["what", "row"], sort=False)
            if "error" in rows:
                each = by_point["error"].agg(lambda errors: np.sqrt(np.mean(errors**2))).round(3)
            else:
                each = 100 * by_point["covers"].mean().round(3)
            table = each.groupby("what", sort=False).agg(["min", "mean", "max"]).round(3)
            print(f"\n{name}\n{table}", flush=True)


if __name__ == "__main__":
    main()
