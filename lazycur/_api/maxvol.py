"""``maxvol``."""

import numpy as np
from numpy.typing import ArrayLike

from lazycur._checks import check_above, check_count
from lazycur._linalg.maxvol import dominant_rows
from lazycur._linalg.tall import total_energy
from lazycur._linalg.threads import single_threaded_blas
from lazycur._oracle.source import dense, working_dtype
from lazycur._types import Array


def maxvol(B: ArrayLike, n: int | None = None, *, tol: float = 1.05) -> Array:
    """Choose rows of a tall matrix that have locally maximal volume.

    No swap of one row raises the volume, the product of the singular values, by more than the
    factor ``tol``. So every entry of ``B @ pinv(B[rows])`` is at most ``tol`` in magnitude.

    Parameters
    ----------
    B : (m, r) array
        Real or complex. If its rank is below r, the volume is that of a basis of its range.
    n : int, optional
        The number of rows; r by default. With fewer, the basis is the n leading singular vectors.
    tol : float
        At least 1.

    Returns
    -------
    array
        ``n`` distinct row indices.
    """
    matrix = dense(B)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"B must be a matrix with rows and columns; its shape is {matrix.shape}")
    matrix = matrix.astype(working_dtype(matrix.dtype), copy=False)
    check_count("n", n, optional=True)
    check_above("tol", tol, np.nextafter(1, 0))
    count = matrix.shape[1] if n is None else int(n)
    if count > len(matrix):
        raise ValueError(
            f"cannot choose {count} rows of {len(matrix)}; lower n, or pass the transpose"
        )
    with single_threaded_blas():
        with np.errstate(all="ignore"):
            total = total_energy(matrix)
        if not 1e-20 < total < 1e20:
            if not np.isfinite(matrix).all():
                i, j = np.argwhere(~np.isfinite(matrix))[0]
                raise ValueError(
                    f"entry ({i}, {j}) of B is {matrix[i, j]}; remove or mend that row"
                )
            matrix = matrix / (np.abs(matrix).max() or 1)
        return dominant_rows(matrix, count, max(tol, 1 + 1e-10)).astype(np.int64)
