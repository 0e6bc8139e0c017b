"""A real video as a grey zarr store. LAZYCUR_VIDEO names the file, such as OpenCV's vtest.avi."""

import os

import numpy as np
import zarr
from harness import (
    Contender,
    Skipped,
    if_installed,
    run_cases,
    scratch,
    side_by_side,
    table,
    zarr_read,
)

import lazycur as lc

RANK = 10


def frames():
    if "LAZYCUR_VIDEO" not in os.environ:
        raise Skipped("it needs a video; set LAZYCUR_VIDEO to its path")
    import av

    with av.open(os.environ["LAZYCUR_VIDEO"]) as video:
        return np.stack([frame.to_ndarray(format="gray") for frame in video.decode(video=0)])


def _columns(video):
    """Yield the matrix in parts, in double precision."""
    matrix = video.reshape(len(video), -1)
    for start in range(0, matrix.shape[1], 1 << 12):
        part = slice(start, start + (1 << 12))
        yield part, matrix[:, part].astype(float)


def _best(video):
    """Return the squared norm of the matrix, and of the best error."""
    squares = np.linalg.eigvalsh(sum(values @ values.T for _, values in _columns(video)))
    return squares.sum(), squares[:-RANK].sum()


def _judge(path, squares, factors, read):
    (total, best), (u, s, vh) = squares, (np.asarray(f, float) for f in factors)
    left = u * s
    parts = _columns(np.load(path.with_suffix(".npy"), mmap_mode="r"))
    overlap = sum(np.vdot(left.T @ values, vh[:, part]) for part, values in parts)
    own = np.sum((left.T @ left) * (vh @ vh.T))
    return {"read": read, "error": np.sqrt((total - 2 * overlap + own) / best)}


def by_chunk(path):
    array = zarr.open_array(path, mode="r")
    return zarr_read(array, list(np.ndindex(array.cdata_shape))), None


def by_strip(path, library):
    array = zarr.open_array(path, mode="r")
    starts, read = range(0, array.shape[0], step := array.chunks[0]), array.__getitem__
    if library == "tensorstore":
        import tensorstore

        store = tensorstore.open({"driver": "zarr3", "kvstore": path.as_uri()}).result()

        def read(strip):
            return store[strip].read().result()

    def work():
        for start in starts:
            read(slice(start, min(start + step, array.shape[0])))

    return work, None


def ours(path, squares, function, method):
    def judge(result):
        factors = result if function == "svd" else result.svd()
        return _judge(path, squares, factors, result.reads.fraction) | {"note": result.method}

    return lambda: getattr(lc, function)(path, RANK, method=method, rng=0), judge


def sklearn_peer(path, squares):
    from sklearn.utils.extmath import randomized_svd

    def work():
        video = zarr.open_array(path, mode="r")[:].astype("float32", copy=False)
        return randomized_svd(video.reshape(len(video), -1), RANK, n_iter=1, random_state=0)

    return work, lambda factors: _judge(path, squares, factors, 1)


def dask_peer(path, squares):
    import dask
    import dask.array as da

    def work():
        array = zarr.open_array(path, mode="r")
        video = da.from_zarr(array, chunks=(array.chunks[0], -1, -1)).astype("float32")
        matrix = video.reshape(len(video), -1)
        return dask.compute(
            *da.linalg.svd_compressed(matrix, RANK, iterator="QR", n_power_iter=1, seed=0)
        )

    return work, lambda factors: _judge(path, squares, factors, 1)


def _video(dtype, chunks):
    video = frames()
    with scratch(video.size * (1 + np.dtype(dtype).itemsize) / 1e9) as folder:
        zarr.create_array(path := folder / "v.zarr", data=video.astype(dtype), chunks=chunks)
        np.save(path.with_suffix(".npy"), video)
        squares = _best(video)
        rows = side_by_side(
            Contender("zarr, by chunk", by_chunk, path, repeats=5),
            Contender("zarr, by strip", by_strip, path, "zarr", repeats=5),
            *if_installed("tensorstore", Contender("tensorstore", by_strip, path, "tensorstore")),
            Contender("`svd`", ours, path, squares, "svd", "auto", repeats=5),
            Contender("`cur`", ours, path, squares, "cur", "auto"),
            Contender("load, `randomized_svd`", sklearn_peer, path, squares, repeats=5),
            Contender("dask `svd_compressed`", dask_peer, path, squares),
        )
    shape, chunks = (" x ".join(map(str, sizes)) for sizes in (video.shape, chunks))
    floor = int(rows[1].seconds < rows[0].seconds)
    table(f"A video of {shape} {dtype} in chunks {chunks}, rank {RANK}", rows, floor)


def video():
    _video("float32", (32, 96, 128))


def video_in_bytes():
    _video("uint8", (16, 64, 64))


CASES = [video, video_in_bytes]

if __name__ == "__main__":
    run_cases(CASES)
