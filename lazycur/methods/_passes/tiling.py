"""Which way a pass streams: by strips of rows, or of columns."""

from lazycur._goal import Goal
from lazycur._oracle.reader import Reader
from lazycur.methods._passes.sweep import groups_per_panel
from lazycur.methods._passes.width import Width

#: A panel with fewer rows for each direction costs more to merge than to read and compress.
_LEAST_ROWS_PER_DIRECTION = 2
_LEAST_STRIPS_IN_MEMORY = 16  # so that a few can be under way, with their working copies
_LEAST_STRIPS = 16  # the first is read alone, and the others should keep every core busy


def strip_bytes(reader: Reader) -> int:
    """Return the size of the largest strip of rows."""
    return reader.grid.rows.largest * reader.shape[1] * reader.dtype.itemsize


def by_columns(reader: Reader, goal: Goal) -> bool:
    """Tell whether to stream strips of columns: the smaller strips, unless those are too thin."""
    smaller = strip_bytes(reader.T) < strip_bytes(reader)
    if goal.skeleton:  # its initial sample wants as many strips as will fit
        return smaller
    small, large = (reader.T, reader) if smaller else (reader, reader.T)
    if _is_thin(small, goal) and not _is_thin(large, goal) and _streams_well(large):
        return not smaller
    return smaller


def _is_thin(reader: Reader, goal: Goal) -> bool:
    least = _LEAST_ROWS_PER_DIRECTION * Width(goal.rank, goal.tol).first
    groups = groups_per_panel(reader, slice(0, reader.shape[1]), 2 * least)
    return groups * reader.grid.rows.largest < least


def _streams_well(reader: Reader) -> bool:
    fits = _LEAST_STRIPS_IN_MEMORY * strip_bytes(reader) <= reader.memory
    return fits and reader.grid.rows.count >= _LEAST_STRIPS
