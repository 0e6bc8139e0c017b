"""Zarr stores: on disk, generated, and slow to answer."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr
from harness import measure, run_cases, scratch, table
from synthetic import RANK, Synthetic
from threadpoolctl import threadpool_limits
from zarr.storage import LocalStore

import lazycur as lc


def _open(matrix, path):
    return zarr.open_array(path, mode="r") if path else matrix.generated()


def ours(matrix, path, function, options, verified=False):
    array = _open(matrix, path)

    def judge(result):
        estimate = result.error.value * matrix.norm / matrix.best
        if verified:
            error = lc.verify(array, result).value * matrix.norm / matrix.best
        else:
            svd = result if isinstance(result, lc.SVD) else result.svd()
            error = matrix.error_over_best(svd.U * svd.s, svd.Vh.T)
        note = f"{result.reads.chunks} chunks; its own estimate {estimate:.3f}"
        return {"read": result.reads.fraction, "error": error, "note": note}

    return lambda: getattr(lc, function)(array, RANK, rng=0, **options), judge


def bare_read(matrix, path, fraction):
    """The floor: fetch and decode as many chunks, on the number of threads that suits that."""
    array = _open(matrix, path)
    count = round(fraction * np.prod(matrix.grid))
    drawn = np.sort(np.random.default_rng(0).choice(np.prod(matrix.grid), count, replace=False))

    def read(number):
        array.blocks[np.unravel_index(number, matrix.grid)]

    def work():
        with threadpool_limits(1), ThreadPoolExecutor(2 * os.cpu_count()) as threads:
            for _ in threads.map(read, drawn):
                pass

    return work, lambda _: {"read": fraction}


def _peer_judge(matrix, passes):
    return lambda f: {"read": passes, "error": matrix.error_over_best(f[0] * f[1], f[2].T)}


def dask_peer(matrix, path, chunks):
    import dask
    import dask.array as da

    def work():
        return dask.compute(
            *da.linalg.svd_compressed(da.from_zarr(path, chunks=chunks), RANK, seed=0)
        )

    return work, _peer_judge(matrix, 1)


def sklearn_peer(matrix, path):
    from sklearn.utils.extmath import randomized_svd

    # One power iteration is as accurate here as the default seven, and much faster.
    return lambda: randomized_svd(
        _open(matrix, path)[:], RANK, n_iter=1, random_state=0
    ), _peer_judge(matrix, 1)


def _with_floor(matrix, path, runs, repeats=3, verified=False):
    rows = [
        measure(name, ours, matrix, path, *run, verified, repeats=repeats) for name, *run in runs
    ]
    return [measure("bare read", bare_read, matrix, path, rows[0].read, repeats=repeats), *rows]


def _peers(matrix, path, chunks):
    return [
        measure("dask `svd_compressed`", dask_peer, matrix, path, chunks, repeats=1),
        measure("load, `randomized_svd`", sklearn_peer, matrix, path, repeats=1),
    ]


def _runs(memory, *counts):
    runs = [("`svd`", "svd", {"memory": memory})]
    return runs + [
        (f"`cur`, {c} rows and columns", "cur", {"memory": memory, "n_rows": c, "n_columns": c})
        for c in counts
    ]


def square():
    matrix = Synthetic((32768, 32768), (512, 512), "float32")
    with scratch(4.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = _with_floor(matrix, path, _runs("512MB", 20, 80), 5) + _peers(matrix, path, 4096)
    table("4 GiB on disk: 32,768 x 32,768 float32 in chunks 512 x 512", rows, 0)


def full_width():
    matrix = Synthetic((32768, 32768), (32, 32768), "float32")
    with scratch(4.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = _with_floor(matrix, path, _runs("512MB", 20), 2) + _peers(matrix, path, (512, 32768))
    table("4 GiB on disk in full-width chunks, 32 x 32,768", rows, 0)


def full_width_tenfold():
    matrix = Synthetic((327680, 32768), (32, 32768), "float32")
    table(
        "43 GB, generated, in full-width chunks",
        _with_floor(matrix, None, _runs("512MB", 20), 1),
        0,
    )


def beyond_memory():
    matrix = Synthetic((103936, 103936), (512, 512), "float32")
    with scratch(43.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = _with_floor(matrix, path, _runs("1GB", 40), 2, verified=True)
    table(
        "43 GB on disk: 103,936 x 103,936 float32 in chunks 512 x 512; errors by `verify`", rows, 0
    )


def terabyte():
    matrix = Synthetic((384000, 384000), (512, 512), "float64")
    rows = _with_floor(matrix, None, _runs("1GB", 40), 2)
    table("1.2 TB, generated: 384,000 x 384,000 float64 in chunks 512 x 512", rows, 0)


def tall():
    matrix = Synthetic((20_000_000, 200), (10_000, 200), "float64")
    with scratch(11) as folder:
        options = {"memory": "512MB", "workdir": folder}
        runs = [("`cur`", "cur", options), ("`cur`, lazy", "cur", options | {"lazy": True})]
        rows = _with_floor(matrix, None, runs, 1)
    table("32 GB, generated: 20,000,000 x 200 float64 in full-width chunks", rows, 0)


class SlowStore(LocalStore):
    """Adds 50 ms to every request; with ``one_at_a_time``, they also queue."""

    one_at_a_time = None

    async def get(self, key, prototype=None, byte_range=None):
        async with self.one_at_a_time or asyncio.Lock():
            await asyncio.sleep(0.05)
        return await super().get(key, prototype, byte_range)


def with_latency(path, queued):
    store = SlowStore(path, read_only=True)
    store.one_at_a_time = asyncio.Lock() if queued else None
    array = zarr.open_array(store, mode="r")
    return lambda: lc.svd(array, RANK, rng=0), lambda result: {"read": result.reads.fraction}


def latency():
    with scratch(1.1) as folder:
        path = Synthetic((16384, 16384), (256, 256), "float32").write(folder / "a.zarr")
        rows = [
            measure("`svd`", with_latency, path, False),
            measure("`svd`, one request at a time", with_latency, path, True, repeats=1),
        ]
    table("50 ms added to every request: 16,384 x 16,384 float32 in chunks 256 x 256", rows, 0)


def on_cluster(matrix, path, workers):
    from distributed import Client

    client = Client(
        n_workers=workers, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    work, judge = ours(matrix, path, "svd", {})

    def judge_and_close(result):
        client.shutdown()
        return judge(result)

    return work, judge_and_close


def cluster():
    matrix = Synthetic((32768, 32768), (512, 512), "float32")
    with scratch(4.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = [measure("local threads", ours, matrix, path, "svd", {})]
        rows += [
            measure(f"{n} worker process{'es' * (n > 1)}", on_cluster, matrix, path, n)
            for n in (1, 2)
        ]
    table("The 4 GiB store on a `LocalCluster`, `svd`; memory is the client's", rows, 0)


CASES = [square, full_width, full_width_tenfold, beyond_memory, terabyte, tall, latency, cluster]

if __name__ == "__main__":
    run_cases(CASES)
