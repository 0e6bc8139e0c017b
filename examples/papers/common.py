"""What the reproductions share. Each prints its tables, and draws a figure in ./figures."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import lazycur as lc

# The reproductions use the same matrices and yardstick as the tests.
sys.path.append(str(Path(__file__).parents[2] / "tests"))
import support

REAL_MATRICES, optimal_core_error = support.REAL_MATRICES, support.optimal_core_error


def real_matrix(name):
    if "LAZYCUR_DATA" not in os.environ:
        sys.exit("set LAZYCUR_DATA to the folder of the data sets that docs/papers.md lists")
    return support.real_matrix(Path(os.environ["LAZYCUR_DATA"]), name)


def error(matrix, result):
    return lc.verify(matrix, result).value


def best_error(singular_values, rank):
    return np.linalg.norm(singular_values[rank:]) / np.linalg.norm(singular_values)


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
