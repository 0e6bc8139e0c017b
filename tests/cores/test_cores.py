"""The cores and double-sided least squares, beside plain transcriptions of their papers."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from support import (
    CORES,
    CUR_METHODS,
    PSD_METHODS,
    best_error,
    clustered,
    error_of,
    gram,
    low_rank,
    normal,
    real_matrix,
    stored,
    watched,
)

import lazycur as lc
from lazycur.cores import CurPlus, Sampled, Unbiased, _auto, _normal_equations


class Recorder:
    """Remembers each request for scattered entries."""

    def __init__(self, matrix):
        self.matrix, self.scattered = matrix, []
        self.oracle = lc.from_function(self, matrix.shape, dtype=matrix.dtype)
        self.oracle._source.expensive = False  # or those in C and R would not be asked for again

    def __call__(self, i, j):
        if i.ndim == 1:
            self.scattered.append((i, j))
        return self.matrix[i, j]


def kronecker_fit(left, right, i, j, values, weights):
    design = (left[i][:, :, None] * right.T[j][:, None, :]).reshape(len(i), -1)
    roots = np.sqrt(weights)
    return np.linalg.lstsq(design * roots[:, None], values * roots)[0].reshape(
        left.shape[1], len(right)
    )


def leverage(matrix):
    basis = scipy.linalg.orth(matrix)
    return (np.abs(basis) ** 2).sum(axis=1) / basis.shape[1]


@pytest.mark.parametrize("method", CUR_METHODS + PSD_METHODS)
@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize(("dtype", "chunks"), [(float, None), (complex, (25, 20))])
def test_every_method_goes_with_every_core(method, core, dtype, chunks):
    matrix = gram(300, 3, dtype)
    result = lc.cur(
        lc.as_oracle(matrix, chunks=chunks),
        3,
        n_rows=6,
        n_columns=6,
        method=method,
        core=core,
        rng=0,
    )
    truth = error_of(result, matrix)
    assert truth < (0.6 if core == "unbiased" else 1e-10) and result.rank == 3
    assert result.error.value == pytest.approx(truth, rel=0.5, abs=1e-13) and core in (
        "auto",
        result.core,
    )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("deficient", [False, True])
def test_least_squares_equals_algorithm_5_1(dtype, deficient, rng):
    matrix = normal(rng, (3000, 2000), dtype)
    C, R = (
        normal(rng, (3000, 4), dtype) * rng.random((3000, 1)),
        normal(rng, (3, 2000), dtype) * rng.random(2000),
    )
    if deficient:
        C[:, 3], R[0] = C[:, 0], 0
    source = Recorder(matrix)
    solution = lc.double_sided_lstsq(source.oracle, C, R, samples=60, rng=0)
    ((i, j),) = source.scattered
    assert len(i) == 60  # no entry was drawn twice
    expected = kronecker_fit(C, R, i, j, matrix[i, j], 1 / (leverage(C)[i] * leverage(R.T)[j]))
    np.testing.assert_allclose(solution, expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [float, complex])
def test_known_lines_count_once_beside_the_sample(dtype):
    matrix = low_rank(60, 50, 3, 0.5, dtype=dtype)
    source, core = Recorder(matrix), Sampled(100, "uniform")
    result = lc.cur(source.oracle, 3, n_rows=5, method="uniform", core=core, rng=0)
    weights = np.zeros(matrix.shape)
    weights[result.row_indices] = weights[:, result.column_indices] = 1
    assert not weights[source.scattered[0]].any()
    weights[source.scattered[0]] = 55 * 47 / 100
    i, j = np.nonzero(weights)
    expected = kronecker_fit(result.C, result.R, i, j, matrix[i, j], weights[i, j])
    np.testing.assert_allclose(result.U, expected, atol=1e-9)


def test_entries_are_drawn_by_the_product_of_the_leverage_scores(rng):
    C, R = (
        rng.random((4000, 2)) * np.linspace(0, 1, 4000)[:, None],
        rng.random((2, 4000)) * np.linspace(1, 0.2, 4000),
    )
    source = Recorder(np.broadcast_to(1.0, (4000, 4000)))
    lc.double_sided_lstsq(source.oracle, C, R, samples=8000, rng=0)
    i, j = source.scattered[0]
    expected = np.outer(*(leverage(f).reshape(4, -1).sum(axis=1) for f in (C, R.T))).ravel() * len(
        i
    )
    assert (
        scipy.stats.chisquare(np.bincount(i // 1000 * 4 + j // 1000, minlength=16), expected).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("chunks", [None, (20, 20)])
@pytest.mark.parametrize("coherent", [False, True])
def test_the_default_sample_is_safe_and_sublinear(chunks, coherent):
    matrix = clustered(1000, 1000, 4, noise=0.1) if coherent else low_rank(1000, 1000, 8, 0.1)
    C, R = matrix[:, ::100], matrix[::80]
    best = error_of(C @ np.linalg.pinv(C) @ matrix @ np.linalg.pinv(R) @ R, matrix)
    for seed in range(15):
        oracle = lc.as_oracle(matrix, chunks=chunks)
        assert error_of(C @ lc.double_sided_lstsq(oracle, C, R, rng=seed) @ R, matrix) < 1.15 * best
        assert oracle.reads.fraction < 0.05


def test_an_entry_drawn_many_times_counts_as_many():
    heavy = np.append(30, np.ones(99))[:, None]  # most draws are of the corner
    matrix = heavy @ heavy.T
    matrix[0, 0] *= 2
    best = (np.linalg.pinv(heavy) @ matrix @ np.linalg.pinv(heavy.T)).item()
    solution = lc.double_sided_lstsq(matrix, heavy, heavy.T, samples=500, rng=0)
    assert solution.item() == pytest.approx(best, rel=0.05)


def test_chunks_are_weighted_so_as_to_be_unbiased():
    weights = np.repeat([3, 1, 0.3, 1], 50)[:, None]
    C, R = weights * 1.0, np.ones((1, 200))
    matrix = weights * np.repeat([1, 2, 5, 3], 50)[:, None] * R  # unweighted, the fit would be 1.02
    array, store = watched(stored(matrix, (10, 10)))
    solutions = [
        lc.double_sided_lstsq(array, C, R, samples=3000, rng=seed).item() for seed in range(30)
    ]
    assert np.mean(solutions) == pytest.approx(
        (np.linalg.pinv(C) @ matrix @ np.linalg.pinv(R)).item(), rel=0.05
    )
    assert np.mean([int(key.split("/")[1]) < 5 for key in store.served]) > 0.6  # the heavy rows


def test_the_papers_largest_problem_needs_little_memory(rng):
    C, R = rng.standard_normal((20_000, 50)), rng.standard_normal((250, 10_000))
    truth = rng.standard_normal((50, 250))
    left = C @ truth
    oracle = lc.from_function(
        lambda i, j: np.concatenate(
            [
                np.vecdot(left[a], R.T[b])
                for a, b in zip(*(np.array_split(x, 20) for x in (i, j)), strict=True)
            ]
        ),
        (20_000, 10_000),
        dtype=float,
    )
    tracemalloc.start()
    solution = lc.double_sided_lstsq(oracle, C, R, samples=50_000, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250e6 and error_of(solution, truth) < 1e-9


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("chunks", [None, (30, 30), (300, 300), "sparse"])
def test_least_squares_leaves_missing_entries_out(chunks, dtype, rng):
    matrix = low_rank(300, 300, 4, dtype=dtype)
    C, R = matrix[:, :4], matrix[:4]
    gappy = np.where(rng.random(matrix.shape) < 0.3, np.nan, matrix)
    gappy[:150, :150] = matrix[:150, :150]  # some chunks are whole

    def oracle(values):
        if chunks == "sparse":
            return scipy.sparse.csr_array(values)
        return lc.as_oracle(values, chunks=chunks)

    assert error_of(C @ lc.double_sided_lstsq(oracle(gappy), C, R, rng=0) @ R, matrix) < 1e-10
    with pytest.raises(ValueError, match="every entry that was read is missing"):
        lc.double_sided_lstsq(oracle(gappy * np.nan), C, R, rng=0)


def test_bad_factors_are_explained():
    with pytest.raises(ValueError, match=r"C must be \(5, d1\)"):
        lc.double_sided_lstsq(np.ones((5, 4)), np.ones((4, 2)), np.ones((2, 4)))
    with pytest.raises(ValueError, match="R holds NaN"):
        lc.double_sided_lstsq(np.ones((5, 4)), np.ones((5, 2)), np.full((2, 4), np.nan))


@pytest.mark.parametrize("dtype", [float, complex])
def test_cur_plus_and_its_baselines_equal_their_definitions(dtype):
    matrix = low_rank(120, 90, 3, 0.1, dtype=dtype)

    def run(core, rank=6):
        source = Recorder(matrix)
        return lc.cur(
            source.oracle, rank, n_rows=8, n_columns=6, method="uniform", core=core, rng=0
        ), next(iter(source.scattered), None)

    result, (i, j) = run(CurPlus(400), rank=3)
    C, R = result.C, result.R
    U, Vh = np.linalg.svd(C)[0][:, :3], np.linalg.svd(R)[2][:3]
    expected = U @ kronecker_fit(U, Vh, i, j, matrix[i, j], np.ones(400)) @ Vh
    for core in (CurPlus(400), CurPlus(entries=(i, j)), CurPlus(entries=(i, j - 90, matrix[i, j]))):
        assert error_of(run(core, rank=3)[0], expected) < 1e-10
    result, (i, j) = run(Unbiased(400))
    estimate = np.zeros_like(matrix)
    estimate[i, j] = matrix[i, j] * matrix.size / 400
    np.testing.assert_allclose(
        result.U, np.linalg.pinv(C) @ estimate @ np.linalg.pinv(R), atol=1e-10
    )
    np.testing.assert_allclose(
        run("projection")[0].U, np.linalg.pinv(C) @ matrix @ np.linalg.pinv(R), atol=1e-10
    )
    np.testing.assert_allclose(
        run("intersection")[0].U, np.linalg.pinv(C[result.row_indices]), atol=1e-10
    )


def test_given_values_follow_the_matrix_when_it_is_rescaled(rng):
    matrix, (i, j) = 1e200 * low_rank(60, 50, 2), rng.integers(50, size=(2, 40))
    result = lc.cur(matrix, 2, method="uniform", core=CurPlus(entries=(i, j, matrix[i, j])), rng=0)
    assert error_of(result, matrix) < 1e-10


@pytest.mark.parametrize("core", CORES)
@pytest.mark.parametrize("chunks", [None, (25, 20)])
def test_every_core_takes_missing_entries(core, chunks, rng):
    matrix = low_rank(300, 300, 3)
    gappy = lc.as_oracle(np.where(rng.random(matrix.shape) < 0.05, np.nan, matrix), chunks=chunks)
    result = lc.cur(gappy, 3, n_rows=6, n_columns=6, method="uniform", core=core, rng=0)
    assert error_of(result, matrix) < (0.6 if core == "unbiased" else 1e-6)


@pytest.mark.parametrize(("size", "rank"), [(1000, 10), (10_000, 10), (10_000, 50)])
def test_cur_plus_recovers_from_counts_that_ignore_the_size(size, rank, rng):
    lines, samples = math.ceil(rank * math.log(rank)), math.ceil(rank**2 * math.log(rank))
    for seed in range(10 if rank == 10 else 2):
        left, right = rng.standard_normal((2, size, rank))
        oracle = lc.from_kernel(np.inner, left, right)
        result = lc.cur(
            oracle,
            rank,
            n_rows=lines,
            n_columns=lines,
            method="uniform",
            core=CurPlus(samples),
            rng=seed,
        )
        assert error_of(result.block(range(500), range(500)), left[:500] @ right[:500].T) < 2e-4


def _uneven_recovery(tail, seed, **options):
    """Return the error of CUR+ on a matrix whose heavy rows and columns the entries mostly miss."""
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, 800, 16)) * rng.pareto(tail, (2, 800, 1))
    matrix = left @ right.T
    core = CurPlus(entries=np.divmod(rng.choice(matrix.size, 1500, replace=False), 800))
    counts = {"n_rows": 40, "n_columns": 40}
    result = lc.cur(matrix, 16, method="uniform", core=core, rng=0, **counts, **options)
    return error_of(result, matrix)


@pytest.mark.parametrize("seed", range(3))
def test_an_ill_conditioned_sample_is_still_solved(seed):
    assert _uneven_recovery(1.5, seed) < 1e-7


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(_normal_equations, "_ITERATIONS", 1)
    with pytest.warns(lc.AccuracyWarning, match="did not converge") as caught:
        _uneven_recovery(1.5, 0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("core", [Sampled(1000), CurPlus(1000)])
def test_a_small_sample_of_chunks_still_meets_every_cluster(core, seeds):
    matrix = clustered(1200, 1200, 4)
    oracle, limit = lc.as_oracle(matrix, chunks=(30, 30)), 3 * best_error(matrix, 8)
    options = {"n_rows": 60, "n_columns": 20, "method": "uniform", "core": core}
    errors = [error_of(lc.cur(oracle, 8, rng=seed, **options), matrix) for seed in seeds(25)]
    assert np.mean(np.array(errors) > limit) <= 0.2


def test_the_default_core_chooses_its_ridge_on_entries_that_it_does_not_fit(monkeypatch):
    holdouts, fit_cross = [], _auto.fit_cross

    def spy(columns, rows, intersection, holdout):
        holdouts.append(holdout)
        return fit_cross(columns, rows, intersection, holdout)

    monkeypatch.setattr(_auto, "fit_cross", spy)
    result = lc.cur(low_rank(100, 100, 3, 0.1), 30, method="uniform", rng=0)
    tiles, down, across = np.nonzero(holdouts[0].weights)
    assert not np.isin(holdouts[0].rows[tiles, down], result.row_indices).any()
    assert not np.isin(holdouts[0].columns[tiles, across], result.column_indices).any()


def test_the_default_core_is_never_worse_than_zero(data):
    matrix = real_matrix(data, "basehock")
    for seed in range(5):
        assert (
            error_of(
                lc.cur(matrix, 20, n_rows=40, n_columns=40, method="uniform", rng=seed), matrix
            )
            < 1.005
        )


def test_least_squares_beats_the_intersection_on_jester(data):
    matrix = real_matrix(data, "jester")
    options = {"n_columns": 25, "n_rows": 50, "method": "leverage"}
    sampled, intersection = (
        np.mean(
            [error_of(lc.cur(matrix, 5, core=core, rng=s, **options), matrix) for s in range(5)]
        )
        for core in (Sampled(4 * 25 * 50), "intersection")
    )
    assert sampled < intersection and sampled <= 1.2 * best_error(matrix, 5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Sampled(0),
        lambda: Sampled(distribution="normal"),
        lambda: CurPlus(5, ([0], [0])),
        lambda: CurPlus(entries=([0, 1], [0])),
        lambda: lc.methods.Block(axis="both"),
        lambda: lc.methods.Subspace("hadamard"),
        lambda: lc.methods.Leverage(passes=1),
        lambda: lc.methods.SPSD(xi=0),
        lambda: lc.methods.Optimal(eps=0),
        lambda: lc.methods.Cross(dominant="yes"),
    ],
)
def test_bad_options_are_refused_at_once(make):
    with pytest.raises(ValueError, match=r"must be|not both"):
        make()
