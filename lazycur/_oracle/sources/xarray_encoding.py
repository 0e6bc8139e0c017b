"""What an xarray variable's ``encoding`` still says about the file that it came from."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazycur._oracle.sources.conventions import (
    RANGE_ATTRIBUTES,
    ValidRange,
    valid_range,
    with_default_fill,
)

_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def remaining_attributes(variable: Any) -> dict[Any, Any]:
    """Return the conventions that xarray has not applied, in terms of the values that it gives.

    It leaves out NetCDF's default fills and valid ranges. Arithmetic drops the encoding and may
    keep the attributes, so without an encoding a valid range may be that of other values.
    """
    attrs, encoding = dict(variable.attrs), variable.encoding
    if "dtype" not in encoding or np.dtype(encoding["dtype"]).kind not in "iuf":
        return {name: value for name, value in attrs.items() if name not in RANGE_ATTRIBUTES}
    stored = np.dtype(encoding["dtype"]).newbyteorder("=")
    applied = {name: encoding[name] for name in _PACKING if name in encoding}
    # Only NetCDF-4's back ends say "contiguous", and only the classic formats have no chunks.
    from_netcdf = "contiguous" in encoding or "preferred_chunks" not in encoding
    fill = with_default_fill({}, stored).get("_FillValue") if from_netcdf else None
    if fill is not None and encoding.get("_FillValue") is None:
        attrs.setdefault("_FillValue", _as_decoded(np.array([fill]), applied))
    valid = valid_range(stored, attrs | applied)
    if valid is not None and (applied or stored != variable.dtype):
        attrs = {name: value for name, value in attrs.items() if name not in RANGE_ATTRIBUTES}
        attrs["valid_range"] = _unpacked(valid, stored, applied, variable.dtype)
    elif valid is None and stored != variable.dtype:  # it would fit the values' type by accident
        attrs = {name: value for name, value in attrs.items() if name not in RANGE_ATTRIBUTES}
    return attrs


def _as_decoded(stored: Any, packing: dict[str, Any]) -> Any:
    """Return the very numbers that xarray makes of some stored ones."""
    import xarray

    return xarray.decode_cf(xarray.Dataset({"v": ("x", stored, packing)}))["v"].values


def _unpacked(valid: ValidRange, stored: Any, packing: dict[str, Any], dtype: Any) -> Any:
    """Return a range of stored numbers as one of values, with room for their rounding."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        return [max(valid.low, limits.min), min(valid.high, limits.max)]
    margin = 0.5 if stored.kind in "iu" else 0
    scale = np.ravel(packing.get("scale_factor", 1))[0]
    offset = np.ravel(packing.get("add_offset", 0))[0]
    return np.sort(
        np.array([valid.low - margin, valid.high + margin], dtype) * scale + offset
    ).astype(dtype)


class StoredChunks(NamedTuple):
    """The chunks of the file behind a variable."""

    lengths: list[int]  #: along each of the variable's dimensions
    dropped: int  #: the entries that come with each one, along dimensions that were indexed away

    def read_per_entry(self, blocks: Sequence[Sequence[int]]) -> float:
        """Return the entries read for each one delivered, where blocks are smaller than chunks."""
        return self.dropped * math.prod(
            max(1, length / max(1, *sizes))
            for length, sizes in zip(self.lengths, blocks, strict=True)
        )


def stored_chunks(variable: Any, scalars: Collection[Hashable]) -> StoredChunks | None:
    """Return the file's chunks, through renaming, transposing and indexing, if they can be told.

    ``scalars`` names the coordinates that indexing has left without a dimension.
    """
    preferred = variable.encoding.get("preferred_chunks") or {}
    original = variable.encoding.get("original_shape") or ()
    sizes = dict(zip(preferred, original, strict=True)) if len(original) == len(preferred) else {}
    lengths = {dim: int(min(np.max(c), sizes.get(dim, math.inf))) for dim, c in preferred.items()}
    former = {dim: dim for dim in variable.dims if dim in preferred}
    free = [dim for dim in preferred if dim not in former]
    renamed = [dim for dim in variable.dims if dim not in former]
    if len(free) > len(renamed):
        free = [dim for dim in free if dim not in scalars]
    for dim in list(renamed):
        alike = [old for old in free if sizes.get(old) == variable.sizes[dim]]
        if len(alike) == 1:
            former[dim] = alike[0]
            free.remove(alike[0])
            renamed.remove(dim)
    if not preferred or (renamed and len(renamed) != len(free)):
        return None
    former |= dict(zip(renamed, free, strict=False))
    dropped = math.prod(length for dim, length in lengths.items() if dim not in former.values())
    return StoredChunks([lengths[former[dim]] for dim in variable.dims], dropped)
