"""What low-rank and hierarchical results have in common."""

import os
from collections.abc import Mapping
from typing import Any

from lazycur._oracle.indices import checked_index, length
from lazycur._oracle.limits import require_fit
from lazycur._oracle.reads import Reads
from lazycur._results.display import as_html, as_text
from lazycur._results.layout import Layout
from lazycur._results.operator import _Operator
from lazycur._results.report import ErrorEstimate, Report, Status
from lazycur._types import Array, DType, Index, IndexLike


class _Reported(_Operator):
    """An approximation of a matrix, with the report of the run that made it."""

    _read_from: str | None = None  # the saved result that its factors are still read from
    _in_place_of_blocks = "use products, or smaller blocks"

    def __init__(self, dtype: DType, shape: tuple[int, int], report: Report) -> None:
        super().__init__(dtype, shape)
        self._report = report

    @property
    def error(self) -> ErrorEstimate:
        """The relative Frobenius error, with a 95% interval."""
        return self._report.error

    @property
    def status(self) -> Status:
        """Why the run stopped."""
        return self._report.status

    @property
    def reads(self) -> Reads:
        """What the run read, the error estimate included."""
        return self._report.reads

    @property
    def method(self) -> str:
        """The method that ran, or that ``"auto"`` chose; of a `Hierarchical`, its form."""
        return self._report.method

    @property
    def reason(self) -> str | None:
        """Why that method ran, and any change of course. Results of earlier versions have None."""
        return self._report.reason

    @property
    def history(self) -> tuple[tuple[float, float], ...]:
        """The passes read and the estimated error, each time that the error was estimated."""
        return self._report.history

    def block(self, I: IndexLike, J: IndexLike) -> Array:
        """Return rows ``I`` crossed with columns ``J`` of the approximation."""
        rows = checked_index(I, self.shape[0], "row")
        columns = checked_index(J, self.shape[1], "column")
        require_fit(
            length(rows) * length(columns) * self.dtype.itemsize,
            f"a dense array of {length(rows):,} x {length(columns):,}",
            self._in_place_of_blocks,
        )
        return self._block(rows, columns)

    def _block(self, rows: Index, columns: Index) -> Array:
        raise NotImplementedError

    def toarray(self) -> Array:
        """Return the whole approximation; `MemoryLimitError` if it cannot fit."""
        return self.block(slice(None), slice(None))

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

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return a few lines on the method, the error, the reads and the size."""
        return as_text(self._title(), self._facts())

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._facts())

    def __repr__(self) -> str:
        error = f"error {self.error.value:.3g}"
        return f"<{self._title()}: {self.status}, {error}, read {self.reads.fraction:.3g} passes>"
