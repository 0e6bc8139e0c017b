"""Kinds of input that break libraries like this one."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from support import (
    CORES,
    CUR_METHODS,
    PSD_METHODS,
    SVD_METHODS,
    covers,
    error_of,
    gram,
    low_rank,
    stored,
    unwarned,
    with_spectrum,
)
from threadpoolctl import threadpool_info, threadpool_limits

import lazycur as lc

both = pytest.mark.parametrize("decompose", [lc.cur, lc.svd])
every_method = pytest.mark.parametrize(
    ("decompose", "method"),
    [(lc.cur, m) for m in CUR_METHODS + PSD_METHODS]
    + [(lc.svd, m) for m in [*SVD_METHODS, "rpcholesky"]],
)
GRIDS = {"by entry": None, "square": (25, 25), "full width": (25, 10**6)}
every_grid = pytest.mark.parametrize("chunks", GRIDS.values(), ids=GRIDS)


@every_method
@every_grid
def test_zeros_have_rank_zero(decompose, method, chunks):
    with unwarned():
        result = decompose(
            lc.as_oracle(np.zeros((400, 400)), chunks=chunks), 3, method=method, rng=0
        )
    assert (result.rank, result.status, result.error.value) == (0, "rank_deficient", 0)
    assert not result.toarray().any() and not (result @ np.ones(400)).any()
    assert result.transform(np.ones((2, 400))).shape == (2, 0)


@every_method
def test_ones_have_rank_one(decompose, method):
    matrix = np.ones((30, 30 if method in PSD_METHODS else 12))
    result = decompose(matrix, 4, method=method, rng=0)
    assert (result.rank, result.status) == (1, "rank_deficient") and error_of(
        result, matrix
    ) < 1e-14


@both
@pytest.mark.parametrize("options", [{"rank": 2}, {"tol": 1e-8}])
def test_seeing_only_zeros_warns_and_claims_nothing(decompose, options):
    with pytest.warns(lc.AccuracyWarning, match="only zeros") as caught:
        result = decompose(lc.gallery.spikes((5000, 5000), rng=0), rng=0, **options)
    assert result.status == "rank_deficient" and result.error.high == 1
    assert caught[0].filename == __file__


@both
@pytest.mark.parametrize("chunks", [None, (20, 20), (40, 40)])
@pytest.mark.parametrize("options", [{"rank": 2}, {"tol": 1e-8}])
def test_a_lone_corner_is_found(decompose, chunks, options):
    matrix = np.zeros((400, 400))
    matrix[-40:, -40:] = low_rank(40, 40, 2)
    for seed in range(5):
        assert (
            error_of(decompose(lc.as_oracle(matrix, chunks=chunks), rng=seed, **options), matrix)
            < 1e-8
        )


def test_verify_shows_a_spike_that_sampling_missed():
    matrix = low_rank(400, 400, 3)
    matrix[123, 321] = 1e3
    result = next(r for seed in range(9) if (r := lc.cur(matrix, 3, rng=seed)).error.value < 1e-10)
    exact = lc.verify(matrix, result)
    assert (
        exact.exact and exact.value == pytest.approx(error_of(result, matrix)) and exact.value > 0.5
    )
    assert exact.max_abs == pytest.approx(1e3, rel=0.02)


@both
@every_grid
@pytest.mark.parametrize("spectrum", ["noise", "1/i"])
def test_a_flat_spectrum_is_reported_honestly(decompose, chunks, spectrum):
    matrix = (
        low_rank(600, 500, 0, 1.0)
        if spectrum == "noise"
        else with_spectrum(600, 500, 1 / np.arange(1, 501))
    )
    for seed in range(3):
        result = decompose(lc.as_oracle(matrix, chunks=chunks), 5, rng=seed)
        truth = error_of(result, matrix)
        assert (
            truth <= 1.005
            and result.error.value == pytest.approx(truth, rel=0.1)
            and result.rank == 5
        )


@both
@pytest.mark.parametrize(
    "source",
    [lambda a: a, lambda a: lc.as_oracle(a, chunks=(32, 32)), lambda a: lc.as_oracle(a, psd=True)],
)
def test_a_tolerance_finds_the_exact_rank_or_is_out_of_reach(decompose, source):
    matrix = gram(700, 52)
    result = decompose(source(matrix), tol=1e-10, rng=0)
    assert (result.rank, result.status) == (52, "converged") and error_of(result, matrix) < 1e-10
    with pytest.warns(lc.AccuracyWarning, match="out of reach"):
        result = decompose(source(matrix), tol=1e-20, rng=0)
    assert (result.rank, result.status) == (52, "stalled") and error_of(result, matrix) < 1e-12


@both
@pytest.mark.parametrize(
    ("size", "method"), [(300, "auto"), (300, "cross"), (300, "strips"), (2000, "auto")]
)
def test_on_the_hilbert_matrix_the_error_never_rises_with_the_rank(decompose, size, method):
    matrix = scipy.linalg.hilbert(size)
    errors = [
        error_of(decompose(matrix, rank, method=method, rng=0), matrix) for rank in (10, 15, 20, 30)
    ]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-13


@pytest.mark.parametrize("method", CUR_METHODS + PSD_METHODS)
def test_repeated_rows_give_distinct_indices(method):
    points = np.repeat(np.random.default_rng(0).standard_normal((6, 6)), 100, axis=0)
    matrix = points @ points.T
    result = lc.cur(matrix, 8, method=method, rng=0)
    assert len(set(result.row_indices)) == len(result.row_indices)
    assert len(set(result.column_indices)) == len(result.column_indices)
    assert result.rank <= 6 and covers(result, error_of(result, matrix))
    blind_to_repeats = method in ("adaptive", "block", "leverage", "uniform")
    assert blind_to_repeats or error_of(result, matrix) < 1e-12


@pytest.mark.parametrize(
    ("decompose", "method"),
    [(lc.cur, m) for m in CUR_METHODS if m != "block"] + [(lc.svd, m) for m in SVD_METHODS],
)
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (12, 30), (30, 12)])
def test_tiny_shapes_are_exact_at_full_rank(decompose, method, shape):
    matrix = low_rank(*shape, 0, 1.0)
    result = decompose(matrix, min(shape), method=method, rng=0)
    assert result.rank == min(shape) and error_of(result, matrix) < 1e-12


@both
@pytest.mark.parametrize(
    "wrap",
    [
        *(
            lambda a, c=chunks: stored(a, c)
            for chunks in [(50, 40), (203, 10), (10, 157), (203, 157), (7, 5), (1, 157)]
        ),
        lambda a: stored(a, (10, 10), shards=(50, 40)),
        lambda a: da.from_array(a, chunks=((100, 3, 0, 100), (1, 56, 100))),
        lambda a: da.from_array(a, chunks=((1, *[10] * 20, 2), (*[7] * 22, 3))),
    ],
)
def test_no_layout_needs_rechunking(decompose, wrap):
    matrix = low_rank(203, 157, 4)
    result = decompose(wrap(matrix), 4, rng=0)
    assert error_of(result, matrix) < 1e-10 and result.reads.fraction <= 1


@both
@every_grid
@pytest.mark.parametrize(
    ("dtype", "working"),
    [
        ("u1", "f8"),
        ("i2", "f8"),
        ("?", "f8"),
        ("f2", "f4"),
        (">f8", "f8"),
        (">i4", "f8"),
        ("f4", "f4"),
        ("c8", "c8"),
        ("c16", "c16"),
    ],
)
def test_types_are_kept_or_promoted(decompose, chunks, dtype, working, rng):
    pattern = np.eye(3)[rng.integers(3, size=400)] @ rng.integers(2, size=(3, 300))
    matrix = low_rank(400, 300, 3, dtype=dtype) if "c" in dtype else (pattern * 250).astype(dtype)
    result = decompose(lc.as_oracle(matrix, chunks=chunks), 3, rng=0)
    factors = (result.C, result.U, result.R) if decompose is lc.cur else (result.U, result.Vh)
    assert {result.dtype, result.toarray().dtype, *(f.dtype for f in factors)} == {
        np.dtype(working)
    }
    tolerance = 100 * np.finfo(working).eps
    assert error_of(result, matrix.astype(working)) < tolerance
    vector = rng.standard_normal(400) + 1j * rng.standard_normal(400)
    assert error_of(result.H @ vector, matrix.astype(complex).conj().T @ vector) < 10 * tolerance


@every_method
@pytest.mark.parametrize(
    ("factor", "dtype", "chunks"),
    [(1e-200, "f8", None), (1e200, "f8", (25, 25)), (1e-25, "f4", (25, 400)), (1e25, "f4", None)],
)
def test_scale_changes_nothing(decompose, method, factor, dtype, chunks):
    matrix = (gram(400, 4) + 1e-4 * gram(400, 30, seed=1)).astype(dtype)
    factor = np.dtype(dtype).type(2.0 ** round(np.log2(factor)))
    plain, scaled = (
        decompose(lc.as_oracle(a, chunks=chunks), 4, method=method, rng=0)
        for a in (matrix, matrix * factor)
    )
    assert scaled.rank == plain.rank and scaled.reads == plain.reads
    assert scaled.error.value == pytest.approx(plain.error.value, rel=0.05)
    assert lc.verify(matrix * factor, scaled).value == pytest.approx(
        error_of(plain, matrix), rel=0.05
    )
    if decompose is lc.cur:
        np.testing.assert_array_equal(scaled.C, (matrix * factor)[:, scaled.column_indices])


@pytest.mark.parametrize("core", CORES)
def test_scale_changes_no_core(core):
    matrix = low_rank(300, 300, 3, 1e-3)
    errors = [
        error_of(lc.cur(matrix * f, 3, core=core, rng=0), matrix * f) for f in (1.0, 2.0**-700)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


@both
@pytest.mark.parametrize("chunks", [(20, 20), (20, 400)])
def test_magnitudes_may_span_the_whole_range(decompose, chunks):
    matrix = low_rank(400, 400, 2) * np.logspace(-290, 290, 400)[:, None]
    oracle = lc.as_oracle(matrix, chunks=chunks)
    assert error_of(decompose(oracle, 2, memory="1MB", rng=0), matrix) < 1e-10


@pytest.mark.parametrize("chunks", [None, (50, 50), (50, 1000)])
def test_threads_change_no_index(chunks):
    matrix = (
        1
        / (1 + np.abs(np.subtract.outer(np.arange(1000), np.arange(1000))) / 300) ** 2
        @ low_rank(1000, 1000, 12)
    )

    class Source(lc.Oracle):
        def read(self, rows, columns):
            return matrix[np.ix_(rows, columns)]

    results = []
    for threads in (1, 4):
        with threadpool_limits(threads):
            before = threadpool_info()
            results.append(
                lc.cur(
                    Source(matrix.shape, float, chunks=chunks, threads=threads),
                    6,
                    memory="8MB",
                    rng=5,
                )
            )
            assert threadpool_info() == before
    np.testing.assert_array_equal(results[0].row_indices, results[1].row_indices)
    np.testing.assert_array_equal(results[0].toarray(), results[1].toarray())


@pytest.mark.parametrize("kind", ["real", "complex", "antisymmetric"])
def test_signs_agree_between_seeds(kind):
    matrix = whole = low_rank(500, 400, 4, 1e-9, 0.5, complex if kind == "complex" else float)
    if kind == "antisymmetric":
        matrix = lc.gallery.gravity(500)
        whole = matrix.rows(slice(None))
    first, *others = (lc.svd(matrix, 4, rng=seed) for seed in range(5))
    for result in others:  # a flipped sign would give -1
        assert np.vecdot(result.Vh, first.Vh).real.min() > 0.99
    leading = first.Vh[
        range(4),
        np.argmax(np.abs(first.Vh) >= 0.9 * np.abs(first.Vh).max(axis=1, keepdims=True), axis=1),
    ]
    assert (leading.real > 0).all() and np.abs(leading.imag).max() < 1e-12
    np.testing.assert_allclose(first.s, scipy.linalg.svdvals(whole)[:4], rtol=1e-3)


def test_global_random_state_is_untouched():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    for method in CUR_METHODS:
        lc.cur(low_rank(200, 200, 3), 3, method=method)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "give a rank"),
        ({"rank": 13}, ValueError, "the most is 12"),
        ({"rank": 0}, ValueError, "at least 1"),
        ({"rank": 1e-3}, TypeError, "write tol=0.001"),
        ({"rank": True}, TypeError, "integer"),
        ({"tol": 0}, ValueError, "above 0"),
        ({"tol": np.nan}, ValueError, "above 0"),
        ({"tol": 5}, ValueError, "below 1"),
        ({"rank": 3, "n_columns": 2}, ValueError, "cannot give rank 3"),
        ({"rank": 3, "n_rows": 31}, ValueError, "the most is 30"),
        ({"rank": 3, "method": "aca"}, ValueError, "'cross'"),
        ({"rank": 3, "method": "subspace"}, ValueError, "not available here"),
        ({"rank": 3, "method": "spsd"}, ValueError, "positive semidefinite"),
        ({"rank": 3, "core": "best"}, ValueError, "'projection'"),
        ({"rank": 3, "lazy": True, "method": "greedy"}, ValueError, "drop one"),
        ({"rank": 3, "lazy": True, "core": "sampled"}, ValueError, "drop one"),
        ({"rank": 3, "budget": "lots"}, ValueError, "'5%'"),
        ({"rank": 3, "budget": -1}, ValueError, "positive"),
        ({"rank": 3, "memory": "5%"}, ValueError, "'512MB'"),
        ({"rank": 3, "progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_bad_arguments_are_explained_before_any_read(options, error, words):
    oracle = lc.as_oracle(np.ones((30, 12)))
    with pytest.raises(error, match=words):
        lc.cur(oracle, **options)
    assert oracle.reads.entries == 0


def with_fill_value(fill, dtype):
    matrix = np.random.default_rng(0).standard_normal((40, 60)).astype(dtype)
    matrix[:, :10] = fill
    return matrix


@pytest.mark.parametrize("chunks", [None, (10, 20)])
@pytest.mark.parametrize("fill", [1e30, 9.96921e36, -3.4e38])
def test_cur_chooses_no_column_whose_squares_underflow(fill, chunks):
    oracle = lc.as_oracle(with_fill_value(fill, "f4"), chunks=chunks)
    assert lc.verify(oracle, lc.cur(oracle, 3, rng=0)).value < 1e-5


@pytest.mark.parametrize(("fill", "scale"), [(1e20, False), (9.96921e36, True)])
def test_pca_centres_away_a_large_fill_value(fill, scale):
    matrix = with_fill_value(fill, "f4")
    expected = lc.pca(matrix[:, 10:].astype(float), 3, scale=scale).s
    np.testing.assert_allclose(lc.pca(matrix, 3, scale=scale, rng=0).s, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("fill", "dtype", "scale"),
    [(9.96921e36, "f4", False), (1e306, "f8", False), (1e306, "f8", True)],
)
def test_pca_refuses_variances_that_underflow_beside_a_fill_value(fill, dtype, scale):
    matrix = with_fill_value(fill, dtype)
    with pytest.raises(ValueError, match=r"orders of magnitude above .* missing="):
        lc.pca(matrix, 3, scale=scale, rng=0)
    assert lc.pca(lc.as_oracle(matrix, missing=fill), 3, scale=scale, rng=0).rank == 3


@pytest.mark.parametrize("decompose", [lc.svd, lc.pca])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_singular_values_too_large_for_the_type_are_refused(decompose, dtype):
    matrix = low_rank(80, 120, 3)
    matrix = (matrix / abs(matrix).max() * 0.9 * np.finfo(dtype).max).astype(dtype)
    with pytest.raises(ValueError, match="largest singular value is above"):
        decompose(matrix, 3, rng=0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_verify_does_not_take_an_infinite_norm_for_no_error():
    matrix = with_fill_value(1e308, "f8")
    with pytest.raises(ValueError, match="norm is too large"):
        lc.verify(matrix, lc.cur(matrix, 3, rng=0))


def test_a_failure_of_lapack_is_explained(monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    for module in (np.linalg, scipy.linalg):
        monkeypatch.setattr(module, "svd", fail)
    with pytest.raises(ValueError, match=r"linear algebra failed \(SVD did not converge\)"):
        lc.cur(low_rank(80, 120, 3), 3, rng=0)
