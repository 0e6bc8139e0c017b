"""The transpose of a source."""

from lazycur._oracle.grid import ChunkKey
from lazycur._oracle.labels import Labels
from lazycur._oracle.source import Source
from lazycur._oracle.sources.derived import DerivedSource
from lazycur._types import Array, Block, Index


class TransposedSource(DerivedSource):
    """Swaps rows and columns, without conjugating."""

    def __init__(self, base: Source) -> None:
        super().__init__(base, base.grid.T)
        self.psd, self.knows_diagonal = base.psd, base.knows_diagonal
        self.symmetric, self.reading = base.symmetric, base.reading._replace(row_dims=None)

    def base_key(self, key: ChunkKey) -> ChunkKey:
        """Swap the groups."""
        return key[1], key[0]

    def in_origin(self, axis: int, index: Index) -> tuple[int, Index]:
        """Swap the axes."""
        return self.base.in_origin(1 - axis, index)

    def derive(self, key: ChunkKey, block: Block) -> Block:
        """Transpose a chunk."""
        return block.T

    def read_block(self, rows: Index, columns: Index) -> Block:
        """Read a block."""
        return self.base.read_block(columns, rows).T

    def read_entries(self, i: Array, j: Array) -> Array:
        """Read scattered entries."""
        return self.base.read_entries(j, i)

    def known_diagonal(self) -> Array | None:
        """Return the base's diagonal."""
        return self.base.known_diagonal()

    def labels(self) -> Labels:
        """Swap the labels."""
        return Labels(*reversed(self.base.labels()))

    def identity(self) -> str | None:
        """Tell this source from others."""
        return (base := self.base.identity()) and f"transposed {base}"

    def describe(self) -> str:
        """Say what this is."""
        return f"transposed {self.base.describe()}"
