"""One matrix, in every container; and stores that other programs wrote."""

import shutil
import sys
import warnings

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from support import error_of, low_rank, stored

import lazycur as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

A, CHUNKS = low_rank(600, 480, 4, 1e-3), (40, 30)


def dataset():
    coords = {"y": np.arange(600.0), "x": np.arange(480.0), "area": (("y", "x"), np.ones(A.shape))}
    return xr.Dataset({"a": (("y", "x"), A), "note": ("y", np.arange(600))}, coords)


def xarray_zarr(folder, zarr_format=3):
    dataset().to_zarr(
        folder / "d.zarr", encoding={"a": {"chunks": CHUNKS}}, zarr_format=zarr_format
    )
    return folder / "d.zarr"


def netcdf4(folder):
    dataset().to_netcdf(folder / "a.nc", engine="h5netcdf", encoding={"a": {"chunksizes": CHUNKS}})
    return folder / "a.nc"


def netcdf3(folder):
    dataset().to_netcdf(folder / "a.nc", engine="scipy")
    return folder / "a.nc"


def hdf5(folder, chunks=CHUNKS):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("deep/a", data=A, chunks=chunks)
        file["vector"] = np.arange(3)
    return folder / "a.h5"


def zipped(folder, inside):
    stored(A, CHUNKS, folder / "top" / "a.zarr")
    return shutil.make_archive(folder / "a", "zip", folder / "top" / ("a.zarr" if inside else ""))


def written(path, write, *values, **named):
    write(path, *values, **named)
    return path


def anndata(root, layout):
    matrix = scipy.sparse.coo_array(A).asformat(layout)
    root.attrs["encoding-type"] = "anndata"
    group = root.create_group("X")
    group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": A.shape})
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)
    root.create_group("obsm")["X_pca"] = np.ones((600, 2))
    frame = root.create_group("var")
    frame.attrs["_index"] = "names"
    names = [f"gene{j}" for j in range(480)]
    if isinstance(root, h5py.Group):
        frame["names"] = names
    else:
        frame.create_array("names", shape=(480,), dtype=str)[:] = names
    return root


def h5ad(folder, layout):
    with h5py.File(folder / "a.h5ad", "w") as file:
        anndata(file, layout)
    return folder / "a.h5ad"


CHUNKED = {
    "zarr path": lambda f: str(stored(A, CHUNKS, f / "a").store.root),
    "file url": lambda f: stored(A, CHUNKS, f / "a").store.root.as_uri(),
    "zarr 2 in F order": lambda f: stored(
        A, CHUNKS, f / "a", zarr_format=2, order="F", compressors="auto"
    ),
    "zarr with a checksum": lambda f: stored(
        A, CHUNKS, f / "a", compressors=[zarr.codecs.ZstdCodec(), zarr.codecs.Crc32cCodec()]
    ),
    "big-endian zarr": lambda f: stored(
        A, CHUNKS, f / "a", serializer=zarr.codecs.BytesCodec(endian="big")
    ),
    "shards": lambda f: stored(A, CHUNKS, f / "a", shards=(120, 120)),
    "store": lambda f: stored(A, CHUNKS).store,
    "group": lambda f: zarr.open_group(xarray_zarr(f), mode="r"),
    "group path 2": lambda f: xarray_zarr(f, 2),
    "array in a group": lambda f: xarray_zarr(f) / "a",
    "zip": lambda f: zipped(f, True),
    "zip of a folder": lambda f: zipped(f, False),
    "dask": lambda f: da.from_array(A, CHUNKS),
    "dask, sparse": lambda f: da.from_array(A, CHUNKS).map_blocks(scipy.sparse.csr_array),
    "xarray, dask": lambda f: xr.open_zarr(xarray_zarr(f)),
    "xarray, lazy": lambda f: xr.open_dataset(netcdf4(f), engine="h5netcdf").a,
    "netcdf4": netcdf4,
    "hdf5 path": hdf5,
    "h5py file": lambda f: h5py.File(hdf5(f)),
    "h5py data set": lambda f: h5py.File(hdf5(f))["deep/a"],
}
BY_ENTRY = {
    "xarray": lambda f: dataset(),
    "masked": lambda f: np.ma.array(A),
    "npy": lambda f: written(f / "a.npy", np.save, A),
    "netcdf3": netcdf3,
    "csc": lambda f: scipy.sparse.csc_array(A),
    "coo npz": lambda f: written(f / "a.npz", scipy.sparse.save_npz, scipy.sparse.coo_array(A)),
}
IN_BANDS = {
    "contiguous hdf5": lambda f: hdf5(f, None),
    "npz": lambda f: written(f / "a.npz", np.savez_compressed, a=A, b=np.arange(3)),
    "npz in F order": lambda f: written(f / "a.npz", np.savez, a=np.asfortranarray(A)),
    "csr npz": lambda f: written(f / "a.npz", scipy.sparse.save_npz, scipy.sparse.csr_array(A)),
    "h5ad csr": lambda f: h5ad(f, "csr"),
    "h5ad csc": lambda f: h5ad(f, "csc"),
    "anndata zarr": lambda f: anndata(zarr.create_group(f / "a"), "csr").store.root,
}
CONTAINERS = CHUNKED | BY_ENTRY | IN_BANDS


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_result(name, tmp_path):
    oracle = lc.as_oracle(CONTAINERS[name](tmp_path))
    assert oracle.reads.chunks == 0
    result = lc.cur(oracle, 4, rng=0)
    assert error_of(result, A) < 1.5e-3
    np.testing.assert_array_equal(result.C, A[:, result.column_indices])
    np.testing.assert_array_equal(oracle.block([599, 3], [0, -1]), A[np.ix_([599, 3], [0, -1])])
    if name not in IN_BANDS:
        plain = lc.cur(lc.as_oracle(A, chunks=CHUNKS if name in CHUNKED else None), 4, rng=0)
        assert oracle.chunks == (CHUNKS if name in CHUNKED else (1, 1))
        np.testing.assert_array_equal(result.row_indices, plain.row_indices)
        np.testing.assert_array_equal(result.column_indices, plain.column_indices)
    if "h5ad" in name or "anndata" in name:
        assert result.column_labels["var"].tolist() == [f"gene{j}" for j in result.column_indices]


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_large_sparse_file_streams_in_one_pass(decompose, layout, tmp_path, rng):
    left, right = (
        scipy.sparse.random_array(shape, density=0.05, rng=rng)
        for shape in ((20_000, 4), (4, 3000))
    )
    matrix = (left @ right).asformat("csr")
    matrix = matrix if layout == "csr" else matrix.T
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix, compressed=False)
    result = decompose(tmp_path / "a.npz", 4, memory="200MB", rng=0)
    x = rng.standard_normal(matrix.shape[1])
    assert (
        result.reads.fraction == pytest.approx(1, abs=1e-5)
        and error_of(result @ x, matrix @ x) < 1e-10
    )


def test_stores_from_other_programs_hold_their_expected_values(data):
    checked = 0
    for name, expected in np.load(data / "zarr" / "expected.npz").items():
        if expected.ndim >= 2:
            variable = "2d.chunked.ragged.i2" if name.endswith(".zip") else None
            oracle = lc.as_oracle(data / "zarr" / name.replace("__", "/"), variable=variable)
            np.testing.assert_array_equal(
                oracle.rows(slice(None)), expected.reshape(len(expected), -1), name
            )
            assert np.isfinite(lc.svd(oracle, 1, rng=0).s).all()
            checked += 1
    assert checked == 22


@pytest.mark.parametrize(
    "make",
    [
        lambda f, d: d,
        lambda f, d: written(f / "d.zarr", d.to_zarr),
        lambda f, d: written(f / "d.nc", d.to_netcdf, engine="h5netcdf"),
        lambda f, d: written(f / "d.nc", d.to_netcdf, engine="scipy"),
    ],
)
def test_several_candidates_are_listed(make, tmp_path):
    source = make(tmp_path, dataset().assign(b=lambda d: 2 * d.a))
    with pytest.raises(ValueError, match=r"several arrays; set variable= to one of 'a', 'b'$"):
        lc.as_oracle(source)
    with pytest.raises(ValueError, match=r"no array 'c'.*'a', 'b'"):
        lc.as_oracle(source, variable="c")
    assert lc.as_oracle(source, variable="b", row_dims="x").entries(5, 7) == 2 * A[7, 5]


@pytest.mark.parametrize("nested", [False, True])
def test_ome_levels_come_from_the_metadata(nested, tmp_path):
    image = {
        "multiscales": [
            {"axes": [{"name": n} for n in "cyx"], "datasets": [{"path": "full"}, {"path": "half"}]}
        ]
    }
    group = zarr.create_group(tmp_path, attributes={"ome": image} if nested else image)
    for name, side in (("full", 8), ("half", 4), ("thumbnail", 2)):
        group[name] = np.ones((3, side, side))
    with pytest.raises(ValueError, match=r"'full', 'half'$"):
        lc.as_oracle(tmp_path)
    assert lc.as_oracle(tmp_path, variable="half", row_dims=("y", "x")).shape == (16, 3)


def test_stale_consolidated_metadata_is_ignored(tmp_path):
    path = xarray_zarr(tmp_path)
    zarr.open_array(path / "a").append(A[:40])
    assert lc.as_oracle(path).shape == (640, 480)


def test_a_rectilinear_grid_is_priced_as_it_is():
    if not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("this zarr has only regular grids")
    with (
        zarr.config.set({"array.rectilinear_chunks": True}),
        warnings.catch_warnings(action="ignore"),
    ):
        oracle = lc.as_oracle(stored(A, [[100, 500], [80, 400]]))
        np.testing.assert_array_equal(oracle.block([0], [479]), A[:1, -1:])
    assert oracle.reads.bytes == 100 * 400 * 8


def test_a_large_memory_map_is_priced_by_the_page(tmp_path):
    array = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f8", (8000, 6000))
    array[7999, 5999] = 3
    oracle = lc.as_oracle(tmp_path / "a.npy")
    assert oracle.chunks == (256, 512) and oracle.entries(-1, -1) == 3


def test_what_cannot_be_read_says_how_to_get_there(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    with pytest.raises(ValueError, match=r"numpy.save\('matrix.npy', numpy.loadtxt"):
        lc.as_oracle(tmp_path / "a.csv")
    with pytest.raises(FileNotFoundError, match="no zarr array or group"):
        lc.as_oracle(tmp_path)
    path = hdf5(tmp_path)
    with h5py.File(path) as file:
        closed = file["deep/a"]
    with pytest.raises(ValueError, match="closed"):
        lc.as_oracle(closed)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="'hdf5' extra"):
        lc.as_oracle(path)
