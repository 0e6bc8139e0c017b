"""Functions that are declared `symmetric`."""

import numpy as np
import pytest
from chunked_suite import keeps_promise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import (
    CORES,
    CUR_METHODS,
    SVD_METHODS,
    Counted,
    best_error,
    error_of,
    hermitian,
    low_rank,
    real_matrix,
    unwarned,
)

import lazycur as lc

RUNS = (
    [(lc.cur, {"method": name}) for name in CUR_METHODS]
    + [(lc.cur, {"core": name, "n_columns": 20}) for name in CORES if name != "unbiased"]
    + [(lc.svd, {"method": name}) for name in SVD_METHODS]
    + [(lc.svd, {"passes": 3}), (lc.svd, {"lazy": True}), (lc.cur, {"lazy": True})]
)


def declared(matrix, **options):
    function = Counted(matrix)
    oracle = function.oracle(symmetric=True, **options)
    function.forget()
    return function, oracle


def assert_hermitian(result):
    whole = result.toarray()
    assert_allclose(whole, whole.conj().T, rtol=0, atol=1e-10 * np.abs(whole).max())
    if isinstance(result, lc.CUR):
        assert_array_equal(result.row_indices, result.column_indices)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("goal", [{"rank": 6}, {"tol": 1e-3}])
@pytest.mark.parametrize(("decompose", "options"), RUNS)
def test_every_method_evaluates_a_pair_once_and_is_hermitian(decompose, options, goal, dtype):
    matrix = hermitian(400, 6, 1e-5, dtype)
    function, oracle = declared(matrix)
    result = decompose(oracle, rng=0, **goal, **options)
    assert_hermitian(result)
    truth = error_of(result, matrix)
    assert truth < 1e-3 and 0.7 < result.error.value / truth < 1.4
    assert function.most_times(by_pair=True) == 1
    if decompose is lc.cur:
        assert_array_equal(result.R, matrix[result.row_indices])


@pytest.mark.parametrize(("decompose", "options"), RUNS)
def test_the_least_budget_is_enough(decompose, options):
    _, oracle = declared(hermitian(400, 6, 1e-2))
    least = lc.plan(oracle, 6, kind=decompose.__name__, **options).reads.fraction
    with unwarned():
        assert_hermitian(decompose(oracle, 6, budget=least, rng=0, **options))


@pytest.mark.parametrize("method", ["auto", "pass"])
def test_a_rank_that_splits_two_eigenvalues_of_one_size_is_still_hermitian(method):
    half = low_rank(300, 300, 4, decay=0.3)
    matrix = np.block([[0 * half, half], [half.T, 0 * half]])
    result = lc.svd(declared(matrix)[1], 3, method=method, rng=0)
    assert_hermitian(result)
    assert error_of(result, matrix) == pytest.approx(best_error(matrix, 3), rel=1e-3)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_tight_tolerance_is_met_on_a_smooth_kernel(decompose):
    x = np.linspace(0, 1, 1500)
    matrix = np.sqrt(1 + 4 * (x[:, None] - x) ** 2)
    result = decompose(declared(matrix)[1], tol=1e-9, rng=0)
    assert result.status == "converged" and error_of(result, matrix) < 1e-9
    assert result.reads.fraction < 0.1


@pytest.mark.parametrize("name", ["arcene", "ersst_sst"])
def test_real_distances_keep_the_promise_from_about_half_as_much(data, name, seeds):
    points = real_matrix(data, name).T[::5][:1200]
    matrix = cdist(points, points)
    best, reads = best_error(matrix, 8), []
    for seed in seeds(10):
        oracles = Counted(matrix).oracle(), declared(matrix)[1]
        results = [lc.svd(oracle, 8, rng=seed) for oracle in oracles]
        assert all(keeps_promise(error_of(result, matrix), best) for result in results)
        reads.append([result.reads.fraction for result in results])
    plain, mirrored = np.mean(reads, axis=0)
    assert plain < 0.4 and mirrored < 0.7 * plain


@pytest.mark.parametrize(
    "function",
    [
        lambda i, j: np.abs(i - j) + 1e-5 * i,
        lambda i, j: 1.0 * (j == i + 1),
        lambda i, j: np.exp(1j * (i + j)),
        lambda i, j: np.where(i > j, np.nan, 1),
    ],
)
def test_a_false_claim_is_an_error(function):
    with pytest.raises(lc.EvaluationError, match=r"mirror image.*drop symmetric=True"):
        lc.from_function(function, (500, 500), symmetric=True)


def test_what_cannot_be_symmetric_is_refused():
    with pytest.raises(ValueError, match="square"):
        lc.from_kernel(np.outer, np.arange(5), np.arange(6), symmetric=True)
    _, oracle = declared(hermitian(200, 3))
    with pytest.raises(ValueError, match="same rows as columns"):
        lc.cur(oracle, 3, n_rows=5, n_columns=7)
    assert lc.cur(oracle, 3, n_rows=5, rng=0).U.shape == (5, 5)


def test_only_views_that_are_symmetric_are_taken_to_be():
    matrix = hermitian(300, 3, dtype=complex)
    _, oracle = declared(matrix)
    assert_hermitian(lc.cur(oracle.T, 3, rng=0))
    assert_hermitian(lc.cur(oracle.select(slice(200), slice(200)), 3, rng=0))
    shifted = lc.svd(oracle.select(slice(200), slice(50, 250)), 3, rng=0)
    assert error_of(shifted, matrix[:200, 50:250]) < 1e-12
    assert_allclose(lc.pca(oracle, 3, rng=0).s, lc.pca(matrix, 3, rng=0).s)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_complex_matrix_with_missing_pairs_is_completed(decompose, rng):
    matrix, gaps = hermitian(600, 3, 1e-6, complex), rng.random((600, 600)) < 0.02
    _, oracle = declared(np.where(gaps | gaps.T, np.nan, matrix), missing="fit")
    result = decompose(oracle, 3, rng=0)
    assert_hermitian(result)
    assert error_of(result, matrix) < 1e-4 and result.method == "strips"


@pytest.mark.parametrize("method", ["auto", "pass", "cross", "uniform"])
@pytest.mark.parametrize("size", [4, 200])
def test_gaps_are_filled_alike_in_the_rows_and_the_columns(method, size, rng):
    matrix, gaps = hermitian(size, 4, 0.01), rng.random((size, size)) < 0.02
    gaps[0, 1] = True
    matrix[gaps | gaps.T] = np.nan
    result = lc.cur(declared(matrix, missing="fit")[1], 4, method=method, rng=0)
    assert_hermitian(result)
    assert_array_equal(result.C, result.R.T)
    assert error_of(result, matrix) < 0.2


def test_the_columns_of_an_indefinite_matrix_are_chosen_to_serve_as_its_rows(seeds):
    flip = np.eye(50)[::-1]
    assert error_of(lc.cur(declared(flip)[1], 10, rng=0), flip) == pytest.approx(0.8**0.5)
    factor = np.random.default_rng(0).standard_normal((500, 6))
    matrix = factor * (-1.0) ** np.arange(6) @ factor.T + hermitian(500, 0, 0.2)
    reference = error_of(lc.cur(declared(matrix)[1], 4, method="pass", rng=0), matrix)
    for seed in seeds(10):
        result = lc.cur(declared(matrix)[1], 4, rng=seed)
        assert keeps_promise(error_of(result, matrix), reference)


def test_a_rank_that_no_mirrored_rows_can_give_is_warned_of():
    chessboard = np.add.outer(np.arange(200.0), np.arange(200)) % 2
    with pytest.warns(lc.AccuracyWarning, match="same rows as columns.*only rank 0"):
        lc.cur(declared(chessboard)[1], 1, rng=0)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_budget_for_every_pair_pays_for_anything(decompose):
    _, oracle = declared(hermitian(300, 5, 0.1))
    plan = lc.plan(oracle, 5, kind=decompose.__name__, within=1)
    result = decompose(oracle, 5, within=1, budget=0.51, rng=0)
    assert result.method == "pass" and result.reads.entries == plan.most.entries == 300 * 301 / 2
