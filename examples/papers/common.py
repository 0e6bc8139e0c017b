"""What the reproductions share. Each prints its tables, and draws a figure in ./figures."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
from matplotlib import pyplot

import lazycur as lc


def real_matrix(name):
    if "LAZYCUR_DATA" not in os.environ:
        sys.exit(
            "set LAZYCUR_DATA to the folder of the public data sets; docs/papers.md lists them"
        )
    folder = Path(os.environ["LAZYCUR_DATA"])
    if name == "basehock":
        return scipy.sparse.load_npz(folder / "basehock.sparse.npz").toarray().astype(float)
    values = np.load(folder / f"{name}.npz")["A"].astype(float)
    if name == "bunny":
        points = values[np.random.default_rng(0).choice(len(values), 2000, replace=False)]
        return lc.gallery.gaussian_kernel(points, 0.0853945).rows(slice(None))
    if name == "ersst_sst":
        values = values.reshape(len(values), -1)
        return values[:, ~np.isnan(values[0])]
    return values.reshape(-1, values.shape[-1])


def error(matrix, result):
    return lc.verify(matrix, result).value


def best_error(singular_values, rank):
    return np.linalg.norm(singular_values[rank:]) / np.linalg.norm(singular_values)


def optimal_core_error(matrix, rows, columns):
    left, right = scipy.linalg.orth(matrix[:, columns]), scipy.linalg.orth(matrix[rows].T)
    return np.linalg.norm(matrix - left @ (left.T @ matrix @ right) @ right.T) / np.linalg.norm(
        matrix
    )


def timed(work, repeats=1):
    """Return the last result, and the least time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, min(times)


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def panels(count):
    return pyplot.subplots(1, count, figsize=(4.2 * count, 3.6), layout="constrained")[1]


def save_figure(name):
    Path("figures").mkdir(exist_ok=True)
    pyplot.savefig(f"figures/{name}.png", dpi=90)
    print(f"\nWrote figures/{name}.png")
