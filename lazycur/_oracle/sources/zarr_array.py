"""Zarr arrays, of formats 2 and 3, sharded or not."""

import copy
import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, MemoryStore, StorePath, ZipStore

from lazycur._errors import ReadError
from lazycur._linalg.threads import cores
from lazycur._oracle.grid import Chunking, ChunkKey
from lazycur._oracle.retry import redact
from lazycur._oracle.source import IO_THREADS, Source
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._oracle.sources.zarr_files import chunk_files
from lazycur._types import Block


def dimension_names(array: Any) -> tuple[str, ...] | None:
    """Return the names of an array's dimensions, where either format has them."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if isinstance(names, list | tuple) and len(names) == array.ndim else None


def attributes(array: Any) -> dict[str, Any]:
    """Return the attributes, with the ``_FillValue`` that format 2 keeps elsewhere.

    xarray writes it as the array's fill value. Every other writer means by that only the value of
    unwritten chunks, 0 by default; so it marks missing entries only where the array shows signs
    of the conventions, and a 0 only where it shows both.
    """
    attrs = dict(array.attrs)
    if array.metadata.zarr_format == 2 and array.metadata.fill_value is not None:
        signs = ("_ARRAY_DIMENSIONS" in attrs) + ("scale_factor" in attrs or "add_offset" in attrs)
        if signs >= (2 if array.fill_value == 0 else 1):
            attrs.setdefault("_FillValue", array.fill_value)
    return attrs


def _chunks(array: Any) -> Sequence[Chunking]:
    try:
        return tuple(array.chunks)
    except NotImplementedError:  # a rectilinear grid
        return tuple(array.read_chunk_sizes)


def _shards(array: Any) -> tuple[int, ...] | None:
    try:
        return tuple(array.shards) if array.shards else None
    except NotImplementedError:
        return None


def _without_coalescing(array: Any) -> Any:
    """Stop newer zarr from fetching the unwanted chunks that lie between wanted ones."""
    config = getattr(array, "config", None)
    if hasattr(config, "sharding_coalesce_max_gap_bytes"):
        return array.with_config({"sharding_coalesce_max_gap_bytes": 0})
    return array


def _innermost(store: Any) -> Any:
    while hasattr(store, "_store"):
        store = store._store
    return store


class ZarrSource(StoredSource):
    """Reads plain slices, one chunk or one run of a shard's chunks at a time."""

    threads = IO_THREADS

    def __init__(
        self, array: Any, metadata: Metadata, options: Options, secrets: tuple[str, ...] = ()
    ) -> None:
        refuse_chunks(options, "a zarr array")
        super().__init__(array.shape, array.dtype, _chunks(array), metadata, options)
        self._shards = _shards(array)
        self._array = _without_coalescing(array) if self._shards else array
        self.secrets = secrets
        store = _innermost(array.store)
        folder = Path(store.root, array.path).resolve() if isinstance(store, LocalStore) else None
        self._folder = folder if folder and folder.is_dir() else None
        self.origin = self._origin()
        self._files = chunk_files(array, self._folder, _chunks(array))
        if self._files:
            self.threads, self.waits = 2 * cores(), False

    def read_region(self, region: tuple[slice, ...]) -> Any:
        """Read a slice."""
        if self._files:  # then the region is one chunk
            chunk = self._files.read(self._stored_key(region))
            if chunk is not None:
                return chunk[tuple(slice(s.stop - s.start) for s in region)]
        if self._shards and self._folder:  # then the region is within one shard
            file = self._folder / self._stored_key(region)
            if file.exists() and not file.stat().st_size:  # zarr would take it for absent
                raise EOFError("the shard's file is empty")
        values = self._array[region]
        if self._folder and not self._folder.is_dir():  # zarr would give the fill value
            raise ReadError(f"the {self.describe()} has been removed; restore it and open it again")
        return values

    def runs(self, keys: Sequence[ChunkKey]) -> list[list[ChunkKey]]:
        """Group the chunks that fill a box within one shard, since each call fetches its index."""
        if self._shards is None:
            return super().runs(keys)
        by_shard: dict[tuple[int, ...], list[ChunkKey]] = {}
        for key in keys:
            starts = (s.start for s in self.unfolding.region(self.grid, key))
            shard = tuple(start // size for start, size in zip(starts, self._shards, strict=True))
            by_shard.setdefault(shard, []).append(key)
        return list(itertools.chain.from_iterable(map(self._boxes, by_shard.values())))

    def _boxes(self, keys: list[ChunkKey]) -> list[list[ChunkKey]]:
        positions = np.array([self.chunk_position(key) for key in keys])
        extents = np.ptp(positions, axis=0) + 1
        if extents.prod() == len(keys):
            return [keys]
        along = positions[:, np.argmax(extents)]
        first = along <= (along.min() + along.max()) // 2
        halves = (list(itertools.compress(keys, side)) for side in (first, ~first))
        return [box for half in halves for box in self._boxes(half)]

    def read_run(self, keys: Sequence[ChunkKey]) -> list[Block]:
        """Read a box of chunks; after a failure, one at a time, to retry it or to name it."""
        if len(keys) > 1:
            regions = [self.unfolding.region(self.grid, key) for key in keys]
            box = tuple(
                slice(min(s.start for s in along), max(s.stop for s in along))
                for along in zip(*regions, strict=True)
            )
            try:
                raw = self.read_region(box)
            except MemoryError:
                raise
            except Exception:  # raised again below, with the chunk's name
                pass
            else:
                return [
                    # A copy, or one cached chunk would keep the whole box in memory.
                    self.finish(key, raw[tuple(map(_within, region, box))].copy())
                    for key, region in zip(keys, regions, strict=True)
                ]
        return super().read_run(keys)

    def name_chunk(self, key: ChunkKey) -> str:
        """Name a chunk, and the key that it is stored under."""
        stored = self._stored_key(self.unfolding.region(self.grid, key)) if self._shards else None
        position = self.chunk_position(key)
        name = stored or self._array.metadata.encode_chunk_key(position)
        return f"chunk {position} (key {name}) of the {self.describe()}"

    def _stored_key(self, region: tuple[slice, ...]) -> str:
        """Return the key of the shard, or of the regular chunk, that a region begins in."""
        lengths = self._shards or self._array.chunks
        position = tuple(s.start // size for s, size in zip(region, lengths, strict=True))
        return str(self._array.metadata.encode_chunk_key(position))

    def for_workers(self) -> Source | None:
        """Return a copy that another process can read, avoiding what pickling gets wrong."""
        array = portable_array(self._array)
        if array is None:
            return None
        portable = copy.copy(self)
        portable._array, portable.read_coords = array, dict
        return portable

    def _origin(self) -> str | None:
        """Return the array's place, its metadata and, where that shows, when it was written."""
        if isinstance(_innermost(self._array.store), MemoryStore):
            return None
        metadata = json.dumps(self._array.metadata.to_dict(), default=str, sort_keys=True)
        place = re.sub(r"0x[0-9a-f]+", "", self.describe())
        if self._folder:
            first = self._array.metadata.encode_chunk_key((0,) * self._array.ndim)
            files = (self._folder / name for name in ("zarr.json", ".zarray", first))
            place = f"{self._folder} {[f.stat().st_mtime_ns for f in files if f.exists()]}"
        return f"{place} {metadata}"

    def describe(self) -> str:
        """Say what this is."""
        return f"zarr array {redact(str(self._array.store_path), self.secrets)}"


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def portable_array(array: Any) -> Any | None:
    """Return the array as another process can open it, or None if only this one can."""
    store, inner = array.store, _innermost(array.store)
    if isinstance(inner, MemoryStore) or "memory" in getattr(
        getattr(inner, "fs", None), "protocol", ""
    ):
        return None
    if isinstance(inner, ZipStore):
        if inner is not store or not inner.read_only:  # unpickling would truncate the archive
            return None
        store = ZipStore(Path(inner.path).resolve(), mode="r")
    elif isinstance(inner, LocalStore) and not inner.root.is_absolute():
        if type(store) is not LocalStore:
            return None
        store = LocalStore(inner.root.resolve(), read_only=True)
    else:
        return array
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))
