"""Data frames other than pandas' own."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import lazycur as lc

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")

FRAME = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=["z", "a", "m"])
KINDS = {
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame).replace_schema_metadata(),
    "arrow from pandas": pa.Table.from_pandas,
    "record batch": lambda frame: pa.RecordBatch.from_pandas(frame).replace_schema_metadata(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}
each_kind = pytest.mark.parametrize("convert", KINDS.values(), ids=KINDS)


@each_kind
def test_column_names_are_labels(convert):
    result = lc.cur(convert(FRAME), 3, rng=0)
    assert_array_equal(result.column_labels["column"], FRAME.columns[result.column_indices])
    assert np.allclose(result.toarray(), FRAME)


@each_kind
def test_nulls_are_missing_whatever_the_type(convert):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], "Int64"),
            "flag": pd.array([True, False, None], "boolean"),
            "size": np.float32([0.5, 1, 2]),
        }
    )
    expected = [[1, 1, 0.5], [np.nan, 0, 1], [3, np.nan, 2]]
    assert_array_equal(lc.as_oracle(convert(frame)).rows(slice(None)), expected)


@each_kind
@pytest.mark.parametrize("column", ["7", pd.Timestamp("2020")])
def test_a_column_that_is_not_numbers_is_named(convert, column):
    with pytest.raises(TypeError, match="column 'other'"):
        lc.as_oracle(convert(FRAME.assign(other=column)))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_decimals_are_numbers(make):
    table = make({"price": [decimal.Decimal("1.5"), None], "count": [1, 2]})
    assert_array_equal(lc.as_oracle(table).rows(slice(None)), [[1.5, 1], [np.nan, 2]])


@pytest.mark.parametrize("kind", ["arrow from pandas", "dask"])
def test_an_index_labels_the_rows_and_is_no_column(kind):
    frame = FRAME.set_axis(pd.Index(np.arange(40) ** 2, name="id"))
    result = lc.cur(KINDS[kind](frame), 3, rng=0)
    assert result.shape == (40, 3)
    assert_array_equal(result.row_labels["id"], result.row_indices**2)


def test_a_dask_frame_is_read_by_partitions_and_every_load_is_counted():
    loaded = []

    def load(part):
        loaded.append(len(part))
        return part

    lazy = dd.from_pandas(FRAME, npartitions=4).map_partitions(load, meta=FRAME[:0])
    oracle = lc.as_oracle(lazy)
    assert oracle.chunks == (10, 3)
    assert_array_equal(oracle.rows([12]), FRAME.iloc[[12]])
    assert oracle.reads.fraction == sum(loaded) / 40 == 1.25
    loaded.clear()
    assert lc.svd(lazy, 2, method="pass", budget=2).reads.fraction == sum(loaded) / 40 == 2


def test_a_dask_frame_may_have_empty_partitions(tmp_path):
    dd.from_pandas(FRAME, npartitions=8).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    oracle = lc.as_oracle(lazy[lazy.a > 0.8][["m", "z"]])
    assert_array_equal(oracle.rows(slice(None)), FRAME[FRAME.a > 0.8][["m", "z"]])


def test_a_lazy_polars_frame_is_told_to_collect():
    with pytest.raises(TypeError, match="collect"):
        lc.as_oracle(pl.from_pandas(FRAME).lazy())


@pytest.mark.filterwarnings("ignore:the blocks of this dask array")
def test_a_dask_frame_that_was_sorted_is_read():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3))).add_prefix("x")
    lazy = dd.from_pandas(frame, npartitions=4).sort_values("x1")
    np.testing.assert_array_equal(lc.as_oracle(lazy), frame.sort_values("x1"))
