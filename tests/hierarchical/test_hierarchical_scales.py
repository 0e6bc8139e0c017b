"""Kernels whose length scales differ by direction, and matrices whose lines differ in units."""

import numpy as np
import pytest
import scipy.stats
from kernel_support import covariance, gaussian, laplace, matern, relative, sphere, uniform, whole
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


def test_irrelevant_axes_among_many_are_found():
    true = np.diag([1, 2, *[0.01] * 10])
    found = metric_of(lambda X, Y: matern(X @ true, Y @ true), uniform(3000, dimensions=12))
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


def test_length_scales_are_found_between_two_sets():
    true, x, y = stretch((0.2, 20), turned=True), uniform(2000), uniform(3000, 1)
    H = lc.hierarchical(lc.from_kernel(lambda X, Y: matern(X @ true, Y @ true), x, y), rng=0)
    by_hand = lc.hierarchical(lc.from_kernel(matern, x @ true, y @ true), rng=0)
    assert H.nbytes < 1.1 * by_hand.nbytes
