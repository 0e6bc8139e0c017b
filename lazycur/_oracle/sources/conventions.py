"""CF packing and sentinels: from the numbers in a file to the values they stand for."""

import base64
import binascii
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lazycur._oracle.source import as_csr, is_sparse, working_dtype
from lazycur._types import Array, Block, DType

#: What NetCDF puts in floats that were never written, where there is no ``_FillValue``.
NETCDF_FILL = 9.969209968386869e36


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes that say what a coordinate's values mean."""
    kept = {k: attrs[k] for k in ("units", "calendar", "long_name", "standard_name") if k in attrs}
    return {
        k: v.decode(errors="replace") if isinstance(v, bytes) else str(v) for k, v in kept.items()
    }


def _numbers(attrs: Mapping[Any, Any], name: str) -> list[Any]:
    value = attrs.get(name)
    if value is None:
        return []
    try:
        if isinstance(value, str | bytes):
            return [_number_in_text(value)]
        values = np.asarray(value).ravel()
        if values.dtype.kind == "U":  # xarray writes a complex number as two such texts
            return [complex(*map(_number_in_text, values.tolist()))]
        if values.dtype.kind in "biufc":
            return list(values)
    except (binascii.Error, struct.error, TypeError, ValueError):
        pass
    raise ValueError(
        f"the attribute {name} is {value!r}, not a number; mend it, or pass decode=False "
        "to take the stored numbers as they are"
    )


def _number_in_text(text: str | bytes) -> float:
    try:
        return float(text)
    except ValueError:  # zarr format 3 holds a float's bytes in base64
        return float(struct.unpack("<d", base64.b64decode(text, validate=True))[0])


def _representable(value: Any, dtype: DType) -> Array | None:
    """Return a sentinel as the file holds it, or None if no stored number can equal it."""
    if np.isnan(value):
        return None
    with np.errstate(all="ignore"):
        cast = np.asarray(value if dtype.kind == "c" else np.real(value)).astype(dtype)
    return cast if dtype.kind in "fc" or cast == value else None


@dataclass(frozen=True)
class Decoding:
    """How stored numbers become values, with NaN for the missing ones."""

    dtype: DType
    sentinels: tuple[Array, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    @classmethod
    def of(cls, stored: DType, attrs: Mapping[Any, Any], sentinel: complex | None) -> "Decoding":
        """Read the conventions from attributes; ``sentinel`` is one more that the user names."""
        dtype = working_dtype(stored)
        marks = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
        marks += [] if sentinel is None else [sentinel]
        unsigned = stored.kind == "i" and attrs.get("_Unsigned") in ("true", "True", b"true")
        if unsigned:
            marks = [
                m - 2 ** (8 * stored.itemsize) if m > np.iinfo(stored).max else m for m in marks
            ]
        cast = (_representable(mark, stored) for mark in marks)
        (scale,) = _numbers(attrs, "scale_factor")[:1] or [1.0]
        (offset,) = _numbers(attrs, "add_offset")[:1] or [0.0]
        sentinels = tuple(mark for mark in cast if mark is not None)
        return cls(dtype, sentinels, float(scale), float(offset), unsigned)

    def __call__(self, raw: Any) -> Block:
        """Decode a block. The result may be ``raw`` itself."""
        if is_sparse(raw):
            raw = as_csr(raw)
            if self.offset or any(mark == 0 for mark in self.sentinels):
                return self(raw.toarray())
            return scipy.sparse.csr_array((self(raw.data), raw.indices, raw.indptr), raw.shape)
        hidden, raw = np.ma.getmask(raw), np.asarray(raw)
        for mark in self.sentinels:
            hidden = hidden | (raw == mark)
        if self.unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        packed, gaps = (self.scale, self.offset) != (1, 0), bool(np.any(hidden))
        values = raw.astype(self.dtype, copy=packed or gaps)
        if gaps:
            values[hidden] = np.nan
        if packed:
            values *= self.scale
            values += self.offset
        return values
