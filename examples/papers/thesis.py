"""Luan's thesis, section 3.5: refining Algorithm 3.4 with abridged SRHT and with Gaussians."""

import numpy as np
import scipy.linalg
from common import best_error, error, panels, save_figure, table

import lazycur as lc
from lazycur.methods import Subspace

STEPS, SEEDS = (2, 4, 8, 12, 20, 30), 3


def inputs():
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal((1024, 1024)))
    i = np.arange(1, 1025)
    # Read literally, the thesis's 2**-i falls to 5e-13 at once; here it starts after the 40th.
    yield "fast decay", 40, left * np.where(i <= 40, 1, 0.5 ** (i - 40.0) * (i <= 100)) @ right
    yield "slow decay", 40, left * np.where(i <= 40, 1, 1 / (1 + i)) @ right
    yield "gravity", 25, np.pad(lc.gallery.gravity(1000).rows(slice(None)), (0, 24))
    yield "shaw", 12, np.pad(lc.gallery.shaw(1000).rows(slice(None)), (0, 24))


def refine(matrix, multiplier, height, steps):
    """Return the median error and the passes read, with the sum of the steps left untruncated."""
    method = Subspace(
        multiplier, "rows_columns", "random", width=5, height=height, refinements=steps - 1
    )
    results = [lc.svd(matrix, 5 * steps, method=method, rng=seed) for seed in range(SEEDS)]
    return np.median([error(matrix, result) for result in results]), results[0].reads.fraction


rows = []
for ax, (name, rank, matrix) in zip(panels(4), inputs(), strict=True):
    best = best_error(scipy.linalg.svdvals(matrix), rank)
    for height, style in ((5, ":"), (20, "-")):
        row = [name, rank, height]
        for multiplier, colour in (("abridged_srht", "C0"), ("gaussian", "C1")):
            errors, passes = np.transpose(
                [refine(matrix, multiplier, height, steps) for steps in STEPS]
            )
            ax.semilogy(
                STEPS,
                errors / best,
                style,
                color=colour,
                marker=".",
                label=f"{multiplier}, 5 x {height}",
            )
            row += [errors[3] / best, errors[-1] / best, passes[-1] / STEPS[-1]]
        rows.append(row)
    ax.set(title=name, xlabel="steps", ylabel=f"error / best at rank {rank}")
ax.legend()
columns = [
    f"{kind}: {what}"
    for kind in ("SRHT", "Gaussian")
    for what in ("12 steps", "30 steps", "passes a step")
]
table(
    "Error over the best at rank r, with H of 5 columns",
    ["matrix", "r", "rows of F", *columns],
    rows,
)
save_figure("thesis")
