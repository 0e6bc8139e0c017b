"""What every result can do."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from lazycur._linalg.dense import norm
from lazycur._linalg.lowrank import LowRank
from lazycur._linalg.posterior import RowModel, row_batches
from lazycur._oracle.indices import as_array, checked_index, length
from lazycur._oracle.labels import Labels, plain_labels
from lazycur._oracle.limits import require_fit
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import dense
from lazycur._results.alignment import aligned_rows
from lazycur._results.display import as_html, as_text
from lazycur._results.factors import among, as_dask, blanked, times, transposed_times
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.layout import Layout
from lazycur._results.new_rows import given_rows
from lazycur._results.operator import _Operator
from lazycur._results.report import ErrorEstimate, Report, Status
from lazycur._types import Array, DType, IndexLike

_DASK_BLOCK_ENTRIES = 1 << 24


class Result(_Operator):
    """A low-rank approximation, as a SciPy ``LinearOperator``: the base of `CUR` and `SVD`.

    Rows and columns that are missing throughout are NaN wherever they come out. Where they go in,
    as in ``result @ x``, they add nothing.
    """

    shape: tuple[int, int]
    dtype: DType
    _read_from: str | None = None  # the saved result that its factors are still read from

    def __init__(self, model: LowRank, report: Report) -> None:
        super().__init__(model.left.dtype, (model.left.shape[0], model.right.shape[0]))
        self._model, self._report = model, report

    @property
    def rank(self) -> int:
        """The rank of the approximation."""
        return self._model.rank

    @property
    def error(self) -> ErrorEstimate:
        """The relative Frobenius error, with a 95% interval."""
        return self._report.error

    @property
    def status(self) -> Status:
        """Why the decomposition stopped."""
        return self._report.status

    @property
    def reads(self) -> Reads:
        """What the decomposition read, the error estimate included."""
        return self._report.reads

    @property
    def method(self) -> str:
        """The name of the method that ran; for ``"auto"``, the one that it chose."""
        return self._report.method

    @property
    def reason(self) -> str | None:
        """Why that method ran, and any change of course. Results of earlier versions have None."""
        return self._report.reason

    @property
    def labels(self) -> Labels:
        """The source's dimension names and coordinates, as ``labels.rows`` and ``.columns``."""
        return self._report.labels

    @property
    def missing_rows(self) -> Array:
        """The rows in which every entry that was read is missing."""
        return self._report.missing_rows

    @property
    def missing_columns(self) -> Array:
        """The columns in which every entry that was read is missing."""
        return self._report.missing_columns

    @property
    def missing_fraction(self) -> float:
        """The share of the entries read that were missing."""
        return self._report.missing_fraction

    @property
    def history(self) -> tuple[tuple[float, float], ...]:
        """The passes read and the estimated error, each time that the error was estimated."""
        return self._report.history

    @property
    def diagnostics(self) -> Mapping[str, float]:
        """Figures particular to the method; its class in `lazycur.methods` lists them."""
        return self._report.diagnostics

    def _product(self, model: LowRank, x: Array, skipped: Array, undefined: Array) -> Array:
        if len(skipped):
            x = x.copy()
            x[skipped] = 0
        product = times(model.left, transposed_times(model.right, x))
        product[undefined] = np.nan
        return product

    def _times(self, columns: Array, adjoint: bool) -> Array:
        if adjoint:
            return self._product(
                self._model.T, columns.conj(), self.missing_rows, self.missing_columns
            ).conj()
        return self._product(self._model, columns, self.missing_columns, self.missing_rows)

    def block(self, I: IndexLike, J: IndexLike) -> Array:
        """Return rows ``I`` crossed with columns ``J`` of the approximation."""
        rows = checked_index(I, self.shape[0], "row")
        columns = checked_index(J, self.shape[1], "column")
        require_fit(
            length(rows) * length(columns) * self.dtype.itemsize,
            f"a dense array of {length(rows):,} x {length(columns):,}",
            "use products, smaller blocks, or to_dask()",
        )
        block = self._model.block(rows, columns)
        if len(self.missing_rows) or len(self.missing_columns):
            block[among(as_array(rows), self.missing_rows)] = np.nan
            block[:, among(as_array(columns), self.missing_columns)] = np.nan
        return block

    def toarray(self) -> Array:
        """Return the whole approximation; `MemoryLimitError` if it cannot fit."""
        return self.block(slice(None), slice(None))

    def to_dask(self) -> Any:
        """Return the approximation as a dask array, each block computed from the factors."""
        import dask.array

        m, n = self.shape
        model = self._model
        if not self.rank:  # a factor needs a column to carry the missing rows' NaN
            model = LowRank(
                *(np.broadcast_to(np.zeros(1, self.dtype), (size, 1)) for size in (m, n))
            )
        side = int(_DASK_BLOCK_ENTRIES**0.5)
        most = _DASK_BLOCK_ENTRIES // model.rank
        left = as_dask(
            blanked(model.left, self.missing_rows), min(most, _DASK_BLOCK_ENTRIES // min(n, side))
        )
        right = as_dask(
            blanked(model.right, self.missing_columns),
            min(most, _DASK_BLOCK_ENTRIES // min(m, side)),
        )
        meta = np.empty((0, 0), self.dtype)
        return dask.array.blockwise(
            np.inner, "ij", left, "ik", right, "jk", concatenate=True, meta=meta
        )

    def transform(self, new_rows: ArrayLike) -> Array:
        """Return the scores of rows like the source's, of shape ``(len(new_rows), rank)``.

        An `SVD` projects them on ``Vh``. A `CUR` uses only their entries in the chosen columns. A
        gap counts as its expected value, given the rest of its row, and the source's ``missing``
        value marks one too. Rows with labels, as from xarray, AnnData or a data frame, are matched
        to the source's columns by those, and must have all of them.
        After `standardize`, the rows must be standardized alike; only a `PCA` does that itself.
        """
        given = given_rows(new_rows, self._report, "new_rows")
        rows = _as_matrix(given)
        if not scipy.sparse.issparse(rows) and len(self.missing_columns):
            rows = rows.copy()
            rows[:, self.missing_columns] = 0
        scores = self._scores(rows)
        if len(gappy := np.flatnonzero(np.isnan(scores).any(axis=1))):
            scores[gappy] = self._scores_with_gaps(rows[gappy])
        return scores[0] if given.ndim == 1 else scores

    def _scores(self, rows: Any) -> Array:
        raise NotImplementedError

    def _row_factors(self) -> Array:
        """Return W such that the source's rows are distributed about as ``W @ x``, for normal x."""
        raise NotImplementedError

    def _scores_with_gaps(self, rows: Any) -> Array:
        factors = np.nan_to_num(self._row_factors())
        unit, live = norm(factors) or 1.0, len(factors) - len(self.missing_columns)
        model = RowModel(np.zeros(len(factors)), factors / unit, self.error.value**2 / max(live, 1))
        scores = []
        for part in row_batches(rows.shape[0], self.shape[1]):
            block = (dense(rows[part]) / unit).astype(np.result_type(rows.dtype, factors))
            block[:, self.missing_columns] = np.nan
            scores.append(self._scores(model.fill(block) * unit))
            scores[-1][np.isnan(block).all(axis=1)] = np.nan
        return np.vstack(scores)

    def inverse_transform(self, scores: ArrayLike) -> Array:
        """Return the rows that scores from `transform` stand for."""
        given = aligned_rows(scores, plain_labels((self.shape[0], self.rank)), "scores")
        rows = times(self._model.right, _as_matrix(given).T).T
        rows[:, self.missing_columns] = np.nan
        return rows[0] if given.ndim == 1 else rows

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the result as a zarr group, which `load` or zarr alone can read.

        Parameters
        ----------
        path : path or URL
        overwrite : bool
            Whether to replace a result that is there. Nothing else is ever replaced.
        storage_options : mapping, optional
            Passed to fsspec for a URL.
        """
        from lazycur._results.saving import save  # it imports zarr, which is slow

        if self._read_from == str(path).rstrip("/") and "://" in str(path):
            raise ValueError("this result's factors are still read from that URL; save to another")
        save(self._layout(), self._report, path, overwrite, storage_options)

    def _layout(self) -> Layout:
        raise NotImplementedError

    def to_xarray(self) -> Any:
        """Return the factors as an ``xarray.Dataset``, with the source's labels."""
        builder = DatasetBuilder(self.labels)
        self._add_factors(builder)
        facts = {"method": self.method, "status": str(self.status), "error": self.error.value}
        return builder.build(facts)

    def _add_factors(self, builder: DatasetBuilder) -> None:
        raise NotImplementedError

    def _title(self) -> str:
        m, n = self.shape
        return f"{type(self).__name__} of rank {self.rank}, {m} x {n} {self.dtype}"

    def _facts(self) -> list[tuple[str, str]]:
        core = f", core {self._report.core}" if self._report.core else ""
        method, error = self.method + core, self.error
        facts = [("method", method), ("status", str(self.status)), ("error", str(error))]
        if error.best:
            times = f"the error is {error.value / error.best:.2f} times that"
            facts.append(("best", f"about {error.best:.3g} at this rank; {times}"))
        facts.append(("read", str(self.reads)))
        if self.reason:
            facts.append(("reason", self.reason))
        if self.missing_fraction:
            lines = f"{len(self.missing_rows)} rows and {len(self.missing_columns)} columns"
            facts.append(
                ("missing", f"{self.missing_fraction:.1%} of what was read; {lines} throughout")
            )
        return facts

    def summary(self) -> str:
        """Return a few lines on the method, the error, the reads and the factors."""
        return as_text(self._title(), self._facts())

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._facts())

    def __repr__(self) -> str:
        error = f"error {self.error.value:.3g}"
        return f"<{self._title()}: {self.status}, {error}, read {self.reads.fraction:.3g} passes>"


def _as_matrix(rows: Any) -> Any:
    if scipy.sparse.issparse(rows):
        return scipy.sparse.csr_array(rows.reshape(-1, rows.shape[-1]))
    return np.atleast_2d(rows)
