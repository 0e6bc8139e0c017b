"""Xu, Jin and Zhou, experiments I and II: what CUR+ needs for recovery, and its baselines."""

import math

import numpy as np
import scipy.linalg
from common import best_error, error, panels, real_matrix, save_figure, table

import lazycur as lc
from lazycur.cores import CurPlus, Unbiased

FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4)


def recovers(size, rank, lines, samples, seed):
    left, right = np.random.default_rng(seed).standard_normal((2, size, rank))
    oracle = lc.from_function(lambda i, j: np.vecdot(left[i], right[j]), (size, size))
    result = lc.cur(
        oracle,
        rank,
        n_rows=lines,
        n_columns=lines,
        method="uniform",
        core=CurPlus(samples),
        rng=seed,
    )
    # The exact error, from the factors.
    U, s, Vh = result.svd()
    triangles = [
        np.linalg.qr(np.hstack(pair), mode="r") for pair in ((left, -U * s), (right, Vh.T))
    ]
    return np.linalg.norm(triangles[0] @ triangles[1].T) <= 2e-4 * np.linalg.norm(s)


def least_counts(size, rank):
    """Return the least counts on a ladder of multiples that recover in ten trials of ten."""
    for factor in FACTORS:
        lines, samples = (math.ceil(factor * rank**power * math.log(rank)) for power in (1, 2))
        if lines >= rank and all(recovers(size, rank, lines, samples, seed) for seed in range(10)):
            return factor, lines, samples
    return math.nan, math.nan, math.nan


left, right = panels(2)
rows = [
    [size, rank, *least_counts(size, rank)] for size in (1000, 10_000) for rank in (10, 20, 30, 50)
]
table(
    "I: recovery to 2e-4 from c r ln r lines and c r^2 ln r entries",
    ["n", "r", "c", "lines", "entries"],
    rows,
)
for part, marker in zip(np.split(np.array(rows), 2), "ox", strict=True):
    left.plot(
        part[:, 1] ** 2 * np.log(part[:, 1]),
        part[:, 4],
        marker=marker,
        label=f"n = {part[0, 0]:.0f}",
    )
left.set(xlabel="r^2 ln r", ylabel="entries needed")
left.legend()

matrix, rows = real_matrix("coil20"), []
best = best_error(scipy.linalg.svdvals(matrix), 10)
for samples in (200, 400, 1000, 5000):
    cores = {
        "CUR+": CurPlus(samples),
        "CUR-I": "intersection",
        "CUR-F": "projection",
        "CUR-E": Unbiased(samples),
    }
    options = {"n_columns": 50, "n_rows": 250, "method": "uniform"}
    means = (
        np.mean([error(matrix, lc.cur(matrix, 10, core=core, rng=s, **options)) for s in range(3)])
        for core in cores.values()
    )
    rows.append([samples, *(mean / best for mean in means)])
table(
    "II, on COIL-20: error over the best at rank 10, from 50 columns and 250 rows",
    ["entries", *cores],
    rows,
)
right.loglog(*np.array(rows)[:, :1].T, np.array(rows)[:, 1:], marker=".", label=list(cores))
right.set(xlabel="entries", ylabel="error / best")
right.legend()
save_figure("cur_plus")
