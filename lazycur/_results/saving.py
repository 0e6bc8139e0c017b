"""Writing a result in the format that docs/saved-format.md defines."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from zarr.codecs import Crc32cCodec

from lazycur._errors import ReadError
from lazycur._linalg.tall import Tall, block_height, map_blocks
from lazycur._oracle.labels import AxisLabels
from lazycur._oracle.retry import describe_failure, redact
from lazycur._oracle.sources.zarr_keys import secrets_at
from lazycur._results.factors import blanked
from lazycur._results.layout import Layout
from lazycur._results.location import HEADER, is_url, new_group
from lazycur._results.report import Report
from lazycur._types import Array
from lazycur._version import __version__

FORMAT = 1
_SMALL_CHUNK_ENTRIES = 1 << 20
#: A factor's chunks are taller than the blocks that it is worked on in, to make fewer files.
_BLOCKS_PER_CHUNK = 4


def save(
    layout: Layout,
    report: Report,
    path: str | os.PathLike[str],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Write a result."""
    try:
        with new_group(path, overwrite, storage_options) as group:
            header = _header(report) | _write(group, layout, report)
            group.attrs[HEADER] = header | {"complete": True}
    except (FileExistsError, ImportError, MemoryError, ReadError):
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not is_url(path):
            raise
        secrets = secrets_at(str(path), storage_options)
        text, cause = describe_failure(error, secrets)
        failure = OSError(
            f"could not save to {redact(str(path), secrets)} ({text}); "
            "check the room and the permissions there"
        )
        failure.errno = getattr(error, "errno", None)
    else:
        return
    raise failure from cause


def _finite(value: float) -> float | None:
    """JSON has no infinity, so null stands for it."""
    return float(value) if math.isfinite(value) else None


def _header(report: Report) -> dict[str, Any]:
    error, sentinel = report.error, report.reading.sentinel
    bounds = {"value": error.value, "low": error.low, "high": error.high}
    return {
        "format": FORMAT,
        "written_by": f"lazycur {__version__}",
        "shape": [int(math.prod(axis.shape)) for axis in report.labels],
        "method": report.method,
        "core": report.core,
        "reason": report.reason,
        "status": str(report.status),
        "error": {name: _finite(v) for name, v in bounds.items()}
        | {"exact": bool(error.exact), "best": error.best},
        "reads": {name: int(v) for name, v in dataclasses.asdict(report.reads).items()},
        "chunks": [int(size) for size in report.chunks],
        "missing_fraction": float(report.missing_fraction),
        "history": [[float(passes), _finite(value)] for passes, value in report.history],
        "diagnostics": {name: _finite(value) for name, value in report.diagnostics.items()},
        # As text, since JSON has no complex numbers or infinities.
        "reading": report.reading._asdict()
        | {"sentinel": None if sentinel is None else repr(sentinel)},
    }


def _write(group: Any, layout: Layout, report: Report) -> dict[str, Any]:
    """Write the arrays, and return what the header must say about them."""
    missing_rows, missing_columns = report.missing_rows, report.missing_columns
    if layout.left:
        missing_rows = _write_factor(group, *layout.left, missing_rows, transposed=False)
    if layout.right:
        missing_columns = _write_factor(group, *layout.right, missing_columns, transposed=True)
    small = dict(layout.small, coverage=report.coverage)
    small |= {"missing_rows": missing_rows, "missing_columns": missing_columns}
    for name, values in small.items():
        _write_small(group, name, values)
    labels = group.create_group("labels")
    axes = {
        axis: _write_labels(labels, axis, held) for axis, held in report.labels._asdict().items()
    }
    return {"labels": axes, **layout.header}


def _create(
    group: Any, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any
) -> Any:
    return group.create_array(
        name,
        shape=shape,
        chunks=tuple(max(1, min(c, size)) for c, size in zip(chunks, shape, strict=True)),
        dtype=dtype,
        # Factors hardly compress. The checksum, and writing every chunk, make damage show.
        compressors=Crc32cCodec(),
        config={"write_empty_chunks": True},
        **({"fill_value": np.nan} if dtype is not str and np.dtype(dtype).kind == "f" else {}),
    )


def _write_small(group: Any, name: str, values: Array) -> None:
    height = _SMALL_CHUNK_ENTRIES // max(1, math.prod(values.shape[1:]))
    dtype = str if values.dtype.kind == "U" else values.dtype
    array = _create(group, name, values.shape, (height, *values.shape[1:]), dtype)
    if values.size:
        array[...] = values


def _write_factor(group: Any, name: str, tall: Tall, missing: Array, transposed: bool) -> Array:
    """Stream a factor. Return its missing rows, which for an unread factor show only now."""
    step = -1 if transposed else 1
    height = _BLOCKS_PER_CHUNK * block_height(tall.shape[1])
    array = _create(group, name, tall.shape[::step], (height, tall.shape[1])[::step], tall.dtype)
    if not tall.shape[1]:
        return missing
    shown = blanked(tall, missing)
    found, waiting, start = [], np.empty((0, tall.shape[1]), tall.dtype), 0
    for rows, block in map_blocks(lambda rows: (rows, shown[rows]), shown):
        found.append(rows.start + np.flatnonzero(np.isnan(block[:, 0])))
        waiting = np.concatenate([waiting, block])
        # Only whole chunks are written, so none is read back and written again.
        ready = len(waiting) if rows.stop == tall.shape[0] else len(waiting) // height * height
        if ready:
            part = (slice(start, start + ready), slice(None))
            array[part[::step]] = waiting[:ready].T if transposed else waiting[:ready]
            waiting, start = waiting[ready:], start + ready
    return np.concatenate(found)


def _write_labels(group: Any, axis: str, labels: AxisLabels) -> dict[str, Any]:
    coords = []
    # Arrays are numbered, since a coordinate's name need not be a valid path.
    for number, (name, (dims, values, attrs)) in enumerate(labels.coords.items()):
        times = values.dtype.kind in "mM"
        _write_small(group, f"{axis}_{number}", values.view(np.int64) if times else values)
        entry = {"name": name, "dims": list(dims), "attrs": dict(attrs)}
        coords.append(entry | {"time_dtype": values.dtype.name if times else None})
    return {"dims": list(labels.dims), "shape": list(labels.shape), "coords": coords}
