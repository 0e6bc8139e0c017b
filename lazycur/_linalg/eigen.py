"""The few leading eigenpairs of a Gram matrix."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lazycur._linalg.dense import TRUSTED_ROUNDINGS, adjoint, gaussian
from lazycur._types import Array

_ROWS_PER_VECTOR = 16  # with fewer, reducing the whole matrix costs less than Lanczos steps do
_MOST_RESTARTS = 10  # by then the steps have cost about as much as that reduction


def leading_eigenpairs(gram: Array, count: int) -> tuple[Array, Array]:
    """Return the ``count`` largest eigenvalues, in rising order, and their vectors."""
    size, trace = len(gram), gram.trace()
    if size >= _ROWS_PER_VECTOR * count and np.isrealobj(gram) and trace:
        # ARPACK's tolerance turns absolute for small values.
        scaled = LinearOperator(gram.shape, lambda x: gram @ x / trace, dtype=gram.dtype)
        start = gaussian(np.random.default_rng(0), (size, 1), gram.dtype)[:, 0]
        try:
            values, vectors = eigsh(scaled, count, which="LA", v0=start, maxiter=_MOST_RESTARTS)
        except ArpackError:
            pass
        else:
            if _are_the_leading(gram, trace * values, vectors):
                return trace * values, vectors
    last = (size - count, size - 1)
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=last, check_finite=False)
    return values, vectors


def _are_the_leading(gram: Array, values: Array, vectors: Array) -> bool:
    """Tell whether these values are distinct and above all others, as Lanczos can miss a repeat."""
    margin = TRUSTED_ROUNDINGS**0.5 * np.finfo(gram.dtype).eps * values[-1]
    if np.diff(values, prepend=0).min() <= margin:
        return False
    if gram.trace() - values.sum() < values[0] - margin:
        return True
    lead = (vectors * values) @ adjoint(vectors)
    lead -= gram
    lead.flat[:: len(gram) + 1] += values[0] - margin
    (potrf,) = scipy.linalg.get_lapack_funcs(("potrf",), (lead,))
    return not potrf(lead.T, overwrite_a=True, clean=False)[1]
