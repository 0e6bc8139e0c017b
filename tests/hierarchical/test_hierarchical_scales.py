"""Kernels whose length scales differ by direction, and matrices whose lines differ in units."""

import warnings

import numpy as np
import pytest
import scipy.stats
from kernel_support import (
    covariance,
    gaussian,
    laplace,
    matern,
    relative,
    sphere,
    uniform,
    wendland,
    whole,
)
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import lazycur as lc
from lazycur._hierarchical.metric import fitted_metric

TOL = 1e-6


def variogram(X, Y):
    return 1 - np.exp(-10 * cdist(X, Y))


def levelling_off(X, Y):
    return 5 + gaussian(X, Y)


def stretch(factors, turned):
    turn = scipy.stats.ortho_group.rvs(len(factors), random_state=0)
    return (turn if turned else np.eye(len(factors))) * factors


def metric_of(kernel, points, column_points=None):
    others = points if column_points is None else column_points
    return fitted_metric(points[:16], others, kernel(points[:16], others))


@pytest.mark.parametrize("kernel", [matern, gaussian, variogram, levelling_off])
@pytest.mark.parametrize("factors", [(0.1, 20), (1, 2), (0.1, 1, 10), (0.1, 0.3, 1, 5)])
@pytest.mark.parametrize("turned", [False, True])
def test_the_metric_is_found_from_a_few_rows(kernel, factors, turned):
    true, points = stretch(factors, turned), uniform(3000, dimensions=len(factors))
    found = metric_of(lambda X, Y: kernel(X @ true, Y @ true), points)
    assert np.linalg.cond(np.linalg.solve(true, found)) < 1.1


def test_a_slanted_strip_is_turned_to_lie_along_an_axis():
    true, points = stretch((0.1, 20), turned=True), uniform(3000)
    sides = np.ptp(points @ metric_of(lambda X, Y: matern(X @ true, Y @ true), points), axis=0)
    assert sides.max() > 100 * sides.min()


def test_irrelevant_axes_among_many_are_found():
    true = np.diag([1, 2, *[0.01] * 14])
    found = metric_of(lambda X, Y: matern(X @ true, Y @ true), uniform(3000, dimensions=16))
    extents = np.linalg.norm(found, axis=1)
    assert extents[1] / extents[0] == pytest.approx(2, rel=0.05)
    assert extents[2:].max() < 0.05 * extents[0]


def dipole(X, Y):
    return ((X[:, None] - Y) * Y).sum(axis=2) * laplace(1.01 * X, Y) ** 3


@pytest.mark.parametrize(
    ("kernel", "points", "column_points"),
    [
        (matern, uniform(3000), None),
        (matern, np.random.default_rng(0).permutation(np.indices((50, 50)).reshape(2, -1).T), None),
        (dipole, sphere(3000), None),
        (laplace, np.c_[uniform(3000), np.ones(3000)], np.c_[uniform(3000, 1), np.zeros(3000)]),
        (lambda X, Y: uniform(len(X), dimensions=len(Y)), uniform(3000, 1), None),
    ],
    ids=["round", "grid", "dipole", "two planes", "noise"],
)
def test_points_that_no_map_improves_are_left_alone(kernel, points, column_points):
    assert metric_of(kernel, points, column_points) is None


@pytest.mark.parametrize("kernel", [matern, gaussian])
@pytest.mark.parametrize("factors", [(0.2, 20), (1, 30), (0.1, 0.5, 10)])
def test_length_scales_cost_no_reads_and_no_accuracy(kernel, factors, seeds):
    true = stretch(factors, turned=True)
    for seed in seeds(3):
        points, b = uniform(2500, seed, len(factors)), uniform(2500, 99, 1) - 0.5
        oracle = covariance(points, lambda X, Y: kernel(X @ true, Y @ true))
        H, by_hand = (
            lc.hierarchical(oracle, at, accuracy="solve", rng=seed) for at in (None, points @ true)
        )
        A = whole(oracle)
        assert H.reads.fraction < 1.1 * by_hand.reads.fraction
        assert relative(A @ H.solve(b), b) < 2 * TOL
        assert H.slogdet().logabsdet == pytest.approx(np.linalg.slogdet(A)[1], abs=2500 * TOL)


def test_a_kernel_with_a_few_entries_in_each_row_is_surveyed_on_more_rows(seeds):
    true, points = stretch((14, 0.3, 1e-4, 1e-4, 1e-4), turned=True), uniform(1500, 0, 5)
    oracle = covariance(points, lambda X, Y: wendland(X @ true, Y @ true))
    for seed in seeds(5):
        H = lc.hierarchical(oracle, rng=seed)
        assert H.reads.fraction < 0.7
        assert relative(H.toarray(), whole(oracle)) < TOL


def test_a_compact_kernel_with_the_wrong_points_is_tested_throughout(seeds, monkeypatch):
    monkeypatch.setattr("lazycur._run.hierarchical.geometry.fitted_metric", lambda *_: None)
    true, points = stretch((14, 0.3, 1e-4, 1e-4, 1e-4), turned=True), uniform(1500, 0, 5)
    oracle = covariance(points, lambda X, Y: wendland(X @ true, Y @ true))
    for seed in seeds(10):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(held whole|dense one's memory)")
            assert relative(lc.hierarchical(oracle, rng=seed).toarray(), whole(oracle)) < TOL


def test_length_scales_are_found_between_two_sets():
    true, x, y = stretch((0.2, 20), turned=True), uniform(2000), uniform(3000, 1)
    H = lc.hierarchical(lc.from_kernel(lambda X, Y: matern(X @ true, Y @ true), x, y), rng=0)
    by_hand = lc.hierarchical(lc.from_kernel(matern, x @ true, y @ true), rng=0)
    assert H.nbytes < 1.1 * by_hand.nbytes


def bordered(block, border, points):
    """Return an interpolation with constraints: its matrix, its points and its right-hand side."""
    extra, along = border.shape[1], points[:, 0] - points[:, 0].min()
    A = np.block([[block, border], [border.T, np.zeros((extra, extra))]])
    b = np.r_[np.sin(5 * along / along.max()), np.zeros(extra)]
    return A, np.r_[points, [points.mean(axis=0)] * extra], b


def kriging(points, sill):
    return bordered(sill * variogram(points, points), np.ones((len(points), 1)), points)


def spline(points, offset):
    metres = 1e4 * points + offset
    r = cdist(metres, metres)
    return bordered(r**2 * np.log(r + (r == 0)), np.c_[np.ones(len(r)), metres], metres)


def error_bars(points, variance):
    nugget = np.where(np.arange(len(points)) % 30, 0.01, variance)
    return whole(covariance(points, nugget=nugget)), points, np.cos(np.arange(len(points)))


def in_two_units(points, factors):
    rows, columns = (np.where(np.arange(len(points)) % 3, 1, factor) for factor in factors)
    A = rows[:, None] * whole(covariance(points)) * columns
    return A, points, rows * np.cos(np.arange(len(points)))


UNITS = [
    *((kriging, sill) for sill in (1e-6, 500, 1e6, 1e12)),
    *((spline, offset) for offset in (0, 5e6)),
    *((error_bars, variance) for variance in (1e8, 1e12, 1e30)),
    *((in_two_units, factors) for factors in ((1e8, 1e8), (1e-8, 1e-8), (1, 1e10), (1e10, 1))),
]


@pytest.mark.parametrize("size", [60, 900])
@pytest.mark.parametrize(("system", "units"), UNITS)
def test_units_do_not_make_a_matrix_singular(system, units, size):
    A, points, b = system(uniform(size), units)
    H = lc.hierarchical(A, points, accuracy="solve", rng=0)
    assert H.method == ("dense" if size == 60 else "hss")
    assert relative(H.toarray(), A) < TOL
    assert relative(A @ H.solve(b), b) < 2 * TOL
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A)), abs=10 * TOL)


@pytest.mark.parametrize("sill", [500, 1e6])
def test_kriging_needs_no_closer_build_in_large_units(sill):
    A, points, b = kriging(uniform(900), sill)
    assert relative(A @ lc.hierarchical(A, points, rng=0).solve(b), b) < 10 * TOL


@pytest.mark.parametrize("ratio", [50, 2000, 1e5])
def test_each_of_two_outputs_is_accurate_in_its_own_units(ratio, rng):
    points, units = uniform(600), np.tile([ratio, 1], 600)
    A = np.kron(matern(points, points), [[1, 0.6], [0.6, 1]]) + 0.01 * np.eye(1200)
    A *= np.outer(units, units)
    H = lc.hierarchical(A, np.repeat(points, 2, axis=0), rng=0)
    assert relative(H.toarray()[1::2, 1::2], A[1::2, 1::2]) < 3 * TOL
    assert H.slogdet().logabsdet == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-3)


@pytest.mark.parametrize("kernel", [matern, wendland])
def test_half_of_the_columns_in_other_units(kernel, seeds):
    points = uniform(1000)
    A = whole(covariance(points, kernel)) * np.where(points[:, 0] < 0.5, 1e10, 1)
    for seed in seeds(5):
        H, b = lc.hierarchical(A, points, accuracy="solve", rng=seed), np.cos(np.arange(1000))
        assert H.method == "hss"
        assert relative(A @ H.solve(b), b) < 2 * TOL


def test_a_solution_that_lies_in_a_few_small_columns_has_an_honest_residual(seeds):
    for seed in seeds(10):
        points, units = uniform(1500, seed), np.where(np.arange(1500) < 3, 1e-5, 1)
        A, b = whole(covariance(points, gaussian)) * np.outer(units, units), np.ones(1500)
        H = lc.hierarchical(A, points, accuracy="solve", rng=seed)
        with pytest.warns(lc.AccuracyWarning, match="very different units"):
            assert relative(A @ H.solve(b), b) > 10 * TOL


def test_a_residual_that_only_the_units_make_large_is_a_warning():
    A, points, b = kriging(uniform(900), 1e-14)
    with pytest.warns(lc.AccuracyWarning, match="very different units"):
        x = lc.hierarchical(A, points, accuracy="solve", rng=0).solve(b)
    assert relative(x, np.linalg.solve(A, b)) < 10 * TOL


def test_samples_and_the_preconditioner_are_in_the_matrixs_units():
    A, points, b = in_two_units(uniform(400), (1e8, 1e8))
    H = lc.hierarchical(A, points, accuracy="solve", rng=0)
    assert np.var(H.sample(500, rng=0), axis=0) == pytest.approx(A.diagonal(), rel=0.3)
    A, points, b = in_two_units(points, (1e10, 1))
    M = lc.hierarchical(A, points, accuracy="solve", rng=0).preconditioner
    assert relative(M @ b, np.linalg.solve(A, b)) < 10 * TOL
    assert relative(M.H @ b, np.linalg.solve(A.T, b)) < 10 * TOL


def test_balancing_does_not_hide_a_singular_matrix():
    points = uniform(700)
    points[1] = points[2]
    A, points, _ = kriging(points, 1e8)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        lc.hierarchical(A, points, accuracy="solve", rng=0)


def test_a_diagonal_entry_that_is_small_by_chance_does_not_make_its_line_small():
    points = 5 * uniform(1500)
    A = gaussian(points, points)
    A[7, 7] = 1e-12
    assert lc.hierarchical(A, points, rng=0)._held.balance is None


def test_lines_that_are_only_far_from_the_surveyed_ones_are_not_scaled():
    points = 5 * uniform(1500)
    affinity = gaussian(points, points) - np.eye(1500)
    assert lc.hierarchical(affinity, points, rng=0)._held.balance is None


class TestTheFormThatIsFactored:
    """It is compressed from the matrix's own form, and its first samples miss a distant patch."""

    @pytest.fixture
    def built(self):
        A, points, _ = error_bars(uniform(3000), 1e12)
        here, there = KDTree(points).query([[0.1, 0.1], [0.9, 0.8]], 12)[1]
        both = np.append(here, there)
        A[np.ix_(both, both)] += 1e-3 * np.outer(*[np.cos(both)] * 2)
        H = lc.hierarchical(A, points, tol=1e-7, rng=0)
        assert H.method == "hss"
        return H, np.linalg.slogdet(A).logabsdet

    def test_is_made_again_until_it_is_right(self, built):
        H, exact = built
        assert H.slogdet().logabsdet == pytest.approx(exact, abs=1e-3)

    def test_is_warned_of_if_it_stays_wrong(self, built, monkeypatch):
        monkeypatch.setattr("lazycur._hierarchical.recompression._ATTEMPTS", 1)
        with pytest.warns(lc.AccuracyWarning, match="log-determinant"):
            built[0].slogdet()
        with pytest.warns(lc.AccuracyWarning, match="covariance"):
            built[0].sample()
