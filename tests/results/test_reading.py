"""New data are read as the fitted ones were, and their columns are matched by name."""

import warnings

import anndata
import dask.array
import dask.dataframe
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose
from support import low_rank

import lazycur as lc
from lazycur._oracle.label_matching import same_labels
from lazycur.sklearn import PCA, ColumnSelector, TruncatedSVD

MATRIX = low_rank(100, 8, 3, 0.01)
FRAME = pd.DataFrame(MATRIX).add_prefix("x")
every_model = pytest.mark.parametrize("decompose", [lc.pca, lc.svd, lc.cur])


def field(seed=0, lats=6, **attrs):
    values = low_rank(24, lats * 5, 3, 0.05, seed=seed).reshape(24, lats, 5)
    coords = {"time": np.arange(24), "lat": np.linspace(-60, 60, lats), "lon": np.arange(5.0)}
    return xr.DataArray(values, coords, name="sst", attrs=attrs)


@every_model
@pytest.mark.parametrize("sentinel", [-999, 0, 1e20])
def test_the_sentinel_is_remembered_and_saved(decompose, sentinel, tmp_path):
    marked = MATRIX.copy()
    marked[::7] = np.where(np.eye(8, dtype=bool)[np.arange(15) % 8], sentinel, marked[::7])
    np.save(path := tmp_path / "a.npy", marked)
    fitted = decompose(lc.as_oracle(path, missing=sentinel), 3, rng=0)
    fitted.save(tmp_path / "model")
    expected = fitted.transform(np.where(marked == sentinel, np.nan, marked))
    sources = [marked, scipy.sparse.csr_array(marked), lc.as_oracle(path), pd.DataFrame(marked)]
    for model in (fitted, lc.load(tmp_path / "model")):
        for source in [*sources, dask.array.from_array(marked), *[path] * (decompose is lc.pca)]:
            assert_allclose(model.transform(source), expected, atol=1e-9)
        assert lc.verify(path, model).value < 0.05
    assert (marked == sentinel).sum() == 15


def test_a_standardized_source_passes_on_no_sentinel():
    model = lc.svd(lc.standardize(lc.as_oracle(MATRIX, missing=2), center="pass"), 3)
    assert_allclose(model.transform(np.full(8, 2.0)), model.Vh @ np.full(8, 2.0))


def test_the_variable_the_rows_and_the_packing_are_remembered(tmp_path):
    ensemble = xr.concat([field(seed) for seed in range(3)], pd.Index([1, 2, 3], name="member"))
    packing = {"sst": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767}}
    xr.Dataset({"sst": ensemble, "rain": -ensemble}).to_netcdf(
        path := tmp_path / "all.nc", encoding=packing
    )
    source = lc.as_oracle(path, variable="sst", row_dims=("member", "time"), decode=False)
    lc.pca(source, 3).save(tmp_path / "model")
    model = lc.load(tmp_path / "model")
    assert_allclose(model.transform(path).values.reshape(72, 3), model.scores, atol=1e-6)
    assert lc.verify(path, model).value == pytest.approx(model.error.value)
    ensemble[1].rename("other").to_netcdf(tmp_path / "one.nc", encoding={"other": packing["sst"]})
    with pytest.warns(UserWarning, match="lack the fitted variable 'sst'.*'other'"):
        assert_allclose(model.transform(tmp_path / "one.nc"), model.scores[24:48], atol=1e-6)
    with pytest.warns(UserWarning, match="mask_and_scale=False"):
        model.transform(xr.load_dataset(path))


def test_rows_along_an_unnamed_axis_are_remembered(tmp_path):
    np.save(path := tmp_path / "a.npy", low_rank(9, 9, 3))
    model = lc.pca(lc.as_oracle(path, row_dims=1), 2)
    assert_allclose(model.transform(path), model.scores, atol=1e-9)
    with pytest.warns(UserWarning, match="does not show whether"):
        model.transform(np.load(path))
    cube = low_rank(20, 6, 3).reshape(4, 5, 6)
    model = lc.svd(lc.as_oracle(cube, row_dims=-1), 2)
    assert_allclose(model.transform(cube), model.U * model.s, atol=1e-9)


def test_a_sentinel_in_single_precision_is_known_in_double():
    marked = np.where(np.eye(100, 8), -999.9, MATRIX).astype("f4")
    model = lc.pca(lc.as_oracle(marked, missing=-999.9), 3, rng=0)
    assert_allclose(model.transform(marked.astype(float)), model.transform(marked), atol=1e-4)


def test_a_model_of_one_map_in_each_file_takes_one_such_file(tmp_path):
    for time in range(6):
        field()[time].to_netcdf(tmp_path / f"map{time}.nc")
    model = lc.pca(tmp_path / "map*.nc", 2)
    assert_allclose(model.transform(tmp_path / "map4.nc"), model.scores[[4]], atol=1e-9)


@every_model
def test_other_units_are_warned_of(decompose, tmp_path):
    model = decompose(field(units="K"), 3, rng=0)
    field(units="degC").to_netcdf(tmp_path / "a.nc")
    with pytest.warns(UserWarning, match="in 'degC', and the fitted ones were in 'K'"):
        model.transform(field(units="degC"))
    with pytest.warns(UserWarning, match="in 'degC'"):
        lc.verify(tmp_path / "a.nc", model)
    with warnings.catch_warnings(action="error"):
        model.transform(field(units="Kelvin"))


TABLES = {
    "polars": polars.from_pandas,
    "arrow": lambda frame: pyarrow.table(dict(frame.items())),
    "dask": lambda frame: dask.dataframe.from_pandas(frame, npartitions=2),
    "oracle": lc.as_oracle,
}


@every_model
@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_matched_by_name_either_way(decompose, kind):
    table, turned = TABLES[kind], FRAME.iloc[:, ::-1]
    for fitted, given in [(FRAME, table(turned)), (table(FRAME), turned)]:
        model = decompose(fitted, 3, rng=0)
        assert_allclose(model.transform(given), model.transform(MATRIX), atol=1e-9)
    with pytest.raises(ValueError, match="x7"):
        model.transform(table(FRAME.rename(columns={"x7": "y"})))


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.parametrize("estimator", [PCA, TruncatedSVD, ColumnSelector])
@pytest.mark.parametrize("name", [None, "gene"])
def test_estimators_compare_names_between_frames_and_oracles(estimator, name):
    frame = FRAME.rename_axis(columns=name)
    for fit_as, give_as in [(lc.as_oracle, pd.DataFrame), (pd.DataFrame, lc.as_oracle)]:
        fitted = estimator(3, random_state=0).fit(fit_as(frame))
        assert fitted.transform(give_as(frame)).shape == (100, 3)
        with pytest.raises(ValueError, match="same order"):
            fitted.transform(give_as(frame.iloc[:, ::-1]))


@pytest.mark.parametrize("table", [pd.DataFrame, polars.from_pandas])
def test_an_estimators_weights_are_matched_by_name(table):
    weights = pd.Series(np.arange(1.0, 9), FRAME.columns)
    expected = np.linalg.svd((FRAME - FRAME.mean()) * weights, compute_uv=False)[:2]
    assert_allclose(PCA(2, weights=weights[::-1]).fit(table(FRAME)).singular_values_, expected)


def stacked(order=("sst", "rain")):
    variables = {"sst": field(), "rain": field(1, lats=3).rename(lat="y", lon="x")}
    return xr.Dataset({name: variables[name] for name in order}).to_stacked_array("cell", ["time"])


def test_stacked_variables_with_empty_levels_are_matched(tmp_path):
    lc.pca(stacked(), 3).save(tmp_path / "model")
    model = lc.load(tmp_path / "model")
    for given in (stacked(), stacked(("rain", "sst")), stacked()[:, ::-1]):
        assert_allclose(model.transform(given), model.scores, atol=1e-9)
    assert lc.verify(stacked(), model).value == pytest.approx(model.error.value)


def test_no_variable_is_dropped_silently_by_a_weight_of_nan():
    with pytest.warns(UserWarning, match="15 columns with data.*no latitude"):
        assert (lc.pca(stacked(), 3, weights="coslat").weights[30:] == 1).all()
    weights = np.where(np.arange(8) == 2, np.nan, 1)
    with pytest.warns(UserWarning, match="from column 2 on, have the weight NaN"):
        lc.pca(MATRIX, 3, weights=weights)
    with warnings.catch_warnings(action="error"):
        lc.pca(MATRIX * weights, 3, weights=weights)


TIMES = pd.date_range("2000", periods=2, tz="Asia/Tokyo")


@pytest.mark.parametrize(
    ("ours", "theirs", "same"),
    [
        (np.float32([0.1, np.nan]), [0.1, np.nan], True),
        ([0.1, 0.2], [0.1, 0.2 + 1e-12], False),
        (["a", "b"], np.array([b"a", b"b"]), True),
        (["1", "2"], [1, 2], False),
        (TIMES, TIMES.tz_convert("UTC"), True),
        (TIMES, TIMES.tz_localize(None), False),
        ([1, 2], [2, 1], False),
        ([1, 1], [1], False),
    ],
)
def test_which_labels_are_the_same(ours, theirs, same):
    assert same_labels(ours, theirs) is same and same_labels(theirs, ours) is same


def plate(seed):
    names = pd.DataFrame(index=[f"{row}{column}" for row in "ABCDEFGH" for column in range(12)])
    return anndata.AnnData(3 + low_rank(96, 30, 3, 0.1, seed=seed) * np.arange(1, 31), obs=names)


def test_another_sample_with_the_same_cell_names_gets_its_own_scores():
    model, other, changed = lc.pca(plate(0), 3), plate(1), plate(0)
    model.to_anndata(other)
    assert_allclose(other.obsm["X_pca"], model.transform(other))
    changed.X *= 3
    with pytest.warns(UserWarning, match="given the fitted scores"):
        model.to_anndata(changed)
    assert_allclose(changed.obsm["X_pca"], model.scores)


def test_what_scanpys_ingest_reads_projects_as_transform_does():
    cells = plate(0)
    lc.pca(cells, 3, scale=True, weights=np.linspace(1, 2, 30)).to_anndata(cells)
    assert cells.uns["pca"]["params"] == {"zero_center": True, "use_highly_variable": False}
    ingested = (cells.X - cells.X.mean(axis=0)) @ cells.varm["PCs"]
    assert_allclose(ingested, cells.obsm["X_pca"], atol=1e-6)


def test_uncentred_variances_are_those_of_the_scores():
    cells = plate(0)
    lc.pca(cells, 4, center=False).to_anndata(cells)
    variances = cells.obsm["X_pca"].var(axis=0)
    assert_allclose(cells.uns["pca"]["variance"], variances)
    assert_allclose(cells.uns["pca"]["variance_ratio"], variances / cells.X.var(0).sum(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_an_object_that_is_read_lazily_is_filled(tmp_path):
    plate(0).write_zarr(tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.zarr")
    lc.pca(lazy, 3).to_anndata(lazy)
    assert_allclose(lazy.obsm["X_pca"], lc.pca(plate(0), 3).scores, atol=1e-8)
