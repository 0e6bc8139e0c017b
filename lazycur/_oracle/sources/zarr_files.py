"""The short way to the chunks of a local zarr array.

zarr spends three times as long on a chunk as it takes to read and decompress it, much of that
holding the interpreter lock. So plain chunk files are decoded here, by the same codecs. Anything
less usual is left to zarr: shards, filters, checksums, absent or damaged chunks, and other stores.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
from zarr.storage import LocalStore

from lazycur._oracle.sources.zarr_checks import check_blosc
from lazycur._types import Array, DType

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}


@dataclass(frozen=True)
class ChunkFiles:
    """How to turn the file of one chunk into an array."""

    folder: Path
    metadata: Any  #: the array's
    chunks: tuple[int, ...]
    dtype: DType
    order: Any
    compressor: Any

    def read(self, position: tuple[int, ...]) -> Array | None:
        """Return a chunk, or None if its file is absent or anything is wrong with it."""
        try:
            # Joining paths would cost as much as reading a small chunk.
            name = f"{self.folder}/{self.metadata.encode_chunk_key(position)}"
            with open(name, "rb", buffering=0) as file:  # noqa: PTH123
                data = file.read()
            if isinstance(self.compressor, numcodecs.Blosc):
                check_blosc(data)
            decoded = self.compressor.decode(data) if self.compressor else data
            padded = np.frombuffer(decoded, self.dtype).reshape(self.chunks, order=self.order)
        except MemoryError:
            raise
        except Exception:  # each codec has its own
            return None
        extents = zip(self.metadata.shape, position, self.chunks, strict=True)
        return padded[tuple(slice(size - at * chunk) for size, at, chunk in extents)]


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
