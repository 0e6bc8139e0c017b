"""Missing entries, and the conventions that mark them."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support import CUR_METHODS, best_error, covers, error_of, low_rank, stored

import lazycur as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
both = pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
GRIDS = [None, (25, 25), (200, 200), (40, 10**6), (10**6, 40)]


def punctured(matrix, share, seed=1):
    return np.where(np.random.default_rng(seed).random(matrix.shape) < share, np.nan, matrix)


@pytest.mark.parametrize(
    ("decompose", "method"),
    [(lc.cur, m) for m in CUR_METHODS] + [(lc.svd, "auto"), (lc.svd, "subspace")],
)
@pytest.mark.parametrize("chunks", [None, (25, 25), (40, 500)])
def test_lines_missing_throughout_are_never_chosen_and_come_back_nan(decompose, method, chunks):
    matrix = low_rank(600, 500, 3)
    matrix[:, 10:31] = matrix[[5, 599]] = np.nan
    hiding = np.ma.array(np.nan_to_num(matrix, nan=1e20), mask=np.isnan(matrix))
    options = {"n_rows": 10, "n_columns": 10} if decompose is lc.cur else {}
    result, masked = (
        decompose(lc.as_oracle(a, chunks=chunks), 3, method=method, rng=0, **options)
        for a in (matrix, hiding)
    )
    np.testing.assert_allclose(result.toarray(), matrix, atol=1e-9)
    np.testing.assert_array_equal(masked.toarray(), result.toarray())
    assert (result.missing_rows.tolist(), result.missing_columns.tolist()) == (
        [5, 599],
        list(range(10, 31)),
    )
    if decompose is lc.cur:
        assert not set(result.column_indices) & set(range(10, 31)) and not set(
            result.row_indices
        ) & {5, 599}
        np.testing.assert_array_equal(result.R, matrix[result.row_indices])


@pytest.mark.parametrize("method", ["uniform", "block"])
def test_a_missing_line_that_was_drawn_is_replaced(method):
    matrix = low_rank(300, 200, 3)
    matrix[:, :60] = matrix[:90] = np.nan
    for seed in range(6):
        assert error_of(lc.cur(matrix, 3, method=method, rng=seed), matrix) < 1e-9


@both
def test_missing_lines_add_nothing_to_products(decompose):
    matrix = low_rank(60, 50, 3)
    matrix[:, 7] = matrix[5] = np.nan
    result, x = decompose(matrix, 3, rng=0), matrix[0]
    expected = np.nan_to_num(matrix) @ np.nan_to_num(x)
    np.testing.assert_allclose(result @ x, np.where(np.arange(60) == 5, np.nan, expected))
    np.testing.assert_allclose(result.inverse_transform(result.transform(matrix[:4])), matrix[:4])
    np.testing.assert_allclose(result.to_dask().compute(), matrix)


@both
@pytest.mark.parametrize("chunks", GRIDS)
@pytest.mark.parametrize("goal", [{"rank": 5}, {"rank": 8}, {"tol": 1e-7}])
def test_scattered_gaps_are_recovered(decompose, chunks, goal):
    matrix = low_rank(2000, 1500, 5)
    result = decompose(
        lc.as_oracle(punctured(matrix, 0.2), chunks=chunks), memory="128MB", rng=0, **goal
    )
    assert np.abs(result.toarray() - matrix).max() < 1e-6
    assert result.missing_fraction == pytest.approx(0.2, abs=0.01)
    if decompose is lc.cur:
        np.testing.assert_allclose(result.C, matrix[:, result.column_indices], atol=1e-6)


@both
@pytest.mark.parametrize("chunks", GRIDS)
@pytest.mark.parametrize(("share", "dtype"), [(0.05, "f4"), (0.3, "c16")])
def test_with_noise_the_error_is_that_of_the_observed_entries(decompose, chunks, share, dtype):
    complete = low_rank(1000, 800, 4, 1e-2, dtype=dtype)
    matrix = punctured(complete, share)
    result = decompose(lc.as_oracle(matrix, chunks=chunks), 4, memory="32MB", rng=0)
    truth = error_of(result, matrix)
    assert covers(result, truth) and lc.verify(matrix, result).value == pytest.approx(
        truth, rel=1e-3
    )
    assert error_of(result, complete) < (3 if decompose is lc.cur else 1.8) * 5e-3


@pytest.mark.parametrize("method", CUR_METHODS[3:])
def test_gaps_never_enter_a_named_method_as_numbers(method):
    matrix = low_rank(400, 300, 3)
    result = lc.cur(punctured(matrix, 0.05), 3, n_rows=9, n_columns=9, method=method, rng=0)
    assert error_of(result, matrix) < 1e-9


@pytest.mark.parametrize("chunks", [(50, 50), (200, 200), (50, 2000)])
def test_an_outage_of_whole_chunks_is_bridged(chunks):
    matrix = low_rank(2000, 2000, 3)
    gappy = matrix.copy()
    gappy[400:800, 600:1400] = gappy[1200:1400, :700] = np.nan
    for seed in range(4):
        assert (
            error_of(lc.svd(lc.as_oracle(gappy, chunks=chunks), 3, memory="64MB", rng=seed), matrix)
            < 1e-9
        )


def test_lazy_and_sparse_sources_fill_their_gaps_too():
    matrix = low_rank(20_000, 40, 3)
    gappy = punctured(matrix, 0.02)
    assert (
        error_of(
            lc.cur(lc.as_oracle(gappy, chunks=(500, 40)), 3, n_columns=12, lazy=True, rng=0), matrix
        )
        < 1e-6
    )
    assert error_of(lc.svd(scipy.sparse.csr_array(gappy), 3, method="pass", rng=0), matrix) < 1e-6


@pytest.mark.parametrize("chunks", [None, (7, 9)])
def test_refusals_name_the_entry(chunks):
    matrix = low_rank(30, 20, 2)
    matrix[17, 4] = np.nan
    with pytest.raises(ValueError, match=r"entry \(17, 4\).*NaN.*missing='fit'"):
        lc.svd(lc.as_oracle(matrix, chunks=chunks, missing="raise"), 2, method="pass")
    matrix[3, 19] = -np.inf
    with pytest.raises(ValueError, match=r"entry \(3, 19\).*infinite"):
        lc.svd(lc.as_oracle(matrix, chunks=chunks), 2, method="pass")
    with pytest.raises(ValueError, match="every entry that was read is missing"):
        lc.cur(lc.as_oracle(np.full((300, 200), np.nan), chunks=chunks), 2)


def test_a_function_may_have_gaps_when_told():
    matrix = low_rank(1000, 800, 3)
    gappy = punctured(matrix, 0.1)
    result = lc.cur(
        lc.from_function(lambda i, j: gappy[i, j], matrix.shape, missing="fit"), tol=1e-8, rng=0
    )
    assert result.method == "strips" and error_of(result, matrix) < 1e-7


VALUES = np.array([[20.0, 20.5, np.nan], [19.0, 21.5, 20.0]])
PACKING = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 20.0, "_FillValue": -32767}


@pytest.mark.parametrize(
    "encoding",
    [
        PACKING,
        PACKING | {"_FillValue": 0, "add_offset": 3.0},
        {"_FillValue": -999.0},
        {"dtype": "f4", "_FillValue": 1e20},
    ],
)
@pytest.mark.parametrize("kind", ["zarr2", "zarr3", "netcdf4", "netcdf3"])
def test_conventions_are_decoded_however_the_file_is_opened(encoding, kind, tmp_path):
    data, path = xr.Dataset({"a": (("y", "x"), VALUES)}), tmp_path / "file"
    if kind.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(kind[-1]), encoding={"a": encoding})
        engine, ways = "zarr", [zarr.open_array(path / "a", mode="r"), path / "a"]
    else:
        engine = "h5netcdf" if kind == "netcdf4" else "scipy"
        data.to_netcdf(path, engine=engine, encoding={"a": encoding})
        ways = [h5py.File(path)["a"]] if kind == "netcdf4" else []
    ways += [
        xr.open_dataset(path, engine=engine, mask_and_scale=m, chunks=c)
        for m in (True, False)
        for c in (None, {})
    ]
    for source in (path, *ways):
        np.testing.assert_array_equal(lc.as_oracle(source).rows([0, 1]), VALUES)
    assert lc.as_oracle(path, decode=False).entries(0, 2) == pytest.approx(encoding["_FillValue"])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("attributes", [{}, {"_ARRAY_DIMENSIONS": ["y", "x"]}, {"scale_factor": 1}])
def test_real_zeros_stay_zeros(zarr_format, attributes, tmp_path):
    counts = np.array([[0, 0, 3], [0, 0, -9]], "i2")
    stored(counts, (2, 2), tmp_path, fill_value=0, zarr_format=zarr_format, attributes=attributes)
    np.testing.assert_array_equal(lc.as_oracle(tmp_path).rows([0, 1]), counts)
    np.testing.assert_array_equal(lc.as_oracle(tmp_path, missing=-9).rows([1]), [[0, 0, np.nan]])


def test_unsigned_bytes_are_decoded():
    array = xr.DataArray(
        np.array([[-1, -2, 5]], "i1"), attrs={"_Unsigned": "true", "_FillValue": 255}
    )
    np.testing.assert_array_equal(lc.as_oracle(array).rows([0]), [[np.nan, 254, 5]])


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize("way", ["path", "xarray", 2, 3])
def test_sea_surface_temperature(data, way, tmp_path):
    cube, source = np.load(data / "ersst_sst.npz")["A"], data / "ersst_sst.nc"
    if way == "xarray":
        source = xr.open_dataset(source, engine="h5netcdf")
    elif way != "path":
        encoding = {"sst": PACKING | {"scale_factor": 0.001, "chunks": (16, 30, 45)}}
        xr.Dataset({"sst": (("time", "lat", "lon"), cube)}).to_zarr(
            source := tmp_path / "z", zarr_format=way, encoding=encoding
        )
    matrix = cube.reshape(128, -1).astype(float)
    ocean = ~np.isnan(matrix[0])
    result = lc.svd(source, 10, rng=0)
    assert error_of(result, matrix) <= 1.3 * best_error(matrix[:, ocean], 10)
    np.testing.assert_array_equal(np.isnan(result.Vh[0]), ~ocean)
    modes = lc.svd(lc.standardize(source, center="pass"), 10, rng=0).Vh[:2, ocean]
    exact = np.linalg.svd(matrix[:, ocean] - matrix[:, ocean].mean(axis=0), full_matrices=False)[2]
    assert (
        min(
            abs(np.corrcoef(ours, theirs)[0, 1]) for ours, theirs in zip(modes, exact, strict=False)
        )
        > 0.95
    )


@both
@pytest.mark.parametrize(
    ("row_dims", "rank", "limit"), [(None, 3, 0.02), (("time", "depth"), 10, 0.06)]
)
def test_a_mask_that_varies_with_depth(data, decompose, row_dims, rank, limit):
    path = data / "arctic_temperature_packed.nc"
    oracle = lc.as_oracle(path, variable="temperature", row_dims=row_dims)
    matrix = xr.open_dataset(path, engine="scipy").temperature.values.reshape(oracle.shape)
    result = decompose(oracle, rank, rng=0)
    truth = error_of(result, matrix)
    assert truth < limit * (1 if decompose is lc.svd else 2) and covers(result, truth)
    np.testing.assert_array_equal(
        result.missing_columns, np.flatnonzero(np.isnan(matrix).all(axis=0))
    )
