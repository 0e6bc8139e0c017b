"""Points and kernels for the tests of hierarchical matrices."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lazycur as lc

NUGGET = 0.01


def matern(X, Y):
    scaled = cdist(X, Y) * (np.sqrt(3) / 0.1)
    return (1 + scaled) * np.exp(-scaled)


def gaussian(X, Y):
    return np.exp(-50 * cdist(X, Y, "sqeuclidean"))


def exponential(X, Y):
    return np.exp(-10 * cdist(X, Y))


def wendland(X, Y):
    scaled = np.minimum(cdist(X, Y) / 0.08, 1)
    return np.square(np.square(1 - scaled)) * (4 * scaled + 1)


def laplace(X, Y):
    return 1 / cdist(X, Y)


def uniform(size, rng=0, dimensions=2):
    return np.random.default_rng(rng).random((size, dimensions))


def clustered(size, rng=0):
    """Return clusters whose widths span three decades, over a thin background."""
    rng = np.random.default_rng(rng)
    centres, widths = rng.random((12, 2)), 10 ** rng.uniform(-4, -1, (12, 1))
    cluster = rng.integers(12, size=size)
    points = centres[cluster] + widths[cluster] * rng.standard_normal((size, 2))
    points[: size // 20] = rng.random((size // 20, 2))
    return points


def sphere(size, rng=0):
    points = np.random.default_rng(rng).standard_normal((size, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def self_terms(points):
    return 2 / KDTree(points).query(points, [2])[0][:, 0]


def covariance(points, kernel=matern, nugget=NUGGET):
    return lc.from_kernel(kernel, points, psd=True, nugget=nugget)


def single_layer(points, kernel=laplace):
    return lc.from_kernel(kernel, points, replace_diagonal=self_terms)


def whole(oracle):
    return oracle.rows(slice(None))


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
