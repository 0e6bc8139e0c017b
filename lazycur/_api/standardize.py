"""``standardize``: centring, scaling and weights, applied as the matrix is read."""

import hashlib
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lazycur._checks import check_choice, check_count
from lazycur._linalg.columns import varies
from lazycur._linalg.dense import double, row_energies
from lazycur._linalg.sampling import spread
from lazycur._oracle.jobs import Job
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reader import Reader
from lazycur._oracle.reads import Reads
from lazycur._oracle.sources.affine import AffineSource
from lazycur._results.alignment import line_values
from lazycur._run.arguments import Resources
from lazycur._run.progress import ProgressOption
from lazycur._run.run import running
from lazycur._types import Array, DType, SeedLike

Statistic = Literal["sample", "pass"] | ArrayLike | None

#: So many independent rows give a mean to about 3% of the standard deviation.
_SAMPLE_ROWS = 1000
#: The rows of one band are often near copies, so a sample is spread over at least so many.
_LEAST_BANDS = 8


class Moments(NamedTuple):
    """The columns' means and standard deviations."""

    means: Array
    deviations: Array


class _StandardizedSource(AffineSource):
    def identity(self) -> str:
        """Tell this source from its base with other statistics or weights."""
        steps = (self._shift, self._column_factors, self._row_factors)
        digests = [s if s is None else hashlib.sha256(s.tobytes()).hexdigest() for s in steps]
        return f"standardized {self.base.identity()} {digests}"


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
    sample_rows: int = _SAMPLE_ROWS,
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
        statistics they are flat, or broadcast to the axis's N-d shape. An xarray ``DataArray``
        or a pandas ``Series`` is matched to the source by its labels, and must have all of the
        source's. A value that is masked or NaN makes its row or column missing.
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
    for name, value in (("center", center), ("scale", scale)):
        if isinstance(value, str | bool):
            check_choice(name, value, ("sample", "pass"))
    labels = oracle._source.labels()

    def given(name: str, value: Any, side: Literal["rows", "columns"]) -> Array | None:
        if value is None or (isinstance(value, str) and name in ("center", "scale")):
            return None
        return _checked(line_values(value, labels, side, name), name, oracle.dtype)

    shift, divisors = given("center", center, "columns"), given("scale", scale, "columns")
    row_factors = given("row_weights", row_weights, "rows")
    factors = given("column_weights", column_weights, "columns")
    if divisors is not None and not divisors.all():
        raise ValueError(
            f"scale is 0 for column {np.argmin(divisors != 0)}; give 1 for a constant column"
        )
    if bands := _bands_to_read(oracle, center, scale, sample_rows):
        with running(resources, bands / oracle._source.grid.rows.count, progress) as run:
            means, deviations = _moments(run.reader, bands, np.random.default_rng(rng))
        shift = _shift(means, deviations, oracle.dtype) if isinstance(center, str) else shift
        constant = ~varies(means, deviations, oracle.dtype)
        divisors = np.where(constant, 1, deviations) if isinstance(scale, str) else divisors
    if divisors is not None:
        factors = ((1 if factors is None else factors) / divisors).astype(oracle.dtype)
    source = _StandardizedSource(oracle._source, shift, factors, row_factors)
    source.versioned = oracle._source.versioned
    return Standardized(oracle, source, shift, divisors)


def _shift(means: Array, deviations: Array, dtype: DType) -> Array:
    """Return the means in the matrix's type, unless rounding would leave a column off centre."""
    rounded = means.astype(dtype)
    harmless = np.abs(means - rounded) <= np.sqrt(np.finfo(dtype).eps) * deviations
    return rounded if harmless.all() else means


def statistics_reads(oracle: Oracle, center: Statistic, scale: Statistic) -> Reads:
    """Return the most that `standardize` reads for its statistics, with the usual sample."""
    source, bands = oracle._source, _bands_to_read(oracle, center, scale, _SAMPLE_ROWS)
    rows, columns = source.grid.rows, source.grid.columns
    entries = min(bands * rows.largest, rows.size) * columns.size
    size = math.ceil(entries * source.itemsize)
    return Reads(entries, bands * columns.count, size, 0, source.pass_bytes)


def _bands_to_read(oracle: Oracle, center: Statistic, scale: Statistic, sample_rows: int) -> int:
    """Count the bands of rows that the statistics are taken from."""
    wanted = {value for value in (center, scale) if isinstance(value, str)}
    partition = oracle._source.grid.rows
    if wanted != {"sample"}:
        return partition.count if wanted else 0
    return min(max(_LEAST_BANDS, -(-sample_rows // partition.largest)), partition.count)


def _checked(values: Array, name: str, dtype: DType) -> Array:
    """Return given statistics or weights in the matrix's type."""
    if values.dtype.kind not in ("biufc" if dtype.kind == "c" else "biuf"):
        raise TypeError(
            f"{name} must hold numbers that fit the matrix's {dtype}, not {values.dtype}"
        )
    if np.isinf(values).any():
        raise ValueError(
            f"{name} is infinite at position {np.argmax(np.isinf(values))}; make it finite"
        )
    return values.astype(dtype)


def _block_moments(block: Array) -> tuple[Array, Array, Array]:
    """Return each column's count of observed entries, mean, and norm about that mean."""
    observed = ~np.isnan(block)
    counts = observed.sum(axis=0)
    values = np.where(observed, block, 0).astype(double(block.dtype))
    # Summed about one of its own entries, a constant column has its exact mean and no deviation.
    origins = values[observed.argmax(axis=0), np.arange(block.shape[1])]
    offsets = (values - origins) * observed
    mean_offsets = offsets.sum(axis=0) / np.maximum(counts, 1)
    means, centred = origins + mean_offsets, (offsets - mean_offsets) * observed
    sizes = np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)  # squares could overflow
    return counts, means, sizes * np.sqrt(row_energies((centred / sizes).T))


def _moments(reader: Reader, bands: int, rng: np.random.Generator) -> Moments:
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
    return Moments(means, norms / np.sqrt(np.maximum(counts, 1)))
