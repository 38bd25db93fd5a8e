import os

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from pymfb import datasets

matplotlib.use("Agg")
# The tests already use every core, and each new pool of processes would import everything again.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"


@pytest.fixture(autouse=True)
def no_figures_left():
    """matplotlib warns once 20 are open, in whichever test comes next."""
    yield
    pyplot.close("all")


@pytest.fixture
def data():
    """Three hundred rows with a covariate of every common kind."""
    frame = datasets.simulate(300, seed=1)
    rng = np.random.default_rng(1)
    return frame.assign(
        age=rng.integers(18, 60, 300),
        region=rng.choice(["north", "south", "west"], 300),
        married=rng.integers(0, 2, 300),
    )
