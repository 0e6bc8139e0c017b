"""Stores that fail, and runs that are stopped."""

import contextlib
import errno
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import time
import traceback

import dask.array as da
import numpy as np
import pytest
import zarr
from support import Counted, clustered, low_rank, stored, watched

import lazycur as lc
from lazycur._oracle.journal import Journal

MATRIX = clustered(800, 800, 4)


def same(first, second):
    return np.array_equal(first.row_indices, second.row_indices) and np.allclose(first.U, second.U)


@pytest.mark.parametrize("options", [{}, {"shards": (100, 100)}])
@pytest.mark.parametrize("wrap", [lambda array: array, da.from_zarr])
def test_passing_faults_change_nothing(options, wrap):
    array = stored(MATRIX, (25, 25), **options)
    flaky, store = watched(array, fails=lambda key, number: number % 20 == 7)
    result = lc.cur(wrap(flaky), 8, rng=0)
    assert same(result, lc.cur(wrap(array), 8, rng=0))
    assert options or wrap is da.from_zarr or result.reads.chunks == len(store.served)


def test_a_fault_inside_an_exception_group_is_retried_and_keeps_its_secret():
    attempts = []

    def fail(block):
        attempts.append(block.shape)
        raise ExceptionGroup("tasks failed", [ConnectionError("https://me:" + "hush@example.org")])

    array = da.ones((4, 4)).map_blocks(fail, meta=np.ones((0, 0)))
    with pytest.raises(lc.ReadError, match=r"6 attempts \(ConnectionError") as caught:
        lc.as_oracle(array).rows([0])
    assert len(attempts) == 6
    assert "hush" not in "".join(traceback.format_exception(caught.value))


def test_a_lasting_fault_names_its_chunk_and_is_not_cached():
    attempts, down = [], True

    def fails(key, number):
        attempts.append(key)
        return down and key == "c/2/3"

    oracle = lc.as_oracle(watched(stored(MATRIX, (25, 25)), fails=fails)[0])
    with pytest.raises(lc.ReadError, match=r"chunk \(2, 3\) \(key c/2/3\).*6 attempts.*reset"):
        oracle.rows([60])
    assert attempts.count("c/2/3") == 6
    down = False
    np.testing.assert_array_equal(oracle.rows([60]), MATRIX[[60]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": "auto"},
        {"compressors": zarr.codecs.GzipCodec()},
        {"zarr_format": 2, "compressors": "auto"},
        {"shards": (100, 100)},
    ],
)
@pytest.mark.parametrize(("kept", "direct"), [(0, True), (0.5, True), (0.5, False)])
def test_a_truncated_chunk_is_named(options, kept, direct, tmp_path):
    array = stored(
        MATRIX[:200, :200], (50, 50) if "shards" in options else (100, 100), tmp_path, **options
    )
    file = tmp_path / array.metadata.encode_chunk_key((1, 0))
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(lc.ReadError, match=r"key (c/1/0|1\.0)\).*damaged"):
        lc.svd(array if direct else watched(array)[0], 2)


def test_a_store_that_vanishes_is_not_read_as_zeros(tmp_path):
    oracle = lc.as_oracle(stored(MATRIX, (400, 400), tmp_path / "a"))
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(lc.ReadError, match="removed"):
        oracle.rows([0])


def stop_after(chunks):
    def progress(state):
        if state.reads.chunks >= chunks:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        ((25, 25), {}),
        ((10, 800), {"memory": "2MB"}),
        ((100, 100), {"method": "greedy", "memory": "1MB"}),
    ],
)
def test_an_interrupted_run_resumes_without_reading_again(chunks, options, tmp_path):
    array, store = watched(stored(MATRIX, chunks, tmp_path / "a"))
    whole = lc.cur(array, 8, rng=0, **options)
    with pytest.raises(KeyboardInterrupt):
        lc.cur(
            array,
            8,
            rng=0,
            workdir=tmp_path / "w",
            progress=stop_after(0.7 * whole.reads.chunks),
            **options,
        )
    store.served.clear()
    resumed = lc.cur(array, 8, rng=0, workdir=tmp_path / "w", **options)
    assert len(store.served) == resumed.reads.chunks <= 0.45 * whole.reads.chunks
    assert same(resumed, whole)
    assert not list((tmp_path / "w").iterdir())


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    array = stored(MATRIX, (25, 25), tmp_path / "a")
    call = {"source": array, "rank": 8, "rng": 0, "workdir": tmp_path / "w", "method": "strips"}
    with pytest.raises(KeyboardInterrupt):
        lc.cur(**call, progress=stop_after(50))
    other = stored(2 * MATRIX, (25, 25), tmp_path / "b")
    for name, value in {
        "source": other,
        "rank": 7,
        "rng": 1,
        "method": "uniform",
        "budget": 0.9,
    }.items():
        with pytest.raises(ValueError, match=rf"different .*{name}.*delete the checkpoint"):
            lc.cur(**call | {name: value})
    assert lc.cur(**call).reads.chunks < lc.cur(array, 8, method="strips", rng=0).reads.chunks


def test_a_checkpoint_tells_functions_apart_by_their_values(tmp_path):
    call = {"rank": 8, "within": 2, "workdir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        lc.svd(Counted(MATRIX).oracle(), **call, progress=stop_after(20_000))
    with pytest.raises(ValueError, match="different source"):
        lc.svd(Counted(MATRIX + 1).oracle(), **call)
    resumed = lc.svd(Counted(MATRIX).oracle(), **call)  # with the first run's own seed
    assert resumed.error.value < 1e-2 and resumed.reads.fraction < 0.11


def test_two_runs_cannot_share_a_workdir(tmp_path):
    with pytest.raises(ValueError, match="another run"):
        lc.svd(MATRIX, 2, workdir=tmp_path, progress=lambda _: lc.svd(MATRIX, 2, workdir=tmp_path))


def test_a_full_disk_stops_a_run_that_then_resumes(tmp_path, monkeypatch):
    array, record = stored(MATRIX, (25, 25), tmp_path / "a"), Journal.record

    class Filling:
        def __init__(self, log):
            self.log = log

        def write(self, data):
            self.log.write(data[:100])
            raise OSError(errno.ENOSPC, "No space left on device")

    def record_until_full(self, job, outcome):
        with monkeypatch.context() as patch:
            if self._size() > 500_000:
                patch.setattr(self, "_log", Filling(self._log))
            record(self, job, outcome)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="free some space"):
        patch.setattr(Journal, "record", record_until_full)
        lc.cur(array, 8, rng=0, workdir=tmp_path / "w")
    assert same(lc.cur(array, 8, rng=0, workdir=tmp_path / "w"), lc.cur(array, 8, rng=0))


# Each line on standard input forks a child, so that a kill costs no new start of Python.
SERVER = """
    import os, sys, time
    import numpy, zarr, lazycur as lc, lazycur._results.saving
    folder = sys.argv[1]
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            os.waitpid(pid, 0)
            print("ended", flush=True)
            continue
        if line.startswith("run"):
            slowly = lambda _: time.sleep(0.002)
            limits = {"memory": "400kB", "workdir": f"{folder}/w"}
            result = lc.cur(f"{folder}/a", 8, rng=0, progress=slowly, **limits)
        else:
            result = lc.load(f"{folder}/new")
        result.save(f"{folder}/out", overwrite=True)
        os._exit(0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.parametrize("what", ["run", "save"])
def test_sigkill_at_random_moments_loses_nothing(what, tmp_path, rng, seeds):
    array = stored(low_rank(6000, 40, 8, 1e-3), (50, 40), tmp_path / "a")
    new, old = lc.cur(array, 8, rng=0, memory="400kB"), lc.cur(array, 2, rng=0)
    new.save(tmp_path / "new")
    command = [sys.executable, "-c", textwrap.dedent(SERVER), tmp_path]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as server:

        def attempt(delay):
            print(what, file=server.stdin)
            pid, start = int(server.stdout.readline()), time.monotonic()
            if delay is not None:
                time.sleep(delay)
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            server.stdout.readline()
            return time.monotonic() - start

        duration, ranks = attempt(None), []
        for _ in seeds(20):
            old.save(tmp_path / "out", overwrite=True)
            attempt(rng.uniform(0, 0.8 * duration))
            found = lc.load(tmp_path / "out")
            assert same(found, old if found.rank == 2 else new)
            ranks.append(found.rank)
        attempt(None)
    assert 2 in ranks and same(lc.load(tmp_path / "out"), new)
    assert {path.name for path in tmp_path.iterdir()} - {"w"} == {"a", "new", "out"}
    assert not list(tmp_path.glob("w/*checkpoint*"))
