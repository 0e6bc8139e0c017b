"""Some strips each way, as a small matrix that behaves like the whole."""

from lazycur._oracle.grid import ChunkKey, Grid, Partition
from lazycur._oracle.indices import take
from lazycur._oracle.source import Source
from lazycur._oracle.sources.derived import DerivedSource
from lazycur._types import Array, Block, Index


def _partition(base: Partition, groups: Array) -> Partition:
    sizes = base.sizes(groups)
    return Partition([int(sizes.sum())], [1 if base.largest == 1 else sizes.tolist()])


class Miniature(DerivedSource):
    """The chunks where some row groups of a source cross some column groups."""

    def __init__(self, base: Source, rows: Array, columns: Array) -> None:
        grid = Grid(_partition(base.grid.rows, rows), _partition(base.grid.columns, columns))
        super().__init__(base, grid)
        self._rows, self._columns = rows, columns

    def base_key(self, key: ChunkKey) -> ChunkKey:
        """Return the base's chunk."""
        return int(self._rows[key[0]]), int(self._columns[key[1]])

    def in_origin(self, axis: int, index: Index) -> tuple[int, Index]:
        """Look the positions up among those of the groups."""
        lines = self.base.grid[axis].members((self._rows, self._columns)[axis])
        return self.base.in_origin(axis, take(lines, index))

    def derive(self, key: ChunkKey, block: Block) -> Block:
        """Leave the chunk as it is."""
        return block

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Read a block of a grid by entry."""
        return self.base.read_block(self._rows[rows], self._columns[columns])

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries of a grid by entry."""
        return self.base.read_entries(self._rows[i], self._columns[j])

    def describe(self) -> str:
        """Say what this is, and so what positions in an error refer to."""
        return f"probe's sample of the {self.base.describe()}"
