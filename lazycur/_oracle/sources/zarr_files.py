"""The short way to the chunks of a local zarr array.

zarr spends three times as long on a chunk as it takes to read and decompress it, much of that
holding the interpreter lock. So plain chunk files are decoded here, by the same codecs. Anything
less usual is left to zarr: shards, filters, checksums, absent or damaged chunks, and other stores.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
from zarr.storage import LocalStore

from lazycur._oracle.sources.zarr_checks import check_blosc
from lazycur._types import Array, DType

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
#: Noise grows in compression by less than one part in so many, and a header.
_EXPANSION, _HEADER_BYTES = 64, 1024
_MARKS = (0xA5, 0x5A)  # any two bytes; a chunk cannot end in both


@dataclass(frozen=True)
class ChunkFiles:
    """How to turn the file of one chunk into an array."""

    folder: Path
    metadata: Any  #: the array's
    chunks: tuple[int, ...]
    dtype: DType
    order: Any
    compressor: Any

    def read(self, positions: Iterable[tuple[int, ...]], lent: bool) -> Iterator[Array | None]:
        """Yield chunks, with None for one whose file is absent or has anything wrong with it.

        Those that are ``lent`` share their memory. Fresh pages can cost as much as decoding does.
        """
        size = math.prod(self.chunks) * self.dtype.itemsize
        stored, decoded = np.empty(size + size // _EXPANSION + _HEADER_BYTES, np.uint8), None
        for position in positions:
            if decoded is None or not lent:
                decoded = np.empty(size, np.uint8)
            try:
                whole = self._decode(position, stored, decoded)
            except MemoryError:
                raise
            except Exception:  # each codec has its own
                whole = False
            padded = decoded.view(self.dtype).reshape(self.chunks, order=self.order)
            extents = zip(self.metadata.shape, position, self.chunks, strict=True)
            yield padded[tuple(slice(n - at * step) for n, at, step in extents)] if whole else None

    def _decode(self, position: tuple[int, ...], stored: Array, decoded: Array) -> bool:
        """Fill ``decoded``, by way of ``stored``; tell whether the file held exactly that much."""
        # Joining paths would cost as much as reading a small chunk.
        name = f"{self.folder}/{self.metadata.encode_chunk_key(position)}"
        with open(name, "rb", buffering=0) as file:  # noqa: PTH123
            if self.compressor is None:
                return file.readinto(decoded.data) == len(decoded) and not file.read(1)
            data = stored[: file.readinto(stored.data)]
        if len(data) == len(stored):
            return False
        if isinstance(self.compressor, numcodecs.Blosc):
            check_blosc(data)
        # Codecs refuse to write too much, but do not say when they have written too little.
        for mark in _MARKS:
            decoded[-1] = mark
            self.compressor.decode(data, decoded)
            if decoded[-1] != mark:
                return True
        return False


def chunk_files(array: Any, folder: Path | None, chunks: Any) -> ChunkFiles | None:
    """Return the short way to an array's chunks, if it has one."""
    plain_store = type(array.store) is LocalStore  # a subclass may do more than read the files
    if folder is None or not plain_store or not all(isinstance(c, int) for c in chunks):
        return None
    metadata = array.metadata
    if metadata.zarr_format == 2:
        plain = (
            not metadata.filters
            and getattr(metadata.compressor, "codec_id", "zstd") in _COMPRESSORS
        )
        return (
            ChunkFiles(folder, metadata, chunks, array.dtype, metadata.order, metadata.compressor)
            if plain
            else None
        )
    serializer, *rest = (codec.to_dict() for codec in metadata.codecs)
    if (
        serializer["name"] != "bytes"
        or len(rest) > 1
        or any(c["name"] not in _COMPRESSORS for c in rest)
    ):
        return None
    big_endian = (serializer.get("configuration") or {}).get("endian") == "big"
    compressor = _COMPRESSORS[rest[0]["name"]]() if rest else None
    dtype = array.dtype.newbyteorder(">" if big_endian else "<")
    return ChunkFiles(folder, metadata, chunks, dtype, "C", compressor)
