"""Object storage, against moto's S3 server on the loopback address, with dummy keys."""

import io
import json
import logging
import pickle
import traceback

import fsspec
import h5py
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer
from support import low_rank, stored

import lazycur as lc
from lazycur._cli import main
from lazycur._oracle.retry import redact

pytestmark = pytest.mark.xdist_group("s3")
MATRIX, KEY, SECRET = low_rank(400, 400, 3, 1e-3), "dummy-key-id", "dummy-secret-value"


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
    options = {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}
    import s3fs

    s3fs.S3FileSystem(**options).mkdir("bucket")
    stored(MATRIX, (25, 25), "s3://bucket/group/a", storage_options=options)
    yield options
    server.stop()


def test_a_store_is_read_and_a_result_saved_without_leaking_credentials(options, tmp_path, caplog):
    import s3fs

    caplog.set_level(logging.INFO)
    oracle = lc.as_oracle("s3://bucket/group", storage_options=options)
    caplog.clear()
    result = lc.cur(oracle, 3, within=2, rng=0, workdir=tmp_path)
    requests = [
        record for record in caplog.records if "GET /bucket/group/a/c/" in record.getMessage()
    ]
    assert result.reads.chunks == len(requests) < 128
    np.testing.assert_array_equal(
        result.row_indices, lc.cur(stored(MATRIX, (25, 25)), 3, within=2, rng=0).row_indices
    )
    result.save("s3://bucket/out", storage_options=options)
    np.testing.assert_array_equal(lc.load("s3://bucket/out", storage_options=options).C, result.C)
    bucket = s3fs.S3FileSystem(**options)
    files = bucket.cat(bucket.find("bucket/out"))
    everything = b"".join(files.values()) + (repr(oracle) + result.summary() + caplog.text).encode()
    assert SECRET.encode() not in everything and KEY.encode() not in everything


def test_a_remote_save_is_marked_last_and_replaces_only_results(options, monkeypatch):
    first, second = lc.cur(MATRIX, 3, rng=0), lc.svd(MATRIX, 2, rng=0)
    with pytest.raises(FileExistsError, match="not a lazycur result"):
        first.save("s3://bucket/group", overwrite=True, storage_options=options)
    first.save("s3://bucket/twice", storage_options=options)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second.save("s3://bucket/twice", storage_options=options)

    def fail(*_, **__):
        raise ConnectionError(f"refused key {SECRET}")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="could not save") as caught:
        patch.setattr(zarr.Array, "__setitem__", fail)
        second.save("s3://bucket/twice", overwrite=True, storage_options=options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(lc.FormatError, match="interrupted"):
        lc.load("s3://bucket/twice", storage_options=options)
    second.save("s3://bucket/twice", storage_options=options)
    assert lc.load("s3://bucket/twice", storage_options=options).rank == 2


def test_read_errors_hold_no_credentials(options, monkeypatch):
    oracle = lc.as_oracle("s3://bucket/group/a", storage_options=options)

    async def fail(*_, **__):
        raise OSError(f"denied for {KEY} with {SECRET}")

    monkeypatch.setattr(zarr.storage.FsspecStore, "get", fail)
    with pytest.raises(lc.ReadError, match=r"key c/0/0.*denied for \*\*\*") as caught:
        oracle.entries(0, 0)
    assert "dummy" not in "".join(traceback.format_exception(caught.value))
    assert (
        redact("https://me:pw@host/a.zarr?sig=abc failed") == "https://***@host/a.zarr?*** failed"
    )


def test_the_command_takes_urls(options, capsys):
    settings = [f"--storage-option={name}={value}" for name, value in options.items()]
    assert main(["svd", "s3://bucket/group/a", "--rank", "3", "--json", *settings]) == 0
    assert json.loads(capsys.readouterr().out)["error"]["value"] < 1e-3
    assert main(["info", "s3://bucket/nothing", *settings]) == 1
    assert "check the path" in capsys.readouterr().err


def test_a_checkpoint_is_refused_once_an_object_is_overwritten(options, tmp_path):
    def interrupt(state):
        if state.reads.fraction == 1:
            raise KeyboardInterrupt

    array = stored(MATRIX, (100, 100), "s3://bucket/changing", storage_options=options)
    call = {"source": array, "rank": 3, "method": "pass", "workdir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        lc.svd(**call, progress=interrupt)
    array[222, 111] += 1e-9
    with pytest.raises(ValueError, match="data have changed"):
        lc.svd(**call)


def hdf5_bytes(values):
    with h5py.File(content := io.BytesIO(), "w") as file:
        file.create_dataset("a", data=values, chunks=(100, 400))
    return content.getvalue()


@pytest.mark.parametrize("protocol", ["s3", "memory"])
def test_a_file_that_is_replaced_is_not_mixed_with_the_old(protocol, options):
    url, options = f"{protocol}://bucket/files/a.h5", options if protocol == "s3" else {}
    writer = fsspec.filesystem(protocol, skip_instance_cache=True, **options)
    writer.pipe(url, hdf5_bytes(MATRIX))
    fsspec.filesystem(protocol, **options).ls("bucket/files")  # it remembers that listing
    oracle = lc.as_oracle(url, storage_options=options)
    np.testing.assert_array_equal(oracle.rows([0]), MATRIX[:1])
    pickled = pickle.dumps(oracle)
    writer.pipe(url, hdf5_bytes(-MATRIX))
    for source in (oracle, pickle.loads(pickled)):
        with pytest.raises(lc.ReadError, match="replaced since it was opened"):
            source.rows([399])
    np.testing.assert_array_equal(lc.as_oracle(url, storage_options=options).rows([0]), -MATRIX[:1])
