"""Studies whose true effects are known: three public benchmarks, and simulations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pymfb import datasets
from tests.studies import FOLDER

KNOWN = FOLDER / "known"


@dataclass(frozen=True)
class Truth:
    """Covariates with ``y`` and ``z``, and the effect. Errors are reported in units of `unit`.

    A `conditional` effect is that in these very units.
    """

    data: pd.DataFrame
    estimand: str
    effect: float
    unit: float = 1.0
    conditional: bool = False


@functools.cache
def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(KNOWN / name)


def instances(benchmark: str) -> pd.DataFrame:
    """List a benchmark's instances. Of ACIC 2017, those that are strongly confounded."""
    table = _table("truth.csv")
    return table[(table["benchmark"] == benchmark) & (table["confounding"] != "weak")]


def published(benchmark: str, number: int) -> Truth:
    """Read one instance of a public benchmark."""
    row, simulated = instances(benchmark).iloc[number], _table(f"{benchmark}.csv.gz")
    y, z = simulated[f"y{row['instance']}"], simulated[f"z{row['instance']}"]
    data = _table(f"{benchmark}_x.csv.gz").assign(y=y, z=z)
    unit = 1.0 if benchmark == "ihdp" else row["sd_y"]
    return Truth(data, row["estimand"], row["truth"], unit, conditional=True)


def designs_of_2019(track: str) -> pd.DataFrame:
    """List ACIC 2019's designs of the "low" or the "high" dimension, by name."""
    table = _table("acic2019/truth.csv")
    table = table.set_index(table["file"].str.removesuffix(".csv.gz").rename("design"))
    return table[table["track"] == track]


def acic2019(design: str, number: int) -> Truth:
    """Read one replication of a design."""
    data = _table(f"acic2019/{design}.csv.gz")
    own = data[data["replication"] == data["replication"].unique()[number]]
    effect = designs_of_2019(design.rstrip("0123456789")).loc[design, "ate"]
    return Truth(own.drop(columns="replication"), "ATE", effect)


def many_sites(seed: int) -> Truth:
    """Draw 2,400 rows from 120 sites, each of which moves both treatment and outcome."""
    rng, n = np.random.default_rng([5, seed]), 2400
    site, x = rng.integers(120, size=n), rng.standard_normal(n)
    quality = rng.uniform(-1.7, 1.7, 120)[site]
    z = rng.random(n) < special.expit(0.8 * quality + 0.4 * x)
    y = z + x + 2 * quality + rng.standard_normal(n)
    return Truth(pd.DataFrame({"x": x, "site": np.char.mod("s%d", site), "z": z, "y": y}), "ATE", 1)


def kang_schafer(seed: int) -> Truth:
    """Draw Kang and Schafer's (2007) design, in which only transforms of the causes are seen."""
    rng = np.random.default_rng([2, seed])
    a, b, c, d = rng.standard_normal((4, 1000))
    seen = [np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
    y = 210 + 27.4 * a + 13.7 * (b + c + d) + rng.standard_normal(1000)
    z = rng.random(1000) < special.expit(-a + 0.5 * b - 0.25 * c - 0.1 * d)
    return Truth(pd.DataFrame(np.column_stack(seen)).add_prefix("x").assign(y=y, z=z), "ATE", 0.0)


def simulated(n: int, seed: int) -> Truth:
    """Draw `datasets.simulate`."""
    return Truth(datasets.simulate(n, seed=seed).rename(columns={"treat": "z"}), "ATE", 2.0)


def noise(seed: int) -> Truth:
    """Draw a confounded treatment, and an outcome that depends on nothing."""
    y = np.random.default_rng([3, seed]).standard_normal(1000)
    return Truth(simulated(1000, seed).data.assign(y=y), "ATE", 0.0)


def _ridge(x: np.ndarray) -> np.ndarray:
    along = x[:, :6].sum(axis=1) / 6**0.5
    return 2 * np.sin(2 * along) + along


def _bump(x: np.ndarray) -> np.ndarray:
    return 6 * np.exp(-np.square(x[:, :4] - 0.5).sum(axis=1) / 4)


def _waves(x: np.ndarray) -> np.ndarray:
    first, second = x[:, :4] @ [1, 1, 1, 1] / 2, x[:, 2:8] @ [1, -1, 1, -1, 1, -1] / 6**0.5
    return 3 * np.cos(1.5 * first) * np.sin(1.5 * second)


SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ridge": _ridge,
    "bump": _bump,
    "waves": _waves,
}


def smooth(shape: str, seed: int) -> Truth:
    """Draw 1,500 rows of ten covariates. One smooth function drives treatment and outcome."""
    rng = np.random.default_rng([4, seed])
    x = rng.standard_normal((1500, 10))
    mean = SHAPES[shape](x)
    z = rng.random(1500) < special.expit((mean - mean.mean()) / mean.std() - 0.5)
    y = mean + z + rng.standard_normal(1500)
    return Truth(pd.DataFrame(x).add_prefix("x").assign(y=y, z=z), "ATE", 1.0)
