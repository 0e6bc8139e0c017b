"""``standardize``: centring, scaling and weights, applied as the matrix is read."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lazycur._checks import check_choice, check_count
from lazycur._linalg.dense import double, row_energies
from lazycur._linalg.sampling import spread
from lazycur._oracle.jobs import Job
from lazycur._oracle.labels import AxisLabels
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reader import Reader
from lazycur._oracle.sources.affine import AffineSource
from lazycur._run.arguments import Resources
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import Array, SeedLike

Statistic = Literal["sample", "pass"] | ArrayLike | None

_LEAST_BANDS = 8


class Standardized(Oracle):
    """What `standardize` returns: the oracle of ``(A - center) / scale * weights``.

    Attributes
    ----------
    center, scale : array or None
        One value for each column, to apply to new rows or to undo.
    """

    def __init__(
        self, base: Oracle, source: AffineSource, center: Array | None, scale: Array | None
    ) -> None:
        self._attach(source, base._ledger)
        self.center, self.scale = center, scale


def standardize(
    source: Any,
    *,
    center: Statistic = None,
    scale: Statistic = None,
    row_weights: ArrayLike | None = None,
    column_weights: ArrayLike | None = None,
    sample_rows: int = 1000,
    memory: int | str | None = None,
    rng: SeedLike = None,
    progress: ProgressOption = None,
) -> Standardized:
    """Centre and scale the columns of a matrix, and weight it, for PCA and EOFs.

    Only the statistics asked for are read now. The oracle shares the source's count of reads.

    Parameters
    ----------
    source
        An `Oracle`, or anything that `as_oracle` takes.
    center : "sample", "pass" or array, optional
        What to subtract from each column: its mean over a sample of rows, its mean from one pass,
        or given values. Missing entries are skipped.
    scale : "sample", "pass" or array, optional
        What to divide each column by: its standard deviation, or given values. A constant column is
        left as it is. If either statistic asks for a pass, that one pass gives both.
    row_weights, column_weights : array, optional
        Factors that multiply the entries; for area weights, pass the root of the area. Like given
        statistics they are flat, or broadcast to the axis's N-d shape, or are an xarray
        ``DataArray`` over some of its dimensions.
    sample_rows : int
        The size of the sample. Chunks are read whole, from at least eight bands.
    memory, rng, progress
        As for `cur`.

    Returns
    -------
    Standardized
    """
    check_count("sample_rows", sample_rows, least=2)
    resources = Resources.checked(source, None, memory, None)
    oracle = resources.oracle
    wanted = {value for value in (center, scale) if isinstance(value, str)}
    for name, value in (("center", center), ("scale", scale)):
        if isinstance(value, str | bool):
            check_choice(name, value, ("sample", "pass"))
    labels = oracle._source.labels()
    given = {
        name: None if value is None or isinstance(value, str) else _along(value, axis, name, oracle)
        for name, value, axis in (
            ("center", center, labels.columns),
            ("scale", scale, labels.columns),
            ("row_weights", row_weights, labels.rows),
            ("column_weights", column_weights, labels.columns),
        )
    }
    shift, divisors = given["center"], given["scale"]
    if divisors is not None and not divisors.all():
        raise ValueError(
            f"scale is 0 for column {np.argmin(divisors != 0)}; give 1 for a constant column"
        )
    if wanted:
        partition = oracle._source.grid.rows
        count = max(_LEAST_BANDS, -(-sample_rows // partition.largest))
        count = partition.count if "pass" in wanted else min(count, partition.count)
        with running(resources, count / partition.count, progress) as run:
            means, deviations = _moments(run.reader, count, np.random.default_rng(rng))
        shift = means.astype(oracle.dtype) if isinstance(center, str) else shift
        constant = ~(deviations > 4 * np.finfo(oracle.dtype).eps * np.abs(means))
        divisors = np.where(constant, 1, deviations) if isinstance(scale, str) else divisors
    factors = given["column_weights"]
    if divisors is not None:
        factors = ((1 if factors is None else factors) / divisors).astype(oracle.dtype)
    return Standardized(
        oracle, AffineSource(oracle._source, shift, factors, given["row_weights"]), shift, divisors
    )


def _along(values: Any, axis: AxisLabels, name: str, oracle: Oracle) -> Array:
    """Return one value for each line of an axis."""
    if hasattr(values, "dims") and set(values.dims) <= set(axis.dims):
        absent = [dim for dim in axis.dims if dim not in values.dims]
        values = values.expand_dims(absent).transpose(*axis.dims)
    array, size = np.asarray(values), int(np.prod(axis.shape))
    if array.dtype.kind not in ("biufc" if oracle.dtype.kind == "c" else "biuf"):
        raise TypeError(
            f"{name} must hold numbers that fit the matrix's {oracle.dtype}, not {array.dtype}"
        )
    try:
        array = array if array.shape == (size,) else np.broadcast_to(array, axis.shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}; it needs {size} values, or to broadcast to "
            f"{dict(zip(axis.dims, axis.shape, strict=True))}"
        ) from None
    if np.isinf(array).any():
        raise ValueError(
            f"{name} is infinite at position {np.argmax(np.isinf(array))}; make it finite"
        )
    return array.astype(oracle.dtype)


def _block_moments(block: Array) -> tuple[Array, Array, Array]:
    """Return each column's count of observed entries, mean, and norm about that mean."""
    observed = ~np.isnan(block)
    counts = observed.sum(axis=0)
    values = np.where(observed, block, 0).astype(double(block.dtype))
    means = values.sum(axis=0) / np.maximum(counts, 1)
    centred = (values - means) * observed
    sizes = np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)  # squares could overflow
    return counts, means, sizes * np.sqrt(row_energies((centred / sizes).T))


def _moments(reader: Reader, bands: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the columns' means and standard deviations over some bands of rows."""
    partition, size = reader.grid.rows, reader.shape[1]
    rows = (
        None if bands == partition.count else partition.members(spread(partition.count, bands, rng))
    )
    counts, means, norms = np.zeros(size), np.zeros(size, double(reader.dtype)), np.zeros(size)
    jobs = (
        Job(tile.rows, tile.columns, _block_moments, cache=False) for tile in reader.tiles(rows)
    )
    for job, (count, mean, norm) in reader.with_gaps().map(jobs):
        at = job.columns
        share, step = count / np.maximum(counts[at] + count, 1), mean - means[at]
        norms[at] = np.hypot(np.hypot(norms[at], norm), np.abs(step) * np.sqrt(counts[at] * share))
        means[at] += step * share
        counts[at] += count
    return means, norms / np.sqrt(np.maximum(counts, 1))
