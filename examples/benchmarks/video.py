"""A real video as a grey zarr store. LAZYCUR_VIDEO names the file, such as OpenCV's vtest.avi."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr
from harness import Skipped, measure, run_cases, scratch, table
from threadpoolctl import threadpool_limits

import lazycur as lc

RANK = 10


def _frames():
    if "LAZYCUR_VIDEO" not in os.environ:
        raise Skipped("it needs a video; set LAZYCUR_VIDEO to its path")
    import av

    with av.open(os.environ["LAZYCUR_VIDEO"]) as video:
        return np.stack([frame.to_ndarray(format="gray") for frame in video.decode(video=0)])


def _columns(array):
    """Yield the matrix in parts, in double precision."""
    matrix = array[:].reshape(array.shape[0], -1)
    for start in range(0, matrix.shape[1], 1 << 14):
        part = slice(start, start + (1 << 14))
        yield part, matrix[:, part].astype(float)


def _best(array):
    """Return the squared norm of the matrix, and of the best error."""
    squares = np.linalg.eigvalsh(sum(values @ values.T for _, values in _columns(array)))
    return squares.sum(), squares[:-RANK].sum()


def _judge(path, squares, factors, read):
    (total, best), (u, s, vh) = squares, (np.asarray(f, float) for f in factors)
    left = u * s
    parts = _columns(zarr.open_array(path, mode="r"))
    overlap = sum(np.vdot(left.T @ values, vh[:, part]) for part, values in parts)
    own = np.sum((left.T @ left) * (vh @ vh.T))
    return {"read": read, "error": np.sqrt((total - 2 * overlap + own) / best)}


def bare_read(path, _):
    array = zarr.open_array(path, mode="r")

    def read(position):
        array.blocks[position]

    def work():
        with threadpool_limits(1), ThreadPoolExecutor(2 * os.cpu_count()) as threads:
            for _ in threads.map(read, np.ndindex(array.cdata_shape)):
                pass

    return work, lambda _: {"read": 1}


def ours(path, squares, function, method):
    def judge(result):
        factors = result if function == "svd" else result.svd()
        return _judge(path, squares, factors, result.reads.fraction) | {"note": result.method}

    return lambda: getattr(lc, function)(path, RANK, method=method, rng=0), judge


def sklearn_peer(path, squares):
    from sklearn.utils.extmath import randomized_svd

    def work():
        frames = zarr.open_array(path, mode="r")[:].astype("float32", copy=False)
        return randomized_svd(frames.reshape(len(frames), -1), RANK, n_iter=1, random_state=0)

    return work, lambda factors: _judge(path, squares, factors, 1)


def _video(dtype, chunks):
    frames = _frames().astype(dtype)
    with scratch(frames.nbytes / 1e9) as folder:
        squares = _best(zarr.create_array(path := folder / "v.zarr", data=frames, chunks=chunks))
        rows = [
            measure("bare read", bare_read, path, squares),
            measure("`svd`", ours, path, squares, "svd", "auto"),
            measure('`svd`, `"pass"`', ours, path, squares, "svd", "pass"),
            measure("`cur`", ours, path, squares, "cur", "auto"),
            measure("load, `randomized_svd`", sklearn_peer, path, squares),
        ]
    shape, chunks = (" x ".join(map(str, sizes)) for sizes in (frames.shape, chunks))
    table(f"A video of {shape} {dtype} in chunks {chunks}, rank {RANK}", rows, 0)


def video():
    _video("float32", (32, 96, 128))


def video_in_bytes():
    _video("uint8", (16, 64, 64))


CASES = [video, video_in_bytes]

if __name__ == "__main__":
    run_cases(CASES)
