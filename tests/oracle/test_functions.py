import math
import threading
import time

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from support import Counted, error_of, low_rank

import lazycur as lc


def test_only_a_function_without_a_dtype_is_probed():
    function = Counted(low_rank(50, 40, 2, dtype="f4"))
    assert (function.oracle().reads.entries, function.sizes) == (0, [])
    oracle = lc.from_function(function, (50, 40))
    assert (oracle.dtype, oracle.reads.entries, function.sizes) == (np.float32, 6, [6])


@pytest.mark.parametrize("dtype", [None, float])
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda i, j: math.exp(i - j), r"raised TypeError.*entry \(\d+, \d+\).*numpy.vectorize"),
        (lambda i, j: 1.0 if i == j else 0.0, r"raised ValueError.*numpy.vectorize"),
        (lambda i, j: i * 1.0, r"returned shape.*entry \(\d+, \d+\).*one value for each pair"),
        (lambda i, j: 1.0, r"returned shape \(\)"),
        (lambda i, j: None, r"returned shape \(\)"),
        (lambda i, j: (i + j).astype(str), "return numbers"),
    ],
)
def test_a_function_of_the_wrong_form_is_explained(function, words, dtype):
    with pytest.raises(lc.EvaluationError, match=words):
        lc.cur(lc.from_function(function, (300, 200), dtype=dtype), tol=1e-6)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
@pytest.mark.parametrize("options", [{"rank": 3}, {"tol": 1e-8}, {"rank": 3, "method": "uniform"}])
def test_a_singular_diagonal_is_named(value, word, options):
    oracle = lc.from_function(
        lambda i, j: np.where(i == j, value, 1 / (1 + i + j)), (900, 900), dtype=float
    )
    with pytest.raises(
        ValueError, match=rf"entry \((\d+), \1\) of the function is {word}; make it finite"
    ):
        lc.cur(oracle, **options)


def test_an_exception_is_traced_to_its_entry():
    def function(i, j):
        if np.any((i == 31) & (j == 7)):
            raise KeyError("no such cell")
        return i + j

    oracle = lc.from_function(function, (50, 50))
    for read in (lambda: oracle.rows(slice(None)), lambda: oracle.entries([1, 31, 4], [2, 7, 4])):
        with pytest.raises(lc.EvaluationError, match=r"KeyError.*for entry \(31, 7\)") as caught:
            read()
        assert isinstance(caught.value.__cause__, KeyError)


def test_complex_values_are_never_dropped():
    with pytest.raises(lc.EvaluationError, match="dtype=complex"):
        lc.from_function(lambda i, j: i + 1j * j, (4, 4), dtype=float).rows([0])


def test_a_transposed_kernel_is_caught():
    with pytest.raises(lc.EvaluationError, match=r"\(len\(X\), len\(Y\)\)"):
        lc.from_kernel(lambda x, y: x - y[:, None], np.arange(9.0))


def test_a_function_may_work_in_place():
    def function(i, j):
        i += 1
        return i * (j + 1.0)

    result = lc.cur(lc.from_function(function, (600, 500)), 1, rng=0)
    assert error_of(result, np.outer(np.arange(1, 601), np.arange(1, 501))) < 1e-14


def test_a_shape_of_small_integers_does_not_overflow():
    size = np.int32(100_000)
    result = lc.svd(
        lc.from_function(lambda i, j: np.cos((i - j) / 1e4), (size, size)), tol=1e-10, rng=0
    )
    assert (result.rank, result.shape) == (2, (100_000, 100_000))
    assert 0 < result.reads.fraction == result.reads.entries / 1e10 < 1e-3


@pytest.mark.parametrize("options", [{"rank": 8}, {"tol": 1e-9}])
def test_calls_are_blocks_of_bounded_size_in_the_callers_thread(options):
    sizes, threads = [], set()

    def function(i, j):
        sizes.append(np.broadcast(i, j).size)
        threads.add(threading.get_ident())
        return 1 / (1 + (i + j) / 1e5)

    result = lc.cur(lc.from_function(function, (100_000, 80_000), dtype=float), rng=0, **options)
    assert max(sizes) <= 2**18 and np.mean(sizes) > 10_000 and len(sizes) == result.reads.calls
    assert sum(sizes) == result.reads.entries and threads == {threading.get_ident()}


def test_costly_functions_run_on_threads_with_the_same_result():
    running, most = [], [0]

    def function(i, j):
        running.append(1)
        most[0] = max(most[0], len(running))
        time.sleep(0.005)
        running.pop()
        return 1 / (1 + (i + j) / 1e4)

    one, four = (
        lc.cur(lc.from_function(function, (200_000, 2000), threads=t), tol=1e-9, rng=0)
        for t in (1, 4)
    )
    assert 2 <= most[0] <= 4
    np.testing.assert_array_equal(one.row_indices, four.row_indices)


def test_a_declared_diagonal_costs_nothing():
    points = np.arange(100.0)
    for diagonal, entries in ((None, 6 * 16**2 + 4**2), (lambda x: x * x, 0)):
        oracle = lc.from_kernel(np.outer, points, diagonal=diagonal, dtype=float)
        np.testing.assert_array_equal(oracle.diagonal(), points**2)
        assert oracle.reads.entries == entries
    with pytest.raises(lc.EvaluationError, match="one number for each"):
        lc.from_kernel(np.outer, points, diagonal=lambda x: 1.0).diagonal()


def whole(oracle):
    return oracle.rows(slice(None))


def test_the_gallery_follows_its_formulas(rng):
    gallery = lc.gallery
    np.testing.assert_allclose(whole(gallery.hilbert(7)), scipy.linalg.hilbert(7))
    np.testing.assert_allclose(
        whole(gallery.cauchy([1, 2j], [5, 7, 9])), 1 / np.subtract.outer([1, 2j], [5, 7, 9])
    )
    field = scipy.integrate.quad(lambda t: 0.25 / (0.0625 + (0.0005 - t) ** 2) ** 1.5, 0, 1)[0]
    assert gallery.gravity(1000).rows([0]).sum() == pytest.approx(field, rel=1e-5)
    s, t = (np.array([2.5, 8.5]) / 20 - 0.5) * np.pi
    u = np.pi * (np.sin(s) + np.sin(t))
    assert gallery.shaw(20).entries(2, 8) == pytest.approx(
        np.pi / 20 * ((np.cos(s) + np.cos(t)) * np.sin(u) / u) ** 2
    )
    x, y = gallery.separated_cubes(50, 60, rng=rng)
    distances = np.linalg.norm(x[:, None] - y, axis=2)
    assert distances.min() > 2
    np.testing.assert_allclose(whole(gallery.laplace(x, y)), 1 / distances)
    np.testing.assert_allclose(
        whole(gallery.helmholtz(x, y, 3)), np.exp(3j * distances) / distances
    )
    assert gallery.gaussian_kernel([0, 1], 2).entries(0, 1) == pytest.approx(np.exp(-1 / 8))
    assert whole(gallery.spikes((30, 40), 3, rng=0)).sum() == 3


def test_factor_gaussian_is_one_matrix_however_it_is_read():
    noisy, clean = (
        lc.gallery.factor_gaussian((300, 200), 4, noise=noise, rng=1) for noise in (0.1, 0)
    )
    matrix = whole(noisy)
    np.testing.assert_allclose(noisy.entries([5, 299], [7, 0]), matrix[[5, 299], [7, 0]])
    assert np.linalg.matrix_rank(whole(clean)) == 4
    noise = (matrix - whole(clean)) / 0.1
    assert abs(noise.mean()) < 0.02 and abs(noise.std() - 1) < 0.02
    assert np.linalg.norm(noise, 2) < 1.05 * (300**0.5 + 200**0.5)
    assert np.isfinite(lc.gallery.factor_gaussian((10**9, 10**9), 4).entries(-1, -1))
