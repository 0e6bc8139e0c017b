"""Hierarchical matrices: their accuracy, and their cost beside dense Cholesky, george and an FMM.

A is a Matern 3/2 covariance of length 0.1, with 0.01 added to its diagonal, on uniform points in
the unit square. A1 is the same on a line. B is 1 / r on the bunny's points, with 2 over the
distance to the nearest neighbour on its diagonal.
"""

import warnings
from importlib.util import find_spec

import numpy as np
import scipy.linalg
from harness import Skipped, data_folder, measure, run_cases, table
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lazycur as lc

TOL, LENGTH, NUGGET = 1e-6, 0.1, 0.01
SEEDS = 20
CHECKED_ROWS = 256


def matern(X, Y):
    scaled = cdist(X, Y)
    scaled *= -np.sqrt(3) / LENGTH
    values = np.exp(scaled)
    values *= np.subtract(1, scaled, out=scaled)
    return values


def gaussian(X, Y):
    return np.exp(cdist(X, Y, "sqeuclidean") * (-0.5 / LENGTH**2))


def exponential(X, Y):
    return np.exp(cdist(X, Y) / -LENGTH)


def wendland(X, Y):
    scaled = np.minimum(cdist(X, Y) / (LENGTH / 2), 1)
    return np.square(np.square(1 - scaled)) * (4 * scaled + 1)


def laplace(X, Y):
    return 1 / cdist(X, Y)


def self_terms(points):
    return 2 / KDTree(points).query(points, [2])[0][:, 0]


def uniform(size, rng=0, dimensions=2):
    return np.random.default_rng(rng).random((size, dimensions))


def clustered(size, rng):
    """Return twelve Gaussian clusters, of widths from 0.001 to 0.1."""
    rng = np.random.default_rng(rng)
    centres, widths = rng.random((12, 2)), 10 ** rng.uniform(-3, -1, (12, 1))
    cluster = rng.integers(12, size=size)
    return centres[cluster] + widths[cluster] * rng.standard_normal((size, 2))


def matrix(kernel, points):
    if kernel is laplace:
        return lc.from_kernel(kernel, points, replace_diagonal=self_terms)
    return lc.from_kernel(kernel, points, psd=True, nugget=NUGGET)


def noise(size):
    return np.random.default_rng(1).standard_normal(size)


def mismatch(oracle, x, claimed):
    """Return how far the true product with x is from what is claimed, relatively, on some rows."""
    rows = np.random.default_rng(2).choice(len(x), CHECKED_ROWS, replace=False)
    true = np.concatenate([oracle.rows(part) @ x for part in np.split(rows, CHECKED_ROWS // 8)])
    return np.linalg.norm(true - claimed[rows]) / np.linalg.norm(claimed[rows])


def require(package):
    if not find_spec(package):
        raise Skipped(f"it needs {package}; install lazycur's 'benchmarks' extra")


def _true_error(kernel, points, seed):
    """Return the true error over tol, the estimate over the true error, and the share read."""
    oracle = matrix(kernel, points)
    H, A = lc.hierarchical(oracle, tol=TOL, rng=seed), oracle.rows(slice(None))
    difference = H.toarray()
    difference -= A
    error = np.linalg.norm(difference) / np.linalg.norm(A)
    return error / TOL, H.error.value / error, H.reads.fraction


def _errors(layout):
    print(f"\n### Error at tol 1e-6: 5,000 {layout.__name__} points, {SEEDS} seeds\n")
    print("| kernel | true / tol: median | worst | estimate / true: least | most | read: median |")
    print("|---|--:|--:|--:|--:|--:|")
    for kernel in (gaussian, exponential, wendland, laplace):
        runs = [_true_error(kernel, layout(5000, seed), seed) for seed in range(SEEDS)]
        errors, estimates, reads = np.transpose(runs)
        figures = np.median(errors), errors.max(), estimates.min(), estimates.max()
        cells = " | ".join(f"{figure:.2f}" for figure in figures)
        print(f"| {kernel.__name__} | {cells} | {np.median(reads):.0%} |", flush=True)


def hierarchical_error_uniform():
    _errors(uniform)


def hierarchical_error_clustered():
    _errors(clustered)


def cholesky_factor(points):
    """Return the dense factor, having held only the one matrix."""
    whole = np.empty((len(points), len(points)))
    for start in range(0, len(points), 32):  # the triangle that LAPACK reads
        whole[start : start + 32, start:] = matern(points[start : start + 32], points[start:])
    whole[np.diag_indices_from(whole)] += NUGGET
    return scipy.linalg.cho_factor(whole.T, lower=True, overwrite_a=True, check_finite=False)


def hierarchical_solves():
    print('\n### `accuracy="solve"` at tol 1e-6, 10,000 points\n')
    print("| | residual / tol | expected / tol | log-determinant's error | read | MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, dimensions in (("A", 2), ("A1", 1)):
        points, b = uniform(10_000, dimensions=dimensions), noise(10_000)
        oracle = matrix(matern, points)
        H = lc.hierarchical(oracle, tol=TOL, accuracy="solve", rng=0)
        residual = mismatch(oracle, H.solve(b), b)
        exact = 2 * np.log(cholesky_factor(points)[0].diagonal()).sum()
        errors = residual / TOL, H.residual / TOL, abs(H.slogdet().logabsdet / exact - 1)
        cells = " | ".join(f"{error:.2g}" for error in errors)
        print(f"| {name} | {cells} | {H.reads.fraction:.1%} | {H.nbytes / 1e6:.0f} |", flush=True)


def by_lazycur(size, accuracy="product"):
    oracle, b = matrix(matern, uniform(size)), noise(size)
    warnings.simplefilter("ignore", lc.AccuracyWarning)  # the table shows the residual

    def work():
        H = lc.hierarchical(oracle, tol=TOL, accuracy=accuracy, rng=0)
        return H, H.solve(b), H.slogdet()

    def judge(outcome):
        H, x, _ = outcome
        note = f"{H.nbytes / 1e6:.0f} MB stored; error {H.error.value:.1e}"
        return {"read": H.reads.fraction, "error": mismatch(oracle, x, b), "note": note}

    return work, judge


def _peers_judge(points, b):
    return lambda outcome: {"error": mismatch(matrix(matern, points), outcome[0], b)}


def by_cholesky(size):
    points, b = uniform(size), noise(size)

    def work():
        factor = cholesky_factor(points)
        x = scipy.linalg.cho_solve(factor, b, check_finite=False)
        return x, 2 * np.log(factor[0].diagonal()).sum()

    return work, _peers_judge(points, b)


def _halved(points):
    """Return points in the order of a k-d tree, which george leaves to its user."""
    if len(points) <= 64:
        return points
    halves = np.array_split(np.argsort(points[:, np.ptp(points, axis=0).argmax()]), 2)
    return np.vstack([_halved(points[half]) for half in halves])


def by_george(size):
    import george

    points, b = _halved(uniform(size)), noise(size)

    def work():
        kernel = george.kernels.Matern32Kernel(LENGTH**2, ndim=2)
        solver = george.HODLRSolver(kernel, tol=TOL)
        solver.compute(points, np.full(size, np.sqrt(NUGGET)))
        return solver.apply_inverse(b).ravel(), solver.log_determinant

    return work, _peers_judge(points, b)


def _compare(size, peer, repeats):
    rows = [
        peer,
        measure("`hierarchical`", by_lazycur, size, repeats=repeats),
        measure('with `accuracy="solve"`', by_lazycur, size, "solve", repeats=1),
    ]
    table(f"A at {size:,} points: build, solve and determinant", rows, 0, "residual")


def hierarchical_cholesky():
    _compare(10_000, measure("dense Cholesky", by_cholesky, 10_000, repeats=1), repeats=3)


def hierarchical_george():
    require("george")
    _compare(40_000, measure("george", by_george, 40_000, repeats=1), repeats=3)


def hierarchical_scaling():
    sizes = (10_000, 40_000, 160_000)
    rows = [measure(f"{n:,} points", by_lazycur, n, repeats=3) for n in sizes]
    table("A at growing sizes: build, solve and determinant", rows, 0, "residual")


def hierarchical_million():
    rows = [measure("a million points", by_lazycur, 1_000_000, repeats=1)]
    table("A: build, solve and determinant", rows, 0, "residual")


def on_the_bunny(task):
    points = np.load(data_folder() / "bunny.npz")["A"]
    oracle, b = matrix(laplace, points), noise(len(points))

    def judge_product(product):
        return {"error": mismatch(oracle, b, product) / TOL}

    if task == "fmm":
        import fmm3dpy

        diagonal = self_terms(points)

        def product():
            field = fmm3dpy.lfmm3d(eps=TOL, sources=points.T, charges=b, pg=1)
            return 4 * np.pi * field.pot + diagonal * b

        return product, judge_product
    if task == "product":
        H = lc.hierarchical(oracle, tol=TOL, rng=0)
        return lambda: H @ b, judge_product

    def work():
        H = lc.hierarchical(oracle, tol=TOL, rng=0)
        return H, H.solve(b)

    def judge(outcome):
        H, x = outcome
        note = f"the residual; {H.nbytes / 1e6:.0f} MB stored as {H.method}"
        return {"read": H.reads.fraction, "error": mismatch(oracle, x, b) / TOL, "note": note}

    return work, judge


def hierarchical_bunny():
    require("fmm3dpy")
    data_folder()
    rows = [
        measure("fmm3dpy's product", on_the_bunny, "fmm", repeats=3),
        measure("`H @ x`", on_the_bunny, "product", repeats=10),
        measure("`hierarchical` and `solve`", on_the_bunny, "solve", repeats=3),
    ]
    table("B: 1 / r on the bunny's 35,947 points, tol 1e-6", rows, 0, "error / tol")


CASES = [
    hierarchical_error_uniform,
    hierarchical_error_clustered,
    hierarchical_solves,
    hierarchical_cholesky,
    hierarchical_george,
    hierarchical_scaling,
    hierarchical_million,
    hierarchical_bunny,
]

if __name__ == "__main__":
    run_cases(CASES)
