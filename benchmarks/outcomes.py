"""Coverage of the intervals for survival, rates, quantiles and compliers, by simulation."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import match
from pymfb._estimate.censored.cox import log_hazard_ratios
from pymfb._estimate.censored.curve import SurvivalCurve
from vignettes import draws

HORIZON, TIME, SHARES = 8.0, 5.0, [0.1, 0.5, 0.9]
STUDIES = ("independent", "clustered", "dependent censoring", "tails")


def population(study: str, n: int, seed: int, arm: int | None = None) -> pd.DataFrame:
    """Draw a confounded study, or with `arm` the outcomes of all its units under that arm."""
    rng, school = np.random.default_rng([8, seed]), np.arange(n) // 10
    x, z, noise, frailty = rng.standard_normal((4, n))
    t = 1 * (rng.random(n) < special.expit(0.6 * x - 0.3)) if arm is None else np.full(n, arm)
    if study == "clustered":  # The units of a school share the effect of treatment, in part.
        frailty = np.where(t, frailty[school], frailty)
        noise = 0.8 * noise + 0.6 * frailty
    hazard = 0.1 * np.exp(0.7 * x + 0.3 * z + 0.4 * frailty - 0.4 * t)
    death, leaving = rng.exponential(1 / hazard), np.full(n, 0.04)
    if study == "dependent censoring":
        leaving *= np.exp(np.where(t, 0.7, -0.7) * x)
    end = rng.exponential(1 / leaving) if arm is None else np.inf
    years, keen = rng.uniform(0.5, 2, n), rng.random(n) < special.expit(z + noise)
    columns = {"x": x, "z": z, "t": t, "school": school, "years": years, "took": t * keen}
    columns |= {"time": np.minimum(death, end), "event": death <= end}
    columns |= {"visits": rng.poisson(5 * hazard * years), "y": x + z / 2 + t + noise}
    return pd.DataFrame(columns).assign(gain=x + 2 * t * keen + noise)


def truths(study: str) -> dict[str, float]:
    """Work each statistic out on a million units under each arm."""
    one, zero = (population(study, 1_000_000, 0, arm) for arm in (1, 0))
    both = pd.concat([one, zero])
    # The hazards are not quite proportional, so their ratio depends on the follow-up.
    end = np.random.default_rng(0).exponential(25, len(both))
    end = np.full(len(both), HORIZON) if study == "dependent censoring" else end
    time, event = np.minimum(both["time"], end).to_numpy(), (both["time"] <= end).to_numpy()
    logs = log_hazard_ratios(time, event, np.ones(len(both)), 1 - both["t"].to_numpy())[0]
    return {
        "restricted mean": (one["time"].clip(0, HORIZON) - zero["time"].clip(0, HORIZON)).mean(),
        "survival": (one["time"] > TIME).mean() - (zero["time"] > TIME).mean(),
        "hazard ratio": np.exp(logs[0]),
        "rate ratio": np.exp(-0.4),
        "complier effect": 2.0,
        **{f"quantile {share}": 1.0 for share in SHARES},
    }


def draw(study: str, true: dict[str, float], seed: int) -> list[dict[str, Any]]:
    """Estimate each ATE from 1,000 rows."""
    data = population(study, 1000, 1 + seed)
    options = {"cov_type": "cluster", "groups": "school"} if study == "clustered" else {}
    design = match("~ t | poly(x, 3) + poly(z, 2)", data, ratio="efficient")
    censoring = "x" if study == "dependent censoring" else None
    res = design.estimate("Surv(time, event)", horizon=HORIZON, censoring=censoring, **options)
    tables = {"restricted mean": res.tidy(), "survival": res.survival(TIME)}
    tables["hazard ratio"] = res.hazard_ratio()
    if censoring is None:
        others = design.estimate("visits + gain + y", **options)
        tables["rate ratio"] = others.rate_ratio("years", outcome="visits")
        tables["complier effect"] = others.complier_effect("took", outcome="gain")
        quantiles = others.quantile_effects(SHARES, outcome="y")
        tables |= {f"quantile {share}": quantiles.loc[[share]] for share in SHARES}
    rows = [{**table.iloc[0], "statistic": name} for name, table in tables.items()]
    rows[1]["usual"] = _usual_error(design.matched_data())
    return [
        row | {"covered": row["conf_low"] <= true[row["statistic"]] <= row["conf_high"]}
        for row in rows
    ]


def _usual_error(rows: pd.DataFrame) -> float:
    """Give the robust error of the difference in survival, which takes the weights as given."""
    variance = 0.0
    for _, own in rows.groupby("t"):
        weights = own["weights"].to_numpy() / own["weights"].sum()
        slopes = SurvivalCurve(own["time"].to_numpy(), own["event"].to_numpy(), weights).at(TIME)[1]
        variance += np.square(weights * slopes).sum()
    return variance**0.5


def tails(seed: int) -> list[dict[str, Any]]:
    """See if a linear basis's interval for a quantile's ATT covers, or else is cautioned."""
    rng = np.random.default_rng([9, seed])
    x, noise = rng.standard_normal((2, 1000))
    t = rng.random(1000) < special.expit(x - 0.5)
    data, rows = pd.DataFrame({"x": x, "t": t, "y": 2 * x + t + noise}), []
    for terms, share in product(("x", "flexible(x)"), SHARES):
        table = match(f"~ t | {terms}", data, estimand="ATT").estimate("y").quantile_effects(share)
        covered = table["conf_low"].iloc[0] <= 1 <= table["conf_high"].iloc[0]
        cautioned = any(caution.code == "curvature" for caution in table.cautions)
        marks = {"covered": covered, "cautioned": cautioned, "either": covered or cautioned}
        rows.append({"basis": terms, "quantile": share, **marks})
    return rows


def main() -> None:
    """Print a table for each study, in per cent."""
    parser = draws.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=STUDIES)
    options = parser.parse_args()
    with draws.backend(options.dask):
        for study in options.parts:
            print(f"\n{study}")
            if study == "tails":
                rows = draws.run(tails, options.draws, options.n_jobs, study).drop(columns="draw")
                print(100 * rows.groupby(["basis", "quantile"]).mean(), flush=True)
                continue
            each = partial(draw, study, truths(study))
            rows = draws.run(each, options.draws, options.n_jobs, study)
            print(100 * rows.groupby("statistic", sort=False)["covered"].mean())
            shrinkage = (rows["std_error"] / rows["usual"]).mean()
            print(f"Survival's error over the usual robust one: {shrinkage:.2f}", flush=True)


if __name__ == "__main__":
    main()
