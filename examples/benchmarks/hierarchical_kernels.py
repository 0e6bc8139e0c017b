"""Hierarchical matrices of harder kernels: with length scales, between two sets, and slow."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
from harness import Contender, run_cases, side_by_side, table
from hierarchical import CHECKED_ROWS, LENGTH, NUGGET, TOL, gaussian, matern, matrix, noise, uniform
from scipy.spatial.distance import cdist

import lazycur as lc

POINTS, SEEDS = 4000, 10
LONGEST, GREATEST_RATIO = 2.0, 200
SMOOTHNESS = 1.3


def _stretch(dimensions, seed):
    """Return the map to round coordinates. Odd seeds are rotated, and the ratio grows with them."""
    rng = np.random.default_rng(seed)
    ratio = GREATEST_RATIO ** ((seed // 2 + 1) / (SEEDS // 2))
    lengths = LONGEST / ratio ** np.r_[0, 1, rng.random(dimensions - 2)]
    turn = scipy.stats.ortho_group.rvs(dimensions, random_state=rng)
    return (turn if seed % 2 else np.eye(dimensions)) * LENGTH / lengths


def _stretched(kernel, stretch, X, Y):
    return kernel(X @ stretch, Y @ stretch)


def _one_fit(kernel, dimensions, seed):
    """Return the reads over those by hand, three errors, and whether anything was warned of."""
    stretch, points = _stretch(dimensions, seed), uniform(POINTS, seed, dimensions)
    oracle, b = matrix(partial(_stretched, kernel, stretch), points), noise(POINTS)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        H = lc.hierarchical(oracle, tol=TOL, accuracy="solve", rng=seed)
        x, logarithm, draw = H.solve(b), H.slogdet().logabsdet, H.sample(rng=1)
    with warnings.catch_warnings(action="ignore"):
        by_hand = lc.hierarchical(oracle, points @ stretch, tol=TOL, accuracy="solve", rng=seed)
    A = oracle.rows(slice(None))
    factor = np.linalg.cholesky(A)
    # The draw is a root of the covariance times b, so the true root must give it b's norm back.
    white = scipy.linalg.solve_triangular(factor, draw, lower=True)
    return (
        H.reads.fraction / by_hand.reads.fraction,
        H.reads.fraction,
        np.linalg.norm(A @ x - b) / np.linalg.norm(b) / TOL,
        abs(logarithm - 2 * np.log(factor.diagonal()).sum()),
        abs(white @ white / (b @ b) - 1),
        bool(warned),
    )


def hierarchical_length_scales():
    print(f'\n### Length scales up to {GREATEST_RATIO} to 1, `accuracy="solve"`, {SEEDS} seeds\n')
    print(
        "| kernel | dimensions | reads / by hand: median | worst | most read "
        "| worst residual / tol | log-determinant's error | a draw's error | runs that warned |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for kernel in (matern, gaussian):
        for dimensions in (2, 3, 4):
            runs = np.array([_one_fit(kernel, dimensions, seed) for seed in range(SEEDS)])
            figures = np.median(runs[:, 0]), *runs[:, :5].max(axis=0), runs[:, 5].sum()
            cells = " | ".join(f"{figure:.3g}" for figure in figures)
            print(f"| {kernel.__name__} | {dimensions} | {cells} |", flush=True)


def hierarchical_rectangular():
    print("\n### Matern 3/2 between two sets of points in the unit square, tol 1e-6\n")
    print("| shape | seconds | read | size / dense | error / tol, on rows | estimate / tol |")
    print("|---|--:|--:|--:|--:|--:|")
    for height in (10_000, 40_000):
        oracle = lc.from_kernel(matern, uniform(height), uniform(2 * height, 1))
        start = time.perf_counter()
        H = lc.hierarchical(oracle, tol=TOL, rng=0)
        seconds = time.perf_counter() - start
        rows = np.random.default_rng(2).choice(height, CHECKED_ROWS, replace=False)
        true = oracle.rows(rows)
        error = np.linalg.norm(H.block(rows, slice(None)) - true) / np.linalg.norm(true)
        print(
            f"| {height:,} x {2 * height:,} | {seconds:.1f} | {H.reads.fraction:.1%} "
            f"| {H.nbytes / (8 * np.prod(H.shape)):.1%} | {error / TOL:.2f} "
            f"| {H.error.value / TOL:.2f} |",
            flush=True,
        )


def _by_bessel(X, Y):
    """Return a Matern kernel of a smoothness that has no closed form."""
    scaled = np.maximum(cdist(X, Y) * (np.sqrt(2 * SMOOTHNESS) / LENGTH), 1e-12)
    return scaled**SMOOTHNESS * scipy.special.kv(SMOOTHNESS, scaled)


def slow_kernel(options):
    import distributed

    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    client = distributed.Client(host="127.0.0.1", **workers) if "on_cluster" in options else None
    in_kernel = []

    def timed(X, Y):
        start = time.perf_counter()
        values = _by_bessel(X, Y)
        in_kernel.append(time.perf_counter() - start)
        return values

    oracle = lc.from_kernel(
        _by_bessel if options else timed, uniform(10_000), nugget=NUGGET, **options
    )

    def work():
        in_kernel.clear()
        start = time.perf_counter()
        H = lc.hierarchical(oracle, tol=TOL, rng=0)
        return H, sum(in_kernel) / (time.perf_counter() - start)

    def judge(outcome):
        H, share = outcome
        if client:
            client.close()
        note = f"the kernel takes {share:.0%}" if share else ""
        return {"read": H.reads.fraction, "error": H.error.value / TOL, "note": note}

    return work, judge


def hierarchical_parallel():
    rows = side_by_side(
        Contender("one thread", slow_kernel, {}),
        Contender("two threads", slow_kernel, {"threads": 2}),
        Contender("two workers", slow_kernel, {"on_cluster": True}),
    )
    table("A Matern kernel by Bessel functions, on 10,000 points", rows, 0, "estimated error / tol")


CASES = [hierarchical_length_scales, hierarchical_rectangular, hierarchical_parallel]

if __name__ == "__main__":
    run_cases(CASES)
