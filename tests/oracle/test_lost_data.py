"""Data that are absent, truncated or replaced give errors, never zeros or rubbish."""

import asyncio
import pickle
import shutil
import zipfile

import dask.array as da
import numcodecs
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from support import low_rank, stored, watched
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec, TransposeCodec, ZstdCodec
from zarr.metadata.migrate_v3 import migrate_v2_to_v3
from zarr.storage import LocalStore, WrapperStore, ZipStore

import lazycur as lc
from lazycur._oracle.sources.zarr_loop import wait

MATRIX = low_rank(50, 40, 3)
LAYOUTS = {
    "plain": {},
    "format 2": {"zarr_format": 2, "compressors": numcodecs.Blosc(), "order": "F"},
    "blosc": {"compressors": zarr.codecs.BloscCodec(), "fill_value": np.nan},
    "filtered": {
        "zarr_format": 2,
        "filters": numcodecs.Shuffle(),
        "compressors": numcodecs.Blosc(),
    },
    "blosc as a filter": {"zarr_format": 2, "filters": numcodecs.Blosc()},
    "sharded": {"shards": (20, 20), "compressors": zarr.codecs.BloscCodec()},
    "index first": {
        "shards": {"shape": (20, 20), "index_location": "start"},
        "compressors": zarr.codecs.BloscCodec(),
    },
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
every_way = pytest.mark.parametrize(
    "way",
    [lambda array: array, lambda array: array.store.root, lambda array: watched(array)[0]],
    ids=["array", "path", "another store"],
)


def everything(source, **options):
    return lc.as_oracle(source, **options).rows(slice(None))


def file_of(array, position):
    return array.store.root / array.path / array.metadata.encode_chunk_key(position)


@every_layout
@every_way
def test_strict_refuses_an_absent_chunk_that_otherwise_is_fill(way, layout, tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path, **layout)
    assert_array_equal(everything(way(array), strict=True), MATRIX)
    file_of(array, (1, 1)).unlink()
    assert_array_equal(everything(way(array)), array[...])
    oracle = lc.as_oracle(way(array), strict=True)
    with pytest.raises(lc.ReadError, match=r"1[./]1 is absent.*strict=True"):
        lc.svd(oracle, 2, method="pass")
    assert oracle.entries(0, 0) == MATRIX[0, 0]


def test_strict_sees_inside_shards_and_survives_pickling(tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path, shards=(20, 20))
    array[40:, 30:] = 0
    with pytest.raises(lc.ReadError, match="shard c/2/1 is absent"):
        pickle.loads(pickle.dumps(lc.as_oracle(array, strict=True))).entries(45, 35)


def inner(chunks=(5, 10), **settings):
    return {"chunks": (20, 20), "serializer": ShardingCodec(chunk_shape=chunks, **settings)}


SHARDS = {
    "rectilinear": {"chunks": (5, 10), "shards": [[10, 40], [20, 20]]},
    "compressed whole": inner() | {"compressors": ZstdCodec()},
    "transposed": inner((10, 5)) | {"filters": TransposeCodec(order=(1, 0))},
    "nested": inner() | {"chunks": (10, 20), "shards": (20, 40)},
    "big-endian index": inner(index_codecs=[BytesCodec(endian="big"), Crc32cCodec()]),
    "transposed index": inner(index_codecs=[TransposeCodec(order=(2, 1, 0)), BytesCodec()]),
}


@pytest.mark.filterwarnings("ignore:Combining a")
@pytest.mark.parametrize(("dtype", "fill"), [("f8", 0), ("f4", np.nan), ("u1", 1), ("?", False)])
@pytest.mark.parametrize("name", SHARDS)
def test_strict_sees_inside_every_kind_of_shard(name, dtype, fill, tmp_path, rng):
    if name == "rectilinear" and not hasattr(zarr.Array, "read_chunk_sizes"):
        pytest.skip("an older zarr")
    values = rng.integers(3, size=(50, 40)).astype(dtype)
    values[7, 7] = fill  # a stored fill value is no gap
    with zarr.config.set({"array.rectilinear_chunks": True}):
        layout = {"compressors": None, "fill_value": fill} | SHARDS[name]
        array = zarr.create_array(tmp_path, shape=values.shape, dtype=dtype, **layout)
        array[...] = values
        requests = []
        for strict in (False, True):
            through, store = watched(array)
            assert_array_equal(everything(through, strict=strict), values)
            requests.append(len(store.served))
        assert requests[0] == requests[1] > 0
        array[25:30, 10:20] = fill
        assert_array_equal(everything(tmp_path), array[...])
        oracle = lc.as_oracle(tmp_path, strict=True)
        for source in (oracle, pickle.loads(pickle.dumps(oracle))):
            for block in ([27], [12]), (slice(None), slice(None)):
                with pytest.raises(lc.ReadError, match=r"is absent.*strict=True"):
                    source.block(*block)


def test_strict_covers_the_parts_of_a_sparse_matrix(tmp_path):
    matrix = scipy.sparse.random(30, 20, 0.5, "csr", rng=0)
    group = zarr.create_group(
        tmp_path, attributes={"encoding-type": "csr_matrix", "shape": (30, 20)}
    )
    for part in ("data", "indices", "indptr"):
        group.create_array(part, data=getattr(matrix, part), chunks=(100,))
    assert_array_equal(everything(tmp_path, strict=True), matrix.toarray())
    file_of(group["data"], (1,)).unlink()
    with pytest.raises(lc.ReadError, match="data/c/1 is absent"):
        everything(tmp_path, strict=True)


def test_strict_is_refused_where_it_cannot_be_kept():
    with pytest.raises(ValueError, match="strict=True is for zarr stores"):
        lc.as_oracle(da.from_zarr(stored(MATRIX, (10, 10))), strict=True)
    with pytest.raises(ValueError, match="already open"):
        lc.as_oracle(lc.as_oracle(stored(MATRIX, (10, 10))), strict=True)


@pytest.mark.skipif("read_missing_chunks" not in zarr.config.get("array"), reason="an older zarr")
def test_zarrs_own_strictness_survives_pickling(tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path).with_config({"read_missing_chunks": False})
    file_of(array, (1, 1)).unlink()
    with pytest.raises(lc.ReadError, match="in 1 attempt"):
        everything(pickle.loads(pickle.dumps(lc.as_oracle(array))))


@every_layout
@every_way
@pytest.mark.parametrize("wanted", [slice(None), slice(10, 20)])
def test_a_chunk_that_has_lost_its_end_is_an_error(wanted, way, layout, tmp_path, rng):
    noise = rng.integers(2**63, size=(20, 20)) * rng.choice([-1, 1], (20, 20))  # Blosc copies it
    array = stored(noise, (10, 10), tmp_path, **layout | {"fill_value": 0})
    file = file_of(array, (0, 0) if array.shards else (1, 1))
    file.write_bytes(file.read_bytes()[:-24])
    with pytest.raises(lc.ReadError, match="damaged"):
        lc.as_oracle(way(array)).block(wanted, wanted)


@every_layout
@every_way
def test_a_store_that_is_moved_is_an_error(way, layout, tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path / "a", **layout)
    oracle = lc.as_oracle(way(array))
    (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "a").mkdir()
    for source in (oracle, array):
        with pytest.raises(lc.ReadError, match="moved or removed"):
            everything(source)


@pytest.mark.parametrize(
    "replacement",
    [
        {"matrix": MATRIX.astype(np.int64), "chunks": (10, 10)},
        {"matrix": MATRIX, "chunks": (20, 5)},
        {"matrix": MATRIX[:45], "chunks": (10, 10)},
        {"matrix": MATRIX, "chunks": (10, 10), "attributes": {"scale_factor": 2}},
    ],
    ids=["type", "chunks", "shape", "packing"],
)
def test_a_store_that_is_replaced_is_an_error(replacement, tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path)
    oracle = lc.as_oracle(tmp_path)
    wrapped = zarr.open_array(WrapperStore(LocalStore(tmp_path, read_only=True)), mode="r")
    pickled = pickle.dumps(lc.as_oracle(wrapped))
    stored(path=tmp_path, overwrite=True, **replacement)
    for source in (oracle, array, pickle.loads(pickled)):
        with pytest.raises(lc.ReadError, match="replaced"):
            everything(source)


def test_a_store_may_grow_be_annotated_and_be_left_by_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = stored(MATRIX, (10, 10), "a", shards=(10, 20))
    oracle = lc.as_oracle(array)
    array.append(MATRIX)
    array.attrs["history"] = "appended"
    monkeypatch.chdir(tmp_path / "a")
    assert_array_equal(everything(oracle), MATRIX)


@pytest.mark.filterwarnings("ignore:Both zarr.json")
@pytest.mark.parametrize("fill", [-9999, 0])
def test_an_array_means_the_same_after_zarrs_migration(fill, tmp_path):
    values = MATRIX.round() + 0.5
    values[3, 4] = np.nan
    encoding = {"v": {"dtype": "i2", "_FillValue": fill, "scale_factor": 0.5, "chunks": (10, 10)}}
    data = xr.DataArray(values, dims=("t", "x"), name="v")
    data.to_zarr(tmp_path, zarr_format=2, consolidated=False, encoding=encoding)
    pickled = pickle.dumps(lc.as_oracle(tmp_path))
    migrate_v2_to_v3(input_store=LocalStore(tmp_path))
    old, new = (zarr.open_array(tmp_path / "v", mode="r", zarr_format=f) for f in (2, 3))
    for source in (old, new, tmp_path, pickle.loads(pickled)):
        assert_array_equal(everything(source), values)


def test_a_pickled_oracle_keeps_its_labels(tmp_path):
    data = xr.DataArray(MATRIX, {"t": np.arange(50) + 1990}, ("t", "x"), "v")
    data.to_zarr(tmp_path, consolidated=False)
    result = lc.cur(pickle.loads(pickle.dumps(lc.as_oracle(tmp_path))), 3, rng=0)
    assert_array_equal(result.row_labels["t"], result.row_indices + 1990)


def test_pickling_never_empties_a_zip(tmp_path):
    with ZipStore(tmp_path / "a.zip", mode="w") as store:
        oracle = lc.as_oracle(zarr.create_array(store, data=MATRIX))
        with pytest.raises(TypeError, match="open for writing"):
            pickle.dumps(oracle)


@pytest.mark.parametrize("variable", ["era5_t2m", "era5_/era5_t2m"])
def test_a_zipped_folders_name_is_dropped_only_whole(variable, tmp_path):
    stored(MATRIX, (50, 40), tmp_path / "era5_/era5_t2m")
    stored(-MATRIX, (50, 40), tmp_path / "era5_/t2m")
    zarr.create_group(tmp_path / "era5_")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in (tmp_path / "era5_").rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    assert_array_equal(everything(tmp_path / "a.zip", variable=variable), MATRIX)


@pytest.mark.parametrize("damage", ["remove all", "remove one", "truncate one"])
def test_a_spilled_factor_that_is_damaged_is_an_error(damage, tmp_path):
    tall = lc.as_oracle(low_rank(60_000, 8, 4), chunks=(500, 8))
    result = lc.cur(tall, 4, memory="2MB", workdir=tmp_path / "w", rng=0)
    files = list(tmp_path.glob("w/*/c/0/0"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:-8]) if damage == "truncate one" else file.unlink()
    if damage == "remove all":
        shutil.rmtree(tmp_path / "w")
    for use in (result.toarray, result.C.compute, lambda: result.save(tmp_path / "saved")):
        with pytest.raises(lc.ReadError, match="removed or truncated"):
            use()


def interrupted(source, workdir):
    def stop(state):
        if state.reads.fraction == 1:
            raise KeyboardInterrupt

    call = {"rank": 3, "method": "pass", "workdir": workdir, "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        lc.svd(source, **call, progress=stop)
    return call


@every_layout
def test_a_checkpoint_is_refused_once_any_chunk_is_overwritten(layout, tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path / "a", **layout)
    call = interrupted(array, tmp_path / "w")
    array[33, 22] += 1e-9
    with pytest.raises(ValueError, match=r"checkpoint.*data have changed"):
        lc.svd(array, **call)


@pytest.mark.parametrize(
    "way",
    [
        lambda array: array,
        lambda array: da.from_zarr(array, name="the same"),
        lambda array: lc.standardize(array, scale=2.0),
    ],
)
def test_a_checkpoint_of_a_source_without_versions_is_checked_by_its_values(way, tmp_path):
    array = stored(MATRIX, (10, 10))
    call = interrupted(way(array), tmp_path)
    array[10:] *= 2
    with pytest.raises(ValueError, match=r"checkpoint.*data have changed"):
        lc.svd(way(array), **call)
    array[10:] /= 2
    assert lc.svd(way(array), **call).error.value < 1e-6


def test_a_checkpoint_is_refused_for_other_weights_or_strictness(tmp_path):
    array = stored(MATRIX, (10, 10), tmp_path / "a")
    call = interrupted(lc.standardize(array, row_weights=np.ones(50)), tmp_path / "w")
    for source in (
        lc.standardize(array, row_weights=np.arange(50) != 25),
        lc.standardize(lc.as_oracle(array, strict=True), row_weights=np.ones(50)),
    ):
        with pytest.raises(ValueError, match="different source"):
            lc.svd(source, **call)


def test_wait_runs_on_the_loop_that_zarr_reads_on():
    async def loop():
        return asyncio.get_running_loop()

    loops = []
    array, _ = watched(
        stored(MATRIX, (50, 40)), fails=lambda *_: loops.append(asyncio.get_running_loop())
    )
    array[0, 0]
    assert loops == [wait(loop())]
