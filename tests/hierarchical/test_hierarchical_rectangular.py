"""Hierarchical matrices between two sets of points."""

import numpy as np
import pytest
from kernel_support import (
    clustered,
    covariance,
    laplace,
    matern,
    relative,
    sphere,
    uniform,
    wendland,
    whole,
)
from scipy.sparse.linalg import lsqr

import lazycur as lc

TOL = 1e-6


def waves(X, Y):
    return matern(X, Y) * np.exp(9j * X[:, :1] - 5j * Y[:, 1])


KINDS = {
    "wide": (matern, uniform(1000), uniform(2500, 1)),
    "tall and complex": (waves, uniform(2500), uniform(900, 1)),
    "square": (matern, uniform(1200), uniform(1200, 1)),
    "clusters in a cloud": (matern, clustered(1500), uniform(1100, 1)),
    "adjacent regions": (wendland, uniform(1500), np.add(uniform(2200, 1), [1, 0])),
    "distant regions": (laplace, uniform(1500), uniform(2200, 1) + 3),
    "on a line": (matern, uniform(1500, 0, 1), uniform(2200, 1, 1)),
    "two surfaces": (laplace, sphere(3000), 1.02 * sphere(4000, 1)),
    "few rows": (matern, uniform(130), uniform(3000, 1)),
    "one column": (matern, uniform(300), uniform(1, 1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_products_blocks_and_the_error(kind, rng):
    oracle = lc.from_kernel(*KINDS[kind])
    H, A = lc.hierarchical(oracle, rng=0), whole(oracle)
    x, y = rng.standard_normal((A.shape[1], 9)), rng.standard_normal((len(A), 18)).view(complex)
    truth = relative(H.toarray(), A)
    assert (H.shape, H.status) == (A.shape, "converged")
    assert truth < TOL
    assert truth / 2 <= H.error.value < TOL
    assert relative(H @ x, A @ x) < 2 * TOL
    assert relative(H.H @ y, A.conj().T @ y) < 2 * TOL
    rows = rng.integers(len(A), size=300)
    assert relative(H.block(rows, slice(None)), H.toarray()[rows]) < 1e-12


def test_it_is_read_and_stored_sparingly():
    H = lc.hierarchical(lc.from_kernel(matern, uniform(10_000), uniform(20_000, 1)), rng=0)
    assert H.reads.fraction < 0.3
    assert H.nbytes < 0.04 * 8 * np.prod(H.shape)


def test_points_are_given_or_follow_the_views_of_a_kernel():
    x, y = uniform(700), uniform(1000, 1)
    given = lc.hierarchical(matern(y, x[:600]), y, column_points=x[:600], rng=0)
    viewed = lc.hierarchical(lc.from_kernel(matern, x, y).T.select(None, slice(600)), rng=0)
    assert np.array_equal(given.toarray(), viewed.toarray())


def test_different_selections_of_a_kernel_with_a_nugget_are_two_sets():
    part = covariance(uniform(1800)).select(slice(1200), slice(600, None))
    H = lc.hierarchical(part, rng=0)
    assert relative(H.toarray(), whole(part)) < TOL
    assert H.rank < 150


def test_times_of_the_rows_and_of_the_columns_share_an_origin_and_a_unit():
    hours, days = np.arange(12_000, 30_000, 20), np.arange(1500)
    start = np.datetime64("2000-01-01")
    A = np.exp(-abs(hours[:, None] / 24 - days) / 9)
    H = lc.hierarchical(A, start + hours.astype("m8[h]"), column_points=start + days, rng=0)
    assert H.rank == 2  # a Markov process


def test_with_no_points_the_two_orders_run_side_by_side():
    A = np.exp(-9 * abs(np.linspace(0, 1, 900)[:, None] - np.linspace(0, 1, 2000)))
    assert lc.hierarchical(A, rng=0).rank == 2


def test_what_needs_a_square_points_to_lsqr():
    oracle = lc.from_kernel(wendland, uniform(1500), uniform(100, 1))
    H, x = lc.hierarchical(oracle, rng=0), np.arange(100.0)
    b = whole(oracle) @ x
    for use in (lambda: H.solve(b), H.slogdet, H.sample, lambda: H.preconditioner):
        with pytest.raises(ValueError, match=r"needs a square matrix.*1500 x 100.*linalg\.lsqr"):
            use()
    assert relative(lsqr(H, b, atol=1e-12, btol=1e-12, iter_lim=1000)[0], x) < 100 * TOL
    assert "1500 x 100" in H.summary()


def test_a_square_matrix_between_two_sets_is_still_solved(rng):
    x = uniform(500)
    y = rng.permutation(x + 1e-4)
    A, b = laplace(x, y), rng.standard_normal(500)
    H = lc.hierarchical(lc.from_kernel(laplace, x, y), rng=0)
    assert H.rank < 200
    assert relative(A @ H.solve(b), b) < 10 * TOL
    held = H._held  # the residual is told by the same sketch, in the order of the dense form
    assert held.densely().sketch @ b == pytest.approx(held.sketch @ b[held.tree.columns.order])
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A)), rel=1e-7)


def test_a_square_kernel_whose_columns_are_not_points_goes_by_its_rows():
    x = uniform(500)
    oracle = lc.from_kernel(lambda X, numbers: matern(X, x[numbers]), x, np.arange(500))
    assert relative(lc.hierarchical(oracle, rng=0).toarray(), matern(x, x)) < TOL


def test_columns_beside_their_rows_share_skeletons_and_so_solve_fast():
    x = uniform(500)
    H = lc.hierarchical(lc.from_kernel(laplace, x, x + 1e-4), rng=0)
    assert H._held.matrix.factorable
