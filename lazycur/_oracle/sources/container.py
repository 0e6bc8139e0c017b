"""Files and groups that hold several arrays: which one is meant, and what labels it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from posixpath import dirname, join
from typing import Any

import numpy as np

from lazycur._oracle.labels import Coordinate
from lazycur._oracle.source import Source
from lazycur._oracle.sources.compressed import PARTS
from lazycur._oracle.sources.conventions import Decoding, plain_attributes
from lazycur._oracle.sources.stored import Metadata, Options
from lazycur._types import Array

_MOST_LISTED = 30


def text(value: Any) -> str:
    """Return an attribute as a string, however the format holds it."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def the_candidate(candidates: Sequence[str], variable: str | None, where: str) -> str:
    """Return the only candidate, or say which there are. A ``variable`` here was not found."""
    if variable is None and len(candidates) == 1:
        return candidates[0]
    listed = ", ".join(map(repr, candidates[:_MOST_LISTED]))
    listed += ", ..." * (len(candidates) > _MOST_LISTED)
    if not candidates:
        raise ValueError(
            f"{where} holds no numeric array of two or more dimensions; check the path"
        )
    problem = "holds several arrays" if variable is None else f"has no array {variable!r}"
    raise ValueError(f"{where} {problem}; set variable= to one of {listed}")


def is_matrix_like(array: Any) -> bool:
    """Tell whether an array could be decomposed."""
    return len(array.shape or ()) >= 2 and np.dtype(array.dtype).kind in "biufc"


def label_values(values: Any) -> Array:
    """Return labels as an array that holds no Python objects."""
    values = np.asarray(values)
    if values.dtype.kind in "OSTV":
        return np.array([text(v) for v in values.ravel()], dtype=str).reshape(values.shape)
    return np.asarray(values, values.dtype.newbyteorder("="))


class Container(ABC):
    """A tree of arrays with attributes. Subclasses adapt one format."""

    def __init__(self, description: str) -> None:
        self.description = description

    @abstractmethod
    def node(self, path: str) -> Any | None:
        """Return the array or group at a path; ``""`` is the root."""

    @abstractmethod
    def children(self, path: str) -> list[str]:
        """Return the names in a group."""

    @abstractmethod
    def dims(self, array: Any) -> Sequence[str] | None:
        """Return the names of an array's dimensions."""

    @abstractmethod
    def dense_source(self, array: Any, metadata: Metadata, options: Options) -> Source:
        """Return the source of an array."""

    def sparse_source(
        self, parts: list[Any], shape: Any, by_row: bool, metadata: Metadata, options: Options
    ) -> Source:
        """Return the source of a sparse matrix."""
        raise NotImplementedError

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return a node's attributes."""
        return dict(node.attrs)

    def _encoding(self, node: Any) -> str:
        attrs = {} if node is None else self.attrs(node)
        if "h5sparse_format" in attrs:  # AnnData before 0.7
            return f"{text(attrs['h5sparse_format'])}_matrix"
        return text(attrs.get("encoding-type", ""))

    def _is_sparse(self, node: Any) -> bool:
        return self._encoding(node) in ("csr_matrix", "csc_matrix")

    def candidates(self, path: str) -> Iterator[str]:
        """Yield the paths of the matrices under a node. A root may lack metadata of its own."""
        node = self.node(path)
        if node is None and path:
            return
        if hasattr(node, "shape") or self._is_sparse(node):
            if self._is_sparse(node) or is_matrix_like(node):
                yield path
            return
        attrs = {} if node is None else self.attrs(node)
        ome = attrs.get("ome", attrs)
        if isinstance(ome, Mapping) and ome.get("multiscales"):
            levels = (level["path"] for image in ome["multiscales"] for level in image["datasets"])
            yield from (join(path, level) for level in levels)
        elif self._encoding(node) == "anndata" and self.node(join(path, "X")) is not None:
            yield join(path, "X")
        else:
            found = [
                c for name in sorted(self.children(path)) for c in self.candidates(join(path, name))
            ]
            helpers = self._helpers(path)
            yield from [c for c in found if c not in helpers] or found

    def _helpers(self, path: str) -> set[str]:
        """Return the arrays in a group that only label or bound others."""
        nodes = (self.node(join(path, name)) for name in ["", *self.children(path)])
        return {
            join(path, name)
            for attrs in (self.attrs(node) for node in nodes if node is not None)
            for key in ("coordinates", "bounds", "climatology")
            for name in text(attrs.get(key, "")).split()
        }

    def source(self, options: Options) -> Source:
        """Return the source of ``options.variable``, or of the only candidate."""
        path = (options.variable or "").strip("/")
        node = self.node(path)
        if node is None or not (hasattr(node, "shape") or self._is_sparse(node)):
            unknown = options.variable if node is None else None
            candidates = list(self.candidates("" if node is None else path))
            path = the_candidate(candidates, unknown, self.description)
            node = self.node(path)
            if node is None:
                raise ValueError(f"{self.description} lists {path!r}, which is absent; restore it")
        metadata = self._metadata(path, node)
        if not self._is_sparse(node):
            return self.dense_source(node, metadata, options)
        parts = [self.node(join(path, part)) for part in PARTS]
        if any(part is None for part in parts):
            raise ValueError(f"the sparse matrix in {self.description} lacks one of {PARTS}")
        attrs = self.attrs(node)
        shape = tuple(map(int, attrs.get("shape", attrs.get("h5sparse_shape"))))
        return self.sparse_source(
            parts, shape, self._encoding(node) == "csr_matrix", metadata, options
        )

    def _metadata(self, path: str, node: Any) -> Metadata:
        parent = dirname(path)
        owner = dirname(parent) if parent.rpartition("/")[2] == "layers" else parent
        annotated = path and self._encoding(self.node(owner)) == "anndata"
        if annotated:
            return Metadata({}, ("obs", "var"), partial(self._annotations, owner))
        if self._is_sparse(node):
            return Metadata()
        metadata = self.metadata_beside(path, node)
        if path and not metadata.dims:
            return replace(metadata, dims=self._ome_axes(parent, len(node.shape)))
        return metadata

    def metadata_beside(self, path: str, array: Any) -> Metadata:
        """Return an array's own metadata; its coordinates are among its siblings."""
        dims = self.dims(array)
        coords = partial(self._coordinates, dirname(path), array, dims) if path and dims else dict
        return Metadata(self.attrs(array), dims, coords)

    def _ome_axes(self, path: str, ndim: int) -> list[str] | None:
        group = self.node(path)
        attrs = {} if group is None else self.attrs(group)
        try:
            axes = attrs.get("ome", attrs)["multiscales"][0]["axes"]
            names = [axis if isinstance(axis, str) else axis["name"] for axis in axes]
        except (IndexError, KeyError, TypeError):
            return None
        return names if len(names) == ndim else None

    def _coordinates(self, parent: str, array: Any, dims: Sequence[str]) -> dict[str, Coordinate]:
        sizes = dict(zip(dims, array.shape, strict=True))
        coords = {}
        for name in (*dims, *text(self.attrs(array).get("coordinates", "")).split()):
            node = self.node(join(parent, name)) if name else None
            if node is None or not getattr(node, "shape", None):
                continue
            own = (name,) if name in sizes else tuple(self.dims(node) or ())
            if node.shape == tuple(sizes.get(dim) for dim in own):
                attrs, values = self.attrs(node), label_values(node[...])
                if values.dtype.kind in "iuf" and {"scale_factor", "add_offset"} & set(attrs):
                    values = Decoding.of(values.dtype, attrs, None)(values)
                coords[name] = Coordinate(own, values, plain_attributes(attrs))
        return coords

    def _annotations(self, owner: str) -> dict[str, Coordinate]:
        """Return AnnData's names of observations and variables."""
        coords = {}
        for dim in ("obs", "var"):
            frame = self.node(join(owner, dim))
            if frame is not None and "_index" in self.attrs(frame):
                index = join(owner, dim, text(self.attrs(frame)["_index"]))
                for node in (self.node(index), self.node(join(index, "values"))):
                    if node is not None and hasattr(node, "shape"):
                        coords[dim] = Coordinate((dim,), label_values(node[...]), {})
        return coords
