"""How often the 95% interval holds the true error. The argument is the runs for each cell."""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import lazycur as lc

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support import real_matrix

SIZE, RANK, CHUNKS = 1280, 8, (32, 32)
FIRST_SEED = 1000  # no constant was chosen on these


def synthetic(name):
    rng, points = np.random.default_rng(0), np.linspace(0, 1, SIZE)
    noise, distances = rng.standard_normal((SIZE, SIZE)), points[:, None] - points

    def low_rank(height, rank):
        return rng.standard_normal((height, rank)) @ rng.standard_normal((rank, SIZE))

    return {
        "low rank and noise": lambda: low_rank(SIZE, RANK) + 0.01 * noise,
        "clusters": lambda: np.vstack([low_rank(SIZE // 4, 2) for _ in range(4)]) + 0.01 * noise,
        "uneven scales": lambda: (
            (low_rank(SIZE, RANK) + 0.1 * noise)
            * np.exp(np.add.outer(*rng.standard_normal((2, SIZE))))
        ),
        "spectrum 1/i": lambda: (
            np.linalg.qr(noise)[0] / np.arange(1, SIZE + 1) @ np.linalg.qr(noise.T)[0].T
        ),
        "smooth kernel": lambda: 1 / (1 + 25 * distances**2),
        "Hilbert": lambda: 1 / np.add.outer(np.arange(SIZE), np.arange(1, SIZE + 1)),
        "5% missing": lambda: np.where(
            rng.random(noise.shape) < 0.05, np.nan, low_rank(SIZE, RANK) + 0.01 * noise
        ),
        "rare outliers": lambda: (
            low_rank(SIZE, RANK) + 0.01 * noise + 10 * (rng.random(noise.shape) < 2e-5)
        ),
    }[name]()


@lru_cache(1)
def matrix_of(name):
    if name not in REAL:
        return synthetic(name)
    return real_matrix(Path(os.environ["LAZYCUR_DATA"]), REAL[name])


SYNTHETIC = [
    "low rank and noise",
    "clusters",
    "uneven scales",
    "spectrum 1/i",
    "smooth kernel",
    "Hilbert",
    "5% missing",
    "rare outliers",
]
REAL = {
    "COIL-20": "coil20",
    "Arcene": "arcene",
    "Indian Pines": "indian_pines",
    "basehock": "basehock",
    "bunny kernel": "bunny",
}


def study(name, runs):
    """Return, without chunks and with, the coverage and the median width over the error."""
    warnings.simplefilter("ignore", lc.AccuracyWarning)
    matrix, cells = matrix_of(name), []
    for chunks in (
        None,
        tuple(min(c, size // 25) for c, size in zip(CHUNKS, matrix.shape, strict=True)),
    ):
        outcomes = []
        for seed in range(FIRST_SEED, FIRST_SEED + runs):
            # Named, since a fall back to one pass would have an exact error and flatter the count.
            result = (lc.svd, lc.cur)[seed % 2](
                lc.as_oracle(matrix, chunks=chunks), RANK, method="strips", budget=0.4, rng=seed
            )
            truth, error = lc.verify(matrix, result).value, result.error
            outcomes.append((error.low <= truth <= error.high, (error.high - error.low) / truth))
        covered, widths = np.transpose(outcomes)
        cells += [f"{covered.mean():.0%}", f"{np.median(widths):.0%}"]
    return f"| {name} | {' | '.join(cells)} |"


def calibration(runs=50):
    names = SYNTHETIC + list(REAL) * ("LAZYCUR_DATA" in os.environ)
    print(f"\n### Coverage of the 95% interval in {2 * runs * len(names)} runs\n")
    print("| family | by entry | width | chunked | width |\n|---|--:|--:|--:|--:|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as processes:
        for line in processes.map(study, names, [runs] * len(names)):
            print(line, flush=True)


if __name__ == "__main__":
    calibration(*map(int, sys.argv[1:]))
