"""The parts of the search by strips, each beside a dense computation, on complex data too."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Counted, hermitian, low_rank, normal

import lazycur as lc
from lazycur._goal import Goal
from lazycur._linalg.lowrank import LowRank
from lazycur._oracle.reader import direct_reader
from lazycur.methods._strips.choosing import next_strips
from lazycur.methods._strips.forecast import Limit, Point, growth_for, is_worth_going_on, next_share
from lazycur.methods._strips.search import Search

dtypes = pytest.mark.parametrize("dtype", [float, complex])


def opened(oracle, rank=4):
    """Return a search after its first round of reading."""
    reader = direct_reader(oracle._source, oracle._ledger, 1 << 30)
    return Search(reader, Goal(rank), np.random.default_rng(0))


def dense(product):
    return product.left[:] @ product.right[:].T


def squared_norm(matrix):
    return np.linalg.norm(matrix) ** 2


@dtypes
@pytest.mark.parametrize("chunks", [None, (10, 10), (150, 150)])
def test_a_sample_is_the_svd_of_its_strips(dtype, chunks):
    matrix = low_rank(900, 750, 6, 0.01, dtype=dtype)
    search = opened(lc.as_oracle(matrix, chunks=chunks))
    search._read(np.array([2, 2]))
    for sample, whole in zip(search.samples, (matrix.T, matrix), strict=True):
        read, kept = whole[:, sample.lines], sample.basis[:] * sample.s @ sample.right.T
        assert squared_norm(read - kept) == pytest.approx(sample.discarded, rel=0.02, abs=1e-12)
        assert_allclose(sample.s[:6], np.linalg.svd(read, compute_uv=False)[:6], rtol=1e-4)


@dtypes
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_fit_of_a_low_rank_matrix_is_exact(dtype, symmetric):
    matrix = hermitian(500, 6, dtype=dtype) if symmetric else low_rank(500, 400, 6, dtype=dtype)
    validation = opened(Counted(matrix).oracle(symmetric=symmetric))._validate()
    assert_allclose(dense(validation.model.product()), matrix, atol=1e-9)
    s = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(s[4:]) / np.linalg.norm(s)
    assert (validation.error.value, validation.least_best) == pytest.approx((best, best), rel=1e-2)


@dtypes
def test_the_sums_over_the_strips_are_exact(dtype, rng):
    matrix = low_rank(500, 400, 8, 0.3, dtype=dtype)
    search = opened(lc.as_oracle(matrix))
    validation, (rows, columns) = search._validate(), search.samples
    read = np.zeros(matrix.shape, bool)
    read[rows.lines], read[:, columns.lines] = True, True
    left, right = validation.model.truncated(4).product()
    other = LowRank(left[:] + 0.3 * normal(rng, left.shape, dtype), right[:])
    placed = validation.placed(other)
    known, residual = validation._on_strips(placed), matrix - dense(other)
    assert known.residual == pytest.approx(squared_norm(residual[read]), rel=1e-6)
    assert known.total == pytest.approx(squared_norm(matrix[read]), rel=1e-6)
    truth = np.linalg.norm(residual) / np.linalg.norm(matrix)
    assert validation.error_of(placed).value == pytest.approx(truth, rel=0.02)


@dtypes
def test_a_shortfall_compares_the_fit_with_the_samples_own_svd(dtype):
    matrix = low_rank(500, 400, 8, 0.3, dtype=dtype)
    search = opened(lc.as_oracle(matrix))
    validation, (rows, columns) = search._validate(), search.samples
    residual, expected = matrix - dense(validation.model.truncated(4).product()), []
    for at in (np.s_[:, columns.lines], np.s_[rows.lines]):
        tail = squared_norm(np.linalg.svd(matrix[at], compute_uv=False)[4:])
        expected.append(squared_norm(residual[at]) / tail - 1)
    assert_allclose(validation.shortfalls, expected, rtol=1e-6)


@dtypes
def test_the_next_strips_go_where_those_read_explain_nothing(dtype, rng):
    matrix = low_rank(1000, 1000, 3, 1e-6, dtype=dtype)
    first = opened(lc.as_oracle(matrix, chunks=(20, 20))).samples.columns.groups
    odd = next(group for group in range(25, 50) if group not in first)
    matrix[:, 20 * odd : 20 * odd + 20] = low_rank(1000, 20, 2, dtype=dtype, seed=1)
    rows, columns = opened(lc.as_oracle(matrix, chunks=(20, 20))).samples
    assert odd in columns.groups or odd in next_strips(columns, rows, 2, rng)


def test_the_side_that_lacks_clusters_gets_the_reading():
    matrix = np.hstack([low_rank(1600, 200, 2, 1e-3, seed=seed) for seed in range(8)])
    for flipped in (False, True):
        search = opened(lc.as_oracle(matrix.T if flipped else matrix, chunks=(50, 50)), 16)
        wants = search._validate().avoidable
        assert wants[int(not flipped)] > 1.2 * wants[int(flipped)]


def test_the_forecast_of_independent_lines_follows_the_logarithm_of_the_error():
    assert growth_for(0.1 * 1.15**3, 0.1, 1.15, by_entry=True) == pytest.approx(3)
    assert growth_for(0.1 * 1.15**4, 0.1, 1.15, by_entry=False) == pytest.approx(2)
    assert growth_for(0.1, 0, 1.15, by_entry=True) == math.inf


@pytest.mark.parametrize(
    ("growth", "limit", "share"), [(9, 1, 0.2), (1.5, 1, 0.15), (9, 0.17, 0.17)]
)
def test_a_round_at_most_doubles_the_sample(growth, limit, share):
    assert next_share([Point(0.1, 0.3, 0.2, growth, 0.2)], limit) == pytest.approx(share)


def test_a_poor_forecast_ends_a_search_unless_the_error_is_about_to_collapse():
    noisy, starved = ([Point(0.1, 0.5, 0.2, 9, floor)] for floor in (0.2, 1e-4))
    assert not is_worth_going_on(noisy, Limit(0.4, forecast=0.25), 0.1)
    assert is_worth_going_on(noisy, Limit(0.4, forecast=math.inf), 0.1)
    assert is_worth_going_on(starved, Limit(0.4, forecast=0.25), 0.1)
    assert not is_worth_going_on(starved, Limit(0.4, forecast=0.25), 0.35)
