"""Sparse matrices on disk, as the three arrays of CSR or CSC: AnnData's layout, and SciPy's."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from lazycur._errors import ReadError
from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.retry import with_retries
from lazycur._oracle.source import Source
from lazycur._oracle.sources.sparse_checks import blank_fault, index_fault, pointer_fault
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._oracle.sources.subsets import stretches
from lazycur._types import Array, Block

_CHUNK_ENTRIES = 1 << 22  # so that a chunk can be made dense when a method needs that
_READ_THROUGH = 1024  # unwanted entries that cost less than another request: about a page
PARTS = ("data", "indices", "indptr")


class CompressedSource(StoredSource):
    """Whole rows of CSR come together, or whole columns of CSC, so its chunks are bands."""

    def __init__(
        self,
        parts: Sequence[Any],
        shape: Sequence[int],
        by_row: bool,
        metadata: Metadata,
        options: Options,
        description: str,
        threads: int = 1,
        portable: Callable[[Any], Any | None] = lambda part: None,
    ) -> None:
        refuse_chunks(options, "a sparse matrix on disk")
        data, indices, indptr = self._parts = tuple(parts)
        self._major = 0 if by_row else 1
        self._width = int(shape[1 - self._major])
        fits = indptr.shape == (shape[self._major] + 1,) and data.shape == indices.shape
        if not fits or len(data.shape) != 1:
            raise ValueError(
                f"the arrays of the {description} do not fit its shape; write it again"
            )
        band = (max(1, _CHUNK_ENTRIES // max(self._width, 1)), max(self._width, 1))
        super().__init__(shape, data.dtype, band if by_row else band[::-1], metadata, options)
        self._description, self.threads, self._portable = description, threads, portable
        stored = sum(part.shape[0] * part.dtype.itemsize for part in parts)
        self.itemsize = stored / self.grid.size
        self.density = min(0.99, (data.shape[0] + indptr.shape[0]) / self.grid.size)
        self._pointers_checked = False

    def _band(self, key: ChunkKey) -> slice:
        return self.unfolding.region(self.grid, key)[self._major]

    def runs(self, keys: Sequence[ChunkKey]) -> list[list[ChunkKey]]:
        """Group neighbouring bands, whose non-zeros are one stretch of the file."""
        runs: list[list[ChunkKey]] = []
        for key in sorted(keys):
            if runs and sum(key) == sum(runs[-1][-1]) + 1:
                runs[-1].append(key)
            else:
                runs.append([key])
        return runs

    def _refuse(self, fault: str | None) -> None:
        if fault:
            raise ReadError(f"the {self._description} is damaged: its {fault}; write it again")

    def _pointers(self, start: int, stop: int) -> Array:
        """Return where some lines begin, and where the last of them ends."""
        data, _, indptr = self._parts
        pointers = np.asarray(indptr[start : stop + 1]).astype(np.int64)
        self._refuse(pointer_fault(pointers, data.shape[0]))
        is_first, is_last = start == 0, stop + 1 == indptr.shape[0]
        if (is_first and pointers[0]) or (is_last and pointers[-1] != data.shape[0]):
            self._refuse(f"indptr does not run from 0 to {data.shape[0]}, the count of entries")
        return pointers

    def _check_all_pointers(self) -> None:
        """Check the whole of ``indptr``. Where it is lost, it reads as zeros: as empty lines."""
        lines = self._parts[2].shape[0] - 1
        for start in range(0, lines, _CHUNK_ENTRIES):
            pointers = self._pointers(start, min(start + _CHUNK_ENTRIES, lines))
            first = int(np.argmax(pointers > 0))
            if start + first > 1 and first and pointers[first] > self._width:
                self._refuse("indptr begins with zeros, and then leaps by more than a line")
        self._pointers_checked = True

    def _entries(self, pointers: Array) -> Any:
        """Return neighbouring lines as the rows of a matrix, given their pointers."""
        data, indices, _ = self._parts
        stretch, pointers = slice(int(pointers[0]), int(pointers[-1])), pointers - pointers[0]
        values, positions = np.asarray(data[stretch]), np.array(indices[stretch])
        self._refuse(index_fault(positions, self._width))
        # SciPy holds neither float16 nor foreign byte orders.
        values = values.astype(
            np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("=")
        )
        shape = (len(pointers) - 1, self._width)
        lines = scipy.sparse.csr_array((values, positions, pointers), shape)
        if not lines.has_canonical_format:
            self._refuse(blank_fault(positions, pointers))
            lines.sum_duplicates()
        return lines

    def _read_lines(self, start: int, stop: int) -> Any:
        pointers = self._pointers(start, stop)
        if pointers[0 if start else 1] == 0 and not self._pointers_checked:
            self._check_all_pointers()
        return self._entries(pointers)

    def subset(self, rows: Array, columns: Array, metadata: Metadata, options: Options) -> Source:
        """Return the source of some rows crossed with some columns."""
        return _CompressedSubset(self, rows, columns, metadata, options)

    def read_run(self, keys: Sequence[ChunkKey]) -> list[Block]:
        """Read neighbouring bands."""
        bands = [self._band(key) for key in keys]
        start, stop = bands[0].start, bands[-1].stop
        kind = ("rows", "columns")[self._major]
        lines = with_retries(
            lambda: self._read_lines(start, stop),
            lambda: f"the chunks with {kind} {start} to {stop - 1} of the {self._description}",
            secrets=self.secrets,
        )
        parts = (lines[band.start - start : band.stop - start] for band in bands)
        return [self.finish(k, p.T if self._major else p) for k, p in zip(keys, parts, strict=True)]

    def for_workers(self) -> Source | None:
        """Return a copy that another process can read."""
        parts = tuple(map(self._portable, self._parts))
        if any(part is None for part in parts):
            return None
        portable = copy.copy(self)
        portable._parts, portable.read_coords = parts, dict
        return portable

    def describe(self) -> str:
        """Say what this is."""
        return self._description


class _CompressedSubset(CompressedSource):
    """Some lines of a compressed matrix. Each is read whole, and counted so."""

    def __init__(
        self,
        base: CompressedSource,
        rows: Array,
        columns: Array,
        metadata: Metadata,
        options: Options,
    ) -> None:
        refuse_chunks(options, "a sparse matrix on disk")
        vars(self).update(vars(base))
        self._lines, self._across = (columns, rows) if base._major else (rows, columns)
        band = (max(1, _CHUNK_ENTRIES // self._width), max(1, len(self._across)))
        shape, (data, indices, indptr) = (len(rows), len(columns)), self._parts
        StoredSource.__init__(
            self, shape, data.dtype, band[::-1] if self._major else band, metadata, options
        )
        self._description = f"{shape[0]} x {shape[1]} view of the {base.describe()}"
        self._check_all_pointers()
        self._starts = self._pointers(0, indptr.shape[0] - 1)
        entries = sum(
            int(self._starts[part.stop] - self._starts[part.start])
            for start in range(0, len(self._lines), band[0])
            for part in self._stretches(start, start + band[0])
        )
        self.itemsize = (
            max(1, entries) * (data.dtype.itemsize + indices.dtype.itemsize) / self.grid.size
        )
        self.density = min(0.99, (entries + len(self._lines)) / self.grid.size)

    def runs(self, keys: Sequence[ChunkKey]) -> list[list[ChunkKey]]:
        """Read each band on its own, as it was priced."""
        return [[key] for key in keys]

    def _stretches(self, start: int, stop: int) -> list[slice]:
        lines = np.unique(self._lines[start:stop])
        skipped = self._starts[lines[1:]] - self._starts[lines[:-1] + 1]
        return stretches(lines, skipped > _READ_THROUGH)

    def _read_lines(self, start: int, stop: int) -> Any:
        parts = self._stretches(start, stop)
        read = [self._entries(self._starts[part.start : part.stop + 1]) for part in parts]
        held = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        lines = scipy.sparse.vstack(read, "csr")[np.searchsorted(held, self._lines[start:stop])]
        return lines[:, self._across].sorted_indices()
