"""Luan and Zhao, section V: double-sided least squares, and what its largest problem costs."""

import tracemalloc

import numpy as np
import scipy.linalg
from common import best_error, error, panels, real_matrix, save_figure, table, timed

import lazycur as lc
from lazycur.cores import Sampled
from lazycur.methods import Leverage

left, right = panels(2)

jester, rows = real_matrix("jester"), []
best = best_error(scipy.linalg.svdvals(jester), 5)
for c in (5, 10, 15, 20, 25):
    options = {"n_columns": c, "n_rows": 2 * c, "method": Leverage(score_rank=5)}
    runs = [
        (c, Sampled(8 * c * c, reuse=False)),
        (c, "intersection"),
        (5, Sampled(8 * c * c)),
        (5, "intersection"),
    ]
    means = (
        np.mean(
            [error(jester, lc.cur(jester, rank, core=core, rng=s, **options)) for s in range(10)]
        )
        for rank, core in runs
    )
    rows.append([c, *(mean / best for mean in means)])
names = [
    "paper's sampled",
    "paper's intersection",
    "our sampled, rank 5",
    "our intersection, rank 5",
]
table(
    "V-B, Jester: error over the best at rank 5; the paper's cores are not truncated",
    ["columns", *names],
    rows,
)
left.plot(*np.array(rows)[:, :1].T, np.array(rows)[:, 1:], marker=".", label=names)
left.set(title="Jester", xlabel="columns", ylabel="error / best at rank 5")
left.legend()

basehock = real_matrix("basehock")
cores = {
    "paper's, leverage": Sampled(8000, reuse=False),
    "paper's, uniform": Sampled(8000, "uniform", reuse=False),
    "ours, leverage": Sampled(8000),
    "ours, uniform": Sampled(8000, "uniform"),
    "optimal": "projection",
}
options = {"n_columns": 20, "n_rows": 40, "method": "uniform"}
errors = np.array(
    [
        [
            error(basehock, lc.cur(basehock, 20, core=core, rng=s, **options))
            for core in cores.values()
        ]
        for s in range(10)
    ]
)
ratios = (errors[:, :-1] / errors[:, -1:]).mean(axis=0)
table(
    "V-A, basehock, 20 columns, 40 rows, 8,000 samples: error over the optimal core's",
    list(cores)[:-1],
    [ratios],
)
right.barh(list(cores)[:-1], ratios - 1, left=1)
right.set(title="basehock", xlabel="error / optimal core's")


def dense_solve(matrix, C, R, samples, rng):
    U, V = np.linalg.qr(C)[0], np.linalg.qr(R.T)[0]
    p, q = (U**2).mean(axis=1), (V**2).mean(axis=1)
    i, j = rng.choice(len(p), samples, p=p), rng.choice(len(q), samples, p=q)
    scales = 1 / np.sqrt(p[i] * q[j])
    design = (U[i, :, None] * V[j, None, :]).reshape(samples, -1) * scales[:, None]
    return np.linalg.lstsq(design, matrix[i, j] * scales)[0]


rng, rows = np.random.default_rng(0), []
for d1, d2, samples in ((25, 100, 10_000), (50, 250, 50_000)):
    C, R = (
        basehock[:, rng.choice(4862, d1, replace=False)],
        basehock[rng.choice(1993, d2, replace=False)],
    )
    C, R = (factor + 0.01 * rng.standard_normal(factor.shape) for factor in (C, R))  # of full rank

    def solve(C=C, R=R, samples=samples):
        return lc.double_sided_lstsq(basehock, C, R, samples=samples, rng=0)

    seconds = timed(solve, 2)[1]
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    dense = (
        timed(lambda C=C, R=R, n=samples: dense_solve(basehock, C, R, n, rng))[1] / seconds
        if d1 < 50
        else "needs 5 GB"
    )
    rows.append([d1, d2, samples, seconds, peak, dense])
table("The solver", ["d1", "d2", "samples", "seconds", "peak MB", "dense lstsq / ours"], rows)
save_figure("luan_zhao")
