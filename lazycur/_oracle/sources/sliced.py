"""Any array that is read by slices: HDF5 data sets, xarray's lazy variables, and their like."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from lazycur._oracle.grid import Chunking
from lazycur._oracle.source import Source
from lazycur._oracle.sources.stored import Metadata, Options, StoredSource, chosen_chunks
from lazycur._oracle.sources.unfolding import page_chunks


class SlicedSource(StoredSource):
    """Reads ``array[slices]`` one chunk at a time; one without chunks is taken as contiguous."""

    def __init__(
        self,
        array: Any,
        chunks: Sequence[Chunking] | None,
        metadata: Metadata,
        options: Options,
        description: str,
        threads: int = 1,
    ) -> None:
        own = chunks or page_chunks(array.shape, np.dtype(array.dtype).itemsize)
        chosen = chosen_chunks(options, array.shape, own)
        super().__init__(array.shape, array.dtype, chosen, metadata, options)
        self.check_stored_chunks(own)
        self.array, self._description, self.threads = array, description, threads

    def read_region(self, region: tuple[slice, ...]) -> Any:
        """Read a slice."""
        return np.asanyarray(self.array[region])

    def describe(self) -> str:
        """Say what this is."""
        return self._description


class PortableSource(SlicedSource):
    """An array whose ``portable`` says whether, once pickled, it opens its file again."""

    def for_workers(self) -> Source | None:
        """Return a copy without the labels, which need the open file."""
        if not self.array.portable:
            return None
        portable = copy.copy(self)
        portable.read_coords = dict
        return portable
