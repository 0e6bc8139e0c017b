"""Dask arrays whose blocks share work, such as the mean in ``x - x.mean("time")``."""

import pickle

import dask
import dask.array as da
import distributed
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import low_rank

import lazycur as lc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.date_range("2000", periods=240, freq="MS")
CUBE = xr.DataArray(
    5 + low_rank(240, 600, 3, 0.01).reshape(240, 20, 30), {"time": MONTHS}, ("time", "y", "x")
)
FETCHED = []


def fetch(block):
    FETCHED.append(block.size)
    return block


def lazy(chunks=(12, 20, 30)):
    FETCHED.clear()
    blocks = da.from_array(CUBE.values, chunks)
    return CUBE.copy(data=blocks.map_blocks(fetch, meta=np.empty((0, 0, 0))))


def passes_made():
    return sum(FETCHED) / CUBE.size


def centred(x):
    return x - x.mean("time")


def seasonal(x):
    return x.groupby("time.month") - x.groupby("time.month").mean()


def detrended(x):
    return x - xr.polyval(x.time, x.polyfit("time", 1).polyfit_coefficients)


ANOMALIES = {
    "mean": (centred, 1),
    "mean and deviation": (lambda x: centred(x) / x.std("time"), 1),
    "deviation of the anomalies": (lambda x: centred(x) / centred(x).std("time"), 2),
    "overall maximum": (lambda x: x / x.max(), 1),
    "baseline": (lambda x: x - x[:60].mean("time"), 0.25),
    "first map": (lambda x: x - x[0], 0.05),
    "seasonal": (seasonal, 1),
    "seasonal, scaled": (lambda x: seasonal(x) / seasonal(x).std("time"), 2),
    "trend": (detrended, 1),
    "nothing shared": (lambda x: 2 * x + 1, 0),
}


@pytest.mark.parametrize("chunks", [(12, 20, 30), (12, 10, 15)])
@pytest.mark.parametrize(("anomalies", "first"), ANOMALIES.values(), ids=ANOMALIES)
def test_statistics_are_computed_once_and_counted(anomalies, first, chunks):
    oracle = lc.as_oracle(anomalies(lazy(chunks)))
    options = {"method": "pass", "memory": "8MB"}
    planned = lc.plan(oracle, 3, kind="svd", **options)
    assert not FETCHED and planned.expected.fraction == pytest.approx(first + 1)
    result = lc.svd(oracle, 3, rng=0, **options)
    assert result.reads.fraction == oracle.reads.fraction == pytest.approx(first + 1)
    assert passes_made() == pytest.approx(first + 1)
    dense = anomalies(CUBE).values.reshape(240, -1)
    assert_allclose(result.s[0], np.linalg.norm(dense, 2), rtol=1e-4)
    assert lc.svd(oracle, 3, rng=0, **options).reads.fraction == pytest.approx(1)


def test_the_budget_covers_the_statistics():
    with pytest.raises(lc.BudgetError, match=r"budget=2 .*first needs 1 pass for .* a mean"):
        lc.svd(centred(lazy()), 3, method="pass", budget=1.5)
    assert not FETCHED
    assert lc.svd(centred(lazy()), 3, method="pass", budget=2, rng=0).reads.fraction == 2


@pytest.mark.parametrize(
    "view", [lambda o: o, lambda o: o.T, lambda o: o.select(slice(24)), lc.standardize]
)
def test_views_and_direct_reads_count_the_statistics(view):
    oracle = lc.as_oracle(centred(lazy()))
    view(oracle).block([0], [0])
    assert oracle.reads.fraction == passes_made() == 1.05


def test_a_pickled_oracle_keeps_its_statistics():
    oracle = lc.as_oracle(centred(lazy()))
    oracle.rows([0])
    last = pickle.loads(pickle.dumps(oracle)).rows([239])
    assert passes_made() == 1.1
    assert_allclose(last[0], centred(CUBE)[239].values.ravel())


def test_blocks_from_delayed_reads_share_a_mean():
    FETCHED.clear()
    years = [dask.delayed(fetch)(year) for year in np.split(CUBE.values, 20)]
    x = da.concatenate([da.from_delayed(year, (12, 20, 30), float) for year in years])
    assert lc.pca(x - x.mean(0), 3, memory="8MB").reads.fraction == pytest.approx(passes_made())


def test_statistics_too_large_for_the_memory_are_warned_of():
    x = da.random.default_rng(0).random((4, 1000, 600), chunks=(1, 20, 600))
    oracle = lc.as_oracle(x - x.mean(0), row_dims=(0, 1))
    with pytest.warns(UserWarning, match=r"may read those 4\.0 times; set memory='9.6 MB'"):
        lc.svd(oracle, 1, method="pass", memory="8MB", rng=0)


def test_blocks_that_each_need_every_input_are_warned_of():
    with pytest.warns(UserWarning, match=r"may read those 10\.0 times"):
        lc.svd(lazy().chunk(time=-1, y=2), 3, rng=0)


def test_a_cluster_computes_the_statistics_once():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster),
    ):
        result = lc.svd(seasonal(lazy()), 3, method="pass", memory="8MB", rng=0)
    assert result.reads.fraction == passes_made() == 2
    assert_allclose(result.s[0], np.linalg.norm(seasonal(CUBE).values.reshape(240, -1), 2), 1e-4)
