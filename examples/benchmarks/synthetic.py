"""The benchmarks' matrix: Gaussian factors of rank 20, scaled by 0.8**i, plus noise of 1e-3."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import zarr
from zarr.storage import MemoryStore

RANK, NOISE = 20, 1e-3


@lru_cache(maxsize=8)
def _factor(side, number, height, dtype):
    values = np.random.default_rng([side, number]).standard_normal((height, RANK))
    return (values * 0.8 ** (np.arange(RANK) * side)).astype(dtype)


@dataclass(frozen=True)
class Synthetic:
    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: str

    @property
    def grid(self):
        return tuple(size // chunk for size, chunk in zip(self.shape, self.chunks, strict=True))

    def factor(self, side, number):
        return _factor(side, number, self.chunks[side], self.dtype)

    def chunk(self, i, j):
        values = np.random.default_rng([2, i, j]).standard_normal(self.chunks, self.dtype)
        values *= NOISE
        values += self.factor(0, i) @ self.factor(1, j).T
        return values

    def write(self, path):
        array = zarr.create_array(path, shape=self.shape, chunks=self.chunks, dtype=self.dtype)

        def write_one(position):
            array.blocks[position] = self.chunk(*position)

        with ThreadPoolExecutor(4) as threads:
            for _ in threads.map(write_one, np.ndindex(self.grid)):
                pass
        return path

    def generated(self):
        """Return a zarr array whose store makes each chunk when it is asked for."""
        metadata = {}
        zarr.create_array(
            metadata, shape=self.shape, chunks=self.chunks, dtype=self.dtype, compressors=None
        )
        return zarr.open_array(_GeneratingStore(self, metadata), mode="r")

    def error_over_best(self, left, right):
        """Return the error of ``left @ right.T`` over the best, from the factors, without a pass.

        The best leaves the noise, less its part in the leading subspaces. A result's distance from
        the signal adds to the noise in squares. That ignores the little noise that it has fitted,
        and so errs on the high side.
        """
        triangles = []
        for side, (own, sign) in enumerate(((left, -1), (right, 1))):
            r, step = np.zeros((0, RANK + own.shape[1])), self.chunks[side]
            group = max(1, 2**17 // step)
            for first in range(0, self.grid[side], group):
                numbers = range(first, min(first + group, self.grid[side]))
                signal = np.vstack([self.factor(side, number) for number in numbers])
                fitted = np.asarray(own[first * step : first * step + len(signal)])
                r = np.linalg.qr(np.vstack([r, np.hstack([signal, sign * fitted])]), mode="r")
            triangles.append(r)
        distance = np.linalg.norm(triangles[0] @ triangles[1].T)
        return np.hypot(distance, NOISE * np.sqrt(np.prod(self.shape, dtype=float))) / self.best

    @property
    def best(self):
        """The best absolute error at rank 20."""
        return NOISE * np.sqrt(float(self.shape[0] - RANK) * (self.shape[1] - RANK))

    @property
    def norm(self):
        grams = (
            sum(f.T @ f for f in (self.factor(side, i).astype(float) for i in range(count)))
            for side, count in enumerate(self.grid)
        )
        return np.sqrt(np.sum(next(grams) * next(grams)) + self.best**2)


class _GeneratingStore(MemoryStore):
    def __init__(self, matrix, metadata):
        super().__init__(metadata, read_only=True)
        self._matrix = matrix

    async def get(self, key, prototype=None, byte_range=None):
        if not key.startswith("c/"):
            return await super().get(key, prototype, byte_range)
        values = await asyncio.to_thread(self._matrix.chunk, *map(int, key.split("/")[1:]))
        return prototype.buffer.from_array_like(values.view("B").ravel())

    def get_sync(self, key, *, prototype=None, byte_range=None):
        if not key.startswith("c/"):
            return super().get_sync(key, prototype=prototype, byte_range=byte_range)
        values = self._matrix.chunk(*map(int, key.split("/")[1:]))
        return prototype.buffer.from_array_like(values.view("B").ravel())
