"""Oswal, Jain, Xu and Eriksson, section IV: blocks of columns against single ones, in zarr."""

import tempfile

import numpy as np
import zarr
from common import error, panels, real_matrix, save_figure, table, timed

import lazycur as lc
from lazycur.methods import Block

SEEDS = 5


def synthetic():
    rng = np.random.default_rng(0)
    return rng.standard_normal((3000, 100)) @ rng.standard_normal((100, 3000))


def run(matrix, array, size, rank, n_rows, n_columns):
    """Return the mean error; the chunks that C costs, and the whole run; and the seconds for C."""
    runs = []
    for seed in range(SEEDS):
        # In memory the indices and the count are the same, as the grid is.
        priced = lc.as_oracle(matrix, chunks=array.chunks)
        result = lc.cur(
            priced, rank, n_rows=n_rows, n_columns=n_columns, method=Block(size), rng=seed
        )
        store = lc.as_oracle(array)
        seconds = timed(lambda store=store, result=result: store.columns(result.column_indices))[1]
        runs.append((error(matrix, result), store.reads.chunks, result.reads.chunks, seconds))
    return np.mean(runs, axis=0)


rows = []
cases = (
    ("synthetic, rank 100", synthetic(), (150, 30), 100, 150, (120, 150, 180)),
    ("Arcene", real_matrix("arcene"), (40, 12), 10, 40, (36, 72, 120)),
)
for ax, (name, matrix, chunks, rank, n_rows, counts) in zip(panels(2), cases, strict=True):
    with tempfile.TemporaryDirectory() as folder:
        array = zarr.create_array(folder, data=matrix, chunks=chunks)
        ladder = np.geomspace(rank, counts[-1], round(10 * np.log(counts[-1] / rank))).astype(int)
        singles = np.array([run(matrix, array, 1, rank, n_rows, c) for c in ladder])
        blocks = np.array([run(matrix, array, None, rank, n_rows, c) for c in counts])
    for count, block in zip(counts, blocks, strict=True):
        # The cheapest run of single columns that is as accurate, or else the most accurate.
        single = singles[np.argmax([*(singles[:-1, 0] <= max(block[0], 1e-12)), True])]
        rows.append([name, count, block[0], single[0], *(single[1:] / block[1:]), block[3]])
    for label, runs in (("blocks", blocks), ("single columns", singles)):
        ax.plot(runs[:, 1], runs[:, 0], marker=".", label=label)
    ax.set(title=name, xlabel="chunks read for C", ylabel="error", xscale="log")
    ax.legend()
ratios = ["fewer chunks for C", "fewer chunks in all", "less time for C"]
table(
    "Blocks beside single columns of the same error",
    ["matrix", "columns", "error", "singles' error", *ratios, "seconds for C"],
    rows,
)
save_figure("block_cur")
