"""The passes of ``pca``, and of ``svd`` with ``passes``, against a dense SVD."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sklearn.decomposition
from support import (
    covers,
    error_of,
    low_rank,
    normal,
    real_matrix,
    stored,
    unwarned,
    watched,
    with_spectrum,
)

import lazycur as lc
from lazycur.methods._passes import gram

DECAYING = with_spectrum(600, 100, 100 / np.arange(1, 101))
FLAT = normal(np.random.default_rng(0), (500, 300))


def treated(matrix, center=True, scale=False, weights=1):
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    matrix = matrix.astype(np.result_type(matrix, float))
    deviations = np.where(np.ptp(matrix.real, axis=0) > 0, matrix.std(axis=0), 1) if scale else 1
    return (matrix - center * matrix.mean(axis=0)) / deviations * weights


def values(matrix, rank):
    return scipy.linalg.svdvals(matrix)[:rank]


@pytest.fixture
def no_gram(monkeypatch):
    monkeypatch.setattr(gram, "is_short", lambda reader, width: False)


@pytest.fixture(params=["gram", "krylov"])
def route(request):
    if request.param == "krylov":
        request.getfixturevalue("no_gram")
    return request.param


@pytest.fixture(params=["tall", "wide"])
def turn(request):
    return lambda matrix: matrix if request.param == "tall" else matrix.T


def streamed(matrix, rank, function=lc.pca, **options):
    """Decompose in so little memory that there are many panels."""
    source = matrix if scipy.sparse.issparse(matrix) else lc.as_oracle(matrix, chunks=(20, 20))
    return function(source, rank, **{"memory": "1.5MB", "rng": 0} | options)


@pytest.mark.parametrize("rank", [6, 0.9])
def test_it_means_what_scikit_learns_pca_means(rank, turn, rng):
    matrix = turn(DECAYING) + 5
    new = normal(rng, (7, matrix.shape[1]))
    ours, theirs = lc.pca(matrix, rank), sklearn.decomposition.PCA(rank, svd_solver="full")
    np.testing.assert_allclose(ours.scores, theirs.fit_transform(matrix), atol=1e-9)
    for name in ("components", "explained_variance", "explained_variance_ratio", "mean"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, f"{name}_"), atol=1e-9)
    scores = theirs.transform(new)
    np.testing.assert_allclose(ours.transform(new), scores, atol=1e-9)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))


@pytest.mark.parametrize("kind", ["f8", "f4", "c16", "sparse"])
@pytest.mark.parametrize(("center", "scale"), [(True, False), (True, True), (False, True)])
def test_every_route_matches_the_dense_svd(route, turn, kind, center, scale, rng):
    matrix = turn(DECAYING + (1j * DECAYING[::-1, ::-1] if kind == "c16" else 0))
    if kind == "sparse":
        matrix = scipy.sparse.csr_array(np.where(matrix > 0.6, matrix, 0))
    else:
        matrix = (matrix + center * 100 * rng.random(matrix.shape[1])).astype(kind)
    weights = rng.random(matrix.shape[1])
    model = streamed(matrix, 5, center=center, scale=scale, weights=weights)
    exact = treated(matrix, center, scale, weights)
    assert (model.method, model.status, model.dtype) == (route, "rank_reached", matrix.dtype)
    np.testing.assert_allclose(model.s, values(exact, 5), rtol=1e-6 if route == "gram" else 1e-4)
    assert model.error.value == pytest.approx(error_of(model, exact), rel=1e-4)
    assert lc.verify(matrix, model).value == pytest.approx(model.error.value, rel=1e-4)
    np.testing.assert_allclose(model.transform(matrix), model.scores, atol=1e-5 * model.s[0])


@pytest.mark.parametrize("sparse", [False, True])
def test_a_huge_mean_cancels_no_digits(route, turn, sparse):
    matrix = np.where(turn(DECAYING) > 0.6, turn(DECAYING), 0)
    matrix[:, :10] += 1e9
    model = streamed(scipy.sparse.csr_array(matrix) if sparse else matrix, 4)
    np.testing.assert_allclose(model.s, values(treated(matrix), 4), rtol=1e-4)
    np.testing.assert_allclose(model.transform(matrix), model.scores, atol=1e-4)
    unshifted = streamed(treated(matrix), 4)
    assert model.diagnostics["passes"] <= unshifted.diagnostics["passes"] + (route == "krylov")


@pytest.mark.parametrize(("dtype", "least"), [("f8", 1e-11), ("f4", 1e-4)])
def test_a_wide_spectrum_is_not_squared(route, turn, dtype, least):
    spectrum = least ** (np.arange(40) / 11)
    matrix = turn(with_spectrum(600, 100, spectrum)).astype(dtype)
    model = streamed(matrix, 12, center=False)
    np.testing.assert_allclose(model.s, spectrum[:12], rtol=1e-3)
    assert covers(model, error_of(model, matrix))
    assert model.error.high < 10 * least


@pytest.mark.parametrize("size", [1e-150, 1e150])
@pytest.mark.parametrize("scale", [False, True])
def test_any_magnitude_will_do(route, size, scale):
    plain, model = (streamed((DECAYING + 3) * by, 3, scale=scale) for by in (1, size))
    np.testing.assert_allclose(model.explained_variance_ratio, plain.explained_variance_ratio)
    np.testing.assert_allclose(model.mean, plain.mean * size)
    scores = model.transform((DECAYING + 3) * size) / (1 if scale else size)
    np.testing.assert_allclose(scores, plain.scores, atol=1e-6)


def test_a_short_side_takes_two_passes_or_one_without_the_scores():
    array, store = watched(stored(DECAYING, (50, 100)))
    exact = lc.pca(array, 5, memory="1MB")
    assert 12 < len(store.served) <= 2 * 12
    store.served.clear()
    once = lc.pca(array, 5, passes=1, memory="1MB")
    assert len(store.served) == 12
    np.testing.assert_allclose(once.components, exact.components, atol=1e-10)
    np.testing.assert_allclose(once.scores.compute(), exact.scores, atol=1e-10)


def test_what_fits_in_the_cache_is_read_once(no_gram):
    model = lc.pca(stored(FLAT, (50, 50)), 5, rng=0, memory="16MB")
    assert model.diagnostics["passes"] > 1
    assert model.reads.fraction == 1


@pytest.mark.parametrize("function", [lc.pca, lc.svd])
def test_passes_refine_and_an_unsettled_result_warns(no_gram, turn, function):
    matrix = turn(treated(FLAT))
    matrix = treated(matrix)
    exact, errors = values(matrix, 10), []
    for passes in (1, 2, 3):
        with pytest.warns(lc.AccuracyWarning, match="not settled.*raise passes"):
            result = streamed(matrix, 10, function, passes=passes)
        assert (result.reads.fraction, result.status) == (passes, "budget_exhausted")
        assert result.error.value == pytest.approx(error_of(result, matrix))
        errors.append(np.abs(result.s / exact - 1).max())
    assert all(later < earlier / 2 for earlier, later in itertools.pairwise(errors))
    settled = streamed(matrix, 10, function, passes=25)
    np.testing.assert_allclose(settled.s, exact, rtol=1e-4)
    assert settled.reads.fraction < 15


def test_a_budget_caps_the_passes(no_gram):
    with pytest.warns(lc.AccuracyWarning, match="raise budget"):
        assert streamed(FLAT, 10, budget=2.5).reads.fraction == 2
    with pytest.raises(lc.BudgetError, match="budget=1"):
        streamed(FLAT, 10, budget=0.5)


def test_svd_without_passes_reads_one():
    assert streamed(FLAT, 10, lc.svd).reads.fraction <= 1.1


@pytest.mark.parametrize("sparse", [False, True])
def test_a_share_of_the_variance_gives_the_least_rank(route, turn, sparse):
    matrix = turn(np.where(FLAT[:, :100] > 1, FLAT[:, :100] + 3, 0))
    shares = np.cumsum(values(treated(matrix), 100) ** 2) / np.sum(treated(matrix) ** 2)
    model = streamed(scipy.sparse.csr_array(matrix) if sparse else matrix, 0.8)
    assert (model.rank, model.status) == (np.searchsorted(shares, 0.8) + 1, "converged")


def test_sparse_blocks_stay_sparse(monkeypatch, rng):
    matrix = scipy.sparse.random_array((3000, 2800), density=0.002, rng=rng, format="csr")
    matrix = matrix * (1 / np.arange(1, 2801))
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array):
        toarray = kind.toarray

        def only_small(block, *arguments, toarray=toarray, **options):
            assert np.prod(block.shape) < 10_000
            return toarray(block, *arguments, **options)

        monkeypatch.setattr(kind, "toarray", only_small)
    model = lc.pca(matrix, 3, rng=0)
    monkeypatch.undo()
    np.testing.assert_allclose(model.s, values(treated(matrix.tocsc()[:, :300]), 3), rtol=1e-4)


def test_masked_columns_and_rows_are_left_out(route, turn):
    matrix = turn(DECAYING) + 50
    rows, columns = np.arange(len(matrix)) >= 30, np.arange(matrix.shape[1]) % 7 > 0
    exact = lc.pca(matrix[rows][:, columns], 4, scale=True)
    masked = np.where(rows[:, None] & columns, matrix, np.nan)
    model = streamed(masked, 4, scale=True)
    assert model.method == route
    np.testing.assert_allclose(model.explained_variance, exact.explained_variance, rtol=1e-4)
    np.testing.assert_allclose(model.components[:, columns], exact.components, atol=2e-3)
    np.testing.assert_array_equal(np.isnan(model.mean), ~columns)
    np.testing.assert_array_equal(np.isnan(model.scores[:, 0]), ~rows)
    np.testing.assert_allclose(model.transform(masked), model.scores, atol=1e-8)
    np.testing.assert_allclose(model.transform(matrix)[rows], model.scores[rows], atol=1e-8)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("passes", [None, 1, 2])
def test_scattered_gaps_are_filled(turn, scale, passes, rng):
    whole = turn(low_rank(600, 100, 4, 0.01, 0.7))
    whole = whole + 20 * rng.random(whole.shape[1])
    holed = np.where(rng.random(whole.shape) < 0.15, np.nan, whole)
    holed[5], holed[:, 9] = np.nan, np.nan
    with unwarned():
        model = streamed(holed, 4, scale=scale, passes=passes, memory="4MB")
    exact = treated(np.delete(np.delete(whole, 5, 0), 9, 1), scale=scale)
    # The deviations are those of the observed entries.
    np.testing.assert_allclose(model.s, values(exact, 4), rtol=0.01 if scale else 1e-3)
    assert covers(model, lc.verify(holed, model).value)
    rebuilt = model.inverse_transform(model.transform(holed))
    assert np.nanstd(rebuilt - whole) < 0.02
    assert model.reads.fraction < (passes or 3) + 0.1  # the first panel of a Gram pass


def test_a_share_and_a_tolerance_are_met_with_gaps(rng):
    holed = np.where(rng.random(DECAYING.shape) < 0.3, np.nan, DECAYING)
    for share in (0.6, 0.75, 0.85):
        model = lc.pca(holed, share, rng=0)
        shares = np.cumsum(model.explained_variance_ratio)
        assert model.status == "converged"
        assert shares[-1] >= share > shares[-1] - model.explained_variance_ratio[-1]
        tol = np.sqrt(1 - share)
        assert lc.verify(holed, lc.svd(holed, tol=tol, passes=5, rng=0)).value <= tol


def test_a_side_of_several_bands(turn, rng):
    for densities in (0.01, 0.2, np.where(rng.random(600) < 0.1, 0.01, 0.2)):
        kept = rng.random((700, 600)) < densities
        matrix = turn(scipy.sparse.csr_array(rng.random(kept.shape) * kept))
        model = lc.pca(matrix, 3, center=False)
        assert (model.method, model.diagnostics["passes"]) == ("gram", 2)
        np.testing.assert_allclose(model.s, values(matrix.toarray(), 3))


def test_constant_and_deficient_data(route):
    constant = streamed(np.full((200, 60), 0.1), 3, scale=True)
    assert (constant.rank, constant.status) == (0, "rank_deficient")
    np.testing.assert_array_equal(constant.inverse_transform(np.empty((1, 0))), [[0.1] * 60])
    deficient = streamed(low_rank(200, 60, 2) + 7, 5)
    assert (deficient.rank, deficient.status) == (2, "rank_deficient")
    assert deficient.explained_variance_ratio.sum() == pytest.approx(1)


def test_an_interrupted_run_resumes(route, tmp_path):
    array, store = watched(stored(DECAYING, (20, 100), tmp_path / "a"))
    call = {"source": array, "rank": 5, "scale": True, "rng": 0, "memory": "1MB"}
    whole = lc.pca(**call)

    def stop(progress):
        if progress.reads.fraction > 0.8 * whole.reads.fraction:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lc.pca(**call, workdir=tmp_path / "w", progress=stop)
    with pytest.raises(ValueError, match="checkpoint"):
        lc.pca(**call, workdir=tmp_path / "w", weights=np.arange(100))
    store.served.clear()
    resumed = lc.pca(**call, workdir=tmp_path / "w")
    assert len(store.served) < 0.5 * whole.reads.chunks
    np.testing.assert_array_equal(resumed.scores, whole.scores)


def test_scores_too_large_for_memory_go_to_disk(route):
    matrix = low_rank(40_000, 30, 6, 0.01)
    model = lc.pca(matrix, 6, memory="2MB", rng=0)
    assert not isinstance(model.scores, np.ndarray)
    np.testing.assert_allclose(model.scores.compute(), model.transform(matrix), atol=1e-9)


@pytest.mark.xdist_group("cluster")
def test_a_cluster_gives_the_same(tmp_path, rng):
    distributed = pytest.importorskip("distributed")
    holed = np.where(rng.random((300, 50)) < 0.05, np.nan, low_rank(300, 50, 3, 0.01))
    cases = [
        (DECAYING, {}),
        (DECAYING.T, {}),
        (holed, {}),
        (np.tile(holed, (9, 1)), {"lazy": True}),
    ]
    arrays = [stored(matrix, (50, 50), tmp_path / str(i)) for i, (matrix, _) in enumerate(cases)]

    def scores():
        for array, (_, options) in zip(arrays, cases, strict=True):
            model = lc.pca(array, 3, scale=True, rng=0, memory="2MB", **options)
            yield np.stack([model.scores, model.transform(array)])

    local, loopback = list(scores()), "127.0.0.1:0"
    addresses = {"dashboard_address": loopback, "worker_dashboard_address": loopback}
    with (
        distributed.LocalCluster(n_workers=1, host="127.0.0.1", **addresses) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as tasks,
    ):
        for remote, expected in zip(scores(), local, strict=True):
            np.testing.assert_allclose(remote, expected, atol=1e-9)
    assert any("on_worker" in str(task["key"]) for task in tasks.data)


def test_the_plan_is_what_runs(route):
    source = lc.as_oracle(DECAYING, chunks=(20, 20))
    plan = lc.plan(source, 5, kind="pca", passes=4, memory="1.5MB")
    assert (source.reads.entries, plan.method, plan.most.fraction) == (0, route, 4)
    assert plan.expected.fraction == pytest.approx(streamed(DECAYING, 5).reads.fraction, abs=1)
    assert lc.plan(source, 5, kind="svd", passes=3).method == route


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 1.5}, "share of the variance"),
        ({"rank": 101}, "the most is 100"),
        ({"passes": 0}, "passes must be at least 1"),
        ({"center": "pass"}, "True or False"),
        ({"weights": "area"}, "'coslat'"),
        ({"weights": "coslat"}, "needs one latitude"),
        ({"weights": np.ones(5)}, "needs 100 values"),
        ({"weights": -np.ones(100)}, "not negative"),
        ({"weights": np.zeros(100)}, "every weight is 0"),
    ],
)
@pytest.mark.parametrize("function", [lc.pca, lambda *a, **k: lc.plan(*a, kind="pca", **k)])
def test_bad_arguments_are_refused(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(DECAYING, **{"rank": 3} | options)


def test_nothing_but_gaps_is_refused(route):
    with pytest.raises(ValueError, match="missing"):
        lc.pca(np.full((50, 9), np.nan), 2)


@pytest.mark.parametrize("name", ["coil20", "basehock"])
def test_real_data_settle_to_the_exact_values(no_gram, data, name):
    matrix = real_matrix(data, name)[:1000]
    source = scipy.sparse.csr_array(matrix) if name == "basehock" else matrix
    model, centred = lc.pca(source, 10, rng=0, memory="24MB"), treated(matrix)
    exact = np.sqrt(np.linalg.eigvalsh(centred @ centred.T)[:-11:-1])
    np.testing.assert_allclose(model.s, exact, rtol=1e-4)
    assert model.diagnostics["passes"] <= 4
