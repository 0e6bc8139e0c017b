"""Matrices defined by functions, and maxvol."""

from functools import partial

import numpy as np
import scipy.linalg
from harness import Contender, data_folder, measure, run_cases, side_by_side, table
from scipy.spatial.distance import cdist

import lazycur as lc


def laplace_kernel(X, Y):
    return 1 / cdist(X, Y)


def helmholtz_kernel(X, Y):
    distances = cdist(X, Y)
    return np.exp(2j * distances) / distances


def gaussian_kernel(bandwidth, X, Y):
    return np.exp(cdist(X, Y, "sqeuclidean") * (-0.5 / bandwidth**2))


def far_field(kernel, size, function):
    x, y = lc.gallery.separated_cubes(size, rng=0)
    oracle = lc.from_kernel(kernel, x, y)

    def judge(result):
        i, j = np.random.default_rng(1).choice(size, (2, 3000), replace=False)
        exact = kernel(x[i], y[j])
        error = np.linalg.norm(result.block(i, j) - exact) / np.linalg.norm(exact)
        lines = result.reads.entries / (result.rank * 2 * size)
        note = f"rank {result.rank}; {lines:.2f} r (m + n) entries"
        return {"read": result.reads.fraction, "error": error / 1e-8, "note": note}

    return lambda: getattr(lc, function)(oracle, tol=1e-8, rng=0), judge


def bare_evaluation(kernel, size, rank):
    x, y = lc.gallery.separated_cubes(size, rng=0)
    return lambda: (kernel(x, y[:rank]), kernel(x[:rank], y)), None


def _far_field(name, kernel, size):
    rank = far_field(kernel, size, "cur")[0]().rank
    rows = side_by_side(
        Contender("bare evaluation", bare_evaluation, kernel, size, rank, repeats=7),
        *(Contender(f"`{f}`", far_field, kernel, size, f, repeats=7) for f in ("cur", "svd")),
    )
    table(f"{name} kernel, {size:,} points a side, tol 1e-8", rows, 0, "error / tol")


def laplace():
    _far_field("Laplace", laplace_kernel, 200_000)


def helmholtz():
    _far_field("Helmholtz (wavenumber 2)", helmholtz_kernel, 200_000)


def laplace_tenfold():
    _far_field("Laplace", laplace_kernel, 2_000_000)


def matern_block(length, function):
    x, y = (np.random.default_rng(size).random((size, 2)) for size in (800, 1000))
    scaled = np.sqrt(3) * cdist(x, y) / length
    block = (1 + scaled) * np.exp(-scaled)
    if function == "dense":
        return lambda: scipy.linalg.svd(block, full_matrices=False), None

    def judge(result):
        return {"error": result.error.value / 1e-6, "note": f"rank {result.rank}"}

    return lambda: lc.cur(block, tol=1e-6, method="pass", rng=0), judge


def matern():
    for length in (0.5, 3):
        rows = side_by_side(
            Contender("dense SVD", matern_block, length, "dense"),
            Contender("`cur` by a pass", matern_block, length, "cur"),
        )
        title = f"Matern 3/2 of length {length} in a unit square, 800 x 1,000, tol 1e-6"
        table(title, rows, 0, "error / tol")


def _psd_oracle(points, bandwidth):
    return lc.from_kernel(partial(gaussian_kernel, bandwidth), points, psd=True, diagonal=1.0)


def psd_method(points, bandwidth, rank, options):
    oracle = _psd_oracle(points, bandwidth)

    def judge(result):
        note = f"{result.reads.entries / result.C.size:.2f} K n entries"
        return {"read": result.reads.fraction, "error": result.trace_error, "note": note}

    return lambda: lc.cur(oracle, rank, rng=0, **options), judge


def plain_cholesky(points, bandwidth, count, random):
    """Pivoted Cholesky, one column at a time: greedy, or randomly pivoted."""

    def work():
        rng, residuals = np.random.default_rng(0), np.ones(len(points))
        factor = np.zeros((count, len(points)))
        for t in range(count):
            i = (
                rng.choice(len(points), p=residuals / residuals.sum())
                if random
                else residuals.argmax()
            )
            column = gaussian_kernel(bandwidth, points[[i]], points)[0] - factor[:t, i] @ factor[:t]
            factor[t] = column / np.sqrt(column[i])
            residuals = np.maximum(residuals - factor[t] ** 2, 0)
        return residuals.mean()

    return work, lambda error: {"error": error}


def nystroem(points, bandwidth, rank):
    from sklearn.kernel_approximation import Nystroem

    model = Nystroem(gamma=0.5 / bandwidth**2, n_components=rank, random_state=0)
    return lambda: model.fit_transform(points), lambda f: {"error": 1 - np.vdot(f, f) / len(f)}


def spsd():
    for size, rank, order, bandwidth in ((100_000, 100, 100, 0.25), (20_000, 20, 39, 0.4)):
        points = np.random.default_rng(0).random((size, 3))
        rows = [
            measure("pivoted Cholesky", plain_cholesky, points, bandwidth, order, False),
            measure(
                "`spsd`",
                psd_method,
                points,
                bandwidth,
                rank,
                {"method": "spsd", "n_columns": order},
            ),
        ]
        table(
            f"Gaussian kernel on {size:,} points in a cube, r = {rank}, K = {order}",
            rows,
            0,
            "trace error",
        )


def _rpcholesky(title, points):
    rows = [
        measure("`Nystroem`", nystroem, points, 0.01, 500),
        measure("`rpcholesky`", psd_method, points, 0.01, 500, {}),
        measure("unblocked algorithm", plain_cholesky, points, 0.01, 500, True, repeats=1),
    ]
    table(f"Gaussian kernel of bandwidth 0.01 on {title}, rank 500", rows, 0, "trace error")


def rpcholesky():
    _rpcholesky("the bunny's 35,947 points", np.load(data_folder() / "bunny.npz")["A"])


def rpcholesky_tenfold():
    points = np.repeat(np.load(data_folder() / "bunny.npz")["A"], 10, axis=0)
    _rpcholesky(
        "ten jittered copies of those points",
        points + np.random.default_rng(0).normal(0, 1e-3, points.shape),
    )


def choose_rows(shape, library):
    matrix = np.random.default_rng(0).standard_normal(shape)
    if library == "lu":
        return lambda: scipy.linalg.lu_factor(matrix, check_finite=False), None

    def judge(rows):
        return {"error": np.abs(matrix @ np.linalg.inv(matrix[rows])).max()}

    if library == "teneva":
        import teneva

        return lambda: teneva.maxvol(matrix, 1.05, 10_000)[0], judge
    return lambda: lc.maxvol(matrix), judge


def maxvol():
    for shape in ((20_000, 100), (1_000_000, 50)):
        rows = [
            measure("one LU", choose_rows, shape, "lu"),
            measure("`maxvol`", choose_rows, shape, "lazycur"),
        ]
        if shape[0] <= 20_000:  # teneva forms a square permutation matrix: 8 TB at a million rows
            rows.append(measure("teneva", choose_rows, shape, "teneva"))
        table("maxvol on a Gaussian {:,} x {}".format(*shape), rows, 0, "largest coefficient")


CASES = [laplace, helmholtz, laplace_tenfold, matern, spsd, rpcholesky, rpcholesky_tenfold, maxvol]

if __name__ == "__main__":
    run_cases(CASES)
