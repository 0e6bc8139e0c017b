"""Files and groups that hold several arrays: which one is meant, and what is said of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from posixpath import basename, dirname, join
from typing import Any, NamedTuple

import numpy as np

from lazycur._oracle.source import Source
from lazycur._oracle.sources import coordinates
from lazycur._oracle.sources.compressed import PARTS
from lazycur._oracle.sources.conventions import text
from lazycur._oracle.sources.stored import Metadata, Options

_MOST_LISTED = 30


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
    return len(array.shape or ()) >= 2 and array.dtype.kind in "biufc"


class SparseLayout(NamedTuple):
    """How a group holds a compressed sparse matrix."""

    parts: tuple[str, str, str]  #: the names of its values, indices and pointers
    shape: tuple[int, int]
    by_row: bool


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

    def attrs_at(self, path: str) -> Mapping[str, Any]:
        """Return the attributes at a path; none if there is no node."""
        node = self.node(path)
        return {} if node is None else self.attrs(node)

    def defines(self, group: str, dim: str) -> bool:
        """Tell whether a group has a dimension of its own, which hides those further up."""
        return False

    def is_matrix(self, array: Any) -> bool:
        """Tell whether an array could be decomposed."""
        return is_matrix_like(array)

    def sparse_layout(self, group: Any) -> SparseLayout | None:
        """Return how a group holds a sparse matrix, if it does."""
        attrs = self.attrs(group)
        # AnnData before 0.7 has the attributes of h5sparse.
        kind = text(attrs.get("h5sparse_format", attrs.get("encoding-type")))
        if kind not in ("csr", "csc", "csr_matrix", "csc_matrix"):
            return None
        shape = attrs.get("shape", attrs.get("h5sparse_shape"))
        if np.shape(shape) != (2,):
            raise ValueError(f"a sparse matrix in {self.description} has no shape; write it again")
        return SparseLayout(PARTS, (int(shape[0]), int(shape[1])), kind.startswith("csr"))

    def _is_array(self, node: Any) -> bool:
        return node is not None and (hasattr(node, "shape") or bool(self.sparse_layout(node)))

    def _is_anndata(self, path: str) -> bool:
        return text(self.attrs_at(path).get("encoding-type")) == "anndata"

    def candidates(self, path: str) -> Iterator[str]:
        """Yield the paths of the matrices under a node. A root may lack metadata of its own."""
        node = self.node(path)
        if node is None and path:
            return
        if self._is_array(node):
            if not hasattr(node, "shape") or self.is_matrix(node):
                yield path
        elif levels := coordinates.ome_levels(self.attrs_at(path)):
            yield from (join(path, level) for level in levels)
        elif self._is_anndata(path) and self.node(join(path, "X")) is not None:
            yield join(path, "X")
        else:
            found = [
                c for name in sorted(self.children(path)) for c in self.candidates(join(path, name))
            ]
            helpers = self._helpers(path)
            yield from [c for c in found if c not in helpers] or found

    def _helpers(self, path: str) -> set[str]:
        """Return the arrays that only label or bound those of a group."""
        return {
            coordinates.resolved(path, name)
            for attrs in (self.attrs_at(join(path, name)) for name in ["", *self.children(path)])
            for key in ("coordinates", "bounds", "climatology")
            for name in text(attrs.get(key, "")).split()
        }

    def source(self, options: Options, within: str = "") -> Source:
        """Return the source of ``options.variable``, or of the only candidate, under a path."""
        path = self._chosen(options.variable, within)
        node = self.node(path)
        if node is None:
            raise ValueError(f"{self.description} lists {path!r}, which is absent; restore it")
        metadata = self.metadata_beside(path, node)
        if options.variable is None:
            metadata = replace(metadata, found_as=path)
        layout = None if hasattr(node, "shape") else self.sparse_layout(node)
        if layout is None:
            return self.dense_source(node, metadata, options)
        parts = [self.node(join(path, part)) for part in layout.parts]
        if any(part is None for part in parts):
            raise ValueError(f"the sparse matrix in {self.description} lacks one of {layout.parts}")
        return self.sparse_source(parts, layout.shape, layout.by_row, metadata, options)

    def _chosen(self, variable: str | None, within: str) -> str:
        """Return the path of the array that is meant."""
        given = variable or ""
        path = join("" if given.startswith("/") else within, given.strip("/")).rstrip("/")
        if self._is_array(self.node(path)):
            return path
        if variable is None or self.node(path) is not None:
            found, unknown = list(self.candidates(path)), None
        else:
            found, unknown = list(self.candidates(within)), variable
            if self._is_anndata(within):
                if self._is_array(self.node(layer := join(within, "layers", given))):
                    return layer
                for group in ("layers", "raw"):
                    found += self.candidates(join(within, group))
        names = [name.removeprefix(f"{within}/") for name in dict.fromkeys(found)]
        where = f"{self.description}/{within}".rstrip("/")
        return found[names.index(the_candidate(names, unknown, where))]

    def metadata_beside(self, path: str, array: Any) -> Metadata:
        """Return an array's metadata, with what the groups around it add."""
        dense = hasattr(array, "shape")
        attrs, dims = (self.attrs(array), self.dims(array)) if dense else ({}, None)
        if not path:
            return Metadata(attrs, dims)
        if dims:
            coords = partial(coordinates.of_cf, self, path, array)
            return Metadata(attrs, dims, coords, scalars=partial(coordinates.scalars, self, path))
        with suppress(OSError):  # the right to read an array may not extend to its groups
            if frames := self._frames(path):
                coords = partial(coordinates.of_anndata, self, frames)
                layer = path.removeprefix(dirname(frames["obs"])).lstrip("/")
                return Metadata(attrs, tuple(frames), coords, layer=layer)
            dims = coordinates.ome_axes(self, path, len(array.shape or ())) if dense else None
        return Metadata(attrs, dims)

    def _frames(self, path: str) -> dict[str, str]:
        """Return where the names of an AnnData matrix's rows and columns are, by dimension."""
        parent = dirname(path)
        in_raw = basename(parent) == "raw" and basename(path) == "X"
        owner = dirname(parent) if in_raw or basename(parent) == "layers" else parent
        if not self._is_anndata(owner):
            return {}
        return {"obs": join(owner, "obs"), "var": join(parent if in_raw else owner, "var")}
