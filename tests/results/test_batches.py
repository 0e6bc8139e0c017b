"""Products with stacks of vectors and of matrices, which SciPy allows from 1.18."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import low_rank, normal

import lazycur as lc

pytestmark = pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="batches came in SciPy 1.18"
)
N = 90
POINTS = np.random.default_rng(0).random((N, 2))
PHASES = np.exp(1j * POINTS[:, 0])
HERMITIAN = PHASES[:, None] * np.exp(-cdist(POINTS, POINTS)) * PHASES.conj() + 0.1 * np.eye(N)
UNSYMMETRIC = HERMITIAN * (1 + POINTS[:, 1])


def low_rank_result(decompose):
    matrix = low_rank(70, N, 3, dtype=complex)
    return decompose(matrix, 3, rng=0), matrix


def with_a_missing_column():
    matrix = low_rank(70, N, 3)
    matrix[:, 0] = np.nan
    return lc.svd(matrix, 3, rng=0), np.nan_to_num(matrix)


def hierarchical():
    return lc.hierarchical(UNSYMMETRIC, tol=1e-10, rng=0), UNSYMMETRIC


def hierarchical_preconditioner():
    return hierarchical()[0].preconditioner, np.linalg.inv(UNSYMMETRIC)


def psd_preconditioner():
    result = lc.cur(lc.as_oracle(HERMITIAN, psd=True), 5, rng=0)
    return result.preconditioner(0.1), np.linalg.inv(result.toarray() + 0.1 * np.eye(N))


OPERATORS = {
    "svd": lambda: low_rank_result(lc.svd),
    "cur": lambda: low_rank_result(lc.cur),
    "missing_column": with_a_missing_column,
    "hierarchical": hierarchical,
    "hierarchical_preconditioner": hierarchical_preconditioner,
    "psd_preconditioner": psd_preconditioner,
}


@pytest.mark.parametrize("batch", [(2,), (N,), (3, 1, 2), (0,)], ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_a_stack_is_multiplied_as_numpy_does(name, batch, rng):
    operator, matrix = OPERATORS[name]()
    m, n = matrix.shape
    x, y = normal(rng, (*batch, n, 4), complex), normal(rng, (*batch, m, 4), complex)
    adjoint = matrix.conj().T
    if name == "missing_column":  # it adds nothing going in, and is NaN coming out
        adjoint = np.where(np.arange(n)[:, None] == 0, np.nan, adjoint)
    for ours, exact in [
        (operator @ x, matrix @ x),
        (operator.H @ y, adjoint @ y),
        (y.mT @ operator, y.mT @ adjoint.conj().T),
        (operator.matvec(x[..., 0]), (matrix @ x)[..., 0]),
        (operator.rmatvec(y[..., 0]), (adjoint @ y)[..., 0]),
    ]:
        assert_allclose(ours, exact, atol=1e-6, strict=True)
