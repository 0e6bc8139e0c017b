"""Partial Cholesky factorisations that hold only the columns and the residual's diagonal."""

import numpy as np

from lazycur._estimation.estimate import estimate_error
from lazycur._estimation.holdout import Holdout, SamplingWeights, draw_holdout
from lazycur._goal import Diagnostics, Selection
from lazycur._linalg.dense import adjoint, double, rounding_level, row_energies
from lazycur._linalg.qr import invert_triangular
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Product, Tall, per_row
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core
from lazycur._results.psd import symmetric_skeleton
from lazycur._results.report import ErrorEstimate, Status, no_indices
from lazycur._skeleton.store import ColumnStore
from lazycur._types import Array


def _not_psd(evidence: str) -> ValueError:
    return ValueError(
        f"the matrix is not symmetric (Hermitian) positive semidefinite: {evidence}; "
        "drop psd=True, or mend the matrix"
    )


def require_psd(reader: Reader, name: str, n_rows: int | None, n_columns: int | None) -> None:
    """Refuse what a method for positive semidefinite matrices cannot take."""
    if reader.shape[0] != reader.shape[1]:
        raise ValueError(
            f"method={name!r} is for positive semidefinite matrices, "
            f"and the shape is {reader.shape}; use 'cross'"
        )
    if n_rows is not None and n_columns is not None and n_rows != n_columns:
        raise ValueError(f"method={name!r} takes the same rows as columns; give only n_columns")


class Cholesky:
    """The factor ``C @ root`` of the pivots so far. Signs of a false ``psd`` raise."""

    def __init__(self, reader: Reader, expected: int) -> None:
        self.reader, self.store = reader, ColumnStore(reader, expected)
        diagonal = reader.diagonal()
        self.diagonal = diagonal.real.astype(float)
        # Generous, since kernels are often computed with less than full precision.
        self._slack = 30 * np.sqrt(np.finfo(reader.dtype).eps) * float(np.abs(diagonal).max())
        if (odd := np.abs(diagonal - np.abs(diagonal)) > self._slack).any():
            at = int(np.argmax(odd))
            raise _not_psd(f"diagonal entry ({at}, {at}) is {diagonal[at] / reader.scale}")
        self.pivots, self.root = no_indices(), np.zeros((0, 0), double(reader.dtype))
        self.residuals = np.maximum(self.diagonal, 0)
        #: Residuals below this are rounding error.
        self.floor = rounding_level(reader.dtype) * (self.residuals + self.residuals.max() / 16)

    @property
    def columns(self) -> Tall:
        """C."""
        return self.store.get(self.pivots)

    def usable(self) -> Array:
        """Return the residual diagonal, with 0 where it is only rounding error."""
        return np.where(self.residuals > self.floor, self.residuals, 0)

    def check_block(self, indices: Array, block: Array) -> None:
        """Refuse a principal submatrix that is not Hermitian, or that contradicts the diagonal."""
        asymmetry = np.abs(block - adjoint(block))
        if asymmetry.max(initial=0) > self._slack:
            i, j = indices[list(np.unravel_index(asymmetry.argmax(), asymmetry.shape))]
            raise _not_psd(f"entries ({i}, {j}) and ({j}, {i}) disagree")
        if (wrong := np.abs(block.diagonal() - self.diagonal[indices]) > self._slack).any():
            at = indices[np.argmax(wrong)]
            raise ValueError(
                f"diagonal= disagrees with the kernel at entry ({at}, {at}); correct it, or drop it"
            )

    def schur_complement(self, indices: Array, block: Array) -> Array:
        """Return the residual's principal submatrix, given the matrix's."""
        self.check_block(indices, block)
        factor = self.columns[indices] @ self.root
        return np.asarray(block - factor @ adjoint(factor))

    def extend(self, pivots: Array, upper: Array) -> None:
        """Read more pivots, given the upper Cholesky factor of their Schur complement."""
        known = self.columns[pivots] @ self.root
        inverse = invert_triangular(upper)
        added = np.vstack([-self.root @ (adjoint(known) @ inverse), inverse])
        self.root = np.hstack(
            [np.vstack([self.root, np.zeros((len(pivots), self.root.shape[1]))]), added]
        )
        self.pivots = np.concatenate([self.pivots, pivots])
        self.check_block(pivots, self.columns[pivots][:, -len(pivots) :])
        self.set_residuals(self.residuals - per_row(row_energies, Product(self.columns, added)))
        self.residuals[self.pivots] = 0

    def set_residuals(self, residuals: Array) -> None:
        """Take a new residual diagonal, which in a positive semidefinite matrix is not negative."""
        at = int(np.argmin(residuals))
        if residuals[at] < -self._slack:
            raise _not_psd(f"elimination leaves a negative diagonal entry at ({at}, {at})")
        # A negative one shows the true level of the noise, and pivots below that would magnify it.
        self.floor = np.maximum(self.floor, -8 * residuals[at])
        self.residuals = np.maximum(residuals, 0)

    def draw_test(self, rng: np.random.Generator, thoroughness: float) -> Holdout:
        """Read test entries, aimed at where the matrix and the residual are large."""
        weights = normalised(self.residuals) + normalised(np.maximum(self.diagonal, 0))
        rows, columns = (SamplingWeights(side.totals(weights)) for side in self.reader.grid)
        return draw_holdout(self.reader, rng, rows, columns, thoroughness, complete=True)

    def error_of(
        self, holdout: Holdout, count: int, root: Array, residuals: Array | None = None
    ) -> ErrorEstimate:
        """Estimate the error of the first pivots; ``residuals`` bound each entry of it."""
        pivots = self.pivots[:count]
        model = symmetric_skeleton(pivots, self.store.get(pivots)).with_core(
            Core(root, root.conj())
        )
        predicted = holdout.predict(model)
        if residuals is not None:
            bounds = np.sqrt(
                residuals[holdout.rows][:, :, None] * residuals[holdout.columns][:, None, :]
            )
            excess = (np.abs(holdout.values - predicted) - 1.01 * bounds) * ~holdout.gaps
            if excess.max(initial=0) > 2 * self._slack:
                tile, down, across = np.unravel_index(excess.argmax(), excess.shape)
                i, j = holdout.rows[tile, down], holdout.columns[tile, across]
                raise _not_psd(f"entry ({i}, {j}) is larger than the residual's diagonal allows")
        error = estimate_error(holdout, predicted)
        self.reader.report(error.value)
        return error

    def selection(self, root: Array, holdout: Holdout, cut_short: Status | None) -> Selection:
        """Return the result with this root, whose rows are those of the first pivots."""
        pivots = self.pivots[: len(root)]
        if root is not self.root:
            self.set_residuals(
                self.diagonal - per_row(row_energies, Product(self.store.get(pivots), root))
            )
        diagnostics = Diagnostics(
            self.error_of(holdout, len(root), root, self.residuals), cut_short
        )
        trace = float(self.diagonal.sum())
        return Selection(
            symmetric_skeleton(pivots, self.store.keep(pivots)),
            Core(root, root.conj()),
            "intersection",
            diagnostics,
            trace_error=float(self.residuals.sum()) / trace if trace > 0 else 0.0,
        )
