"""Putting a block together from its chunks."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from lazycur._linalg.buffers import temporary
from lazycur._oracle.grid import ChunkKey, Piece
from lazycur._oracle.indices import as_array, length, outer
from lazycur._oracle.source import dense
from lazycur._types import Block, DType, Index


def assemble(
    chunks: Iterable[tuple[ChunkKey, Block]],
    pieces: tuple[list[Piece], list[Piece]],
    dtype: DType,
    sparse: bool,
) -> Block:
    """Return the block of these row and column pieces; a ``sparse`` one if all its chunks are.

    Each chunk is copied as it comes, while it is in the processor's cache, and is then let go.
    """
    rows, columns = ({piece.group: piece for piece in side} for side in pieces)
    cut = (((i, j), _part(chunk, rows[i].offsets, columns[j].offsets)) for (i, j), chunk in chunks)
    if len(rows) == len(columns) == 1:
        ((_, part),) = cut
        return part.astype(dtype, copy=False)
    first = next(cut)
    parts: Iterable[tuple[ChunkKey, Block]] = itertools.chain([first], cut)
    if sparse and scipy.sparse.issparse(first[1]):
        held = dict(parts)
        if all(map(scipy.sparse.issparse, held.values())):
            grid = [[held[i, j] for j in columns] for i in rows]
            stacked = scipy.sparse.block_array(grid, format="csr")
            return _in_asked_order(_in_asked_order(stacked, pieces[0]).T, pieces[1]).T
        parts = held.items()
    shape = tuple(sum(length(piece.positions) for piece in side) for side in pieces)
    block = temporary(shape, dtype)
    for (i, j), part in parts:
        block[outer(rows[i].positions, columns[j].positions)] = dense(part)
    return block


def _part(chunk: Block, rows: Index, columns: Index) -> Block:
    if isinstance(chunk, np.ndarray):
        return chunk[outer(rows, columns)]
    if not (isinstance(rows, slice) and length(rows) == chunk.shape[0]):
        chunk = chunk[rows, :]
    whole = isinstance(columns, slice) and length(columns) == chunk.shape[1]
    return chunk if whole else chunk[:, columns]


def _in_asked_order(stacked: Block, pieces: list[Piece]) -> Block:
    positions = np.concatenate([as_array(piece.positions) for piece in pieces])
    return stacked if (np.diff(positions) > 0).all() else stacked[np.argsort(positions)]
