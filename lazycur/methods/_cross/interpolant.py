"""The canonical CUR on some rows and columns, and its test: the thesis's Subalgorithm B."""

from typing import NamedTuple

import numpy as np

from lazycur._estimation.estimate import estimate_error
from lazycur._estimation.holdout import Holdout, SamplingWeights, draw_holdout
from lazycur._linalg.dense import squared
from lazycur._linalg.sampling import normalised
from lazycur._linalg.tall import Tall, map_blocks
from lazycur._oracle.grid import Partition
from lazycur._oracle.reader import Reader
from lazycur._results.cur import Core, Skeleton
from lazycur._results.report import ErrorEstimate
from lazycur._skeleton.selection import canonical_core
from lazycur._skeleton.store import ColumnStore
from lazycur._types import Array

#: Interpolation leaves its error in few places, so its test is twice the usual size.
THOROUGHNESS = 2
_PROBES = 6  # random directions; they give a row's norm within a factor of about two
_EVENING = 1 / 6  # a power that leaves a leverage of 1e-6 a tenth of the chance of a large one
_EVEN_SHARE = 3  # draws by that power for each by leverage; they find errors only in pairs
_LEADING = 3  # singular vectors, enough to show where the matrix is large


class Lines:
    """The whole rows and columns that have been read."""

    def __init__(self, reader: Reader) -> None:
        self.rows, self.columns = ColumnStore(reader.T), ColumnStore(reader)

    def cost(self, rows: Array, columns: Array) -> int:
        """Return the most that reading those not yet held can cost."""
        return self.rows.cost(rows) + self.columns.cost(columns)

    def skeleton(self, rows: Array, columns: Array) -> Skeleton:
        """Return some of them, as views that hold until the next call."""
        return Skeleton(rows, columns, self.columns.get(columns), self.rows.get(rows))


class Interpolant(NamedTuple):
    """A canonical CUR, with the test that it was judged by."""

    rows: Array
    columns: Array
    core: Core
    error: ErrorEstimate
    holdout: Holdout
    misfit: Array  #: on the test's tiles
    row_leverage: Array  #: the squared norm of each row's interpolation coefficients, roughly
    column_leverage: Array


def interpolate(
    reader: Reader,
    lines: Lines,
    rows: Array,
    columns: Array,
    rank: int | None,
    rng: np.random.Generator,
) -> Interpolant:
    """Read the lines, form the canonical CUR, and test it on fresh entries."""
    rows, columns = lines.rows.ordered(rows), lines.columns.ordered(columns)
    skeleton = lines.skeleton(rows, columns)
    core, s = canonical_core(skeleton.intersection(), rank)
    row_leverage, down = _survey(skeleton.columns, core.left / s, s, reader.grid.rows, rng)
    column_leverage, across = _survey(skeleton.rows, core.right, s, reader.grid.columns, rng)
    if reader.near_entries:
        down, across = _beside_pivots(down, rows), _beside_pivots(across, columns)
    holdout = draw_holdout(reader, rng, down, across, THOROUGHNESS, complete=True)
    predicted = holdout.predict(skeleton.with_core(core))
    error, misfit = estimate_error(holdout, predicted), holdout.values - predicted
    reader.report(error.value)
    return Interpolant(rows, columns, core, error, holdout, misfit, row_leverage, column_leverage)


def _beside_pivots(weights: SamplingWeights, pivots: Array) -> SamplingWeights:
    """Aim a kernel's test at the lines that are interpolated from the pivots, however slightly.

    If it decays fast, those are few, and their leverages are spread over many orders of magnitude.
    """
    assert weights.variances is not None
    leverage = weights.variances.copy()
    leverage[pivots] = 0
    variances = normalised(leverage) + _EVEN_SHARE * normalised(leverage**_EVENING)
    return weights._replace(variances=variances, pivots=pivots)


def _survey(
    lines: Tall, whitening: Array, s: Array, partition: Partition, rng: np.random.Generator
) -> tuple[Array, SamplingWeights]:
    """Estimate each row's squared norm in ``lines @ whitening``, and say where to test."""
    probes = np.eye(len(s))
    if len(s) > _PROBES:
        probes = rng.standard_normal((len(s), _PROBES)) / np.sqrt(_PROBES)
    mix = np.hstack([whitening @ probes, (whitening * s)[:, :_LEADING]]).T.astype(lines.dtype)

    def of_block(rows: slice) -> Array:
        parts = np.vsplit(squared(mix @ lines[rows].T), [probes.shape[1]])
        return np.stack([part.sum(axis=0, dtype=float) for part in parts])

    leverage, energies = np.hstack(list(map_blocks(of_block, lines)))
    totals = partition.totals
    return leverage, SamplingWeights(totals(energies), variances=totals(leverage))
