import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PSD_METHODS, covers, error_of, gram, normal

import lazycur as lc
from lazycur._linalg.swaps import swaps_of
from lazycur.methods import SPSD

both = pytest.mark.parametrize("method", PSD_METHODS)


def decaying(size, decay, dtype, seed):
    factor = normal(np.random.default_rng(seed), (size, size), dtype) * decay ** np.arange(size)
    return factor @ factor.conj().T


def volume(matrix, chosen, rank):
    return np.prod(np.linalg.eigvalsh(matrix[np.ix_(chosen, chosen)])[-rank:])


cases = given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.integers(0, 4),
    st.floats(0.5, 1),
    st.sampled_from([float, complex]),
)


@settings(max_examples=40)
@cases
def test_fast_swaps_agree_with_brute_force(seed, rank, extra, decay, dtype):
    matrix, order = decaying(16, decay, dtype, seed), rank + extra
    chosen, others = np.arange(order), np.arange(order, 16)
    exact = [
        [volume(matrix, [*np.delete(chosen, i), j], rank) for i in chosen] for j in others
    ] / volume(matrix, chosen, rank)
    swaps = swaps_of(matrix[:order, :order], rank)
    arguments = matrix[order:, :order], matrix.diagonal().real[order:]
    np.testing.assert_allclose(swaps.ratios(*arguments, 0), exact, rtol=5e-3 if extra else 1e-6)
    assert (swaps.ratios(*arguments, 1.05) >= exact * (1 - 1e-6)).all()


@settings(max_examples=40)
@cases
def test_theorems_4_5_and_4_6_bound_every_entry(seed, rank, extra, decay, dtype):
    matrix, order, xi = decaying(25, decay, dtype, seed), rank + extra, 0.02
    result = lc.cur(matrix, rank, n_columns=order, method=SPSD(xi), rng=0)
    chosen = result.column_indices
    for place, other in itertools.product(range(order), np.setdiff1d(range(25), chosen)):
        assert volume(matrix, [*np.delete(chosen, place), other], rank) <= (1 + xi) * volume(
            matrix, chosen, rank
        )
    bound = (1 + xi) * (order + 1) / (order - rank + 1) * scipy.linalg.svdvals(matrix)[rank]
    assert np.abs(result.toarray() - matrix).max() <= bound


def test_without_swaps_spsd_is_algorithms_4_3_and_4_4():
    matrix = decaying(30, 0.8, float, 0)
    residual, root, by_diagonal, by_norm = matrix.copy(), scipy.linalg.sqrtm(matrix).real, [], []
    for _ in range(6):
        by_diagonal.append(i := residual.diagonal().argmax())
        residual -= np.outer(residual[:, i], residual[i]) / residual[i, i]
        by_norm.append(j := np.linalg.norm(root, axis=0).argmax())
        root -= np.outer(root[:, j], root[:, j] @ root) / (root[:, j] @ root[:, j])
    result = lc.cur(matrix, 6, method=SPSD(xi=1e9), rng=0)
    assert result.column_indices.tolist() == by_diagonal == by_norm
    assert error_of(result, matrix - residual) < 1e-12


def test_blocked_pivots_have_the_unblocked_distribution():
    small = decaying(4, 0.7, float, 1)
    copies = 30  # so that several pivots are proposed at once
    oracle = lc.from_kernel(
        lambda x, y: small[np.ix_(x, y)],
        np.repeat(np.arange(4), copies),
        psd=True,
        diagonal=lambda x: small[x, x],
    )
    pairs, expected = list(itertools.permutations(range(4), 2)), []
    for i, j in pairs:
        after = small.diagonal() - small[i] ** 2 / small[i, i]
        expected.append(small[i, i] / small.trace() * after[j] / after.sum())
    counts = Counter(
        tuple(lc.cur(oracle, 2, rng=seed).column_indices // copies) for seed in range(600)
    )
    assert (
        scipy.stats.chisquare([counts[pair] for pair in pairs], 600 * np.array(expected)).pvalue
        > 1e-3
    )


def test_rpcholesky_on_the_bunny_matches_the_unblocked_algorithm(data, rng):
    points = np.load(data / "bunny.npz")["A"]
    oracle = lc.gallery.gaussian_kernel(points, 0.01)
    result = lc.cur(oracle, 500, rng=0)
    assert result.method == "rpcholesky" and result.reads.entries <= 1.1 * 500 * len(points)
    factor, residuals = np.zeros((500, len(points))), np.ones(len(points))
    for t in range(500):
        i = rng.choice(len(points), p=residuals / residuals.sum())
        column = oracle.rows(i)[0] - factor[:t, i] @ factor[:t]
        factor[t] = column / np.sqrt(column[i])
        residuals = np.maximum(residuals - factor[t] ** 2, 0)
    assert 0.01 < result.trace_error <= 1.1 * residuals.mean()


@both
@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
@pytest.mark.parametrize("n_columns", [None, 14])
def test_the_result_is_psd_stored_once_and_knows_its_trace_error(method, dtype, n_columns):
    matrix = decaying(300, 0.85, dtype, 0).astype(dtype)
    result = lc.cur(lc.as_oracle(matrix, psd=True), 8, n_columns=n_columns, method=method, rng=0)
    approximation, slack = result.toarray(), 300 * np.finfo(dtype).eps * matrix.trace().real
    assert (
        isinstance(result, lc.PsdCUR) and result.rank == 8 and result.C.shape[1] == (n_columns or 8)
    )
    assert (
        min(np.linalg.eigvalsh(part).min() for part in (approximation, matrix - approximation))
        > -slack
    )
    assert result.trace_error == pytest.approx(
        1 - approximation.trace().real / matrix.trace().real, rel=1e-4
    )
    assert error_of(result.F @ result.F.conj().T, approximation) < 1e-5 and covers(
        result, error_of(result, matrix)
    )
    np.testing.assert_array_equal(result.C, matrix[:, result.column_indices])
    assert dtype == "c16" or np.shares_memory(result.C, result.R)


@both
def test_only_the_diagonal_and_columns_are_read(method, rng):
    oracle = lc.gallery.gaussian_kernel(rng.random((20_000, 3)), 0.4)
    lc.cur(oracle, 30, method=method, rng=0)
    assert oracle.reads.entries <= (1.1 if method == "rpcholesky" else 2.5) * 30 * 20_000


@pytest.mark.parametrize(
    ("decompose", "method"), [(lc.cur, "auto"), (lc.cur, "spsd"), (lc.svd, "auto")]
)
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_a_tolerance_is_met(decompose, method, tol, rng):
    oracle = lc.gallery.gaussian_kernel(rng.random((1500, 2)), 0.5)
    result = decompose(oracle, tol=tol, method=method, rng=0)
    assert result.status == "converged" and lc.verify(oracle, result).value <= 1.3 * tol


def _nearly_diagonal(kind):
    rng = np.random.default_rng(0)
    if kind == "identity":
        return np.eye(200)
    if kind == "narrow kernel":
        return lc.gallery.gaussian_kernel(rng.random((300, 3)), 0.02).rows(slice(None))
    if kind == "jitter":
        return gram(250, 3) + 1e-3 * np.eye(250)
    return gram(1500, 3) + np.diag(0.1 * (rng.random(1500) < 0.01))  # a few isolated points


@pytest.mark.parametrize("kind", ["identity", "narrow kernel", "jitter", "isolated points"])
@pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
def test_a_nearly_diagonal_matrix_meets_its_tolerance(kind, decompose, seeds):
    matrix = _nearly_diagonal(kind)
    for seed in seeds(20):
        result = decompose(lc.as_oracle(matrix, psd=True), tol=1e-6, rng=seed)
        assert result.status == "converged" and error_of(result, matrix) <= 1.2e-6


@pytest.mark.parametrize(
    ("decompose", "method"), [(lc.cur, "auto"), (lc.cur, "spsd"), (lc.svd, "auto")]
)
def test_an_error_that_lies_in_one_diagonal_entry_is_reported(decompose, method, seeds):
    for seed in seeds(20):
        result = decompose(lc.as_oracle(np.eye(150), psd=True), 149, method=method, rng=seed)
        assert result.error.value == pytest.approx(150**-0.5, rel=0.1)


def test_a_plateau_is_not_followed_beyond_memory():
    oracle = lc.from_kernel(lambda x, y: 1.0 * (x[:, None] == y), np.arange(5000), psd=True)
    with pytest.warns(lc.AccuracyWarning, match="stopped helping"):
        result = lc.cur(oracle, tol=1e-6, memory="4MB", budget=0.2, rng=0)
    assert result.status == "stalled" and result.rank < 200


def test_features_of_new_points_give_the_kernel(tmp_path, rng):
    def kernel(x, y):
        return np.exp(-((x[:, None] - y) ** 2))

    result, new = (
        lc.cur(lc.from_kernel(kernel, rng.random(500), psd=True), tol=1e-11, rng=0),
        rng.random(20),
    )
    features = result.features(new)
    np.testing.assert_allclose(features @ features.T, kernel(new, new), atol=1e-8)
    result.save(tmp_path / "r")
    with pytest.raises(ValueError, match="kernel="):
        lc.load(tmp_path / "r").features(new)
    np.testing.assert_allclose(lc.load(tmp_path / "r").features(new, kernel), features)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_regularised_solve_preconditions(dtype, rng):
    matrix, b = decaying(300, 0.9, dtype, 0), normal(rng, (300, 2), dtype)
    result, shift = lc.cur(lc.as_oracle(matrix, psd=True), 80, rng=0), 1e-3 * np.eye(300)
    assert error_of(result.solve(b, 1e-3), np.linalg.solve(result.toarray() + shift, b)) < 1e-8
    steps = []
    for preconditioner in (None, result.preconditioner(1e-3)):
        steps.append([])
        scipy.sparse.linalg.cg(matrix + shift, b[:, 0], M=preconditioner, callback=steps[-1].append)
    assert len(steps[1]) < 20 and len(steps[0]) > 200
    with pytest.raises(ValueError, match="positive"):
        result.solve(b, 0)


def _lopsided():
    matrix = gram(300, 5)
    return matrix + 0.3 * np.triu(matrix, 1)


@both
@pytest.mark.parametrize(
    "matrix",
    [
        -gram(300, 5),
        gram(300, 5) - 0.1 * gram(300, 1, seed=1),
        _lopsided(),
        1 - np.eye(300),
        np.tanh(gram(300, 3)),
    ],
    ids=["negative", "indefinite", "unsymmetric", "zero diagonal", "sigmoid"],
)
def test_a_false_declaration_raises(method, matrix):
    with pytest.raises(
        ValueError, match=r"not .*positive semidefinite.*\(\d+, \d+\).*drop psd=True"
    ):
        lc.cur(lc.as_oracle(matrix, psd=True), 10, method=method, rng=0)


@both
def test_a_false_diagonal_raises(method, rng):
    with pytest.raises(ValueError, match="diagonal= disagrees"):
        lc.cur(
            lc.from_kernel(np.inner, rng.random((200, 3)), psd=True, diagonal=9), 3, method=method
        )
