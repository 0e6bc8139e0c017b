import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import error_of, low_rank, normal, unwarned

import lazycur as lc
from lazycur._oracle.sources.function import FunctionSource
from lazycur.methods import Cross


@pytest.mark.parametrize(("decompose", "most"), [(lc.cur, 44), (lc.svd, 35)])
@pytest.mark.parametrize("wavenumber", [0, 2])
def test_a_far_field_block_meets_its_tolerance_from_few_entries(decompose, most, wavenumber):
    (x, y), evaluated = lc.gallery.separated_cubes(200_000, rng=0), []

    def kernel(X, Y):
        evaluated.append(len(X) * len(Y))
        distances = cdist(X, Y)
        return (np.exp(1j * wavenumber * distances) if wavenumber else 1) / distances

    result = decompose(lc.from_kernel(kernel, x, y), tol=1e-8, rng=0)
    assert sum(evaluated) <= 2 * result.rank * 400_000 and (wavenumber or result.rank <= most)
    assert (result.method, result.status) == ("cross", "converged")
    i, j = np.random.default_rng(1).choice(200_000, (2, 2500), replace=False)
    assert error_of(result.block(i, j), kernel(x[i], y[j])) <= 2e-8


def _two_blocks(rng):
    x = np.linspace(0, 1, 300)
    block = 1 / (1 + np.abs(x[:, None] - x - 2))
    return scipy.linalg.block_diag(block, block)


def _corner(rng):
    return scipy.linalg.block_diag(np.zeros((360, 360)), low_rank(40, 40, 2))


def _distant_peaks(rng):
    x = np.linspace(0, 1, 700)
    peaks = ((0.1, 0.8, 1), (0.9, 0.15, 1e-3), (0.55, 0.4, 1e-5))
    return sum(
        h * np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2 + (x[:, None] - a) * (x - b)) / 0.012**2)
        for a, b, h in peaks
    )


def _duplicates(rng):
    x = np.concatenate([np.zeros(570), rng.random(30)])
    return 1 / (1 + x[:, None] + rng.permutation(x))


def _empty_regions(rng):
    blocks = [low_rank(size, size, 2, seed=size) for size in (200, 40, 30)]
    matrix = scipy.linalg.block_diag(*blocks, np.zeros((330, 330)))
    return matrix[rng.permutation(600)][:, rng.permutation(600)]


def _faint_block(rng):
    matrix = low_rank(600, 600, 3)
    matrix[100:130, 400:430] += 1e-4 * low_rank(30, 30, 1, seed=1)
    return matrix


def _odd_rows(rng):
    matrix = low_rank(600, 600, 3)
    matrix[[77, 401]] += 1e-3 * rng.standard_normal((2, 600))
    return matrix


def _steep_corner(rng):
    return 1 / np.add.outer(np.arange(800), np.arange(1, 801)) ** 3.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        _two_blocks,
        _corner,
        _distant_peaks,
        _duplicates,
        _empty_regions,
        _faint_block,
        _odd_rows,
        _steep_corner,
    ],
)
def test_convergence_is_never_claimed_falsely(make, rng, seeds):
    matrix, statuses = make(rng), Counter()
    oracle = lc.from_function(lambda i, j: matrix[i, j], matrix.shape)
    for seed in seeds(100):
        with unwarned():
            result = (lc.cur, lc.svd)[seed % 2](oracle, tol=1e-8, rng=seed)
        statuses[result.status] += 1
        assert result.status != "converged" or error_of(result, matrix) <= 1e-7, seed
    assert statuses["converged"] >= 0.98 * statuses.total()


def test_a_diagonal_is_not_mistaken_for_nothing():
    oracle = lc.from_function(lambda i, j: 1 + 1e-2 * (i == j), (100_000, 100_000))
    with pytest.warns(lc.AccuracyWarning):
        result = lc.cur(oracle, 5, tol=1e-8, rng=0)
    assert result.error.value > 0.8 * 1e-2 / 100_000**0.5  # the diagonal's own share


@pytest.mark.parametrize(
    "options", [{"tol": 1e-10}, {"rank": 8}, {"rank": 4, "n_rows": 9, "n_columns": 6}]
)
def test_no_row_or_column_is_evaluated_twice(options, monkeypatch):
    monkeypatch.setattr(FunctionSource, "expensive", False)  # so the method itself must remember
    size, rows, columns = 5000, Counter(), Counter()

    def function(i, j):
        if i.ndim == 2:
            (rows if j.size == size else Counter()).update(i.ravel().tolist())
            (columns if i.size == size else Counter()).update(j.ravel().tolist())
        return 1 / (1 + i + j)

    result = lc.cur(lc.from_function(function, (size, size)), method="cross", rng=0, **options)
    assert max(rows.values()) == max(columns.values()) == 1
    assert set(result.row_indices) <= set(rows) and set(result.column_indices) <= set(columns)


def projective_volume(matrix, rank):
    return np.prod(scipy.linalg.svdvals(matrix)[:rank])


def neighbours(chosen, size):
    yield chosen
    for place, other in itertools.product(range(len(chosen)), np.setdiff1d(range(size), chosen)):
        yield np.append(np.delete(chosen, place), other)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.integers(0, 2),
    st.integers(0, 2),
    st.sampled_from([float, complex]),
)
def test_theorems_4_1_and_4_2_bound_every_entry(seed, rank, more_rows, more_columns, dtype):
    matrix = low_rank(9, 8, 8, decay=0.3, dtype=dtype, seed=seed)
    k, l, swap_tol = rank + more_rows, rank + more_columns, 1.001
    method = Cross(swap_tol=swap_tol, iterations=20)
    result = lc.cur(matrix, rank, n_rows=k, n_columns=l, method=method, rng=seed)
    rows, columns = result.row_indices, result.column_indices
    generator = matrix[np.ix_(rows, columns)]
    u, s, vh = np.linalg.svd(generator, full_matrices=False)
    nucleus = np.linalg.pinv(u[:, :rank] * s[:rank] @ vh[:rank], 1e-12)
    np.testing.assert_allclose(result.U, nucleus, atol=1e-9)
    assert result.diagnostics["dominant"]
    for lines, chosen in ((result.C, rows), (result.R.T, columns)):
        basis = np.linalg.svd(lines)[0][:, :rank]
        volumes = [projective_volume(basis[I], rank) for I in neighbours(chosen, len(basis))]
        assert max(volumes) <= swap_tol * volumes[0]
    # At rank = min(k, l), Theorem 4.2's factor is Theorem 4.1's. Theorem 4.4 gives h.
    factor = swap_tol**2 * np.sqrt((k + 1) * (l + 1) / ((k - rank + 1) * (l - rank + 1)))
    assert np.abs(result.toarray() - matrix).max() <= factor * scipy.linalg.svdvals(matrix)[rank]


def largest_coefficient(result):
    generator = result.C[result.row_indices]
    solves = np.linalg.solve(generator, result.R), np.linalg.solve(generator.T, result.C.T)
    return max(np.abs(coefficients).max() for coefficients in solves)


def test_a_tolerance_gives_a_dominant_generator_on_request():
    oracle = lc.gallery.gravity(1000)
    plain, dominant = (lc.cur(oracle, tol=1e-6, method=Cross(dominant=d), rng=0) for d in (0, 1))
    assert largest_coefficient(plain) > 1.5 and not plain.diagnostics["dominant"]
    assert largest_coefficient(dominant) <= 1.05 and dominant.diagnostics["dominant"]
    assert dominant.status == "converged" and lc.verify(oracle, dominant).value <= 1e-6
    with pytest.warns(lc.AccuracyWarning, match="raise iterations="):
        lc.cur(oracle, 8, method=Cross(columns=range(8), iterations=1, dominant=True), rng=0)


def test_a_start_that_is_dominant_on_one_side_only_is_not_taken_for_the_end(rng):
    matrix, columns = normal(rng, (60, 50)), [3, 17, 40]
    matrix[:, columns] /= 10
    start = Cross(lc.maxvol(matrix[:, columns]), columns, iterations=20)
    result = lc.cur(matrix, 3, method=start, rng=0)
    assert result.diagnostics["dominant"] and largest_coefficient(result) <= 1.05


def test_algorithm_4_1_stops_at_the_first_step_within_its_bound_or_fails():
    matrix, columns = lc.gallery.hilbert(600).rows(slice(None)), np.arange(40, 600, 70)
    start, rows, errors = Cross(columns=columns, swap_tol=1.0001), None, []
    for step in range(3):
        if step % 2:
            columns = lc.maxvol(matrix[rows].T, tol=1.0001)
        else:
            rows = lc.maxvol(matrix[:, columns], tol=1.0001)
        interpolant = matrix[:, columns] @ np.linalg.solve(matrix[rows][:, columns], matrix[rows])
        errors.append(error_of(interpolant, matrix))
    assert errors[0] > 2 * errors[1]
    for steps in (1, 2):
        result = lc.cur(matrix, 8, tol=min(1.7 * errors[steps - 1], 0.99), method=start, rng=0)
        assert (result.status, result.diagnostics["steps"]) == ("converged", steps)
    with pytest.warns(lc.AccuracyWarning, match="was not met"):
        failure = lc.cur(matrix, 8, tol=1e-6, method=start, rng=0)
    assert failure.diagnostics["steps"] > 2 and error_of(failure, matrix) <= 1.1 * min(errors)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_iterations_match_a_plain_transcription(side, rng):
    matrix, start = normal(rng, (60, 50), complex), [3, 17, 40]
    result = lc.cur(matrix, 3, method=Cross(**{side: start}, iterations=1, swap_tol=1.0001), rng=0)
    upright = matrix if side == "columns" else matrix.T
    first, second = (result.row_indices, result.column_indices)[:: 1 if side == "columns" else -1]
    for tall, chosen in ((upright[:, start], first), (upright[first].T, second)):
        assert np.abs(tall @ np.linalg.inv(tall[chosen])).max() <= 1.0001
    rows, columns = result.row_indices, result.column_indices
    assert (
        error_of(
            result,
            matrix[:, columns] @ np.linalg.solve(matrix[np.ix_(rows, columns)], matrix[rows]),
        )
        < 1e-12
    )


def test_bad_starts_are_refused():
    with pytest.raises(IndexError, match="column index 99"):
        lc.cur(np.eye(9), 2, method=Cross(columns=[0, 99]))
