"""Boutsidis and Woodruff's optimal CUR on real matrices, its scaling, and "greedy" beside it."""

import numpy as np
import scipy.linalg
import scipy.sparse
from common import (
    REAL_MATRICES,
    best_error,
    error,
    optimal_core_error,
    panels,
    real_matrix,
    save_figure,
    table,
    timed,
)
from skmatter.feature_selection import CUR

import lazycur as lc
from lazycur.methods import Deterministic, Optimal

VARIANTS = [Optimal(), Deterministic(), Optimal(eps=0.5), Deterministic(eps=0.5)]


def deim(vectors):
    chosen = []
    for count in range(vectors.shape[1]):
        fitted = vectors[:, :count] @ np.linalg.solve(
            vectors[chosen, :count], vectors[chosen, count]
        )
        chosen.append(np.abs(vectors[:, count] - fitted).argmax())
    return chosen


def pivoted_qr(matrix):
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)[1][:20]


def scikit_matter(matrix):
    return CUR(n_to_select=20).fit(matrix.copy()).selected_idx_


relative, selections = [], []
for name in REAL_MATRICES:
    matrix = real_matrix(name)
    U, s, Vh = np.linalg.svd(matrix, full_matrices=False)
    errors = (error(matrix, lc.cur(matrix, 5, method=variant, rng=0)) for variant in VARIANTS)
    relative.append([name, *((e / best_error(s, 5)) ** 2 for e in errors)])
    greedy, default = (lc.cur(matrix, 20, method=m, rng=0) for m in ("greedy", "auto"))
    peers = [(f(matrix.T), f(matrix)) for f in (pivoted_qr, scikit_matter)] + [
        (deim(U[:, :20]), deim(Vh[:20].T))
    ]
    errors = [
        *(optimal_core_error(matrix, *chosen) for chosen in peers),
        error(matrix, greedy),
        error(matrix, default),
    ]
    selections.append(
        [
            name,
            *(e / best_error(s, 20) for e in errors),
            greedy.reads.fraction,
            default.reads.fraction,
        ]
    )
table("k = 5: squared error over the best", ["matrix", *map(str, VARIANTS)], relative)
methods = ["pivoted QR", "scikit-matter", "DEIM", "greedy", "auto"]
table(
    "Rank 20: error over the best",
    ["matrix", *methods, "greedy's passes", "auto's passes"],
    selections,
)

scaling = []
for non_zeros in (1_000_000, 10_000_000):
    matrix = scipy.sparse.random_array(
        (50_000, 20_000), density=non_zeros / 1e9, rng=0, format="csr"
    )
    seconds = timed(
        lambda matrix=matrix: lc.cur(matrix, 5, n_rows=100, n_columns=100, method="optimal", rng=0)
    )[1]
    scaling.append([non_zeros, seconds, seconds / (scaling[0][1] if scaling else seconds)])
table("Optimal CUR of a sparse 50,000 x 20,000 matrix", ["non-zeros", "seconds", "ratio"], scaling)

left, right = panels(2)
left.plot([row[1:] for row in relative], REAL_MATRICES, "o", label=list(map(str, VARIANTS)))
left.set(xlabel="squared error / best, k = 5")
right.semilogx([row[1:6] for row in selections], REAL_MATRICES, "o", label=methods)
right.set(xlabel="error / best, rank 20")
for ax in (left, right):
    ax.legend()
save_figure("optimal_cur")
