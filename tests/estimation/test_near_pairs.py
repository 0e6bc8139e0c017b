"""Kernels that are large only between the nearest points of two sets."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist
from support import best_error, error_of

import lazycur as lc
from lazycur._estimation.holdout import SamplingWeights, draw_holdout
from lazycur._linalg.neighbours import nearest_pairs
from lazycur._oracle.nearness import near_entries
from lazycur._oracle.reader import direct_reader

MEMORY = 1 << 30


def compact(X, Y, radius=0.05):
    return np.maximum(1 - cdist(X, Y) / radius, 0) ** 4


def adjacent(m=2000, n=1500, dimensions=2):
    points = np.random.default_rng(0).random((m + n, dimensions))
    points[m:, 0] += 1
    return points[:m], points[m:]


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("tol", [1e-6, 0.05])
def test_a_tolerance_is_met_between_adjacent_regions(decompose, tol, seeds):
    x, y = adjacent()
    for seed in seeds(10):
        result = decompose(lc.from_kernel(compact, x, y), tol=tol, rng=seed)
        assert error_of(result, compact(x, y)) < 1.5 * tol
        assert result.reads.fraction < 0.2


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_rank_is_well_used_between_adjacent_regions(decompose):
    x, y = adjacent(1200, 1000)
    result, matrix = decompose(lc.from_kernel(compact, x, y), rank=5, rng=0), compact(x, y)
    assert result.error.value == pytest.approx(error_of(result, matrix), rel=0.1)
    assert result.error.value < 1.3 * best_error(matrix, 5)
    assert result.reads.fraction < 0.3


def test_what_interpolation_puts_between_scattered_contacts_is_found(seeds):
    (x, y), kernel = adjacent(2000, 2000, 6), partial(compact, radius=0.3)
    for seed in seeds(20):
        result = lc.cur(lc.from_kernel(kernel, x, y), tol=1e-6, rng=seed)
        assert error_of(result, kernel(x, y)) < 1.5e-6


def test_a_transposed_block_of_a_symmetric_kernel_is_aimed_at_too():
    x, y = adjacent()
    whole = lc.from_kernel(compact, np.vstack([x, y]), symmetric=True)
    block = whole.select(rows=np.arange(len(x)), columns=len(x) + np.arange(len(y))).T
    assert error_of(lc.cur(block, tol=1e-6, rng=0), compact(y, x)) < 1.5e-6


@pytest.mark.parametrize("tol", [1e-6, 0.05])
def test_a_budget_too_small_for_the_near_lines_is_kept_and_warned_of(tol):
    x, y = adjacent()
    with pytest.warns(lc.AccuracyWarning, match="budget"):
        result = lc.cur(lc.from_kernel(compact, x, y), tol=tol, budget=0.02, rng=0)
    assert result.reads.fraction <= 0.02


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("aim", [{}, {"seen": np.arange(100)}, {"pivots": np.arange(100)}])
def test_sums_over_tiles_at_near_pairs_are_unbiased(aim, transposed, rng):
    x, y = adjacent(900, 700)
    oracle, first = lc.from_kernel(compact, x, y), len(aim.get("seen", ()))
    reader = direct_reader(oracle._source, oracle._ledger, MEMORY)
    reader, weights = reader.T if transposed else reader, SamplingWeights(**aim)
    tests = [draw_holdout(reader, rng, weights, weights) for _ in range(40)]
    sums = [test.sums(test.values).sum() for test in tests]
    assert np.mean(sums) == pytest.approx(np.sum(compact(x, y)[first:, first:] ** 2), rel=0.1)
    assert min(sums) > 0
    counts = [test.weights.sum() for test in tests]
    assert np.mean(counts) == pytest.approx(tests[0].size, rel=0.02)


def pairs_of(x, y, memory=MEMORY):
    source = lc.from_kernel(lambda X, Y: np.ones((X.shape[0], Y.shape[0])), x, y)._source
    return near_entries(source, memory)


@pytest.mark.parametrize(("size", "dimensions"), [(1, 1), (300, 2), (20_000, 2), (6000, 40)])
@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_a_lone_near_pair_comes_first(size, dimensions, unit):
    x, y = adjacent(size, size + 5, dimensions)
    y[3] = x[-1] + 1e-6
    pairs = pairs_of(unit * x, unit * y)
    assert (pairs.rows[0], pairs.columns[0]) == (size - 1, 3)


def test_times_are_compared_from_one_origin():
    days = np.datetime64("2020-01-01") + np.arange(200)
    pairs = pairs_of(days[:120], days[120:].astype("datetime64[s]"))
    assert (pairs.rows[0], pairs.columns[0]) == (119, 0)


def test_the_search_for_pairs_keeps_within_memory():
    x, y = adjacent(300_000, 300_000)
    tracemalloc.start()
    pairs = pairs_of(x, y, memory=16 << 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 << 20
    assert np.linalg.norm(x[pairs.rows[0]] - y[pairs.columns[0]]) < 0.01


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (np.array(["ab", "c"]), np.array(["d"])),
        (scipy.sparse.eye_array(3), scipy.sparse.eye_array(4, 3)),
        (np.array([0, np.nan]), np.ones(3)),
        (np.ones((3, 2)), np.ones((3, 4))),
        (np.arange(5), np.arange(5)),
    ],
    ids=["words", "sparse", "missing", "two spaces", "one set"],
)
def test_points_that_give_no_aim_are_passed_over(x, y):
    assert pairs_of(x, y) is None


def test_the_nearest_pair_of_two_distant_clouds_is_found():
    x, y = np.random.default_rng(0).random((2, 5000, 2))
    y += [3, 2]
    rows, columns = nearest_pairs(np.vstack([x, y]), len(x))
    nearest = np.unravel_index(cdist(x, y).argmin(), (5000, 5000))
    assert nearest in zip(rows[:100], columns[:100], strict=True)
