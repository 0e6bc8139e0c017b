"""CF packing, sentinels and valid ranges: from stored numbers to the values they stand for.

zarr and plain HDF5 use these attributes too, where no NetCDF library can apply them. So every
format hands over its stored numbers, and tests hold the outcome to netCDF4's own.
"""

import base64
import binascii
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from lazycur._oracle.source import as_csr, is_sparse, working_dtype
from lazycur._types import Array, Block, DType

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
#: What NetCDF puts in cells that were never written, where there is no ``_FillValue``.
_DEFAULT_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def default_fill(dtype: DType) -> Any | None:
    """Return what NetCDF puts in unwritten cells of a type."""
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if fill is None else dtype.type(fill)


def with_default_fill(attrs: Mapping[Any, Any], dtype: DType) -> dict[Any, Any]:
    """Return a NetCDF variable's attributes, with the ``_FillValue`` that the format implies."""
    fill = default_fill(dtype) if dtype.itemsize > 1 else None  # bytes have no value to spare
    return dict(attrs) if fill is None else {"_FillValue": fill, **attrs}


def value_type(stored: DType) -> DType:
    """Return a stored type, or the complex one that a compound of two parts stands for."""
    if stored.names not in (("real", "imag"), ("r", "i"), ("re", "im")):
        return stored
    if any(stored[part].kind not in "iuf" for part in stored.names):
        return stored
    return np.result_type(stored[0], stored[1], np.complex64)


def as_values(stored: Any) -> Any:
    """Return stored entries in their `value_type`."""
    if stored.dtype.names is None or value_type(stored.dtype).kind != "c":
        return stored
    values = np.empty(stored.shape, value_type(stored.dtype))
    values.real, values.imag = (stored[part] for part in stored.dtype.names)
    return values


def text(value: Any) -> str:
    """Return an attribute as a string, however the format holds it."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes that say what a coordinate's values mean."""
    names = ("units", "calendar", "long_name", "standard_name")
    return {name: text(attrs[name]) for name in names if name in attrs}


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
            return list(values.tolist())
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


def _meant_type(stored: DType, attrs: Mapping[Any, Any]) -> DType:
    """Return the stored type with the sign that ``_Unsigned`` gives it."""
    kind = {"true": "u", "false": "i"}.get(text(attrs.get("_Unsigned")).lower())
    stored = stored.newbyteorder("=")
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _representable(value: Any, stored: DType, meant: DType) -> Array | None:
    """Return a number as the file holds it, or None if no stored number can equal it."""
    if np.isnan(value):
        return None
    for dtype in (meant, stored):  # an attribute may have either sign
        with np.errstate(all="ignore"):
            cast = np.asarray(value if dtype.kind == "c" else np.real(value)).astype(dtype)
        if dtype.kind in "fc" or cast.item() == value:
            return cast.astype(meant)
    return None


class ValidRange(NamedTuple):
    """The least and the greatest stored number that stands for a value."""

    low: float
    high: float

    def excludes(self, values: Any) -> Any:
        """Tell which numbers lie outside. NaN does not."""
        return (values < self.low) | (values > self.high)


def _bounds(attrs: Mapping[Any, Any], name: str, stored: DType, meant: DType) -> list[Any]:
    """Return an attribute's numbers, or none unless the stored type holds them exactly."""
    try:
        given = _numbers(attrs, name)
    except ValueError:  # free text, which the data can be read without
        return []
    held = [_representable(bound, stored, meant) for bound in given]
    bounds = [bound.item() for bound in held if bound is not None]
    return bounds if (bounds == given if meant.kind == "f" else len(bounds) == len(given)) else []


def valid_range(stored: DType, attrs: Mapping[Any, Any]) -> ValidRange | None:
    """Return the declared range. One that the stored type cannot hold is of other numbers."""
    if stored.kind not in "iuf":
        return None
    meant = _meant_type(stored, attrs)
    both, low, high = (_bounds(attrs, name, stored, meant) for name in RANGE_ATTRIBUTES)
    if len(both) == 2:
        return ValidRange(*both)
    if low or high:
        return ValidRange(low[0] if low else -math.inf, high[0] if high else math.inf)
    return None


@dataclass(frozen=True)
class Decoding:
    """How stored numbers become values, with NaN for the missing ones."""

    dtype: DType
    sentinels: tuple[Array, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    #: The type that stored integers stand for, where its sign is not their own.
    recast: DType | None = None
    valid: ValidRange | None = None

    @classmethod
    def of(cls, stored: DType, attrs: Mapping[Any, Any], sentinel: complex | None) -> "Decoding":
        """Read the conventions from attributes; ``sentinel`` is one more that the user names."""
        dtype, meant = working_dtype(stored), _meant_type(stored, attrs)
        marks = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
        marks += [] if sentinel is None else [sentinel]
        cast = (_representable(mark, stored, meant) for mark in marks)
        (scale,) = _numbers(attrs, "scale_factor")[:1] or [1.0]
        (offset,) = _numbers(attrs, "add_offset")[:1] or [0.0]
        return cls(
            dtype,
            tuple(mark for mark in cast if mark is not None),
            float(scale),
            float(offset),
            None if meant.kind == stored.kind else meant,
            valid_range(stored, attrs),
        )

    @property
    def packed(self) -> bool:
        """Whether the stored numbers are scaled or shifted."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def changes_nothing(self) -> bool:
        """Whether every stored number stands for itself."""
        return not (self.sentinels or self.packed) and self.recast is None and self.valid is None

    def signed(self, raw: Any) -> Array:
        """Return stored numbers with the sign that they stand for."""
        return np.asarray(raw) if self.recast is None else np.asarray(raw).astype(self.recast)

    def __call__(self, raw: Any) -> Block:
        """Decode a block. The result may be ``raw`` itself."""
        if is_sparse(raw):
            raw = as_csr(raw)
            if self(np.zeros(1, raw.dtype))[0] != 0:
                return self(raw.toarray())
            return scipy.sparse.csr_array((self(raw.data), raw.indices, raw.indptr), raw.shape)
        hidden, raw = np.ma.getmask(raw), self.signed(raw)
        for mark in self.sentinels:
            hidden = hidden | (raw == mark)
        if self.valid is not None:
            hidden = hidden | self.valid.excludes(raw)
        gaps = bool(np.any(hidden))
        values = raw.astype(self.dtype, copy=self.packed or gaps)
        if gaps:
            values[hidden] = np.nan
        if self.packed:
            values *= self.scale
            values += self.offset
        return values
