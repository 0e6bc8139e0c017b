"""A cache of decoded chunks, capped in bytes."""

import math
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from lazycur._oracle.grid import ChunkKey
from lazycur._types import Block

_BOOKKEEPING_BYTES = 400  # per chunk; it is what counts when chunks are tiny


def _weight(block: Block) -> int:
    if isinstance(block, np.ndarray):
        return block.nbytes + _BOOKKEEPING_BYTES
    return int(block.data.nbytes + block.indices.nbytes + block.indptr.nbytes) + _BOOKKEEPING_BYTES


class ChunkCache:
    """Keeps the most recently used chunks."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._held = self.entries = 0
        self._blocks: OrderedDict[ChunkKey, Block] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: ChunkKey) -> Block | None:
        """Return a chunk if it is held."""
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
            return self._blocks.get(key)

    def put(self, key: ChunkKey, block: Block) -> None:
        """Hold a chunk, unless it alone is too large."""
        with self._lock:
            if key in self._blocks or _weight(block) > self.capacity:
                return
            self._blocks[key] = block
            self._held += _weight(block)
            self.entries += math.prod(block.shape)
            while self._held > self.capacity:
                _, oldest = self._blocks.popitem(last=False)
                self._held -= _weight(oldest)
                self.entries -= math.prod(oldest.shape)

    def room_for(self, chunk_bytes: int) -> int:
        """Return how many chunks of this size can be held."""
        return self.capacity // (chunk_bytes + _BOOKKEEPING_BYTES)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChunkCache, (self.capacity,)
