"""Simulated data of the kinds that people take principal components of."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import zarr
from synthetic import _GeneratingStore

_CELL_TYPES, _PROGRAMMES = 12, 30


def counts(cells, genes, density, seed=0):
    """Return log-transformed Poisson counts: cell types and programmes, over a floor of noise."""
    rng = np.random.default_rng(seed)
    base = rng.lognormal(0, 1.2, genes)
    loadings = rng.standard_normal((_PROGRAMMES, genes)) * (rng.random((_PROGRAMMES, genes)) < 0.2)
    loadings *= 0.6 / np.sqrt(np.arange(1, _PROGRAMMES + 1))[:, None]
    types = rng.standard_normal((_CELL_TYPES, _PROGRAMMES))
    parts, height = [], 4_000_000 // genes
    for start in range(0, cells, height):
        size = min(height, cells - start)
        states = types[rng.integers(_CELL_TYPES, size=size)]
        states += 0.5 * rng.standard_normal(states.shape)
        rates = base * np.exp(states @ loadings)
        rates *= 1.2 * density * rng.lognormal(0, 0.3, (size, 1)) / rates.mean(1, keepdims=True)
        parts.append(scipy.sparse.csr_matrix(rng.poisson(rates).astype("f4")).log1p())
    return scipy.sparse.vstack(parts, format="csr")


def ocean(times, height, width, modes=300, seed=0):
    """Return temperatures in kelvin: red noise in smooth patterns of weight 1/i**0.7, and land."""
    rng = np.random.default_rng(seed)

    def smooth(length):
        noise = rng.standard_normal((height, width), "f4")
        pattern = scipy.ndimage.gaussian_filter(noise, length, mode="wrap")
        return pattern / pattern.std()

    patterns = np.array([smooth(1 + 12 / (1 + i) ** 0.5).ravel() for i in range(modes)])
    series = scipy.ndimage.gaussian_filter1d(rng.standard_normal((times, modes), "f4"), 5, axis=0)
    series /= series.std(axis=0) * np.arange(1, modes + 1) ** 0.7
    field = (series @ patterns).reshape(times, height, width)
    for frame in field:
        frame += 288 + 0.3 * rng.standard_normal(frame.shape, "f4")
    field[:, smooth(10) > 0.7] = np.nan
    return field


@dataclass(frozen=True)
class PowerLaw:
    """Independent rows whose covariance has the eigenvalues 1/i**2, along cosines."""

    shape: tuple[int, int]
    strip: int

    @property
    def variances(self):
        return 1 / np.arange(1, self.shape[1] + 1) ** 2

    def chunk(self, i, j):
        values = np.random.default_rng(i).standard_normal((self.strip, self.shape[1]), "f4")
        values *= np.sqrt(self.variances).astype("f4")
        return scipy.fft.idct(values, norm="ortho", overwrite_x=True)

    def error(self, components, mean):
        """Return the expected relative error of projecting a row on some components."""
        caught = np.sum(scipy.fft.dct(components.astype(float), norm="ortho") ** 2 * self.variances)
        misplaced = np.sum((mean - components.T @ (components @ mean)) ** 2)
        return np.sqrt(1 - (caught - misplaced) / self.variances.sum())

    def best(self, rank):
        return np.sqrt(self.variances[rank:].sum() / self.variances.sum())

    def generated(self):
        """Return a zarr array whose store makes each strip when it is asked for."""
        metadata, chunks = {}, (self.strip, self.shape[1])
        zarr.create_array(metadata, shape=self.shape, chunks=chunks, dtype="f4", compressors=None)
        return zarr.open_array(_GeneratingStore(self, metadata), mode="r")
