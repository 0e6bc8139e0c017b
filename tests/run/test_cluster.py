"""dask.distributed, on a cluster of two processes bound to the loopback address."""

import asyncio
import os
import signal
import threading
import zipfile

import dask.array as da
import distributed
import h5py
import numpy as np
import pytest
import zarr
from support import Counted, error_of, low_rank, stored

import lazycur as lc

pytestmark = pytest.mark.xdist_group("cluster")
MATRIX = low_rank(6144, 6144, 10, 1e-3, 0.8, "f4")
SMALL = low_rank(600, 500, 4, 1e-3)
LOOPBACK = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    return stored(MATRIX, (512, 512), tmp_path_factory.mktemp("cluster"))


def assert_same(first, second):
    np.testing.assert_array_equal(first.row_indices, second.row_indices)
    np.testing.assert_array_equal(first.column_indices, second.column_indices)
    assert first.error.value == pytest.approx(second.error.value, rel=1e-3)


@pytest.fixture
def received(monkeypatch):
    """Note the bytes of each outcome that reaches the client."""
    sizes, result = [], distributed.Future.result

    def weighed(future):
        outcome = result(future)
        sizes.append(sum(a.nbytes for a in (*outcome.values, *outcome.fetched.values())))
        return outcome

    monkeypatch.setattr(distributed.Future, "result", weighed)
    return sizes


def test_workers_read_and_only_small_results_return(cluster, array, received):
    local = lc.cur(array, 10, rng=0)
    with distributed.Client(cluster):
        remote = lc.cur(array, 10, rng=0)
    assert_same(local, remote)
    # Workers share no cache: of the crossing, or of a chunk that both tests happen to draw.
    assert 1 <= remote.reads.chunks - local.reads.chunks <= 4
    assert 0 < sum(received) - remote.C.nbytes - remote.R.nbytes < 0.1 * remote.reads.bytes


def test_a_pass_combines_its_panels_on_the_workers(cluster, array, received):
    with distributed.Client(cluster):
        remote = lc.svd(array, 10, method="pass", memory="500MB", rng=0)
    # The first of the twelve panels sends back its start and its model too.
    assert sum(received[1:]) < 0.02 * remote.reads.bytes and remote.reads.fraction == 1
    assert remote.error.value == pytest.approx(error_of(remote, MATRIX), rel=1e-4)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("outage", [False, True])
@pytest.mark.filterwarnings("ignore:.*could not be filled")  # a CUR's sample misses the last rows
def test_combined_panels_keep_their_gaps_and_odd_rows(
    cluster, decompose, flipped, outage, received, tmp_path, rng
):
    matrix = low_rank(3000, 600, 4, 1e-3)
    matrix[1234] = 30 * rng.standard_normal(600)
    matrix[[77, 2900]] = matrix[:, 5] = np.nan
    if outage:
        matrix[:2950, 100:130] = np.nan
    matrix, chunks = (matrix.T, (600, 25)) if flipped else (matrix, (25, 600))
    array, options = (
        stored(matrix, chunks, tmp_path),
        {"method": "pass", "memory": "12MB", "rng": 0},
    )
    local = decompose(array, 5, **options)
    with distributed.Client(cluster):
        remote = decompose(array, 5, **options)
    assert len(received) < 20  # of over thirty panels
    np.testing.assert_array_equal(remote.missing_rows, local.missing_rows)
    np.testing.assert_array_equal(remote.missing_columns, local.missing_columns)
    assert error_of(remote, matrix) == pytest.approx(error_of(local, matrix), rel=0.05)


def test_a_streamed_cur_of_a_field_has_the_indices_of_a_local_run(cluster, tmp_path, rng):
    scene = rng.standard_normal((300, 330)).cumsum(axis=0).cumsum(axis=1)
    film = np.stack([scene[t // 2 : t // 2 + 120, t // 2 : t // 2 + 150] for t in range(300)])
    stored(film, (16, 64, 64), tmp_path)
    local = lc.cur(tmp_path, 5, method="pass", memory="45MB", rng=0)
    with distributed.Client(cluster):
        assert_same(local, lc.cur(tmp_path, 5, method="pass", memory="45MB", rng=0))


def test_a_worker_killed_midway_changes_nothing(cluster, array):
    local, killed = lc.cur(array, 10, rng=0), []
    with distributed.Client(cluster) as client:
        pids = list(client.run(os.getpid).values())

        def kill_one(progress):
            if progress.reads.chunks > 5 and not killed:
                os.kill(pids[0], signal.SIGKILL)
                killed.append(pids[0])

        assert_same(local, lc.cur(array, 10, rng=0, progress=kill_one))
        client.wait_for_workers(2)
    assert killed


def relative_path(folder):
    stored(SMALL, (30, 25), folder / "a")
    return zarr.open_array("a", mode="r")


def writable_zip(folder):
    store = zarr.storage.ZipStore(folder / "a.zip", mode="w")
    return stored(SMALL, (30, 25), store)


def hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("a", data=SMALL, chunks=(30, 25))
    return "a.h5"


def obstore_array(kind, *place):
    store = getattr(pytest.importorskip("obstore.store"), kind)(*place)
    return stored(SMALL, (150, 125), zarr.storage.ObjectStore(store))


def icechunk_array(folder, committed):
    icechunk = pytest.importorskip("icechunk")
    place = icechunk.local_filesystem_storage(folder) if folder else icechunk.in_memory_storage()
    repository = icechunk.Repository.create(place)
    session = repository.writable_session("main")
    array = stored(SMALL, (150, 125), session.store)
    if not committed:
        return array
    session.commit("values")
    return zarr.open_array(repository.readonly_session("main").store, mode="r")


SOURCES = {
    "obstore in memory": lambda folder: obstore_array("MemoryStore"),
    "obstore at a relative path": lambda folder: obstore_array("LocalStore", "."),
    "icechunk in memory": lambda folder: icechunk_array(None, True),
    "a view of that": lambda folder: lc.standardize(icechunk_array(None, True), scale=1.0),
    "icechunk, uncommitted": lambda folder: icechunk_array(str(folder), False),
    "relative path": relative_path,
    "memory store": lambda folder: stored(SMALL, (30, 25)),
    "writable zip": writable_zip,
    "hdf5": hdf5,
    "dask": lambda folder: da.from_array(SMALL, (30, 25)) + 0,
    "full width": lambda folder: stored(SMALL, (30, 500), folder / "a"),
    "standardized transpose": lambda folder: (
        lc.standardize(stored(SMALL.T, (25, 30), folder / "a"), scale=1.0).T
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_no_source_falls_into_a_pickling_trap(cluster, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = SOURCES[name](tmp_path)
    local = lc.cur(source, 4, rng=0, memory="2MB")
    with distributed.Client(cluster):
        remote = lc.cur(source, 4, rng=0, memory="2MB")
        assert lc.verify(source, remote).value == pytest.approx(error_of(local, SMALL))
    assert_same(local, remote)
    if name == "writable zip":
        source.store.close()
        assert len(zipfile.ZipFile(tmp_path / "a.zip").namelist()) == 401


@pytest.mark.parametrize(
    "make", [lambda at: obstore_array("LocalStore", at), lambda at: icechunk_array(at, True)]
)
def test_stores_that_can_travel_are_read_by_the_workers(cluster, make, received, tmp_path):
    array = make(str(tmp_path))
    with distributed.Client(cluster):
        assert error_of(lc.svd(array, 4, rng=0), SMALL) < 1e-3
    assert received


def test_persisted_lazy_and_spilled_arrays_work_there(cluster, tmp_path):
    tall = low_rank(30_000, 30, 3)
    with distributed.Client(cluster):
        assert error_of(lc.svd(da.from_array(SMALL, 50).persist(), 4, rng=0), SMALL) < 1e-3
        for options in ({"lazy": True}, {"memory": "1MB", "workdir": tmp_path / "w"}):
            result = lc.cur(
                stored(tall, (1000, 30), tmp_path / "a", overwrite=True), 3, rng=0, **options
            )
            np.testing.assert_array_equal(result.C.compute(), tall[:, result.column_indices])


def test_workers_open_joined_files_and_cut_selections(cluster, tmp_path):
    stored(SMALL[:200], (100, 100), tmp_path / "a.zarr")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("v", data=SMALL[200:400], chunks=(50, 50))
    np.save(tmp_path / "c.npy", SMALL[400:])
    rows = np.random.default_rng(0).permutation(600)[:400]
    part = lc.as_oracle(tmp_path / "*").select(rows)
    with distributed.Client(cluster) as client, distributed.get_task_stream(client) as tasks:
        result = lc.svd(part, 4, rng=0)
    assert tasks.data and error_of(result, SMALL[rows]) < 1e-3


@pytest.mark.parametrize("decompose", [lc.svd, lc.cur, lc.pca])
@pytest.mark.parametrize("through_dask", [False, True])
def test_a_pass_by_tiles_runs_on_the_workers(cluster, decompose, through_dask, tmp_path):
    matrix = low_rank(900, 1500, 6, 0.01, 0.7) + 3
    matrix[:, 300:420] = matrix[5] = np.nan
    array, options = stored(matrix, (100, 250), tmp_path), {"memory": "3MB", "rng": 0}
    source = da.from_zarr(array) + 0 if through_dask else array
    assert "tile by tile" in lc.plan(source, 4, kind=decompose.__name__, memory="3MB").note
    local = decompose(source, 4, **options)
    with distributed.Client(cluster) as client, distributed.get_task_stream(client) as tasks:
        remote = decompose(source, 4, **options)
    assert tasks.data and remote.reads.fraction == local.reads.fraction
    np.testing.assert_allclose(remote.toarray(), local.toarray(), atol=1e-4)


def on_workers_only(matrix, **options):
    client = os.getpid()

    def function(i, j):
        assert os.getpid() != client and np.broadcast(i, j).size <= options.get("batch", 2**18)
        return matrix[i, j]

    return lc.from_function(function, matrix.shape, dtype=float, on_cluster=True, **options)


@pytest.mark.parametrize("options", [{}, {"batch": 3000}])
def test_a_function_is_evaluated_on_the_workers_on_request(cluster, options):
    function = Counted(SMALL)
    with distributed.Client(cluster):
        local = lc.cur(function.oracle(), 4, rng=0)
        remote = lc.cur(on_workers_only(SMALL, **options), 4, rng=0)
        assert lc.verify(on_workers_only(SMALL, **options), remote).exact
    assert_same(local, remote)
    assert remote.reads.entries == local.reads.entries == sum(function.sizes)


def test_a_run_on_workers_resumes_in_one_process(cluster, tmp_path):
    def stop(progress):
        if progress.reads.calls == 30:
            raise KeyboardInterrupt

    with distributed.Client(cluster), pytest.raises(KeyboardInterrupt):
        lc.cur(on_workers_only(SMALL, batch=500), 4, rng=0, workdir=tmp_path, progress=stop)
    resumed, whole = (
        lc.cur(Counted(SMALL).oracle(batch=500), 4, rng=0, workdir=at) for at in (tmp_path, None)
    )
    assert_same(resumed, whole)
    assert resumed.reads.calls == whole.reads.calls - 30 + 2  # two calls check the log


def test_what_keeps_a_function_from_the_workers_is_explained(cluster):
    class Unloadable:
        def __call__(self, i, j):
            return i + j

        def __reduce__(self):
            return __import__, ("a_module_that_the_workers_lack",)

    def failing(i, j):
        raise KeyError("no such cell")

    lock = threading.Lock()
    with pytest.raises(lc.EvaluationError, match="needs an active dask client"):
        lc.svd(on_workers_only(SMALL), 4)
    for function, words in [
        (lambda i, j: lock and i + j, "cannot be sent to the workers.*lock"),
        (Unloadable(), "cannot be sent to the workers.*a_module_that"),
        (failing, r"KeyError.*for entry \(\d+, \d+\)"),
    ]:
        with distributed.Client(cluster), pytest.raises(lc.EvaluationError, match=words):
            lc.svd(lc.from_function(function, (300, 300), dtype=float, on_cluster=True), 2)


def decompose_and_read(kind, path):
    """Return singular values, and rows read outside any run. Both take many jobs."""
    source = {
        "zarr": lambda: path,
        "dask": lambda: da.from_zarr(path) + 0,
        "persisted": lambda: distributed.get_client().persist(da.from_zarr(path)),
        "function": lambda: lc.from_function(
            lambda i, j: SMALL[i, j], SMALL.shape, dtype=float, on_cluster=True
        ),
    }[kind]()
    return lc.svd(source, 4, rng=0, memory="2MB").s, lc.as_oracle(source).rows(slice(None))


def assert_of_small(values, rows):
    np.testing.assert_allclose(values, np.linalg.svd(SMALL, compute_uv=False)[:4], rtol=1e-2)
    np.testing.assert_array_equal(rows, SMALL)


@pytest.mark.parametrize("kind", ["zarr", "dask", "persisted", "function"])
def test_a_task_on_the_only_thread_does_not_wait_for_itself(kind, tmp_path):
    stored(SMALL, (50, 250), tmp_path)
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_of_small(*client.submit(decompose_and_read, kind, str(tmp_path)).result(120))


@pytest.mark.parametrize("kind", ["zarr", "dask", "persisted", "function"])
def test_an_asynchronous_client_is_used_only_from_another_thread(cluster, kind, tmp_path):
    async def main():
        async with distributed.Client(cluster.scheduler_address, asynchronous=True):
            if kind in ("persisted", "function"):
                with pytest.raises((lc.ReadError, lc.EvaluationError), match=r"asyncio\.to_thread"):
                    decompose_and_read(kind, str(tmp_path))
            else:
                assert_of_small(*decompose_and_read(kind, str(tmp_path)))
            assert_of_small(*await asyncio.to_thread(decompose_and_read, kind, str(tmp_path)))

    stored(SMALL, (50, 250), tmp_path)
    asyncio.run(main())


def test_workers_build_the_same_hierarchical_matrix(cluster):
    def kernel(s, t):
        return np.exp(-10 * np.linalg.norm(s[:, None] - t, axis=2))

    x, y = np.split(np.random.default_rng(0).random((2700, 2)), [1200])
    alone = lc.hierarchical(lc.from_kernel(kernel, x, y), rng=0)
    with distributed.Client(cluster), distributed.get_task_stream() as tasks:
        together = lc.hierarchical(lc.from_kernel(kernel, x, y, on_cluster=True), rng=0)
    assert np.array_equal(together.toarray(), alone.toarray())
    assert len(tasks.data) > 1  # and the calls did go there
