"""A list or a pattern of files as one matrix."""

import gc
import pickle
from pathlib import Path

import anndata
import fsspec
import h5py
import numpy as np
import psutil
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from support import error_of, low_rank, stored

import lazycur as lc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::UserWarning:anndata")
A = low_rank(60, 48, 3)
PARTS = (slice(0, 25), slice(25, 26), slice(26, 60))
COORDS = {"time": xr.date_range("2001", periods=60), "lat": np.arange(6.0), "lon": np.arange(8)}
CUBE = xr.DataArray(A.reshape(60, 6, 8), COORDS, name="v")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def everything(source, **options):
    return lc.as_oracle(source, **options).rows(slice(None))


def write_hdf5(name, values, chunks=True):
    with h5py.File(name, "w") as file:
        file.create_dataset("v", data=values, chunks=chunks)


WRITERS = {
    "npy": lambda name, part: np.save(name, A[part]),
    "npz": lambda name, part: scipy.sparse.save_npz(name, scipy.sparse.csr_array(A[part])),
    "h5": lambda name, part: write_hdf5(name, A[part]),
    "zarr": lambda name, part: stored(A[part], (10, 16), name),
    "nc": lambda name, part: CUBE[part].to_netcdf(name, engine="h5netcdf"),
    "cdf": lambda name, part: CUBE[part].to_netcdf(name, engine="scipy"),
}


def written(suffix):
    names = [f"part{number}.{suffix}" for number in (1, 2, 10)]
    for name, part in zip(names, PARTS, strict=True):
        WRITERS[suffix](name, part)
    return names


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_are_joined_along_the_rows(suffix):
    names = written(suffix)
    assert_array_equal(everything(names[::-1]), np.vstack([A[part] for part in PARTS[::-1]]))
    oracle = pickle.loads(pickle.dumps(lc.as_oracle(Path(f"part*.{suffix}"))))
    assert_array_equal(oracle.rows(slice(None)), A)
    assert oracle.reads.fraction == pytest.approx(1, 1e-3)
    assert error_of(lc.cur(names, 3, rng=0), A) < 1e-9


def test_the_files_keep_their_chunks():
    oracle = lc.as_oracle(written("zarr"))
    assert_array_equal(oracle.rows([25]), A[25:26])
    assert oracle.chunks == (10, 16) and (oracle.reads.chunks, oracle.reads.bytes) == (3, 48 * 8)


def test_files_may_differ_in_chunks_format_and_type():
    stored(A[:20], (10, 8), "a.zarr")
    write_hdf5("b.h5", A[20:40].astype("f4"), (5, 12))
    np.save("c.npy", A[40:])
    oracle = lc.as_oracle(["a.zarr", "b.h5", "c.npy"])
    assert_array_equal(oracle.rows(slice(None)), np.vstack([A[:20], A[20:40].astype("f4"), A[40:]]))
    assert oracle.chunks[1] == 24 and oracle.reads.bytes == pytest.approx(48 * 400, abs=1)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("row_dims", ["time", ["time", "lat"]])
def test_times_counted_from_each_files_own_epoch_are_joined(calendar, row_dims):
    cube = CUBE.assign_coords(time=xr.date_range("2001", periods=60, calendar=calendar))
    for number, part in enumerate(PARTS):
        piece = cube[part].transpose("lat", "time", "lon")
        piece.to_netcdf(
            f"{number}.nc", encoding={"v": {"chunksizes": (2, 1, 4 + 4 * (number == 1))}}
        )
    lc.svd(lc.as_oracle("*.nc", row_dims=row_dims), 8, rng=0).save("result")
    found = lc.load("result").to_xarray()
    xr.testing.assert_allclose((found.U * found.s).dot(found.Vh), cube)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda cube: cube[:, ::-1], "b.nc differs from .*a.nc in the coordinate 'lat'"),
        (lambda cube: cube[:, :5], "b.nc has {'lat': 5"),
        (lambda cube: cube.transpose("time", "lon", "lat"), "names, lengths and order"),
        (lambda cube: cube[:, 0, 0], "b.nc"),
    ],
)
def test_columns_that_differ_are_refused(change, words):
    CUBE.to_netcdf("a.nc")
    change(CUBE).to_netcdf("b.nc")
    with pytest.raises(ValueError, match=words):
        lc.as_oracle(["a.nc", "b.nc"])


def test_a_coordinate_that_some_files_lack_is_dropped_with_a_warning():
    CUBE.to_netcdf("a.nc")
    CUBE.drop_vars("time").to_netcdf("b.nc")
    with pytest.warns(UserWarning, match="'time' is absent"):
        assert not lc.svd("?.nc", 3, rng=0).labels.rows.coords


def test_cells_are_joined_if_their_genes_are_the_same():
    cells = anndata.AnnData(scipy.sparse.csr_matrix(A))
    cells[:40].write_h5ad("a.h5ad")
    cells[40:].write_h5ad("b.h5ad")
    cells[40:, ::-1].write_h5ad("c.h5ad")
    result = lc.svd("[ab].h5ad", 3, rng=0)
    assert_array_equal(result.labels.rows.coords["obs"].values, cells.obs_names)
    assert error_of(result, A) < 1e-9
    with pytest.raises(ValueError, match="coordinate 'var'"):
        lc.as_oracle("*.h5ad")


def write_zip(name, part):
    with zarr.storage.ZipStore(name, mode="w") as store:
        zarr.create_array(store, data=A[part])


FILES = {suffix: write for suffix, write in WRITERS.items() if suffix != "zarr"} | {
    "zip": write_zip,
    "dense.npz": lambda name, part: np.savez(name, A[part]),
    "cdf5": lambda name, part: CUBE[part].to_netcdf(
        name, "w", "NETCDF3_64BIT_DATA", engine="netcdf4"
    ),
    "h5ad": lambda name, part: anndata.AnnData(scipy.sparse.csr_matrix(A[part])).write_h5ad(name),
    "bytes.cdf": lambda name, part: (
        CUBE[part].assign_coords(time=np.int8([part.start])).to_netcdf(name, engine="scipy")
    ),
    "map.nc": lambda name, part: CUBE[part.start].to_netcdf(name, engine="h5netcdf"),
    "map.cdf": lambda name, part: CUBE[part.start].to_netcdf(name, engine="scipy"),
}


@pytest.mark.parametrize("suffix", FILES)
def test_few_files_are_open_at_once(suffix):
    def note(state=None):
        counts.append(
            sum(f.path.startswith(str(Path.cwd())) for f in psutil.Process().open_files())
        )

    counts = []
    for day in range(30):
        FILES[suffix](f"{day}.{suffix}", slice(day, day + 1))
    gc.collect()
    gc.disable()
    try:
        assert error_of(lc.svd(f"*.{suffix}", 3, rng=0, progress=note), A[:30]) < 1e-9
        note()
    finally:
        gc.enable()
    streams = 3 if suffix == "npz" else 1
    assert 0 < max(counts) <= 16 * streams and counts[-1] == 0


def test_a_valid_range_is_sampled_once_and_applied_to_all():
    for number, part in enumerate(PARTS):
        CUBE[part].assign_attrs(valid_max=3.0).to_netcdf(f"{number}.nc")
    oracle = lc.as_oracle("*.nc")
    assert 0 < oracle.reads.entries <= 25 * 48
    assert_array_equal(oracle.rows(slice(None)), np.where(A > 3, np.nan, A))


def test_a_file_that_is_absent_or_has_changed_is_named():
    names = written("npy")
    with pytest.raises(FileNotFoundError, match=r"lost\.npy"):
        lc.as_oracle([*names, "lost.npy"])
    oracle = pickle.loads(pickle.dumps(lc.as_oracle(names)))
    np.save(names[1], A[:2])
    with pytest.raises(lc.ReadError, match=r"part2\.npy has changed"):
        oracle.rows([25])


def test_strict_applies_to_every_store():
    names = written("zarr")
    Path(names[2], "c/1/1").unlink()
    with pytest.raises(lc.ReadError, match="absent"):
        everything(names, strict=True)


def test_a_pattern_may_be_a_url(tmp_path):
    files = fsspec.filesystem("memory")
    for name in written("h5"):
        files.put_file(name, f"/{tmp_path.name}/{name}")
    assert_array_equal(everything(f"memory://{tmp_path.name}/*.h5"), A)
    files.rm(f"/{tmp_path.name}", recursive=True)
    with pytest.raises(FileNotFoundError, match="matches"):
        lc.as_oracle(f"memory://{tmp_path.name}/*.h5")


def test_a_checkpoint_is_of_these_files_in_this_order():
    def interrupt(state):
        if state.reads.chunks:
            raise KeyboardInterrupt

    names, options = written("zarr"), {"method": "pass", "workdir": "w", "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        lc.svd(names, 3, progress=interrupt, **options)
    with pytest.raises(ValueError, match="different source"):
        lc.svd(names[::-1], 3, **options)
    resumed = lc.svd(names, 3, **options)
    assert resumed.reads.fraction < 1 and error_of(resumed, A) < 1e-9


def test_files_in_different_units_are_refused(tmp_path):
    names = [tmp_path / f"{number}.nc" for number in range(3)]
    for name, part, attrs in zip(
        names, PARTS, [{}, {"units": "K"}, {"units": "degC"}], strict=True
    ):
        CUBE[part].assign_attrs(attrs).to_netcdf(name, engine="h5netcdf")
    assert lc.as_oracle(names[:2]).shape == (26, 48)
    with pytest.raises(ValueError, match=r"'K' in .*1\.nc and 'degC' in .*2\.nc"):
        lc.as_oracle(names)


MAP_WRITERS = {
    "netcdf4": lambda map_, name: map_.to_netcdf(name, encoding={"v": {"chunksizes": (4, 3)}}),
    "classic": lambda map_, name: map_.to_netcdf(name, engine="scipy"),
    "zarr": lambda map_, name: map_.to_dataset().to_zarr(name),
    "time as a dimension of the file": lambda map_, name: xr.Dataset(
        {"v": map_.drop_vars("time")}, {"time": [map_.time.values]}
    ).to_netcdf(name),
    "without labels": lambda map_, name: map_.drop_vars(["lat", "lon"]).to_netcdf(name),
}


@pytest.mark.parametrize("row_dims", [None, "time", ["time", "lat"]])
@pytest.mark.parametrize("write", MAP_WRITERS.values(), ids=MAP_WRITERS)
def test_files_of_one_map_each_are_stacked_in_time(write, row_dims):
    for day in range(10):
        write(CUBE[day], f"map{day}")
    oracle = pickle.loads(pickle.dumps(lc.as_oracle("map*", row_dims=row_dims)))
    assert_array_equal(oracle.rows(slice(None)), A[:10].reshape(-1, oracle.shape[1]))
    assert oracle.shape[0] == (60 if isinstance(row_dims, list) else 10)
    assert oracle.reads.fraction == pytest.approx(1)
    assert_array_equal(lc.svd(oracle, 3, rng=0).to_xarray().time, CUBE.time[:10])


def test_stacked_maps_are_decoded_and_need_their_times():
    packed = {"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}}
    cube = CUBE.where(CUBE.lat > 0)
    for day in range(3):
        cube[day].to_netcdf(f"{day}.nc", encoding=packed)
    np.testing.assert_allclose(everything("?.nc"), cube[:3].values.reshape(3, -1), atol=0.006)
    assert lc.as_oracle("?.nc", row_dims=["time", "lon"]).shape == (24, 6)
    CUBE[3].drop_vars("time").to_netcdf("3.nc")
    with pytest.raises(ValueError, match=r"3\.nc, there is no scalar coordinate 'time'"):
        lc.as_oracle("?.nc")


@pytest.mark.filterwarnings("error::UserWarning")
def test_bands_of_one_map_and_records_with_a_scalar_are_not_stacked():
    CUBE[0, :3].to_netcdf("south.nc")
    CUBE[0, 3:].to_netcdf("north.nc")
    assert_array_equal(everything(["south.nc", "north.nc"]), CUBE[0])
    for run in (0, 30):
        CUBE[run : run + 30].assign_coords(start=CUBE.time.values[run]).to_netcdf(f"run{run}.nc")
    assert_array_equal(everything("run*.nc"), A)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (CUBE[:36], CUBE[24:], r"'time' are repeated in .*a\.nc and .*b\.nc, from 2001-01-25"),
        (CUBE[:30], CUBE[29:], "'time' are repeated"),
        (CUBE[:40:2], CUBE[31::2], "'time' overlap"),
        (CUBE[0], CUBE[0], "are repeated"),
        (CUBE[0].drop_vars("time"), CUBE[1].drop_vars("time"), "'lat' are repeated"),
        (CUBE[:30].swap_dims(time="step"), CUBE[20:].swap_dims(time="step"), "are repeated"),
        (CUBE[:30], CUBE[30:].rename("rain"), r"name is 'v' in .*a\.nc and 'rain' in .*b\.nc"),
        (
            CUBE[:30].assign_attrs(standard_name="air_temperature"),
            CUBE[30:].assign_attrs(standard_name="sea_water_temperature"),
            "different variables",
        ),
        (CUBE[:30].assign_coords(level=500), CUBE[30:].assign_coords(level=850), "level is '500'"),
    ],
)
def test_files_that_may_not_belong_together_are_warned_of(first, second, words):
    first.to_netcdf("a.nc")
    second.to_netcdf("b.nc")
    with pytest.warns(UserWarning, match=words):
        lc.as_oracle("?.nc")


def test_a_file_that_is_listed_twice_is_warned_of():
    with pytest.warns(UserWarning, match=r"part1\.npy is among the files 2 times"):
        lc.as_oracle([*written("npy"), "part1.*"])
