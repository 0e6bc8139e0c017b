"""Weights, statistics and new rows are matched to the source by their labels."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import low_rank

import lazycur as lc

TIMES = pd.date_range("2001-01-01", periods=30)
CUBE = xr.DataArray(
    low_rank(30, 36, 3).reshape(30, 6, 6),
    {"time": TIMES, "lat": np.linspace(0.1, 75.1, 6), "lon": np.arange(6) * 60},
    name="field",
)
GENES = [f"gene{j}" for j in range(12)]
TABLE = xr.DataArray(low_rank(40, 12, 3), {"gene": GENES}, ("cell", "gene"))
BACKWARDS = slice(None, None, -1)


def everything(source, **options):
    return lc.standardize(source, **options).rows(slice(None))


REARRANGED = {
    "reversed": lambda a: a.isel(lat=BACKWARDS),
    "transposed and rolled": lambda a: a.roll(lon=2, roll_coords=True).transpose(..., "lon", "lat"),
    "stacked": lambda a: a.isel(lon=BACKWARDS).stack(place=("lon", "lat")),
    "in single precision": lambda a: a.assign_coords(lat=a.lat.astype("f4")).isel(lat=BACKWARDS),
    "on a larger grid": lambda a: a.reindex(lat=[-5, *a.lat.values[::-1]], fill_value=1e9),
    "in a data set": lambda a: a.isel(lat=BACKWARDS).to_dataset(),
    "lazy": lambda a: a.isel(lat=BACKWARDS).chunk(),
    "flat without labels": lambda a: a.stack(place=("lat", "lon")).reset_index("place", drop=True),
}


@pytest.mark.parametrize(
    "rearrange",
    [
        *REARRANGED.values(),
        lambda a: a.to_series().sample(frac=1, random_state=0),
        lambda a: a.isel(lat=BACKWARDS).T.to_pandas(),
        lambda a: a.isel(lat=BACKWARDS).expand_dims("time"),
    ],
    ids=[*REARRANGED, "series", "table", "with a kept dimension"],
)
def test_statistics_follow_their_labels(rearrange):
    center, scale = CUBE.mean("time"), CUBE.std("time")
    values = everything(CUBE, center=rearrange(center), scale=rearrange(scale))
    assert_allclose(values, ((CUBE - center) / scale).values.reshape(30, -1))


@pytest.mark.parametrize("rearrange", REARRANGED.values(), ids=REARRANGED)
@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
def test_new_rows_follow_their_labels(decompose, rearrange):
    result = decompose(CUBE, 3, rng=0)
    scores = result.transform(CUBE.values.reshape(30, -1))
    assert_allclose(result.transform(CUBE.values), scores)
    assert_allclose(result.transform(rearrange(CUBE)), scores)
    assert_allclose(result.transform(rearrange(CUBE).transpose(..., "time")), scores)
    assert_allclose(result.transform(rearrange(CUBE).isel(time=4)), scores[4])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_times_in_a_file_match_decoded_ones(calendar, tmp_path):
    data = CUBE.assign_coords(time=xr.date_range("2001-01-01", periods=30, calendar=calendar))
    data.to_zarr(tmp_path / "a.zarr", consolidated=False)
    weights = xr.DataArray(np.arange(30.0), {"time": data.time})
    values = everything(tmp_path / "a.zarr", row_weights=weights[::-1])
    assert_allclose(values, (data * weights).values.reshape(30, -1))


def test_times_match_across_zones():
    data = CUBE.assign_coords(time=TIMES.tz_localize("Europe/Oslo"))
    weights = pd.Series(np.arange(30.0), data.indexes["time"].tz_convert("UTC"))
    expected = CUBE.values.reshape(30, -1) * weights.to_numpy()[:, None]
    assert_allclose(everything(data, row_weights=weights[::-1]), expected)


def test_a_stacked_source_matches_by_its_levels():
    stacked, center = CUBE.stack(place=("lat", "lon")), CUBE.mean("time")
    expected = (CUBE - center).values.reshape(30, -1)
    assert_allclose(everything(stacked, center=center.T), expected)
    assert_allclose(everything(stacked, center=stacked.mean("time")[::-1]), expected)


def test_tables_match_by_their_column_names(tmp_path):
    lc.svd(TABLE, 3, rng=0).save(tmp_path / "saved")
    result = lc.load(tmp_path / "saved")
    scores, frame = result.transform(TABLE.values), pd.DataFrame(TABLE.values, columns=GENES)
    assert_allclose(result.transform(frame[GENES[::-1]].assign(note="text")), scores)
    assert_allclose(result.transform(frame.iloc[3][::-1]), scores[3])
    assert_allclose(result.transform(frame.astype("Float64").mask(frame > 3)), scores)
    assert_allclose(result.transform(pd.DataFrame(TABLE.values)), scores)
    assert_allclose(everything(TABLE, center=frame.mean()[::-1]), frame - frame.mean())


def test_anndata_matches_by_its_variable_names():
    anndata = pytest.importorskip("anndata")
    data = anndata.AnnData(scipy.sparse.csr_matrix(TABLE.values), var=pd.DataFrame(index=GENES))
    result = lc.svd(data, 3, rng=0)
    assert_allclose(result.transform(data[:, GENES[::-1]]), result.transform(TABLE.values))
    with pytest.raises(ValueError, match=r"lacks 1 of the 12 labels, such as 'gene0'"):
        result.transform(data[:, GENES[1:]])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda a: a.assign_coords(lon=a.lon - 180), "lacks 3 of the 6 labels, such as 180"),
        (lambda a: a.isel(lat=[0]), "lacks 5 of the 6"),
        (lambda a: a.isel(lat=[0, 0, 1, 2, 3, 4, 5]), "twice"),
        (lambda a: a.drop_vars("lat").isel(lat=slice(4)), "4 values along 'lat'"),
        (lambda a: a.rename(lat="latitude"), "latitude"),
    ],
)
def test_what_does_not_match_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        lc.standardize(CUBE, center=change(CUBE.mean("time")))
    with pytest.raises(ValueError, match=words):
        lc.svd(CUBE, 3, rng=0).transform(change(CUBE))


def test_weights_for_the_other_axis_are_refused():
    square = CUBE.isel(time=0)
    with pytest.raises(ValueError, match="runs along 'lat'"):
        lc.standardize(square, column_weights=square.lat)


def test_a_curvilinear_grid_must_be_the_sources():
    lat = xr.DataArray(np.arange(36.0).reshape(6, 6), dims=("y", "x"))
    data = xr.DataArray(CUBE.values, {"lat": lat}, ("time", "y", "x"))
    center = data.mean("time")
    assert_allclose(everything(data, center=center.T), (data - center).values.reshape(30, -1))
    with pytest.raises(ValueError, match="coordinate 'lat'"):
        lc.standardize(data, center=center.isel(y=BACKWARDS))


def test_a_source_without_labels_takes_values_in_order():
    center = CUBE.mean("time")
    expected = (CUBE - center).values.reshape(30, -1)
    assert_allclose(everything(CUBE.values, center=center), expected)
    assert_allclose(everything(CUBE, center=center.values.reshape(1, -1)), expected)


@pytest.mark.parametrize("name", ["center", "scale", "row_weights", "column_weights"])
def test_a_masked_value_makes_its_line_missing(name):
    matrix, given = low_rank(5, 5, 2), np.ma.masked_equal([1, 2, 0, 1, 3], 0)
    values = everything(matrix, **{name: given})
    assert np.isnan(values).sum() == 5
    assert_array_equal(values, everything(matrix, **{name: [1, 2, np.nan, 1, 3]}))


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("chunks", [None, (37, 4)])
@pytest.mark.parametrize("how", ["pass", "sample"])
def test_constant_columns_survive(how, chunks, dtype):
    matrix = low_rank(3000, 6, 3, dtype=dtype)
    matrix[:, :4] = 273.15, 0.1, -1e20 / 3, 0
    matrix[:50, 1] = np.nan
    source = lc.as_oracle(matrix, chunks=chunks)
    assert_array_equal(everything(source, center=how, scale=how, rng=0)[50:, :4], 0)
    assert_array_equal(everything(source, scale=how, rng=0)[:, :4], matrix[:, :4])


def test_verify_refuses_a_source_whose_lines_are_in_another_order():
    values = np.random.default_rng(0).random((6, 4, 4))
    coords = {"time": xr.date_range("2001", periods=6), "y": np.arange(4.0)}
    cube = xr.DataArray(values, coords, ("time", "y", "x"))
    result = lc.svd(cube, 2, rng=0)
    assert lc.verify(cube, result).value == lc.verify(values, result).value
    for other, words in (
        (cube[::-1], "coordinate 'time'"),
        (cube[:, ::-1], "coordinate 'y'"),
        (cube.transpose("time", "x", "y"), "in that order"),
    ):
        with pytest.raises(ValueError, match=words):
            lc.verify(other, result)
