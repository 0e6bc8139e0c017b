"""A job, and the same job ten times as large. Time and memory should grow no faster."""

import components
import files
import numpy as np
import scipy.sparse
import simulated
import video
import zarr
from harness import Contender, run_cases, scratch, side_by_side, table

import lazycur as lc


def decomposing(path, function, rank, options):
    def judge(result):
        return {"read": result.reads.fraction, "error": result.error.value, "note": result.method}

    return lambda: getattr(lc, function)(path, rank, rng=0, **options), judge


def _compare(title, gigabytes, write, set_up, *arguments):
    """Measure ``set_up(path, *arguments)`` on what ``write(folder, copies)`` makes."""
    with scratch(gigabytes) as folder:
        rows = side_by_side(
            *(Contender(f"{n} x", set_up, write(folder, n), *arguments) for n in (1, 10))
        )
    table(title, rows, 0, "error")


def _repeated(values, chunks):
    """Return a writer of a zarr array of so many copies, one after another."""

    def write(folder, copies):
        shape, path = (copies * len(values), *values.shape[1:]), folder / f"{copies}.zarr"
        array = zarr.create_array(path, shape=shape, dtype=values.dtype, chunks=chunks)
        for start in range(0, shape[0], chunks[0]):
            stop = min(start + chunks[0], shape[0])
            array[start:stop] = values[np.arange(start, stop) % len(values)]
        return path

    return write


def video_tenfold():
    write, options = _repeated(video.frames(), (16, 64, 64)), {"method": "pass"}
    _compare("`svd` of the video in bytes", 4, write, decomposing, "svd", video.RANK, options)


def ocean_tenfold():
    write = _repeated(simulated.ocean(2000, 180, 320), (50, 180, 320))
    _compare(
        "`pca` of the ocean field, in 1 GB", 5, write, decomposing, "pca", 10, {"memory": "1GB"}
    )


def cells_tenfold():
    counts = simulated.counts(100_000, 2000, 0.1)

    def write(folder, copies):
        stacked = scipy.sparse.vstack([counts] * copies, format="csr")
        return components.write_cells(stacked, folder / f"{copies}.h5ad")

    _compare("`pca` of 100,000 x 2,000 counts", 3, write, decomposing, "pca", 50, {})


def netcdf_tenfold():
    def write(folder, copies):
        side = files.CHUNK * round(20 * copies**0.5)
        files.write(path := folder / f"{copies}.nc", side, "NETCDF4")
        return path

    _compare("Reading 4,000 x 4,000 packed integers from NetCDF-4", 1, write, files.ours)


CASES = [video_tenfold, ocean_tenfold, cells_tenfold, netcdf_tenfold]

if __name__ == "__main__":
    run_cases(CASES)
