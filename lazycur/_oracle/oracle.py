"""The public face of a source: checked indices, a cache, and a count of what was read."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lazycur._oracle.indices import checked_index, checked_positions, distinct_positions, length
from lazycur._oracle.limits import default_memory, require_fit
from lazycur._oracle.numpy_indexing import indexed
from lazycur._oracle.reader import Reader, direct_reader
from lazycur._oracle.reads import Ledger, Reads
from lazycur._oracle.source import MissingPolicy, Source
from lazycur._oracle.sources.custom import CustomSource
from lazycur._oracle.sources.selected import SelectedSource
from lazycur._oracle.sources.transposed import TransposedSource
from lazycur._oracle.subsetting import chosen_lines, flat_mask, is_mask_with_axes
from lazycur._types import Array, DType, IndexLike


class Oracle:
    """A matrix that is read on request, and counts what is read.

    It takes NumPy's indexing, as in ``oracle[i, j]``, and ``np.asarray`` reads all of it if that
    fits in memory. `as_oracle`, `from_function` and `from_kernel` make one. For a source of your
    own, subclass this, call ``super().__init__`` and define `read`.

    Parameters
    ----------
    shape : (int, int)
    dtype : dtype
        The type of the values that `read` returns.
    chunks : (int, int), optional
        The shape of the blocks that the source serves whole; for uneven ones, a sequence of
        lengths for each axis. By default each entry is paid for on its own.
    psd : bool
        Declares the matrix Hermitian positive semidefinite.
    missing : {"raise", "fit"}
        Whether NaN is an error, or marks an entry as missing.
    threads : int
        How many calls of `read` may run at once.

    Examples
    --------
    >>> class Distances(lc.Oracle):
    ...     def read(self, rows, columns):
    ...         return abs(rows[:, None] - columns)
    >>> Distances((4, 5), int).rows([-1])
    array([[3., 2., 1., 0., 1.]])
    """

    #: The number of dimensions, as for an array.
    ndim = 2

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: DTypeLike,
        *,
        chunks: tuple[int | Sequence[int], int | Sequence[int]] | None = None,
        psd: bool = False,
        missing: MissingPolicy = "raise",
        threads: int = 1,
    ) -> None:
        if type(self).read is Oracle.read:
            raise TypeError(f"{type(self).__name__} must define read(self, rows, columns)")
        name = f"oracle {type(self).__name__}"
        source = CustomSource(self.read, name, shape, dtype, chunks, threads)
        self._attach(declared(source, psd, missing), Ledger(source.pass_bytes))

    def _attach(self, source: Source, ledger: Ledger) -> None:
        # Mangled, so that no attribute of a user's subclass can replace them.
        self.__source, self.__ledger = source, ledger

    @property
    def _source(self) -> Source:
        try:
            return self.__source
        except AttributeError:
            name = type(self).__name__
            raise TypeError(f"{name}.__init__ must call super().__init__(shape, dtype)") from None

    @property
    def _ledger(self) -> Ledger:
        return self.__ledger

    def read(self, rows: Array, columns: Array) -> ArrayLike:
        """Return ``rows`` crossed with ``columns``. This is the method that a subclass defines.

        Both are one-dimensional arrays of distinct, non-negative integers. With ``chunks``, each
        call asks for exactly one chunk; without, for at most 2**18 entries. An ``OSError`` is
        taken for a passing fault and retried.
        """
        return self.block(rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self._source.grid.shape

    @property
    def dtype(self) -> DType:
        """The type of the values returned: float32, float64, complex64 or complex128."""
        return self._source.dtype

    @property
    def chunks(self) -> tuple[int, int]:
        """The shape of the largest chunk; (1, 1) where each entry is paid for on its own."""
        grid = self._source.grid
        return grid.rows.largest, grid.columns.largest

    @property
    def psd(self) -> bool:
        """Whether the matrix is declared Hermitian positive semidefinite."""
        return self._source.psd

    @property
    def reads(self) -> Reads:
        """All that has been read through this oracle and its views."""
        return self._ledger.total

    @property
    def T(self) -> "Oracle":
        """The transpose. It shares this oracle's cache and count of reads."""
        transposed = oracle_of(TransposedSource(self._source), self._ledger)
        transposed._direct = self._direct.T
        return transposed

    def select(self, rows: IndexLike | None = None, columns: IndexLike | None = None) -> "Oracle":
        """Return some rows and columns as an oracle, with their labels. No entry is read.

        Chunks are still read whole, so one pass over the selection is all the chunks that hold any
        of it. What it reads is counted by this oracle too.

        Parameters
        ----------
        rows, columns : slice, integers or mask, optional
            By default, all. A mask may have the dimensions that make its side, such as a map for
            the columns. One with labels must have the source's, in the same order.
        """
        chosen = []
        for side, (index, line) in enumerate([(rows, "row"), (columns, "column")]):
            if is_mask_with_axes(index):
                index = flat_mask(index, self._source.labels()[side], line)
            chosen.append(chosen_lines(index, self.shape[side], line))
        source = SelectedSource(self._source, *chosen)
        return oracle_of(source, Ledger(source.pass_bytes, self._ledger))

    @cached_property
    def _direct(self) -> Reader:
        return direct_reader(self._source, self._ledger, default_memory())

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_direct"}
        return state | {"_Oracle__source": self._source.pickled()}

    def block(self, I: IndexLike, J: IndexLike) -> Array:
        """Return rows ``I`` crossed with columns ``J``, as ``A[np.ix_(I, J)]`` would.

        Indices are slices, masks, or integers in any order, with repeats and negatives.
        """
        rows = checked_index(I, self.shape[0], "row")
        columns = checked_index(J, self.shape[1], "column")
        require_fit(
            length(rows) * length(columns) * self.dtype.itemsize,
            f"a block of {length(rows):,} x {length(columns):,}",
            "ask for it in parts",
        )
        require_chunk_fit(self._source)
        (rows, row_order), (columns, column_order) = map(distinct_positions, (rows, columns))
        return self._direct.block(rows, columns)[row_order][:, column_order]

    def rows(self, I: IndexLike) -> Array:
        """Return whole rows, of shape ``(len(I), n)``."""
        return self.block(I, slice(None))

    def columns(self, J: IndexLike) -> Array:
        """Return whole columns, of shape ``(m, len(J))``."""
        return self.block(slice(None), J)

    def entries(self, i: IndexLike, j: IndexLike) -> Array:
        """Return scattered entries, as ``A[i, j]`` would for integer arrays that broadcast."""
        rows, columns = np.broadcast_arrays(
            checked_positions(i, self.shape[0], "row"),
            checked_positions(j, self.shape[1], "column"),
        )
        require_fit(rows.size * self.dtype.itemsize, f"{rows.size:,} entries", "ask in parts")
        require_chunk_fit(self._source)
        return self._direct.entries(rows.ravel(), columns.ravel()).reshape(rows.shape)

    def __getitem__(self, key: Any) -> Any:
        return indexed(key, self.shape, self.block, self.entries)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("an oracle holds no array to share; drop copy=False to read it")
        return np.asarray(self.block(slice(None), slice(None)), dtype)

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        require_chunk_fit(self._source)
        return self._direct.diagonal()

    def __repr__(self) -> str:
        m, n = self.shape
        chunks = "" if self.chunks == (1, 1) else " in chunks {} x {}".format(*self.chunks)
        what = self._source.describe()
        return f"<Oracle {m} x {n} {self.dtype}{chunks}: {what}; read {self.reads}>"


def require_chunk_fit(source: Source) -> None:
    """Refuse a source whose chunks, which are read whole, cannot be held."""
    grid = source.grid
    require_fit(
        source.held_bytes(grid.chunk_size),
        f"one chunk, of {grid.rows.largest:,} x {grid.columns.largest:,},",
        "write the data again in smaller chunks",
    )


def declared(source: Source, psd: bool | None, missing: str | None) -> Source:
    """Return the source with what the user declares of it; None keeps the source's own."""
    if missing not in (None, "fit", "raise"):
        raise ValueError(f"missing must be 'fit', 'raise' or a number, not {missing!r}")
    if psd and source.grid.rows.size != source.grid.columns.size:
        raise ValueError(f"psd=True needs a square matrix, and the shape is {source.grid.shape}")
    source = copy.copy(source)
    source.psd = source.psd if psd is None else bool(psd)
    if missing is not None:
        source.missing = "fit" if missing == "fit" else "raise"
    return source


def oracle_of(source: Source, ledger: Ledger | None = None) -> Oracle:
    """Return the oracle of one of the library's own sources."""
    oracle = Oracle.__new__(Oracle)
    oracle._attach(source, ledger or Ledger(source.pass_bytes))
    return oracle
