"""How a pass cuts the matrix, so that what it holds depends on a chunk and not on a strip.

A pass streams the rows of an *upright* matrix: the source, or its transpose. Its columns are cut
into *bands* of whole chunks, and each band is read from top to bottom in *panels*. Where a strip of
rows fits in memory there is one band, and a panel is some whole strips.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lazycur._goal import Goal
from lazycur._oracle.reader import Reader
from lazycur._types import Array, Index
from lazycur.methods._passes.width import Width

#: A matrix is taken whole in up to this share of memory; its chunks take as much again.
_WHOLE_SHARE = 1 / 4
_MOST_WHOLE_BYTES = 512 << 20  # beyond this, streaming on all cores is several times faster
_MOST_PANEL_BYTES = 64 << 20
_PANELS_IN_MEMORY = 24  # several are under way, each with its chunks, its assembly and a residual
#: A panel with fewer rows for each direction kept costs more to merge than to read and compress.
LEAST_ROWS_PER_DIRECTION = 2
#: To reach that many rows, a panel may take one part in so many of memory.
_THIN_PANELS_IN_MEMORY = 8
#: A strip is held as its chunks, assembled, and treated, and the next is on its way.
STRIP_COPIES = 6
#: Of a band's right factor: the merged one, as much waiting, and two that are being made.
_FACTOR_COPIES = 4
_FACTOR_SHARE = 0.6  # of memory, for those copies; the panels take the rest
_SPARSE_OVERHEAD = 3  # a stored entry's indices and working copies, in units of its value
_LEAST_STRIPS = 16  # the first is read alone, and the others should keep every core busy
_BAND_PER_DIRECTION = 10  # columns; a narrower band would hardly be compressed at all
#: Of the memory that whole strips need. Tiles that need more do not repay their second reads.
_WORTH_TILING = 3 / 4
_RETURNED_SHARE = 0.01  # of the entries that a cluster reads in a pass, or that a checkpoint logs


@dataclass(frozen=True)
class Tiling:
    """Which way up a pass reads a matrix, and how its columns are cut into bands."""

    transposed: bool
    groups: int  #: the column groups of the upright matrix in each band
    count: int  #: the bands

    @property
    def passes_per_step(self) -> int:
        """The passes in a Krylov step. A tile's second product needs the first from every band."""
        return 1 if self.count == 1 else 2

    def upright(self, reader: Reader) -> Reader:
        """Return the matrix whose rows are streamed."""
        return reader.T if self.transposed else reader

    def bands(self, upright: Reader) -> Iterator[Index]:
        """Yield the columns of each band."""
        partition = upright.grid.columns
        everything = slice(0, partition.size)
        if self.count == 1:
            return iter([everything])
        return partition.runs(everything, self.groups * partition.largest)

    def band_width(self, upright: Reader) -> int:
        """Return the columns in the widest band."""
        return min(self.groups * upright.grid.columns.largest, upright.shape[1])


def one_band(reader: Reader, transposed: bool) -> Tiling:
    """Return the tiling by whole strips."""
    return Tiling(transposed, reader.grid[not transposed].count, 1)


def fits_whole(reader: Reader) -> bool:
    """Tell whether a pass takes the matrix in one piece."""
    room = min(_WHOLE_SHARE * reader.memory, _MOST_WHOLE_BYTES)
    return reader.grid.size * reader.dtype.itemsize <= room


def _panel_room(reader: Reader) -> float:
    """Return the bytes in a panel of the usual size."""
    return min(reader.memory / _PANELS_IN_MEMORY, _MOST_PANEL_BYTES)


def _row_bytes(reader: Reader, columns: int) -> float:
    return columns * reader.dtype.itemsize * min(1, _SPARSE_OVERHEAD * reader.density)


def strip_bytes(reader: Reader, columns: int | None = None) -> int:
    """Return the size of the largest strip of rows, or of so many ``columns`` of it."""
    return math.ceil(reader.grid.rows.largest * _row_bytes(reader, columns or reader.shape[1]))


def _factor_bytes(reader: Reader, width: Width, columns: int) -> int:
    return _FACTOR_COPIES * min(width.first, *reader.shape) * columns * reader.dtype.itemsize


def least_memory(reader: Reader, width: Width, tiling: Tiling) -> int:
    """Return the bytes that a pass cannot do without. The short side's factor is always held."""
    upright = tiling.upright(reader)
    columns = tiling.band_width(upright)
    factors = _factor_bytes(upright, width, max(columns, min(reader.shape)))
    return strip_bytes(upright, columns) + factors


def working_memory(upright: Reader, width: Width, tiling: Tiling) -> float:
    """Return the bytes that a pass is likely to hold, besides factors that can go to disk."""
    columns = tiling.band_width(upright)
    groups = groups_per_panel(upright, columns, width.first, 0)
    panels_held = _THIN_PANELS_IN_MEMORY / 2 * groups * strip_bytes(upright, columns)
    return panels_held + _factor_bytes(upright, width, columns)


def _banded(reader: Reader, width: Width, transposed: bool, narrowest: bool) -> Tiling:
    """Return the tiling by the ``narrowest`` bands, or by the widest with panels of usual size."""
    rows, columns = reader.grid.T if transposed else reader.grid
    wanted = _BAND_PER_DIRECTION * width.first
    room = _panel_room(reader)
    fitting = room / (max(rows.largest, wanted) * _row_bytes(reader, columns.largest))
    groups = max(math.ceil(wanted / columns.largest), 0 if narrowest else int(fitting))
    return Tiling(transposed, min(groups, columns.count), math.ceil(columns.count / groups))


def _options(reader: Reader, width: Width, treated: bool, narrowest: bool) -> list[Tiling]:
    """Return the tilings by bands: of whole variables if treated, else the longer side's first."""
    tall = reader.shape[0] > reader.shape[1]
    return [
        _banded(reader, width, t, narrowest) for t in ([False] if treated else [tall, not tall])
    ]


def least_memory_of_any(reader: Reader, width: Width, treated: bool) -> int:
    """Return the least memory in which `tiling_for` finds a way."""
    tilings = [one_band(reader, False), one_band(reader, True)]
    tilings += _options(reader, width, treated, narrowest=True)
    return min(least_memory(reader, width, tiling) for tiling in tilings)


def tiling_for(reader: Reader, goal: Goal, treated: bool = False) -> Tiling:
    """Return whole strips if they fit with room to work, or else bands that need clearly less."""
    width, first = Width(goal.rank, goal.tol), _by_columns(reader, goal)
    strips = [one_band(reader, first), one_band(reader, not first)]
    for tiling in strips:
        upright = tiling.upright(reader)
        factors_fit = (
            _factor_bytes(upright, width, upright.shape[1]) <= _FACTOR_SHARE * reader.memory
        )
        if fits_whole(reader) or (
            factors_fit and STRIP_COPIES * strip_bytes(upright) <= reader.memory
        ):
            return tiling

    def need(tiling: Tiling) -> int:
        return least_memory(reader, width, tiling)

    plain = min(strips, key=need)
    banded = _options(reader, width, treated, False) + _options(reader, width, treated, True)
    options = [
        *(tiling for tiling in banded if need(tiling) <= _WORTH_TILING * need(plain)),
        plain,
        *banded,
    ]
    return next((tiling for tiling in options if need(tiling) <= reader.memory), plain)


def _by_columns(reader: Reader, goal: Goal) -> bool:
    """Tell whether to stream strips of columns: the smaller strips, unless those are too thin."""
    smaller = strip_bytes(reader.T) < strip_bytes(reader)
    if goal.skeleton:  # its initial sample wants as many strips as will fit
        return smaller
    small, large = (reader.T, reader) if smaller else (reader, reader.T)
    many = large.grid.rows.count >= _LEAST_STRIPS
    fits = _LEAST_STRIPS * strip_bytes(large) <= reader.memory
    if many and fits and _is_thin(small, goal) and not _is_thin(large, goal):
        return not smaller
    return smaller


def _is_thin(reader: Reader, goal: Goal) -> bool:
    """Tell whether a panel of the usual size has too few rows."""
    least = LEAST_ROWS_PER_DIRECTION * Width(goal.rank, goal.tol).first
    room = _panel_room(reader)
    return max(1, room // strip_bytes(reader)) * reader.grid.rows.largest < least


def groups_per_panel(reader: Reader, columns: int, directions: int, wanted_rows: int) -> int:
    """Return the row groups in a panel that fetches so many columns: a job's worth, or more."""
    row_bytes, group = _row_bytes(reader, columns), reader.grid.rows.largest
    usual = _panel_room(reader) / row_bytes
    least = min(
        LEAST_ROWS_PER_DIRECTION * directions, reader.memory / _THIN_PANELS_IN_MEMORY / row_bytes
    )
    height = max(min(max(reader.job_entries(sparse=True) / columns, wanted_rows), usual), least)
    return max(1, int(height // group))


def panels_per_run(
    reader: Reader, step: int, returned_rows: int, workers: int = 0, bands: float = 1
) -> int:
    """Return how many panels of ``step`` groups to combine, if each returns so many rows.

    A *run* is some consecutive panels whose results are combined before they are sent back. It is
    long enough to return a small share of what it read, but no longer than leaves a run for each
    of the ``workers``. If their number is 0, the limit is the square root of the number of panels
    in all the ``bands``, so that any cluster can share the runs and a kill loses few.
    """
    partition = reader.grid.rows
    wanted = returned_rows / (_RETURNED_SHARE * step * partition.largest)
    count = partition.count / step
    return max(1, math.ceil(min(wanted, count / workers if workers else math.sqrt(count * bands))))


def returned_bytes(reader: Reader, step: int, returned_rows: int) -> int:
    """Return what a pass sends back, if each ``step`` groups return so many rows of their band."""
    runs = math.ceil(reader.grid.rows.count / step)
    return runs * returned_rows * reader.shape[1] * reader.dtype.itemsize


def panels(reader: Reader, step: int, skipped: Array) -> Iterator[Index]:
    """Yield the rows of each panel of ``step`` groups, less those ``skipped``."""
    partition = reader.grid.rows
    wanted = np.ones(partition.count, bool)
    wanted[skipped] = False
    for first in range(0, partition.count, step):
        if len(groups := first + np.flatnonzero(wanted[first : first + step])):
            yield partition.members(groups)
