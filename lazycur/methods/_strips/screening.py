"""Telling from a few chunks that a matrix is a field: the lines of a strip are near copies.

A field needs many strips. Where those would cost more than a pass, a search would spend much of
one on finding that out.
"""

import numpy as np

from lazycur._linalg.dense import double, energy, rounding_level, truncated_svd
from lazycur._linalg.sampling import spread
from lazycur._oracle.grid import Partition
from lazycur._oracle.indices import as_array
from lazycur._oracle.reader import Reader
from lazycur._types import Array
from lazycur.methods._passes.compression import residual_energy
from lazycur.methods._strips.forecast import STARVED

_ROW_STRIPS, _COLUMN_STRIPS = 4, 3  # so many chunks are read in each of so many strips
SCREENED_CHUNKS = _ROW_STRIPS * _COLUMN_STRIPS
_MOST_ROWS, _MOST_COLUMNS = 64, 1024  # of a chunk, that are compared
_COLUMNS_PER_ROW = 4  # with fewer, any rows would span much of the others
#: What a strip's rows leave of the others, in squares, over what as many scattered rows leave.
#: For independent rows it is within about a tenth of 1.
_NEAR_COPIES = 1.5


def is_field(reader: Reader, rng: np.random.Generator) -> bool:
    """Tell whether a strip's rows span other rows far worse than as many scattered ones do.

    Clusters and smooth kernels do not count: scattered rows leave next to nothing of those.
    """
    if reader.shape[0] > reader.shape[1]:
        reader = reader.T  # the long lines are the dear ones
    (rows, columns), reader = reader.grid, reader.with_gaps()
    height = min(rows.largest, _MOST_ROWS, columns.largest // _COLUMNS_PER_ROW)
    by_one = by_all = total = 0.0
    for group in spread(columns.count, _COLUMN_STRIPS, rng):
        strips = _strips(rows, height, rng)
        if len(strips) < 2 or height < 2 * len(strips):
            continue
        lines = _some(as_array(columns.members([group])), _MOST_COLUMNS, rng)
        block = np.nan_to_num(reader.block(np.concatenate(strips), lines))
        first, *others = np.vsplit(block.astype(double(block.dtype)), len(strips))
        scattered = np.vstack([chunk[:: len(strips)] for chunk in (first, *others)])
        tested = np.vstack([chunk[len(strips) // 2 :: len(strips)] for chunk in others])
        by_one += _outside(first, tested)
        by_all += _outside(scattered, tested)
        total += energy(tested)
    rounding = rounding_level(reader.dtype) ** 2 * total
    return _NEAR_COPIES * (by_all + rounding) < by_one < by_all / STARVED**2


def _strips(rows: Partition, height: int, rng: np.random.Generator) -> list[Array]:
    """Return so many rows of each of a few strips, leaving out those that have fewer."""
    members = (as_array(rows.members([group])) for group in spread(rows.count, _ROW_STRIPS, rng))
    return [_some(lines, height, rng) for lines in members if len(lines) >= height]


def _some(lines: Array, count: int, rng: np.random.Generator) -> Array:
    return np.asarray(lines[spread(len(lines), count, rng)])


def _outside(spanning: Array, tested: Array) -> float:
    """Return the energy of some rows outside the span of others."""
    basis = truncated_svd(spanning)[2]
    return residual_energy(tested, tested @ basis.conj().T, basis)
