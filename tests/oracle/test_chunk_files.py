"""The short way to a local store's chunks gives what zarr gives: values, counts and errors."""

import numcodecs
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from support import stored, watched

import lazycur as lc

CODECS = {
    "none": ({"compressors": None}, bytes),
    "zstd": ({"compressors": zarr.codecs.ZstdCodec()}, numcodecs.Zstd().encode),
    "gzip": ({"compressors": zarr.codecs.GzipCodec()}, numcodecs.GZip().encode),
    "blosc": ({"compressors": zarr.codecs.BloscCodec()}, numcodecs.Blosc().encode),
    "format 2": (
        {"zarr_format": 2, "compressors": numcodecs.Blosc(), "order": "F"},
        numcodecs.Blosc().encode,
    ),
}
every_codec = pytest.mark.parametrize(("layout", "encode"), CODECS.values(), ids=CODECS)


def by_a_pass(source):
    return lc.svd(source, 11, method="pass", rng=0)


@every_codec
@pytest.mark.parametrize("dtype", ["?", "u1", ">i2", "i4", "f2", "f4", "c8"])
def test_ragged_and_absent_chunks_read_as_through_zarr(layout, encode, dtype, tmp_path, rng):
    values = (rng.integers(-100, 100, (11, 9, 10)) * rng.integers(2, size=(11, 9, 10))).astype(
        dtype
    )
    values[4:8, 4:8, :3] = 1
    array = stored(values, (4, 4, 3), tmp_path, fill_value=values[4, 4, 0].item(), **layout)
    assert array.nchunks_initialized < array.nchunks
    short, long = by_a_pass(tmp_path), by_a_pass(watched(array)[0])
    assert short.reads == long.reads and short.dtype == long.dtype
    assert_array_equal(short.s, long.s)
    matrix = values.reshape(11, -1).astype(short.dtype)
    assert_allclose(short.toarray(), matrix, atol=1e-3)
    oracle = lc.as_oracle(tmp_path)
    for read in (oracle.rows(slice(None)), oracle.T.columns(slice(None)).T):
        assert read.dtype == short.dtype
        assert_array_equal(read, matrix)


@every_codec
@pytest.mark.parametrize("change", [-16, -1, 1])
def test_a_sound_file_of_another_length_is_an_error(layout, encode, change, tmp_path, rng):
    array = stored(rng.integers(1, 255, (24, 24), "u1"), (8, 8), tmp_path, **layout)
    (tmp_path / array.metadata.encode_chunk_key((1, 1))).write_bytes(encode(b"a" * (64 + change)))
    with pytest.raises(lc.ReadError, match=r"chunk \(1, 1\)"):
        by_a_pass(tmp_path)


@every_codec
def test_a_chunk_may_end_in_any_byte(layout, encode, tmp_path, monkeypatch):
    values = np.arange(1, 256, dtype="u1").repeat(2).reshape(-1, 2)
    stored(values, (1, 2), tmp_path, **layout)
    monkeypatch.delattr(zarr.Array, "__getitem__")  # none of them needs the long way
    assert_array_equal(lc.as_oracle(tmp_path).rows(slice(None)), values)


def test_small_integers_do_not_overflow_when_standardized(tmp_path, rng):
    values = rng.integers(256, size=(40, 30), dtype="u1")
    stored(values, (8, 8), tmp_path)
    centred = lc.standardize(tmp_path, center=np.full(30, 200.5))
    assert_array_equal(centred.rows(slice(None)), values - 200.5)
