"""Zarr stores: on disk, generated, and slow to answer."""

import asyncio

import numpy as np
import zarr
from harness import Contender, measure, run_cases, scratch, side_by_side, table, zarr_read
from synthetic import RANK, Synthetic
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
    chunks = np.prod(matrix.grid)
    drawn = np.sort(np.random.default_rng(0).choice(chunks, round(fraction * chunks), False))
    positions = np.transpose(np.unravel_index(drawn, matrix.grid)).tolist()
    return zarr_read(_open(matrix, path), positions), lambda _: {"read": fraction}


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


def _with_floor(matrix, path, runs, peers=(), repeats=3, verified=False):
    """Measure our runs and the peers beside a bare read of as many chunks as the first reads."""
    _, function, options = runs[0]
    fraction = 1.0
    if matrix.grid[1] > 1:
        fraction = getattr(lc, function)(_open(matrix, path), RANK, rng=0, **options).reads.fraction
    return side_by_side(
        Contender("bare read", bare_read, matrix, path, fraction, repeats=repeats),
        *(Contender(name, ours, matrix, path, *r, verified, repeats=repeats) for name, *r in runs),
        *peers,
    )


def _peers(matrix, path, chunks):
    return [
        Contender("dask `svd_compressed`", dask_peer, matrix, path, chunks),
        Contender("load, `randomized_svd`", sklearn_peer, matrix, path),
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
        rows = _with_floor(matrix, path, _runs("512MB", 20, 80), _peers(matrix, path, 4096), 5)
    table("4 GiB on disk: 32,768 x 32,768 float32 in chunks 512 x 512", rows, 0)


def full_width():
    matrix = Synthetic((32768, 32768), (32, 32768), "float32")
    with scratch(4.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = _with_floor(matrix, path, _runs("512MB", 20), _peers(matrix, path, (512, 32768)))
    table("4 GiB on disk in full-width chunks, 32 x 32,768", rows, 0)


def full_width_tenfold():
    matrix = Synthetic((327680, 32768), (32, 32768), "float32")
    table(
        "43 GB, generated, in full-width chunks",
        _with_floor(matrix, None, _runs("512MB", 20), repeats=1),
        0,
    )


def beyond_memory():
    matrix = Synthetic((103936, 103936), (512, 512), "float32")
    with scratch(43.3) as folder:
        path = matrix.write(folder / "a.zarr")
        rows = _with_floor(matrix, path, _runs("1GB", 40), verified=True)
    table(
        "43 GB on disk: 103,936 x 103,936 float32 in chunks 512 x 512; errors by `verify`", rows, 0
    )


def terabyte():
    matrix = Synthetic((384000, 384000), (512, 512), "float64")
    rows = _with_floor(matrix, None, _runs("1GB", 40))
    table("1.2 TB, generated: 384,000 x 384,000 float64 in chunks 512 x 512", rows, 0)


def tall():
    matrix = Synthetic((20_000_000, 200), (10_000, 200), "float64")
    with scratch(11) as folder:
        options = {"memory": "512MB", "workdir": folder}
        runs = [("`cur`", "cur", options), ("`cur`, lazy", "cur", options | {"lazy": True})]
        rows = _with_floor(matrix, None, runs, repeats=1)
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


def on_cluster(matrix, path, function):
    import distributed

    client = distributed.Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    work, judge = ours(matrix, path, function, {"method": "pass"})
    received, fetch = [], distributed.Future.result

    def weighed(future):
        outcome = fetch(future)
        received.append(sum(values.nbytes for values in outcome.values))
        return outcome

    def counted():
        received.clear()
        return work()

    def judge_and_close(result):
        client.close()
        share = sum(received) / result.reads.bytes
        return judge(result) | {"note": f"the client received {share:.2%} of the bytes"}

    distributed.Future.result = weighed
    return counted, judge_and_close


def cluster():
    matrix = Synthetic((32768, 32768), (512, 512), "float32")
    with scratch(4.3) as folder:
        path = matrix.write(folder / "a.zarr")
        for function in ("svd", "cur"):
            rows = side_by_side(
                Contender("local threads", ours, matrix, path, function, {"method": "pass"}),
                Contender("two workers", on_cluster, matrix, path, function),
            )
            title = f"`{function}` by one pass over 4 GiB; memory and processor: the client's"
            table(title, rows, 0)


CASES = [square, full_width, full_width_tenfold, beyond_memory, terabyte, tall, latency, cluster]

if __name__ == "__main__":
    run_cases(CASES)
