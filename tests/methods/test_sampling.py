"""The samplers' distributions, and the sampling methods beside plain transcriptions of them."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from support import (
    REAL_MATRICES,
    best_error,
    clustered,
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
from lazycur._linalg.sparsification import dual_set_weights, sparsify
from lazycur._oracle.grid import Partition
from lazycur._sketching import drawing
from lazycur.methods import Adaptive, Block, Deterministic, Leverage, Optimal, _block, _optimal
from lazycur.methods._deterministic import _derandomised_draws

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
    for strips in (1, 3):
        draws = (drawing.spread_uniform(Partition([21], [3]), 4, strips, rng) for _ in range(1500))
        assert follows([rng.choice(lines) for lines in draws], np.ones(21))


@pytest.mark.parametrize("chunks", [7, (1, 30, 2, 2, 9, 1, 55)])
def test_a_spread_sample_has_its_count_and_keeps_to_its_cost(chunks, rng):
    partition = Partition([100], [chunks])
    for count, strips in itertools.product((1, 5, 40, 100), (1, 4, 50)):
        lines = drawing.spread_uniform(partition, count, strips, rng)
        assert len(set(lines)) == count
        assert partition.cost(lines) <= drawing.spread_lines_paid(partition, count, strips)


@pytest.mark.parametrize(
    "draw", [drawing.exactly, drawing.stratified, drawing.expected, drawing.until_distinct]
)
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


@pytest.mark.parametrize("dtype", [float, complex])
def test_leverage_sampling_equals_its_transcription(dtype, rng):
    matrix = low_rank(60, 12, 2, 0.3, dtype=dtype) * rng.pareto(3, (60, 1))
    method = Leverage("expected", score_rank=2)
    result = lc.cur(matrix, 6, n_rows=20, n_columns=6, method=method, rng=1)
    rows, columns = result.row_indices, result.column_indices
    p = np.minimum(1, 6 * leverage(matrix, 2) / 2)
    q = np.minimum(1, 20 * leverage(matrix[:, columns].T, 12) / len(columns))
    assert len(columns) <= 6 and set(np.flatnonzero(q == 1)) <= set(rows)
    C, D = matrix[:, columns] / np.sqrt(p[columns]), np.eye(60)[rows] / np.sqrt(q[rows, None])
    assert error_of(result, C @ np.linalg.pinv(D @ C) @ D @ matrix) < 1e-9


def test_the_scores_have_the_rank_asked_for():
    matrix = scipy.linalg.block_diag(np.ones((30, 30)), 1.0)  # the last column is the second vector
    for score_rank in (1, 2):
        method = Leverage("expected", score_rank=score_rank)
        result = lc.cur(matrix, 1, n_rows=20, n_columns=10, method=method, rng=0)
        assert (30 in result.column_indices) == (score_rank == 2)


def test_leverage_sampling_draws_rows_by_the_leverage_of_its_columns():
    matrix = np.outer(np.sqrt(P), np.ones(4))
    draws = [lc.cur(matrix, 1, method="leverage", rng=seed).row_indices[0] for seed in range(150)]
    assert follows(draws, P)


def test_uniform_sampling_draws_its_rows_uniformly_too():
    options = {"n_rows": 10, "method": "uniform", "core": "intersection"}
    draws = [lc.cur(UNEVEN, 1, rng=seed, **options).row_indices for seed in range(30)]
    assert follows(np.concatenate(draws), np.ones(30))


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


def test_block_cur_with_exact_scores_rescales_its_rows(monkeypatch, rng):
    matrix, draws = low_rank(40, 12, 2, 0.3) * rng.pareto(3, (40, 1)), []

    def spy(scores, count, rng):
        np.testing.assert_allclose(scores, leverage(matrix.T, 2), atol=1e-12)
        draws.append(drawing.until_distinct(scores, count, rng))
        return draws[-1]

    monkeypatch.setattr(_block, "until_distinct", spy)
    result = lc.cur(matrix, 2, n_rows=10, method=Block(2, scores="exact"), rng=0)
    D = np.eye(40)[draws[0].indices] * draws[0].scales[:, None]
    assert error_of(result, result.C @ np.linalg.pinv(D @ result.C) @ D @ matrix) < 1e-10


def test_blocks_are_the_stores_chunks_and_cost_far_fewer_reads():
    matrix, chunks = low_rank(600, 1200, 2, 1e-2), {}
    for size in (None, 1):
        array, store = watched(stored(matrix, (24, 24)))
        result = lc.cur(array, 2, n_rows=24, n_columns=48, method=Block(size), rng=0)
        chunks[size] = len(store.served)
        assert error_of(result, matrix) < 1.5 * best_error(matrix, 2)
    assert chunks[None] <= 4 * 50 + 2 * 25 + 30 and chunks[1] >= 3 * chunks[None]


@pytest.mark.parametrize("method", [Block(), Block(trials=2), "cross"])
def test_uniform_rows_of_a_chunked_source_meet_every_cluster(method, seeds):
    matrix = clustered(900, 900, clusters=6, rank=1)
    oracle, limit = lc.as_oracle(matrix, chunks=(25, 25)), 2 * best_error(matrix, 6)
    for seed in seeds(20):
        result = lc.cur(oracle, 6, n_rows=24, n_columns=100, method=method, rng=seed)
        assert error_of(result, matrix) < limit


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


def coherent(dtype):
    """A matrix whose three leading components each live in two rows and two columns."""
    matrix = low_rank(150, 120, 30, decay=0.85, dtype=dtype)
    for at, size in ((11, 300), (52, 200), (97, 150)):
        matrix[at : at + 2, at : at + 2] += size
    return matrix


def best_core_of_rank(matrix, result):
    left, right = scipy.linalg.orth(result.C), scipy.linalg.orth(result.R.conj().T)
    u, s, vh = np.linalg.svd(left.conj().T @ matrix @ right)
    return left @ u[:, : result.rank] * s[: result.rank] @ vh[: result.rank] @ right.conj().T


@pytest.mark.parametrize("method", ["optimal", "deterministic", "adaptive", "greedy"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_relative_error_methods_meet_their_bound_on_a_coherent_matrix(method, dtype, seeds):
    matrix = coherent(dtype)
    best, failures = best_error(matrix, 3), 0
    for seed in seeds(20):
        result = lc.cur(matrix, 3, n_rows=24, n_columns=24, method=method, rng=seed)
        assert result.U.shape == (24, 24)
        assert error_of(result, best_core_of_rank(matrix, result)) < 1e-9
        failures += error_of(result, matrix) ** 2 > (1 + 3 / 12) ** 2 * best**2
    assert failures <= (method != "deterministic")


@pytest.mark.parametrize("method", [Optimal, Deterministic])
@pytest.mark.parametrize(("eps", "count"), [(0.5, 79), (3, 27)])
def test_eps_sets_the_counts_and_bounds_the_error(method, eps, count):
    matrix = coherent(float)
    result = lc.cur(matrix, 3, method=method(eps), rng=0)
    assert result.U.shape == (count, count) and result.rank == 3
    assert result.reads.entries <= lc.plan(matrix, 3, method=method(eps)).expected.entries
    assert error_of(result, matrix) ** 2 <= (1 + eps) * best_error(matrix, 3) ** 2
    assert lc.cur(matrix[:40, :9], 3, method=method(1e-300), rng=0).U.shape == (9, 40)
    with pytest.raises(ValueError, match="eps sets"):
        lc.cur(matrix, 3, n_rows=9, method=method(eps))


def test_the_stages_of_optimal_cur_get_what_the_paper_gives_them(monkeypatch):
    matrix, seen = coherent(complex)[:60, :50], []

    def spy(function):
        def spying(*arguments):
            seen.append((arguments, function(*arguments)))
            return seen[-1][1]

        monkeypatch.setattr(_optimal, function.__name__, spying)

    for stage in (_optimal.exactly, _optimal.sparsify, _optimal.add_adaptively):
        spy(stage)
    lc.cur(matrix, 2, method=Optimal(3), rng=0)
    ((scores, _, _), drawn), ((basis, residuals, count), kept), ((_, held, more, _), _) = seen[:3]
    Z = np.linalg.svd(matrix)[2][:2].conj().T  # the embedding of so few rows loses nothing
    np.testing.assert_allclose(scores, leverage(matrix, 2), atol=1e-12)
    sampled = (matrix - matrix @ Z @ Z.conj().T)[:, drawn.indices] * drawn.scales
    np.testing.assert_allclose(residuals, np.linalg.norm(sampled, axis=0) ** 2, rtol=1e-6)
    span = scipy.linalg.orth(Z[drawn.indices].conj() * drawn.scales[:, None])
    np.testing.assert_allclose(basis @ basis.conj().T, span @ span.conj().T, atol=1e-9)
    assert count == 8 and more == 18 - len(kept)
    np.testing.assert_array_equal(held.indices, drawn.indices[kept])


def test_the_sparse_embedding_keeps_the_length_of_a_constant_vector(rng):
    ones = np.ones((5000, 1))
    embedding = _optimal._sparse_embedding(ones, 5, rng)
    assert embedding.shape == (5000, 120) and embedding.nnz == 5000
    assert np.linalg.norm(embedding.T @ ones) == pytest.approx(np.linalg.norm(ones), rel=0.3)


def test_deterministic_cur_sparsifies_the_singular_vectors_against_the_residual(monkeypatch):
    matrix, seen = coherent(float), []

    def spy(vectors, energies, count):
        seen.append((vectors, energies, count))
        return sparsify(vectors, energies, count)

    monkeypatch.setattr("lazycur.methods._deterministic.sparsify", spy)
    result = lc.cur(matrix, 3, method=Deterministic(eps=3))
    (vectors, energies, count), V = seen[0], np.linalg.svd(matrix)[2][:3].T
    np.testing.assert_allclose(vectors @ vectors.T, V @ V.T, atol=1e-10)
    np.testing.assert_allclose(energies, np.linalg.norm(matrix - matrix @ V @ V.T, axis=0) ** 2)
    kept = np.flatnonzero(dual_set_weights(vectors, energies, 12))
    assert count == 12 and set(kept) <= set(result.column_indices)


def test_greedy_selection_weighs_the_singular_vectors_by_their_values():
    matrix = scipy.linalg.block_diag(1 + low_rank(40, 40, 0, 0.3), 8.0)
    assert error_of(lc.cur(matrix, 1, method="greedy", rng=0), matrix) < 1.5 * best_error(matrix, 1)


@pytest.mark.parametrize("dtype", [float, complex])
def test_derandomised_sampling_equals_its_transcription(dtype, rng):
    E = low_rank(40, 15, 0, 1.0, dtype=dtype) * rng.random((40, 1))
    V = np.linalg.qr(low_rank(40, 3, 0, 1.0, dtype=dtype, seed=1))[0]
    p = np.linalg.norm(E, axis=1) ** 2 / np.linalg.norm(E) ** 2
    deviations = V.conj()[:, :, None] * E[:, None, :] / p[:, None, None] - V.conj().T @ E
    total, draws = 0, []
    while len(set(draws)) < 8:
        draws.append(np.linalg.norm(total + deviations, axis=(1, 2)).argmin())
        total = total + deviations[draws[-1]]
    assert _derandomised_draws(E, V, np.arange(0), 8).tolist() == list(dict.fromkeys(draws))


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
