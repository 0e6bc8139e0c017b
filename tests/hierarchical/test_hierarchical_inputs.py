"""Awkward matrices, bad arguments and limits, for hierarchical matrices."""

import numpy as np
import pytest
import scipy.linalg
import zarr
from kernel_support import (
    covariance,
    exponential,
    gaussian,
    laplace,
    matern,
    relative,
    single_layer,
    sphere,
    uniform,
    whole,
)
from numpy.linalg import LinAlgError

import lazycur as lc

TOL = 1e-6


def assert_solves(source, points=None, **options):
    A = whole(lc.as_oracle(source))
    H = lc.hierarchical(source, points, accuracy="solve", rng=0, **options)
    b = np.random.default_rng(1).standard_normal(len(A))
    assert relative(H.toarray(), A) < TOL
    assert relative(A @ H.solve(b), b) < 2 * TOL
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A)), rel=1e-8)
    return H


@pytest.mark.parametrize("size", [1, 2, 96, 97, 193])
def test_tiny_sizes(size):
    H = assert_solves(covariance(uniform(size)))
    assert H.error.exact == (size <= 96)


POINTS = {
    "each five times": np.tile(uniform(150), (5, 1)),
    "one a thousand times": np.vstack([uniform(300), np.full((1000, 2), 0.4)]),
    "all the same": np.ones((500, 2)),
    "tight clusters": np.tile(uniform(8), (100, 1)) + 1e-9 * uniform(800, 1),
    "a grid": np.indices((28, 28)).reshape(2, -1).T / 28,
    "a far outlier": np.vstack([uniform(700), [[1e9, 0]]]),
    "a plane in many dimensions": uniform(500) @ uniform(2, dimensions=40) / 4,
    "a line in space": uniform(700, dimensions=1) * [1, 2, 3],
}


@pytest.mark.parametrize("name", POINTS)
def test_awkward_points(name):
    assert_solves(covariance(POINTS[name]))


def test_with_no_points_the_order_is_the_geometry():
    series = lc.from_function(lambda i, j: np.exp(-abs(i - j) / 40), (3000, 3000))
    H = lc.hierarchical(series, rng=0)
    assert H.rank == 2  # a Markov process
    assert lc.verify(series, H).value < 1e-14


def test_the_corners_of_a_periodic_matrix_are_found(seeds):
    column = np.zeros(4000)
    column[[0, 1, -1]] = 3, -1, -1
    A = scipy.linalg.circulant(column)
    for seed in seeds(10):
        assert lc.hierarchical(A, rng=seed).block([0], [-1]) == pytest.approx(-1)


def test_a_diagonal_matrix_has_rank_zero():
    assert assert_solves(np.diag(np.arange(1.0, 400))).rank == 0


def test_a_cyclic_shift_is_solved_though_no_block_of_it_is_regular():
    assert_solves(np.roll(np.eye(400), 1, axis=1))


def test_one_unsymmetric_row_is_noticed():
    points = uniform(800)
    A = whole(covariance(points))
    A[123] = np.eye(800)[123]  # a boundary condition
    assert_solves(A, points)


@pytest.mark.parametrize("form", ["vector", "complex", "times", "list"])
def test_points_come_in_many_forms(form):
    ticks = np.random.default_rng(0).permutation(600)
    points = {
        "vector": ticks,
        "complex": 1j * ticks,
        "times": np.datetime64("2000-01-01") + ticks,
        "list": ticks[:, None].tolist(),
    }
    assert assert_solves(np.exp(-abs(ticks[:, None] - ticks) / 9), points[form]).rank == 2


def test_a_transposed_kernel_keeps_its_points():
    assert lc.hierarchical(covariance(uniform(600, dimensions=1)).T, rng=0).rank <= 4


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_extreme_scales(scale, rng):
    points = uniform(400)
    A, b = whole(covariance(points)), rng.standard_normal(400)
    H = lc.hierarchical(scale * A, scale * points, accuracy="solve", rng=0)
    assert relative(H @ b / scale, A @ b) < TOL
    assert relative(H.toarray() / scale, A) < TOL
    assert relative(A @ H.solve(scale * b), b) < 2 * TOL
    assert relative(A @ (H.preconditioner @ b) * scale, b) < 2 * TOL
    assert H.slogdet()[1] == pytest.approx(np.linalg.slogdet(A)[1] + 400 * np.log(scale))
    assert np.std(H.sample(200, rng=0) / np.sqrt(scale)) == pytest.approx(1, abs=0.05)


def test_single_precision_noise_is_not_compressed():
    points = uniform(2000, dimensions=1)
    A = whole(covariance(points)).astype(np.float32)
    assert lc.hierarchical(A, points, rng=0).status == "converged"
    with pytest.warns(lc.AccuracyWarning, match="rounding error"):
        H = lc.hierarchical(A, points, tol=1e-10, rng=0)
    assert (H.status, H.dtype) == ("stalled", np.float64)
    assert H.rank < 10


def test_a_chunked_store_is_read_once():
    points = uniform(600)
    stored = zarr.create_array({}, data=whole(covariance(points)), chunks=(100, 100))
    assert assert_solves(stored, points).reads.fraction == 1


def test_a_store_that_would_be_read_again_and_again_is_refused():
    points = uniform(1200)
    oracle = lc.as_oracle(whole(covariance(points)), chunks=(200, 200))
    with pytest.raises(lc.BudgetError, match="load it into memory"):
        lc.hierarchical(oracle, points, memory="20MB")
    assert oracle.reads.fraction < 18


def graph_laplacian(points):
    weights = exponential(points, points)
    return np.diag(weights.sum(axis=1)) - weights


SINGULAR = {
    "repeated points": lambda x: matern(*[np.vstack([x[:-1], x[:1]])] * 2),
    "no nugget": lambda x: gaussian(x / 4, x / 4),
    "one null vector": graph_laplacian,
    "a row of zeros": lambda x: whole(covariance(x)) * (np.arange(len(x)) != 7)[:, None],
    "zeros": lambda x: np.zeros((len(x), len(x))),
}


@pytest.mark.parametrize("size", [60, 700])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_matrix_multiplies_but_does_not_solve(name, size, rng):
    points, b = uniform(size), rng.standard_normal(size)
    if name == "no nugget":
        points = points * size / 700
    A = SINGULAR[name](points)
    for psd in (False,) if name == "a row of zeros" else (False, True):
        oracle = lc.as_oracle(A, psd=psd)
        H = lc.hierarchical(oracle, points, rng=0)
        assert np.linalg.norm(H.toarray() - A) <= 2 * TOL * np.linalg.norm(A)
        for use in (lambda H: H.solve(b), lambda H: H.slogdet(), lambda H: H.sample()):
            with pytest.raises(LinAlgError, match=r"singular.*nugget="):
                use(H)
        with pytest.raises(LinAlgError, match=r"singular.*nugget="):
            lc.hierarchical(oracle, points, accuracy="solve", rng=0)


def test_a_singular_matrix_on_a_surface_does_not_solve(rng):
    points = sphere(2400)
    weights = whole(lc.from_kernel(laplace, points, replace_diagonal=0))
    H = lc.hierarchical(np.diag(weights.sum(axis=1)) - weights, points, rng=0)
    assert H.method == "h2"
    with pytest.raises(LinAlgError, match="singular"):
        H.solve(rng.standard_normal(2400))


def test_a_false_claim_of_definiteness_is_an_error():
    points = uniform(700)
    with pytest.raises(LinAlgError, match=r"not positive definite.*drop psd=True"):
        lc.hierarchical(covariance(points, nugget=-0.1))
    with pytest.raises(LinAlgError, match="not Hermitian"):
        lc.hierarchical(lc.as_oracle(np.triu(matern(points, points)), psd=True))
    # Each leaf of this one is definite.
    hidden = lc.as_oracle(np.eye(700) - 2 / 700, psd=True)
    with pytest.raises(LinAlgError, match=r"not positive definite.*drop psd=True"):
        lc.hierarchical(hidden, rng=0).solve(np.ones(700))


def test_only_a_covariance_is_sampled():
    H = lc.hierarchical(lc.from_kernel(matern, uniform(300), nugget=-0.3), rng=0)
    with pytest.raises(LinAlgError, match="not Hermitian positive definite"):
        H.sample(2)


@pytest.mark.parametrize("cause", ["many dimensions", "the wrong points"])
def test_where_nothing_is_saved_that_is_said_early(cause):
    if cause == "many dimensions":
        oracle, points = covariance(uniform(12_000, dimensions=10) / 4, exponential), None
    else:
        oracle, points = covariance(uniform(12_000)), uniform(12_000, rng=1)
    with pytest.raises(ValueError, match=r"would save nothing.*raise tol"):
        lc.hierarchical(oracle, points, rng=0)
    assert oracle.reads.fraction < 0.1


def test_a_small_matrix_that_does_not_compress_is_held_whole(rng):
    A = rng.standard_normal((2100, 2100))
    with pytest.warns(UserWarning, match=r"would save nothing.*held whole"):
        H = lc.hierarchical(A, rng=0)
    assert (H.method, H.error.exact) == ("dense", True)
    assert np.array_equal(H.block(slice(9), slice(None)), A[:9])


def test_every_entry_is_counted_and_reported():
    asked, seen = [], []

    def kernel(X, Y):
        asked.append(len(X) * len(Y))
        return matern(X, Y)

    oracle = lc.from_kernel(kernel, uniform(2500), nugget=0.01, dtype=float)
    H = lc.hierarchical(oracle, rng=0, progress=seen.append)
    assert H.reads.entries == oracle.reads.entries == sum(asked)
    assert (seen[-1].reads, seen[-1].error) == (H.reads, H.error.value)


@pytest.mark.parametrize(
    ("oracle", "budget"), [(covariance(uniform(1500)), 0.5), (single_layer(sphere(1500)), 0.5)]
)
def test_a_small_budget_cuts_the_ranks_and_says_so(oracle, budget):
    with pytest.warns(lc.AccuracyWarning, match="raise budget="):
        H = lc.hierarchical(oracle, budget=budget, rng=0)
    assert H.status == "budget_exhausted"
    assert H.reads.fraction <= budget
    assert H.error.value == pytest.approx(relative(H.toarray(), whole(oracle)), rel=0.5)


@pytest.mark.parametrize(("budget", "form"), [(0.09, "hss"), (0.11, "h2")])
def test_a_surface_gets_the_form_that_its_budget_pays_for(budget, form):
    with pytest.warns(lc.AccuracyWarning, match="raise budget="):
        H = lc.hierarchical(single_layer(sphere(12_000)), budget=budget, rng=0)
    assert H.reads.fraction <= budget
    assert H.method == form


def test_a_budget_that_suffices_is_met():
    oracle = covariance(uniform(3000))
    needed = lc.hierarchical(oracle, rng=0).reads.fraction
    assert lc.hierarchical(oracle, budget=1.1 * needed, rng=0).status == "converged"


def test_a_hopeless_budget_is_refused_before_the_reading():
    oracle = covariance(uniform(3000))
    with pytest.raises(lc.BudgetError, match="raise budget="):
        lc.hierarchical(oracle, budget="1%")
    assert oracle.reads.entries < 10


def test_memory_bounds_the_result():
    oracle = covariance(uniform(2000))
    needed = lc.hierarchical(oracle, rng=0).nbytes
    assert lc.hierarchical(oracle, memory=3 * needed, rng=0).status == "converged"
    for memory in (needed - 1, needed // 20):
        with pytest.raises(lc.MemoryLimitError, match="raise memory="):
            lc.hierarchical(oracle, memory=memory, rng=0)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"source": np.ones((4, 5)), "accuracy": "solve"}, ValueError, "needs a square matrix"),
        ({"source": np.ones((4, 5)), "points": range(4)}, ValueError, "column_points= for the 5"),
        ({"column_points": range(4)}, ValueError, "give both points="),
        ({"points": range(4), "column_points": range(5)}, ValueError, "column_points must have 4"),
        ({"points": range(4), "column_points": np.eye(4)}, ValueError, "in the same space"),
        ({"source": np.diag([1, np.nan])}, ValueError, "missing entries"),
        ({"points": np.ones((3, 2))}, ValueError, "must have 4 rows"),
        ({"points": [0, 1, np.nan, 3]}, ValueError, "point 2"),
        ({"points": list("abcd")}, TypeError, "coordinates"),
        ({"tol": 0}, ValueError, "tol must be above 0"),
        ({"tol": 1}, ValueError, "below 1"),
        ({"accuracy": "solves"}, ValueError, "'product', 'solve'"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        lc.hierarchical(**{"source": np.eye(4)} | arguments)


def test_bad_right_hand_sides():
    H = lc.hierarchical(np.eye(4))
    with pytest.raises(ValueError, match="must have 4 rows"):
        H.solve(np.ones(5))
    with pytest.raises(ValueError, match="finite"):
        H.solve([1, 2, np.nan, 4])


class TestTheDiagonalOfAKernel:
    points = np.array([[0.0], [1], [1], [3]])

    @pytest.mark.parametrize("nugget", [0.5, 0.5j, np.arange(4), lambda x: x[:, 0]])
    def test_a_nugget_goes_by_index(self, nugget):
        oracle = lc.from_kernel(matern, self.points, nugget=nugget, diagonal=1.0)
        added = nugget(self.points) if callable(nugget) else nugget
        expected = matern(self.points, self.points) + np.eye(4) * added
        assert np.array_equal(oracle.block([2, 1, 0], [1, 2]), expected[[2, 1, 0]][:, [1, 2]])
        assert np.array_equal(oracle.diagonal(), expected.diagonal())

    def test_a_singular_diagonal_is_replaced_and_the_nugget_added(self):
        oracle = lc.from_kernel(laplace, self.points[[0, 1, 3]], replace_diagonal=7, nugget=1)
        assert np.array_equal(whole(oracle), [[8, 1, 1 / 3], [1, 8, 0.5], [1 / 3, 0.5, 8]])
        assert np.array_equal(oracle.diagonal(), [8, 8, 8])

    def test_a_singularity_off_the_diagonal_is_still_an_error(self):
        with pytest.raises(ValueError, match=r"entry \(1, 2\).*infinite"):
            whole(lc.from_kernel(laplace, self.points, replace_diagonal=7))

    def test_a_declared_diagonal_changes_no_entry(self):
        assert whole(lc.from_kernel(matern, self.points, diagonal=5.0))[0, 0] == 1

    def test_what_the_kernel_returned_is_left_alone(self):
        kept = np.ones((4, 4), np.float32)
        oracle = lc.from_kernel(lambda X, Y: kept[: len(X), : len(Y)], self.points, nugget=2.0)
        assert (whole(oracle).trace(), kept.trace(), oracle.dtype) == (12, 4, np.float32)

    @pytest.mark.parametrize(
        ("options", "words"),
        [
            ({"nugget": [1, 2]}, "each of the 4 points"),
            ({"nugget": "1"}, "must be a number"),
            ({"replace_diagonal": [1, np.inf, 1, 1]}, "inf for point 1"),
            ({"nugget": 1, "y": points[:2]}, "square"),
        ],
    )
    def test_bad_values(self, options, words):
        with pytest.raises((TypeError, ValueError), match=words):
            lc.from_kernel(matern, self.points, **options)


class TestAdviceFromCur:
    def test_a_search_that_falls_short_names_hierarchical(self):
        with pytest.warns(lc.AccuracyWarning, match=r"lc\.hierarchical"):
            lc.cur(covariance(uniform(1000)), 40, tol=1e-6, rng=0)

    @pytest.mark.filterwarnings("error::UserWarning")
    def test_an_unbounded_search_is_warned_while_it_runs(self, monkeypatch):
        monkeypatch.setattr("lazycur._run.advice.HIERARCHICAL_ROWS", 200)
        oracle = covariance(uniform(2000))
        with pytest.raises(UserWarning, match=r"rank keeps growing.*lc\.hierarchical"):
            lc.cur(oracle, tol=1e-6, rng=0)
        assert oracle.reads.fraction < 0.3

    def test_a_block_between_two_sets_gets_no_such_advice(self):
        oracle = lc.from_kernel(matern, uniform(500), uniform(500, rng=1))
        with pytest.warns(lc.AccuracyWarning) as caught:
            lc.cur(oracle, 10, tol=1e-6, rng=0)
        assert "hierarchical" not in str(caught[0].message)


def test_a_selection_from_a_kernel_keeps_its_points():
    points, chosen = uniform(700), np.random.default_rng(0).permutation(700)[:400]
    part = covariance(points).select(chosen, chosen).select(slice(300), slice(300))
    found = lc.hierarchical(part, rng=0)
    expected = lc.hierarchical(part, points[chosen[:300]], rng=0)
    np.testing.assert_array_equal(found.toarray(), expected.toarray())


def test_an_order_that_is_no_geometry_is_warned_of():
    with pytest.warns(UserWarning, match="give points="):
        lc.hierarchical(whole(covariance(uniform(700), exponential)), rng=0)


class TestEntriesThatThePointsDoNotExplain:
    points = uniform(1500)

    def matrix(self, share):
        """Return a covariance in which a share of the entries is noise, wherever its points are."""
        noise = np.triu(uniform(1500, 1, 1500) < share) * 0.01
        return whole(covariance(self.points, nugget=1.0)) + noise + noise.T

    def test_a_small_matrix_is_held_whole_and_not_read_over_and_over(self):
        with pytest.warns(UserWarning, match="held whole|of the dense one's memory"):
            H = lc.hierarchical(self.matrix(0.01), self.points, rng=0)
        assert relative(H.toarray(), self.matrix(0.01)) < TOL
        assert H.reads.fraction < 2

    def test_a_large_one_is_given_up(self, monkeypatch):
        monkeypatch.setattr("lazycur._run.hierarchical.build._MOST_DENSE_ENTRIES", 0)
        with pytest.warns(UserWarning, match="out of reach|of the dense one's memory"):
            rough = lc.hierarchical(self.matrix(0.001), self.points, rng=0)
        assert rough.status == "stalled"
        assert rough.reads.fraction < 1.5


def test_a_build_that_missed_tol_does_not_blame_the_matrix():
    lags = np.arange(1500.0)
    matrix = scipy.linalg.toeplitz(
        0.95**lags + 0.5 * np.cos(lags * np.pi / 12) + (lags == 365) / 10
    )
    with pytest.warns(lc.AccuracyWarning, match="raise budget="):
        rough = lc.hierarchical(matrix, budget=0.5, rng=0)
    with pytest.raises(LinAlgError, match="too rough"):
        rough.solve(lags)
    with pytest.raises(lc.BudgetError, match="only a lower bound"):
        lc.hierarchical(matrix, budget=0.01)


def test_a_result_larger_than_the_dense_matrix_is_warned_of():
    with pytest.warns(UserWarning, match="of the dense one's memory.*Check that points="):
        H = lc.hierarchical(covariance(uniform(1000, dimensions=5) / 3, exponential), rng=0)
    assert H.reads.fraction < 1


@pytest.mark.parametrize("dtype", [None, float])
def test_a_nugget_is_not_rounded_to_the_precision_of_its_kernel(dtype):
    def single(X, Y):
        return exponential(X, Y).astype(np.float32)

    points = np.repeat(uniform(40), 2, axis=0)  # so that the nugget is the least eigenvalue
    oracle = lc.from_kernel(single, points, psd=True, nugget=1e-6, dtype=dtype).T
    H = lc.hierarchical(oracle, accuracy="solve", rng=0)
    assert np.array_equal(H.toarray(), single(points, points) + 1e-6 * np.eye(80))
    assert (oracle.dtype, H.reads.fraction) == (dtype or np.float32, 1)


def test_a_declared_diagonal_is_checked_against_the_kernel():
    points = uniform(300)
    assert_solves(lc.from_kernel(matern, points, diagonal=1.0, nugget=0.1))
    with pytest.raises(ValueError, match=r"diagonal= disagrees.*nugget="):
        lc.hierarchical(lc.from_kernel(matern, points, diagonal=1.01).T)
