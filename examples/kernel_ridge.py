"""Kernel ridge regression on 100,000 points, whose kernel matrix would take 80 GB."""

import numpy as np

import lazycur as lc

RIDGE = 1e-2
rng = np.random.default_rng(0)


def truth(points):
    return np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1])


points, new_points = rng.random((100_000, 2)), rng.random((2000, 2))
observed = truth(points) + 0.3 * rng.standard_normal(len(points))

kernel = lc.cur(lc.gallery.gaussian_kernel(points, bandwidth=0.25), rank=100, rng=0)
print(kernel.summary())

weights = kernel.F.T @ kernel.solve(observed, RIDGE)
error = np.sqrt(np.mean((kernel.features(new_points) @ weights - truth(new_points)) ** 2))
print(f"With noise of 0.3 in the data, predictions at new points are within {error:.3f} (RMS).")
