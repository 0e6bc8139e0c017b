"""Each row of the manual's table of automatic choices, and each change of course."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
import zarr
from chunked_suite import weak_signal
from serving import serving
from support import Counted, gram, low_rank, stored

import lazycur as lc

NOISY = low_rank(1000, 1000, 5, 0.01)


def chunked(*chunks):
    return lc.as_oracle(NOISY, chunks=chunks)


@pytest.mark.parametrize(
    ("kind", "source", "options", "method", "words"),
    [
        ("cur", NOISY, {"method": "uniform"}, "uniform", "method='uniform' was asked for"),
        ("svd", NOISY[:200], {}, "pass", "so small"),
        ("cur", lc.as_oracle(gram(300, 5), psd=True), {}, "rpcholesky", "positive semidefinite"),
        (
            "cur",
            lc.gallery.hilbert(900),
            {"rank": None, "tol": 1e-4},
            "cross",
            "tolerance is tight",
        ),
        ("svd", chunked(10, 1000), {}, "pass", "fewest strips"),
        ("svd", chunked(50, 50), {"budget": 0.9}, "strips", "budget is too small for a pass"),
        ("svd", NOISY, {"within": 1}, "pass", "within=1"),
        ("svd", chunked(125, 250), {}, "pass", "cheap to read, and the first strips would be"),
        ("svd", NOISY, {}, "strips", "cheap to read, so strips are sampled, up to 25%"),
        ("svd", Counted(NOISY).oracle(), {}, "strips", "expensive to read, so strips"),
        ("cur", chunked(10, 1000), {"lazy": True}, "pass", "strips of rows are the cheaper"),
        ("pca", NOISY[:, :40], {}, "gram", "Gram matrix is small"),
        ("svd", NOISY[:, :40], {"passes": 1}, "krylov", "No Gram matrix"),
        ("svd", np.tile(NOISY[:, :40], (9, 1)).T, {"lazy": True}, "row_sample", "of columns"),
    ],
)
def test_the_plan_and_the_result_give_one_reason(kind, source, options, method, words):
    options = {"rank": 5} | options
    plan, result = (
        lc.plan(source, kind=kind, **options),
        getattr(lc, kind)(source, rng=0, **options),
    )
    assert plan.method == result.method == method and words in plan.reason
    assert result.reason == plan.reason and plan.reason in repr(plan)


def with_gaps(matrix):
    return np.where(np.random.default_rng(0).random(matrix.shape) < 0.02, np.nan, matrix)


@pytest.mark.parametrize(
    ("source", "options", "first", "words"),
    [
        (weak_signal(1000), {"rank": 6}, "strips", "But a sample of"),
        (with_gaps(low_rank(800, 800, 3)), {"tol": 1e-6}, "cross", "But 'cross' met a missing"),
        (lc.as_oracle(gram(300, 300), psd=True), {"rank": 2}, "rpcholesky", "left an error of"),
    ],
)
def test_a_change_of_course_is_added_to_the_reason(source, options, first, words, tmp_path):
    plan, result = lc.plan(source, kind="svd", **options), lc.svd(source, rng=0, **options)
    assert plan.method == first != result.method
    assert result.reason.startswith(plan.reason) and words in result.reason
    result.save(tmp_path / "saved")
    assert lc.load(tmp_path / "saved").reason == result.reason


def test_a_function_is_sampled_where_an_array_of_its_values_is_read_whole():
    matrix = scipy.linalg.toeplitz(np.exp(-np.arange(600) / 30))
    assert lc.svd(lc.as_oracle(matrix), 22, rng=0).method == "pass"
    result = lc.svd(Counted(matrix).oracle(), 22, rng=0)
    assert result.method == "strips" and result.reads.fraction < 0.75


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stores_are_expensive_where_they_are_remote(tmp_path):
    def is_expensive(source):
        return "expensive" in lc.plan(source, 2).reason

    data = xr.Dataset({"v": (("t", "x"), NOISY)})
    data.to_zarr(tmp_path / "a.zarr", encoding={"v": {"chunks": (50, 50)}})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"v": {"chunksizes": (50, 50)}})
    local = [tmp_path / "a.zarr", tmp_path / "a.nc", stored(NOISY, (50, 50))]
    assert not any(map(is_expensive, [*local, zarr.open_array(f"file://{tmp_path}/a.zarr/v")]))
    with serving(tmp_path) as server:
        url = f"{server.url}/a.zarr"
        remote = [url, f"{server.url}/a.nc", lc.as_oracle(url).T, xr.open_zarr(url, chunks=None)]
        assert list(map(is_expensive, remote)) == [True] * 4
