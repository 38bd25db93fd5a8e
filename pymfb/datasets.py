"""Data to try pymfb on: a simulator with a known effect, and two real studies.

The real studies come from the causaldata package by Nick Huntington-Klein.
"""

import importlib

import numpy as np
import pandas as pd
from scipy import special

from pymfb._base.errors import PymfbError
from pymfb._base.options import whole_number

__all__ = ["nhefs", "nsw_cps", "simulate", "simulate_dose", "simulate_panel"]


def simulate(n: int = 1000, *, effect: float = 2.0, seed: int = 0) -> pd.DataFrame:
    """Simulate a confounded study in which about a third are treated.

    ``x1``, ``x2`` and ``x3`` are independent and uniform, with mean 0 and variance 1. The log odds
    of treatment are ``-0.8 + 0.5 x1 - 0.4 x2``. The untreated outcome is ``x1 + 0.5 x1**2 - x2``
    plus standard normal noise, and treatment adds ``effect + 0.5 x1``. So
    ``"y ~ treat | poly(x1, 2) + x2"`` spans the truth, and ``x3`` is irrelevant.

    Parameters
    ----------
    n : int
    effect : float
        The average effect in the population.
    seed : int

    Returns
    -------
    pandas.DataFrame
        ``y``, ``treat``, ``x1``, ``x2`` and ``x3``. Its ``attrs`` hold the population's true
        ``"ATE"``, ``"ATT"`` and ``"ATC"``.

    Examples
    --------
    >>> from pymfb import datasets
    >>> data = datasets.simulate(500)
    >>> data.shape, round(data.attrs["ATT"], 2)
    ((500, 5), 2.16)
    """
    n, half_range = whole_number("n", n, 1), np.sqrt(3)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    x1, x2, x3 = rng.uniform(-half_range, half_range, (3, n))
    treat = rng.random(n) < _propensity(x1, x2)
    y = x1 + 0.5 * x1**2 - x2 + treat * (effect + 0.5 * x1) + rng.standard_normal(n)
    data = pd.DataFrame({"y": y, "treat": treat.astype(np.int64), "x1": x1, "x2": x2, "x3": x3})

    nodes, weights = np.polynomial.legendre.leggauss(16)
    nodes = half_range * nodes
    treated = _propensity(nodes[:, None], nodes) @ weights / 2
    for estimand, share in (("ATT", treated), ("ATC", 1 - treated)):
        data.attrs[estimand] = effect + 0.5 * float(np.average(nodes, weights=weights * share))
    data.attrs["ATE"] = float(effect)
    return data


def nsw_cps() -> pd.DataFrame:
    """Load the National Supported Work programme's 185 treated men and 15,992 CPS controls.

    The outcome ``re78`` is earnings in 1978. The programme's own randomised experiment put the
    effect on the treated at 1,794 dollars.

    Returns
    -------
    pandas.DataFrame

    References
    ----------
    LaLonde (1986), American Economic Review 76. Dehejia and Wahba (1999), Journal of the American
    Statistical Association 94.

    Examples
    --------
    >>> from pymfb import datasets
    >>> datasets.nsw_cps()["treat"].value_counts().to_dict()
    {0: 15992, 1: 185}
    """
    trial, survey = _causaldata("nsw_mixtape"), _causaldata("cps_mixtape")
    data = pd.concat([trial[trial["treat"] == 1], survey], ignore_index=True).drop(
        columns="data_id"
    )
    return data.astype({name: float if name.startswith("re7") else np.int64 for name in data})


def nhefs() -> pd.DataFrame:
    """Load the NHANES I follow-up study of 1,629 smokers.

    The treatment ``qsmk`` is quitting between 1971 and 1982. The outcome ``wt82_71`` is the weight
    gained in kilograms, and is missing for 63.

    Returns
    -------
    pandas.DataFrame

    References
    ----------
    Hernán and Robins (2020), Causal Inference: What If.

    Examples
    --------
    >>> from pymfb import datasets
    >>> datasets.nhefs().groupby("qsmk")["wt82_71"].mean().round(2).to_dict()
    {0: 1.98, 1: 4.53}
    """
    columns = ["qsmk", "wt82_71", "death", "sex", "race", "age", "education", "smokeintensity"]
    columns += ["smokeyrs", "exercise", "active", "wt71"]
    data = _causaldata("nhefs")[columns].astype(float)
    return data.astype({name: np.int64 for name in columns if not name.startswith("wt")})


def _propensity(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    return np.asarray(special.expit(-0.8 + 0.5 * x1 - 0.4 * x2))


def _causaldata(name: str) -> pd.DataFrame:
    try:
        module = importlib.import_module(f"causaldata.{name}")
    except ImportError as error:
        raise PymfbError("This study comes with causaldata. Run: pip install causaldata") from error
    return pd.DataFrame(module.load_pandas().data)


def simulate_panel(n: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Draw `n` units over the years 2001 to 2010, half of which adopt a treatment.

    They adopt in 2004, 2005, 2007 or 2008, and more often if ``x1`` is high. Its trend is steeper
    too, so trends are parallel only among units alike in ``x1`` and ``x2``. The effect is 1 in the
    year of adoption, and grows by 0.2 a year.

    Returns
    -------
    pandas.DataFrame
        ``unit``, ``year``, ``y``, ``x1`` and ``x2``; ``treated``, which is 0 or 1; and ``adopted``,
        the year of adoption, which is 0 for never.

    Examples
    --------
    >>> from pymfb import datasets
    >>> datasets.simulate_panel(100).shape
    (1000, 7)
    """
    rng, years = np.random.default_rng(seed), np.arange(2001, 2011)
    x1, x2, level = rng.standard_normal((3, whole_number("n", n, 1), 1))
    adopts = rng.logistic(size=x1.shape) < 0.5 * x1 - 0.3 * x2
    adopted = adopts * rng.choice([2004, 2005, 2007, 2008], x1.shape)
    treated = adopts & (years >= adopted)
    y = level + adopts + (years - 2001) * (0.1 + 0.2 * x1 + 0.1 * x2)
    y += treated * (1 + 0.2 * (years - adopted)) + rng.standard_normal(y.shape)
    columns = {"unit": np.arange(n)[:, None], "year": years, "y": y, "x1": x1, "x2": x2}
    columns |= {"treated": 1 * treated, "adopted": adopted}
    return pd.DataFrame({name: np.broadcast_to(x, y.shape).ravel() for name, x in columns.items()})


def simulate_dose(n: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Draw `n` units whose ``dose`` and outcome ``y`` both depend on ``x1`` and ``x2``.

    If every unit had a dose of d, the mean outcome would be ``d + d ** 2 / 2``. A unit's own
    response is steeper if its ``x1`` is high.

    Examples
    --------
    >>> from pymfb import datasets
    >>> datasets.simulate_dose(100).columns.tolist()
    ['y', 'dose', 'x1', 'x2']
    """
    x1, x2, luck, noise = np.random.default_rng(seed).standard_normal((4, whole_number("n", n, 1)))
    dose = 0.4 * x1 - 0.3 * x2 + luck
    y = dose * (1 + 0.3 * x1) + dose**2 / 2 + x1 + 0.5 * x2 + noise
    return pd.DataFrame({"y": y, "dose": dose, "x1": x1, "x2": x2})
