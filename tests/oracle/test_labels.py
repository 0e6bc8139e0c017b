"""Labels, standardizing, and what a person sees of a result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from support import error_of, low_rank, stored, watched

import lazycur as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")


def cube(calendar="standard"):
    time = xr.date_range("2001-01-01", periods=40, calendar=calendar)
    coords = {
        "time": time,
        "lat": np.linspace(-60, 60, 6),
        "site": list("abcdefg"),
        "height": (("lat", "site"), np.arange(42).reshape(6, 7)),
    }
    return xr.DataArray(low_rank(40, 42, 3).reshape(40, 6, 7), coords, ("time", "lat", "site"), "t")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("through", ["xarray", "zarr", "netcdf"])
def test_labels_reach_the_result_and_survive_saving(calendar, through, tmp_path):
    source = data = cube(calendar)
    if through == "zarr":
        data.to_zarr(source := tmp_path / "d")
    elif through == "netcdf":
        data.to_netcdf(source := tmp_path / "d", engine="h5netcdf")
    result = lc.cur(source, 3, rng=0)
    result.save(tmp_path / "r")
    for found in (result, lc.load(tmp_path / "r")):
        np.testing.assert_array_equal(found.row_labels["time"], data.time[found.row_indices])
        np.testing.assert_array_equal(found.column_labels["height"], found.column_indices)
        factors = found.to_xarray()
        np.testing.assert_array_equal(factors.R, data.sel(time=factors.chosen_time))
        np.testing.assert_array_equal(
            factors.C, data.sel(lat=factors.chosen_lat, site=factors.chosen_site)
        )
        modes = found.svd().to_xarray()
        xr.testing.assert_allclose((modes.U * modes.s) @ modes.Vh, data)
        assert "2001-0" in found.summary()


HOURS = pd.date_range("2021-10-30 20:00", periods=12, freq="h", tz="Europe/Oslo")  # clocks go back
INDEXES = {
    "zone": HOURS,
    "utc": HOURS.tz_convert("UTC"),
    "offset": pd.date_range("2021-01-01T00:00-03:30", periods=12),
    "zone with a gap": HOURS.insert(3, pd.NaT)[:12],
    "durations": pd.to_timedelta(np.arange(12), "h"),
    "periods": pd.period_range("2020Q1", periods=12, freq="Q-MAR"),
    "intervals": pd.IntervalIndex.from_breaks(np.arange(13) / 7, "left"),
    "intervals of time": pd.interval_range(pd.Timestamp("2020-01-01"), periods=12),
    "categories": pd.CategoricalIndex(np.arange(12) * 5),
    "numbers as objects": pd.Index(list(range(5, 17)), dtype=object),
    "levels": pd.MultiIndex.from_product([["b", "a"], HOURS[5:8], [2, 1]], names=["z", "at", "n"]),
}


@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.parametrize("labelled", [xr.DataArray, lambda frame: frame], ids=["xarray", "pandas"])
def test_an_index_comes_back_as_it_went_in(kind, labelled, tmp_path):
    index = INDEXES[kind] if kind == "levels" else INDEXES[kind].rename("key")
    frame = pd.DataFrame(low_rank(12, 4, 4), index, pd.Index(list("wxyz"), name="band"))
    result = lc.cur(labelled(frame), 4, n_rows=12, rng=0)
    result.save(tmp_path / "r")
    for found in (result, lc.load(tmp_path / "r")):
        (dim,), factors = found.labels.rows.dims, found.to_xarray()
        same_type = kind not in ("categories", "numbers as objects")
        pd.testing.assert_index_equal(
            factors.indexes[dim], index, exact=same_type, check_categorical=False
        )
        assert list(pd.Index(found.row_labels[dim])) == list(index[found.row_indices])
        assert list(found.column_labels["band"]) == list(frame.columns[found.column_indices])
        assert dim in found.summary() and not factors[dim].attrs
        np.testing.assert_allclose(found.transform(frame), found.transform(frame.values))


def test_factors_over_a_stacked_dimension_unstack():
    data = cube("360_day").drop_vars("height")
    for stacked in (data.stack(cell=("lat", "site")), data.stack(cell=("time", "site"))):
        modes = lc.svd(stacked, 6, rng=0).to_xarray()
        rebuilt = ((modes.U * modes.s) @ modes.Vh).unstack("cell").transpose(*data.dims)
        xr.testing.assert_allclose(rebuilt, data)


def test_a_data_frame_without_labels_is_a_plain_matrix_with_gaps():
    frame = pd.DataFrame({0: pd.array([1, None, 3], "Int64"), 1: [True, False, True]})
    np.testing.assert_array_equal(lc.as_oracle(frame).rows([0, 1]), [[1, 1], [np.nan, 0]])
    assert not any(axis.coords for axis in lc.svd(frame.fillna(0), 1, rng=0).labels)


def test_names_that_clash_or_hold_markup_do_no_harm(tmp_path):
    attack = "<script>alert(1)</script>\x1b[2J"
    data = xr.DataArray(
        low_rank(2, 9, 2), {"mode": [attack, "b"], "../<b>": ("s", np.arange(9))}, ("mode", "s")
    )
    lc.cur(data, 2, rng=0).save(tmp_path / "r")
    result = lc.load(tmp_path / "r")
    html = result._repr_html_()
    assert (
        "<script>" not in html
        and "<b>" not in html
        and "&lt;script&gt;" in html
        and "\x1b" not in result.summary()
    )
    assert result.svd().to_xarray().s_.dims == ("mode_",)
    assert "<table>" in lc.plan(data, 2)._repr_html_()


@pytest.mark.parametrize("chunks", [None, (7, 9)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_standardizing_equals_numpys(chunks, dtype, rng):
    matrix = low_rank(50, 30, 30, dtype=dtype) + 1e6
    matrix[3, 4], matrix[:, 9] = np.nan, 7
    rows, columns, base = rng.random(50), rng.random(30), lc.as_oracle(matrix, chunks=chunks)
    oracle = lc.standardize(
        base, center="pass", scale="pass", row_weights=rows, column_weights=columns, memory=10_000
    )
    assert base.reads.fraction == oracle.reads.fraction == 1 and oracle.chunks == base.chunks
    deviations = np.where(np.arange(30) == 9, 1, np.nanstd(matrix, axis=0))
    expected = (matrix - np.nanmean(matrix, axis=0)) / deviations * columns * rows[:, None]
    np.testing.assert_allclose(oracle.rows(slice(None)), expected, atol=1e-8)
    np.testing.assert_allclose(
        oracle.T.entries([2, 5], [7, 1]), expected[[7, 1], [2, 5]], atol=1e-8
    )
    np.testing.assert_allclose(oracle.scale, deviations)


def test_given_statistics_cost_nothing_and_a_sample_little():
    matrix = low_rank(20_000, 30, 3) + np.arange(30)
    array, store = watched(stored(matrix, (100, 30)))
    lc.standardize(array, center=np.arange(30), scale=2.0)
    assert not store.served
    oracle = lc.standardize(array, center="sample", rng=0)
    assert len(store.served) == 10 and np.abs(oracle.center - matrix.mean(axis=0)).max() < 0.3


def test_weights_may_be_given_by_dimension():
    data = cube()
    weights = np.cos(np.deg2rad(data.lat))
    result = lc.svd(lc.standardize(data, column_weights=weights), 3, rng=0)
    assert error_of(
        result, (data * weights).values.reshape(40, -1)
    ) < 1e-12 and result.to_xarray().Vh.dims == ("mode", "lat", "site")
    for options, words in (
        ({"center": np.ones(5)}, "42 values"),
        ({"scale": 0}, "constant column"),
        ({"center": True}, "'sample', 'pass'"),
    ):
        with pytest.raises(ValueError, match=words):
            lc.standardize(data, **options)


def test_the_plots_show_the_results_own_numbers():
    array, store = watched(stored(low_rank(600, 500, 3, 1e-3), (30, 25)))
    result = lc.cur(array, 3, rng=0)
    ax = lc.plot.chunk_map(result)
    shaded = {f"c/{i}/{j}" for i, j in np.argwhere(ax.collections[0].get_array() > 0)}
    assert shaded == set(store.served)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.row_indices + 0.5)
    assert lc.plot.convergence(result).lines[0].get_ydata()[-1] == result.error.value
    np.testing.assert_allclose(lc.plot.spectrum(result).lines[0].get_ydata(), result.svd().s)
    for draw in (lc.plot.chunk_map, lc.plot.convergence, lc.plot.spectrum):
        draw(lc.svd(np.zeros((4, 4)), 1)).figure.canvas.draw()
    pyplot.close("all")
