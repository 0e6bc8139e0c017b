"""A coarse map of where a run has read."""

import numpy as np

from lazycur._oracle.grid import Grid, Partition
from lazycur._oracle.indices import as_array
from lazycur._types import Array, Index

_MOST_CELLS = 128  # along each axis


class _Bins:
    """The groups of one axis, pooled into at most ``_MOST_CELLS`` bins."""

    def __init__(self, partition: Partition) -> None:
        self._groups = partition.count
        self.count = min(partition.count, _MOST_CELLS)
        self._edges = -(-np.arange(self.count + 1) * self._groups // self.count)
        self.sizes = np.diff(self._edges)

    def of(self, groups: Array) -> Array:
        return np.asarray(groups * self.count // self._groups)

    def tally(self, groups: Index) -> Array:
        if isinstance(groups, slice):
            edges = np.minimum(np.maximum(self._edges, groups.start), groups.stop)
            return np.asarray(edges[1:] - edges[:-1])
        return np.bincount(self.of(groups), minlength=self.count)


class Coverage:
    """Counts the chunks fetched in each cell of a grid of bounded size."""

    def __init__(self, grid: Grid) -> None:
        self._rows, self._columns = _Bins(grid.rows), _Bins(grid.columns)
        self._counts = np.zeros((self._rows.count, self._columns.count))

    def add_block(self, row_groups: Index, column_groups: Index) -> None:
        """Count every chunk in these row groups and column groups."""
        down = self._rows.tally(row_groups)
        touched = np.flatnonzero(down)
        self._counts[touched] += np.outer(down[touched], self._columns.tally(column_groups))

    def add_each(self, row_groups: Index, column_groups: Index) -> None:
        """Count the chunks at ``(row_groups[t], column_groups[t])``."""
        cells = self._rows.of(as_array(row_groups)) * self._columns.count
        cells += self._columns.of(as_array(column_groups))
        np.add.at(self._counts.reshape(-1), cells, 1.0)

    def passes(self) -> Array:
        """Return how many times over each cell was read."""
        return np.asarray(
            self._counts / self._rows.sizes[:, None] / self._columns.sizes, np.float32
        )
