"""Test matrices of any size, as oracles. Each is computed from its formula on request."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from lazycur._checks import check_above, check_count
from lazycur._oracle.constructors import from_function, from_kernel
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.source import checked_shape
from lazycur._types import Array, SeedLike

__all__ = [
    "cauchy",
    "factor_gaussian",
    "gaussian_kernel",
    "gravity",
    "helmholtz",
    "hilbert",
    "laplace",
    "separated_cubes",
    "shaw",
    "spikes",
]


def hilbert(n: int) -> Oracle:
    """Return the n x n Hilbert matrix, ``1 / (i + j + 1)``."""
    return from_function(lambda i, j: 1 / (i + j + 1.0), (n, n), dtype=float)


def cauchy(x: ArrayLike, y: ArrayLike) -> Oracle:
    """Return the Cauchy matrix ``1 / (x[i] - y[j])``, for real or complex nodes."""
    dtype = np.result_type(np.asarray(x), np.asarray(y), float)
    x, y = (np.asarray(values, dtype).ravel() for values in (x, y))
    return _singular_kernel(lambda X, Y: 1 / (X[:, None] - Y), x, y, dtype)


def gravity(n: int, depth: float = 0.25) -> Oracle:
    """Return the gravity surveying problem on [0, 1], by the midpoint rule.

    The kernel is ``depth / (depth**2 + (s - t)**2)**1.5``, as in Hansen's Regularization Tools.
    """
    check_above("depth", depth, 0)
    return from_function(
        lambda i, j: depth / n / (depth**2 + ((i - j) / n) ** 2) ** 1.5, (n, n), dtype=float
    )


def shaw(n: int) -> Oracle:
    """Return Shaw's image restoration problem on [-pi/2, pi/2], by the midpoint rule.

    The kernel is ``((cos s + cos t) * sin(u) / u)**2``, where ``u = pi * (sin s + sin t)``.
    """

    def entries(i: Array, j: Array) -> Array:
        s, t = ((index + 0.5) * np.pi / n - np.pi / 2 for index in (i, j))
        return np.asarray(
            np.pi / n * ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2
        )

    return from_function(entries, (n, n), dtype=float)


def _points(values: ArrayLike) -> Array:
    points = np.asarray(values, float)
    return points[:, None] if points.ndim == 1 else points


def _singular_kernel(
    kernel: Callable[[Array, Array], Array], x: Array, y: Array, dtype: type | np.dtype[np.generic]
) -> Oracle:
    def quietly(X: Array, Y: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # the oracle names the entry instead
            return kernel(X, Y)

    return from_kernel(quietly, x, y, dtype=dtype)


def laplace(x: ArrayLike, y: ArrayLike) -> Oracle:
    """Return ``1 / distance`` between two sets of points, one in each row."""
    return _singular_kernel(lambda X, Y: np.asarray(1 / cdist(X, Y)), _points(x), _points(y), float)


def helmholtz(x: ArrayLike, y: ArrayLike, wavenumber: float = 1.0) -> Oracle:
    """Return ``exp(1j * wavenumber * distance) / distance`` between two sets of points."""

    def kernel(X: Array, Y: Array) -> Array:
        distances = cdist(X, Y)
        return np.asarray(np.exp(1j * wavenumber * distances) / distances)

    return _singular_kernel(kernel, _points(x), _points(y), complex)


def gaussian_kernel(x: ArrayLike, bandwidth: float = 1.0) -> Oracle:
    """Return ``exp(-distance**2 / (2 * bandwidth**2))`` among points, declared ``psd``."""
    check_above("bandwidth", bandwidth, 0)

    def kernel(X: Array, Y: Array) -> Array:
        exponents: Array = cdist(X, Y, "sqeuclidean")
        exponents *= -0.5 / bandwidth**2
        return np.exp(exponents, out=exponents)

    return from_kernel(kernel, _points(x), psd=True, diagonal=1.0, dtype=float)


def separated_cubes(
    m: int, n: int | None = None, distance: float = 3.0, rng: SeedLike = None
) -> tuple[Array, Array]:
    """Return m and n random points in two unit cubes whose centres are ``distance`` apart."""
    generator = np.random.default_rng(rng)
    m, n = checked_shape((m, m if n is None else n))
    return generator.random((m, 3)), generator.random((n, 3)) + np.array([distance, 0, 0])


def _mixed(counters: Array) -> Array:
    """Scramble 64-bit counters into random-looking bits, by SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        counters = (counters ^ (counters >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(counters ^ (counters >> np.uint64(31)))


def _normal_at(key: int, i: Array, j: Array) -> Array:
    """Return standard normal values that depend only on the key and the position."""
    from scipy.special import ndtri

    step = np.uint64(0x9E3779B97F4A7C15)
    bits = _mixed(_mixed(np.uint64(key) + step * i.astype(np.uint64)) + step * j.astype(np.uint64))
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52))


def factor_gaussian(
    shape: tuple[int, int],
    rank: int,
    *,
    decay: float = 1.0,
    noise: float = 0.0,
    rng: SeedLike = None,
) -> Oracle:
    """Return ``G @ diag(decay**t) @ H + noise * E``, with standard normal G, H and E.

    Nothing is stored, so the shape can be anything.
    """
    check_count("rank", rank)
    left_key, right_key, noise_key = np.random.default_rng(rng).integers(2**63, size=3).tolist()
    terms = np.arange(rank)

    def entries(i: Array, j: Array) -> Array:
        left = _normal_at(left_key, i[..., None], terms) * decay**terms
        right = _normal_at(right_key, j[..., None], terms)
        values = left[:, 0] @ right[0].T if i.ndim == 2 else np.sum(left * right, axis=-1)
        return np.asarray(values + noise * _normal_at(noise_key, i, j) if noise else values)

    return from_function(entries, shape, dtype=float)


def spikes(shape: tuple[int, int], count: int = 1, rng: SeedLike = None) -> Oracle:
    """Return zeros with ``count`` ones at random places: the hard family of thesis appendix C.

    No sublinear method can find them.
    """
    check_count("count", count)
    m, n = checked_shape(shape)
    places = np.random.default_rng(rng).choice(m * n, count, replace=False)
    return from_function(lambda i, j: np.isin(i * n + j, places), shape, dtype=float)
