"""Real data cut into chunks, and the yardsticks of `within`. The benchmarks use them too.

The matrices are small, so the chunks are small too: the grids are as fine as a large store's.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
from support import real_array

import lazycur as lc


def anomalies(field):
    return field - field.mean(axis=0)


def waves(n, rank=200, seed=0):
    """Return the factors of smooth waves with singular values 1 / i, as in most physical fields."""
    rng, x = np.random.default_rng(seed), np.linspace(0, np.pi, n)[:, None]
    i = np.arange(1, rank + 1)
    left, right = (np.cos((i + rng.random(rank)) * x + 6.28 * rng.random(rank)) for _ in range(2))
    return left / i, right


def weak_signal(n=2000, seed=0):
    """Return two clear components, far above the noise's edge, holding 7% of the energy."""
    rng = np.random.default_rng(seed)
    signal = 0.2 * rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    return signal + rng.standard_normal((n, n))


def genotypes(m=1200, n=2000, seed=0):
    """Return centred allele counts of three populations that differ slightly."""
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(0.1, 0.9, n) + 0.05 * rng.standard_normal((3, n))
    return anomalies(rng.binomial(2, np.repeat(np.clip(frequencies, 0.01, 0.99), m // 3, axis=0)))


def _sea(data):
    return np.nan_to_num(real_array(data, "ersst_sst"))


# name: (array from the data's folder, chunks, axes that make the rows)
CASES = {
    "relief": (lambda data: real_array(data, "etopo5")[::2, ::2], (24, 24), [0]),
    "video": (lambda data: real_array(data, "street_video"), (16, 12, 12), [0]),
    "video anomalies": (
        lambda data: anomalies(real_array(data, "street_video")),
        (16, 12, 12),
        [0],
    ),
    "sea temperature": (_sea, (4, 10, 15), [0]),
    "sea anomalies": (lambda data: anomalies(_sea(data)), (4, 10, 15), [0]),
    "hyperspectral": (lambda data: real_array(data, "indian_pines"), (15, 15, 5), [0, 1]),
    "objects": (lambda data: real_array(data, "coil20"), (24, 32), [0]),
    "spectra": (lambda data: real_array(data, "arcene"), (5, 200), [0]),
    "red spectrum": (lambda _: np.inner(*waves(4096)), (32, 32), [0]),
    "weak signal": (lambda _: weak_signal(), (50, 50), [0]),
}


class Case:
    """An array in chunks, with its exact spectrum."""

    def __init__(self, array, chunks=None, row_dims=(0,)):
        self.array, self.chunks, self.row_dims = array, chunks, row_dims
        self.matrix = array.reshape(int(np.prod(array.shape[: len(row_dims)])), -1)

    @classmethod
    def named(cls, name, data):
        make, chunks, row_dims = CASES[name]
        return cls(make(data), chunks, row_dims)

    def oracle(self):
        return lc.as_oracle(self.array, chunks=self.chunks, row_dims=self.row_dims)

    @cached_property
    def squares(self):
        wide = self.matrix if len(self.matrix) <= self.matrix.shape[1] else self.matrix.T
        return scipy.linalg.eigvalsh(wide @ wide.T)[::-1]

    def best(self, rank):
        return np.sqrt(self.squares[rank:].sum() / self.squares.sum())

    def error(self, result):
        """Return the true relative error, from the factors and not from the result's own figure."""
        u, s, vh = result if isinstance(result, lc.SVD) else result.svd()
        total = self.squares.sum()
        return np.sqrt(1 - (2 * np.vdot(u * s, self.matrix @ vh.T) - s @ s) / total)


def energy_share(error, reference):
    """Return the energy that an approximation catches, over what the reference catches."""
    return (1 - error**2) / (1 - reference**2)


def keeps_promise(error, reference, within=1.15):
    return error <= within * reference and energy_share(error, reference) >= 1 / within
