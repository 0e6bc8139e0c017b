"""Write a zarr store, then decompose it from a small part of its chunks."""

import tempfile

import numpy as np
import zarr

import lazycur as lc

rng = np.random.default_rng(0)
left, right = rng.standard_normal((2, 8192, 10), dtype="float32")

with tempfile.TemporaryDirectory() as folder:
    array = zarr.create_array(folder, shape=(8192, 8192), chunks=(128, 128), dtype="float32")
    for start in range(0, 8192, 1024):
        noise = 0.01 * rng.standard_normal((1024, 8192), dtype="float32")
        array[start : start + 1024] = left[start : start + 1024] @ right.T + noise

    print(lc.plan(folder, rank=10), end="\n\n")
    result = lc.cur(folder, rank=10, n_rows=20, n_columns=20, rng=0)
    print(result.summary(), end="\n\n")
    print(
        f"Read {result.reads.fraction:.1%} of the store; estimated error {result.error.value:.3g}."
    )
    print(f"Reading all of it, the true error is {lc.verify(folder, result).value:.3g}.")
