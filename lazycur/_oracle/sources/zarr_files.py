"""The short way to the chunks of a local zarr array.

zarr spends three times as long on a chunk as it takes to read and decompress it, much of that
holding the interpreter lock. So plain chunk files are decoded here, by the same codecs. Anything
less usual is left to zarr: shards, filters, checksums, absent chunks, and any other kind of store.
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
    shape: tuple[int, ...]
    dtype: DType
    order: Any
    compressor: Any

    def read(self, key: str) -> Array | None:
        """Return a whole chunk, with any padding, or None if it has no file."""
        try:
            data = (self.folder / key).read_bytes()
        except FileNotFoundError:
            return None
        if isinstance(self.compressor, numcodecs.Blosc):
            check_blosc(data)
        decoded = self.compressor.decode(data) if self.compressor else data
        return np.frombuffer(decoded, self.dtype).reshape(self.shape, order=self.order)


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
            ChunkFiles(folder, chunks, array.dtype, metadata.order, metadata.compressor)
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
    return ChunkFiles(
        folder, chunks, array.dtype.newbyteorder(">" if big_endian else "<"), "C", compressor
    )
