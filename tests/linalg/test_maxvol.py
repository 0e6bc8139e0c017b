import itertools

import numpy as np
import pytest
import scipy.linalg
from support import low_rank, normal

import lazycur as lc


def volume(matrix):
    return np.prod(scipy.linalg.svdvals(matrix))


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8"])
@pytest.mark.parametrize(
    ("shape", "count"),
    [((20_000, 30), None), ((9000, 20), 45), ((50, 1), None), ((12, 12), None), ((30, 5), 30)],
)
def test_coefficients_are_bounded(dtype, shape, count, rng):
    matrix = normal(rng, shape, dtype) * np.exp(rng.standard_normal((shape[0], 1))).astype("f4")
    before = matrix.copy()
    rows = lc.maxvol(matrix, count)
    assert len(set(rows)) == len(rows) == (count or shape[1])
    assert np.abs(matrix @ np.linalg.pinv(matrix[rows].astype(complex))).max() <= 1.05 + 1e-4
    np.testing.assert_array_equal(matrix, before)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [3, 5])
def test_no_swap_gains_more_than_tol(dtype, count, rng):
    for _ in range(10):
        matrix = normal(rng, (14, 3), dtype)
        rows = lc.maxvol(matrix, count, tol=1.001)
        for place, row in itertools.product(range(count), np.setdiff1d(range(14), rows)):
            assert volume(matrix[[*np.delete(rows, place), row]]) <= 1.001 * volume(matrix[rows])


def test_swaps_that_do_not_end_are_reported(monkeypatch, rng):
    monkeypatch.setattr("lazycur._linalg.maxvol._MOST_SCANS", 1)
    with pytest.warns(lc.AccuracyWarning, match="did not converge"):
        lc.maxvol(normal(rng, (20_000, 30)))


def test_a_gain_too_slight_for_single_precision_is_found(rng):
    matrix = rng.uniform(-1, 1, (100_000, 1))
    matrix[[0, 1]] = [[2], [2 + 2e-8]]
    assert lc.maxvol(matrix, tol=1 + 1e-9).tolist() == [1]


def test_a_singular_start_is_no_obstacle(rng):
    matrix = np.zeros((100_000, 6))
    matrix[:, :3] = rng.standard_normal(3)
    needed = [17, 40_001, 77_777, 99_998, 50_001]
    matrix[needed] = rng.standard_normal((5, 6))
    assert set(needed) < set(lc.maxvol(matrix))


@pytest.mark.parametrize(
    "matrix",
    [low_rank(500, 8, 3), np.zeros((20, 4)), np.ones((9, 3), int)],
    ids=["rank 3", "zeros", "ones"],
)
def test_a_deficient_matrix_gets_distinct_rows_that_span_it(matrix):
    rows = lc.maxvol(matrix)
    assert len(set(rows)) == matrix.shape[1]
    np.testing.assert_allclose(
        matrix @ np.linalg.pinv(matrix[rows], 1e-10) @ matrix[rows], matrix, atol=1e-10
    )


def test_scales_change_nothing(rng):
    matrix = rng.standard_normal((300, 6))
    for scales in (1e-200, 1e200, np.logspace(-40, 40, 6)):
        assert np.abs(matrix @ np.linalg.inv(matrix[lc.maxvol(matrix * scales)])).max() <= 1.05


def test_fewer_rows_than_columns_follow_the_leading_directions():
    matrix = low_rank(400, 10, 3, 1e-9)
    rows = lc.maxvol(matrix, 3)
    assert len(rows) == 3 and np.abs(matrix @ np.linalg.pinv(matrix[rows])).max() <= 1.0501


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        (np.ones(3), {}, "matrix"),
        (np.ones((2, 5)), {}, "transpose"),
        (np.eye(3), {"tol": 0.9}, "tol"),
        ([[1, np.nan], [1, 2]], {}, r"\(0, 1\)"),
    ],
)
def test_bad_input_is_explained(matrix, options, words):
    with pytest.raises(ValueError, match=words):
        lc.maxvol(matrix, **options)
