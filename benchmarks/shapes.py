"""Simulated studies of a chosen size and shape. Each is a formula's covariates and a frame."""

import numpy as np
import pandas as pd
from scipy import special

SHAPES = [
    "plain",
    "rare treatment",
    "poor overlap",
    "heavy tails",
    "factors only",
    "500 levels",
    "splines",
    "infeasible",
]


def simulate(shape: str, n: int, columns: int = 20, seed: int = 0) -> tuple[str, pd.DataFrame]:
    """Give the covariates' terms and the data, whose outcome is `y` and treatment `treat`."""
    rng = np.random.default_rng(seed)
    p = columns // 2
    x = rng.standard_t(3, (p, n)) if shape == "heavy tails" else rng.standard_normal((p, n))
    index = np.tanh(x / 2).sum(axis=0) * 2.4 / np.sqrt(p)
    data = {f"x{k}": x[k] for k in range(p)}
    terms = [f"poly(x{k}, 2)" for k in range(p)]
    log_odds = -0.7 + 0.5 * index
    if shape == "rare treatment":
        log_odds = -4.7 + 0.5 * index
    elif shape == "poor overlap":
        log_odds = -0.7 + 2.0 * index
    elif shape == "factors only":
        terms = [f"f{k}" for k in range(columns // 4)]
        for k, name in enumerate(terms):
            data[name] = pd.Categorical.from_codes(np.digitize(x[k], [-0.8, 0, 1]), list("abcd"))
    elif shape == "500 levels":
        data["site"] = pd.Categorical(rng.integers(500, size=n))
        log_odds += rng.normal(0, 0.3, 500)[data["site"].codes]
        terms.append("site")
    elif shape == "splines":
        data["x1"] = x[0] + 0.01 * x[1]
        terms = [f"bs(x{k}, df=5)" for k in range(columns // 5)]
    treat = rng.random(n) < special.expit(log_odds)
    if shape == "infeasible":
        data["x0"] = np.where(treat, np.abs(x[0]), x[0] - 0.5)
    data |= {"treat": treat.astype(np.int64), "y": index + treat + rng.standard_normal(n)}
    if shape == "weighted":
        data["w"] = np.exp(0.2 * data["y"] + 0.3 * rng.standard_normal(n))
    elif shape == "three arms":
        data["treat"] = np.where(treat, 1, 2 * (rng.random(n) < special.expit(-0.3 * x[0])))
    elif shape == "survival":
        death, leaving = rng.exponential(np.exp(0.3 * data["y"])), rng.exponential(3, n)
        data |= {"y": np.minimum(death, leaving), "died": death <= leaving}
    return " + ".join(terms), pd.DataFrame(data)
