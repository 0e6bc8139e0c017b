"""Expensive functions: no entry twice, `batch`, and resuming."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import CORES, CUR_METHODS, SVD_METHODS, Counted, hermitian, low_rank, unwarned

import lazycur as lc
from lazycur._oracle.evaluation.session import session_for
from lazycur._oracle.jobs import Job
from lazycur._oracle.session import View

MATRIX = low_rank(400, 300, 30, 1e-3, 0.7)


def as_kernel(function, **options):
    """Return the same matrix as a kernel, which can be asked only for blocks."""
    x, y = map(np.arange, function.matrix.shape)
    kernel = lambda X, Y: function(X[:, None], Y[None, :])  # noqa: E731
    return lc.from_kernel(kernel, x, y, dtype=function.matrix.dtype, **options)


def as_subclass(function):
    class Own(lc.Oracle):
        def read(self, rows, columns):
            return function(rows[:, None], columns[None, :])

    return Own(function.matrix.shape, float)


def random_job(rng, size, takes_pairs):
    def side():
        count = int(rng.choice([1, 7, 70, size]))
        start = int(rng.integers(size - count + 1))
        return slice(start, start + count) if rng.random() < 0.5 else rng.permutation(size)[:count]

    if takes_pairs and rng.random() < 0.3:
        return Job(*rng.integers(size, size=(2, 500)), pointwise=True)
    return Job(side(), side())


@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.booleans(),
    st.sampled_from([None, 50, 1000]),
    st.sampled_from([1, 3]),
)
def test_any_jobs_get_their_values_and_repeat_nothing(seed, kernel, symmetric, batch, threads):
    rng, size = np.random.default_rng(seed), 100
    matrix = hermitian(size, 5, 0.1, complex) + (0 if symmetric else rng.random((size, size)))
    function, options = (
        Counted(matrix),
        {"symmetric": symmetric, "batch": batch, "threads": threads},
    )
    oracle = as_kernel(function, **options) if kernel else function.oracle(**options)
    assert max(function.sizes, default=0) <= (batch or 64)
    function.forget()
    session = session_for(oracle._source, oracle._ledger, 1 << 30, remembers=True)
    for _ in range(4):
        jobs, transposed = [random_job(rng, size, not kernel) for _ in range(3)], rng.random() < 0.5
        whole = matrix.T if transposed else matrix
        for job, (values,) in session.run(jobs, View(transposed)):
            at = whole[job.rows, job.columns] if job.pointwise else whole[job.rows][:, job.columns]
            assert_array_equal(values, at)
    assert function.most_times(by_pair=symmetric) == 1 and max(function.sizes) <= (batch or size**2)
    assert (session.reads.entries, session.reads.calls) == (
        sum(function.sizes),
        len(function.sizes),
    )


@pytest.mark.parametrize("wrap", [Counted.oracle, as_kernel, as_subclass])
@pytest.mark.parametrize(
    ("decompose", "options"),
    [(lc.cur, {"method": name}) for name in CUR_METHODS]
    + [(lc.cur, {"method": "uniform", "core": name}) for name in CORES]
    + [(lc.svd, {"method": name}) for name in SVD_METHODS]
    + [(lc.cur, {"method": "cross", "rank": None, "tol": 1e-6}), (lc.pca, {})],
)
def test_no_method_evaluates_an_entry_twice(wrap, decompose, options):
    function = Counted(MATRIX)
    with unwarned():
        result = decompose(wrap(function), **{"rank": 8, "rng": 0} | options)
    assert function.most_times() == 1 and result.reads.entries == sum(function.sizes)


def test_a_matrix_too_large_for_the_cache_repeats_next_to_nothing():
    function = Counted(low_rank(3000, 3000, 10, 0.3))
    result = lc.svd(function.oracle(), 10, memory="200MB", rng=0)
    assert result.method == "strips" and result.reads.entries < 1.02 * function.distinct()


def test_a_buffer_that_the_function_uses_again_is_not_kept():
    buffer = np.empty(MATRIX.size)

    def function(i, j):
        out = buffer[: np.broadcast(i, j).size].reshape(np.broadcast(i, j).shape)
        out[...] = MATRIX[i, j]
        return out

    plain = lc.svd(Counted(MATRIX).oracle(), 8, rng=0)
    assert_array_equal(lc.svd(lc.from_function(function, MATRIX.shape), 8, rng=0).s, plain.s)


@pytest.mark.parametrize("wrap", [Counted.oracle, as_kernel])
def test_a_batch_bounds_every_call_and_changes_no_result(wrap):
    function, seen = Counted(MATRIX), []
    oracle = wrap(function, batch=200)
    result = lc.cur(oracle, 8, rng=0, progress=seen.append)
    assert np.diff([0, *(progress.reads.entries for progress in seen)]).max() <= 200
    assert_array_equal(result.C, lc.cur(wrap(Counted(MATRIX)), 8, rng=0).C)
    assert_array_equal(oracle.T.rows(slice(None)), MATRIX.T)
    assert lc.verify(oracle, result).exact and max(function.sizes) <= 200


def test_a_batch_bounds_the_calls_of_a_hierarchical_matrix():
    points = np.linspace(0, 1, 600)
    function = Counted(np.exp(-np.abs(points[:, None] - points)))
    compressed = lc.hierarchical(function.oracle(batch=500), points=points, tol=1e-6, rng=0)
    np.testing.assert_allclose(compressed @ points, function.matrix @ points, rtol=1e-5)
    assert max(function.sizes) <= 500


@pytest.mark.parametrize(("batch", "error"), [(0, ValueError), (2.5, TypeError)])
def test_a_bad_batch_is_refused(batch, error):
    with pytest.raises(error, match="batch"):
        Counted(MATRIX).oracle(batch=batch)


def interrupted(oracle, calls, workdir):
    def stop(progress):
        if progress.reads.calls >= calls:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lc.cur(oracle, 8, rng=0, workdir=workdir, progress=stop)


@pytest.mark.parametrize("wrap", [Counted.oracle, as_kernel])
def test_a_resumed_run_repeats_only_a_few_entries_as_a_check(wrap, tmp_path):
    function = Counted(MATRIX)
    interrupted(wrap(function, batch=100), 150, tmp_path)
    result = lc.cur(wrap(function, batch=100), 8, rng=0, workdir=tmp_path)
    assert 0 < sum(function.sizes) - function.distinct() <= 64
    assert_array_equal(result.R, lc.cur(wrap(Counted(MATRIX)), 8, rng=0).R)


def test_a_slightly_changed_function_does_not_resume(tmp_path):
    interrupted(Counted(MATRIX).oracle(batch=100), 150, tmp_path)
    with pytest.raises(ValueError, match="different source"):
        lc.cur(Counted(1.0001 * MATRIX).oracle(batch=100), 8, rng=0, workdir=tmp_path)
