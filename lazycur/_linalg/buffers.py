"""Large temporary arrays whose memory is used again.

The operating system clears every page of a new array, which takes as long as decompressing a chunk
into it. The allocator avoids that only for small arrays, so large ones are recycled here.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lazycur._types import Array, DType

#: The C allocator recycles smaller blocks by itself. It does so for somewhat larger ones too, but
#: not on dask's workers, which tell it to give memory back at once.
_LEAST_BYTES = 1 << 20
_MOST_SPARE = 16  # buffers; the one that has waited longest is let go
_LEAST_FILL = 0.75  # of a spare buffer, for an array to take it

_lock = threading.RLock()  # a buffer can come back during a garbage collection inside the lock
_spare: list[Array] = []
_users = 0


@contextmanager
def recycling() -> Iterator[None]:
    """Keep the memory of `temporary` arrays for reuse, until the last such block ends."""
    global _users
    with _lock:
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _spare.clear()


def temporary(shape: tuple[int, ...], dtype: DType, by_column: bool = False) -> Array:
    """Return an array like ``numpy.empty``. Its memory is reused once no view of it is left."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST_BYTES or not _users:
        return np.empty(shape, dtype, order="F" if by_column else "C")
    with _lock:
        fitting = [i for i, spare in enumerate(_spare) if _LEAST_FILL <= size / len(spare) <= 1]
        buffer = _spare.pop(fitting[-1]) if fitting else np.empty(size, np.uint8)
        del _spare[:-_MOST_SPARE]
    # Through a memoryview, so that every view keeps this array alive, and not just the buffer.
    flat = np.frombuffer(buffer[:size].data, dtype)
    weakref.finalize(flat, _give_back, buffer)
    return flat.reshape(shape, order="F" if by_column else "C")


def _give_back(buffer: Array) -> None:
    with _lock:
        if _users:
            _spare.append(buffer)
