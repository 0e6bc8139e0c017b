"""What a hierarchical matrix computes, against dense linear algebra."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from kernel_support import (
    clustered,
    covariance,
    exponential,
    gaussian,
    laplace,
    matern,
    relative,
    single_layer,
    sphere,
    uniform,
    wendland,
    whole,
)
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lazycur as lc

TOL = 1e-6


def helmholtz(X, Y):
    distances = cdist(X, Y)
    return np.exp(4j * distances) / distances


def drifting(X, Y):
    return matern(X + 0.02, Y) * (1 + X[:, :1])


def modulated(X, Y):
    return matern(X, Y) * np.exp(9j * X[:, :1]) * np.exp(-9j * Y[:, 0])


def weighted_helmholtz(X, Y):
    return helmholtz(X, Y) * (1 + 0.2j * Y[:, 0])


def cauchy(X, Y):
    return 1 / (X - Y.T)


def jittered_line(size):
    return (np.arange(size)[:, None] + 0.5 * uniform(size, dimensions=1)) / size


KINDS = {
    "definite": (lambda: covariance(uniform(700)), "hss"),
    "complex definite": (lambda: covariance(uniform(700), modulated), "hss"),
    "indefinite": (lambda: lc.from_kernel(matern, uniform(701), nugget=-0.3), "hss"),
    "unsymmetric": (lambda: lc.from_kernel(drifting, uniform(700), nugget=0.5), "hss"),
    "complex symmetric": (lambda: single_layer(uniform(700), helmholtz), "hss"),
    "complex unsymmetric": (lambda: single_layer(uniform(700), weighted_helmholtz), "hss"),
    # Every block of odd size on its diagonal is singular.
    "skew": (lambda: lc.from_kernel(cauchy, jittered_line(700), replace_diagonal=0), "hss"),
    "surface": (lambda: single_layer(sphere(2400)), "h2"),
    "complex surface": (lambda: single_layer(sphere(2100) / 4, weighted_helmholtz), "h2"),
}


@cache
def built(kind):
    oracle = KINDS[kind][0]()
    return lc.hierarchical(oracle, accuracy="solve", rng=0), whole(oracle)


def vectors(size, count):
    return np.random.default_rng(1).standard_normal((size, 2 * count)).view(complex)


@pytest.mark.parametrize("kind", KINDS)
class TestEveryKind:
    def test_products_and_adjoint_products(self, kind):
        H, A = built(kind)
        x = vectors(len(A), 3)
        assert (H.method, H.status, H.dtype) == (KINDS[kind][1], "converged", A.dtype)
        assert relative(H @ x, A @ x) < TOL
        assert relative(H.H @ x, A.conj().T @ x) < TOL
        assert relative(H.T @ x[:, 0].real, A.T @ x[:, 0].real) < TOL

    def test_blocks_are_those_of_the_products(self, kind):
        H, A = built(kind)
        rows, columns = [5, -1, 5, 300], np.arange(0, len(A), 7)
        assert relative(H.block(rows, columns), (H @ np.eye(len(A))[:, columns])[rows]) < 1e-13

    def test_solves_meet_tol_against_the_true_matrix(self, kind):
        H, A = built(kind)
        b = vectors(len(A), 3) * [1, 1e-9, 0]
        x = H.solve(b)
        for column in (0, 1):
            assert relative(A @ x[:, column], b[:, column]) < 2 * TOL
            assert relative(H @ x[:, column], b[:, column]) < 2e-9
        assert not x[:, 2].any()
        one = H.solve(b[:, 0].real)
        assert (one.shape, one.dtype) == ((len(A),), A.dtype)

    def test_the_determinant(self, kind):
        H, A = built(kind)
        expected, (sign, logarithm) = np.linalg.slogdet(A), H.slogdet()
        assert sign == pytest.approx(expected.sign, abs=1e-4)
        assert logarithm == pytest.approx(expected.logabsdet, rel=1e-8)

    def test_the_preconditioner_and_its_adjoint(self, kind):
        H, A = built(kind)
        b, other = vectors(len(A), 2).T
        M, steps = H.preconditioner, []
        scipy.sparse.linalg.gmres(
            A.astype(complex), b, rtol=1e-9, M=M, callback=steps.append, callback_type="pr_norm"
        )
        assert len(steps) <= (3 if H.method == "hss" else 20)
        assert np.vdot(other, M @ b) == pytest.approx(np.vdot(M.H @ other, b), rel=1e-7)


@pytest.mark.parametrize("kind", ["definite", "complex definite", "surface"])
def test_samples_have_the_matrix_as_their_covariance(kind):
    H, A = built(kind)
    draws = H.sample(400, rng=0)
    assert draws.shape == (400, len(A))
    white = scipy.linalg.solve_triangular(np.linalg.cholesky(A), draws.T, lower=True)
    # Whitened by the true factor, they are standard normal in every row and in every draw.
    assert np.mean(abs(white) ** 2) == pytest.approx(1, abs=0.01)
    assert abs(np.mean(abs(white) ** 2, axis=1) - 1).max() < 0.35
    assert np.array_equal(H.sample(rng=3), H.sample(rng=3))
    assert H.sample(rng=3).shape == (len(A),)


def test_the_determinant_and_the_solve_of_a_product_build_read_nothing():
    oracle = single_layer(sphere(2400))
    H = lc.hierarchical(oracle, rng=0)
    before = oracle.reads
    H.solve(np.ones(2400)), H.slogdet(), H.residual
    assert (H.method, oracle.reads) == ("h2", before)


FAMILIES = {
    "smooth": lambda points: covariance(points, gaussian),
    "rough": lambda points: covariance(points, exponential),
    "compact": lambda points: covariance(points, wendland),
    "singular": single_layer,
}


@pytest.mark.parametrize("points", [uniform, clustered])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_error_meets_tol_and_is_known(family, points, seeds):
    for seed in seeds(5):
        oracle = FAMILIES[family](points(2000, seed))
        H = lc.hierarchical(oracle, rng=seed)
        truth = relative(H.toarray(), whole(oracle))
        assert truth < 1.2 * TOL
        assert truth / 2 < H.error.value < 2 * truth
        assert not H.error.exact


def test_outlying_points_beside_a_cluster_keep_their_few_neighbours(seeds):
    for seed in seeds(10):
        rng = np.random.default_rng(seed)
        points = 0.12 * rng.standard_normal((2000, 2))
        points[:1500] = np.repeat(points[:3], 500, axis=0) + 0.006 * rng.standard_normal((1500, 2))
        oracle = covariance(points, wendland)
        H = lc.hierarchical(oracle, rng=seed)
        assert relative(H.toarray(), whole(oracle)) < 2 * TOL


def test_no_row_at_the_edge_of_a_compact_support_is_missed():
    # With these points and this seed, sampling as for any other kernel is off by seven times tol.
    oracle = covariance(1.6 * uniform(5000, 7), wendland)
    assert relative(lc.hierarchical(oracle, rng=7).toarray(), whole(oracle)) < TOL


def test_an_error_in_very_few_rows_is_not_overlooked(seeds):
    oracle = covariance(4 * uniform(2000), wendland)
    for seed in seeds(10):
        H = lc.hierarchical(oracle, tol=1e-4, rng=seed)
        assert H.error.value > relative(H.toarray(), whole(oracle)) / 2


def test_a_kernel_that_wraps_round_where_the_points_do_not_is_caught(seeds):
    def on_a_cylinder(X, Y):
        return wendland(*(np.c_[np.cos(P[:, 0]), np.sin(P[:, 0]), P[:, 1]] / 4 for P in (X, Y)))

    for seed in seeds(10):
        oracle = covariance(uniform(2000, seed) * [2 * np.pi, 0.1], on_a_cylinder)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lc.AccuracyWarning)
            H = lc.hierarchical(oracle, rng=seed)
        truth = relative(H.toarray(), whole(oracle))
        assert H.status == ("converged" if truth < 2 * TOL else "stalled")


def test_a_solve_far_less_accurate_than_tol_warns_and_the_residual_is_known(rng):
    oracle = covariance(uniform(1500))
    H, b = lc.hierarchical(oracle, rng=0), rng.standard_normal(1500)
    with pytest.warns(lc.AccuracyWarning, match="accuracy='solve'") as caught:
        x = H.solve(b)
    assert caught[0].filename == __file__
    truth = relative(whole(oracle) @ x, b)
    assert truth > 20 * TOL
    assert truth / 2 < H.residual < 2 * truth


def test_an_inaccurate_determinant_warns():
    oracle = covariance(uniform(1500), gaussian, nugget=1e-6)
    H = lc.hierarchical(oracle, rng=0)
    with pytest.warns(lc.AccuracyWarning, match=r"log-determinant.*accuracy='solve'"):
        error = H.slogdet().logabsdet - np.linalg.slogdet(whole(oracle)).logabsdet
    assert abs(error) / 1500 > 3 * TOL


def test_a_loose_tol_leaves_a_definite_matrix_definite(seeds):
    for seed in seeds(10):
        oracle = covariance(uniform(1000, seed))
        logarithm = lc.hierarchical(oracle, tol=0.1, rng=seed).slogdet().logabsdet
        assert logarithm == pytest.approx(np.linalg.slogdet(whole(oracle)).logabsdet, rel=1e-3)


def test_solves_are_tightened_where_the_leaves_hide_the_conditioning(rng):
    # A second difference: each leaf is far better conditioned than the whole.
    def entries(i, j):
        return 2.0 * (i == j) - (abs(i - j) == 1) + 1e-7 / (1 + abs(i - j))

    oracle = lc.from_function(entries, (3000, 3000), psd=True)
    H, b = lc.hierarchical(oracle, accuracy="solve", rng=0), rng.standard_normal((3000, 8))
    assert len(H._report.history) > 1
    assert relative(whole(oracle) @ H.solve(b), b) < 2 * TOL


def test_reads_and_storage_grow_about_linearly():
    small, large = (lc.hierarchical(covariance(uniform(n)), rng=0) for n in (2500, 10_000))
    assert large.reads.fraction < 0.22
    assert large.nbytes < 5 * small.nbytes


def test_a_small_unsymmetric_matrix_is_read_about_once():
    H = lc.hierarchical(lc.from_kernel(drifting, uniform(1500), nugget=0.5), rng=0)
    assert H.reads.fraction < 1.1


def test_samples_that_would_overlap_are_read_once():
    # The skeletons of points in a volume shrink so slowly that sampling would take two passes.
    assert lc.hierarchical(covariance(uniform(2000, dimensions=3)), rng=0).reads.fraction < 0.8


@pytest.mark.slow
def test_the_bunny_is_read_sparingly(data, rng):
    points = np.load(data / "bunny.npz")["A"]
    oracle = single_layer(points, laplace)
    H, x = lc.hierarchical(oracle, rng=0), rng.standard_normal(len(points))
    rows = rng.choice(len(points), 300, replace=False)
    assert H.method == "h2"
    assert H.reads.fraction < 0.08
    assert relative((H @ x)[rows], oracle.rows(rows) @ x) < 2 * TOL


def test_a_seed_repeats_the_result():
    first, again, other = (
        lc.hierarchical(covariance(uniform(400)), rng=seed).toarray() for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_sparse_and_integer_vectors_are_multiplied():
    H, A = built("definite")
    picks = scipy.sparse.eye_array(len(A), 3, format="csr")
    assert relative(H @ picks, A[:, :3]) < TOL
    assert relative(H @ np.arange(len(A)), A @ np.arange(len(A))) < TOL
    assert H.solve(np.empty((len(A), 0))).shape == (len(A), 0)


def with_a_patch(points, width, seed):
    """Return a covariance with large entries between two distant groups of points, and those."""
    rng = np.random.default_rng(seed)
    here, there = KDTree(points).query(0.4 * rng.random((2, 2)) + [[0], [0.6]], width)[1]
    u, v = np.zeros((2, len(points)))
    u[here], v[there] = 0.1 * rng.standard_normal((2, width))

    def kernel(i, j):
        return matern(points[i], points[j]) + np.outer(u[i], v[j]) + np.outer(v[i], u[j])

    return lc.from_kernel(kernel, np.arange(len(points)), nugget=0.01), here, there


def test_a_patch_between_distant_points_in_a_few_rows_is_found_and_mended(seeds):
    points, attempts = uniform(10_000), []
    for seed in seeds(10):
        oracle, here, there = with_a_patch(points, 40, seed)
        H = lc.hierarchical(oracle, points, rng=seed)
        assert relative(H.block(here, there), oracle.block(here, there)) < 1e-3
        attempts.append(len(H.history))
    assert np.median(attempts) == 2


def test_a_small_matrix_whose_compression_keeps_missing_is_held_whole(monkeypatch):
    monkeypatch.setattr("lazycur._run.hierarchical.build._ATTEMPTS", 1)
    points = uniform(3000)
    oracle, *_ = with_a_patch(points, 25, 0)
    with pytest.warns(UserWarning, match=r"compression left an error.*held whole"):
        H = lc.hierarchical(oracle, points, rng=0)
    assert np.array_equal(H.toarray(), whole(oracle))
    assert H.reads.fraction < 2
