"""The CUR of a positive semidefinite matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lazycur._linalg.dense import adjoint, svd
from lazycur._linalg.qr import triangular_factor
from lazycur._linalg.tall import Mapped, Tall
from lazycur._oracle.sources.calling import checked_values
from lazycur._oracle.sources.function import checked_points
from lazycur._results.cur import CUR, Core, Skeleton
from lazycur._results.factors import public, times, transposed_times
from lazycur._results.layout import Layout
from lazycur._results.operator import Preconditioner
from lazycur._results.report import Report
from lazycur._types import Array

Kernel = Callable[[Any, Any], ArrayLike]

_FEATURE_ENTRIES = 1 << 18


def symmetric_skeleton(indices: Array, columns: Tall) -> Skeleton:
    """Return the skeleton whose rows are the adjoint of its columns, stored once."""
    rows = Mapped(columns, np.conj) if columns.dtype.kind == "c" else columns
    return Skeleton(indices, indices, columns, rows)


class PsdCUR(CUR):
    """A positive semidefinite CUR, ``F @ F.conj().T``, in which ``R`` is the adjoint of ``C``.

    Attributes
    ----------
    trace_error : float
        ``trace(A - result) / trace(A)``, exact. The residual is positive semidefinite, so this is
        also the relative error in the nuclear norm.
    landmarks : array or None
        The chosen points, where the source was a kernel.
    """

    def __init__(
        self,
        indices: Array,
        columns: Tall,
        root: Array,
        report: Report,
        trace_error: float,
        landmarks: Any = None,
        kernel: Kernel | None = None,
    ) -> None:
        super().__init__(symmetric_skeleton(indices, columns), Core(root, root.conj()), report)
        self.trace_error, self.landmarks, self._kernel = trace_error, landmarks, kernel

    @cached_property
    def R(self) -> Any:
        """The chosen rows: the adjoint of ``C``."""
        return self.C.conj().T

    @cached_property
    def F(self) -> Any:
        """The features of the source's own points, ``(n, rank)``."""
        if isinstance(self._skeleton.columns, np.ndarray):
            return self._skeleton.columns @ self._core.left
        return public(self._model.left, self.missing_rows)

    def features(self, points: Any, kernel: Kernel | None = None) -> Array:
        """Return features of new points, whose inner products approximate the kernel.

        A saved result holds no code, so after `load` pass the ``kernel`` again.
        """
        kernel = kernel or self._kernel
        if self.landmarks is None:
            raise ValueError(
                "this result has no points; give transform() rows of the matrix instead"
            )
        if kernel is None:
            raise ValueError("a saved result holds no code; pass kernel= again")
        points = checked_points(points, "points")
        features = np.empty((points.shape[0], self.rank), self.dtype)
        step = max(1, _FEATURE_ENTRIES // max(1, len(self.column_indices)))
        usage = "kernel(X, Y) must return shape (len(X), len(Y))"
        for start in range(0, len(features) if self.rank else 0, step):
            part = np.arange(start, min(start + step, len(features)))
            returned = kernel(points[part], self.landmarks)
            values = checked_values(
                returned, part, self.column_indices, False, self.dtype, "kernel", usage
            )
            features[part] = values @ self._core.left
        return features

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        _, s, vh = svd(triangular_factor(self._model.left))
        return s**2, vh

    def solve(self, b: ArrayLike, regularization: float) -> Array:
        """Return the x of ``(result + regularization * I) x = b``, for one b or several columns."""
        shift, given = _checked_shift(regularization), np.asarray(b)
        if given.ndim not in (1, 2) or len(given) != self.shape[0]:
            raise ValueError(f"b must have {self.shape[0]} rows; its shape is {given.shape}")
        columns = given.reshape(len(given), -1)
        eigenvalues, vh = self._spectrum
        projected = vh @ transposed_times(self._model.right, columns)
        inside = times(self._model.left, adjoint(vh) @ (projected / (eigenvalues + shift)[:, None]))
        x = ((columns - inside) / shift).reshape(given.shape)
        return np.asarray(x, np.result_type(self.dtype, given.dtype))

    def preconditioner(self, regularization: float) -> Any:
        """Return `solve` as a ``LinearOperator``, for the ``M`` of SciPy's iterative solvers."""
        _checked_shift(regularization)
        return Preconditioner(self, lambda b, _adjoint: self.solve(b, regularization))

    def _layout(self) -> Layout:
        general = super()._layout()
        small = {name: values for name, values in general.small.items() if name != "core_right"}
        landmarks = (
            self.landmarks.toarray() if hasattr(self.landmarks, "toarray") else self.landmarks
        )
        if landmarks is not None and landmarks.dtype.kind in "biufc":
            small["landmarks"] = landmarks
        return Layout(
            {"kind": "psd_cur", "trace_error": float(self.trace_error)}, general.left, None, small
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts = super()._facts()
        return [*facts[:3], ("trace error", f"{self.trace_error:.3g} (exact)"), *facts[3:]]


def _checked_shift(regularization: float) -> float:
    if not 0 < regularization < np.inf:
        raise ValueError(
            "regularization must be positive, as a low-rank matrix has no inverse; "
            f"it is {regularization}"
        )
    return float(regularization)
