"""Where tall factors live: in memory while they fit, then in zarr arrays on disk."""

import errno
import io
import itertools
import math
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from lazycur._errors import ReadError
from lazycur._linalg.tall import WritableTall, block_height
from lazycur._oracle.indices import distinct_positions
from lazycur._types import Array, DType, Index
from lazycur._units import format_bytes

_TEMPORARIES = 8 << 20  # bytes, of the blocks being worked on
_NEVER_SPILLED = 1 << 17  # bytes; a file would cost more than this to keep open
#: The shares of memory that factors may take: the rest is for the cache, jobs and small algebra.
_MOST_SHARE, _LEAST_SHARE = 0.6, 0.3
#: The folder, in a workdir, that holds the checkpoint.
CHECKPOINT = "lazycur-checkpoint"
_SPILL = re.compile(r"lazycur-factor-(\d+)-\w+\.zarr")


def factor_room(memory: int) -> float:
    """Return the bytes for tall factors."""
    return max(_MOST_SHARE * memory - _TEMPORARIES, _LEAST_SHARE * memory)


class Stored:
    """A two-dimensional zarr array in a folder, as a tall matrix.

    Its chunks are uncompressed bands of whole rows, so a run of rows is a run of bytes in one file.
    Those are read and written directly: zarr would go through a whole chunk for each.
    """

    def __init__(self, folder: Path, shape: tuple[int, int], dtype: DType, height: int) -> None:
        self._folder, self.shape, self.dtype, self.stored_height = folder, shape, dtype, height
        self._row_bytes = shape[1] * dtype.itemsize
        self._written: set[int] = set()

    def _runs(self, rows: Index) -> Iterator[tuple[int, int, int, int]]:
        """Yield each run of rows in one chunk: the chunk, its place there, and its span in rows."""
        height = self.stored_height
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.shape[0])
            for band in range(start // height, math.ceil(stop / height)) if start < stop else ():
                first, last = max(start, band * height), min(stop, (band + 1) * height)
                yield band, first % height, first - start, last - start
        elif len(rows):
            breaks = 1 + np.flatnonzero((np.diff(rows) != 1) | (rows[1:] % height == 0))
            for first, last in itertools.pairwise([0, *breaks.tolist(), len(rows)]):
                yield *divmod(int(rows[first]), height), first, last

    def _open(self, band: int) -> io.BufferedRandom:
        """Open a chunk's file, and refuse to go on without one that was written."""
        path, size = self._folder / "c" / str(band) / "0", self.stored_height * self._row_bytes
        if band not in self._written:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.truncate(size)
            self._written.add(band)
        if not path.is_file() or path.stat().st_size != size:
            raise ReadError(
                f"a factor that did not fit in memory was kept in {self._folder}, and has been "
                "removed or truncated; run again, and save() a result that must outlast its "
                "workdir or its process"
            )
        return path.open("r+b")

    def _transfer(self, rows: Index, values: Array, writing: bool) -> None:
        for band, runs in itertools.groupby(self._runs(rows), key=lambda run: run[0]):
            if writing or band in self._written:
                with self._open(band) as file:
                    for _, offset, first, last in runs:
                        file.seek(offset * self._row_bytes)
                        (file.write if writing else file.readinto)(values[first:last].data)

    def _count(self, rows: Index) -> int:
        return len(range(self.shape[0])[rows] if isinstance(rows, slice) else rows)

    def __getitem__(self, rows: Index) -> Array:
        distinct, order = distinct_positions(rows)
        values = np.zeros((self._count(distinct), self.shape[1]), self.dtype)
        self._transfer(distinct, values, writing=False)
        return values[order]

    def __setitem__(self, rows: Index, values: Array) -> None:
        whole = np.broadcast_to(values, (self._count(rows), self.shape[1]))
        self._transfer(rows, np.ascontiguousarray(whole, self.dtype), writing=True)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child leaves its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)


class Workspace:
    """Allocates tall matrices within a cap on memory."""

    def __init__(self, memory: int, workdir: Path | None) -> None:
        self.memory = memory
        self._workdir = workdir
        self._held: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        self._set_aside = 0.0

    @contextmanager
    def holding(self, size: float) -> Iterator[None]:
        """Leave so many bytes of the memory to the caller, until the block ends."""
        self._set_aside += size
        try:
            yield
        finally:
            self._set_aside -= size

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
        room = min(factor_room(self.memory), self.memory - self._set_aside)
        if size > _NEVER_SPILLED and size + sum(a.nbytes for a in self._held.values()) > room:
            return None
        array = np.zeros(shape, dtype, order="F" if by_column else "C")
        self._held[id(array)] = array
        return array

    @property
    def _folder(self) -> Path:
        return (self._workdir or Path(tempfile.gettempdir())).resolve()

    def _require_free(self, size: float, need: str) -> None:
        existing = next(path for path in (self._folder, *self._folder.parents) if path.exists())
        if (free := shutil.disk_usage(existing).free) < size:
            raise OSError(
                errno.ENOSPC,
                f"{need}, and {self._folder} has only {format_bytes(free)} free; raise memory=, or "
                "give a workdir= with more room",
            )

    def disk_needed(self, stored: float, logged: float) -> int:
        """Return the disk for so many bytes of factors, and of checkpoint if one is kept."""
        on_disk = stored if stored > factor_room(self.memory) else 0
        return math.ceil(on_disk + (0 if self._workdir is None else logged))

    def require_disk(self, stored: float, logged: float) -> None:
        """Refuse work that the disk cannot hold. What a checkpoint has already is not counted."""
        if self._workdir is not None:
            _remove_orphans(self._workdir)
        if size := self.disk_needed(stored, logged):
            earlier = sum(file.stat().st_size for file in self._folder.glob(f"{CHECKPOINT}/*"))
            what = "what does not fit in memory" + ", and its checkpoint" * (
                self._workdir is not None
            )
            need = f"this run needs up to {format_bytes(size)} of disk for {what}"
            self._require_free(size - min(earlier, logged), need)

    def _spill(self, shape: tuple[int, int], dtype: DType) -> Stored:
        import zarr

        size = shape[0] * shape[1] * dtype.itemsize
        self._require_free(size, f"a factor of {format_bytes(size)} does not fit in memory")
        parent = self._folder
        parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(".zarr", f"lazycur-factor-{os.getpid()}-", parent)
        chunks = (block_height(shape[1]), shape[1])
        zarr.create_array(folder, shape=shape, dtype=dtype, chunks=chunks, compressors=None)
        stored = Stored(Path(folder), shape, dtype, chunks[0])
        weakref.finalize(stored, _remove, folder, os.getpid())
        return stored


def _remove_orphans(workdir: Path) -> None:
    """Remove the factors of processes that were killed."""
    for path in workdir.glob("lazycur-factor-*"):
        if (match := _SPILL.fullmatch(path.name)) and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(path, ignore_errors=True)
