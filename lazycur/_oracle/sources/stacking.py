"""Files that hold one map each, with its time as a scalar coordinate: each becomes one row."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lazycur._oracle.grid import Chunking, ChunkKey
from lazycur._oracle.source import Source, dense
from lazycur._oracle.sources.joined_labels import is_time, same
from lazycur._oracle.sources.stored import Metadata, OpenFile, Options, StoredSource
from lazycur._oracle.sources.unfolding import RowDims, page_chunks
from lazycur._types import Block


def stacking_coordinate(names: list[str], open_file: OpenFile, options: Options) -> str | None:
    """Return the scalar coordinate to stack files along, or None to join them end to end.

    Unless ``row_dims`` names one, the first two files decide.
    """
    plain, asked = replace(options, row_dims=None), np.ravel(np.array(options.row_dims, object))
    with suppress(IndexError, ValueError):  # opening the files in earnest will name the fault
        first = open_file(names[0], plain)
        if options.row_dims is not None:
            return str(asked[0]) if asked[0] in first.read_scalars() else None
        if first.read_scalars():
            return _what_differs(first, open_file(names[1], plain))
    return None


def _what_differs(first: StoredSource, second: StoredSource) -> str | None:
    """Return the scalar coordinate that tells two maps on one grid apart, by preference a time."""
    dim, ours, theirs = first.unfolding.names[0], first.read_coords(), second.read_coords()
    along = [name for name in ours if dim in ours[name].dims]
    if is_time(dim, ours.get(dim)) or first.unfolding.shape != second.unfolding.shape:
        return None
    if not all(name in theirs and same(ours[name], theirs[name]) for name in along):
        return None
    ours, theirs = first.read_scalars(), second.read_scalars()
    differing = [name for name in ours if name in theirs and not same(ours[name], theirs[name])]
    times = sorted((n for n in differing if is_time(n, ours[n])), key=lambda name: name != "time")
    # Rows without labels may be samples, which a scalar such as a batch's number does not stack.
    return next(iter(times + differing if along else times), None)


class StackedSource(StoredSource):
    """A file's array, with its scalar coordinate as a first dimension of length 1."""

    def __init__(self, base: StoredSource, dim: str, row_dims: RowDims) -> None:
        scalars, shape = base.read_scalars(), base.unfolding.shape
        if dim not in scalars:
            raise ValueError(
                f"there is no scalar coordinate {dim!r}, along which the other files are stacked; "
                "add it, or leave this file out"
            )
        metadata = Metadata(
            {}, (dim, *base.unfolding.names), lambda: {**base.read_coords(), dim: scalars[dim]}
        )
        chunks: list[Chunking] = [cuts.lengths() for side in base.grid for cuts in side.cuts]
        if base.reads_blocks:
            chunks = [page_chunks(base.grid.shape, base.dtype.itemsize)[0], *shape[1:]]
        super().__init__(
            (1, *shape), base.dtype, [1, *chunks], metadata, Options(row_dims=row_dims)
        )
        self._base, self.itemsize, self.meaning = base, base.itemsize, base.meaning
        self.threads, self.versioned, self.expensive = base.threads, base.versioned, base.expensive

    def read_chunk(self, key: ChunkKey) -> Block:
        """Read a chunk of the base, which has decoded it."""
        base, region = self._base, self.unfolding.region(self.grid, key)
        if base.reads_blocks:
            block = base.read_block(region[1], slice(0, base.grid.columns.size))
        else:
            _, down, *across = self.chunk_position(key)
            counts = [cuts.count for cuts in base.grid.columns.cuts]
            own = down, int(np.ravel_multi_index(across, counts))
            block = base.read_chunks([own])[0][own]
        return self.unfolding.flatten(dense(block).reshape([s.stop - s.start for s in region]))

    def for_workers(self) -> Source | None:
        """Return the base's copy. It only shows that another process can open the file."""
        return self._base.for_workers()

    def identity(self) -> str | None:
        """Tell this source from others."""
        return f"{self._base.identity()} {self.unfolding.names} {self.unfolding.row_axes}"
