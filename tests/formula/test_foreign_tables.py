"""polars and Arrow tables whose own conversion to pandas fails."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pymfb import DataError, match, mfb

N = 60
VISITS = [None if row == 7 else row % 9 for row in range(N)]
COLUMNS = {"t": np.arange(N) % 2, "x": np.cos(np.arange(N)), "visits": VISITS}


def basis(data, terms="x + visits"):
    return match(f"~ t | {terms}", data, tol=np.inf, ratio=1, estimand="ATT").basis


@pytest.mark.parametrize("terms", ["x", "x + visits", "C(visits)", "I(visits // 2)"])
def test_wide_integers_and_lazy_queries_give_the_plain_answer(terms):
    plain = pl.DataFrame(COLUMNS)
    wide = plain.cast({"visits": pl.Int128, "t": pl.Int128})
    nested = plain.with_columns(unused=pl.Series([[1]] * N, dtype=pl.List(pl.Int128)))
    for table in (wide, nested, plain.lazy(), wide.lazy(), wide.to_dict()):
        pd.testing.assert_frame_equal(basis(table, terms), basis(pd.DataFrame(COLUMNS), terms))


@pytest.mark.parametrize("last", [None, 2**100])
def test_long_codes_stay_apart(last):
    codes = pl.Series([2**100 + row % 3 for row in range(N - 1)] + [last], dtype=pl.Int128)
    found = basis(pl.DataFrame(COLUMNS).with_columns(code=codes), "C(code)")
    assert found.sum().tolist() == [20 + bool(last), 20, 19]


def test_arrow_types_that_pandas_lacks():
    union = pa.UnionArray.from_sparse(pa.array([0] * N, pa.int8()), [pa.array(VISITS)])
    for visits in (union, pa.array(VISITS).dictionary_encode("encode")):
        found = basis(pa.table(COLUMNS | {"visits": visits}), "C(visits)")
        pd.testing.assert_frame_equal(found, basis(COLUMNS, "C(visits)"))


def test_what_cannot_be_read_is_named():
    with pytest.raises(DataError, match="Column 'day' of the data cannot be read"):
        basis(pa.table(COLUMNS | {"day": pa.array([10**9] * N, pa.date32())}))
    with pytest.raises(DataError, match="lazy query that fails.*absent"):
        basis(pl.LazyFrame(COLUMNS).select("absent"))


def test_a_lazy_query_is_collected_only_in_the_columns_needed(data):
    polars = pytest.importorskip("polars")
    query = polars.LazyFrame({name: data[name].to_list() for name in ("y", "treat", "x1", "age")})
    query = query.with_columns(
        broken=(polars.col("age").cast(polars.String) + "?").cast(polars.Int64)
    )
    with pytest.raises(polars.exceptions.InvalidOperationError):
        query.collect()
    res = mfb("y ~ treat | x1", query, cov_type="cluster", groups="age")
    assert list(res.design.data) == ["y", "treat", "x1", "age"]


def test_a_spark_frame_is_shown_the_way():
    frame = type("DataFrame", (), {"__module__": "pyspark.sql.dataframe"})()
    with pytest.raises(DataError, match="write.parquet"):
        mfb("y ~ treat | x1", frame)
