"""Sparse matrices on disk, as the three arrays of CSR or CSC: AnnData's layout, and SciPy's."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.retry import with_retries
from lazycur._oracle.source import Source
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._types import Block

_CHUNK_ENTRIES = 1 << 22  # so that a chunk can be made dense when a method needs that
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
        if indptr.shape != (shape[self._major] + 1,) or data.shape != indices.shape:
            raise ValueError(
                f"the arrays of the {description} do not fit its shape; write it again"
            )
        band = (max(1, _CHUNK_ENTRIES // max(self._width, 1)), max(self._width, 1))
        super().__init__(shape, data.dtype, band if by_row else band[::-1], metadata, options)
        self._description, self.threads, self._portable = description, threads, portable
        stored = sum(part.shape[0] * part.dtype.itemsize for part in parts)
        self.itemsize = stored / self.grid.size
        self.density = min(0.99, (data.shape[0] + indptr.shape[0]) / self.grid.size)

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

    def _read_lines(self, start: int, stop: int) -> Any:
        data, indices, indptr = self._parts
        bounds = np.asarray(indptr[start : stop + 1]).astype(np.int64)
        stretch = slice(int(bounds[0]), int(bounds[-1]))
        values = np.asarray(data[stretch])
        # SciPy holds neither float16 nor foreign byte orders.
        values = values.astype(
            np.float32 if values.dtype.char == "e" else values.dtype.newbyteorder("=")
        )
        lines = scipy.sparse.csr_array(
            (values, np.array(indices[stretch]), bounds - bounds[0]), (stop - start, self._width)
        )
        lines.check_format(full_check=True)  # SciPy trusts indices, and would read out of bounds
        lines.sum_duplicates()
        return lines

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
