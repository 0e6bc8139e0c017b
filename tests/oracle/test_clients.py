"""The errors of obstore, against a server on the loopback address, and those of gcsfs."""

import json
from types import SimpleNamespace

import dask.array as da
import pytest
import zarr
from numpy.testing import assert_array_equal
from serving import Answer, s3_error, serving
from support import low_rank, stored

import lazycur as lc
from lazycur._oracle import retry

MATRIX = low_rank(40, 30, 3)


def through_obstore(server):
    client = pytest.importorskip("obstore.store").S3Store(
        "bucket",
        endpoint=server.url,
        region="us-east-1",
        access_key_id="dummy-key-id",
        secret_access_key="dummy-secret-value",
        client_options={"allow_http": True},
        retry_config={"max_retries": 0},
    )
    return zarr.storage.ObjectStore(client, read_only=True)


def through_gcsfs(server):
    """Return a store that raises what gcsfs makes of the server's answers, without its retries."""
    validate = pytest.importorskip("gcsfs.retry").validate_response

    class Validating(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            found = await super().get(key, prototype, byte_range)
            answer = server.fault(key) or (server.absent if found is None else None)
            if answer and answer.status != 404:
                error = {"code": answer.status, "message": answer.body.decode()}
                validate(answer.status, json.dumps({"error": error}), key)
            return found

    return Validating(zarr.storage.LocalStore(server.root / "bucket", read_only=True))


@pytest.fixture
def server(tmp_path):
    stored(MATRIX, (20, 15), tmp_path / "bucket/a")
    zarr.create_group(tmp_path / "bucket")
    with serving(tmp_path) as server:
        yield server


@pytest.fixture(params=[through_obstore, through_gcsfs])
def array(request, server):
    return zarr.open_array(request.param(server), path="a", mode="r", zarr_format=3)


@pytest.fixture
def pauses(monkeypatch):
    made = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=made.append))
    return made


every_view = pytest.mark.parametrize("view", [lambda a: a, da.from_zarr], ids=["zarr", "dask"])


@every_view
@pytest.mark.parametrize("status", [408, 429, 500, 502, 503])
def test_passing_faults_are_retried_and_a_busy_server_gets_longer(
    server, array, view, status, pauses
):
    oracle = lc.as_oracle(view(array))
    server.fail("c/0/0", Answer(status), times=2)
    assert oracle.entries(0, 0) == MATRIX[0, 0]
    assert len(pauses) == 2
    assert (pauses[0] > retry.BACK_OFF[0]) == (status in (429, 503))


@every_view
@pytest.mark.parametrize(
    ("answer", "remedy"),
    [
        (Answer(401), "access is denied"),
        (s3_error(403, "AccessDenied"), "access is denied"),
        (Answer(400, body=b"invalid argument"), "rejects the request"),
    ],
)
def test_lasting_faults_are_named_at_once(server, array, view, answer, remedy):
    oracle = lc.as_oracle(view(array))
    failed = server.fail("c/0/0", answer)
    with pytest.raises(lc.ReadError, match=remedy) as caught:
        oracle.entries(0, 0)
    assert len(failed) == 1 and "Debug" not in str(caught.value)


@pytest.mark.parametrize(
    ("status", "code", "remedy"),
    [(400, "ExpiredToken", "renew the credentials"), (403, "InvalidObjectState", "archived")],
)
def test_s3s_codes_are_found_in_obstores_messages(server, status, code, remedy):
    oracle = lc.as_oracle(through_obstore(server), variable="a")
    server.fail("c/0/0", s3_error(status, code))
    with pytest.raises(lc.ReadError, match=f"in 1 attempt .*{remedy}"):
        oracle.entries(0, 0)


def test_a_bucket_may_answer_403_for_absent_keys(server, array):
    (server.root / "bucket/a/c/1/1").unlink()
    expected = array[...]
    server.absent = s3_error(403, "AccessDenied")
    with pytest.warns(UserWarning, match="refuses a/c/1/1"):
        assert_array_equal(lc.as_oracle(array.store, variable="a").rows(slice(None)), expected)
    with pytest.raises(lc.ReadError, match="c/1/1 is absent"):
        lc.as_oracle(array, strict=True).rows(slice(None))
