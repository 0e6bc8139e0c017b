"""The samplers' distributions, and the sampling methods beside plain transcriptions of them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from support import (
    REAL_MATRICES,
    best_error,
    error_of,
    greedy_pivots,
    low_rank,
    optimal_core_error,
    real_matrix,
    stored,
    watched,
)

import lazycur as lc
from lazycur._linalg.sampling import distinct, systematic
from lazycur._linalg.sparsification import dual_set_weights
from lazycur._oracle.grid import Partition
from lazycur._sketching import drawing
from lazycur.methods import Adaptive, Block, Leverage

P = np.array([0.4, 0.25, 0.2, 0.1, 0.05, 0.0])


def follows(draws, probabilities):
    counts, possible = np.bincount(draws, minlength=len(probabilities)), probabilities > 1e-12
    expected = probabilities[possible] / probabilities[possible].sum() * len(draws)
    return (
        not counts[~possible].any()
        and scipy.stats.chisquare(counts[possible], expected).pvalue > 1e-3
    )


def test_single_draws_follow_their_probabilities(rng):
    assert follows([distinct(P, 3, rng)[0] for _ in range(3000)], P)
    assert follows([systematic(P, 4, rng)[0] for _ in range(3000)], P)
    assert follows([drawing.exactly(P, 1, rng).indices[0] for _ in range(3000)], P)
    assert follows(
        [rng.choice(drawing.aligned_uniform(Partition([12], [3]), 4, rng)) for _ in range(3000)],
        np.ones(12),
    )


@pytest.mark.parametrize("draw", [drawing.exactly, drawing.expected, drawing.until_distinct])
def test_scales_make_sums_of_squares_unbiased(draw, rng):
    weights = np.zeros((6000, 6))
    for row in weights:
        indices, scales = draw(P, 3, rng)
        row[indices] = scales**2
    np.testing.assert_allclose(weights.mean(axis=0), P > 0, atol=0.1)
    if draw is drawing.expected:
        np.testing.assert_allclose((weights > 0).mean(axis=0), np.minimum(1, 3 * P), atol=0.02)


UNEVEN = low_rank(30, 8, 2, 0.05) * np.linspace(0.3, 2, 8)


def leverage(matrix, rank):
    return (np.abs(np.linalg.svd(matrix, full_matrices=False)[2][:rank]) ** 2).sum(axis=0)


@pytest.mark.parametrize(
    ("method", "probabilities"),
    [
        ("uniform", np.ones(8)),
        (Leverage("exactly"), leverage(UNEVEN, 1)),
        ("leverage", leverage(UNEVEN, 1)),
        ("adaptive", (UNEVEN**2).sum(axis=0)),
        (Block(size=2), np.add.reduceat(leverage(UNEVEN, 8), [0, 2, 4, 6])),
        (Block(size=2, scores="exact"), np.add.reduceat(leverage(UNEVEN, 1), [0, 2, 4, 6])),
    ],
)
def test_columns_are_drawn_as_the_papers_say(method, probabilities):
    draws = [
        lc.cur(UNEVEN, 1, n_rows=30, method=method, core="intersection", rng=seed).column_indices[0]
        for seed in range(300)
    ]
    assert follows(np.array(draws) * len(probabilities) // 8, probabilities)


def test_adaptive_sampling_draws_by_the_residual():
    transforms = []  # uniform, if each second draw follows the residual of the first
    for seed in range(200):
        first, second = lc.cur(
            UNEVEN, 2, method=Adaptive(2), core="intersection", rng=seed
        ).column_indices
        basis = scipy.linalg.orth(UNEVEN[:, [first]])
        p = ((UNEVEN - basis @ basis.T @ UNEVEN) ** 2).sum(axis=0)
        transforms.append(
            (p[:second].sum() + p[second] * np.random.default_rng([seed, 1]).random()) / p.sum()
        )
    assert scipy.stats.kstest(transforms, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("axis", ["columns", "rows"])
def test_block_cur_equals_algorithm_1(dtype, axis):
    matrix = low_rank(80, 60, 4, 0.1, dtype=dtype)
    counts = {"n_rows": 6, "n_columns": 20} if axis == "columns" else {"n_rows": 20, "n_columns": 6}
    results = (
        lc.cur(
            matrix if axis == "columns" else matrix.T, 6, method=Block(5, axis), rng=seed, **counts
        )
        for seed in range(20)
    )
    result = next(r for r in results if max(r.U.shape) == 20)  # no block drawn twice
    rows, columns = (result.row_indices, result.column_indices)[:: 1 if axis == "columns" else -1]
    vectors = np.linalg.svd(matrix[rows], full_matrices=False)[2].reshape(6, 12, 5)
    scores = (np.abs(vectors) ** 2).sum(axis=(0, 2))
    S = np.eye(60)[:, columns] / np.sqrt(4 * scores[columns // 5] / 6)
    expected = matrix @ S @ np.linalg.pinv(matrix[rows] @ S) @ matrix[rows]
    assert error_of(result, expected if axis == "columns" else expected.T) < 1e-10
    stable_ranks = scores / np.linalg.norm(vectors, 2, axis=(0, 2)) ** 2
    assert result.diagnostics["block_stable_rank"] == pytest.approx(stable_ranks.min())
    assert result.diagnostics["coherence"] == pytest.approx(
        80 / 6 * leverage(matrix[:, columns].T, 6).max()
    )


def test_blocks_are_the_stores_chunks_and_cost_far_fewer_reads():
    matrix, chunks = low_rank(1200, 1200, 8, 1e-2), {}
    for size in (None, 1):
        array, store = watched(stored(matrix, (24, 24)))
        result = lc.cur(
            array,
            8,
            n_rows=24,
            n_columns=48,
            method=Block(size),
            budget=0.9 if size is None else None,
            rng=0,
        )
        chunks[size] = len(store.served)
        assert error_of(result, matrix) < 1.5 * best_error(matrix, 8)
    assert chunks[1] >= 6 * chunks[None]


def test_the_best_of_several_trials_is_better():
    matrix = low_rank(300, 300, 5, 0.1)
    one, many = (
        np.mean(
            [
                error_of(
                    lc.cur(matrix, 5, n_rows=8, n_columns=8, method=Block(4, trials=t), rng=s),
                    matrix,
                )
                for s in range(15)
            ]
        )
        for t in (1, 8)
    )
    assert many < 0.8 * one


@pytest.mark.parametrize("dtype", [float, complex])
def test_bss_weights_keep_both_of_their_promises(dtype, rng):
    for count in (5, 8, 30):
        vectors = np.linalg.qr(
            low_rank(200, 4, 0, 1.0, dtype=dtype, seed=count) * rng.random((200, 1)) ** 4
        )[0]
        energies = rng.exponential(size=200) ** 3
        weights = dual_set_weights(vectors, energies, count)
        assert np.count_nonzero(weights) <= count and weights @ energies <= energies.sum()
        assert scipy.linalg.svdvals(vectors * np.sqrt(weights)[:, None])[-1] >= 1 - np.sqrt(
            4 / count
        )


def best_core_of_rank(matrix, result):
    left, right = scipy.linalg.orth(result.C), scipy.linalg.orth(result.R.conj().T)
    u, s, vh = np.linalg.svd(left.conj().T @ matrix @ right)
    return left @ u[:, : result.rank] * s[: result.rank] @ vh[: result.rank] @ right.conj().T


@pytest.mark.parametrize("method", ["optimal", "deterministic", "adaptive", "greedy"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_relative_error_methods_meet_their_bound_on_a_coherent_matrix(method, dtype, rng):
    matrix = (
        low_rank(150, 120, 30, decay=0.85, dtype=dtype)
        * rng.pareto(2, (150, 1))
        * rng.pareto(2, 120)
    )
    best, failures = best_error(matrix, 3), 0
    for seed in range(20):
        result = lc.cur(matrix, 3, n_rows=24, n_columns=24, method=method, rng=seed)
        assert (
            result.U.shape == (24, 24)
            and error_of(result, best_core_of_rank(matrix, result)) < 1e-9
        )
        failures += error_of(result, matrix) ** 2 > (1 + 3 / 12) ** 2 * best**2
    assert failures <= (0 if method == "deterministic" else 2)


def test_leverage_sampling_seldom_fails_where_uniform_sampling_does():
    matrix = low_rank(300, 300, 3, 1e-2)
    matrix[:, 7] *= 30
    matrix[:, 8] += 300 * np.random.default_rng(1).standard_normal(300)
    limit = 2 * best_error(matrix, 4)
    failures = {
        m: sum(
            error_of(lc.cur(matrix, 4, n_columns=30, n_rows=90, method=m, rng=s), matrix) > limit
            for s in range(30)
        )
        for m in ("leverage", "uniform")
    }
    assert failures["leverage"] <= 3 and failures["uniform"] >= 20


def test_the_deterministic_method_ignores_the_seed_and_states_its_limit():
    matrix = low_rank(60, 200, 10, 0.1)
    first, second = (
        lc.cur(matrix, 3, n_rows=12, n_columns=12, method="deterministic", rng=seed)
        for seed in (1, 2)
    )
    np.testing.assert_array_equal(first.toarray(), second.toarray())
    with pytest.raises(ValueError, match="limited to"):
        lc.cur(lc.gallery.hilbert(10_000), 3, method="deterministic")


def test_sparse_input_stays_sparse_in_the_passes():
    matrix = scipy.sparse.random_array((200_000, 100_000), density=1e-5, rng=0, format="csr")
    result = lc.cur(
        matrix, 2, n_rows=8, n_columns=8, method="optimal", rng=0
    )  # dense, a pass is 160 GB
    assert result.rank == 2 and result.error.value <= 1 and result.reads.calls < 100


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_MATRICES)
def test_optimal_and_greedy_on_real_matrices(data, name):
    matrix = real_matrix(data, name)
    result = lc.cur(matrix, 5, n_rows=100, n_columns=100, method="optimal", rng=0)
    assert np.linalg.matrix_rank(result.U, rtol=1e-13) == 5
    assert error_of(result, matrix) ** 2 <= 1.2 * best_error(matrix, 5) ** 2
    result = lc.cur(
        lc.as_oracle(matrix, chunks=(50, 50)), 20, method="greedy", memory="32MB", rng=0
    )
    assert result.reads.fraction <= 6
    assert error_of(result, matrix) <= optimal_core_error(
        matrix, greedy_pivots(matrix.T, 20), greedy_pivots(matrix, 20)
    )
