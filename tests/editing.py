"""Saved files of every kind, edits of their fields, and every public use of what they hold."""

import inspect
import io
import json
import zipfile
from functools import partial, reduce
from operator import getitem

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from pymfb import Design, Results, datasets, match, mfb, pool

GONE = object()
WORTH_GIVING = ("tols", "extra", "benchmark")
CODE = "I(x1 + 0 * len('from the file'))"


def study(seed=0):
    rows = np.arange(90)
    data = datasets.simulate(90, seed=seed)[["y", "treat", "x1", "x2", "x3"]]
    return data.assign(g=rows % 2, h=rows % 3, many=rows % 26, w=1 + rows % 4 / 4)


def with_odd_columns():
    days = pd.date_range("2020-01-01", periods=90, freq="D", tz="Europe/Paris")
    return study().assign(
        nullable=pd.array([1, None, 3] * 30, dtype="Int64"),
        text=pd.array(["a", None, "b"] * 30, dtype="string"),
        binned=pd.cut(np.arange(90), 3),
        ranged=pd.Categorical.from_codes([0, 1, 2] * 30, pd.RangeIndex(3)),
        zoned=days,
        month=days.tz_localize(None).to_period("M"),
        mixed=[days[0], (1, "a"), days[0].date()] * 30,
        arrow=days.astype("timestamp[us, tz=Europe/Paris][pyarrow]"),
    ).set_index(["h", days], drop=False)  # fmt: skip


def on_dask(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)


def _fit(terms="x1 + x2", data=None, **options):
    return mfb(f"y ~ treat | {terms}", study() if data is None else data, **{"tol": 0.3} | options)


MAKERS = {
    "design": lambda: match("~ treat | x1", study(), tol={"x1": 0.2}, exact="g", ratio=1).rematch(),
    "result": lambda: _fit(adjust=True, cov_type="cluster", groups="many"),
    "columns": lambda: _fit(data=with_odd_columns()),
    "sparse": lambda: _fit("x1 + C(many)", tol=1.0, estimand="ATT"),
    "split": lambda: match("~ treat | x1", study(), tol=0.3, by="g"),
    "subgroups": lambda: _fit("x1", by="g", cov_type="cluster", groups="many"),
    "pooled": lambda: pool([_fit("x1", study(seed)) for seed in (0, 1)]),
    "learned": lambda: _fit("learned(x1, x2)", tol="auto"),
    "calipers": lambda: _fit(method="cardinality", caliper={"I(x3 / 2)": 1}, fine={"h": 2}),
    "weights": lambda: _fit(method="profile", sampling_weights="w"),
    "arms": lambda: mfb("y + x3 ~ h | x1", study(), tol=0.3, control=0),
    "target": lambda: _fit(method="profile", target=study(1)),
    "overlap": lambda: _fit(estimand="ATO"),
    "survival": lambda: mfb("Surv(exp(y), h > 0) ~ treat | x1", study(), tol=0.3, censoring="x2"),
    "dask": lambda: _fit(data=on_dask(study()), cov_type="cluster", groups="many"),
    "tuned": lambda: _fit("x1", tol="tune", estimand="ATT"),
}


class Saved:
    """A file's manifest and its other members."""

    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.text = self.members.pop("manifest.json")

    def fields(self, entry=GONE, keys=()):
        """Give the keys and value of every field. Of a list of single values, give the first."""
        entry = json.loads(self.text) if entry is GONE else entry
        if isinstance(entry, dict) and "$array" in entry:
            entry = np.load(io.BytesIO(self.members[entry["$array"]]))
        if keys:
            yield keys, entry
        inner = entry.items() if isinstance(entry, dict) else []
        if isinstance(entry, list):
            inner = enumerate(entry[:1] if len(entry) > 3 and keys[-1] != "columns" else entry)
        for key, value in inner:
            yield from self.fields(value, (*keys, key))

    def write(self, path, changes):
        """Write the file with new values under some keys."""
        manifest, members = json.loads(self.text), dict(self.members)

        def store(array):
            np.save(buffer := io.BytesIO(), array)
            members[name := f"arrays/new{len(members)}.npy"] = buffer.getvalue()
            return {"$array": name}

        for (*outer, last), value in changes.items():
            entry = reduce(getitem, outer, manifest)
            if value is GONE:
                del entry[last]
            else:
                entry[last] = value
        members["manifest.json"] = json.dumps(manifest, default=store)
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path


def edits_of(value):
    """Name and give the values to put in a field's place: of other types, and wrong of its own."""
    edits = {"gone": GONE, "null": None, "seven": 7, "code": CODE, "list": [], "dict": {}}
    edits["hollow"] = np.empty((10**9, 0))
    if isinstance(value, np.ndarray):
        edits |= {"short": value[:-1], "deep": value[None], "reversed": value[::-1]}
        edits |= {"zero": np.zeros_like(value), "text": value.astype(str)}
        wrong = {"f": [np.nan, np.inf, -1, 1e300], "i": [-1, 31_000_000, 2**62], "b": [0, 1]}
        for number in wrong.get(value.dtype.kind, []) if value.size else []:
            edited = value.astype(np.int64 if value.dtype.kind == "i" else value.dtype)
            edited.flat[value.size // 2] = number
            edits[f"one {number}"] = edited
    elif isinstance(value, bool):
        edits["flipped"] = not value
    elif isinstance(value, int | float):
        edits |= {str(n): n for n in (0, -1, 0.5, value + 1, 10**9, 10**30, np.nan, np.inf)}
    elif isinstance(value, str):
        edits |= {"empty": "", "column": "x2", "half": "\ud800", "maths": "$\\frac{$"}
    elif isinstance(value, list):
        edits |= {"short": value[:-1], "long": value + value[-1:], "reversed": value[::-1]}
        edits["nested"] = reduce(lambda inner, _: ["tuple", [inner]], range(200), 1)
    elif value is None:
        edits |= {"true": True, "half": 0.5, "pairs": [[CODE, 1.0]]}
    return edits


def uses_of(loaded, folder, name="loaded"):
    """Find every public attribute and method, of this and of the designs and results inside it."""
    arguments = {"path": folder / "again.mfb", "outcome": "x3", "covariate": "x1"}
    arguments |= {"r_matrix": None, "counts": None, "tols": [0.4], "extra": "x3", "column": "x2"}
    arguments |= {"benchmark": "x1", "exposure": "I(1 + x3^2)", "took": "I(x3 > 0)"}

    def use(member):
        value = getattr(loaded, member)
        if callable(value):
            given = {}
            for key, parameter in inspect.signature(value).parameters.items():
                is_needed = parameter.default is parameter.empty or key in WORTH_GIVING
                if is_needed and parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                    given[key] = arguments[key]  # A new method's argument needs a value above.
            if "r_matrix" in given:
                given["r_matrix"] = np.eye(len(loaded.params))[:1]
            if "counts" in given:
                given["counts"] = loaded.counts
            try:
                value = value(**given)
            finally:
                plt.close("all")
        for form in dir(value):
            if form.startswith("as_") and type(value).__module__.startswith("pymfb"):
                getattr(value, form)()

    members = [member for member in dir(loaded) if not member.startswith("_")]
    uses = {f"{name}.{member}": partial(use, member) for member in members}
    for member in {"design", "subgroups", "imputations"}.intersection(members):
        inner = getattr(loaded, member)
        inner = [*inner.values()] if isinstance(inner, dict) else inner
        inner = inner if isinstance(inner, Design | Results) else inner[0]
        uses |= uses_of(inner, folder, f"{name}.{member}")
    return dict(sorted(uses.items()))
