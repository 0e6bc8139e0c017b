"""Finding an array's labels in the tree that holds it: CF's, AnnData's and OME's."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from posixpath import dirname, join, normpath
from typing import TYPE_CHECKING, Any

import numpy as np

from lazycur._oracle.label_types import label_values
from lazycur._oracle.labels import Coordinate
from lazycur._oracle.sources.conventions import Decoding, plain_attributes, text
from lazycur._oracle.sources.valid_range import in_wrong_units
from lazycur._types import Array

if TYPE_CHECKING:
    from lazycur._oracle.sources.container import Container


def _groups_above(path: str) -> Iterator[str]:
    while path:
        path = dirname(path)
        yield path


def resolved(group: str, reference: str) -> str:
    """Return the path that a CF attribute in a group refers to."""
    return normpath(join("/", group, reference)).strip("/")


def _referred_to(tree: "Container", path: str, reference: str) -> Any | None:
    """Return the nearest array of a name, looking upwards as CF does."""
    for group in _groups_above(path):
        node = tree.node(resolved(group, reference))
        if getattr(node, "shape", None):
            return node
        if tree.defines(group, reference):
            break
    return None


def of_cf(tree: "Container", path: str, array: Any) -> dict[str, Coordinate]:
    """Return the coordinates of an array's dimensions, and those that it lists."""
    sizes = dict(zip(tree.dims(array) or (), array.shape, strict=True))
    listed = text(tree.attrs(array).get("coordinates", "")).split()
    coords = {}
    for reference in filter(None, (*sizes, *listed)):
        node, name = _referred_to(tree, path, reference), reference.rpartition("/")[2]
        if node is None:
            continue
        dims = tuple(tree.dims(node) or (name,))
        spelled = node.dtype == "S1" and len(dims) > 1 and dims[-1] not in sizes
        dims = dims[:-1] if spelled else dims
        if node.shape[: -1 if spelled else None] == tuple(sizes.get(dim) for dim in dims):
            attrs, values = tree.attrs(node), np.asarray(node[...])
            values = _joined(values, attrs) if spelled else _decoded(values, attrs)
            coords[name] = Coordinate(dims, label_values(values), plain_attributes(attrs))
    return coords


def scalars(tree: "Container", path: str) -> dict[str, Coordinate]:
    """Return the coordinates with one value that an array lists, or that are called time."""
    group, own = dirname(path), set(tree.dims(tree.node(path)) or ())
    listed = (text(tree.attrs_at(at).get("coordinates", "")).split() for at in (path, group))
    found = {}
    for reference in dict.fromkeys(chain(*listed, ["time"])):
        name, node = reference.rpartition("/")[2], tree.node(resolved(group, reference))
        shape = getattr(node, "shape", None)
        if node is None:
            continue
        if shape == () or (shape == (1,) and own.isdisjoint(tree.dims(node) or [name])):
            attrs = tree.attrs(node)
            values = label_values(_decoded(np.asarray(node[...]).reshape(1), attrs))
            found[name] = Coordinate((name,), values.copy(), plain_attributes(attrs))
    return found


def _joined(characters: Array, attrs: Mapping[str, Any]) -> Array:
    """Return the strings that run along the last dimension."""
    strings = np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}")[..., 0]
    with suppress(LookupError):  # an unknown encoding
        return np.char.decode(strings, text(attrs.get("_Encoding", "utf-8")), "replace")
    return strings


def _decoded(values: Array, attrs: Mapping[str, Any]) -> Array:
    """Apply the conventions. Integers stay integers unless they are packed or have gaps."""
    if values.dtype.kind not in "iuf":
        return values
    try:
        decode = Decoding.of(values.dtype, attrs, None)
    except ValueError:  # no result is worth losing over an attribute of its labels
        return values
    stored = replace(decode, scale=1.0, offset=0.0, valid=None)(values)
    if decode.valid and in_wrong_units(decode.valid, np.asarray(stored)):
        decode = replace(decode, valid=None)
    decoded = np.asarray(decode(values))
    return decoded if decode.packed or np.isnan(decoded).any() else decode.signed(values)


def of_anndata(tree: "Container", frames: Mapping[str, str]) -> dict[str, Coordinate]:
    """Return the indexes of AnnData's data frames, given their paths by dimension."""
    coords = {}
    for dim, frame in frames.items():
        if (name := tree.attrs_at(frame).get("_index")) is not None:
            values = _column(tree, join(frame, text(name)))
            if values is not None:
                coords[dim] = Coordinate((dim,), label_values(values), {})
    return coords


def _column(tree: "Container", path: str) -> Any | None:
    """Read a column that is plain, nullable or categorical."""
    for node in (tree.node(path), tree.node(join(path, "values"))):
        if node is not None and hasattr(node, "shape"):
            return node[...]
    categories, codes = (tree.node(join(path, part)) for part in ("categories", "codes"))
    if categories is None or codes is None:
        return None
    return np.asarray(_column(tree, join(path, "categories")))[codes[...]]


def ome_levels(attrs: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the axis names of each level that an OME-Zarr group lists, by its path."""
    try:
        return {
            level["path"]: [a if isinstance(a, str) else a["name"] for a in image.get("axes", ())]
            for image in attrs.get("ome", attrs)["multiscales"]
            for level in image["datasets"]
        }
    except (AttributeError, KeyError, TypeError):  # not OME's metadata
        return {}


def ome_axes(tree: "Container", path: str, ndim: int) -> list[str] | None:
    """Return the axis names of an array that a group above it lists as a level."""
    for group in _groups_above(path):
        names = ome_levels(tree.attrs_at(group)).get(path.removeprefix(f"{group}/"))
        if names and len(names) == ndim:
            return names
    return None
