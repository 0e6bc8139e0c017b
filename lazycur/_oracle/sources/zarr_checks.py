"""A view of a store that refuses what zarr would read as fill values or as rubbish.

zarr takes every absent chunk for one that was never written, even when the whole array has gone.
Blosc does not know the length of its input, and reads past the end of a truncated chunk.
"""

import json
import math
import os
import struct
import warnings
from collections.abc import AsyncIterator, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore, StorePath

from lazycur._oracle.faults import DataGone
from lazycur._oracle.sources.zarr_keys import fetch, means_absent, open_node
from lazycur._oracle.sources.zarr_loop import wait

FIRST_BYTE = RangeByteRequest(0, 1)
_BLOSC_HEADER = struct.Struct("<12xI")  # it ends in the length of the whole chunk
_INDEX_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4  # an offset and a length; CRC-32C
_NOT_IN_SHARD = np.iinfo(np.uint64).max
_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
_STRICT = "and strict=True refuses that; write it, or drop strict=True to read the fill value"


class AbsentChunk(DataGone):
    """A chunk is not in the store, and none may be absent."""


def check_blosc(data: Any) -> None:
    """Refuse a Blosc chunk that is shorter than its header says."""
    size = _BLOSC_HEADER.size
    stated = _BLOSC_HEADER.unpack_from(data)[0] if len(data) >= size else size
    if len(data) < stated:
        raise EOFError(f"the Blosc chunk has {len(data):,} of its {stated:,} bytes")


class _ShardIndex(NamedTuple):
    """Where in a shard the table of its chunks is."""

    shape: tuple[int, ...]
    size: int  #: in bytes
    at_start: bool

    @classmethod
    def of(cls, array: Any, codecs: list[Any]) -> "_ShardIndex | None":
        if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
            return None
        settings = codecs[0]["configuration"]
        serializer, *checksums = settings["index_codecs"]
        usual = (serializer.get("configuration") or {}).get("endian") == "little"
        shards = getattr(array.metadata.chunk_grid, "chunk_shape", None)
        if not (usual and shards and all(codec["name"] == "crc32c" for codec in checksums)):
            return None
        shape = tuple(s // c for s, c in zip(shards, settings["chunk_shape"], strict=True))
        size = math.prod(shape) * _INDEX_ENTRY_BYTES + len(checksums) * _CHECKSUM_BYTES
        return cls(shape, size, settings["index_location"] == "start")

    def table(self, data: Any, byte_range: ByteRequest | None) -> Any | None:
        """Return each chunk's offset and length, if the bytes that were read hold them."""
        own = RangeByteRequest(0, self.size) if self.at_start else SuffixByteRequest(self.size)
        if byte_range not in (None, own):
            return None
        if len(data) < self.size:
            raise EOFError("the shard is shorter than its index")
        start = 0 if self.at_start else len(data) - self.size
        return np.frombuffer(data, "<u8", 2 * math.prod(self.shape), start).reshape(*self.shape, 2)


class CheckedStore(Store):
    """The chunks of one array, read-only and checked as they arrive."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, array: Any, just_opened: bool) -> None:
        super().__init__(read_only=True)
        #: The array as it was opened.
        self.array = array
        #: Whether an absent chunk is an error.
        self.strict = False
        #: Whether the metadata must be looked at before any chunk is believed.
        self.stale = False
        local = isinstance(array.store, LocalStore) and array.store.root.is_absolute()
        self.folder = Path(array.store.root, array.path).resolve() if local else None
        old = array.metadata.zarr_format == 2
        self._metadata_name = ".zarray" if old else "zarr.json"
        self._metadata_file = self.folder and str(self.folder / self._metadata_name)
        stamp = self._local_stamp()
        # What the metadata's file was like when it last agreed with the array.
        self._stamp: object = stamp if just_opened or stamp is None else "not compared"
        codecs = [] if old else [codec.to_dict() for codec in array.metadata.codecs]
        last = _last_codec(array.metadata) if old else codecs[-1]["name"]
        self._blosc = last in ("blosc", "numcodecs.blosc")
        self._index = _ShardIndex.of(array, codecs)
        #: Whether there are shards whose absent chunks `_index` does not show.
        self.hides_gaps = _has_shards(codecs) and (
            self._index is None or _has_shards(codecs[0]["configuration"]["codecs"])
        )
        self._warned = False

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        """Return a chunk, a shard or part of one; None only for one that was never written."""
        refused = False
        try:
            found = await self._get(key, prototype, byte_range)
        except FileNotFoundError:  # as when a local store's whole folder has gone
            await self._check_metadata()
            raise
        except Exception as error:
            if not await means_absent(error, self.array.store_path):
                raise
            found, refused = None, True
        if found is None or self._may_have_changed():
            await self._check_metadata()
        if found is not None:
            found = _as_asked(found, byte_range)
            self._check_contents(key, found.as_numpy_array(), byte_range)
        elif self.strict:
            raise AbsentChunk(f"{key} is absent, {_STRICT}")
        elif refused and not self._warned:
            self._warned = True
            warnings.warn(
                f"the server refuses {key}, as it does any key that it does not have, so such "
                "chunks are read as the fill value; strict=True makes them errors",
                stacklevel=1,
            )
        return found

    async def _get(self, key: str, prototype: Any, byte_range: ByteRequest | None) -> Any:
        store = self.array.store
        found = await store.get(key, prototype, byte_range)
        # fsspec asks a web server for the size first, and takes any failure of that for absence.
        doubtful = isinstance(byte_range, SuffixByteRequest) and isinstance(store, FsspecStore)
        if found is None and doubtful and await store.get(key, prototype, FIRST_BYTE) is not None:
            raise ConnectionError("the server did not give the shard's size")
        return found

    def _check_contents(self, key: str, data: Any, byte_range: ByteRequest | None) -> None:
        if not len(data):
            raise EOFError("its file is empty")
        if self._blosc and byte_range is None:
            check_blosc(data)
        table = self._index and self._index.table(data, byte_range)
        if table is None:
            return
        written = table[..., 0] != _NOT_IN_SHARD
        if byte_range is None and table[written].sum(axis=1).max(initial=0) > len(data):
            raise EOFError("the shard is shorter than its index says")
        if self.strict and not written[self._inside(key)].all():
            raise AbsentChunk(f"a chunk of the shard {key} is absent, {_STRICT}")

    def _inside(self, key: str) -> tuple[slice, ...]:
        """Return the chunks of a shard that lie within the array."""
        array = self.array
        position = map(int, key.replace(".", "/").split("/")[-array.ndim :])
        sizes = zip(position, array.shape, array.shards, array.chunks, strict=True)
        return tuple(slice(math.ceil((n - at * shard) / chunk)) for at, n, shard, chunk in sizes)

    def _local_stamp(self) -> object:
        try:
            status = self._metadata_file and os.stat(self._metadata_file)  # noqa: PTH116
        except (FileNotFoundError, NotADirectoryError):
            return None
        return status and (status.st_mtime_ns, status.st_size, status.st_ino)

    def _may_have_changed(self) -> bool:
        return self.stale or (self.folder is not None and self._local_stamp() != self._stamp)

    def check_unchanged(self) -> None:
        """Refuse an array that has been removed or replaced, for those who read its files."""
        if self._may_have_changed():
            wait(self._check_metadata())

    async def _check_metadata(self) -> None:
        where = self.array.store_path
        stamp = self._local_stamp() if self.folder else await fetch(where / self._metadata_name)
        if stamp is None:
            raise DataGone(
                "the array has been moved or removed, or access to it has ended; "
                "restore it and open it again"
            )
        if stamp != self._stamp:
            # After zarr's migration, a folder has the metadata of both formats.
            now = await open_node(where, files=[self._metadata_name])
            if not _reads_alike(self.array, now):
                raise DataGone("the array has been replaced since it was opened; open it again")
        self._stamp, self.stale = stamp, False

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        """Return several keys."""
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        """Tell whether a key is there."""
        return await fetch(StorePath(self.array.store, key), FIRST_BYTE) is not None

    async def set(self, key: str, value: Any) -> None:
        """Refuse to write."""
        raise NotImplementedError("a source is never written to")

    async def delete(self, key: str) -> None:
        """Refuse to delete."""
        raise NotImplementedError("a source is never written to")

    def list(self) -> AsyncIterator[str]:
        """Yield all keys."""
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the keys under a prefix."""
        keys: AsyncIterator[str] = self.array.store.list_prefix(prefix)
        return keys

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in a folder."""
        names: AsyncIterator[str] = self.array.store.list_dir(prefix)
        return names

    def __eq__(self, other: object) -> bool:
        return self is other

    def __str__(self) -> str:
        return str(self.array.store)


class _Remembering(CheckedStore):
    """Answers a repeated request from memory."""

    def __init__(self, store: CheckedStore) -> None:
        super().__init__(store.array, just_opened=True)
        self._store = store
        self._answers: dict[tuple[str, str], Any] = {}

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        request = key, repr(byte_range)
        if request not in self._answers:
            self._answers[request] = await self._store.get(key, prototype, byte_range)
        return self._answers[request]


class _CheckedArray(zarr.Array):  # type: ignore[type-arg]
    """Finds the absent chunks of nested, compressed and other unusual shards, if it is strict.

    It decodes the same bytes again with another fill value. Only absent entries then change.
    """

    def __getitem__(self, selection: Any) -> Any:
        store = self.store
        if not (isinstance(store, CheckedStore) and store.strict and store.hides_gaps):
            return super().__getitem__(selection)
        held = _Remembering(store)
        values = on_store(self, held)[selection]
        refilled = replace(self.metadata, fill_value=self.dtype.type(not self.fill_value))
        if not np.array_equal(values, on_store(self, held, refilled)[selection], equal_nan=True):
            raise AbsentChunk(f"a chunk inside its shard is absent, {_STRICT}")
        return values


def _has_shards(codecs: Iterable[Any]) -> bool:
    return any(codec["name"] == "sharding_indexed" for codec in codecs)


def _last_codec(metadata: Any) -> str:
    """Name what format 2 applies last. Stores converted from HDF5 compress among the filters."""
    codecs = [codec for codec in (*(metadata.filters or ()), metadata.compressor) if codec]
    return str(codecs[-1].codec_id) if codecs else ""


def _as_asked(found: Any, byte_range: ByteRequest | None) -> Any:
    """Return exactly the range that was asked for. Simple web servers send the whole file."""
    if isinstance(byte_range, RangeByteRequest):
        length, part = byte_range.end - byte_range.start, slice(byte_range.start, byte_range.end)
    elif isinstance(byte_range, SuffixByteRequest):
        length, part = byte_range.suffix, slice(-byte_range.suffix, None)
    else:
        return found
    found = found[part] if len(found) > length else found
    if len(found) < length:
        raise EOFError("the shard is shorter than its index says")
    return found


def _reads_alike(opened: Any, now: Any) -> bool:
    """Tell whether an array's chunks still mean what they did. It may have grown."""

    def meaning(array: Any) -> str:
        metadata = array.metadata.to_dict() | {"shape": array.ndim, "dimension_names": None}
        metadata["attributes"] = [array.attrs.get(name) for name in _DECODING]
        return json.dumps(metadata, default=str, sort_keys=True)

    return (
        isinstance(now, zarr.Array)
        and meaning(opened) == meaning(now)
        and all(before <= after for before, after in zip(opened.shape, now.shape, strict=True))
    )


def on_store(array: Any, store: Store, metadata: Any = None) -> Any:
    """Return an array as it is read through another store, with the settings that it has."""
    where, settings = StorePath(store, array.path), getattr(array, "config", None)
    return _CheckedArray(zarr.AsyncArray(metadata or array.metadata, where, settings))


def checked(array: Any, just_opened: bool = False) -> Any:
    """Return an array whose store is a `CheckedStore`."""
    if isinstance(array.store, CheckedStore):
        return array
    if type(array.store) is LocalStore:  # a relative path would follow the working directory
        array = on_store(array, LocalStore(array.store.root.resolve(), read_only=True))
    return on_store(array, CheckedStore(array, just_opened))
