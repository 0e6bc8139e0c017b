"""NumPy's ``.npz`` archives, dense or as ``scipy.sparse.save_npz`` writes them.

A member is one compressed stream, so it is read in bands along its slowest axis. Going back to an
earlier band decompresses from the start again.
"""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lazycur._oracle.source import Source
from lazycur._oracle.sources.compressed import PARTS, CompressedSource
from lazycur._oracle.sources.container import is_matrix_like, the_candidate
from lazycur._oracle.sources.conventions import text
from lazycur._oracle.sources.sliced import SlicedSource
from lazycur._oracle.sources.sparse import SparseSource
from lazycur._oracle.sources.stored import Metadata, Options, refuse_chunks
from lazycur._types import Array

_BAND_BYTES = 1 << 20


class _Member:
    """One array of the archive."""

    def __init__(self, path: Path, name: str) -> None:
        # A handle of its own: in some Pythons, members that share one seek to the wrong place.
        with zipfile.ZipFile(path) as archive:
            self._stream = archive.open(f"{name}.npy")
        version = np.lib.format.read_magic(self._stream)
        formats = np.lib.format
        header = (
            formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        )
        self.shape, self._fortran, self.dtype = header(self._stream)
        self._start = self._stream.tell()
        self._stored_shape = self.shape[::-1] if self._fortran else self.shape
        self._line_bytes = math.prod(self._stored_shape[1:]) * self.dtype.itemsize

    @property
    def chunks(self) -> tuple[int, ...]:
        band = (max(1, _BAND_BYTES // max(self._line_bytes, 1)), *self._stored_shape[1:])
        return band[::-1] if self._fortran else band

    def __getitem__(self, region: Any) -> Array:
        lines = region if isinstance(region, slice) else region[-1 if self._fortran else 0]
        count = lines.stop - lines.start
        self._stream.seek(self._start + lines.start * self._line_bytes)
        values = np.frombuffer(self._stream.read(count * self._line_bytes), self.dtype)
        band = values.reshape(count, *self._stored_shape[1:])
        return band.T if self._fortran else band


def from_path(path: Path, options: Options) -> Source:
    """Return the source in an archive."""
    refuse_chunks(options, "an .npz archive")
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names):
        with np.load(path) as small:
            layout, shape = text(small["format"].item()), tuple(map(int, small["shape"]))
        if layout not in ("csr", "csc") or len(shape) != 2:  # no part of these stands alone
            return SparseSource(scipy.sparse.load_npz(path), Metadata(), options)
        parts = [_Member(path, part) for part in PARTS]
        what = f"sparse matrix in {path}"
        return CompressedSource(parts, shape, layout == "csr", Metadata(), options, what)
    name = options.variable
    if name is None or name not in names:
        candidates = [name for name in names if is_matrix_like(_Member(path, name))]
        name = the_candidate(candidates, options.variable, str(path))
    member = _Member(path, name)
    return SlicedSource(
        member, member.chunks, Metadata(found_as=name), options, f"array {name} in {path}"
    )
