"""The base of sources that are arrays: unfolded into a matrix, and decoded as they are read."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.grid import Chunking, ChunkKey
from lazycur._oracle.labels import Coordinate, Labels
from lazycur._oracle.limits import require_fit
from lazycur._oracle.reading import Reading
from lazycur._oracle.retry import with_retries
from lazycur._oracle.source import Source
from lazycur._oracle.sources.conventions import RANGE_ATTRIBUTES, Decoding, text
from lazycur._oracle.sources.refusals import naming_missing_filters
from lazycur._oracle.sources.unfolding import RowDims, Unfolding, checked_chunks
from lazycur._types import Block


@dataclass(frozen=True)
class Options:
    """What the user says about how to open a source."""

    variable: str | None = None
    row_dims: RowDims = None
    sentinel: complex | None = None
    decode: bool = True
    chunks: Sequence[Chunking] | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    def without_variable(self) -> "Options":
        """Return the options for the array that ``variable`` has picked."""
        return replace(self, variable=None)


@dataclass(frozen=True)
class Metadata:
    """What a container says about one of its arrays."""

    attrs: Mapping[Any, Any] = field(default_factory=dict)
    dims: Sequence[Hashable] | None = None
    #: Reads the coordinates, which is put off until a result needs them.
    coords: Callable[[], Mapping[str, Coordinate]] = dict
    #: Whether the numbers are certainly those that the attributes were written for.
    as_written: bool = False
    #: Which matrix of an AnnData it is.
    layer: str | None = None
    #: The array's name, where it was taken as the only candidate in its file.
    found_as: str = ""
    #: Reads the coordinates that have one value for the whole array, such as a map's time.
    scalars: Callable[[], Mapping[str, Coordinate]] = dict


#: Opens the array inside a labelled object.
OpenArray = Callable[[Any, Metadata, Options], Source]


class StoredSource(Source):
    """An N-d array in chunks. A subclass implements `read_region`."""

    #: Credentials to keep out of error messages.
    secrets: tuple[str, ...] = ()

    def __init__(
        self,
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[Chunking],
        metadata: Metadata,
        options: Options,
    ) -> None:
        self.unfolding = Unfolding(shape, options.row_dims, metadata.dims)
        super().__init__(self.unfolding.grid(chunks), dtype)
        attrs = metadata.attrs if options.decode else {}
        self._stored = np.dtype(dtype)
        self.decode = Decoding.of(self._stored, attrs, options.sentinel)
        self.read_coords, self.as_written = metadata.coords, metadata.as_written
        self.layer, self.read_scalars = metadata.layer, metadata.scalars
        declared = {key: text(metadata.attrs.get(key, "")) for key in ("units", "standard_name")}
        #: What the values are, as far as the file says.
        self.meaning = {"name": metadata.found_as} | {k: v.strip() for k, v in declared.items()}
        self.reading = Reading(units=self.meaning["units"])
        self.declared_range = {name: attrs[name] for name in RANGE_ATTRIBUTES if name in attrs}

    def __getstate__(self) -> dict[str, Any]:
        # Scalars are wanted only as files are joined, and reading them needs the open file.
        return vars(self) | {"read_scalars": dict}

    @property
    def small_integers(self) -> bool:  # type: ignore[override]
        """Whether the stored numbers are such integers, and stand for themselves."""
        stored = self._stored
        return stored.kind in "biu" and stored.itemsize <= 2 and self.decode.changes_nothing

    def check_stored_chunks(self, chunks: Sequence[Any]) -> None:
        """Refuse chunks that metadata declare, if no program could read them."""
        lengths = [max(c) if isinstance(c, Sequence) else int(c) for c in chunks]
        if min(lengths) < 1:
            raise ValueError(
                f"the array declares chunks of {tuple(lengths)}, which hold nothing; its metadata "
                "are damaged, so write it again"
            )
        if math.prod(lengths) > self.grid.chunk_size:
            self.padded_chunk_bytes = math.prod(lengths) * self._stored.itemsize
            what = f"one stored chunk, of {tuple(lengths)},"
            require_fit(self.padded_chunk_bytes, what, "write the data again in smaller chunks")

    def read_region(self, region: tuple[slice, ...]) -> Any:
        """Return part of the array as it is stored."""
        raise NotImplementedError

    def read_chunk(self, key: ChunkKey) -> Block:
        """Read one chunk, retrying on failure."""
        region = self.unfolding.region(self.grid, key)
        name = partial(self.name_chunk, key)
        with naming_missing_filters(name):
            raw = with_retries(lambda: self.read_region(region), name, secrets=self.secrets)
        return self.finish(key, raw)

    def finish(self, key: ChunkKey, raw: Any) -> Block:
        """Unfold and decode a chunk."""
        matrix = self.unfolding.flatten(raw)
        # Assembly converts them for nothing, and the cache holds up to eight times as many.
        as_stored = self.small_integers and type(raw) is np.ndarray and raw.dtype == self._stored
        return matrix if as_stored else self.decode(matrix)

    def chunk_position(self, key: ChunkKey) -> tuple[int, ...]:
        """Return a chunk's number along each dimension of the array."""
        return self.unfolding.join(self.grid.rows.pieces(key[0]), self.grid.columns.pieces(key[1]))

    def name_chunk(self, key: ChunkKey) -> str:
        """Name a chunk in an error."""
        return f"chunk {self.chunk_position(key)} of the {self.describe()}"

    def labels(self) -> Labels:
        """Return the dimension names and coordinates."""
        name = f"the coordinates of the {self.describe()}"
        coords = with_retries(self.read_coords, partial(str, name), OSError, self.secrets)
        return self.unfolding.labels(coords)

    def identity(self) -> str | None:
        """Tell this source from others, by where its numbers are and how they are taken."""
        origin = self.origin
        return origin and f"{origin} {self.unfolding.shape} {self.unfolding.row_axes} {self.decode}"


#: Opens one of several files, given its name.
OpenFile = Callable[[str, Options], StoredSource]


def chosen_chunks(
    options: Options, shape: Sequence[int], own: Sequence[Chunking]
) -> Sequence[Chunking]:
    """Return the user's ``chunks`` for an array that has none of its own, or else ``own``."""
    return own if options.chunks is None else checked_chunks(options.chunks, shape)


def refuse_chunks(options: Options, kind: str) -> None:
    """Refuse ``chunks`` for an array that has its own, since they would misstate the price."""
    if options.chunks is not None:
        raise ValueError(
            f"chunks= is for arrays that have none of their own, and {kind} has; drop it"
        )
