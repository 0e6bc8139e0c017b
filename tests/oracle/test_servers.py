"""Web servers and S3 endpoints that do not list, hide what is absent, throttle and fail."""

import shutil
import threading
import time
from email.utils import formatdate
from functools import partial
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from serving import Answer, s3_error, serving
from support import low_rank, stored

import lazycur as lc
from lazycur._oracle import retry

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
MATRIX = low_rank(40, 30, 3)
DATA = xr.Dataset({"v": (("t", "x"), MATRIX)}, {"t": np.arange(40) + 1, "x": np.arange(30)})


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as server:
        yield server


@pytest.fixture
def pauses(monkeypatch):
    made = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=made.append))
    return made


def publish(server, zarr_format=3, name="a.zarr", **options):
    encoding = {"v": {"chunks": (20, 15)}}
    options.setdefault("consolidated", True)
    DATA.to_zarr(server.root / name, zarr_format=zarr_format, encoding=encoding, **options)
    return f"{server.url}/{name}"


def everything(source, **options):
    return lc.as_oracle(source, **options).rows(slice(None))


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(("absent", "unlisted"), [(404, 404), (404, 405), (403, 403)])
@pytest.mark.parametrize("group", [None, "deep/down"])
def test_consolidated_metadata_stand_in_for_listings(server, group, absent, unlisted, zarr_format):
    server.absent, server.unlisted = Answer(absent), Answer(unlisted)
    result = lc.svd(publish(server, zarr_format, group=group) + "/", 3, rng=0)
    assert_array_equal(result.labels.rows.coords["t"].values, DATA.t)


def test_a_group_that_cannot_be_listed_needs_its_variable_named(server):
    url = publish(server, consolidated=False)
    with pytest.raises(ValueError, match=r"cannot be listed.*variable="):
        lc.as_oracle(url)
    assert_array_equal(everything(url, variable="v"), MATRIX)


def test_403_means_absent_only_where_the_server_says_it_of_absent_keys(server):
    url, expected = publish(server), MATRIX.copy()
    (server.root / "a.zarr/v/c/1/1").unlink()
    expected[20:, 15:] = zarr.open_array(server.root / "a.zarr/v").fill_value
    server.absent = Answer(403)
    with pytest.warns(UserWarning, match="refuses v/c/1/1.*strict=True"):
        assert_array_equal(everything(url), expected)
    with pytest.raises(lc.ReadError, match="c/1/1 is absent"):
        everything(url, strict=True)
    oracle = lc.as_oracle(url)
    server.fail("", Answer(403))
    with pytest.raises(lc.ReadError, match="access to it has ended"):
        oracle.entries(0, 0)
    with pytest.raises(lc.ReadError, match="or access to it is denied"):
        lc.as_oracle(url)
    server.absent, failed = Answer(404), server.fail("c/0/0", Answer(403))
    with pytest.raises(lc.ReadError, match="access is denied"):
        everything(url)
    assert len(failed) == 1


def test_attributes_that_are_denied_are_not_taken_for_absent(server):
    url = publish(server, 2)
    server.fail("v/.zattrs", Answer(403))
    with pytest.raises(lc.ReadError, match="access is denied"):
        lc.as_oracle(url, variable="v")


def test_a_remote_store_that_is_removed_is_not_read_as_fill(server):
    oracle = lc.as_oracle(publish(server))
    shutil.rmtree(server.root / "a.zarr")
    with pytest.raises(lc.ReadError, match="removed"):
        oracle.entries(0, 0)


OPENERS = {
    "url": lambda url: url,
    "xarray": lambda url: xr.open_zarr(url, chunks=None).v,
    "dask": lambda url: xr.open_zarr(url).v,
}
CUT_SHORT = Answer(200, {"Content-Length": 99}, b"less")


@pytest.mark.parametrize("answer", [Answer(500), Answer(429), Answer(None), CUT_SHORT])
@pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)
def test_passing_faults_are_retried_on_every_path(server, opener, answer):
    source = opener(publish(server))
    failed = server.fail("v/c/1/0", answer, times=3)
    assert_array_equal(everything(source), MATRIX)
    assert len(failed) == 3


@pytest.mark.parametrize("key", ["a.zarr/zarr.json", "a.zarr", "v/zarr.json", "t/c/0"])
def test_metadata_listings_and_coordinates_are_retried(server, key):
    url, failed = publish(server), server.fail(key, Answer(502), times=2)
    assert_array_equal(lc.svd(url, 3, rng=0).labels.rows.coords["t"].values, DATA.t)
    assert len(failed) == 2


@pytest.mark.parametrize("absent", [403, 404])
def test_loading_survives_a_fault_at_every_key(server, absent):
    result = lc.cur(DATA, 3, rng=0)
    result.save(server.root / "saved")
    server.absent = Answer(absent)
    server.fault = lambda key: Answer(503) if server.requests.count(key) % 3 == 1 else None
    assert_array_equal(lc.load(f"{server.url}/saved").toarray(), result.toarray())
    server.fail("C/c/0/0", Answer(503))
    with pytest.raises(lc.ReadError, match="busy"):
        lc.load(f"{server.url}/saved")
    server.fail("row_indices/c/0", server.absent)
    with pytest.raises(lc.FormatError, match="absent"):
        lc.load(f"{server.url}/saved")


def test_a_remote_result_that_is_replaced_is_not_mixed_with_the_old(server):
    tall = low_rank(3000, 10, 3)
    lc.svd(tall, 2, rng=0).save(server.root / "saved")
    loaded = lc.load(f"{server.url}/saved", memory="10kB")
    lc.svd(tall**2, 2, rng=0).save(server.root / "saved", overwrite=True)
    with pytest.raises(lc.FormatError, match="replaced"):
        loaded.toarray()


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_waited_for_up_to_the_cap(server, pauses, as_date):
    def busy(seconds):
        asked = formatdate(time.time() + seconds, usegmt=True) if as_date else seconds
        return server.fail("c/0/0", Answer(503, {"Retry-After": asked}), times=1)

    url = publish(server)
    busy(40)
    assert_array_equal(everything(url), MATRIX)
    assert pauses == [pytest.approx(40, abs=10 * as_date)]
    busy(3600)
    with pytest.raises(lc.ReadError, match=r"pause of 3,\d+ s.* 60 s"):
        everything(url)
    assert len(pauses) == 1


@pytest.mark.parametrize("read", [everything, partial(lc.svd, rank=2, method="pass")])
def test_no_read_is_still_under_way_when_a_failure_is_raised(server, read):
    url, asked, answered = publish(server), threading.Event(), []

    def fault(key):
        if key.endswith("c/0/0"):
            asked.wait(10)
            return Answer(503, {"Retry-After": 3600})
        if key.endswith("c/0/1"):
            asked.set()
            time.sleep(0.3)
            answered.append(key)
        return None

    oracle = lc.as_oracle(url)
    server.fault = fault
    with pytest.raises(lc.ReadError):
        read(oracle)
    assert answered


@pytest.mark.parametrize("location", ["start", "end"])
def test_shards_are_read_from_failing_servers_and_those_without_ranges(server, location):
    shards = {"shape": (20, 30), "index_location": location}
    stored(MATRIX, (10, 10), server.root / "a", shards=shards)
    failed = server.fail("c/0/0", Answer(503), times=2)
    assert_array_equal(lc.as_oracle(f"{server.url}/a").block([12], [12]), MATRIX[12:13, 12:13])
    assert len(failed) == 2
    server.ranges = False
    assert_array_equal(lc.as_oracle(f"{server.url}/a").block([12], [12]), MATRIX[12:13, 12:13])


def test_a_lazy_coordinate_of_xarrays_is_retried(server):
    DATA.assign_coords(depth=("x", np.arange(30.0) + 1)).to_zarr(server.root / "a.zarr")
    oracle = lc.as_oracle(xr.open_zarr(f"{server.url}/a.zarr", chunks=None))
    failed = server.fail("depth/c/0", Answer(503), times=2)
    assert lc.svd(oracle, 3, rng=0).labels.columns.coords["depth"].values[-1] == 30
    assert len(failed) == 2


def test_dask_waits_as_long_as_it_is_asked_to(server, pauses):
    oracle = lc.as_oracle(xr.open_zarr(publish(server)))
    server.fail("v/c/0/0", Answer(503, {"Retry-After": 7}), times=1)
    assert_array_equal(oracle.rows([0]), MATRIX[:1])
    assert pauses == [7]


def test_a_file_at_a_url_is_refused_by_its_format(server):
    DATA.to_netcdf(server.root / "a.nc", engine="scipy")
    with pytest.raises(ValueError, match=r"NetCDF file.*download it"):
        lc.as_oracle(f"{server.url}/a.nc")
    shutil.make_archive(server.root / "b", "zip", server.root, "a.nc")
    with pytest.raises(ValueError, match=r"zip file.*download it"):
        lc.as_oracle(f"{server.url}/b.zip")


@pytest.mark.parametrize("header", ["ETag", "Last-Modified", "Content-Range"])
def test_a_file_that_is_replaced_is_noticed_with_no_extra_request(server, header):
    values = low_rank(300, 100, 3)
    with h5py.File(server.root / "a.h5", "w") as file:
        file.create_dataset("a", data=values, chunks=(100, 100))
    size = (server.root / "a.h5").stat().st_size
    server.headers = {header: f"bytes 0-1/{size}"}
    oracle = lc.as_oracle(f"{server.url}/a.h5")
    assert_array_equal(oracle.rows([0]), values[:1])
    server.requests.clear()
    assert_array_equal(oracle.rows([100]), values[100:101])
    assert len(server.requests) == 1
    server.headers = {header: f"bytes 0-1/{size + 1}"}
    with pytest.raises(lc.ReadError, match="replaced since it was opened"):
        oracle.rows([200])


def test_a_checkpoint_notices_new_values_behind_a_server(server, tmp_path):
    def interrupt(state):
        if state.reads.fraction == 1:
            raise KeyboardInterrupt

    url, call = publish(server), {"rank": 3, "method": "pass", "workdir": tmp_path / "w"}
    with pytest.raises(KeyboardInterrupt):
        lc.svd(url, **call, progress=interrupt)
    zarr.open_array(server.root / "a.zarr/v")[...] = -MATRIX
    with pytest.raises(ValueError, match=r"checkpoint.*data have changed"):
        lc.svd(url, **call)


@pytest.fixture
def s3(server, monkeypatch):
    """Give the options for a bucket that may not be listed, with the clients' own retries off."""
    s3fs = pytest.importorskip("s3fs")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    publish(server, name="bucket/a.zarr")
    server.absent = server.unlisted = s3_error(403, "AccessDenied")
    return {
        "key": "dummy-key-id",
        "secret": "dummy-secret-value",
        "endpoint_url": server.url,
        "config_kwargs": {"retries": {"total_max_attempts": 1}},
    }


def test_a_bucket_is_read_without_permission_to_list(server, s3):
    oracle = lc.as_oracle("s3://bucket/a.zarr", storage_options=s3)
    server.requests.clear()
    assert_array_equal(oracle.rows(slice(None)), MATRIX)
    assert len(server.requests) == oracle.reads.chunks == 4


@pytest.mark.parametrize(
    ("status", "code"),
    [(503, "SlowDown"), (400, "Throttling"), (400, "RequestTimeout"), (500, "InternalError")],
)
def test_s3s_passing_faults_are_retried(server, s3, status, code):
    failed = server.fail("c/0/0", s3_error(status, code), times=2)
    assert_array_equal(everything("s3://bucket/a.zarr", storage_options=s3), MATRIX)
    assert len(failed) == 2


@pytest.mark.parametrize(
    ("status", "code", "remedy"),
    [
        (400, "ExpiredToken", "renew the credentials"),
        (400, "TokenRefreshRequired", "renew the credentials"),
        (403, "InvalidAccessKeyId", "check the credentials"),
        (403, "SignatureDoesNotMatch", "check the credentials"),
        (403, "InvalidObjectState", "archived"),
        (403, "RequestTimeTooSkewed", "clock"),
    ],
)
def test_s3s_lasting_faults_are_named_at_once(server, s3, status, code, remedy):
    failed = server.fail("c/0/0", s3_error(status, code))
    with pytest.raises(lc.ReadError, match=rf"key c/0/0.*{remedy}"):
        everything("s3://bucket/a.zarr", storage_options=s3)
    assert len(failed) == 1


def test_a_bucket_that_is_deleted_is_not_read_as_fill(server, s3):
    oracle = lc.as_oracle("s3://bucket/a.zarr", storage_options=s3)
    server.fail("", s3_error(404, "NoSuchBucket"))
    with pytest.raises(lc.ReadError, match="removed"):
        oracle.entries(0, 0)
