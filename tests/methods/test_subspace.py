import numpy as np
import pytest
import scipy.linalg
from support import best_error, clustered, error_of, low_rank, stored, watched, with_spectrum

import lazycur as lc
from lazycur.methods import Subspace
from lazycur.methods._subspace import method
from lazycur.methods._subspace.multipliers import KINDS, draw_multiplier


def as_matrix(multiplier, size):
    matrix = np.zeros((size, multiplier.values.shape[1]), multiplier.values.dtype)
    matrix[multiplier.support] = multiplier.values[:]
    return matrix


@pytest.fixture
def drawn(monkeypatch):
    """The multipliers that a run draws, as dense matrices."""
    matrices = []

    def spy(reader, *arguments):
        multiplier = draw_multiplier(reader, *arguments)
        matrices.append(as_matrix(multiplier, reader.shape[1]))
        return multiplier

    monkeypatch.setattr(method, "draw_multiplier", spy)
    return matrices


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algorithm", ["columns", "rows", "columns_rows", "rows_columns"])
def test_algorithms_3_1_to_3_4_with_refinement_equal_their_transcriptions(
    dtype, kind, algorithm, drawn
):
    matrix = low_rank(75, 61, 0, 1.0, dtype=dtype)
    result = lc.svd(
        matrix, 12, method=Subspace(kind, algorithm, "random", 4, 9, refinements=2), rng=0
    )
    upright, multipliers = matrix.T if algorithm.startswith("rows") else matrix, iter(drawn)
    expected = np.zeros_like(upright)
    for H in multipliers:
        residual = upright - expected
        F = next(multipliers).T if "_" in algorithm else np.eye(len(upright))
        expected += residual @ H @ np.linalg.pinv(F @ residual @ H, 1e-10) @ F @ residual
    assert error_of(result, expected.T if algorithm.startswith("rows") else expected) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
def test_multipliers_have_their_structure(kind, dtype, drawn):
    lc.svd(low_rank(20, 64, 2, dtype=dtype), 2, method=Subspace(kind, "columns", width=10), rng=0)
    (H,) = drawn
    assert (
        set(np.count_nonzero(H, axis=0))
        == {{"subpermutation": 1, "abridged_srht": 8}.get(kind, 64)}
        or kind == "srft"
    )
    if kind in ("gaussian", "rademacher"):
        assert abs(H.mean()) < 0.15 and abs(H.std() - 1) < 0.1
    else:
        np.testing.assert_allclose(H.conj().T @ H, np.eye(10), atol=1e-12)


@pytest.mark.parametrize("kind", ["abridged_srht", "srht", "srft"])
def test_random_signs_keep_a_transform_from_missing_constant_rows(kind):
    matrix = np.ones((20, 512))  # all but one column of each plain transform are orthogonal to it
    results = (lc.svd(matrix, 1, method=Subspace(kind, width=4), rng=seed) for seed in range(5))
    assert all(error_of(result, matrix) < 1e-12 for result in results)


@pytest.mark.parametrize("second", ["leverage", "pivoting"])
def test_both_sublinear_constructions_fit_coherent_rows(second, rng):
    matrix = low_rank(2000, 1500, 5) * rng.pareto(1, (2000, 1)) + low_rank(2000, 1500, 0, 1e-2)
    limit, failures = 2 * best_error(matrix, 5), 0
    for seed in range(15):
        result = lc.svd(matrix, 5, method=Subspace(second=second), rng=seed)
        failures += error_of(result, matrix) > limit
        assert result.reads.fraction < 0.06
    assert failures <= 1


@pytest.mark.parametrize("chunks", [None, (5, 5)])
def test_rows_drawn_by_leverage_are_rescaled_as_in_lemma_3_1(chunks, drawn, monkeypatch, rng):
    matrix, draws = low_rank(200, 60, 0, 1.0) * rng.pareto(2, (200, 1)), []
    name = "stratified" if chunks else "until_distinct"
    draw = getattr(method, name)

    def spy(scores, count, rng):
        draws.append((scores, *draw(scores, count, rng)))
        return draws[-1][1:]

    monkeypatch.setattr(method, name, spy)
    result = lc.svd(lc.as_oracle(matrix, chunks=chunks), 4, method=Subspace(width=4), rng=0)
    ((scores, groups, scales),), size = draws, 5 if chunks else 1
    basis = scipy.linalg.orth(matrix @ drawn[0])
    np.testing.assert_allclose(scores, (basis**2).reshape(-1, size * 4).sum(axis=1))
    F = np.kron(scales[:, None] * np.eye(200 // size)[groups], np.eye(size))
    assert error_of(result, basis @ np.linalg.pinv(F @ basis) @ F @ matrix) < 1e-10


def test_the_default_reads_two_strips_a_rank_or_what_the_budget_allows():
    matrix = low_rank(2000, 2000, 3, 1e-3)
    for budget, strips in ((None, 6 + 6), (0.1, 1 + 2)):
        array, store = watched(stored(matrix, (50, 50)))
        result = lc.svd(array, 3, method="subspace", budget=budget, rng=0)
        assert len(store.served) <= strips * 40 + 24
        assert error_of(result, matrix) < 1.6 * best_error(matrix, 3)


@pytest.mark.parametrize("second", ["leverage", "pivoting", "random"])
@pytest.mark.parametrize("algorithm", ["columns_rows", "rows_columns"])
def test_a_sample_of_strips_meets_every_cluster(algorithm, second, seeds):
    matrix = clustered(900, 900, clusters=6, rank=1)
    # A random second multiplier reaches 2.6 times the best; a missed cluster, hundreds of times.
    oracle, limit = lc.as_oracle(matrix, chunks=(25, 25)), 4 * best_error(matrix, 6)
    for seed in seeds(20):
        result = lc.svd(oracle, 6, method=Subspace(algorithm=algorithm, second=second), rng=seed)
        assert error_of(result, matrix) < limit


def test_abridged_srht_refines_about_as_well_as_gaussian():
    matrix = with_spectrum(512, 512, np.concatenate([np.ones(20), 0.5 ** np.arange(1, 41)]))
    errors = [
        np.mean(
            [
                np.log(
                    error_of(
                        lc.svd(
                            matrix,
                            70,
                            method=Subspace(kind, "rows_columns", "random", 5, 10, 13),
                            rng=s,
                        ),
                        matrix,
                    )
                )
                for s in range(5)
            ]
        )
        for kind in ("abridged_srht", "gaussian")
    ]
    assert errors[1] < np.log(1e-8) and abs(errors[0] - errors[1]) < np.log(10)


def test_the_a_posteriori_bound_holds_or_is_withheld(drawn):
    matrix = low_rank(400, 300, 4, 1e-6)
    result = lc.svd(matrix, 4, method=Subspace(algorithm="columns", width=4), rng=0)
    ratio = np.linalg.norm(matrix - result.toarray(), 2) / scipy.linalg.svdvals(matrix)[4]
    assert result.diagnostics["eta"] < 1 and ratio <= result.diagnostics["bound_factor"] < 1e3
    tail = result.error.high * np.linalg.norm(matrix)
    eta = 2 * tail / scipy.linalg.svdvals(matrix @ drawn[0])[3]
    assert result.diagnostics["eta"] == pytest.approx(eta, rel=0.01)
    noisy = lc.svd(low_rank(400, 300, 4, 1.0), 4, method="subspace", rng=0)
    assert noisy.diagnostics["eta"] >= 1 and noisy.diagnostics["bound_factor"] == np.inf
