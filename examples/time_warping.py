"""Dynamic time warping between 1,000 generated curves, from a fraction of their pairs.

One distance fills a table of 50 x 50 numbers. The CUR's columns are a few of the curves, and the
distances to those alone place any other.
"""

import numpy as np

import lazycur as lc

rng = np.random.default_rng(0)
time = np.linspace(0, 1, 50)
SHAPES = [np.sin, np.cos, lambda t: np.sign(np.sin(t)), lambda t: t / np.pi - 1]
kinds = rng.integers(len(SHAPES), size=1000)
curves = np.array([SHAPES[kind](2 * np.pi * time ** rng.uniform(0.6, 1.6)) for kind in kinds])
curves += 0.1 * rng.standard_normal(curves.shape)


def warping_distance(i, j):
    """Return the least cost of aligning curves i and j, for all the pairs asked for at once."""
    first, second = (np.moveaxis(curves[index], -1, 0) for index in np.broadcast_arrays(i, j))
    costs = np.full((len(time) + 1, *first.shape[1:]), np.inf)
    costs[0] = 0
    for a in first:
        above, costs = costs, np.full_like(costs, np.inf)
        for t, b in enumerate(second):
            costs[t + 1] = abs(a - b) + np.minimum(np.minimum(above[t], above[t + 1]), costs[t])
    return costs[-1]


# With a dask client, on_cluster=True would spread the batches over its workers.
distances = lc.from_function(warping_distance, (1000, 1000), symmetric=True, batch=5000)
result = lc.cur(distances, rank=8, n_columns=16, rng=0)
print(result.summary())

approximate = result.toarray()
np.fill_diagonal(approximate, np.inf)
agreement = np.mean(kinds[approximate.argmin(axis=1)] == kinds)
print(f"For {agreement:.0%} of the curves, the nearest one by the CUR is of the same kind.")
