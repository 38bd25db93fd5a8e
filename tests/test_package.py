"""The package as a whole: its layers, its imports, its data sets, and how it behaves when slow."""

import ast
import graphlib
import inspect
import subprocess
import sys
import time
from collections import Counter

import pytest

import pymfb
import r_bridge
from pymfb import datasets
from pymfb._base import keywords as _keywords
from pymfb._base import monitor as _monitor
from tests.studies import ROOT

# A module imports only from its own layer and those before it.
LAYERS = """
    _base datasets _learning _formula _study _solve _match _estimate _report _statistics _panel
    _curve _dask _storage _api __init__
""".split()
CONFINED = {"formulaic": "_formula", "patsy": "_formula", "highspy": "_solve", "pulp": "_solve"}
CONFINED |= {"sklearn": "_learning", "joblib": "_learning", "dask": "_dask"}


def imports(path):
    """The modules that a file imports, even if only for types."""
    tree = ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    for path in (ROOT / "pymfb").rglob("*.py"):
        layer = path.relative_to(ROOT / "pymfb").parts[0].removesuffix(".py")
        for package, *rest in imports(path):
            assert CONFINED.get(package, layer) == layer, path
            assert package not in ("r_bridge", "rpy2"), path
            assert package != "pandas" or layer not in ("_learning", "_solve"), path
            assert package != "pymfb" or LAYERS.index(rest[0]) <= LAYERS.index(layer), path
    for path in (ROOT / "r_bridge").glob("*.py"):
        assert all(n[0] != "pymfb" or set(n[1:]) <= set(pymfb.__all__) for n in imports(path)), path


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "pymfb").rglob("*.py")
    }

    def module(parts):
        return ".".join(parts if ".".join(parts) in paths else parts[:-1])

    needs = {name: {module(each) for each in imports(path)} for name, path in paths.items()}
    assert list(graphlib.TopologicalSorter(needs).static_order())


def test_one_name_names_one_class():
    files = [*(ROOT / "pymfb").rglob("*.py"), *(ROOT / "r_bridge").glob("*.py")]
    nodes = [node for path in files for node in ast.parse(path.read_text("utf-8")).body]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, n in names.items() if n > 1 and not name.startswith("_")] == []


def test_only_the_methods_own_files_and_the_bridge_know_a_methods_name():
    def names(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        tested = (
            part for node in nodes if isinstance(node, ast.Compare) for part in ast.walk(node)
        )
        return {part.value for part in tested if isinstance(part, ast.Constant)}

    files = [*(ROOT / "pymfb").rglob("*.py"), *(ROOT / "r_bridge").glob("*.py")]
    looking = [path.name for path in files if names(path) & {"balance", "cardinality", "profile"}]
    assert looking == ["_compare.py"]


def test_help_shows_every_option_with_its_default():
    shown = inspect.signature(pymfb.mfb).parameters
    assert set(shown) == {"formula", "data", *_keywords.OPTIONS}
    assert all(f"\n{name} :" in inspect.getdoc(pymfb.mfb) for name in shown)
    for function in (pymfb.match, pymfb.Design.estimate):
        for name, parameter in inspect.signature(function).parameters.items():
            assert name in ("self", "outcome") or parameter == shown[name]


def test_importing_loads_no_optional_or_heavy_package():
    heavy = {"matplotlib", "pulp", "rpy2", "highspy", "sklearn"}
    code = f"import sys, pymfb; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for package in (pymfb, datasets, r_bridge):
        for name in package.__all__:
            value = getattr(package, name)
            members = vars(value) if inspect.isclass(value) else {}
            for part in [name, *(member for member in members if not member.startswith("_"))]:
                assert inspect.getdoc(value if part == name else getattr(value, part)), part
                assert part in reference, part


def test_the_simulators_stated_effects_are_true():
    data = datasets.simulate(400_000, effect=1, seed=3)
    for estimand, rows in (("ATT", data["treat"] == 1), ("ATC", data["treat"] == 0)):
        assert data.attrs[estimand] == pytest.approx(1 + 0.5 * data["x1"][rows].mean(), abs=0.005)
    assert datasets.simulate(9, seed=1).equals(datasets.simulate(9, seed=1))


def test_the_real_studies():
    assert datasets.nsw_cps()["treat"].value_counts().to_dict() == {0: 15_992, 1: 185}
    assert (len(datasets.nhefs()), datasets.nhefs()["wt82_71"].isna().sum()) == (1629, 63)


def test_progress_shows_only_when_asked_or_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(_monitor, "QUIET_SECONDS", 0)
    for progress in (None, True):
        with _monitor.Monitor(progress=progress) as monitor:
            monitor.stage, monitor.best, monitor.bound = "closing the gap", 1200, 1203
            shown = ""
            for _ in range(100 if progress else 3):
                time.sleep(0.1)
                if "best" in (shown := shown + capsys.readouterr().err):
                    break
        assert ("closing the gap, best 1,200, bound 1,203" in shown) == bool(progress)


def test_every_public_signature_can_be_inspected():
    """Python evaluates annotations when asked, and fails on a name imported only for types."""
    values = [getattr(each, name) for each in (pymfb, datasets, r_bridge) for name in each.__all__]
    for kind in list(filter(inspect.isclass, values)):
        values += [own for _, own in inspect.getmembers(kind, inspect.isfunction)]
    shown = [str(inspect.signature(own)) for own in values if inspect.isfunction(own)]
    assert any("-> 'Axes'" in each for each in shown)
