"""A fitted PCA: new rows from any source, labels, saving, and AnnData."""

import runpy
import sys
from pathlib import Path

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support import low_rank, stored

import lazycur as lc

MATRIX = low_rank(90, 48, 5, 0.05, 0.7) + np.arange(48)
COORDS = {
    "time": pd.date_range("2000", periods=90),
    "lat": np.linspace(-90, 90, 6),
    "lon": np.arange(8.0),
}
FIELD = xr.DataArray(MATRIX.reshape(90, 6, 8), COORDS, name="sst")
GENES, CELLS = [f"g{j}" for j in range(48)], [f"c{i}" for i in range(90)]


@pytest.fixture(scope="module")
def model():
    return lc.pca(FIELD, 4, scale=True, weights="coslat")


def cells():
    matrix = scipy.sparse.csr_matrix(np.where(MATRIX % 1 > 0.7, MATRIX, 0))
    return anndata.AnnData(matrix, pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES))


def test_coslat_is_the_root_of_the_cosine(model):
    weights = np.sqrt(np.cos(np.deg2rad(FIELD.lat)).clip(0))
    anomalies = (FIELD - FIELD.mean("time")) / FIELD.std("time") * weights
    exact = np.linalg.svd(anomalies.values.reshape(90, -1), compute_uv=False)[:4]
    np.testing.assert_allclose(model.s, exact)
    np.testing.assert_allclose(lc.pca(FIELD, 4, scale=True, weights=weights[::-1]).s, exact)
    grid = FIELD.lat.broadcast_like(FIELD[0]).T.assign_attrs(units="degrees_north").variable
    curvilinear = FIELD.drop_vars(["lat", "lon"]).assign_coords(phi=grid).rename(lat="y", lon="x")
    np.testing.assert_allclose(lc.pca(curvilinear, 4, scale=True, weights="coslat").s, exact)


SOURCES = {
    "array": lambda folder: MATRIX,
    "cube": lambda folder: FIELD.values,
    "lists": lambda folder: MATRIX.tolist(),
    "sparse": lambda folder: scipy.sparse.coo_matrix(MATRIX),
    "zarr": lambda folder: stored(MATRIX, (7, 10)),
    "dask": lambda folder: dask.array.from_array(MATRIX, (20, 9)),
    "npy": lambda folder: np.save(folder / "a.npy", MATRIX) or folder / "a.npy",
    "oracle": lambda folder: lc.from_function(lambda i, j: MATRIX[i, j], MATRIX.shape),
}


@pytest.mark.parametrize("name", SOURCES)
def test_plain_sources_give_plain_scores(model, name, tmp_path):
    scores = model.transform(SOURCES[name](tmp_path))
    assert type(scores) is np.ndarray
    np.testing.assert_allclose(scores, model.scores, atol=1e-10)


LABELLED = {
    "as fitted": lambda field, folder: field,
    "turned and flipped": lambda field, folder: field.T.isel(lat=slice(None, None, -1)),
    "chunked data set": lambda field, folder: field.chunk(time=3).to_dataset(),
    "file": lambda field, folder: field[:, ::-1].to_netcdf(folder / "a.nc") or folder / "a.nc",
}


@pytest.mark.parametrize("name", LABELLED)
def test_labelled_sources_are_matched_and_give_labelled_scores(model, name, tmp_path):
    scores = model.transform(LABELLED[name](FIELD[80:], tmp_path))
    xr.testing.assert_allclose(scores, model.to_xarray().scores[80:], atol=1e-10)


def test_one_row_and_several_row_dimensions(model):
    np.testing.assert_allclose(model.transform(MATRIX[3]), model.scores[3])
    np.testing.assert_allclose(model.transform(FIELD[3]), model.scores[3])
    members = xr.concat([FIELD, FIELD], "member")
    assert model.transform(members).dims == ("member", "time", "mode")


@pytest.mark.parametrize(
    "wrong",
    [
        MATRIX[:, 1:],
        stored(MATRIX[:, 1:], (9, 9)),
        FIELD[:, 1:],
        FIELD.assign_coords(lon=FIELD.lon + 0.5),
        FIELD.isel(lon=0),
        np.where(MATRIX > 40, np.inf, MATRIX),
    ],
)
def test_rows_that_do_not_match_are_refused(model, wrong):
    with pytest.raises(ValueError, match=r"source"):
        model.transform(wrong)


def test_inverse_transform_undoes_the_preprocessing_and_keeps_labels():
    full = lc.pca(FIELD, 48, scale=True, weights=1 + FIELD.lon)
    xr.testing.assert_allclose(full.inverse_transform(full.transform(FIELD[:5]).T), FIELD[:5])
    unweighted = lc.pca(MATRIX, 3, weights=np.arange(48) > 0)
    rebuilt = unweighted.inverse_transform(unweighted.scores)
    np.testing.assert_allclose(rebuilt[:, 0], MATRIX[:, 0].mean())


def test_frames_are_matched_by_name():
    frame = pd.DataFrame(MATRIX, CELLS, GENES)
    model = lc.pca(frame, 3)
    scores = model.transform(frame.iloc[:9, ::-1].assign(note="text"))
    assert (list(scores.index), list(scores)) == (CELLS[:9], ["PC1", "PC2", "PC3"])
    np.testing.assert_allclose(scores, model.scores[:9])
    assert model.inverse_transform(scores).shape == (9, 48)


def test_a_saved_model_remembers(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = lc.load(tmp_path / "model")
    assert type(loaded) is lc.PCA
    xr.testing.assert_identical(loaded.to_xarray(), model.to_xarray())
    xr.testing.assert_identical(loaded.transform(FIELD + 1), model.transform(FIELD + 1))
    assert lc.verify(FIELD, tmp_path / "model").value == pytest.approx(model.error.value)
    zarr.open_group(tmp_path / "model")["scale"][0] = 0
    with pytest.raises(lc.FormatError, match="damaged"):
        lc.load(tmp_path / "model")


def test_to_anndata_fills_scanpys_slots():
    data = cells()
    model = lc.pca(data[:60, 40:10:-1].copy(), 3)
    model.to_anndata(data)
    assert data.obsm["X_pca"].shape == (90, 3)
    np.testing.assert_allclose(data.obsm["X_pca"][:60], model.scores, atol=1e-10)
    np.testing.assert_array_equal(data.varm["PCs"][40:10:-1], model.components.T)
    assert not data.varm["PCs"][41:].any()
    np.testing.assert_array_equal(data.uns["pca"]["variance_ratio"], model.explained_variance_ratio)
    with pytest.raises(ValueError, match="lacks"):
        model.to_anndata(data[:, :20].copy())


def test_to_anndata_needs_no_matrix_for_the_cells_fitted(tmp_path):
    cells().write_h5ad(tmp_path / "cells.h5ad")
    model = lc.pca(tmp_path / "cells.h5ad", 3)
    bare = anndata.AnnData(obs=pd.DataFrame(index=CELLS), var=pd.DataFrame(index=GENES))
    model.to_anndata(bare)
    np.testing.assert_array_equal(bare.obsm["X_pca"], model.scores)
    bare.write_h5ad(tmp_path / "out.h5ad")


def test_the_single_cell_example_tells_the_types_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["single_cell.py"])
    data = runpy.run_path(str(Path(__file__).parents[2] / "examples/single_cell.py"))["adata"]
    scores = pd.DataFrame(data.obsm["X_pca"][:, :4])
    assert (scores.groupby(data.obs["type"].values).var().mean() < 0.2 * scores.var()).all()
    assert Path("cells.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("variable", ["log", "raw"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_new_cells_are_taken_from_the_layer_that_was_fitted(variable, on_disk, tmp_path):
    logs, path = np.log1p(abs(MATRIX)), tmp_path / "cells.h5ad"
    data = anndata.AnnData(MATRIX, layers={"log": logs}, raw={"X": logs})
    data.write_h5ad(path)
    source = lc.as_oracle(path if on_disk else data, variable=variable)
    lc.pca(source.select(rows=slice(60)), 3).save(tmp_path / "model")
    model = lc.load(tmp_path / "model")
    model.to_anndata(data)
    for scores in (data.obsm["X_pca"], model.transform(data), model.transform(path)):
        np.testing.assert_allclose(scores, model.transform(logs), atol=1e-10)
    with pytest.raises(ValueError, match="was fitted on"):
        model.transform(anndata.AnnData(MATRIX))


def test_default_names_do_not_make_cells_the_same():
    model, others = lc.pca(anndata.AnnData(MATRIX[:45]), 3), anndata.AnnData(MATRIX[45:])
    model.to_anndata(others)
    np.testing.assert_allclose(others.obsm["X_pca"], model.transform(MATRIX[45:]))
    with pytest.raises(ValueError, match="not the fitted matrix"):
        lc.pca(MATRIX[:45], 3).to_anndata(others)
    model = lc.pca(MATRIX[45:], 3)
    model.to_anndata(others)
    np.testing.assert_allclose(others.obsm["X_pca"], model.scores, atol=1e-10)


def test_scores_are_matched_to_the_modes_by_their_labels(model):
    undo = model.inverse_transform
    for scores in (model.transform(FIELD), model.to_xarray().scores):
        xr.testing.assert_allclose(undo(scores.sortby("mode", ascending=False)), undo(scores))
        xr.testing.assert_allclose(undo(scores.sel(mode=2)), undo(scores * [0, 0, 1, 0]))
    with pytest.raises(ValueError, match="0 to 3"):
        undo(scores.assign_coords(mode=[1, 2, 3, 4]))
    model = lc.pca(frame := pd.DataFrame(MATRIX), 12)
    undo, scores = model.inverse_transform, model.transform(frame)
    np.testing.assert_allclose(undo(scores.sort_index(axis=1)), undo(scores.to_numpy()))
    np.testing.assert_allclose(undo(scores.iloc[0, ::-1]), undo(scores.to_numpy()[0]))


def test_a_large_mean_in_single_precision_does_not_make_a_column_constant():
    steps = np.random.default_rng(0).integers(3, size=(200, 6)) / 16
    matrix = (1e6 + steps).astype(np.float32)
    found, exact = lc.pca(matrix, 3, scale=True), lc.pca(steps, 3, scale=True)
    np.testing.assert_allclose(found.scale, steps.std(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.s, exact.s, rtol=1e-4)
    np.testing.assert_allclose(found.transform(matrix), exact.scores, atol=1e-3)
    standardized = lc.standardize(matrix, center="pass", scale="pass").rows(slice(None))
    np.testing.assert_allclose(standardized.std(axis=0), 1, rtol=1e-5)
    np.testing.assert_allclose(standardized.mean(axis=0), 0, atol=1e-5)
