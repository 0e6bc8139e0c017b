"""Zarr arrays, of formats 2 and 3, sharded or not."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from zarr.storage import LocalStore, MemoryStore, ZipStore

from lazycur._linalg.threads import cores, in_order, pool
from lazycur._oracle.grid import Chunking, ChunkKey
from lazycur._oracle.retry import pause_as_asked, redact, with_retries
from lazycur._oracle.source import IO_THREADS, Source
from lazycur._oracle.sources.compressed import CompressedSource
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, refuse_chunks
from lazycur._oracle.sources.zarr_checks import checked, on_store
from lazycur._oracle.sources.zarr_files import chunk_files
from lazycur._oracle.sources.zarr_keys import is_remote, layers
from lazycur._oracle.sources.zarr_versions import is_versioned, version_of
from lazycur._types import Block

_FILE_THREADS_PER_CORE = 2  # one decodes while the other waits for the disk
_SPARSE_THREADS = IO_THREADS // 4  # each read is of many chunks already


def dimension_names(array: Any) -> tuple[str, ...] | None:
    """Return the names of an array's dimensions, where either format has them."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if isinstance(names, list | tuple) and len(names) == array.ndim else None


def attributes(array: Any) -> dict[str, Any]:
    """Return the attributes, with the ``_FillValue`` that format 2 keeps elsewhere.

    xarray writes it as the array's fill value. Every other writer means by that only the value of
    unwritten chunks, 0 by default; so it marks missing entries only where the array shows signs
    of the conventions, and a 0 only where it shows both. The same goes for an array that zarr has
    migrated to format 3, which keeps the old keys and has no dimension names.
    """
    attrs, metadata = dict(array.attrs), array.metadata
    old = metadata.zarr_format == 2 or (
        metadata.chunk_key_encoding.name == "v2" and not metadata.dimension_names
    )
    if old and metadata.fill_value is not None:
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


class ZarrSource(StoredSource):
    """Reads plain slices, one chunk or one run of a shard's chunks at a time."""

    threads = IO_THREADS

    def __init__(
        self, array: Any, metadata: Metadata, options: Options, secrets: tuple[str, ...] = ()
    ) -> None:
        refuse_chunks(options, "a zarr array")
        super().__init__(array.shape, array.dtype, _chunks(array), metadata, options)
        self.check_stored_chunks(_chunks(array))
        self._shards = _shards(array)
        self._array = checked(_without_coalescing(array) if self._shards else array)
        self.secrets, self.origin = secrets, "zarr"
        store = self._array.store
        self.versioned, self.expensive = is_versioned(store.array), is_remote(store.array.store)
        self._files = chunk_files(store.array, store.folder, _chunks(array))
        if self._files:
            self.threads = _FILE_THREADS_PER_CORE * cores()
        self.lends = self._shards is None

    def refuse_absent_chunks(self) -> None:
        """Make an absent chunk an error from now on."""
        self._array.store.strict = True

    def read_region(self, region: tuple[slice, ...]) -> Any:
        """Read a slice."""
        return self._array[region]

    def read_chunks(self, keys: Sequence[ChunkKey]) -> tuple[dict[ChunkKey, Block], int]:
        """Read chunks, the short way if there is one."""
        if self._files is None:
            return super().read_chunks(keys)
        return dict(zip(keys, self._from_files(keys, False), strict=True)), len(keys)

    def lend_chunks(self, keys: Sequence[ChunkKey]) -> Iterator[Block]:
        """Read chunks the short way, all into one buffer; or else yield them as they arrive."""
        if self._files is None:
            threads = pool("io", self.threads)
            return in_order((threads.submit(self.read_chunk, key) for key in keys), self.threads)
        return self._from_files(keys, True)

    def _from_files(self, keys: Sequence[ChunkKey], lent: bool) -> Iterator[Block]:
        """Yield chunks; zarr retries or names any that the short way does not give."""
        assert self._files is not None
        raws = self._files.read(map(self.chunk_position, keys), lent)
        for key, raw in zip(keys, raws, strict=True):
            yield self.read_chunk(key) if raw is None else self.finish(key, raw)
        if keys:
            name = partial(self.name_chunk, keys[0])
            with_retries(self._array.store.check_unchanged, name, secrets=self.secrets)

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
            except Exception as error:  # raised again below, with the chunk's name
                pause_as_asked(error)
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

    def check_reachable(self) -> None:
        """Look for the array's metadata."""
        _find_again(self._array, self.secrets)

    def pickled(self) -> Source:
        """Return a copy that checks, before it reads, that the array is still this one."""
        stand_in, stored = copy.copy(self), self._array.store.array
        array = portable_array(self._array)
        if array is not None:
            coords = self.read_coords()
            stand_in._array, stand_in.read_coords = array, partial(dict, coords)
            array.store.stale = True
        elif any(isinstance(s, ZipStore) and not s.read_only for s in layers(stored.store)):
            raise TypeError(
                "unpickling a ZipStore that is open for writing would empty it; "
                "close it, and open it again with mode='r'"
            )
        return stand_in

    def identity(self) -> str:
        """Tell this source from others, and from what it was before any chunk was rewritten."""
        return f"{super().identity()} {_version(self._array, self.secrets)}"

    def describe(self) -> str:
        """Say what this is."""
        return f"zarr array {redact(str(self._array.store.array.store_path), self.secrets)}"


class ZarrSparseSource(CompressedSource):
    """A sparse matrix whose three arrays are in a zarr store."""

    def __init__(
        self,
        parts: Sequence[Any],
        shape: Sequence[int],
        by_row: bool,
        metadata: Metadata,
        options: Options,
        description: str,
    ) -> None:
        arrays = [checked(part) for part in parts]
        super().__init__(
            arrays, shape, by_row, metadata, options, description, _SPARSE_THREADS, portable_array
        )
        self.origin = "sparse zarr"
        self.expensive = is_remote(arrays[0].store.array.store)
        self.versioned = all(is_versioned(array.store.array) for array in arrays)

    def refuse_absent_chunks(self) -> None:
        """Make an absent chunk an error from now on."""
        for part in self._parts:
            part.store.strict = True

    def check_reachable(self) -> None:
        """Look for the metadata of one of the arrays."""
        _find_again(self._parts[0], self.secrets)

    def identity(self) -> str:
        """Tell this source from others, and from what it was before any chunk was rewritten."""
        return f"{super().identity()} {[_version(part, self.secrets) for part in self._parts]}"


def _find_again(array: Any, secrets: tuple[str, ...]) -> None:
    array.store.stale = True
    with_retries(array.store.check_unchanged, lambda: "the array's metadata", OSError, secrets)


def _version(array: Any, secrets: tuple[str, ...]) -> str:
    store = array.store
    version = with_retries(
        lambda: version_of(store.array), lambda: "the list of the array's chunks", OSError, secrets
    )
    return f"{version} strict={store.strict}"


def _within(part: slice, whole: slice) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _travels(store: Any) -> bool:
    """Tell whether a store, once unpickled in another process, reads what it reads here."""
    if isinstance(store, LocalStore):
        return store.root.is_absolute()
    if isinstance(store, ZipStore):  # unpickling one that is open for writing truncates it
        return store.read_only and Path(store.path).is_absolute()
    in_memory = "memory" in getattr(getattr(store, "fs", None), "protocol", "")
    return not (in_memory or isinstance(store, MemoryStore))


def portable_array(array: Any) -> Any | None:
    """Return a checked array as another process can open it, or None if only this one can."""
    view = copy.copy(array.store)
    store = view.array.store
    if isinstance(store, ZipStore) and store.read_only:
        store = ZipStore(Path(store.path).resolve(), mode="r")
    if not all(map(_travels, layers(store))):
        return None
    view.array = on_store(view.array, store)
    return on_store(array, view)
