"""Every public function and method has an example, which gives the numbers that it shows."""

import doctest
import inspect

import matplotlib
import pytest
from matplotlib import pyplot

import pymfb
import r_bridge
from pymfb import datasets
from tests.r import need

R_PACKAGES = {
    "compare_designmatch": ["designmatch"],
    "compare_did": ["did"],
    "compare_matchit": ["MatchIt", "Rglpk"],
    "Comparison.summary": ["MatchIt", "Rglpk"],
    "to_r": [],
    "write_rds": [],
}


def public():
    """Find our functions and methods, but not those inherited from statsmodels or Python."""
    found = {}
    for package in (pymfb, datasets, r_bridge):
        for name in package.__all__:
            value = getattr(package, name)
            members = inspect.getmembers(value) if inspect.isclass(value) else []
            named = [(f"{name}.{key}", each) for key, each in members if not key.startswith("_")]
            for label, each in [(name, value), *named]:
                is_function = inspect.isfunction(each) or inspect.ismethod(each)
                if is_function and each.__module__.startswith(("pymfb", "r_bridge")):
                    found.setdefault(each, label)
    return {label: each for each, label in found.items()}


PUBLIC = public()


def test_the_search_finds_every_kind_of_function():
    kinds = {"mfb", "simulate", "to_r", "Results.survival", "MatchingForBalance.from_formula"}
    assert kinds <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    call = name.rpartition(".")[2] + "("
    assert any(call in example.source for example in test.examples), f"{name} has no example."
    if name in R_PACKAGES:
        need(*R_PACKAGES[name])
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, _ = runner.run(test, out=report.append)
    pyplot.close("all")
    assert not failed, "".join(report)
