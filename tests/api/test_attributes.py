"""Every public attribute beside a dense reference, on complex data, by every route."""

import numpy as np
import pytest
import scipy.sparse
from kernel_support import covariance, relative, uniform, whole
from numpy.testing import assert_allclose
from support import low_rank, normal

import lazycur as lc

RANK = 3
TALL = (
    low_rank(6000, 60, RANK, 1e-3, 0.5, "c16") + normal(np.random.default_rng(1), 60, "c16") * 0.1
)
#: The chunks of the tall matrix, the options, and the method that they lead to.
ROUTES = {
    "gram": ((100, 60), {}, "gram"),
    "unread_scores": ((100, 60), {"passes": 1}, None),
    "krylov": ((100, 60), {"memory": "390KB"}, "krylov"),
    "tiles": ((500, 10), {"memory": "1MB"}, "krylov"),
    "sample": ((20, 60), {"lazy": True}, "row_sample"),
}


def close(found, expected, tolerance):
    assert np.shape(found) == np.shape(expected)
    assert relative(np.asarray(found), expected) <= tolerance


def check_as_a_matrix(result, treated, tolerance):
    """Check what all results share."""
    dense, (m, n), rng = result.toarray(), treated.shape, np.random.default_rng(0)
    assert (result.shape, result.dtype, result.rank) == (treated.shape, treated.dtype, RANK)
    assert result.error.value == pytest.approx(relative(dense, treated), rel=tolerance)
    x, y = normal(rng, (n, 2), "c16"), normal(rng, m, "c16")
    close(result @ x, dense @ x, 1e-10)
    close(result.H @ y, dense.conj().T @ y, 1e-10)
    close(result.T @ y, dense.T @ y, 1e-10)
    close(result.block([5, 2], [-1, 0]), dense[np.ix_([5, 2], [-1, 0])], 1e-10)
    close(result.to_dask().compute(), dense, 1e-10)
    assert result.history[-1] == (result.reads.fraction, result.error.value)


@pytest.mark.filterwarnings("ignore:the singular values have not settled after 1 pass")
@pytest.mark.parametrize("gaps", ["none", "lines", "scattered"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_pca(route, wide, gaps):
    chunks, options, method = ROUTES[route]
    complete, given, rng = TALL, TALL.copy(), np.random.default_rng(0)
    if gaps == "scattered":
        given[rng.random(given.shape) < 0.05] = np.nan
    if wide:
        complete, given, chunks = complete.T, given.T, chunks[::-1]
    rows = np.arange(len(given)) % 5 != 2 if gaps == "lines" else np.ones(len(given), bool)
    given[~rows], weights = np.nan, rng.uniform(1, 2, given.shape[1])
    source = lc.as_oracle(given, chunks=chunks)
    model = lc.pca(source, RANK, scale=True, weights=weights, rng=0, **options)
    assert method in (None, model.method) or gaps == "scattered"
    loose = route == "sample" or gaps == "scattered" or (route == "unread_scores" and wide)
    tolerance = 0.1 if route == "sample" else 0.02 if loose else 1e-4

    mean, scale = complete[rows].mean(axis=0), np.nanstd(given, axis=0)
    assert np.linalg.norm(model.mean - mean) < tolerance * np.linalg.norm(scale)
    close(model.scale, scale, tolerance)
    assert_allclose(model.weights, weights)
    _, s, vh = np.linalg.svd((complete[rows] - mean) / scale * weights, full_matrices=False)
    assert_allclose(model.s, s[:RANK], rtol=tolerance)
    assert_allclose(model.explained_variance, s[:RANK] ** 2 / (rows.sum() - 1), rtol=2 * tolerance)
    assert_allclose(model.explained_variance_ratio, (s**2 / (s @ s))[:RANK], rtol=2 * tolerance)
    # The columns are scaled to a variance of 1, which fixes the total whatever the sample.
    total = model.explained_variance[0] / model.explained_variance_ratio[0]
    assert total == pytest.approx(
        weights @ weights * rows.sum() / (rows.sum() - 1), rel=0.01 + 0.04 * wide * loose
    )
    components, scores = np.asarray(model.components), np.asarray(model.scores)
    close(np.abs(components @ vh[:RANK].conj().T), np.eye(RANK), 2 * tolerance)
    close(scores[rows], np.asarray(model.U)[rows] * model.s, 1e-12)
    close(model.transform(given)[rows], scores[rows], tolerance)
    close(model.inverse_transform(scores)[rows], complete[rows], 0.1)
    assert np.isnan(scores[~rows]).all()
    assert model.error.value == pytest.approx(
        lc.verify(source, model).value, rel=0.05 + 0.3 * loose
    )
    if model.s_interval is not None:
        low, high = model.s_interval.T
        assert (low <= model.s).all() and (model.s <= high).all()
        assert (model.least_correlation > 0.9).all()


SOURCES = {
    "whole": (lambda a: lc.as_oracle(a, chunks=(100, 60)), {"method": "pass"}),
    "streamed": (lambda a: lc.as_oracle(a, chunks=(100, 60)), {"method": "pass", "memory": "2MB"}),
    "tiles": (lambda a: lc.as_oracle(a, chunks=(500, 10)), {"method": "pass", "memory": "1MB"}),
    "sparse": (lambda a: lc.as_oracle(scipy.sparse.csr_array(a)), {"method": "pass"}),
    "strips": (lambda a: lc.as_oracle(a, chunks=(10, 2)), {"method": "strips"}),
    "function": (lambda a: lc.from_function(lambda i, j: a[i, j], a.shape), {}),
    "lazy": (lambda a: lc.as_oracle(a, chunks=(20, 60)), {"lazy": True}),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("route", SOURCES)
def test_svd(route, wide):
    opened, options = SOURCES[route]
    matrix, source = (TALL.T, opened(TALL).T) if wide else (TALL, opened(TALL))
    result, (_, s, vh) = lc.svd(source, RANK, rng=0, **options), np.linalg.svd(matrix, False)
    check_as_a_matrix(result, matrix, 0.15)
    assert result.error.value < 1.2 * np.linalg.norm(s[RANK:]) / np.linalg.norm(s)
    U, values, Vh = map(np.asarray, result)
    tolerance = 0.1 if route == "lazy" else 0.01
    assert_allclose(values, s[:RANK], rtol=tolerance)
    close(U * values @ Vh, result.toarray(), 1e-10)
    close(U.conj().T @ U, np.eye(RANK), 2 * tolerance)
    close(np.abs(Vh @ vh[:RANK].conj().T), np.eye(RANK), 2 * tolerance)
    close(result.transform(result.toarray()), U * values, 1e-9)
    close(result.inverse_transform(U * values), result.toarray(), 1e-10)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("route", SOURCES)
def test_cur(route, wide):
    opened, options = SOURCES[route]
    matrix, source = (TALL.T, opened(TALL).T) if wide else (TALL, opened(TALL))
    result = lc.cur(source, RANK, rng=0, **options)
    check_as_a_matrix(result, matrix, 0.15)
    s = np.linalg.svd(matrix, compute_uv=False)
    assert result.error.value < 2 * np.linalg.norm(s[RANK:]) / np.linalg.norm(s)
    C, R = np.asarray(result.C), np.asarray(result.R)
    assert_allclose(C, matrix[:, result.column_indices])
    assert_allclose(R, matrix[result.row_indices])
    close(C @ result.U @ R, result.toarray(), 1e-9)
    close(result.svd().toarray(), result.toarray(), 1e-10)
    close(result.inverse_transform(result.transform(matrix)), result.toarray(), 1e-9)
    gappy = matrix[:50].copy()
    gappy[:, result.column_indices[0]] = np.nan
    close(result.inverse_transform(result.transform(gappy)), matrix[:50], 0.2)


def test_a_hierarchical_error_estimate_is_unbiased():
    ratios = []
    for seed in range(5):
        oracle = covariance(uniform(1500, seed))
        H = lc.hierarchical(oracle, tol=1e-5, rng=seed)
        ratios.append(H.error.value / relative(H.toarray(), whole(oracle)))
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
