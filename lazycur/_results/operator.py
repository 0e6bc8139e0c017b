"""SciPy's ``LinearOperator``, made from a product with the columns of one dense matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lazycur._oracle.source import dense
from lazycur._types import Array, DType


class _Operator(LinearOperator):  # type: ignore[misc]
    """An operator whose subclass multiplies two-dimensional arrays only.

    Since SciPy 1.18, ``matvec`` also takes a stack of vectors, ``(..., n)``, and ``matmat`` a stack
    of matrices, ``(..., n, k)``. Their vectors become the columns of one matrix here.
    """

    shape: tuple[int, int]
    dtype: DType

    def _times(self, columns: Array, adjoint: bool) -> Array:
        """Return the product of this operator, or of its adjoint, with a matrix."""
        raise NotImplementedError

    def _times_stack(self, x: Any, adjoint: bool) -> Array:
        stack = np.moveaxis(dense(x), -2, 0)
        product = self._times(stack.reshape(len(stack), -1), adjoint)
        return np.moveaxis(product.reshape(len(product), *stack.shape[1:]), 0, -2)

    def _matmat(self, x: Any) -> Array:
        return self._times_stack(x, adjoint=False)

    def _rmatmat(self, x: Any) -> Array:
        return self._times_stack(x, adjoint=True)

    # SciPy gives the results of these two their final shape.
    def _matvec(self, x: Array) -> Array:
        return self._matmat(x.reshape(-1, self.shape[1]).T).T

    def _rmatvec(self, x: Array) -> Array:
        return self._rmatmat(x.reshape(-1, self.shape[0]).T).T


class Preconditioner(_Operator):
    """An approximate inverse of an operator, given by a function like `_Operator._times`."""

    def __init__(self, of: _Operator, solve: Callable[[Array, bool], Array]) -> None:
        super().__init__(of.dtype, of.shape)
        self._solve = solve

    def _times(self, columns: Array, adjoint: bool) -> Array:
        return self._solve(columns, adjoint)
