import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from support import error_of, low_rank, normal

import lazycur as lc


@pytest.fixture(
    params=[(f, t) for f in (lc.cur, lc.svd) for t in (float, complex)],
    ids=lambda p: f"{p[0].__name__}-{p[1].__name__}",
)
def case(request):
    decompose, dtype = request.param
    matrix = low_rank(300, 200, 4, dtype=dtype)
    return matrix, decompose(matrix, 4, rng=0)


def test_products_equal_the_matrixs(case, rng):
    matrix, result = case
    x, y = normal(rng, (200, 3), complex), normal(rng, (300, 2), complex)
    assert isinstance(result, scipy.sparse.linalg.LinearOperator)
    for ours, exact in [
        (result @ x, matrix @ x),
        (result @ x[:, 0], matrix @ x[:, 0]),
        (result.H @ y, matrix.conj().T @ y),
        (result.T @ y, matrix.T @ y),
        (y.T @ result, y.T @ matrix),
        (result.rmatvec(y[:, 0]), matrix.conj().T @ y[:, 0]),
        (result.block([5, -1, 5], slice(None, None, 7)), matrix[[5, -1, 5], ::7]),
        (result.to_dask().compute(), matrix),
        (pickle.loads(pickle.dumps(result)).toarray(), matrix),
    ]:
        assert ours.shape == exact.shape and error_of(ours, exact) < 1e-13


def test_transform_and_its_inverse_rebuild_new_rows(case, rng):
    matrix, result = case
    new = rng.standard_normal((7, 300)) @ matrix
    gappy = np.where(rng.random(new.shape) < 0.5, np.nan, new)
    for rows in (new, gappy, np.ma.masked_invalid(gappy), scipy.sparse.csr_matrix(new)):
        scores = result.transform(rows)
        assert scores.shape == (7, 4) and error_of(result.inverse_transform(scores), new) < 1e-12
    assert result.inverse_transform(result.transform(new[0])).shape == (200,)
    assert np.isnan(result.transform(np.full(200, np.nan))).all()
    with pytest.raises(ValueError, match=r"\(count, 200\)"):
        result.transform(matrix.T)


def test_the_factors_are_what_they_claim(case):
    matrix, result = case
    if isinstance(result, lc.CUR):
        assert error_of(result.C @ result.U @ result.R, matrix) < 1e-12
        np.testing.assert_array_equal(result.C, matrix[:, result.column_indices])
        np.testing.assert_array_equal(result.R, matrix[result.row_indices])
    U, s, Vh = result if isinstance(result, lc.SVD) else result.svd()
    np.testing.assert_allclose(s, np.linalg.svd(matrix, compute_uv=False)[:4])
    np.testing.assert_allclose(U.conj().T @ U, np.eye(4), atol=1e-14)
    np.testing.assert_allclose(Vh @ Vh.conj().T, np.eye(4), atol=1e-14)
    assert error_of(U * s @ Vh, matrix) < 1e-13


def test_singular_vectors_stay_orthonormal_down_to_rounding():
    U, s, Vh = lc.svd(lc.gallery.hilbert(5000), tol=1e-13, rng=0)
    assert s[-1] < 1e-11 * s[0]
    for factor in (U, Vh.T):
        np.testing.assert_allclose(factor.T @ factor, np.eye(len(s)), atol=1e-13)


def test_a_result_describes_itself_briefly(case):
    _, result = case
    assert (
        len(repr(result)) < 120 and "rank 4" in repr(result) and "rank_reached" in result.summary()
    )
    assert result.status == "rank_reached" and result.status is lc.Status.RANK_REACHED


def test_verify_is_exact_in_one_pass():
    matrix = low_rank(700, 900, 5, 1e-2, dtype="f4")
    result, oracle = lc.cur(matrix, 5, rng=0), lc.as_oracle(matrix, chunks=(64, 100))
    error = lc.verify(oracle, result, memory="1MB")
    assert oracle.reads.fraction == 1 and error.exact and error.low == error.value == error.high
    assert error.value == pytest.approx(error_of(result, matrix), rel=1e-4)
    assert error.max_abs == pytest.approx(np.abs(result.toarray() - matrix).max(), rel=1e-3)
    with pytest.raises(ValueError, match="same variable and row_dims"):
        lc.verify(matrix.T, result)
    with pytest.raises(TypeError, match="source goes first"):
        lc.verify(matrix, matrix)
