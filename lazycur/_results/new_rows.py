"""Scores of new rows from any source: matched by their labels, streamed, and labelled in turn."""

import math
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from lazycur._errors import warn_caller
from lazycur._linalg.threads import single_threaded_blas
from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.evaluation.session import session_for
from lazycur._oracle.executors import executor_for
from lazycur._oracle.jobs import Job
from lazycur._oracle.label_matching import same_labels
from lazycur._oracle.label_types import restored
from lazycur._oracle.labels import AxisLabels, Labels, plain_labels
from lazycur._oracle.limits import default_memory, require_fit
from lazycur._oracle.oracle import Oracle, require_chunk_fit
from lazycur._oracle.reader import Reader
from lazycur._oracle.reading import Reading
from lazycur._oracle.session import View
from lazycur._oracle.source import is_sparse
from lazycur._oracle.workspace import Workspace
from lazycur._results.alignment import aligned_rows, has_names, line_values
from lazycur._results.labelling import DatasetBuilder
from lazycur._results.modes import mode_names, numbered
from lazycur._results.reopening import opened_like
from lazycur._results.report import Report
from lazycur._results.scoring import Scorer
from lazycur._types import Array, Block, Index

_PACKING = {"scale_factor", "add_offset"}
_HELD_ENTRIES = 1 << 20  # of rows in memory, preprocessed at a time
_LEAST_HEIGHT = 64  # of a job, so that its product runs at speed


def scores_of(source: Any, scorer: Scorer, report: Report, layer: str | None) -> Any:
    """Return the scores of a source's rows, in the kind of container that suits it."""
    library = type(source).__module__.partition(".")[0]
    if library == "pandas":
        return _as_pandas(source, _of_held(source, scorer, report))
    if library == "xarray":
        return _of_xarray(source, scorer, report)
    if isinstance(source, np.ndarray) or is_sparse(source) or _is_numbers(source):
        return _of_held(source, scorer, report)
    oracle = opened_like(source, report, layer)
    scores, given = _streamed(oracle, scorer, report), oracle._source.labels()
    if library == "anndata" and hasattr(source, "obs_names"):
        return _as_pandas(source.obs, scores)
    labelled = has_names(given.rows) and find_spec("xarray")
    return _as_xarray(scores, given.rows) if labelled else scores


def _is_numbers(source: Any) -> bool:
    """Tell a list of numbers, or of rows, from a list of files."""
    return isinstance(source, list | tuple) and all(
        isinstance(item, list | tuple | np.ndarray | np.number | int | float | complex)
        for item in source
    )


def given_rows(values: Any, report: Report, name: str) -> Any:
    """Return rows that are to be held, read as the fitted ones were and in their columns' order."""
    library = type(values).__module__.partition(".")[0]
    if library == "xarray" and hasattr(values, "dtype"):
        _check_xarray(values, report.reading, decodes=False)
    if isinstance(values, np.ndarray) and report.reading.row_dims is not None:
        values = _along_fitted_axes(values, report)
    is_table = library in ("polars", "pyarrow", "dask") and len(getattr(values, "shape", ())) == 2
    if is_table or isinstance(values, Oracle):
        oracle = opened_like(values, report)
        order = _column_order(oracle._source.labels(), report.labels)
        values = np.asarray(oracle)[:, slice(None) if order is None else order]
    return report.reading.marked(aligned_rows(values, report.labels, name))


def _check_xarray(data: Any, reading: Reading, decodes: bool) -> None:
    """Warn if an array is in other units than the fitted data, or is packed when they were not."""
    reading.check_units(data.attrs.get("units"))
    packed, unpacked = (bool(_PACKING & set(facts)) for facts in (data.attrs, data.encoding))
    if (packed and not decodes) if reading.decode else unpacked:
        warn_caller(
            f"the fitted values were {'unpacked' if reading.decode else 'left packed'}, and these "
            f"are not; open them with mask_and_scale={reading.decode}",
            UserWarning,
        )


def _along_fitted_axes(array: Array, report: Report) -> Array:
    """Take an array's rows along the fitted ``row_dims``, unless it is a stack of rows as it is."""
    axes, shape = report.reading.row_dims or (), report.labels.columns.shape
    if array.ndim != len(axes) + len(shape) or not all(isinstance(a, int) for a in axes):
        return array
    moved = np.moveaxis(array, np.array(axes).tolist(), range(len(axes)))
    if moved.shape[len(axes) :] != shape:
        return array
    if array.shape[1:] != shape:
        return moved.reshape(-1, *shape)
    if moved.strides != array.strides:
        warn_caller(
            f"this array's shape does not show whether its rows are along row_dims={axes}, as the "
            "fitted ones were, so they were taken along its first axis; give it through as_oracle",
            UserWarning,
        )
    return array


def _of_held(values: Any, scorer: Scorer, report: Report) -> Array:
    given = given_rows(values, report, "source")
    if given.dtype.kind not in "biufc":
        raise TypeError(f"source must hold numbers, not {given.dtype}")
    rows = given.reshape(1, -1) if given.ndim == 1 else given
    rows = rows.tocsr() if is_sparse(rows) else rows
    step = max(_LEAST_HEIGHT, _HELD_ENTRIES * rows.shape[0] // max(rows.size, 1))
    parts = []
    for start in range(0, max(rows.shape[0], 1), step):
        block = rows[start : start + step]
        if np.isinf(block.data if is_sparse(block) else block).any():
            raise ValueError("source has an infinite entry; mend it, or make it NaN if missing")
        parts.append(scorer(block))
    return parts[0][0] if given.ndim == 1 else np.concatenate(parts)


def _of_xarray(data: Any, scorer: Scorer, report: Report) -> Any:
    if report.reading.variable in getattr(data, "data_vars", ()):
        data = data[report.reading.variable]
    elif len(getattr(data, "data_vars", ())) == 1:
        (data,) = data.data_vars.values()
        report.reading.check_variable(data.name)
    if not hasattr(data, "variable"):
        raise ValueError("source has several variables; select the one that the model is of")
    axis, reading = report.labels.columns, report.reading
    across = [dim for dim in data.dims if dim in axis.dims or dim in axis.coords]
    row_dims = [dim for dim in data.dims if dim not in across] if across else list(data.dims[:-1])
    if not row_dims:
        scores = data.__class__(_of_held(data, scorer, report), dims="mode", name="scores")
        return numbered(scores, "mode")
    oracle = as_oracle(data, row_dims=row_dims, missing=reading.sentinel, decode=reading.decode)
    _check_xarray(data, reading, reading.decode)
    return _as_xarray(_streamed(oracle, scorer, report), oracle._source.labels().rows)


def _column_order(given: Labels, labels: Labels) -> Array | None:
    """Return where each of the model's columns is among a source's; None if they are in order."""
    ours, theirs = labels.columns, given.columns
    size, width = math.prod(ours.shape), math.prod(theirs.shape)
    if has_names(ours) and has_names(theirs) and not _same_axis(ours, theirs):
        builder = DatasetBuilder(Labels(plain_labels((1, 1)).rows, theirs))
        builder.add("positions", theirs.dims, np.arange(width).reshape(theirs.shape))
        positions = builder.build({})[builder.name("positions")]
        order = line_values(positions, labels, "columns", "source")
        if len(np.unique(order)) == size:
            return order
    elif width == size and (
        1 in (len(ours.shape), len(theirs.shape)) or ours.shape == theirs.shape
    ):
        return None
    raise ValueError(
        f"each row of the source has the shape {theirs.shape}, and the model's have {ours.shape}; "
        "open it as the fitted data were, with the same variable and row_dims"
    )


def _same_axis(ours: AxisLabels, theirs: AxisLabels) -> bool:
    return (ours.dims, ours.shape) == (theirs.dims, theirs.shape) and all(
        same_labels(restored(coordinate).values, restored(theirs.coords[name]).values)
        for name, coordinate in ours.coords.items()
        if name in theirs.coords
    )


def _score(scorer: Scorer, reading: Reading, order: Array | None, block: Block) -> tuple[Array]:
    return (scorer(reading.marked(block if order is None else block[:, order])),)


def _streamed(oracle: Oracle, scorer: Scorer, report: Report) -> Array:
    source, memory = oracle._source, default_memory()
    order = _column_order(source.labels(), report.labels)
    # An oracle that the user opened may not know the sentinel.
    reading = report.reading if source.reading.sentinel is None else Reading()
    shape = (oracle.shape[0], scorer.right.shape[1])
    dtype = np.result_type(oracle.dtype, scorer.right.dtype)
    require_chunk_fit(source)
    require_fit(math.prod(shape) * dtype.itemsize, "the scores", "transform the rows in parts")
    session = session_for(source, oracle._ledger, memory, executor=executor_for(source))
    reader = Reader(session, Workspace(memory, None), View(keep_gaps=True))
    scores, reduce = np.empty(shape, dtype), partial(_score, scorer, reading, order)
    everything = slice(0, oracle.shape[1])
    jobs = (Job(rows, everything, reduce, sparse=True, cache=False) for rows in _bands(reader))
    with single_threaded_blas():
        for job, (part,) in reader.map(jobs):
            scores[job.rows] = part
    return scores


def _bands(reader: Reader) -> list[Index]:
    """Cut the rows into bands of whole strips, or of parts of a strip that is too large."""
    (height, width), partition = reader.shape, reader.grid.rows
    fitting = max(1, int(reader.memory / 4 / (width * reader.dtype.itemsize * reader.density)))
    if partition.largest > fitting:
        return [slice(start, min(start + fitting, height)) for start in range(0, height, fitting)]
    wanted = max(reader.job_entries(sparse=True) // width, min(_LEAST_HEIGHT, fitting // 8))
    return list(partition.runs(slice(0, height), wanted))


def _as_xarray(scores: Array, rows: AxisLabels) -> Any:
    builder = DatasetBuilder(Labels(rows, AxisLabels((), ())))
    builder.add_left("scores", scores, builder.name("mode"))
    return numbered(builder.build({})[builder.name("scores")], builder.name("mode"))


def _as_pandas(like: Any, scores: Array) -> Any:
    import pandas

    names = mode_names(scores.shape[-1])
    if scores.ndim == 1:
        return pandas.Series(scores, names, name=like.name)
    return pandas.DataFrame(scores, like.index, names)
