"""Where tall factors live: in memory while they fit, then in zarr arrays on disk."""

import errno
import math
import os
import re
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from lazycur._errors import ReadError
from lazycur._linalg.tall import WritableTall, block_height
from lazycur._types import Array, DType, Index
from lazycur._units import format_bytes

_TEMPORARIES = 8 << 20  # bytes, of the blocks being worked on
_NEVER_SPILLED = 1 << 17  # bytes; a file would cost more than this to keep open
#: The shares of memory that factors may take: the rest is for the cache, jobs and small algebra.
_MOST_SHARE, _LEAST_SHARE = 0.6, 0.3
_SPILL = re.compile(r"lazycur-factor-(\d+)-\w+\.zarr")


def factor_room(memory: int) -> float:
    """Return the bytes for tall factors."""
    return max(_MOST_SHARE * memory - _TEMPORARIES, _LEAST_SHARE * memory)


class Stored:
    """A two-dimensional zarr array in a folder, uncompressed, as a tall matrix."""

    def __init__(self, array: Any, folder: Path) -> None:
        self.array, self._folder = array, folder
        self.shape: tuple[int, ...] = array.shape
        self.dtype: DType = array.dtype
        self.stored_height: int = array.chunks[0]
        self._written: set[int] = set()

    def _bands(self, rows: Index) -> set[int]:
        height = self.stored_height
        if not isinstance(rows, slice):
            return set(np.unique(rows // height).tolist())
        start, stop, _ = rows.indices(self.shape[0])
        return set(range(start // height, math.ceil(stop / height))) if start < stop else set()

    def _require_whole(self, bands: set[int]) -> None:
        """Refuse to go on without a chunk that was written: zarr would read it as zeros."""
        size = self.stored_height * self.shape[1] * self.dtype.itemsize
        for band in bands & self._written:
            file = self._folder / self.array.metadata.encode_chunk_key((band, 0))
            if not file.is_file() or file.stat().st_size != size:
                raise ReadError(
                    f"a factor that did not fit in memory was kept in {self._folder}, and has been "
                    "removed or truncated; run again, and save() a result that must outlast its "
                    "workdir or its process"
                )

    def __getitem__(self, rows: Index) -> Array:
        try:
            return np.asarray(self.array[rows]) if isinstance(rows, slice) else self._gather(rows)
        finally:
            self._require_whole(self._bands(rows))

    def _gather(self, rows: Array) -> Array:
        """Read scattered rows a chunk at a time; zarr would hold ten chunks at once."""
        out, height = np.empty((len(rows), self.shape[1]), self.dtype), self.stored_height
        for band in self._bands(rows):
            here = rows // height == band
            out[here] = self.array[band * height : (band + 1) * height][rows[here] % height]
        return out

    def __setitem__(self, rows: Index, values: Array) -> None:
        bands = self._bands(rows)
        self._require_whole(bands)
        self.array.oindex[rows] = values
        self._written |= bands


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child leaves its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


class Workspace:
    """Allocates tall matrices within a cap on memory."""

    def __init__(self, memory: int, workdir: Path | None) -> None:
        self.memory = memory
        self._workdir = workdir
        self._held: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        if workdir is not None:
            _remove_orphans(workdir)

    def allocate(
        self, shape: tuple[int, int], dtype: DType, by_column: bool = False
    ) -> WritableTall:
        """Return a matrix of zeros. One on disk is removed when nothing refers to it any more."""
        array = self.allocate_in_memory(shape, dtype, by_column)
        return self._spill(shape, dtype) if array is None else array

    def allocate_in_memory(
        self, shape: tuple[int, int], dtype: DType, by_column: bool
    ) -> Array | None:
        """Return an array of zeros, or None if it does not fit beside those still in use."""
        size = shape[0] * shape[1] * dtype.itemsize
        if size > _NEVER_SPILLED and size + sum(
            array.nbytes for array in self._held.values()
        ) > factor_room(self.memory):
            return None
        array = np.zeros(shape, dtype, order="F" if by_column else "C")
        self._held[id(array)] = array
        return array

    def _spill(self, shape: tuple[int, int], dtype: DType) -> Stored:
        import zarr

        size = shape[0] * shape[1] * dtype.itemsize
        parent = (self._workdir or Path(tempfile.gettempdir())).resolve()
        parent.mkdir(parents=True, exist_ok=True)
        if (free := shutil.disk_usage(parent).free) < size:
            raise OSError(
                errno.ENOSPC,
                f"a factor of {format_bytes(size)} does not fit in memory, and {parent} has only "
                f"{format_bytes(free)} free; raise memory=, or give a workdir= with more room",
            )
        folder = tempfile.mkdtemp(".zarr", f"lazycur-factor-{os.getpid()}-", parent)
        chunks = (block_height(shape[1]), shape[1])
        stored = Stored(
            zarr.create_array(
                folder,
                shape=shape,
                dtype=dtype,
                chunks=chunks,
                compressors=None,
                config={"write_empty_chunks": True},  # testing for them costs more than writing
            ),
            Path(folder),
        )
        weakref.finalize(stored, _remove, folder, os.getpid())
        return stored


def _remove_orphans(workdir: Path) -> None:
    """Remove the factors of processes that were killed."""
    for path in workdir.glob("lazycur-factor-*"):
        if (match := _SPILL.fullmatch(path.name)) and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(path, ignore_errors=True)
