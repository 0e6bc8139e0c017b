"""The default method's accuracy, and what it pays for it."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from support import (
    REAL_MATRICES,
    best_error,
    clustered,
    covers,
    error_of,
    greedy_pivots,
    low_rank,
    optimal_core_error,
    real_matrix,
    stored,
    watched,
)

import lazycur as lc


def kernel(function):
    points = np.linspace(0, 1, 4096)
    return function(points[:, None] - points)


FAMILIES = {
    "incoherent": lambda: low_rank(4096, 4096, 20, 1e-3, 0.8),
    "row clusters": lambda: clustered(4096, 4096),
    "column clusters": lambda: clustered(4096, 4096, rank=3).T.copy(),
    "fast decay": lambda: kernel(lambda d: np.exp(-((d / 0.15) ** 2))),
    "slow decay": lambda: kernel(lambda d: 1 / (1 + 25 * d**2)),
}


def true_error(result, matrix):
    """Return the error without forming the approximation at once."""
    bands = (slice(start, start + 256) for start in range(0, len(matrix), 256))
    squares = (
        np.linalg.norm(result.block(band, slice(None)) - matrix[band]) ** 2 for band in bands
    )
    return np.sqrt(sum(squares)) / np.linalg.norm(matrix.astype(float, copy=False))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_about_a_third_of_the_chunks_comes_close_to_the_best(family, seeds):
    matrix = FAMILIES[family]()
    best, runs = best_error(matrix, 20), []
    for seed in seeds(20):
        result = lc.svd(lc.as_oracle(matrix, chunks=(64, 64)), 20, rng=seed)
        truth = true_error(result, matrix)
        assert 0.5 < result.error.value / truth < 2
        runs.append((truth <= 1.25 * best and result.reads.fraction <= 0.35, covers(result, truth)))
    met, covered = np.mean(runs, axis=0)
    assert met >= 0.95 and covered >= 0.9


@cache
def wide_chunks():
    matrix = low_rank(6144, 6144, 20, 1e-3, 0.8, "f4")
    return (
        matrix,
        stored(matrix, (512, 512)),
        1e-3 * (6144 - 20) / np.linalg.norm(matrix.astype(float)),
    )


@pytest.mark.parametrize(
    ("decompose", "kept", "factor"), [(lc.svd, None, 1.1), (lc.cur, 20, 2.1), (lc.cur, 80, 1.25)]
)
def test_wide_chunks_need_one_strip_each_way(decompose, kept, factor):
    matrix, array, best = wide_chunks()
    array, store = watched(array)
    # Here a pass would choose among all lines, which makes a CUR with no spare ones a fifth better.
    options = {"n_rows": kept, "n_columns": kept, "within": 1.25} if kept else {}
    result = decompose(array, 20, rng=0, **options)
    truth = true_error(result, matrix)
    assert truth <= factor * best and covers(result, truth) and result.method == "strips"
    assert result.reads.chunks == len(store.served) == len(set(store.served)) <= 23 + 16
    assert result.reads.chunks <= lc.plan(array, 20).expected.chunks
    if kept:
        np.testing.assert_array_equal(result.C, matrix[:, result.column_indices])
        np.testing.assert_array_equal(result.R, matrix[result.row_indices])
        assert result.U.shape == (kept, kept) and result.rank == 20


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("chunks", [(32, 32), (200, 200), (8, 8), (40, 2400), (2400, 40), None])
@pytest.mark.parametrize("layout", ["rows", "columns", "blocks"])
def test_every_cluster_is_found(decompose, chunks, layout):
    matrix = clustered(2400, 2400, 4, noise=1e-6)
    if layout == "blocks":
        matrix = matrix * np.kron(np.eye(4), np.ones((600, 600))) + low_rank(2400, 2400, 0, 1e-6)
    matrix = matrix.T if layout == "columns" else matrix
    result = decompose(lc.as_oracle(matrix, chunks=chunks), 8, memory="64MB", rng=0)
    assert true_error(result, matrix) < 2e-5


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("chunks", [(50, 400), (5000, 8)])
@pytest.mark.parametrize("memory", [None, "4MB"])
@pytest.mark.parametrize("goal", [{"rank": 10}, {"tol": 2e-3}])
def test_chunks_that_span_an_axis_cost_one_pass(decompose, chunks, memory, goal):
    matrix = low_rank(5000, 400, 10, 1e-3, 0.8)
    array, store = watched(stored(matrix, chunks))
    plan = lc.plan(array, kind=decompose.__name__, **goal)
    assert (plan.method, plan.reads.fraction, store.served) == (
        "pass",
        1,
        [],
    ) and "costs a pass" in plan.note
    result = decompose(
        array, memory=memory and (memory if chunks[0] == 50 else "16MB"), rng=0, **goal
    )
    assert (
        len(store.served) == len(set(store.served)) == result.reads.chunks
        and result.reads.fraction == 1
    )
    truth = error_of(result, matrix)
    assert result.error.exact and result.error.value == pytest.approx(truth, rel=1e-6)
    assert truth <= goal.get("tol", (2.3 if decompose is lc.cur else 1.01) * best_error(matrix, 10))


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_MATRICES)
def test_real_matrices_match_pivoted_qr(data, name, seeds):
    matrix = real_matrix(data, name)
    reference = optimal_core_error(matrix, greedy_pivots(matrix.T, 20), greedy_pivots(matrix, 20))
    covered = []
    for seed in seeds(10):
        result = lc.cur(matrix, 20, rng=seed)
        truth = true_error(result, matrix)
        assert truth <= (1.15 if name == "basehock" else 1.10) * reference
        assert result.reads.fraction <= 1.25
        assert 0.5 < result.error.value / truth < 2
        covered.append(covers(result, truth))
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("chunks", [None, (50, 50), (250, 250), (50, 2000)])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-5])
def test_a_tolerance_is_met_at_a_modest_rank(decompose, chunks, tol):
    matrix = low_rank(2000, 2000, 60, 1e-7, 0.75)
    result = decompose(lc.as_oracle(matrix, chunks=chunks), tol=tol, memory="128MB", rng=0)
    least = np.ceil(np.log(tol) / np.log(0.75))
    assert result.status == "converged" and true_error(result, matrix) <= tol
    assert result.rank <= least + (2 if decompose is lc.svd else 8)


@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
@pytest.mark.parametrize("chunks", [None, (40, 40), (40, 1000)])
def test_a_rank_caps_a_tolerance_and_warns(decompose, chunks):
    oracle = lc.as_oracle(low_rank(1000, 1000, 30, decay=0.7), chunks=chunks)
    with pytest.warns(lc.AccuracyWarning, match="was not met"):
        result = decompose(oracle, 5, tol=1e-7, rng=0)
    assert (result.rank, result.status) == (5, "rank_reached")
    assert decompose(oracle, 25, tol=0.1, rng=0).rank < 15


def test_a_tolerance_below_the_noise_ends():
    with pytest.warns(lc.AccuracyWarning, match="stopped helping"):
        result = lc.svd(
            lc.gallery.factor_gaussian((6000, 6000), 3, noise=0.5, rng=0),
            tol=0.1,
            memory="32MB",
            rng=0,
        )
    assert result.status == "stalled" and result.reads.fraction < 0.5


def test_a_search_that_would_read_most_of_the_matrix_ends_with_a_pass():
    matrix = scipy.linalg.toeplitz(np.exp(-np.arange(600) / 30))
    result = lc.svd(lc.as_oracle(matrix, chunks=(20, 20)), 30, rng=0)
    assert result.method == "pass" and error_of(result, matrix) < 1.02 * best_error(matrix, 30)


def test_counts_are_honoured_beyond_the_rank_of_the_matrix():
    matrix = low_rank(1500, 1200, 3)
    for chunks in (None, (30, 30), (300, 300), (30, 1200)):
        result = lc.cur(lc.as_oracle(matrix, chunks=chunks), 3, n_rows=40, n_columns=25, rng=0)
        assert (result.U.shape, result.rank) == ((25, 40), 3) and error_of(result, matrix) < 1e-12


def test_progress_reports_reads_and_errors(capsys):
    oracle, seen = lc.as_oracle(low_rank(900, 900, 3, 1e-3), chunks=(30, 30)), []
    result = lc.svd(oracle, 3, rng=0, progress=seen.append)
    counts = [progress.reads.chunks for progress in seen]
    assert (
        counts == sorted(counts)
        and seen[-1].reads == result.reads
        and seen[-1].error == result.error.value
    )
    assert result.history[-1] == (result.reads.fraction, result.error.value)
    assert not capsys.readouterr().err
    lc.svd(oracle, 3, rng=0, progress=True)
    assert "reading" in capsys.readouterr().err
