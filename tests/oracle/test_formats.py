"""What particular formats and objects need: true counts, damage, and clear refusals."""

import gc
import io
import pickle
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anndata
import dask.array as da
import distributed
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from support import error_of, low_rank

import lazycur as lc
from lazycur._oracle.sources import compressed, internals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:anndata")

A = low_rank(60, 40, 3)
SPARSE = scipy.sparse.random_array((300, 200), density=0.3, format="csr", rng=0)


def everything(source, **options):
    return lc.as_oracle(source, **options).rows(slice(None))


@pytest.fixture
def hdf5_reads(monkeypatch):
    """Give the list of the sizes, in bytes, of all that h5py reads."""
    sizes, read = [], h5py.Dataset.__getitem__

    def counted(dataset, *arguments, **options):
        values = read(dataset, *arguments, **options)
        sizes.append(np.asarray(values).nbytes)
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counted)
    return sizes


# AnnData


def annotated(matrix):
    data = anndata.AnnData(matrix)
    data.obs_names = [f"cell{i}" for i in range(matrix.shape[0])]
    data.var_names = [f"gene{j}" for j in range(matrix.shape[1])]
    return data


def assert_named(source, matrix, obs, var):
    result = lc.cur(source, 2, rng=0)
    assert_array_equal(result.C, scipy.sparse.csr_array(matrix).toarray()[:, result.column_indices])
    assert_array_equal(result.row_labels["obs"], obs[result.row_indices])
    assert_array_equal(result.column_labels["var"], var[result.column_indices])


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_every_matrix_of_anndata_has_its_names_however_it_is_opened(convert, tmp_path):
    full = annotated(convert(A))
    data = full[:, 10:].copy()
    data.raw, data.layers["counts"] = full, 2 * data.X
    data.write_h5ad(path := tmp_path / "a.h5ad")
    data.write_zarr(tmp_path / "a.zarr")
    backed = anndata.read_h5ad(path, backed="r")
    for variable, matrix, var in (
        (None, data.X, data.var_names),
        ("counts", 2 * data.X, data.var_names),
        ("layers/counts", 2 * data.X, data.var_names),
        ("raw", A, full.var_names),
        ("raw/X", A, full.var_names),
    ):
        for source in (data, backed, path, tmp_path / "a.zarr"):
            assert_named(lc.as_oracle(source, variable=variable), matrix, data.obs_names, var)
    for source in (data.raw, backed.raw, h5py.File(path)["raw/X"]):
        assert_named(source, A, data.obs_names, full.var_names)
    assert_named(backed[5:20].raw, A[5:20], data.obs_names[5:20], full.var_names)
    for source in (data, path):
        with pytest.raises(ValueError, match=r"no array 'count'.*'X', '.*counts', 'raw/X'"):
            lc.as_oracle(source, variable="count")


VIEWS = {
    "slice": (slice(40, 160), slice(None)),
    "mask": (np.arange(300) % 7 == 0, slice(None)),
    "columns": (slice(None), np.arange(200) % 3 == 0),
    "shuffled": (np.random.default_rng(0).permutation(300)[:90], [199, 0, 77, 0]),
    "one row": (7, slice(None, None, -2)),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("layout", ["dense", "csr", "csc"])
def test_a_view_of_backed_anndata_is_read_lazily_and_counted(
    view, layout, tmp_path, hdf5_reads, monkeypatch
):
    monkeypatch.setattr(compressed, "_CHUNK_ENTRIES", 8000)
    matrix = SPARSE.toarray() if layout == "dense" else SPARSE.asformat(layout)
    annotated(matrix).write_h5ad(tmp_path / "a.h5ad")
    part = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")[VIEWS[view]]
    rows, columns = VIEWS[view]
    expected = np.atleast_2d(SPARSE.toarray()[rows])[:, columns]
    hdf5_reads.clear()
    oracle = lc.as_oracle(part)
    assert sum(hdf5_reads) < 0.02 * SPARSE.data.nbytes
    hdf5_reads.clear()
    assert_array_equal(oracle.rows(slice(None)), expected)
    assert 0.95 * sum(hdf5_reads) <= oracle.reads.bytes <= 1.05 * sum(hdf5_reads)
    assert_array_equal(pickle.loads(pickle.dumps(oracle)).rows(slice(None)), expected)


def test_a_view_of_a_chunked_matrix_pays_for_whole_chunks(tmp_path):
    annotated(SPARSE.toarray()).write_h5ad(tmp_path / "a.h5ad", compression="gzip")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert min(backed.X.chunks) > 5
    oracle = lc.as_oracle(backed[::5, ::5])
    assert_array_equal(oracle.rows(slice(None)), SPARSE.toarray()[::5, ::5])
    assert oracle.reads.bytes == pytest.approx(300 * 200 * 8, rel=0.01)


def test_anndata_still_shows_what_a_view_is_of():
    data = annotated(A)
    data.raw = data.copy()
    whole, obs, var = internals.anndata_subset(data[[4, 2]][:, 3:9])
    assert whole is data and list(obs) == [4, 2] and var.indices(40) == (3, 9, 1)
    assert internals.anndata_subset(data[:5].raw).whole is data.raw


# Sparse index arrays


def zeroed(start, stop=None):
    return lambda values: values[start:stop].fill(0)


DAMAGE = {
    "pointers all lost": ("indptr", zeroed(0)),
    "first pointers lost": ("indptr", zeroed(0, 200)),
    "middle pointers lost": ("indptr", zeroed(100, 200)),
    "last pointers lost": ("indptr", zeroed(100)),
    "pointers overflowed": ("indptr", lambda values: values[100:].__iadd__(-(2**31))),
    "pointers too large": ("indptr", lambda values: values.__imul__(4)),
    "indices lost": ("indices", zeroed(5000, 12000)),
    "index too large": ("indices", lambda values: values[9000:9001].fill(200)),
    "index negative": ("indices", lambda values: values[9000:9001].fill(-1)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", [".h5ad", ".npz"])
def test_damaged_index_arrays_are_an_error_in_the_band_that_is_read(
    damage, suffix, tmp_path, monkeypatch
):
    monkeypatch.setattr(compressed, "_CHUNK_ENTRIES", 4000)
    (part, spoil), path = DAMAGE[damage], tmp_path / f"a{suffix}"
    parts = {name: getattr(SPARSE, name).copy() for name in compressed.PARTS}
    spoil(parts[part])
    if suffix == ".npz":
        np.savez(path, format="csr", shape=SPARSE.shape, **parts)
    else:
        annotated(SPARSE).write_h5ad(path)
        with h5py.File(path, "r+") as file:
            file["X"][part][:] = parts[part]
    with pytest.raises(lc.ReadError, match=f"damaged: its {part}"):
        lc.as_oracle(path).rows([150])


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
def test_damaged_index_arrays_in_memory_are_an_error(layout):
    matrix = SPARSE.asformat(layout, copy=True)
    matrix.indices[5] = 10**6
    with pytest.raises(ValueError, match="damaged: its indices"):
        lc.as_oracle(matrix)


def test_empty_rows_and_repeated_entries_are_no_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(compressed, "_CHUNK_ENTRIES", 8)
    parts = (np.arange(1.0, 9), [0, 0, 3, 0, 0, 0, 2, 1], [0, 0, 0, 0, 0, 3, 8, 8])
    matrix = scipy.sparse.csr_array(parts, shape=(7, 4))
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    assert_array_equal(everything(tmp_path / "a.npz"), matrix.toarray())


# dask and xarray


def test_a_slice_of_a_dask_chunk_reads_what_is_reported(tmp_path, hdf5_reads):
    cube = low_rank(10, 50 * 40, 2).reshape(10, 50, 40)
    xr.Dataset({"v": (("t", "level", "x"), cube)}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data = xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf", chunks={"t": 2})
    array = da.from_array(h5py.File(tmp_path / "a.nc")["v"], (2, 50, 40))
    for level in (data.v.isel(level=3), array[:, 3], (2 * data.v.isel(level=3)).T):
        oracle = lc.as_oracle(level)
        hdf5_reads.clear()
        oracle.rows(slice(None))
        assert sum(hdf5_reads) == oracle.reads.bytes == cube[:, 3].nbytes


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("engine", ["zarr", "h5netcdf"])
def test_stored_chunks_survive_renaming_and_are_paid_for_whole(engine, chunks, tmp_path):
    cube = xr.Dataset({"v": (("t", "level", "x"), np.ones((40, 6, 30)))}, {"level": np.arange(6)})
    if engine == "zarr":
        cube.to_zarr(tmp_path / "a", encoding={"v": {"chunks": (8, 3, 10)}})
    else:
        cube.to_netcdf(tmp_path / "a", engine=engine, encoding={"v": {"chunksizes": (8, 3, 10)}})
    lazy = xr.open_dataset(tmp_path / "a", engine=engine, chunks=chunks).v
    for array, grid in (
        (lazy.rename(t="time"), (8, 30)),
        (lazy.rename(t="time", x="lon"), (8, 30)),
        (lazy.rename(x="lon").transpose("lon", ...), (10, 24)),
        (lazy.isel(level=0).rename(t="time"), (8, 10)),
    ):
        oracle = lc.as_oracle(array)
        oracle.entries(0, 0)
        assert (oracle.chunks, oracle.reads.bytes) == (grid, 8 * 3 * 10 * 8)


def test_xarrays_arrays_are_told_from_its_files_without_reading(tmp_path, hdf5_reads):
    data = xr.Dataset({"v": (("t", "x"), A)})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"v": {"chunksizes": (6, 4)}})
    lazy = xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf").v
    hdf5_reads.clear()
    assert [lc.as_oracle(array).chunks for array in (lazy, lazy[[9, 3] * 6])] == [(6, 4)] * 2
    assert sum(hdf5_reads) == 0
    for held in (data.v, data.v.T, data.v[::2], lazy.compute(), xr.broadcast(data.t, data.x)[0]):
        assert lc.as_oracle(held).chunks == (1, 1)


def test_a_data_tree_is_searched_like_a_file():
    leaf = xr.Dataset({"v": (("t", "x"), A)})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"t": np.arange(60) + 5}), "sea": leaf})
    result = lc.cur(tree, 2, rng=0)
    assert_array_equal(result.row_labels["t"], result.row_indices + 5)
    tree["air"] = xr.DataTree(2 * leaf)
    with pytest.raises(ValueError, match=r"several arrays.*'sea/v', 'air/v'"):
        lc.as_oracle(tree)
    for source, variable in ((tree, "air/v"), (tree, "/air"), (tree["air"], None)):
        assert_array_equal(everything(source, variable=variable), 2 * A)


def test_a_dask_array_over_an_open_file_is_read_beside_a_cluster(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["v"] = A
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        h5py.File(tmp_path / "a.h5") as file,
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster),
    ):
        lazy = da.concatenate([da.from_array(A, 20), da.from_array(file["v"], 20)])
        assert error_of(lc.svd(lazy, 3, rng=0), np.vstack([A, A])) < 1e-10


# HDF5, MATLAB and OME


def test_matlabs_complex_and_sparse_matrices(tmp_path):
    parts = np.empty(A.shape, [("real", "f4"), ("imag", "f4")])
    parts["real"], parts["imag"] = A, -2 * A
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["Z"], file["#refs#/a"], file["title"] = parts, A, np.ones((5, 1), "u2")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    assert_array_equal(everything(tmp_path / "a.mat"), (A - 2j * A).astype("c8"))
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        by_column, group = SPARSE.tocsc(), file.create_group("S")
        group.attrs["MATLAB_sparse"], group["data"] = np.uint64(300), by_column.data
        group["ir"], group["jc"] = by_column.indices.astype("u8"), by_column.indptr.astype("u8")
    assert_array_equal(everything(tmp_path / "a.mat", variable="S"), SPARSE.T.toarray())


def test_a_copy_for_workers_follows_an_external_link(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as first, h5py.File(tmp_path / "b.h5", "w") as second:
        first["v"], second["v"], second["link"] = A, 2 * A, h5py.ExternalLink("a.h5", "/v")
    oracle = lc.as_oracle(tmp_path / "b.h5", variable="link")
    assert_array_equal(everything(pickle.loads(pickle.dumps(oracle))), A)


def test_a_missing_filter_is_named_and_not_called_damage(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (4, 4), "compression": 40123, "allow_unknown_filter": True}
        file.create_dataset("v", (4, 4), "f8", **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(lc.ReadError, match=r"filter 40123.*hdf5plugin") as caught:
        everything(tmp_path / "a.h5")
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
    with h5py.File(tmp_path / "a.h5") as file, netCDF4.Dataset(tmp_path / "a.h5") as dataset:
        for source in (da.from_array(file["v"], name=False), dataset):
            with pytest.raises(lc.ReadError, match=r"filter that is not installed.*PLUGIN_PATH$"):
                everything(source)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_missing_codec_is_named(zarr_format, tmp_path):
    zarr.create_array(tmp_path, data=A, zarr_format=zarr_format)
    metadata = tmp_path / {2: ".zarray", 3: "zarr.json"}[zarr_format]
    metadata.write_text(metadata.read_text().replace("zstd", "rare"))
    with pytest.raises(lc.ReadError, match=r"filter that is not installed.*rare.*its codecs$"):
        everything(tmp_path)


def test_an_open_level_of_an_image_has_its_axis_names(tmp_path):
    scales = [{"axes": [{"name": name} for name in "cyx"], "datasets": [{"path": "0"}]}]
    group = zarr.create_group(tmp_path).create_group("image", attributes={"multiscales": scales})
    level = group.create_array("0", data=np.ones((3, 8, 5)))
    assert lc.as_oracle(level, row_dims=("y", "x")).shape == (40, 3)


# Single files at URLs


class Ranges(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        server, status = self.server, 200
        body = server.files.get(self.path.partition("?")[0].lstrip("/"))
        if body is None or server.failures:
            status, body = (server.failures.pop() if server.failures else 404), b""
        elif (wanted := self.headers.get("Range")) and server.ranges:
            first, last = map(int, wanted.removeprefix("bytes=").split("-"))
            status, body = 206, body[first : last + 1]
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            server.sent += len(body)
            self.wfile.write(body)

    do_HEAD = do_GET


@contextmanager
def serving(files):
    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        server.files, server.failures, server.ranges, server.sent = files, [], True, 0
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server, f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_served_netcdf_file_is_read_by_the_chunk(tmp_path):
    matrix = low_rank(600, 600, 3)
    data = xr.Dataset({"v": (("t", "x"), matrix)}, {"t": np.arange(600) + 7})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"v": {"chunksizes": (60, 60)}})
    content, classic = (tmp_path / "a.nc").read_bytes(), bytes(data.to_netcdf(engine="scipy"))
    assert_array_equal(everything(io.BytesIO(content)), matrix)
    with serving({"a.nc": content, "download": content, "old.nc": classic}) as (server, address):
        server.failures = [503, 503]
        oracle = lc.as_oracle(f"{address}/a.nc")
        server.failures = [500]
        assert_array_equal(oracle.rows([70]), matrix[[70]])
        assert oracle.reads.bytes <= server.sent < 1.5 * oracle.reads.bytes
        assert_array_equal(pickle.loads(pickle.dumps(oracle)).rows([500]), matrix[[500]])
        result = lc.cur(f"{address}/download", 3, rng=0)
        assert_array_equal(result.row_labels["t"], result.row_indices + 7)
        with pytest.raises(ValueError, match=r"classic NetCDF file; download it"):
            lc.as_oracle(f"{address}/old.nc")
        with pytest.raises(FileNotFoundError, match="does not exist") as caught:
            lc.as_oracle(f"{address}/b.nc?token=hidden")
        assert "hidden" not in str(caught.value)
        server.ranges = False
        with pytest.raises(lc.ReadError, match="byte ranges"):
            lc.as_oracle(f"{address}/a.nc")


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur])
@pytest.mark.parametrize("engine", ["h5py", "h5netcdf"])
def test_a_file_is_released_as_soon_as_the_run_ends(decompose, engine, tmp_path):
    if engine == "h5py":
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("v", data=A, chunks=(10, 10))
    else:
        xr.Dataset({"v": (("t", "x"), A)}).to_netcdf(tmp_path / "a.h5", engine=engine)
    gc.disable()
    try:
        result = decompose(tmp_path / "a.h5", 3, rng=0)
        h5py.File(tmp_path / "a.h5", "w").close()
    finally:
        gc.enable()
    np.testing.assert_allclose(result.toarray(), A, atol=1e-9)


# Messages


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ([xr.Dataset({"v": (("t", "x"), A)})] * 2, {}, "list of 2 data sets"),
        ([A, A[:5]], {}, "different shapes"),
        ((name for name in ["a.nc"]), {}, "generator.*list of them"),
        ({"v": A}, {}, "one of its arrays"),
        (xr.Dataset({"v": (("t", "x"), A)}), {"variable": ["u", "v"]}, "name of one array.*join"),
        ("a.nc", {"variable": ("u", "v")}, "name of one array.*join"),
        ("a.zarr", {"variable": 0}, "as a string"),
        (pd.DataFrame({"name": ["a"], "size": [1]}), {}, "column 'name'"),
        (io.StringIO("1,2"), {}, "give its path"),
    ],
)
def test_what_is_not_one_matrix_is_named(source, options, words):
    with pytest.raises(TypeError, match=words):
        lc.as_oracle(source, **options)


def saved(save):
    save(stream := io.BytesIO(), A)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "it is empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>", "web page"),
        (b"\x1f\x8b\x08", "gzip"),
        (saved(np.save)[:-9], "cut short"),
        (saved(np.savez)[:-90], "cut short"),
    ],
    ids=range(6),
)
def test_a_file_that_holds_something_else_is_named(content, words, tmp_path):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        lc.as_oracle(tmp_path / "a.nc")
