"""Reading a saved result. Nothing in the files is trusted, and nothing in them is run."""

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lazycur._errors import FormatError, ReadError
from lazycur._hierarchical.packing import unpacked
from lazycur._linalg.lowrank import Singular
from lazycur._linalg.tall import Tall, materialise
from lazycur._oracle.faults import DataGone, is_failure_of_access
from lazycur._oracle.indices import as_array, compact
from lazycur._oracle.labels import AxisLabels, Coordinate, Labels, plain_labels
from lazycur._oracle.limits import default_memory
from lazycur._oracle.reading import Reading
from lazycur._oracle.reads import Reads
from lazycur._oracle.retry import redact, with_retries
from lazycur._oracle.workspace import factor_room
from lazycur._results.cur import CUR, Core, Skeleton
from lazycur._results.factors import among
from lazycur._results.hierarchical import GROUP, SEPARATE_FORMAT, SHARED_FORMAT, Hierarchical
from lazycur._results.pca import PCA, Fitted
from lazycur._results.psd import PsdCUR
from lazycur._results.report import ErrorEstimate, ModeTrust, Report, Status, no_indices
from lazycur._results.svd import SVD
from lazycur._types import Array, Index
from lazycur._units import parse_bytes

_CODECS = {"bytes", "crc32c", "zstd", "gzip", "blosc", "transpose", "vlen-utf8"}
_FACTOR_TYPES = ("float32", "float64", "complex64", "complex128")
_MOST_CHUNK_BYTES = 1 << 30
_MOST_METADATA_BYTES = 1 << 24
_LONGEST_SIDE = 1 << 48


def load(
    path: str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> CUR | SVD | Hierarchical:
    """Open a saved result. It needs neither the source nor any code that made it.

    Parameters
    ----------
    path : path or URL
    memory : int or str, optional
        Factors too large for it stay where they are, as dask arrays. By default a quarter of
        what the process may use. A `Hierarchical` is always read whole.
    storage_options : mapping, optional
        Passed to fsspec for a URL.

    Returns
    -------
    CUR, SVD, PCA or Hierarchical

    Raises
    ------
    FormatError
        If the result is incomplete, damaged, absurdly large, or from a later format.
    """
    room = factor_room(default_memory() if memory is None else parse_bytes(memory, "memory"))
    saved = _Saved(path, storage_options)
    try:
        return _result(saved, saved.header(), room)
    except FormatError:
        raise
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise saved.damaged(f"{type(error).__name__}: {error}") from error


def holds_result(path: str, storage_options: Mapping[str, Any] | None) -> bool:
    """Tell whether a path holds a saved result, whole or not."""
    from lazycur._results.location import HEADER, is_url, local_path

    if not (is_url(path) or local_path(path).is_dir()):
        return False
    return HEADER in _Saved(path, storage_options).attributes()


class _Saved:
    """The files of one result."""

    def __init__(
        self, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None
    ) -> None:
        from zarr.storage import StorePath

        from lazycur._oracle.sources.zarr_keys import secrets_at
        from lazycur._results.location import store_to_load

        self.root = StorePath(store_to_load(path, storage_options))
        self.path = str(path).rstrip("/")
        self._secrets = secrets_at(self.path, storage_options)
        self.name = redact(self.path, self._secrets)
        self._stamp = self._stamp_now()

    def _stamp_now(self) -> object:
        folder = getattr(self.root.store, "root", None)
        if folder is None:
            return self._fetch("zarr.json", _MOST_METADATA_BYTES)
        metadata = Path(folder, "zarr.json")
        return metadata.stat().st_mtime_ns if metadata.is_file() else None

    def require_unchanged(self) -> None:
        if (stamp := self._stamp_now()) != self._stamp:
            fate = "replaced; load it" if stamp else "moved or removed; restore it and load it"
            raise FormatError(f"the result at {self.name} has been {fate} again")

    def damaged(self, reason: str) -> FormatError:
        return FormatError(f"the result at {self.name} is damaged ({reason}); save it again")

    def _fetch(self, key: str, most: int) -> bytes | None:
        from zarr.abc.store import RangeByteRequest

        from lazycur._oracle.sources.zarr_keys import fetch
        from lazycur._oracle.sources.zarr_loop import wait

        return with_retries(
            lambda: wait(fetch(self.root / key, RangeByteRequest(0, most))),
            lambda: self.name,
            secrets=self._secrets,
        )

    def _metadata(self, member: str) -> Any:
        found = self._fetch(f"{member}/zarr.json", _MOST_METADATA_BYTES)
        return None if found is None else json.loads(found)

    def attributes(self) -> Mapping[str, Any]:
        return dict((self._metadata("") or {}).get("attributes") or {})

    def header(self) -> Mapping[str, Any]:
        from lazycur._results.location import HEADER, is_url
        from lazycur._results.saving import FORMAT

        header = self.attributes().get(HEADER)
        if header is None and self.name.lower().endswith((".nc", ".nc4", ".csv")):
            raise FormatError(
                f"{self.name} is a source or an exported result, and only a saved result can be "
                "loaded; to get one, call save(), or end the command's --output in .zarr"
            )
        if header is None:
            access = " and the credentials" * is_url(self.path)
            raise FormatError(f"{self.name} is not a saved lazycur result; check the path{access}")
        if header.get("complete") is not True:
            raise FormatError(f"the save to {self.name} was interrupted; save it again")
        known = [SHARED_FORMAT, SEPARATE_FORMAT] if header.get("kind") == GROUP else [FORMAT]
        if header["format"] not in known:
            raise FormatError(
                f"the result at {self.name} is in format {header['format']!r}, and this version "
                f"reads its kind in format {known[-1]}; upgrade lazycur"
            )
        return dict(header)

    def has(self, member: str) -> bool:
        return self._metadata(member) is not None

    def array(self, member: str, shape: tuple[int | None, ...] | None, kinds: str) -> Any:
        """Open an array, once its metadata is seen to be harmless and of the expected shape."""
        import zarr

        from lazycur._oracle.sources.zarr_checks import checked

        metadata = self._metadata(member)
        if metadata is None:
            raise self.damaged(f"{member} is absent")
        if unknown := {codec["name"] for codec in metadata["codecs"]} - _CODECS:
            raise self.damaged(f"{member} uses the codec {unknown.pop()}")
        array = zarr.Array.from_dict(self.root / member, metadata)
        expected = shape is None or (
            len(shape) == array.ndim
            and all(e in (None, s) for e, s in zip(shape, array.shape, strict=True))
        )
        if not expected or array.dtype.kind not in kinds:
            raise self.damaged(f"{member} is {array.dtype} of shape {array.shape}")
        if math.prod(array.chunks) * array.dtype.itemsize > _MOST_CHUNK_BYTES:
            raise self.damaged(f"{member} has chunks of {array.chunks}")
        array = checked(array, just_opened=True)
        array.store.strict = True
        return array

    def require_last_chunk(self, array: Any) -> None:
        """Refuse a false shape before anything is allocated for it."""
        last = array.metadata.encode_chunk_key(tuple(count - 1 for count in array.cdata_shape))
        if self._fetch(f"{array.path}/{last}", 1) is None:
            raise self.damaged(f"{array.path}/{last} is absent, and the shape is {array.shape}")

    def read(self, array: Any, selection: Any) -> Array:
        what = f"{array.path} of the result at {self.name}"
        try:
            values = with_retries(
                lambda: array.oindex[selection], lambda: what, OSError, self._secrets
            )
        except ReadError as error:
            cause = error.__cause__
            if cause is None or is_failure_of_access(cause):
                raise
            self.require_unchanged()
            fault = "a chunk is absent" if isinstance(cause, DataGone) else cause
            raise self.damaged(f"{array.path}: {fault}") from error
        return np.asarray(values)

    def small(self, member: str, shape: tuple[int | None, ...] | None, kinds: str) -> Array:
        """Read an array that is always held in memory."""
        array = self.array(member, shape, kinds)
        if math.prod(array.shape) * array.dtype.itemsize > default_memory():
            raise self.damaged(f"{member} claims the shape {array.shape}")
        if not array.size:
            return np.empty(array.shape, array.dtype)
        self.require_last_chunk(array)
        return self.read(array, ...)

    def finite(self, member: str, shape: tuple[int | None, ...], kinds: str = "fc") -> Array:
        values = self.small(member, shape, kinds)
        if not np.isfinite(values).all():
            raise self.damaged(f"{member} is not finite")
        return values

    def indices(self, member: str, size: int) -> Array:
        values = self.small(member, (None,), "iu").astype(np.int64)
        if len(np.unique(values)) < len(values) or ((values < 0) | (values >= size)).any():
            raise self.damaged(f"{member} are not distinct positions below {size}")
        return values


class _SavedFactor:
    """A tall factor in a saved result, checked as it is read."""

    def __init__(self, saved: _Saved, array: Any, missing: Array, transposed: bool) -> None:
        self._saved, self._array, self._missing = saved, array, missing
        self._step = -1 if transposed else 1
        self.shape, self.dtype = array.shape[:: self._step], array.dtype
        self.stored_height = array.chunks[:: self._step][0]
        if self.dtype.name not in _FACTOR_TYPES:
            raise saved.damaged(f"{array.path} is {self.dtype}")
        if self.shape[1]:
            saved.require_last_chunk(array)

    def __getitem__(self, rows: Index) -> Array:
        positions = as_array(rows)
        if not (len(positions) and self.shape[1]):
            return np.empty((len(positions), self.shape[1]), self.dtype)
        block = self._saved.read(self._array, (compact(positions), slice(None))[:: self._step])
        self._saved.require_unchanged()
        block = block.T if self._step < 0 else block
        block[among(positions, self._missing)] = 0
        if not np.isfinite(block).all():
            raise self._saved.damaged(f"{self._array.path} is not finite")
        return block


def _result(saved: _Saved, header: Mapping[str, Any], room: float) -> CUR | SVD | Hierarchical:
    m, n = map(int, header["shape"])
    if min(m, n) < 1 or max(m, n) > _LONGEST_SIDE:
        raise saved.damaged(f"the shape is {header['shape']}")
    report = _report(saved, header, (m, n))
    if header["kind"] == "hierarchical":
        return _hierarchical(saved, header, report)
    left_on_disk = []

    def factor(member: str, width: int, transposed: bool = False) -> Tall:
        shape = (width, n) if transposed else (m, width)
        missing = report.missing_columns if transposed else report.missing_rows
        tall = _SavedFactor(saved, saved.array(member, shape, "fc"), missing, transposed)
        if math.prod(shape) * tall.dtype.itemsize > room / 2:
            left_on_disk.append(member)
            return tall
        return materialise(tall) if width else np.empty(tall.shape, tall.dtype)

    result: CUR | SVD
    if header["kind"] in ("svd", "pca"):
        s = saved.finite("s", (None,), "f")
        factors = Singular(factor("U", len(s)), s, factor("Vh", len(s), True))
        if saved.has("least_correlation"):
            bounds = saved.finite("least_correlation", (len(s),), "f")
            trust = ModeTrust(bounds, saved.finite("s_interval", (len(s), 2), "f"))
            report = replace(report, trust=trust)
        is_pca = header["kind"] == "pca"
        result = PCA(factors, _fitted(saved, header, n), report) if is_pca else SVD(factors, report)
    elif header["kind"] in ("cur", "psd_cur"):
        rows, columns = saved.indices("row_indices", m), saved.indices("column_indices", n)
        left = saved.finite("core_left", (len(columns), None))
        C = factor("C", len(columns))
        if header["kind"] == "cur":
            right = saved.finite("core_right", (left.shape[1], len(rows)))
            skeleton = Skeleton(rows, columns, C, factor("R", len(rows), True))
            result = CUR(skeleton, Core(left, right.T), report)
        else:
            landmarks = saved.small("landmarks", None, "biufc") if saved.has("landmarks") else None
            result = PsdCUR(columns, C, left, report, float(header["trace_error"]), landmarks)
    else:
        raise saved.damaged(f"its kind is {header['kind']!r}")
    if result.shape != (m, n) or result._model.right.dtype != result.dtype:
        raise saved.damaged("its factors do not match")
    result._read_from = saved.path if left_on_disk else None
    return result


def _fitted(saved: _Saved, header: Mapping[str, Any], columns: int) -> Fitted:
    mean = saved.finite("mean", (columns,))
    scale, weights = (saved.finite(name, (columns,), "f") for name in ("scale", "weights"))
    facts = header["pca"]
    norm, samples = float(facts["norm"]), float(facts["samples"])
    if (scale <= 0).any() or not (0 <= norm < math.inf and 0 <= samples < math.inf):
        raise saved.damaged("its scale, norm or number of samples is out of range")
    statistics, layer = np.column_stack([mean, scale]), facts.get("layer")
    return Fitted(statistics, weights, norm, samples, bool(facts["centered"]), layer and str(layer))


def _hierarchical(saved: _Saved, header: Mapping[str, Any], report: Report) -> Hierarchical:
    (m, n), facts = map(int, header["shape"]), header[GROUP]

    def fetch(name: str, shape: tuple[int | None, ...], kinds: str) -> Array:
        return saved.finite(f"{GROUP}/{name}", shape, kinds)

    approximation = unpacked(facts, (m, n), header["format"] == SHARED_FORMAT, fetch)
    saved.require_unchanged()
    return Hierarchical(approximation, report, str(facts["accuracy"]))


def _number(value: float | None) -> float:
    return math.inf if value is None else float(value)


def _report(saved: _Saved, header: Mapping[str, Any], shape: tuple[int, int]) -> Report:
    error, core = header["error"], header.get("core")
    missing = [
        np.sort(saved.indices(member, size)) if saved.has(member) else no_indices()
        for member, size in zip(("missing_rows", "missing_columns"), shape, strict=True)
    ]
    down, across = map(int, header.get("chunks", (1, 1)))
    return Report(
        method=str(header["method"]),
        status=Status(header["status"]),
        error=ErrorEstimate(
            _number(error["value"]),
            _number(error["low"]),
            _number(error["high"]),
            bool(error["exact"]),
            best=None if error.get("best") is None else float(error["best"]),
        ),
        reads=Reads(**{name: int(count) for name, count in header["reads"].items()}),
        labels=_labels(saved, header["labels"], shape)
        if "labels" in header
        else plain_labels(shape),
        core=None if core is None else str(core),
        missing_rows=missing[0],
        missing_columns=missing[1],
        missing_fraction=float(header.get("missing_fraction", 0)),
        history=tuple(
            (float(passes), _number(value)) for passes, value in header.get("history", ())
        ),
        coverage=saved.finite("coverage", (None, None), "f")
        if saved.has("coverage")
        else np.zeros((1, 1)),
        chunks=(down, across),
        reason=None if header.get("reason") is None else str(header["reason"]),
        diagnostics={str(k): _number(v) for k, v in header.get("diagnostics", {}).items()},
        reading=_reading(header.get("reading", {})),
    )


def _reading(facts: Mapping[str, Any]) -> Reading:
    variable, dims, text = (facts.get(name) for name in ("variable", "row_dims", "sentinel"))
    sentinel: complex | None = None
    if text is not None:
        sentinel = (int if text.lstrip("-").isdigit() else complex if "j" in text else float)(text)
    return Reading(
        variable and str(variable),
        dims and tuple(dim if isinstance(dim, str) else int(dim) for dim in dims),
        sentinel,
        bool(facts.get("decode", True)),
        str(facts.get("units", "")),
    )


def _labels(saved: _Saved, header: Mapping[str, Any], shape: tuple[int, int]) -> Labels:
    axes = []
    for axis, size in zip(Labels._fields, shape, strict=True):
        entry = header[axis]
        sizes = dict(zip(map(str, entry["dims"]), map(int, entry["shape"]), strict=True))
        if math.prod(sizes.values()) != size:
            raise saved.damaged(f"the dimensions of the {axis} do not make {size}")
        coords = {}
        for number, coord in enumerate(entry["coords"]):
            dims = tuple(map(str, coord["dims"]))
            values = saved.small(
                f"labels/{axis}_{number}", tuple(sizes[d] for d in dims), "biufcTO"
            )
            if values.dtype.kind in "TO":
                values = np.array(values.tolist(), dtype=str)
            if time_dtype := coord.get("time_dtype"):
                if not re.fullmatch(r"(datetime|timedelta)64\[\w+\]", time_dtype):
                    raise saved.damaged(f"{time_dtype!r} is no type of time")
                values = values.astype(np.int64).view(time_dtype)
            attrs = {str(key): str(value) for key, value in coord["attrs"].items()}
            coords[str(coord["name"])] = Coordinate(dims, values, attrs)
        axes.append(AxisLabels(tuple(sizes), tuple(sizes.values()), coords))
    return Labels(*axes)
