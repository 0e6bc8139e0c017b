"""Telling from a store's own records, without reading a chunk, whether an array was rewritten."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from zarr.storage import FsspecStore, LocalStore, ZipStore

from lazycur._oracle.retry import redact
from lazycur._oracle.sources.remote_file import VERSION_FIELDS
from lazycur._oracle.sources.zarr_keys import layers, secrets_of
from lazycur._oracle.sources.zarr_loop import wait

#: Files that can be looked at in a second or two, or listed in a hundred requests.
_MOST_FILES = 100_000


def version_of(array: Any) -> str:
    """Return a digest of where an array is, of its metadata, and of when its chunks were written.

    Of a larger array than `_MOST_FILES`, so many local files are looked at, and no remote ones.
    """
    digest = hashlib.sha256()
    for fact in (json.dumps(array.metadata.to_dict(), default=str, sort_keys=True), *_facts(array)):
        digest.update(repr(fact).encode())
    return digest.hexdigest()


def is_versioned(array: Any) -> bool:
    """Tell whether `version_of` is sure to see every chunk's file."""
    local = any(isinstance(store, LocalStore | ZipStore) for store in layers(array.store))
    return local and math.prod(_file_grid(array)) <= _MOST_FILES


def _facts(array: Any) -> Iterator[object]:
    yield array.path
    for store in layers(array.store):
        if isinstance(store, LocalStore):
            folder = Path(store.root, array.path).resolve()
            yield str(folder)
            yield from (_written(folder / key) for key in _spread_keys(array))
        elif isinstance(store, ZipStore):
            yield _written(Path(store.path))
        elif isinstance(store, FsspecStore):
            yield redact(store.path, secrets_of(store))
            yield _listed(store, array)


def _written(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_mtime_ns, status.st_size


def _file_grid(array: Any) -> tuple[int, ...]:
    """Return the number of files along each dimension: shards, or else chunks."""
    try:
        sizes = zip(array.shape, array.shards or array.chunks, strict=True)
    except NotImplementedError:  # a rectilinear grid
        return tuple(map(len, array.write_chunk_sizes))
    return tuple(math.ceil(size / length) for size, length in sizes)


def _spread_keys(array: Any) -> Iterator[str]:
    grid = _file_grid(array)
    count = math.prod(grid)
    numbers = np.linspace(0, count - 1, min(count, _MOST_FILES)).round().astype(np.int64)
    for position in np.transpose(np.unravel_index(numbers, grid)).tolist():
        yield array.metadata.encode_chunk_key(tuple(position))


def _listed(store: FsspecStore, array: Any) -> object:
    """Return the objects' versions from a listing. A web server's listings hold none."""
    if math.prod(_file_grid(array)) > _MOST_FILES or "http" in store.fs.protocol:
        return None
    with suppress(NotImplementedError, PermissionError):
        store.fs.invalidate_cache()
        # The underscore is fsspec's documented mark of a coroutine.
        found = wait(store.fs._find(f"{store.path}/{array.path}".rstrip("/"), detail=True))
        return [(key, *map(found[key].get, VERSION_FIELDS)) for key in sorted(found)]
    return None
