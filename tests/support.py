"""Matrices, yardsticks and instrumented stores for the tests."""

import asyncio
import itertools
import re
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import scipy.linalg
import scipy.sparse
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, MemoryStore

import lazycur as lc

CUR_METHODS = [
    "auto",
    "strips",
    "pass",
    "cross",
    "block",
    "uniform",
    "leverage",
    "adaptive",
    "optimal",
    "deterministic",
    "greedy",
]
PSD_METHODS = ["spsd", "rpcholesky"]
SVD_METHODS = ["auto", "strips", "pass", "cross", "subspace"]
CORES = ["auto", "intersection", "sampled", "cur_plus", "unbiased", "projection"]


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return (
        values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values
    ).astype(dtype)


def low_rank(m, n, rank, noise=0.0, decay=1.0, dtype=float, seed=0):
    rng, wide = np.random.default_rng(seed), np.result_type(dtype, float)
    matrix = normal(rng, (m, rank), wide) * decay ** np.arange(rank) @ normal(rng, (rank, n), wide)
    return (matrix + noise * normal(rng, (m, n), wide) if noise else matrix).astype(dtype)


def with_spectrum(m, n, values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in (m, n))
    return left * values @ right.T


def clustered(m, n, clusters=8, rank=2, noise=1e-3, seed=0):
    return np.vstack(
        [low_rank(m // clusters, n, rank, noise, seed=[seed, c]) for c in range(clusters)]
    )


def gram(n, rank, dtype=float, seed=0):
    factor = normal(np.random.default_rng(seed), (n, rank), dtype)
    return factor @ factor.conj().T


def hermitian(n, rank, noise=0.0, dtype=float, seed=0):
    """Return an indefinite matrix."""
    rng = np.random.default_rng(seed)
    factor = normal(rng, (n, rank), dtype)
    half = factor * (-0.8) ** np.arange(rank) @ factor.conj().T + noise * normal(rng, (n, n), dtype)
    return half + half.conj().T


def error_of(result, matrix):
    """Return the true relative error, over the entries that are not NaN."""
    approximation = result if isinstance(result, np.ndarray) else result.toarray()
    scale = np.nanmax(np.abs(matrix))
    exact = matrix.astype(np.result_type(matrix.dtype, float)) / scale
    residual = approximation / scale - exact
    if (gaps := np.isnan(exact)).any():
        residual, exact = residual[~gaps], exact[~gaps]
    return np.linalg.norm(residual) / np.linalg.norm(exact)


def best_error(matrix, rank):
    if min(matrix.shape) > 1200:  # subspace iteration, far beyond the rank
        basis = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], 4 * rank + 100))
        basis = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ np.linalg.qr(basis)[0])[0])[0]
        u, s, vh = np.linalg.svd(basis.T @ matrix, full_matrices=False)
        return error_of(basis @ u[:, :rank] * s[:rank] @ vh[:rank], matrix)
    s = scipy.linalg.svdvals(matrix.astype(np.result_type(matrix.dtype, float)))
    return np.linalg.norm(s[rank:]) / np.linalg.norm(s)


def optimal_core_error(matrix, rows, columns):
    left, right = scipy.linalg.orth(matrix[:, columns]), scipy.linalg.orth(matrix[rows].conj().T)
    return error_of(left @ (left.conj().T @ matrix @ right) @ right.conj().T, matrix)


def greedy_pivots(matrix, count):
    """Return the first columns of QR with column pivoting."""
    basis, lengths, pivots = np.zeros((len(matrix), 0)), (matrix**2).sum(axis=0), []
    for _ in range(count):
        pivots.append(lengths.argmax())
        basis = np.linalg.qr(np.column_stack([basis, matrix[:, pivots[-1]]]))[0]
        lengths = lengths - (basis[:, -1] @ matrix) ** 2
    return np.array(pivots)


def covers(result, truth):
    return result.error.low <= truth <= result.error.high


@contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.AccuracyWarning)
        yield


def real_array(data, name):
    return np.load(data / f"{name}.npz")["A"].astype(float)


def real_matrix(data, name):
    if name == "basehock":
        return scipy.sparse.load_npz(data / "basehock.sparse.npz").toarray().astype(float)
    values = real_array(data, name)
    if name == "bunny":
        points = values[np.random.default_rng(0).choice(len(values), 2000, replace=False)]
        return lc.gallery.gaussian_kernel(points, 0.0853945).rows(slice(None))
    if name == "ersst_sst":
        values = values.reshape(len(values), -1)
        return values[:, ~np.isnan(values[0])]
    return values.reshape(-1, values.shape[-1])


REAL_MATRICES = ["jester", "arcene", "indian_pines", "ersst_sst", "basehock", "coil20", "bunny"]


class Watched(Store):
    """Counts the chunk requests of another store, and can delay them or make them fail."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, inner, delay=0.0, fails=lambda key, number: False):
        super().__init__(read_only=True)
        self.inner = inner if isinstance(inner, Store) else LocalStore(inner, read_only=True)
        self.delay, self.fails = delay, fails
        self.served, self.most_at_once = [], 0
        self._numbers, self._under_way = itertools.count(), 0

    async def get(self, key, prototype=None, byte_range=None):
        if not re.search(r"(^|/)(c[./])?\d+([./]\d+)*$", key):
            return await self.inner.get(key, prototype, byte_range)
        self._under_way += 1
        self.most_at_once = max(self.most_at_once, self._under_way)
        try:
            if self.delay:
                await asyncio.sleep(self.delay)
            if self.fails(key, next(self._numbers)):
                raise ConnectionError("the connection was reset")
        finally:
            self._under_way -= 1
        if not hasattr(byte_range, "suffix"):  # that is a shard's index
            self.served.append(key)
        return await self.inner.get(key, prototype, byte_range)

    def __eq__(self, other):
        return self is other

    def __str__(self):
        return f"watched {self.inner}"

    async def get_partial_values(self, prototype, key_ranges):
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key):
        return await self.inner.exists(key)

    async def set(self, key, value):
        raise AssertionError("a source was written to")

    delete = set_partial_values = set

    def list(self):
        return self.inner.list()

    def list_prefix(self, prefix):
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix):
        return self.inner.list_dir(prefix)


def stored(matrix, chunks, path=None, **options):
    """Write a zarr array, in memory unless there is a path."""
    options.setdefault("compressors", None)
    array = zarr.create_array(
        path or MemoryStore(), shape=matrix.shape, dtype=matrix.dtype, chunks=chunks, **options
    )
    array[...] = matrix
    return array


def watched(array, **options):
    """Return the same array behind a `Watched` store, and that store."""
    store = Watched(array.store, **options)
    return zarr.open_array(store, path=array.path, mode="r"), store


class Counted:
    """A function f(i, j) of an array that keeps count of its calls."""

    def __init__(self, matrix):
        self.matrix = matrix
        self.forget()

    def forget(self):
        self.sizes, self.threads, self._asked = [], set(), []

    def _times(self, by_pair):
        i, j = np.hstack([np.reshape(np.broadcast_arrays(*at), (2, -1)) for at in self._asked])
        i, j = (np.minimum(i, j), np.maximum(i, j)) if by_pair else (i, j)
        return np.unique(i * self.matrix.shape[1] + j, return_counts=True)[1]

    def most_times(self, by_pair=False):
        """Return how often any entry was asked for, or with ``by_pair`` it and its mirror image."""
        return self._times(by_pair).max()

    def distinct(self):
        return len(self._times(False))

    def __call__(self, i, j):
        self.sizes.append(np.broadcast(i, j).size)
        self._asked.append((i, j))
        self.threads.add(threading.get_ident())
        return self.matrix[i, j]

    def oracle(self, **options):
        return lc.from_function(self, self.matrix.shape, dtype=self.matrix.dtype, **options)
