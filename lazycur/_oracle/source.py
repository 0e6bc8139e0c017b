"""What every source of entries must state and do. The reading machinery sees only this."""

import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from lazycur._linalg.threads import in_order, pool
from lazycur._oracle.grid import ChunkKey, Grid
from lazycur._oracle.labels import Labels, plain_labels
from lazycur._oracle.reading import Reading
from lazycur._oracle.reads import Reads
from lazycur._types import Array, Block, DType, Index

MissingPolicy = Literal["fit", "raise"]

#: Requests in flight to one kind of source that is safe to read from many threads.
IO_THREADS = 32
#: The most entries that a function is asked for at once.
LARGEST_CALL = 1 << 18
_LONGEST_SIDE = np.iinfo(np.int64).max


def working_dtype(dtype: DTypeLike) -> DType:
    """Return the type that values are handed on in: LAPACK's four, in native byte order."""
    given = np.dtype(dtype)
    if given.kind in "biu":
        return np.dtype(np.float64)
    if given.kind == "f":
        return np.dtype(np.float32 if given.itemsize <= 4 else np.float64)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize <= 8 else np.complex128)
    raise TypeError(f"entries of type {given} are not numbers; convert them with astype(float)")


def checked_shape(shape: Any) -> tuple[int, int]:
    """Return a matrix's shape as two Python integers, which cannot overflow."""
    try:
        m, n = map(operator.index, shape)
    except (TypeError, ValueError):
        raise ValueError(f"shape must be two integers, (rows, columns), not {shape!r}") from None
    if m < 1 or n < 1:
        raise ValueError(f"a matrix needs at least one row and one column; this is {m} x {n}")
    if max(m, n) > _LONGEST_SIDE:
        raise ValueError(
            f"a matrix of {m:,} x {n:,} has more rows or columns than 64-bit integers can index; "
            "if that shape comes from a store's metadata, they are damaged"
        )
    return m, n


class Preparation(NamedTuple):
    """The cost of what a source must compute once, before it can give any block."""

    reads: Reads = Reads()  #: none if it has been done already
    held: int = 0  #: the bytes that it keeps from then on


class Source:
    """A matrix's shape, type and cost, and the means to get its values. It counts nothing.

    A source whose grid is by entry implements `read_block`; a chunked one `read_chunk`.
    Values come back in `dtype`, with NaN for missing ones; chunks of `small_integers` may stay so.
    """

    #: Whether `read_block` is the way in; otherwise `read_chunks` is.
    reads_blocks = False
    #: Whether `read_entries` serves scattered entries for no more than their number.
    pointwise = False
    #: Whether `known_diagonal` gives one.
    knows_diagonal = False
    #: How many reads may run at once.
    threads = 1
    #: Whether a read mostly waits, so that the chunks of one job are worth asking for together.
    waits = True
    #: Whether `lend_chunks` serves chunks, one request each, for less than `read_chunks` does.
    lends = False
    #: The share of entries that blocks hold in memory; below 1 where they come back sparse.
    density = 1.0
    #: Whether the values are integers of up to 16 bits, which single precision holds exactly.
    small_integers = False
    #: Whether the matrix is declared Hermitian positive semidefinite.
    psd = False
    #: Whether it is declared Hermitian, so that one of each pair of entries gives the other.
    symmetric = False
    #: The most entries in one call, and whether calls go to a cluster, where the user has said so.
    batch: int | None = None
    on_cluster = False
    #: Whether the entries come from a formula, and so are free of noise.
    computed = False
    #: Whether reading costs far more than algebra on what is read: a function, or a network.
    expensive = False
    missing: MissingPolicy = "fit"
    #: Where the numbers are, and which version of them, if that is known.
    origin: str | None = None
    #: Which matrix of an AnnData this is, as ``variable`` names it: X, layers/NAME or raw/X.
    layer: str | None = None
    #: How the numbers are read, for a result to remember.
    reading = Reading()
    #: Whether `identity` changes whenever any value does.
    versioned = False
    #: The bytes of a stored chunk that reaches beyond the array, and is decoded whole all the same.
    padded_chunk_bytes = 0
    #: What opening had to read.
    probe = Reads()
    #: The part of that which a run counts, plans and budgets for, if the run opened the source.
    opening = Reads()
    #: Reads that have been made, and that `prepare` has yet to report.
    unreported = Reads()
    #: What to do about a NaN or an infinity.
    remedy = "mend the data"

    def __init__(self, grid: Grid, stored_dtype: DTypeLike, dtype: DTypeLike | None = None) -> None:
        self.grid = grid
        #: Bytes that the source delivers for each entry, on average.
        self.itemsize: float = np.dtype(stored_dtype).itemsize
        self.dtype = working_dtype(stored_dtype if dtype is None else dtype)

    def preparation(self, memory: int) -> Preparation:
        """Return what `prepare` will cost, without reading."""
        return Preparation()

    def prepare(self, memory: int) -> Reads:
        """Compute whatever the blocks share, within ``memory``, and return what that read."""
        return Reads()

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Return ``rows`` crossed with ``columns``. The caller will not write to it."""
        raise NotImplementedError

    def read_entries(self, i: Array, j: Array) -> Array:
        """Return the entries at ``(i[t], j[t])``."""
        raise NotImplementedError

    def known_diagonal(self) -> Array | None:
        """Return the diagonal, if there is a way to it that reads no entries."""
        return None

    def in_double(self) -> "Source":
        """Return a source in double precision if this one would round off a nugget; else this."""
        return self

    def read_chunk(self, key: ChunkKey) -> Block:
        """Return one chunk as a matrix."""
        raise NotImplementedError

    def read_run(self, keys: Sequence[ChunkKey]) -> list[Block]:
        """Return the chunks of one of `runs`."""
        return [self.read_chunk(key) for key in keys]

    def runs(self, keys: Sequence[ChunkKey]) -> list[list[ChunkKey]]:
        """Group chunks into the requests that fetch them best."""
        return [[key] for key in keys]

    def read_chunks(self, keys: Sequence[ChunkKey]) -> tuple[dict[ChunkKey, Block], int]:
        """Return chunks, fetched concurrently, and the number of requests made."""
        runs = self.runs(keys)
        fetched: Iterator[list[Block]] = map(self.read_run, runs)
        if len(runs) > 1 and self.threads > 1 and self.waits:
            threads = pool("io", self.threads)
            fetched = in_order((threads.submit(self.read_run, run) for run in runs), len(runs))
        blocks: dict[ChunkKey, Block] = {}
        for run, values in zip(runs, fetched, strict=True):
            blocks.update(zip(run, values, strict=True))
        return blocks, len(runs)

    def lend_chunks(self, keys: Sequence[ChunkKey]) -> Iterator[Block]:
        """Yield dense chunks in turn. Each may be overwritten when the next is asked for."""
        raise NotImplementedError

    def refuse_absent_chunks(self) -> None:
        """Make it an error to read a chunk that was never written, or has been lost."""
        raise ValueError(
            f"strict=True is for zarr stores, and this {self.describe()} does not show which "
            "chunks are absent; give the store itself, or drop strict=True"
        )

    def for_workers(self) -> "Source | None":
        """Return a copy that reads the same values in another process, or None if there is none."""
        return None

    def check_reachable(self) -> None:
        """Raise if a copy from `for_workers` does not find its data in this process."""

    def pickled(self) -> "Source":
        """Return what to pickle in this source's place."""
        return self.for_workers() or self

    def start_on_cluster(self, client: Any, keys: Sequence[ChunkKey]) -> list[Any] | None:
        """Return futures of raw chunks, if the cluster must compute them and not `read_chunks`."""
        return None

    def finish(self, key: ChunkKey, raw: Any) -> Block:
        """Turn what a future of `start_on_cluster` holds into the chunk."""
        raise NotImplementedError

    def in_origin(self, axis: int, index: Index) -> tuple[int, Index]:
        """Return where some rows (axis 0) or columns are in the source that this is a view of."""
        return axis, index

    def labels(self) -> Labels:
        """Return the names and coordinates of both axes."""
        return plain_labels(self.grid.shape)

    def identity(self) -> str | None:
        """Return text that tells this source from others, or None if only its values can."""
        return None

    def describe(self) -> str:
        """Say in a few words what this is."""
        return "matrix"

    def name_chunk(self, key: ChunkKey) -> str:
        """Name a chunk in an error."""
        return f"chunk {key} of the {self.describe()}"

    @property
    def pass_bytes(self) -> int:
        """The size of the whole source."""
        return math.ceil(self.grid.size * self.itemsize)

    def held_bytes(self, entries: int) -> int:
        """Return the memory that so many entries take as they are read."""
        per_entry = self.dtype.itemsize if self.density == 1 else self.dtype.itemsize + 8
        return math.ceil(entries * self.density * per_entry)


def as_csr(matrix: Any) -> Any:
    """Return a sparse matrix of SciPy's or of the ``sparse`` package as a SciPy CSR array."""
    return scipy.sparse.csr_array(
        matrix.to_scipy_sparse() if hasattr(matrix, "to_scipy_sparse") else matrix
    )


def is_sparse(matrix: Any) -> bool:
    """Tell whether this is a sparse matrix of SciPy's or of the ``sparse`` package."""
    return scipy.sparse.issparse(matrix) or hasattr(matrix, "to_scipy_sparse")


def unmasked(values: Any) -> Any:
    """Return values with NaN in place of any that are masked."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def dense(block: Block) -> Array:
    """Return a block as a NumPy array."""
    return np.asarray(block.toarray() if scipy.sparse.issparse(block) else block)
